"""Terms that depend on the solution, evaluated only within the bounds."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from bpeg_dolfinx.errors import blamed, brief
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import together
from bpeg_dolfinx.sampling.quadrature import chosen_degree
from bpeg_dolfinx.sampling.snapshots import Discretisation

_TINY, _HUGE = 1e-290, 1e300


class WithinBounds:
    """Puts `u` into the user's nonlinear terms.

    Within a `margin` of a bound, such a term is replaced by its chord. A root then has a slope on
    the bound, and Newton's method can follow the solution while the margin shrinks to nothing.

    Attributes:
        degrees: The quadrature of each such term.
    """

    def __init__(self, discretisation: Discretisation, u: fem.Function) -> None:
        grid, self._function = discretisation.grid, discretisation.terms.nonlinear_source
        self._bounds, self._inner = (fem.Constant(grid.mesh, np.zeros(2)) for _ in range(2))
        self._inputs: list[fem.Function] = []
        self.degrees: dict[str, int] = {}
        if self._function is not None:
            with together(grid.comm):
                g = self._call(u)
                degree = Datum("nonlinear_source", g, grid.mesh).degree(1)
            self._inputs = [f for f in extract_coefficients(g) if f is not u]
            degree = chosen_degree(grid.dim, max(degree, 2), discretisation.degree)
            self.degrees["nonlinear_source"] = degree

    def source(self, u: Expr) -> Expr:
        """The nonlinear source at `u`."""
        return ufl.zero() if self._function is None else self._with_chords(self._call, u)

    def prepare(self, bounds: tuple[float, float], margin: float) -> None:
        """Set the bounds and the margin, which stays above their round-off. Collective."""
        a, b = np.clip(bounds, -_HUGE, _HUGE)
        low, high = (max(min(margin, (b - a) / 4), 1e-15 * abs(v), _TINY) for v in (a, b))
        self._bounds.value, self._inner.value = [a, b], [a + low, b - high]
        for function in self._inputs:
            function.x.scatter_forward()

    def _with_chords(self, term: Callable[[Expr], Expr], u: Expr) -> Expr:
        (a, b), (low, high) = self._bounds, self._inner
        inside = ufl.conditional(u < low, low, ufl.conditional(u > high, high, u))
        below = u < low
        # Round-off, or a Dirichlet vertex under a small gamma, can take u beyond the bound.
        share = ufl.max_value(ufl.conditional(below, (u - a) / (low - a), (b - u) / (b - high)), -1)
        end, start = (term(ufl.conditional(below, *pair)) for pair in ((low, high), (a, b)))
        # A term such as u log u has no value on the bound itself.
        start = ufl.conditional(abs(start) < _HUGE, start, end)
        chord = start + share * (end - start)
        return ufl.conditional(ufl.Or(below, u > high), chord, term(inside))

    def _call(self, u: Expr) -> Expr:
        assert self._function is not None
        try:
            result = self._function(u)
            return result if isinstance(result, ufl.Form) else ufl.as_ufl(result)
        except (TypeError, ValueError, AttributeError) as error:
            raise TypeError(
                "nonlinear_source must map a UFL u to a UFL expression (use ufl.exp, not NumPy's "
                f"or math's): {brief(error)}"
            ) from error
        except Exception as error:
            raise blamed("nonlinear_source", error) from error
