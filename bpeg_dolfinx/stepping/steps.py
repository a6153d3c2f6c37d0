"""One implicit step: a steady problem with a larger reaction. Everything here is collective."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.parallel.collective import Floats, largest, together
from bpeg_dolfinx.sampling.derived_bounds import GIVE_BOUNDS
from bpeg_dolfinx.sampling.snapshot import BDF2, LAST, Snapshot
from bpeg_dolfinx.solution import Solution, TankSolution
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.solving.system_solver import SystemSolver
from bpeg_dolfinx.stepping.beginning import Beginning
from bpeg_dolfinx.stepping.history import History, tank_at
from bpeg_dolfinx.stepping.time_levels import TimeLevel

_RESTART_RATIO = 10.0
"""After a step grows by more than this, BDF2 would magnify the errors of the last two levels."""

_HARMLESS = 1e-3
"""The share of the solution's range that a BDF2 step may return from afar, in the mean."""

_UNDERFLOW, _EXTINCT = 1e-200, 1e-40
"""A solution below the first goes on as zero; under a nonlinear source, so does one that has fallen
to the second share of its peak. A root's next step would be smaller than any double."""


@dataclass(frozen=True)
class Step:
    """A step's solutions, the history if it is accepted, and the data that it saw."""

    solutions: Sequence[Solution | TankSolution]
    history: History
    snapshots: dict[int, Snapshot]

    def ending_at(self, t: float) -> "Step":
        """This step, for a time that differs by round-off."""
        solutions = [copy(solution) for solution in self.solutions]
        for solution in solutions:
            solution.t = t
        return replace(self, solutions=solutions, history=replace(self.history, t=t))


class Steps:
    """Takes steps from any history, and changes none.

    Attributes:
        start: The history before the first step.
        levels: How each unknown is stored.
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
        self._system, self.time = system, time
        self.bdf2, self.fct = scheme == "bdf2", scheme == "fct"
        beginning = Beginning(system, initial, capacity, storage)
        with together(system.mesh.comm):
            self._mean, means = mean, system.means_of(mean)
            if any(
                m is not None and stored for m, stored in zip(means, beginning.stored, strict=True)
            ):
                raise ValueError(
                    "mean is for an unknown of a System whose capacity is 0. What the others store "
                    "sets their mean"
                )
        self.solver = SystemSolver(system, options, beginning.stored, fct=self.fct)
        self.levels, unknowns = beginning.first(self.solver)
        self.start = History(0.0 if time is None else float(time.value), unknowns)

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
        each = zip(second.history.unknowns, self.levels, strict=True)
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
        solver, rate, count = self.solver, _rate(dt, r), len(self.solver.fields)
        snapshots, filled, tanks = dict[int, Snapshot](), list[TankSolution](), list[WarmStart]()

        means = self._system.means_of(self._mean)

        def read(k: int) -> tuple[Snapshot, WarmStart]:
            start = history.unknowns[k]
            snapshots[k] = at = self._snapshot(k, start, rate, t)
            return at, replace(
                start, interval=solver.fields[k].interval(at, start.interval, means[k])
            )

        fields = partial(solver, read, t=t, means=means, past=partial(self._past, history, r))
        if solver.tanks is None:
            ends = fields()
        else:
            held = history.unknowns[count:]
            now, before = (
                np.array([largest(solver.grid.comm, tank.time_levels[j].values) for tank in held])
                for j in (0, -1)
            )
            ends, filled = solver.tanks.settle(fields, now, t, rate, _old(now, before, r))
            for new, tank, interval in zip(filled, held, solver.tanks.intervals(), strict=True):
                tank = replace(tank, time_levels=tank.time_levels[: int(self.bdf2)])
                tanks.append(tank_at(new.value, interval, solver.grid, tank))
        following, results = [], [*(end.solution for end in ends), *filled]
        for k in range(count):
            with self._system.naming(k):
                following.append(self._after(k, history, ends))
        for result in results:
            result._since = history.t
        after = replace(history, t=t, unknowns=(*following, *tanks), last_dt=dt, order=1 + (r > 0))
        return Step(results, after, snapshots)

    def _snapshot(self, k: int, start: WarmStart, rate: float, t: float) -> Snapshot:
        discretisation = self.solver.discretisations[k]
        if not start.time_levels:
            return discretisation.snapshot()
        midway = None
        if discretisation.corrected and self.time is not None:
            self.set_time(t - 0.5 / rate)
            midway = discretisation.midway()
            self.set_time(t)
        snapshot = discretisation.snapshot(rate, start.time_levels[0].slope, midway)
        if discretisation.problem.bounds is None and self.levels[k].changed():
            raise ValueError(
                "bounds cannot be derived for a storage that holds another unknown, or for a "
                f"storage that changes in time; {GIVE_BOUNDS}"
            )
        return snapshot

    def _past(self, history: History, r: float, k: int, lumped: bool) -> Snapshot:
        """What the step starts from; and the last level, against which wiggles are judged."""
        levels, earlier = self.levels[k], self._earlier(k, history, lumped)
        if not earlier:
            return {}
        last, *older = (levels.seen(level, lumped=lumped) for level in earlier)
        old = _old(last, older[0], r) if r else last
        past = {levels.key: old, LAST: levels.seen(earlier[0], lumped=True)}
        return past | {BDF2: np.array(r)} if r else past

    def _earlier(self, k: int, history: History, lumped: bool) -> tuple[TimeLevel, ...]:
        start, keep_mass = history.unknowns[k], history.order > 0
        if not lumped or start.lumped:
            return start.time_levels
        return tuple(self.levels[k].lumped(old, keep_mass=keep_mass) for old in start.time_levels)

    def _after(self, k: int, history: History, ends: Sequence[WarmStart]) -> WarmStart:
        """Where an unknown stands for the next step."""
        end, levels, unknowns = replace(ends[k], at={}), self.levels[k], self._system.unknowns
        span, report = end.materials.range_of(end.u, end.span), end.solution.report
        if not end.time_levels:
            return replace(end, solution=None, span=span, interval=history.unknowns[k].interval)
        hulls = [field.hull(ends[j].interval) for j, field in sorted(self.solver.fields.items())]
        needed = map(unknowns.index, levels.unknowns)
        values = {unknowns[j]: (ends[j].solution._corner_values(), hulls[j]) for j in needed}
        earlier, size = self._earlier(k, history, end.lumped), max(-report.min, report.max)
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


def _old(last: Floats, before: Floats, r: float) -> Floats:
    return last + r**2 / (1 + 2 * r) * (last - before)


def _distant(step: Step) -> Floats:
    return np.array([end.distant for end in step.history.unknowns])
