"""Terms that depend on a solution, evaluated only within its bounds."""

from collections.abc import Callable, Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats

_TINY, _HUGE = 1e-290, 1e300

Values = dict[Unknown, Expr]


def with_margins(bounds: tuple[float, float], margin: float) -> Floats:
    """The bounds, and the points a `margin` inside them, which stays above their round-off."""
    a, b = np.clip(bounds, -_HUGE, _HUGE)
    low, high = (max(min(margin, (b - a) / 4), 1e-15 * abs(v), _TINY) for v in (a, b))
    return np.array([a, b, a + low, b - high])


class WithinBounds:
    """Within a margin of a bound, replaces a nonlinear term by its chord.

    A root then has a slope on the bound, and Newton's method can follow the solution while the
    margin shrinks to nothing.

    Args:
        limits: Holds `with_margins`.
    """

    def __init__(self, limits: fem.Constant) -> None:
        self._limits = limits
        self.prepare((-np.inf, np.inf), 0.0)

    def prepare(self, bounds: tuple[float, float], margin: float) -> None:
        self._limits.value = with_margins(bounds, margin)

    def inside(self, u: Expr) -> Expr:
        """`u`, kept out of the margins."""
        _, _, low, high = self._limits
        return ufl.conditional(u < low, low, ufl.conditional(u > high, high, u))

    def chord(self, term: Callable[[Expr], Expr], u: Expr, inside: Expr) -> Expr:
        """`term(u)`, given its value at `inside(u)`."""
        a, b, low, high = self._limits
        below = u < low
        # Round-off, or a Dirichlet vertex under a small gamma, can take u beyond the bound.
        share = ufl.max_value(ufl.conditional(below, (u - a) / (low - a), (b - u) / (b - high)), -1)
        start = term(ufl.conditional(below, a, b))
        if start.ufl_shape == ():
            # A term such as u log u has no value on the bound itself.
            start = ufl.conditional(abs(start) < _HUGE, start, inside)
        return ufl.conditional(ufl.Or(below, u > high), start + share * (inside - start), inside)


def guarded(
    term: Callable[[Values], Expr], values: Values, guards: Mapping[Unknown, WithinBounds]
) -> Expr:
    """`term(values)`, which is never given a value outside the bounds of those with a guard.

    The chords of several unknowns add up, so that the expression grows only with their number.
    """
    inside = values | {unknown: guard.inside(values[unknown]) for unknown, guard in guards.items()}
    result = middle = term(inside)
    for k, (unknown, guard) in enumerate(guards.items()):

        def along(value: Expr, unknown: Unknown = unknown) -> Expr:
            return term(inside | {unknown: value})

        chord = guard.chord(along, values[unknown], middle)
        result = result + (chord - middle) if k else chord
    return result
