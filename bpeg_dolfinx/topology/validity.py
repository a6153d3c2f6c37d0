"""Refusing meshes on which no solution would make sense, and saying where the fault lies."""

import numpy as np
from dolfinx.mesh import CellType, Mesh

from bpeg_dolfinx.parallel.collective import Floats, Mask
from bpeg_dolfinx.topology.cell import Cell, cofactors

_FLAT = 1e-14
"""A cell is degenerate if its height is below this fraction of its size or its coordinates."""


def place(point: Floats) -> str:
    return f"({', '.join(f'{x + 0.0:.10g}' for x in point)})"


def check_kind(mesh: Mesh) -> None:
    """Refuse cells and coordinates of a kind that is not supported."""
    topology = mesh.topology
    cell_types = topology.entity_types[topology.dim]
    if len(cell_types) != 1 or cell_types[0] in (CellType.point, CellType.prism, CellType.pyramid):
        raise ValueError(
            f"mesh has the unsupported cell type {' and '.join(c.name for c in cell_types)}; use "
            "one of intervals, triangles, quadrilaterals, tetrahedra and hexahedra. read_mesh "
            "splits other cells into simplices"
        )
    if mesh.geometry.cmaps[0].degree != 1:
        raise ValueError(
            "mesh has curved cells (geometry of degree > 1). Mesh at first order (in Gmsh, "
            "setOrder(1)), or read the file with bpeg_dolfinx.read_mesh, which straightens them"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError("mesh must have float64 coordinates")
    if topology.index_map(topology.dim).size_global == 0:
        raise ValueError("mesh has no cells")


def check_connections(mesh: Mesh) -> None:
    x, in_cells, dim = mesh.geometry.x, mesh.geometry.dofmaps[0], mesh.topology.dim
    links = mesh.topology.connectivity(dim - 1, dim)
    if (branches := np.diff(links.offsets) > 2).any():
        near = x[in_cells[links.links(int(np.argmax(branches)))]].mean(axis=(0, 1))
        raise ValueError(f"mesh branches near {place(near)}: over two cells share a facet")


def degenerate(x: Floats, determinant: Floats, areas: Floats) -> Mask:
    """The cells with corners `x` whose map has this determinant and these cofactors."""
    least = _FLAT * np.abs(areas).max(axis=(0, 1)) * np.abs(x).max(axis=(0, 1))
    return ~(np.abs(determinant) > least)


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
