"""Terms that depend on a solution, evaluated only within its bounds."""

from collections.abc import Callable

import ufl
from ufl import conditional
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.sampling.snapshot import HUGE

Values = dict[Unknown, Expr]


class WithinBounds:
    """Within a margin of a bound, replaces a nonlinear term by its chord.

    A root then has a slope on the bound, and Newton's method can follow the solution while the
    margin shrinks to nothing.

    Args:
        limits: Holds `with_margins`.
        u: The unknown's value.
    """

    def __init__(self, limits: Expr, u: Expr) -> None:
        self._a, self._b, self._low, self._high, self._narrow = limits
        self._u, self._below = u, u < self._low
        self.bound = conditional(self._below, self._a, self._b)
        capped = conditional(u > self._high, self._high, u)
        self.inside = conditional(self._below, self._low, capped)

    def needs_chord(self, start: Expr) -> Expr:
        """Not if the margin is narrow and the term, which is `start` on the bound, has a size."""
        size = abs(start) if start.ufl_shape == () else ufl.inner(start, start)
        smooth = ufl.And(self._narrow > 0, ufl.And(size > 0, size < HUGE))
        return ufl.And(ufl.Or(self._below, self._u > self._high), ufl.Not(smooth))

    def argument(self, start: Expr) -> Expr:
        """The chord's inner end; or else `u`, with its slope even where round-off is beyond."""
        u, a, b = self._u, self._a, self._b
        lifted = ufl.max_value(u + (self._low - a), a)
        lowered = ufl.min_value(u - (b - self._high), b)
        kept = conditional(u < a, lifted, conditional(u > b, lowered, u))
        return conditional(self.needs_chord(start), self.inside, kept)

    def chord(self, start: Expr, value: Expr) -> Expr:
        """The term, given its values on the `bound` and at the `argument`."""
        u, a, b, needed = self._u, self._a, self._b, self.needs_chord(start)
        share = conditional(self._below, (u - a) / (self._low - a), (b - u) / (b - self._high))
        if start.ufl_shape == ():
            # A term such as u log u has no value on the bound itself.
            start = conditional(abs(start) < HUGE, start, value)
        # Round-off, or a Dirichlet vertex under a small gamma, can take u beyond the bound.
        return conditional(needed, start + ufl.max_value(share, -1) * (value - start), value)


class _FlatRoots(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def sqrt(self, _: Expr, base: Expr) -> Expr:
        return conditional(ufl.eq(base, 0), 0, ufl.sqrt(base))

    def power(self, _: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, ufl.classes.RealValue) and not 0 < float(exponent) < 1:
            return base**exponent
        is_root = ufl.And(ufl.gt(exponent, 0), ufl.lt(exponent, 1))
        return conditional(ufl.And(ufl.eq(base, 0), is_root), 0, base**exponent)


def with_flat_roots(term: Expr) -> Expr:
    """The same values, but a root of zero has the derivative zero, where UFL's would be NaN.

    Chords help on a bound only. Mualem's conductivity, or `|grad u|`, has such a root within them.
    """
    return map_expr_dag(_FlatRoots(), term)


def guarded(term: Callable[[Values], Expr], values: Values, limits: Values) -> Expr:
    """`term(values)`, which is never given a value outside the bounds of those that have `limits`.

    The chords of several unknowns add up, so that the expression grows only with their number.
    """
    guards = {unknown: WithinBounds(ends, values[unknown]) for unknown, ends in limits.items()}
    inside = values | {unknown: guard.inside for unknown, guard in guards.items()}
    starts = {unknown: term(inside | {unknown: guard.bound}) for unknown, guard in guards.items()}
    result = middle = term(values | {u: guard.argument(starts[u]) for u, guard in guards.items()})
    for k, (unknown, guard) in enumerate(guards.items()):
        chord = guard.chord(starts[unknown], middle)
        result = result + (chord - middle) if k else chord
    return result
