"""Terms that depend on the solution, evaluated only within the bounds."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

_TINY, _HUGE = 1e-290, 1e300


class WithinBounds:
    """Within a `margin` of a bound, replaces a nonlinear term by its chord.

    A root then has a slope on the bound, and Newton's method can follow the solution while the
    margin shrinks to nothing.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._bounds, self._inner = (fem.Constant(mesh, np.zeros(2)) for _ in range(2))
        self.prepare((-np.inf, np.inf), 0.0)

    def prepare(self, bounds: tuple[float, float], margin: float) -> None:
        """Set the bounds and the margin, which stays above their round-off."""
        a, b = np.clip(bounds, -_HUGE, _HUGE)
        low, high = (max(min(margin, (b - a) / 4), 1e-15 * abs(v), _TINY) for v in (a, b))
        self._bounds.value, self._inner.value = [a, b], [a + low, b - high]

    def __call__(self, term: Callable[[Expr], Expr], u: Expr) -> Expr:
        """`term(u)`, which is never given a value outside the bounds."""
        (a, b), (low, high) = self._bounds, self._inner
        below = u < low
        inside = ufl.conditional(below, low, ufl.conditional(u > high, high, u))
        # Round-off, or a Dirichlet vertex under a small gamma, can take u beyond the bound.
        share = ufl.max_value(ufl.conditional(below, (u - a) / (low - a), (b - u) / (b - high)), -1)
        end, start = (term(ufl.conditional(below, *pair)) for pair in ((low, high), (a, b)))
        if start.ufl_shape == ():
            # A term such as u log u has no value on the bound itself.
            start = ufl.conditional(abs(start) < _HUGE, start, end)
        chord = start + share * (end - start)
        return ufl.conditional(ufl.Or(below, u > high), chord, term(inside))
