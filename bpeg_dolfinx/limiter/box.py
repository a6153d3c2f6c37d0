"""The linear problem of step 1: a change of `u` that keeps it within its limits."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bpeg_dolfinx.limiter.floating import Mean
from bpeg_dolfinx.limiter.limits import limit
from bpeg_dolfinx.limiter.linearisation import Linearisation
from bpeg_dolfinx.limiter.mass_return import Returned
from bpeg_dolfinx.linear.ksp import FRAGILE_CONDITION
from bpeg_dolfinx.linear.p1_matrix import Operator, P1Matrix
from bpeg_dolfinx.parallel.collective import Floats, Mask, max_norm


@dataclass(frozen=True)
class Trial:
    """A change `x` of `u`, what the limiter does there, and the residual that is left.

    Attributes:
        unlimited: `R + A x`.
        size: The largest value of `u + x`, unless that has all but cancelled.
        tolerance: The residual that each vertex may keep.
    """

    x: Floats
    returned: Returned
    residual: Floats
    unlimited: Floats
    size: float
    tolerance: Floats

    @property
    def unreturned(self) -> Floats:
        """The limiter's mass that stays; what is below the tolerance is only the solver's error."""
        rest = self.returned.unreturned
        return rest * (np.abs(rest) > self.tolerance)


@dataclass
class LimitedSystem(ABC):
    """Find `x` and `rho` with `R + A x = rho - room * (kappa alpha)` at the vertices not pinned.

    `u + x` lies within the limits, and `rho` is zero unless it sits on one. Working with the
    change keeps digits that `u + x` would lose. Arrays hold the owned vertices; methods are
    collective.

    Attributes:
        residual: `R`, at `u`.
        below, above: The limits less `u`.
        pinned: The vertices that have no choice, Dirichlet ones among them.
        rtol: The accuracy of `u + x`, relative to its largest value.
        allowed: The residual that any vertex may keep.
        wide: Whether mass may be returned beyond the first ring.
        provisional: Whether another linearisation follows, for which any iterate will do.
        closed: The parts without a Dirichlet facet.
        least_size: That of the solution where this problem does not reach.
    """

    matrix: Operator
    u: Floats
    residual: Floats
    below: Floats
    above: Floats
    pinned: Mask
    rtol: float
    allowed: Floats | float
    wide: bool
    provisional: bool
    closed: Mask = field(init=False)
    least_size: float = field(init=False, default=0.0)

    def limit(self, w: Floats) -> Floats:
        """`P`."""
        return np.where(self.pinned, 0.0, limit(w, self.below, self.above))

    def unlimited(self, x: Floats) -> Floats:
        """`R + A x`."""
        return self.residual + self._product(x)

    def trial(self, x: Floats, force: Floats, unlimited: Floats, *, wide: bool) -> Trial:
        """The state with this `x` and `rho`, given `unlimited(x)`."""
        comm, diagonal = self.matrix.comm, self.matrix.diagonal
        size = max(max_norm(comm, self.u + x), 1e-2 * max_norm(comm, x), self.least_size)
        tolerance = np.minimum(self.rtol * size * diagonal, self.allowed)
        returned = self._return(force, lambda sign: self._room(x, sign), tolerance / 4, wide)
        residual = unlimited - returned.gain
        residual[self.pinned] = 0.0
        return Trial(x, returned, residual, unlimited, size, tolerance)

    def excess(self, residual: Floats, trial: Trial) -> float:
        """The largest multiple of its tolerance that a residual reaches."""
        with np.errstate(over="ignore"):
            return max_norm(self.matrix.comm, residual / np.maximum(trial.tolerance, 1e-300))

    def accurate(self, trial: Trial, error: float) -> bool:
        """Whether `x` is good enough to build on, should round-off keep it from the tolerance."""
        comm = self.matrix.comm
        error = max(error, max_norm(comm, trial.residual / self.matrix.diagonal))
        return error <= max(self.rtol * trial.size, 1e-6 * max_norm(comm, trial.x))

    @property
    @abstractmethod
    def has_room(self) -> bool:
        """False if a closed part's total balance plainly asks for more than the limits allow."""

    @property
    @abstractmethod
    def nearly_singular(self) -> bool:
        """Whether the matrix's round-off hides the level of a closed part."""

    @abstractmethod
    def close(self, trial: Trial, wanted: Mask) -> Floats | None:
        """The `x` that meets the total balance of the `wanted` parts, if that changes anything.

        The linear solver leaves a little of it, and misses it altogether where a closed part is
        singular to round-off. The vertices move in proportion to their room.
        """

    @abstractmethod
    def _return(
        self, force: Floats, rooms: Callable[[int], Floats], negligible: Floats, wide: bool
    ) -> Returned:
        """Where the limiter's mass goes."""

    def _profile(self, trial: Trial) -> Floats:
        profile = np.where(self.pinned, 0.0, 1.0)
        for room in (self._room(trial.x, 1), self._room(trial.x, -1)):
            profile *= np.where(np.isfinite(room), room / (trial.size or 1.0), 1.0)
        return profile

    def _room(self, x: Floats, sign: int) -> Floats:
        return np.maximum(x - self.below if sign > 0 else self.above - x, 0.0)

    def _product(self, x: Floats) -> Floats:
        return self.matrix.exactly(x) if self.nearly_singular else self.matrix.apply(x)


@dataclass
class Box(LimitedSystem):
    """That problem for one unknown.

    Attributes:
        noise: The round-off of the residual's sum over each part.
    """

    matrix: P1Matrix
    model: Linearisation
    noise: Floats
    mean: Mean | None

    def __post_init__(self) -> None:
        self.closed = self.model.parts.closed

    @property
    def floating(self) -> Mask:
        """The parts whose mean is given in place of their total balance."""
        return np.zeros_like(self.closed) if self.mean is None else self.mean.floating

    def _return(
        self, force: Floats, rooms: Callable[[int], Floats], negligible: Floats, wide: bool
    ) -> Returned:
        return self.model.mass_return(force, rooms, negligible, wide=wide)

    @cached_property
    def has_room(self) -> bool:
        parts, labels = self.model.parts, self.model.parts.vertices
        # Where flow comes in, the total balance can fall as u rises.
        doubtful = parts.closed & (
            parts.cells.sums(1.0 * (self.model.scales.absorption < 0))[0] == 0
        )
        doubtful &= ~self.floating
        for sign, gap in ((1, self.below), (-1, self.above)):
            if doubtful.any() and max_norm(labels.comm, gap) < np.inf:
                (surplus,) = labels.sums(self.residual + self.matrix.exactly(gap))
                if (doubtful & (sign * surplus > self.noise)).any():
                    return False
        return True

    def missing(self, trial: Trial) -> tuple[Floats, Mask]:
        """By how much each part misses its total balance, and whether all its mass has returned."""
        rest, labels = trial.unreturned, self.model.parts.vertices
        missing, lost = labels.sums(trial.residual + trial.returned.unreturned - rest, np.abs(rest))
        return missing, lost == 0

    def close(self, trial: Trial, wanted: Mask) -> Floats | None:
        labels, x, (missing, whole) = self.model.parts.vertices, trial.x, self.missing(trial)
        wanted = wanted & (((np.abs(missing) > self.noise) & whole) | self.floating)
        if not wanted.any():
            return None
        profile = self._profile(trial)
        (response,) = labels.sums(np.where(self.pinned, 0.0, self._product(profile)))
        if (mean := self.mean) is not None:
            held, moved = labels.sums(mean.weights * (self.u + x), mean.weights * profile)
            missing = np.where(mean.floating, held - mean.totals, missing)
            response = np.where(mean.floating, moved, response)
        wanted &= response > 0
        step = wanted * missing / np.where(wanted, response, 1.0)
        return self.limit(x - labels.spread(step) * profile) if wanted.any() else None

    @cached_property
    def nearly_singular(self) -> bool:
        parts = self.model.parts
        if not parts.closed.any():
            return False
        absorbed, size = parts.vertices.sums(self.model.scales.row_sums, self.matrix.diagonal)
        return bool((parts.closed & (FRAGILE_CONDITION * np.abs(absorbed) < size)).any())
