"""The nonlinear source and its derivative at quadrature points."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel import Floats, together
from bpeg_dolfinx.scheme.discretisation import Discretisation
from bpeg_dolfinx.scheme.quadrature import chosen_rule


class NonlinearSource:
    """Evaluates `g(u)` and `g'(u)`, never outside the bounds. All of it is collective.

    Both take the corner values of `u` on all local cells and return samples `(points, cells)`,
    which may hold NaN or infinity.
    """

    def __init__(self, discretisation: Discretisation, bounds: tuple[float, float]) -> None:
        grid = self._grid = discretisation.grid
        function = discretisation.terms.nonlinear_source
        assert function is not None
        self._bounds = bounds
        self._u = grid.spaces.function(grid.spaces.dg1, "u", np.zeros(1))
        self._range = fem.Constant(grid.mesh, np.zeros(2))
        # The limited u is within the bounds at the corners; this also holds it there against
        # the round-off of interpolation, and at Dirichlet vertices under a small gamma.
        u = ufl.variable(ufl.min_value(ufl.max_value(self._u, self._range[0]), self._range[1]))
        with together(grid.comm):
            g = _expression(function, u)
            datum = Datum("nonlinear_source", g, grid.mesh)
        self._functions = [f for f in extract_coefficients(g) if f is not self._u]
        self.rule = chosen_rule(grid.dim, max(datum.degree(1), 2), discretisation.degree)
        points = np.ascontiguousarray(self.rule.points[:, 1:])
        # The term in u keeps the mesh in an expression that does not depend on u.
        zero = fem.Constant(grid.mesh, 0.0) * self._u
        self._value, self._slope = (
            fem.Expression(e + zero, points, comm=grid.comm) for e in (g, ufl.diff(g, u))
        )

    def value(self, corners: Floats) -> Floats:
        # One floating-point number inside the bounds, so that u log u has a value on them.
        return self._evaluate(self._value, corners, np.finfo(float).tiny)

    def slope(self, corners: Floats, inset: float) -> Floats:
        """Taken at least `inset` inside the bounds, since a root has no derivative on them."""
        inset = min(inset, 0.25 * (self._bounds[1] - self._bounds[0]))
        return self._evaluate(self._slope, corners, max(inset, np.finfo(float).tiny))

    def _evaluate(self, expression: fem.Expression, corners: Floats, inset: float) -> Floats:
        grid, (a, b) = self._grid, self._bounds
        for function in self._functions:
            function.x.scatter_forward()
        self._range.value = [np.nextafter(a + inset, b), np.nextafter(b - inset, a)]
        self._u.x.array[grid.spaces.dg1.dofmap.list.T] = corners
        return expression.eval(grid.mesh, np.arange(grid.cells.local, dtype=np.int32)).T


def _expression(function: object, u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    assert callable(function)
    try:
        return ufl.as_ufl(function(u))
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            "nonlinear_source must map a UFL u to a UFL expression (use ufl.exp, not NumPy's "
            f"or math's): {error}"
        ) from error
