"""Meshes and functions as plain arrays, with one row for each cell that this rank owns."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from bpeg_dolfinx.parallel.collective import Floats


def owned_cells(mesh: Mesh) -> int:
    """The number of cells on this rank, ghosts left out."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def corner_points(mesh: Mesh) -> Floats:
    """The corners of a simplex mesh, with shape (cells, corners, 3)."""
    if mesh.topology.cell_name() not in ("interval", "triangle", "tetrahedron"):
        raise ValueError(f"Cannot write a mesh of {mesh.topology.cell_name()} cells.")
    nodes = mesh.geometry.dofmaps[0][: owned_cells(mesh), : mesh.topology.dim + 1]
    return np.asarray(mesh.geometry.x[nodes], dtype=np.float64)


def cell_values(u: fem.Function) -> Floats:
    """Values at the corners, or the single value of a DG0 function. Collective.

    Ghost values must be up to date.

    Returns:
        An array of shape (cells, corners or 1), with a last axis of 3 components for a vector.
    """
    space = u.function_space
    mesh, shape, element = space.mesh, u.ufl_shape, space.ufl_element()
    if element.family_name != "P" or element.degree > 1:
        # Exact for lowest-order Raviart-Thomas functions, which are linear in each cell.
        linear = fem.Function(fem.functionspace(mesh, ("DG", 1, shape)), dtype=u.x.array.dtype)
        linear.interpolate(u)
        return cell_values(linear)
    dofs = space.dofmap.list[: owned_cells(mesh)]
    values = np.asarray(u.x.array.reshape(-1, space.dofmap.bs)[dofs], dtype=np.float64)
    if not shape:
        return values[..., 0]
    # ParaView takes only arrays of three components for vectors.
    return np.pad(values, [(0, 0), (0, 0), (0, 3 - shape[0])])
