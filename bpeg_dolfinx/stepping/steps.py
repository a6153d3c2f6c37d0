"""One implicit step: a steady problem with a larger reaction. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.limiter.diagnosis import NoRoomError
from bpeg_dolfinx.limiter.state import Iterate
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.model.system import Members
from bpeg_dolfinx.parallel.collective import Floats, together
from bpeg_dolfinx.sampling.derived_bounds import GIVE_BOUNDS
from bpeg_dolfinx.sampling.levels import Levels, levels_of
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.sampling.snapshots import Snapshot
from bpeg_dolfinx.sampling.starts import read_initial, start_datum
from bpeg_dolfinx.schemes.scheme import State
from bpeg_dolfinx.schemes.sequence import Schemes
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.stepping.history import History, Track

_RESTART_RATIO = 10.0
"""After a step grows by more than this, BDF2 would magnify the errors of the last two levels."""

_HARMLESS = 1e-3
"""The share of the solution's range that a BDF2 step may return from afar, in the mean."""

_UNDERFLOW, _EXTINCT = 1e-200, 1e-40
"""A solution below the first goes on as zero; under a nonlinear source, so does one that has fallen
to the second share of its peak. A root's next step would be smaller than any double."""

_HOW_TO_CLIP = (
    ". If that is only an interpolation's overshoot, clip it: np.clip(values, a, b) in a callable "
    "or on a Function's x.array, or ufl.max_value(a, ufl.min_value(expression, b))"
)


@dataclass(frozen=True)
class Step:
    """A step's solutions, and the history if it is accepted."""

    solutions: Sequence[Solution]
    history: History


class Steps:
    """Takes steps from any history, and changes none.

    Attributes:
        start: The history before the first step.
        levels: How each unknown is stored.
    """

    def __init__(
        self,
        members: Members,
        options: Options,
        initial: Any,
        capacity: Any,
        storage: Any,
        time: fem.Constant | None,
        *,
        bdf2: bool,
    ) -> None:
        self._members, self.time, self.bdf2, mesh = members, time, bdf2, members.mesh
        with together(mesh.comm):
            given = zip(
                members.each("initial", initial),
                members.each("capacity", capacity, 1.0),
                members.each("storage", storage),
                strict=True,
            )
        stored, starts = [], []
        for k, (start, *how) in enumerate(given):
            with members.naming(k):
                with together(mesh.comm):
                    stored.append(self._stored(k, *how))
                    if start is None and members.is_system:
                        start = self._missing(k, stored[-1])
                start = start.u if isinstance(start, Solution) else start
                starts.append(start_datum("initial", start, mesh))
        self.schemes = Schemes(members, options, stored)
        self.levels: list[Levels] = []
        tracks = []
        for k, own in enumerate(self.schemes.discretisations):
            with members.naming(k):
                self.levels.append(levels_of(own, stored[k], starts[k]))
                tracks.append(self._first(k, starts))
        self.start = History(0.0 if time is None else float(time.value), tuple(tracks))

    def _stored(self, k: int, capacity: Data, storage: Data | None) -> Datum | None:
        members = self._members
        stored = Datum("capacity", capacity, members.mesh)
        if storage is None:
            return None if members.is_system and stored.number == 0 else stored
        if stored.number != 1:
            raise ValueError("give capacity or storage, not both")
        stored, terms = (
            Datum("storage", storage, members.mesh, implicit=True),
            members.problems[k]._terms,
        )
        if terms.unknown not in stored.unknowns:
            terms.check_unknowns([stored], members.unknowns)
            raise ValueError("storage must be a UFL expression in the problem's Unknown")
        return stored

    def _missing(self, k: int, stored: Datum | None) -> float:
        """An unknown that is steady within each step needs no more than a guess."""
        if stored is not None:
            raise ValueError("its initial value is missing")
        return float(np.clip(0.0, *self._interval(k, (0.0, 0.0))))

    def _interval(self, k: int, span: tuple[float, float]) -> tuple[float, float]:
        return admissible.as_interval(self._members.problems[k].bounds or span)

    def _first(self, k: int, starts: list[Datum]) -> Track:
        grid, levels = self.schemes.grid, self.levels[k]
        samples, guess, span = read_initial(grid, starts[k], levels.rule)
        with together(grid.comm):
            if (bounds := self._members.problems[k].bounds) is not None:
                admissible.check_within("initial data", *span, bounds, _HOW_TO_CLIP)
        for other in levels.others:
            j = self._members.unknowns.index(other)
            values = Sampler(grid, starts[j], levels.rule.points)()
            levels.set_other(other, np.clip(values, *self._interval(j, (-np.inf, np.inf))))
        first = levels.first(samples, self._interval(k, span))
        return Track(State(Iterate(guess)), span if first else (np.inf, -np.inf), first, span)

    def set_time(self, t: float) -> None:
        if self.time is not None:
            self.time.value = t

    def __call__(self, history: History, dt: float, t: float) -> Step:
        """BDF2 where it is asked for and behaves; otherwise backward Euler. The data is at `t`."""
        if not self.bdf2 or dt > _RESTART_RATIO * history.last_dt:
            return self.solve(history, dt, t, 0.0)
        try:
            second = self.solve(history, dt, t, dt / history.last_dt)
        except NoRoomError:
            # Under fast decay BDF2 can take even the total mass out of the bounds.
            return self.solve(history, dt, t, 0.0)
        # BDF2 starts from an extrapolation, which can carry a fast region past a bound as a whole.
        # Unlike the small overshoot at a front, that mass has no neighbours to return to.
        distant = _distant(second)
        harmful = distant > [_HARMLESS * (s.report.max - s.report.min) for s in second.solutions]
        if not harmful.any():
            return second
        first = self.solve(history, dt, t, 0.0)
        return first if (_distant(first) < 0.25 * distant)[harmful].any() else second

    def solve(self, history: History, dt: float, t: float, r: float) -> Step:
        """The BDF2 step that is `r` times as long as the last; for `r = 0` it is backward Euler."""
        self.set_time(t)
        snapshots, intervals = [], []
        for k, track in enumerate(history.tracks):
            with self._members.naming(k):
                snapshots.append(self._snapshot(k, track, dt, r))
                intervals.append(self.schemes.interval(k, snapshots[k], track.interval))
        solved = self.schemes.solve(snapshots, intervals, [own.state for own in history.tracks], t)
        solutions, tracks = [solution for solution, _ in solved], []
        for k, (solution, state) in enumerate(solved):
            solution._since, levels = history.t, self.levels[k]
            for other in levels.others:
                j = self._members.unknowns.index(other)
                values = levels.rule.points @ solutions[j]._corner_values()
                levels.set_other(other, np.clip(values, *intervals[j]))
            with self._members.naming(k):
                tracks.append(self._after(levels, history.tracks[k], solution, state, intervals[k]))
        return Step(
            solutions, replace(history, t=t, tracks=tuple(tracks), last_dt=dt, order=1 + (r > 0))
        )

    def _snapshot(self, k: int, track: Track, dt: float, r: float) -> Snapshot:
        discretisation, levels = self.schemes.discretisations[k], self.levels[k]
        if not track.levels:
            return discretisation.snapshot()
        last, *older = track.levels
        old = (
            last.values + r**2 / (1 + 2 * r) * (last.values - older[0].values) if r else last.values
        )
        snapshot = discretisation.snapshot((1 + 2 * r) / (1 + r) / dt, last.slope)
        if discretisation.problem.bounds is None and levels.changed():
            raise ValueError(
                "bounds cannot be derived for a storage that holds another unknown, or for a "
                f"storage that changes in time; {GIVE_BOUNDS}"
            )
        return {**snapshot, levels.name: old}

    def _after(
        self,
        levels: Levels,
        old: Track,
        solution: Solution,
        state: State,
        interval: tuple[float, float],
    ) -> Track:
        report = solution.report
        span = min(old.span[0], report.min), max(old.span[1], report.max)
        if not old.levels:
            return Track(state, old.interval, (), span)
        values, earlier, size = solution._corner_values(), old.levels, max(-report.min, report.max)
        extinct = _EXTINCT * max(map(abs, span)) * (report.nonlinear_iterations > 0)
        if 0 < size < max(_UNDERFLOW, extinct):
            values, state, earlier = (
                0 * values,
                State(Iterate(0 * state.iterate.u), lumped=state.lumped),
                (),
            )
        level = levels.after(values, interval)
        return Track(state, interval, (level, *(earlier or (level,)))[: 1 + self.bdf2], span)


def _distant(step: Step) -> Floats:
    return np.array([track.state.distant for track in step.history.tracks])
