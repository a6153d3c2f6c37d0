"""Integrating reactions at the vertices, which keeps fast ones local to each vertex."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.sampling.quadrature import near_corners
from bpeg_dolfinx.topology.grid import Grid

AT_VERTICES = {"quadrature_rule": "vertex", "quadrature_degree": 1}


def split_terms(expression: Expr) -> tuple[Expr, Expr]:
    """The terms of a sum that hold an unknown, and the others."""
    if isinstance(expression, ufl.classes.Sum):
        (a, b), (c, d) = map(split_terms, expression.ufl_operands)
        return a + c, b + d
    holds = any(isinstance(f, Unknown) for f in extract_coefficients(expression))
    return (expression, ufl.zero()) if holds else (ufl.zero(), expression)


class Lumping:
    """What the vertex rule needs to know of the mesh. Using it is collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def __call__(self, term: Expr) -> Expr:
        """The integrand that gives each corner its own value times its hat function's integral."""
        if has_type(term, ufl.SpatialCoordinate):
            term = ufl.replace(term, {ufl.SpatialCoordinate(self._grid.mesh): self._inside})
        return term * self._weight if self._grid.radial or not self._grid.cell.simplex else term

    @cached_property
    def _inside(self) -> fem.Function:
        """The corners as seen from inside, where data that jumps between cells has its value."""
        grid = self._grid
        x = fem.Function(fem.functionspace(grid.mesh, ("DG", 1, (len(grid.x),))))
        x.x.array[:] = (near_corners(grid) @ grid.x[:, grid.corners]).T.ravel()
        return x

    @cached_property
    def _weight(self) -> Expr:
        grid = self._grid
        weights = grid.hat_integrals() * (grid.cell.corners / grid.volume)
        weights = weights / grid.stretch(np.eye(grid.cell.corners))
        return grid.spaces.function(grid.spaces.dg1, "weight", np.ravel(weights.T))
