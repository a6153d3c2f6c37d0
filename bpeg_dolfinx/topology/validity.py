"""Refusing meshes on which no solution would make sense, and saying where the fault lies."""

from typing import TYPE_CHECKING

import numpy as np
from dolfinx.mesh import Mesh

from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, reduce, smallest, together
from bpeg_dolfinx.topology.cell import Cell, cofactors

if TYPE_CHECKING:
    from bpeg_dolfinx.topology.grid import Grid

_FLAT = 1e-14
"""A cell is degenerate if its height is below this fraction of its size or its coordinates."""


def place(point: Floats) -> str:
    return f"({', '.join(f'{x + 0.0:.10g}' for x in point)})"


def check_connections(mesh: Mesh, nodes: Indices) -> None:
    """`nodes` has one geometry node for each vertex, at each corner of each cell."""
    x, own, dim = mesh.geometry.x, mesh.geometry.dofmaps[0], mesh.topology.dim
    other = nodes != own
    if (x[nodes[other]] != x[own[other]]).any():
        raise ValueError(
            "mesh is periodic: its cells disagree on where a vertex lies. That is not supported"
        )
    links = mesh.topology.connectivity(dim - 1, dim)
    if (branches := np.diff(links.offsets) > 2).any():
        near = x[own[links.links(int(np.argmax(branches)))]].mean(axis=(0, 1))
        raise ValueError(f"mesh branches near {place(near)}: over two cells share a facet")


def degenerate(x: Floats, determinant: Floats, areas: Floats) -> Mask:
    """The cells with corners `x` whose map has this determinant and these cofactors."""
    return ~(
        np.abs(determinant) > _FLAT * np.abs(areas).max(axis=(0, 1)) * np.abs(x).max(axis=(0, 1))
    )


def not_convex(cell: Cell, x: Floats) -> Mask:
    """The cells that turn the other way at some corner than in their middle, or not at all."""
    bad = np.zeros(x.shape[2], dtype=bool)
    if not cell.simplex:
        size, middle = cofactors(cell.edges(x, cell.centre[0]))
        for corner in np.eye(cell.corners):
            relative = np.einsum("ign,jgn->ijn", middle / size, cell.edges(x, corner))
            bad |= ~(cofactors(relative)[0] > 1e-12)
    return bad


def check_cells(cell: Cell, x: Floats, determinant: Floats, areas: Floats) -> None:
    if (flat := degenerate(x, determinant, areas)).any():
        corners = x[:, :, np.argmax(flat)].T.tolist()
        twisted = "" if cell.simplex else " or twisted"
        raise ValueError(
            f"mesh has a degenerate cell, without volume{twisted}, with corners {corners}"
        )
    if (bad := not_convex(cell, x)).any():
        corners = x[:, :, np.argmax(bad)]
        raise ValueError(
            f"mesh has an inverted or non-convex cell at {place(corners.mean(axis=1))}, with "
            f"corners {corners.T.tolist()}"
        )


def check_not_folded(grid: "Grid") -> None:
    """Refuse a cell that lies on the same side of a facet as its neighbour. Collective."""
    if grid.embedded:
        return
    # Unless there is one, the boundary is closed and holds just the cells' volume.
    comm, normals = grid.comm, grid.side_normals(grid.first[grid.exterior])
    origin = np.array([smallest(comm, x) for x in grid.x])
    middles = (
        grid.x[:, grid.side_vertices(grid.first[grid.exterior])].mean(axis=1) - origin[:, None]
    )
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
            where = place(grid.x[:, grid.corners[:, worst]].mean(axis=1))
            raise ValueError(f"mesh has an inverted cell at {where}: it overlaps its neighbours")
