"""What Newton's method takes, keeps and gives. Arrays are `(unknowns, owned vertices)`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.core.mass_return import Returned
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, row_maxima
from bpeg_dolfinx.sampling.materials import NO_RANGE, DataRange
from bpeg_dolfinx.sampling.snapshot import DIRICHLET, NO_BLEND, Snapshot

_ROUND_OFF = 2e-15
"""A limit acts only from this far beyond it, in digits that `u` does not keep. Otherwise a uniform
state on a bound would be held against the round-off of its own terms."""

_LINEAR = 1e-8
"""A change below this fraction of a value can enter through the derivative, exact to round-off."""

_LINEAR_IN_A_FLOW = 1e-13
"""Near rest, a larger change of a flow or of its tracer turns it, and with it the upwinding."""

_CANCELLED = 1e-10
"""What is left below this fraction of a change is the solver's error, and we go on from zero."""


@dataclass(frozen=True)
class WarmStart:
    """Where an unknown stands: at first, and after each solve or step. A tank's `u` is uniform.

    Attributes:
        u, multiplier: The P1 part and `rho`, at the owned vertices.
        u0: The DG0 part with its ghosts; `None` means below round-off.
        interval: Its bounds, as given or as derived so far.
        lumped, theta: Whether the vertex rule is on, which then stays so; and the share of finite
            volumes that it ended with.
        span, data_range: The values that it has had, and those that the data has accounted for.
        materials: By which those are measured, once it has been solved for.
        time_levels: The last ones, the latest first; none if it is steady within each step.
        solution: What the user gets. There is none if it is still to be solved for.
        at: All that its form saw of that solution, for the tracers that it carries.
        overshoots: Whether it is beyond the `data_range`.
        distant: The mass that was returned beyond the second ring, as a share of the range.
        noise: About the error of what passes a wall at each owned vertex. Only tanks need it.
        courant: After a flux-corrected step, what leaves each owned vertex over what it stores.
        trace: How its `solution` came about, for derivatives.
    """

    u: Floats
    multiplier: Floats | None = None
    u0: Floats | None = None
    interval: tuple[float, float] = (np.inf, -np.inf)
    lumped: bool = False
    theta: Floats = field(default_factory=lambda: NO_BLEND)
    span: DataRange = NO_RANGE
    data_range: DataRange = NO_RANGE
    materials: Any = None
    time_levels: tuple[Any, ...] = ()
    solution: Any = None
    at: Snapshot = field(default_factory=dict)
    overshoots: bool = False
    distant: float = 0.0
    noise: Floats | None = None
    courant: Floats | None = None
    trace: Any = None


@dataclass(frozen=True)
class Task:
    """One unknown's part in a solve.

    Attributes:
        snapshot, interval: Its data and its bounds.
        mean: Its mean on the parts whose level nothing else fixes, and NaN on the others.
        limits: Those of each vertex, if they are not the bounds.
    """

    snapshot: Snapshot
    interval: tuple[float, float]
    mean: Floats | None = None
    limits: tuple[Floats, Floats] | None = None


@dataclass(frozen=True)
class State:
    """The P1 parts, as `u + remainder`. The arrays never change.

    In a layer that conducts 1e12 times better than the rest, the whole flux lies in digits that one
    array cannot store; so does the net rate of a fast equilibrium. `u` then stands still, which
    keeps its round-off the same, and the remainder is solved for.

    Attributes:
        multiplier: `rho`: what keeps each vertex on its lower (+) or upper (-) limit.
    """

    u: Floats
    multiplier: Floats | None = None
    remainder: Floats | None = None


@dataclass(frozen=True)
class StepOneResult:
    """One unknown's outcome, with what step 2 needs to know of it. The matrix is no part of that.

    Attributes:
        u, unreturned: The values at the owned vertices, and the limiter's mass that stays there.
        at: All that the form saw of that solution.
        corners, residual, diagonal, scale, least: As in `Residual`, `P1Matrix` and `Accuracy`.
        returned, row: The return of mass of all unknowns, and the row of this one in it.
        high, crossing: In a flux-corrected step, `at` with the flux in the middle of the step; and
            the flux through the interfaces' facets.
    """

    task: Task
    u: Floats
    unreturned: Floats
    at: Snapshot
    corners: Floats | None
    residual: Floats
    diagonal: Floats
    scale: float
    least: float
    scales: Scales
    returned: Returned
    row: int
    high: Snapshot | None = None
    crossing: Floats | None = None

    @property
    def multiplier(self) -> Floats:
        return self.returned.multiplier[self.row]


class Trace(NamedTuple):
    """One unknown's way to its solution.

    Attributes:
        data, start, guess: Its snapshot with no past, its start, and Newton's first guess.
        low, result: Step 1; and the same after a flux correction, if there is one.
    """

    data: Snapshot
    start: WarmStart
    guess: Floats
    low: StepOneResult
    result: StepOneResult


class Limits:
    """The interval of each vertex, and the values at the `fixed` ones. An absent `u` is 0."""

    def __init__(self, comm: MPI.Comm, tasks: Sequence[Task], fixed: Mask, dirichlet: Mask) -> None:
        self._comm, self._dirichlet = comm, dirichlet
        ends = np.array([[[end] for end in task.interval] for task in tasks])
        if any(task.limits for task in tasks):
            ends = ends.repeat(fixed.shape[1], axis=2)
            for pair, task in zip(ends, tasks, strict=True):
                pair[:] = task.limits or pair
        self.lower, self.upper = ends[:, 0], ends[:, 1]
        # The data has been checked; this only takes off round-off such as that of sin(pi).
        given = np.concatenate([t.snapshot[DIRICHLET].clip(*t.interval) for t in tasks])
        self._given = np.zeros(np.count_nonzero(dirichlet))
        self._given[fixed[dirichlet]] = given

    def project(self, u: Floats) -> Floats:
        u = np.maximum(self.lower, np.minimum(u, self.upper))
        u[self._dirichlet] = self._given
        return u

    def gaps(self, state: State) -> tuple[Floats, Floats]:
        """The limits less the state."""
        remainder = state.remainder
        below = (self.lower - state.u) - _ROUND_OFF * np.abs(self.lower)
        above = (self.upper - state.u) + _ROUND_OFF * np.abs(self.upper)
        return (below, above) if remainder is None else (below - remainder, above - remainder)

    def rounded(self, state: State) -> Floats:
        """`u + remainder` in one array."""
        return state.u if state.remainder is None else self.project(state.u + state.remainder)

    def moved(
        self, state: State, x: Floats, multiplier: Floats, *, digits: bool, flows: bool = False
    ) -> State:
        """The state plus `x`, with a remainder if more `digits` are needed. Collective."""
        linear = _LINEAR_IN_A_FLOW if flows else _LINEAR
        old, change = state.u, x if state.remainder is None else state.remainder + x
        u: Floats = old + change
        cancelled = row_maxima(self._comm, np.abs(u)) < _CANCELLED * row_maxima(self._comm, abs(x))
        u = self.project(u * ~cancelled)
        if digits:
            inside = np.minimum(np.minimum(old - self.lower, self.upper - old), np.abs(old))
            small = np.abs(change) <= np.maximum(linear * inside, 2 * _ROUND_OFF * np.abs(old))
            u = np.where(small, old, u)
        if multiplier.any():
            u = np.where(multiplier > 0, self.lower, np.where(multiplier < 0, self.upper, u))
        if not digits:
            return State(u, multiplier)
        # A change as large as the value has no further digits to give.
        remainder = (change - (u - old)).clip(*self.gaps(State(u)))
        remainder *= (np.abs(change) < 100 * _LINEAR * np.abs(old)) & ~self._dirichlet
        return State(u, multiplier, remainder if anywhere(self._comm, remainder) else None)
