"""One implicit step: a steady problem with a larger reaction. Everything here is collective."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.model.constants import Value
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.parallel.collective import Floats, anywhere, largest, together
from bpeg_dolfinx.sampling.derived_bounds import GIVE_BOUNDS
from bpeg_dolfinx.sampling.snapshot import BDF2, LAST, Snapshot
from bpeg_dolfinx.solution import Solution, TankSolution
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.solving.system_solver import Inputs, SystemSolver
from bpeg_dolfinx.solving.tank_iteration import Trial
from bpeg_dolfinx.solving.tank_terms import TimeDerivative
from bpeg_dolfinx.solving.tanks import Tanks
from bpeg_dolfinx.stepping.beginning import Beginning, Starts
from bpeg_dolfinx.stepping.history import History, tank_at
from bpeg_dolfinx.stepping.time_levels import TimeLevel, TimeLevels

_RESTART_RATIO = 10.0
"""After a step grows by more than this, BDF2 would magnify the errors of the last two levels."""

_HARMLESS = 1e-3
"""The share of the solution's range that a BDF2 step may return from afar, in the mean."""

_UNDERFLOW, _EXTINCT = 1e-200, 1e-40
"""A solution below the first goes on as zero; under a nonlinear source, so does one that has fallen
to the second share of its peak. A root's next step would be smaller than any double."""


class Taken(NamedTuple):
    """How a step was taken, for events and derivatives.

    Attributes:
        start, dt, t, ratio: The arguments of `Steps.solve`.
        ends, values: The problems' results, if there are parameters; and the tanks' values in them.
    """

    start: History
    dt: float
    t: float
    ratio: float
    ends: Sequence[WarmStart]
    values: Floats


@dataclass(frozen=True)
class Step:
    """A step's solutions, the history if it is accepted, and the data that it saw."""

    solutions: Sequence[Solution | TankSolution]
    history: History
    snapshots: dict[int, Snapshot]
    taken: Taken | None

    def ending_at(self, t: float) -> "Step":
        """This step, for a time that differs by round-off."""
        solutions = [copy(solution) for solution in self.solutions]
        for solution in solutions:
            solution.t = t
        return replace(self, solutions=solutions, history=replace(self.history, t=t))


class Steps:
    """Takes steps from any history, and changes none.

    Attributes:
        levels: How each problem's unknown is stored.
        starts: The initial values that it was made with.
    """

    def __init__(
        self,
        system: ResolvedSystem,
        options: Options,
        initial: Any,
        capacity: Any,
        storage: Any,
        time: fem.Constant | None,
        mean: Any,
        *,
        scheme: str,
    ) -> None:
        self._system, self.time, self._traced = system, time, bool(options.parameters)
        self.bdf2, self.fct = scheme == "bdf2", scheme == "fct"
        self._beginning = beginning = Beginning(system, capacity, storage)
        self.starts = beginning.starts(initial)
        with together(system.mesh.comm):
            self.mean, means = mean, system.means_of(mean)
            if any(
                m is not None and stored for m, stored in zip(means, beginning.stored, strict=False)
            ):
                raise ValueError(
                    "mean is for an unknown of a System whose capacity is 0. What the others store "
                    "sets their mean"
                )
        self.solver = SystemSolver(system, options, beginning.stored, fct=self.fct)
        self.levels: list[TimeLevels] = []
        held = (f for datum in self.solver.data for f in (datum.constant, *datum.inputs))
        given = (c for c in held if isinstance(c, fem.Constant) and not isinstance(c, Value))
        self._constants = [c for c in dict.fromkeys(given) if c is not time]

    @contextmanager
    def beginning(self, t: float, initial: Any = None) -> Iterator[tuple[History, Starts]]:
        """The past of a run from these values, or else from the first, with the data as it is.

        If the block fails, the last run can go on.
        """
        starts = self.starts if initial is None else self._beginning.starts(initial)
        self.set_time(t)
        with ExitStack() as stack:
            for field in self.solver.fields.values() if self.levels else ():
                stack.enter_context(field.with_new_units(keep=True))
            levels, history = self._beginning.first(self.solver, starts, t, self.levels)
            self.levels = self.levels or levels
            yield history, starts
        self.levels = levels
        if self.solver.tanks is not None:
            self.solver.tanks.terms.note_volumes()

    def begun(self, starts: Starts, t: float) -> History:
        """Such a past, which is not to be stepped from."""
        return self._beginning.first(self.solver, starts, t, self.levels)[1]

    def switched(self, history: History) -> bool:
        """Whether a Constant that had stood still has been changed since the last step.

        One that is changed before every step stands for smooth data.
        """
        now, known = self._values(), [c for c in history.constants if c.size]
        if not known or known[0].size != now.size:
            return False
        return anywhere(self.solver.grid.comm, (now != known[0]) & (known[0] == known[-1]))

    def _values(self) -> Floats:
        return np.concatenate([(), *(c.value for c in self._constants)], axis=None)

    def set_time(self, t: float) -> None:
        if self.time is not None:
            self.time.value = t

    def __call__(self, history: History, dt: float, t: float) -> Step:
        """BDF2 where it is asked for and behaves; otherwise backward Euler. The data is at `t`."""
        if not self.bdf2 or dt > _RESTART_RATIO * history.last_dt:
            return self.solve(history, dt, t, 0.0)
        try:
            second = self.solve(history, dt, t, dt / history.last_dt)
        except (NoRoomError, ConvergenceError):
            # Under fast decay BDF2 can take even the total mass out of the bounds, or leave a
            # solution that is smaller than the round-off of the limiter's force.
            return self.solve(history, dt, t, 0.0)
        # BDF2 starts from an extrapolation, which no scheme in space keeps within the data's range.
        each = zip(second.history.unknowns, self.levels, strict=False)
        if any(end.overshoots and end.time_levels and not how.changed() for end, how in each):
            return self.solve(history, dt, t, 0.0)
        # Nor is it the data's fault, should that start lie beyond the bounds.
        if any(solution._doubts for solution in second.solutions):
            first = self.solve(history, dt, t, 0.0)
            return second if any(solution._doubts for solution in first.solutions) else first
        # It can also carry a fast region past a bound as a whole.
        # Unlike the small overshoot at a front, that mass has no neighbours to return to.
        distant = _distant(second)
        if not (harmful := distant > _HARMLESS).any():
            return second
        first = self.solve(history, dt, t, 0.0)
        return first if (_distant(first) < 0.25 * distant)[harmful].any() else second

    def solve(self, history: History, dt: float, t: float, r: float) -> Step:
        """The BDF2 step that is `r` times as long as the last; for `r = 0` it is backward Euler."""
        self.set_time(t)
        self._check_storages()
        solver, count = self.solver, len(self.solver.fields)
        inputs = self.inputs(history, dt, t, r)
        values: Floats = np.zeros(0)
        constants = self._values(), *history.constants[:1]
        after = replace(history, t=t, last_dt=dt, order=1 + (r > 0), constants=constants)
        solver.start_counting()
        if solver.tanks is None:
            ends, filled = solver(inputs), []
        else:
            trial, after = self._with_tanks(solver.tanks, inputs, after, dt)
            ends, filled = trial.solved, solver.tanks.solutions(trial.values, t)
            values = trial.values if trial.seen is None else trial.seen
            self._check_storages()  # They may hold a tank.
        snapshots = {k: end.trace.data for k, end in enumerate(ends)}
        following, results = [], [*(end.solution for end in ends), *filled]
        for k in range(count):
            with self._system.naming(k):
                following.append(self._after(k, history, ends))
        for result in results:
            result._since = history.t
        after = replace(after, unknowns=(*following, *after.unknowns[count:]))
        taken = Taken(history, dt, t, r, ends if self._traced else (), values)
        return Step(results, after, snapshots, taken)

    def inputs(self, history: History, dt: float, t: float, r: float) -> Inputs:
        """What that step is given. The time has to be set before its data is read."""
        solver, rate, means = self.solver, _rate(dt, r), self._system.means_of(self.mean)

        def read(k: int) -> tuple[Snapshot, WarmStart]:
            at = self._snapshot(k, start := history.unknowns[k], rate, t)
            interval = solver.fields[k].interval(at, start.interval, means[k])
            return at, replace(start, interval=interval)

        old = np.zeros(len(self._system.values))
        for k, tank in enumerate(history.unknowns[len(solver.fields) :]):
            if levels := tank.time_levels:
                last, before = (largest(solver.grid.comm, levels[j].values) for j in (0, -1))
                old[k] = _old(last, before, r)
        return Inputs(read, means, t, partial(self._past, history, r), TimeDerivative(rate, old))

    def _with_tanks(
        self, tanks: Tanks, inputs: Inputs, history: History, dt: float
    ) -> tuple[Trial, History]:
        """Their step, and the history with only the tanks advanced."""
        recent, count, terms = history.recent, len(self.solver.fields), tanks.terms
        assert recent is not None
        held, guesses = list(history.unknowns[count:]), [recent.predicted(dt), recent.values[0]]
        trial = tanks.settle(
            partial(self.solver, inputs), guesses, inputs.d_dt, recent.slopes_for(dt)
        )
        terms.check_volumes()
        each = zip(held, trial.values, terms.level(trial.values), terms.intervals().T, strict=False)
        for k, (tank, value, level, interval) in enumerate(each):
            kept = replace(tank, time_levels=tank.time_levels[: int(self.bdf2)])
            held[k] = tank_at(
                value, level if tank.time_levels else None, interval, self.solver.grid, kept
            )
        recent = recent.after(dt, trial.values, trial.slopes)
        return trial, replace(history, unknowns=(*history.unknowns[:count], *held), recent=recent)

    def _snapshot(self, k: int, start: WarmStart, rate: float, t: float) -> Snapshot:
        discretisation = self.solver.discretisations[k]
        if not start.time_levels:
            return discretisation.snapshot()
        midway = None
        if discretisation.corrected and self.time is not None:
            self.set_time(t - 0.5 / rate)
            midway = discretisation.midway()
            self.set_time(t)
        return discretisation.snapshot(rate, start.time_levels[0].slope, midway)

    def _check_storages(self) -> None:
        for k, (problem, levels) in enumerate(zip(self._system.problems, self.levels, strict=True)):
            if problem.bounds is None and levels.changed():
                with self._system.naming(k):
                    raise ValueError(
                        "bounds cannot be derived for a storage that holds another unknown, or for "
                        f"a storage that changes in time; {GIVE_BOUNDS}"
                    )

    def _past(self, history: History, r: float, k: int, lumped: bool) -> Snapshot:
        """What the step starts from; and the last level, against which wiggles are judged."""
        levels, earlier = self.levels[k], self.earlier(k, history, lumped)
        if not earlier:
            return {}
        last, *older = (levels.seen(level, lumped=lumped) for level in earlier)
        old = _old(last, older[0], r) if r else last
        past = {levels.key: old, LAST: levels.seen(earlier[0], lumped=True)}
        return past | {BDF2: np.array(r)} if r else past

    def earlier(self, k: int, history: History, lumped: bool) -> tuple[TimeLevel, ...]:
        """A problem's time levels, converted if it is lumped from now on."""
        start, keep_mass = history.unknowns[k], history.order > 0
        if not lumped or start.lumped:
            return start.time_levels
        return tuple(self.levels[k].lumped(old, keep_mass=keep_mass) for old in start.time_levels)

    def _after(self, k: int, history: History, ends: Sequence[WarmStart]) -> WarmStart:
        """Where an unknown stands for the next step."""
        end, levels, unknowns = (
            replace(ends[k], at={}, trace=None),
            self.levels[k],
            self._system.unknowns,
        )
        span, report = end.materials.range_of(end.u, end.span), end.solution.report
        if not end.time_levels:
            return replace(end, solution=None, span=span, interval=history.unknowns[k].interval)
        hulls = [field.hull(ends[j].interval) for j, field in sorted(self.solver.fields.items())]
        needed = map(unknowns.index, levels.unknowns)
        values = {unknowns[j]: (ends[j].solution._corner_values(), hulls[j]) for j in needed}
        earlier, size = self.earlier(k, history, end.lumped), max(-report.min, report.max)
        peak = largest(self.solver.grid.comm, np.abs(span))
        extinct = _EXTINCT * peak * (report.nonlinear_iterations > 0)
        if 0 < size < max(_UNDERFLOW, extinct):
            values[unknowns[k]] = 0 * values[unknowns[k]][0], values[unknowns[k]][1]
            end, earlier = replace(end, u=0 * end.u, multiplier=None, u0=None), ()
        level = levels.after(values, lumped=end.lumped)
        kept = (level, *(earlier or (level,)))[: 1 + self.bdf2]
        return replace(end, solution=None, span=span, time_levels=kept)


def _rate(dt: float, r: float) -> float:
    """`du/dt` is `rate (u - old)`."""
    return (1 + 2 * r) / (1 + r) / dt


def _old[T: (Floats, float)](last: T, before: T, r: float) -> T:
    return last + r**2 / (1 + 2 * r) * (last - before)


def _distant(step: Step) -> Floats:
    return np.array([end.distant for end in step.history.unknowns])
