"""Refusing a mesh whose cells overlap, which no single cell shows."""

import numpy as np

from bpeg_dolfinx.parallel.collective import reduce, smallest, together
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.validity import place


def check_not_folded(grid: Grid) -> None:
    """Refuse a cell that lies on the same side of a facet as its neighbour. Collective."""
    if grid.embedded:
        return
    # Unless there is one, or a seam, the boundary is closed and holds just the cells' volume.
    comm, normals = grid.comm, grid.side_normals(grid.first[grid.exterior])
    origin = np.array([smallest(comm, x) for x in grid.node_x])
    middles = grid.side_points(grid.first[grid.exterior]).mean(axis=1) - origin[:, None]
    excess = grid.volume[grid.owned].sum() - (middles * normals).sum() / grid.dim
    gaps = reduce(comm, [excess, *(normals.sum(axis=1) * grid.diameter())])
    if np.abs(gaps).max() < 0.5 * smallest(comm, grid.volume):
        return
    inner = np.flatnonzero(grid.first != grid.second)
    first, second = (grid.side_normals(sides[inner]) for sides in (grid.first, grid.second))
    folds = inner[(first * second).sum(axis=0) > 0]
    with together(comm):
        if folds.size:
            worst = np.bincount(np.concatenate([c[folds] for c in grid.neighbours()])).argmax()
            where = place(grid.corner_points(np.array([worst])).mean(axis=(1, 2)))
            raise ValueError(f"mesh has an inverted cell at {where}: it overlaps its neighbours")
