"""The box-constrained problem of step 1, with its optional constraints on the mass."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.parallel import Floats, Mask
from bpeg_dolfinx.scheme.limiter import limit
from bpeg_dolfinx.scheme.p1_block import P1Matrix
from bpeg_dolfinx.scheme.parts import Labels


@dataclass(frozen=True)
class MassConstraint:
    """`weights . u = target` on each part that `applies`.

    It is met by lowering the right-hand side by a multiple of `direction = A11 profile`. Where
    nothing is limited, that shifts `u` by the same multiple of `profile`.
    """

    labels: Labels
    applies: Mask
    weights: Floats
    profile: Floats
    direction: Floats
    target: Floats


@dataclass(frozen=True)
class Iterate:
    """A solution of step 1, or a guess at one. Arrays hold the owned vertices and never change.

    Attributes:
        u: The limited P1 part.
        side: -1 where the limiter holds a vertex at its lower limit, +1 at its upper, else 0.
        shift: The multiplier of the mass constraint on each part.
        w: The unlimited unknown of Richardson's iteration.
        stride: Newton's first update over the largest value; a similar solve can expect the same.
    """

    u: Floats
    side: NDArray[np.int8]
    shift: Floats
    w: Floats | None = None
    stride: float | None = None


@dataclass(frozen=True)
class Box:
    """Find `lower <= u <= upper` where `rhs - A11 u` vanishes, or pushes `u` against a limit.

    Both limits equal the data at Dirichlet vertices. Every method is collective.
    """

    matrix: P1Matrix
    rhs: Floats
    lower: Floats
    upper: Floats
    mass: MassConstraint | None = None

    @cached_property
    def pinned(self) -> Mask:
        """The vertices that have no choice."""
        return self.lower >= self.upper

    def limit(self, w: Floats) -> Floats:
        return limit(w, self.lower, self.upper)

    def load(self, shift: Floats) -> Floats:
        """The right-hand side under these multipliers."""
        if self.mass is None or not shift.any():
            return self.rhs
        return self.rhs - self.mass.labels.spread(shift) * self.mass.direction

    def residual(self, u: Floats, shift: Floats) -> Floats:
        return self.load(shift) - self.matrix.apply(u)

    def floating(self, held: Mask) -> Mask:
        """The constrained parts on which no vertex is held.

        The limiter adds no mass there, so their multiplier is zero; any other value would only
        make up for the linear solver's error in a nearly singular direction.
        """
        assert self.mass is not None
        return self.mass.applies & (self.mass.labels.sums(1.0 * held)[0] == 0)

    def mass_step(self, w: Floats, y: Floats) -> Floats:
        """The step `t` on each part for which `limit(w - t y)` has the right mass.

        That mass is piecewise linear in `t` and, but for a few vertices, falling: Newton's method
        inside a bracket ends on the root. If the limits leave no room, this ends on them.
        """
        mass = self.mass
        assert mass is not None
        labels, rates = mass.labels, mass.weights * y
        t = np.zeros(labels.count)
        below, above = np.full(labels.count, -np.inf), np.full(labels.count, np.inf)
        (steepest,) = labels.sums(np.abs(rates))
        active = mass.applies & (steepest > 0)
        reach, trial = np.ones(labels.count), w
        for _ in range(100):
            u = self.limit(trial)
            masses = mass.weights * u
            held, scale, slope = labels.sums(masses, np.abs(masses), rates * (u == trial))
            excess = held - mass.target
            active &= np.abs(excess) > 1e-15 * scale
            if not active.any():
                break
            below, above = np.where(excess > 0, t, below), np.where(excess > 0, above, t)
            with np.errstate(divide="ignore", invalid="ignore"):
                flat = slope <= 1e-12 * steepest
                step = np.where(flat, reach * excess / steepest, excess / slope)
                reach = np.where(flat, 8 * reach, reach)
                inside = (below < t + step) & (t + step < above)
                following = np.where(inside, t + step, 0.5 * (below + above))
                active &= np.isfinite(following) & (reach < 1e20)
                active &= np.abs(following - t) * steepest > 2e-16 * scale
            if not active.any():
                break
            t = np.where(active, following, t)
            trial = w - labels.spread(t) * y
        return t

    def settle(self, state: Iterate) -> Iterate:
        """Meet the mass constraints by shifting the vertices that are not held, without a solve."""
        assert self.mass is not None
        y = self.mass.profile * (state.side == 0)
        t = self.mass_step(state.u, y)
        u = self.limit(state.u - self.mass.labels.spread(t) * y)
        return replace(state, u=u, shift=state.shift + t)
