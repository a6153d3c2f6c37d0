"""What the rules at the vertices need to know of the mesh, for UFL."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from bpeg_dolfinx.parallel.collective import Floats, anywhere
from bpeg_dolfinx.sampling.quadrature import near_corners
from bpeg_dolfinx.topology.cell import cell_of
from bpeg_dolfinx.topology.grid import Grid, blocks

AT_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}

_THIN, _LEANING = 5.0, 1e-2
"""A cell is thin if it is this many times longer than high. It leans if it climbs by the second
share of its height along its length."""

_WARPED = 1e-4
"""A hexahedron that misses a parallelepiped by this share of its size is not taken for one."""


class Corners:
    """Each field is made when it is first used, which is collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def lumped(self, term: Expr) -> Expr:
        """The integrand that gives each corner its own value times its hat function's integral."""
        term = self.from_inside(term)
        return term * self._mass if self._grid.radial or not self._grid.cell.simplex else term

    def from_inside(self, term: Expr) -> Expr:
        """The term at a corner as its cell sees it, should it jump there."""
        if not has_type(term, ufl.SpatialCoordinate):
            return term
        return ufl.replace(term, {ufl.SpatialCoordinate(self._grid.mesh): self._inside})

    @cached_property
    def position(self) -> Expr:
        """The coordinates in the reference cell."""
        return reference_position(self._grid.mesh)

    @cached_property
    def weight(self) -> Expr:
        """The radial weight of each corner of a box; an edge on the axis conducts too."""
        grid = self._grid
        if not grid.radial:
            return ufl.as_ufl(1)
        return self._scalars(grid.weight(grid.cell.corners * grid.cell.mass(), grid.corners))

    @cached_property
    def exact(self) -> Expr:
        """1 on the cells whose corners give the flux of a linear function exactly, else 0."""
        grid, cell = self._grid, self._grid.cell
        if cell.simplex or cell.dim < 3:
            return ufl.as_ufl(1)
        x = grid.corner_points()
        x = x - x[:, :1]
        misfit = np.abs(x - cell.vertices @ x[:, [1, 2, 4]]).max(axis=(0, 1))
        warped = misfit > _WARPED * grid.volume / grid.cell_size**2
        if not anywhere(grid.comm, warped):
            return ufl.as_ufl(1)
        return grid.spaces.function(grid.spaces.dg0, "exact", 1.0 * ~warped)

    @cached_property
    def sheared(self) -> bool:
        """Whether some thin cell is not square, so that upwinding along its edges would mix layers.

        In a square cell, all but `d` pairs of its sides are at right angles.
        """
        grid, found = self._grid, False
        first, second = np.triu_indices(len(grid.cell.on_side), 1)
        for block in blocks(grid.cells.owned):
            slopes = grid.normals_of(block) * (grid.cell_size[block] / grid.volume[block])
            slopes /= grid.cell.height
            thin = np.linalg.norm(slopes, axis=1).max(axis=0) > _THIN
            slopes = slopes[..., thin]
            leaning = np.abs((slopes[first] * slopes[second]).sum(axis=1)) > _LEANING
            found |= bool((leaning.sum(axis=0) > grid.dim).any())
        return anywhere(grid.comm, found)

    @cached_property
    def _inside(self) -> Expr:
        return _vectors(self._grid.mesh, near_corners(self._grid) @ self._grid.corner_points())

    @cached_property
    def _mass(self) -> Expr:
        grid = self._grid
        weights = grid.hat_integrals() * (grid.cell.corners / grid.volume)
        return self._scalars(weights / grid.stretch(np.eye(grid.cell.corners)))

    def _scalars(self, values: Floats) -> Expr:
        return self._grid.spaces.function(self._grid.spaces.dg1, "weight", np.ravel(values.T))


def reference_position(mesh: Mesh) -> Expr:
    """The coordinates in the reference cell, which FFCx does not offer. Collective."""
    if not (cell := cell_of(mesh.basix_cell())).simplex:
        return _vectors(mesh, cell.vertices.T[:, :, None])
    origin = ufl.classes.CellVertices(mesh)[0, :]
    return ufl.JacobianInverse(mesh) * (ufl.SpatialCoordinate(mesh) - origin)


def _vectors(mesh: Mesh, values: Floats) -> Expr:
    field = fem.Function(fem.functionspace(mesh, ("DG", 1, (len(values),))))
    field.x.array.reshape(-1, *values.shape[1::-1])[:] = values.T
    return field
