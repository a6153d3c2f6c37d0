"""One implicit step: a steady problem with a larger reaction. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.model.system import Members
from bpeg_dolfinx.monotone.detector import NO_RANGE
from bpeg_dolfinx.parallel.collective import Floats, together
from bpeg_dolfinx.sampling.derived_bounds import GIVE_BOUNDS
from bpeg_dolfinx.sampling.levels import Level, Levels, levels_of
from bpeg_dolfinx.sampling.resolution import check_resolution
from bpeg_dolfinx.sampling.snapshots import Snapshot
from bpeg_dolfinx.sampling.starts import Initial, start_datum, vertex_means
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.solving.member import Start
from bpeg_dolfinx.solving.solve import Solve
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
        self.solver = Solve(members, options, stored)
        self.levels: list[Levels] = []
        tracks = []
        for k, own in enumerate(self.solver.discretisations):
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
        grid, levels, unknowns = self.solver.grid, self.levels[k], self._members.unknowns
        own = Initial(grid, starts[k], levels.rule)
        check_resolution(grid, starts[k], levels.rule, own.samples)
        span = own.span()
        with together(grid.comm):
            if (bounds := self._members.problems[k].bounds) is not None:
                admissible.check_within("initial data", *span, bounds, _HOW_TO_CLIP)
        initial = {unknowns[k]: (own, self._interval(k, span))}
        for j in map(unknowns.index, levels.unknowns[1:]):
            other = Initial(grid, starts[j], levels.rule)
            initial[unknowns[j]] = other, self._interval(j, (-np.inf, np.inf))
        first, guess = levels.first(initial), vertex_means(grid, own.corners)
        seen = span if first else NO_RANGE
        return Track(Start(guess, reach=seen), seen, first, span)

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
        each = zip(second.history.tracks, self.levels, strict=True)
        if any(own.start.overshoots and own.levels and not how.changed() for own, how in each):
            return self.solve(history, dt, t, 0.0)
        # It can also carry a fast region past a bound as a whole.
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
        snapshots, intervals, tracks = [], [], history.tracks
        for k, track in enumerate(tracks):
            with self._members.naming(k):
                snapshots.append(self._snapshot(k, track, dt, r))
                intervals.append(self.solver.members[k].interval(snapshots[k], track.interval))
        starts, past = [track.start for track in tracks], partial(self._past, history, r)
        solved = self.solver(snapshots, intervals, starts, t, past=past)
        solutions, following = [solution for solution, _ in solved], []
        for k, (solution, state) in enumerate(solved):
            solution._since = history.t
            with self._members.naming(k):
                following.append(self._after(k, history, solutions, state, intervals))
        return Step(
            solutions, replace(history, t=t, tracks=tuple(following), last_dt=dt, order=1 + (r > 0))
        )

    def _snapshot(self, k: int, track: Track, dt: float, r: float) -> Snapshot:
        discretisation = self.solver.discretisations[k]
        if not track.levels:
            return discretisation.snapshot()
        snapshot = discretisation.snapshot((1 + 2 * r) / (1 + r) / dt, track.levels[0].slope)
        if discretisation.problem.bounds is None and self.levels[k].changed():
            raise ValueError(
                "bounds cannot be derived for a storage that holds another unknown, or for a "
                f"storage that changes in time; {GIVE_BOUNDS}"
            )
        return snapshot

    def _past(self, history: History, r: float, k: int, lumped: bool) -> Snapshot:
        """What the step starts from; and the `last` level, against which wiggles are judged."""
        levels, earlier = self.levels[k], self._earlier(k, history, lumped)
        if not earlier:
            return {}
        last, *older = (levels.seen(level, lumped=lumped) for level in earlier)
        old = last + r**2 / (1 + 2 * r) * (last - older[0]) if r else last
        past = {levels.name: old, "last": levels.seen(earlier[0], lumped=True)}
        return past | {"bdf2": np.array(r)} if r else past

    def _earlier(self, k: int, history: History, lumped: bool) -> tuple[Level, ...]:
        track = history.tracks[k]
        if not lumped or track.start.lumped:
            return track.levels
        return tuple(
            self.levels[k].lumped(own, keep_mass=history.order > 0) for own in track.levels
        )

    def _after(
        self,
        k: int,
        history: History,
        solutions: Sequence[Solution],
        state: Start,
        intervals: Sequence[tuple[float, float]],
    ) -> Track:
        old, report, levels = history.tracks[k], solutions[k].report, self.levels[k]
        span = min(old.span[0], report.min), max(old.span[1], report.max)
        if not old.levels:
            return Track(state, old.interval, (), span)
        unknowns, size = self._members.unknowns, max(-report.min, report.max)
        values = {
            unknowns[j]: (solutions[j]._corner_values(), intervals[j])
            for j in map(unknowns.index, levels.unknowns)
        }
        earlier = self._earlier(k, history, state.lumped)
        extinct = _EXTINCT * max(map(abs, span)) * (report.nonlinear_iterations > 0)
        if 0 < size < max(_UNDERFLOW, extinct):
            values[unknowns[k]] = 0 * values[unknowns[k]][0], intervals[k]
            state, earlier = replace(state, u=0 * state.u, multiplier=None, u0=None), ()
        level = levels.after(values, lumped=state.lumped)
        return Track(state, intervals[k], (level, *(earlier or (level,)))[: 1 + self.bdf2], span)


def _distant(step: Step) -> Floats:
    return np.array([track.start.distant for track in step.history.tracks])
