"""Choosing the size of each step from an estimate of its error. Everything here is collective."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.fct.sharpness import longest
from bpeg_dolfinx.parallel.collective import TINY, Floats, anywhere, largest, max_norm, smallest
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import Snapshot
from bpeg_dolfinx.stepping.history import History, Trend, round_off
from bpeg_dolfinx.stepping.scanner import NEGLIGIBLE, DataScanner, Scan
from bpeg_dolfinx.stepping.stage import Stage
from bpeg_dolfinx.stepping.steps import Step, Steps
from bpeg_dolfinx.stepping.time_levels import TimeLevel

_SAFETY = 0.85
_RUNGS = 4
"""Sizes change by powers of this root of 2. Round-off, as from another number of ranks, then
leaves them exactly as they are."""

_INSTANT = 1e-8
"""A step that is this much shorter shows what new data does to the solution at once."""

_SLIVER = 0.1
"""A step that is cut to less than this share of its size says nothing about the next."""

_MIDPOINT = 3 / 8
"""The error of the midpoint rule over that of BDF2."""

_CRAWL = 60
"""So many failed attempts, while the solution stays within the tolerance, will not end."""

_STEPS_AHEAD = 32
"""How far the data is read, if nobody has said where the run ends."""


class Control:
    """Takes steps whose error, over each unknown's scale, is below `tolerance` at every vertex.

    The estimate is the distance from the extrapolation of the last solutions. At the start, and
    where the data jumps, there is nothing to extrapolate. All that the step changes, beyond what
    the data does at once, then counts as its error.
    """

    def __init__(self, steps: Steps, tolerance: float, rtol: float, start: float) -> None:
        self._start, self._failures = start, 0
        self._failed_near: Floats = np.zeros(0)
        self._steps, self._tolerance, self._noise = steps, tolerance, 0.1 * rtol / tolerance
        self._comm, self._second_order = steps.solver.grid.comm, steps.bdf2 or steps.fct
        scanner = None if steps.time is None else DataScanner(steps, tolerance)
        self._scanner = scanner if scanner and scanner.needed else None

    def __call__(
        self, history: History, dt: float, stop: float, stage: Stage
    ) -> tuple[Step, float]:
        """One step of at most `dt` that does not pass `stop`, and the size for the next.

        That and the end of the `stage` are infinite if they are not known.
        """
        end = stage.end
        if self._scanner is not None:
            if end == np.inf:
                known = history.data_ranges.end if history.data_ranges else -np.inf
                end = known if history.t + dt <= known else history.t + _STEPS_AHEAD * dt
            history = self._scanner.before(history, end)
        least = max(1e-14 * dt, 8 * np.spacing(abs(history.t)))
        while True:
            size, t, scan = self._plan(history, dt, stop)
            if scan.unforeseen is not None and self._scanner is not None:
                history = self._scanner.again(history, *scan.unforeseen)
                continue
            trend = history.trend
            cause = "The error is still above the tolerance: the solution may blow up here"
            try:
                step, error, order = self._attempt(history, size, scan)
                factor = min(_factor(error, order + 1), _factor_for_data(scan, step.history.order))
                if max(error, scan.errors[step.history.order - 1]) <= 1:
                    step = step.ending_at(t)
                    if size < _SLIVER * dt:
                        return _joined(history, step, size), dt
                    return step, size * self._growth(factor, t < trend.hold)
                trend = replace(trend, scales=step.history.trend.scales)
            except (ConvergenceError, NoRoomError) as failure:
                if (shorter := stage.before_failure(history, size)) is not None:
                    dt = shorter
                    stop = history.t + dt
                    continue
                factor, cause = 0.25, str(failure)
                least = np.inf if self._crawls(history) else least
                if isinstance(failure, NoRoomError):  # Else steps at round-off would go on for ever
                    least = max(least, _INSTANT * abs(history.t - self._start))
            # Somewhere before `t` the solution turns sharply. Growing again would leap over that.
            history = replace(history, trend=replace(trend, hold=t) if trend.values else trend)
            dt = size * _on_ladder(max(factor, 0.2 if trend.values else 0.01))
            if dt < least:
                self._failures = 0
                raise ConvergenceError(
                    f"{cause}. The time step fell to {dt:.3g} at t = {history.t:.12g}, its "
                    "smallest size"
                )

    def _crawls(self, history: History) -> bool:
        """Count a failure. A switch that chatters lets only steps pass that change nothing."""
        values, spans = _values(history), (unknown.span for unknown in history.unknowns)
        allowed = self._tolerance * _stacked([span.width(self._noise) for span in spans])
        if not self._failures or anywhere(self._comm, abs(values - self._failed_near) > allowed):
            self._failures, self._failed_near = 0, values
        self._failures += 1
        return self._failures > _CRAWL

    def recorded(self, history: History, step: Step, dt: float) -> Step:
        """The step, with its solution among those to extrapolate from."""
        trend = history.trend
        if trend.values:
            values, gaps = (_values(step.history), *trend.values[:2]), (dt, *trend.gaps[:1])
            trend = replace(trend, values=values, gaps=gaps)
        return replace(step, history=replace(step.history, trend=trend))

    def _plan(self, history: History, dt: float, stop: float) -> tuple[float, float, Scan]:
        """The size and the end of a step that suits the data, and the data within it."""
        left, order = stop - history.t, 1 + (self._steps.bdf2 and history.last_dt > 0)
        while True:
            # Two equal steps, rather than one and a sliver.
            size = left if left <= dt * (1 + 1e-6) else min(dt, left / 2)
            t = stop if size == left else history.t + size
            if self._scanner is None or history.data_ranges is None:
                return size, t, Scan(t)
            scan = self._scanner.scan(history.data_ranges, history.t, t, order)
            if scan.unforeseen is not None:
                return size, t, scan
            if t - scan.end > round_off(t):
                size, t = scan.end - history.t, scan.end
            if scan.errors[order - 1] <= 1:
                return size, t, scan
            dt = size * _on_ladder(max(_factor_for_data(scan, order), 0.2))

    def _growth(self, factor: float, held: bool) -> float:
        # A small gain is not worth new matrices, and BDF2 is stable only up to a factor of 2.4.
        most = 1.0 if held or factor < 1.4 else 2.0 if self._second_order else 4.0
        return _on_ladder(min(factor, most))

    def _attempt(self, history: History, dt: float, scan: Scan) -> tuple[Step, float, int]:
        """A step, its error over the tolerance, and that error's order less one."""
        step, trend = self._steps(history, dt, scan.end), history.trend
        ranges, new = self._ranges(step.history, step), _values(step.history)
        scales, error, order = self._scales(history, step, ranges, scan), np.inf, 0
        if trend.values:
            order = min(step.history.order, len(trend.gaps))
            errors = _local_error(new, dt, trend, order)
            if self._steps.fct:
                error, order = self._when_corrected(step, dt, trend, errors, scales)
            else:
                error = self._norm(errors, scales, step)
            if error <= 1 or (error < 10 and history.t >= trend.hold):
                return self.recorded(history, step, dt), error, order
        instant = _values(self._steps.solve(history, _INSTANT * dt, scan.end, 0.0).history)
        change, old = self._norm(new - instant, scales, step), _values(history)
        # An unknown that is just appearing is measured against what this step would make of it.
        # But a seed may explode in too long a step, and only its first pace counts.
        seeds, paces = _sizes(old, step), _sizes(instant - old, step)
        most = np.maximum(np.maximum(seeds, paces / _INSTANT), self._ranges(history, step))
        ranges = np.where(seeds > 0, np.minimum(ranges, most), ranges)
        ranges = np.maximum(ranges, self._from_traces(history, step, dt))
        trend = Trend((new, instant), (dt,), ranges)
        step = replace(step, history=replace(step.history, trend=trend, last_dt=0.0))
        return (step, change, 0) if change <= 1 or order == 0 else (step, error, order)

    def _when_corrected(
        self, step: Step, dt: float, trend: Trend, euler: Floats, scales: list[Floats]
    ) -> tuple[float, int]:
        """The error of a flux-corrected step and its order less one, from `euler`'s errors."""
        order, errors, most = min(len(trend.gaps), 2), euler.copy(), np.inf
        midpoint = _MIDPOINT * _local_error(_values(step.history), dt, trend, order)
        for k, given in enumerate(self._steps.solver.discretisations):
            if (courant := step.history.unknowns[k].courant) is not None:
                tolerances = np.abs(euler[k]) / scales[k] / self._tolerance
                most = min(most, longest(given.grid, courant, tolerances))
                errors[k] = midpoint[k] if order == 2 and given.second_order else euler[k]
        return max(self._norm(errors, scales, step), most ** -(order + 1)), order

    def _from_traces(self, history: History, step: Step, dt: float) -> Floats | float:
        """What a negligible trace of each unknown, all over the mesh, would change in this step.

        One that is fed by the far tail of another, like a tank behind a wall, is known no better.
        Nor is a material that is fed by another.
        """
        if len(history.unknowns) > 1 or step.history.unknowns[0].materials.groups:
            ends = step.history.unknowns
            traced = replace(history, unknowns=tuple(map(_traced, history.unknowns, ends)))
            with suppress(ConvergenceError, ValueError):
                other = self._steps(traced, dt, step.history.t).history
                return _sizes(_values(other) - _values(step.history), step)
        return 0.0

    def _ranges(self, history: History, step: Step) -> Floats:
        """The ranges that the unknowns have had, in the materials of this step."""
        each = zip(history.unknowns, step.history.unknowns, strict=True)
        widths = [end.materials.range_of(u.span.low, u.span).width(self._noise) for u, end in each]
        least = TINY if history.trend.scales is None else history.trend.scales
        return np.maximum(_stacked(widths), least)

    def _scales(self, history: History, step: Step, ranges: Floats, scan: Scan) -> list[Floats]:
        """The ranges; but for an unknown that decays to some value, what is left of them.

        That value is zero, or a bound or a wall's value that stands still. An unknown whose supply
        is changing only passes by.
        """
        scales, solver = [], self._steps.solver
        paces = np.broadcast_to(scan.paces, len(ranges))
        ahead = history.data_ranges
        coming = np.broadcast_to(ahead.coming if ahead else 0.0, len(ranges))
        for k, scale in enumerate(ranges):
            old, new = history.unknowns[k], step.history.unknowns[k]
            materials = new.materials
            if paces[k] <= 1:
                targets = [0.0, *set(old.interval) & set(new.interval)]
                if paces[k] == 0 and solver.tanks is None:  # A tank may move a wall
                    boundary = solver.discretisations[k].boundary
                    walls = boundary.values(step.snapshots[k], materials.in_cells)
                    targets += smallest(self._comm, walls), largest(self._comm, walls)
                values = np.outer([v for v in targets if np.isfinite(v)], materials.partition)
                present = materials.range_of(new.u)
                now, most = (np.maximum(b - values, values - a) for a, b in (present, new.span))
                left = ((now + TINY) * np.maximum(scale / (most + TINY), 1.0)).min(axis=0)
                noise = self._noise * np.maximum(present.high, -present.low)
                scale = np.minimum(scale, np.maximum(np.maximum(left, NEGLIGIBLE * scale), noise))
            if k in step.snapshots:
                scale = _by_amount(scale, new, solver.discretisations[k], step.snapshots[k])
            scales.append(np.maximum(scale, NEGLIGIBLE * coming[k] * materials.partition))
        return scales

    def _norm(self, errors: Floats, scales: list[Floats], step: Step) -> float:
        """An unknown that is steady within each step has no error of its own."""
        each = zip(errors, scales, step.history.unknowns, strict=True)
        found = [max_norm(self._comm, error / scale) for error, scale, u in each if u.time_levels]
        return max(found, default=0.0) / self._tolerance


def _by_amount(scale: Floats, end: WarmStart, given: Discretisation, at: Snapshot) -> Floats:
    """A material that could hold far more than there is, is measured against what there is."""
    grid, capacity = given.grid, given.mean(at, "capacity")[0]
    if not anywhere(grid.comm, capacity.any() and (grid.cut is not None or capacity.size > 1)):
        return scale
    capacity = grid.patch_max(np.broadcast_to(capacity, grid.cells.local))
    present = np.broadcast_to(grid.present_vertices, capacity.shape)
    held = min(largest(grid.comm, (capacity * np.abs(end.u - u))[present]) for u in end.span)
    amount = max(held, smallest(grid.comm, (capacity * scale)[present]))
    return np.minimum(scale, amount / np.where(present, capacity, TINY**0.5))


def _stacked(each: list[Floats]) -> Floats:
    return np.array(np.broadcast_arrays(*map(np.atleast_1d, each)))


def _sizes(values: Floats, step: Step) -> Floats:
    """The largest magnitudes, in each unknown's materials."""
    each = zip(step.history.unknowns, np.abs(values), strict=True)
    return _stacked([end.materials.largest(sizes) for end, sizes in each])


def _traced(start: WarmStart, end: WarmStart) -> WarmStart:
    """With its levels moved a negligible share of the way to the middle of their range."""
    grid, largest_of = end.materials.grid, end.materials.largest

    def moved(values: Floats) -> Floats:
        middle = (largest_of(grid.patch_max(values)) - largest_of(grid.patch_max(-values))) / 2
        middle = grid.at_corners(middle) if end.materials.groups else middle
        return values + NEGLIGIBLE * (middle - values)

    levels = (
        TimeLevel(moved(old.values), old.slope, None if old.nodal is None else moved(old.nodal))
        for old in start.time_levels
    )
    return replace(start, time_levels=tuple(levels))


def _joined(history: History, step: Step, dt: float) -> Step:
    """A step of `dt` as the end of the one before it, so that the next extrapolates from both."""
    old, new = history.trend, step.history
    if len(new.trend.gaps) < 2 or dt > old.gaps[0]:
        return step
    values, gaps = (new.trend.values[0], *old.values[1:]), (old.gaps[0] + dt, *old.gaps[1:])
    new = replace(new, trend=replace(new.trend, values=values, gaps=gaps))
    pairs = list(zip(history.unknowns, new.unknowns, strict=True))
    if history.last_dt and all(a.lumped == b.lumped for a, b in pairs):
        joined = (replace(b, time_levels=b.time_levels[:1] + a.time_levels[1:]) for a, b in pairs)
        new = replace(new, unknowns=tuple(joined), last_dt=history.last_dt + dt)
    return replace(step, history=new)


def _factor(error: float, order: int) -> float:
    """By which a step should change, if its error is of this order."""
    return _SAFETY * max(error, 1e-9) ** (-1 / order)


def _factor_for_data(scan: Scan, order: int) -> float:
    return _factor(scan.errors[order - 1], order)


def _values(history: History) -> Floats:
    return np.array([unknown.u for unknown in history.unknowns])


def _local_error(new: Floats, dt: float, trend: Trend, order: int) -> Floats:
    """The error of backward Euler or of BDF2, from a divided difference of the next order."""
    times = -np.cumsum([0.0, dt, *trend.gaps[:order]])
    differences = np.array([new, *trend.values[: order + 1]])
    for k in range(1, order + 2):
        differences = np.diff(differences, axis=0) * (dt / (times[k:] - times[:-k]))[:, None, None]
    r = trend.gaps[0] / dt
    return differences[0] * ((1 + r) ** 2 / (2 + r) if order == 2 else 1.0)


def _on_ladder(factor: float) -> float:
    return float(2 ** (np.floor(_RUNGS * np.log2(factor) + 1e-9) / _RUNGS))
