"""Groups of facets that are kept in a file of their own."""

import numpy as np

from bpeg_dolfinx.io.reading.formats.contents import Contents
from bpeg_dolfinx.io.reading.formats.shapes import shape_of


def add_facets(mesh: Contents, facets: Contents, name: str) -> None:
    """Give the mesh the other file's groups of facets; if it has none, all of it is one group."""
    from scipy.spatial import KDTree

    dimension = mesh.dimension - 1
    if not any(group.dimension == dimension for group in facets.groups):
        for kind, nodes in facets.elements:
            if (shape := shape_of(kind)) is not None and shape.dimension == dimension:
                facets.add_members(kind, nodes, None, name)
    groups = {g: parts for g, parts in facets.groups.items() if g.dimension == dimension}
    if not groups:
        raise ValueError(f"it has no elements of dimension {dimension}, as the mesh's facets are")
    ours, theirs = (
        np.pad(part.points, [(0, 0), (0, 3 - part.points.shape[1])]) for part in (mesh, facets)
    )
    used = np.unique(np.concatenate([rows.ravel() for g in groups for _, rows in groups[g]]))
    if used.min() < 0 or used.max() >= len(theirs):
        raise ValueError("an element refers to a node that the file does not have")
    numbers = np.arange(len(theirs))
    if ours.shape != theirs.shape or not np.array_equal(ours[used], theirs[used]):
        # It numbers its nodes in its own way, and may have stored them with fewer digits.
        vertices = np.unique(np.concatenate([nodes.ravel() for _, nodes in mesh.elements]))
        distances, near = KDTree(ours[vertices]).query(theirs[used], 2)
        if (astray := distances[:, 0] > 0.01 * distances[:, 1]).any():
            where = tuple(theirs[used[astray.argmax()]].tolist())
            raise ValueError(f"it belongs to another mesh: its node at {where} is not in this one")
        numbers[used] = vertices[near[:, 0]]
    for group, parts in groups.items():
        mesh.groups.setdefault(group, []).extend((shape, numbers[rows]) for shape, rows in parts)
    mesh.notes += facets.notes
