"""Meshes and functions as plain arrays, with one row for each cell that this rank owns."""

from functools import partial

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.parallel.compiling import compiled
from bpeg_dolfinx.topology.cell import cell_of


def owned_cells(mesh: Mesh) -> int:
    """The number of cells on this rank, ghosts left out."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def corner_points(mesh: Mesh) -> Floats:
    """Their corners, with shape (cells, corners, 3)."""
    if mesh.topology.cell_name() in ("point", "prism", "pyramid"):
        raise ValueError(f"Cannot write a mesh of {mesh.topology.cell_name()} cells.")
    nodes = mesh.geometry.dofmaps[0][: owned_cells(mesh), : mesh.ufl_cell().num_vertices]
    return np.asarray(mesh.geometry.x[nodes], dtype=np.float64)


def cell_values(u: fem.Function) -> Floats:
    """Values at the corners, or the single value of a DG0 function. Collective.

    Ghost values must be up to date.

    Returns:
        An array of shape (cells, corners or 1), with a last axis of 3 components for a vector.
    """
    space = u.function_space
    mesh, shape, element = space.mesh, u.ufl_shape, space.ufl_element()
    if element.family_name == "P" and element.degree <= 1:
        dofs = space.dofmap.list[: owned_cells(mesh)]
        values = np.asarray(u.x.array.reshape(-1, space.dofmap.bs)[dofs], dtype=np.float64)
    else:
        # Exact for lowest-order Raviart-Thomas functions, which are linear in an undistorted cell.
        mesh.topology.create_entity_permutations()
        corners = cell_of(mesh.basix_cell()).vertices
        expression = compiled(mesh.comm, partial(fem.Expression, u, corners, mesh.comm))
        cells = np.arange(owned_cells(mesh), dtype=np.int32)
        values = expression.eval(mesh, cells).reshape(cells.size, len(corners), *(shape or (1,)))
    if not shape:
        return values[..., 0]
    # ParaView takes only arrays of three components for vectors.
    return np.pad(values, [(0, 0), (0, 0), (0, 3 - shape[0])])
