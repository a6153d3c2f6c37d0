// One cell of a square array of discs, for docs/how-to/periodic.md.
// Mesh it with: gmsh -2 disc_cell.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.45, 0.57, 0, 0.35};
BooleanFragments{ Surface{1, 2}; Delete; }{}
e = 1e-6;
left() = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
right() = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
bottom() = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
top() = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
Mesh.MeshSizeMax = 0.05;

Periodic Curve{right()} = {left()} Translate{1, 0, 0};
Periodic Curve{top()} = {bottom()} Translate{0, 1, 0};

Physical Surface("disc") = {2};
Physical Surface("matrix") = {3};
Physical Curve("right") = {right()};
