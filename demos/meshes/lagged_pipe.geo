// A quarter of the cross-section of a steel pipe with insulation around it, in metres.
// Mesh it with: gmsh -2 lagged_pipe.geo
bore = 0.04; joint = 0.05; skin = 0.09;
size = 0.005;

Point(1) = {0, 0, 0, size};
Point(2) = {bore, 0, 0, size};   Point(5) = {0, bore, 0, size};
Point(3) = {joint, 0, 0, size};  Point(6) = {0, joint, 0, size};
Point(4) = {skin, 0, 0, size};   Point(7) = {0, skin, 0, size};

Circle(1) = {2, 1, 5};  Circle(2) = {3, 1, 6};  Circle(3) = {4, 1, 7};
Line(4) = {2, 3};  Line(5) = {3, 4};  Line(6) = {5, 6};  Line(7) = {6, 7};

// Both surfaces are bounded by curve 2, so their meshes share its nodes.
Curve Loop(1) = {4, 2, -6, -1};  Plane Surface(1) = {1};
Curve Loop(2) = {5, 3, -7, -2};  Plane Surface(2) = {2};

Physical Surface("steel", 1) = {1};
Physical Surface("insulation", 2) = {2};
Physical Curve("inside", 3) = {1};
Physical Curve("outside", 4) = {3};
Physical Curve("symmetry", 5) = {4, 5, 6, 7};
