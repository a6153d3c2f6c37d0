"""What the data will do, found by reading it and not by solving. Everything here is collective.

A step sees the data at its end alone. So it must end on each jump, and be short enough for the data
to be nearly linear within it, and for a supply to deliver its true amount.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError, warn
from bpeg_dolfinx.parallel.collective import TINY, Floats, Mask, largest
from bpeg_dolfinx.stepping.history import DataRanges, History, round_off
from bpeg_dolfinx.stepping.signals import Signals
from bpeg_dolfinx.stepping.steps import Steps

NEGLIGIBLE = 1e-6
"""What is below this share of what it has been, or will be, is not resolved."""

_IN_A_RUN, _IN_A_STEP = 331, 4
"""The least readings of the data. Their gaps are uneven, so as to fit no period, and reach 1.62
times the mean: what lasts a 200th of the run is sure to be seen."""

_MOST_READINGS = 50_000
"""Shorter pulses raise the number of readings in a run up to this."""

_SPIKE = 0.1
"""A reading that stands out from both its neighbours by this share of the range is on a pulse."""

_LIST = "List the starts and ends of the pulses as jumps, or give max_dt"

_ALLOWED, _MOST = 5.0, 0.2
"""The data may be off by this many tolerances within a step, and by that share at most."""

_TRICKLE = 0.5
"""A supply counts as no smaller than this share of its mean, so its tails need not be resolved."""

_KEPT = 0.75
"""A change is a jump if this share of it stays in one half of every interval around it."""

_SHORTEST = 1e-9
"""The share of the run below which no step is shortened for the data, which may be singular."""


@dataclass(frozen=True)
class Scan:
    """The data within one step.

    Attributes:
        end: The step's end, or the last time before the first jump that matters.
        errors: Over what is allowed: of a step of the first order, and of the second.
        paces: How fast each unknown's supplies change. Below 1, that would be allowed even for a
            step as long as the run.
        unforeseen: A time at which the data is far beyond its known ranges, and its ranges here.
            Nothing else is filled in then.
    """

    end: float
    errors: tuple[float, float] = (0.0, 0.0)
    paces: Floats | float = 0.0
    unforeseen: tuple[float, Floats] | None = None


class DataScanner:
    """Reads the data of these steps ahead of them."""

    def __init__(self, steps: Steps, tolerance: float) -> None:
        self._steps, self._allowed = steps, min(_ALLOWED * tolerance, _MOST)
        assert steps.time is not None
        self._read = Signals(steps.solver, steps.time)
        self.needed = bool(self._read.owners.size)

    def before(self, history: History, end: float) -> History:
        """Add the data's ranges until `end`, and forget the trend if the data jumps now."""
        known, t = history.data_ranges, history.t
        if known is None or known.end != end or known.ranges.size != self._read.owners.size:
            history = replace(history, data_ranges=(known := self._survey(history, end)))
        if history.trend.values or history.last_dt:
            values = np.array([self._read(t + side * round_off(t)) for side in (-1, 1)])
            ranges, amounts = self._scales(known, values)
            if (np.abs(values[1] - values[0]) > self._allowed * np.minimum(ranges, amounts)).any():
                return history.afresh()
        return history

    def again(self, history: History, t: float, ranges: Floats) -> History:
        """After a step has found these ranges, because of what the data does at `t`."""
        known = history.data_ranges
        assert known is not None
        found = self._survey(history, known.end, t)
        if found.gap >= known.gap:
            found = known
        elif known.start < history.t:
            count = ceil(min((history.t - known.start) / found.gap, _MOST_READINGS))
            past = np.array([self._quietly(t) for t in _spread(known.start, history.t, count)[1:]])
            if _beyond(past, known).any():
                warn(
                    f"The steps before t = {history.t:g} have missed short pulses. {_LIST}",
                    UserWarning,
                )
        return replace(history, data_ranges=replace(found, ranges=np.maximum(found.ranges, ranges)))

    def scan(self, data_ranges: DataRanges, start: float, end: float, order: int) -> Scan:
        """For a step that is expected to have this order."""
        first, run = start + round_off(start, end), data_ranges.end - data_ranges.start
        if end <= first:
            return Scan(end)
        count = ceil(max(_IN_A_RUN * (end - start) / run, (end - start) / data_ranges.gap))
        times = _spread(first, end, max(_IN_A_STEP, count))
        values = np.array([self._read(t) for t in times])
        ranges, amounts = self._scales(data_ranges, values)
        if (grown := _beyond(values, data_ranges)).any():
            series = values[:, 0, grown.argmax()]
            peak = times[np.abs(series - np.median(series)).argmax()]
            return Scan(end, unforeseen=(float(peak), _ranges(values)))
        shares, totals = (times - first) / (end - first), values[:, :2]
        bends = np.abs(totals - totals[0] - np.multiply.outer(shares, totals[-1] - totals[0]))
        # BDF2 errs four times as much as the trapezoidal rule.
        missed = np.abs(totals[-1] - _mean(totals, shares)), 4 * _mean(bends, shares)
        errors = [np.maximum(bends.max(axis=0) / ranges, m / amounts) for m in missed]
        errors = [error.max(axis=0) / self._allowed for error in errors]
        for signal in np.flatnonzero(errors[order - 1] > 1).tolist():
            if (jump := self._jump(times, totals[..., signal], signal)) is not None:
                return self.scan(data_ranges, start, jump, order)
        if end - start < _SHORTEST * run:
            return Scan(end)
        change = np.ptp(totals, axis=0).max(axis=0) / (self._allowed * ranges) * self._read.supplies
        paces = np.zeros(len(self._steps.solver.system.everyone))
        np.maximum.at(paces, self._read.owners, change * run / (end - start))
        return Scan(end, (errors[0].max(), errors[1].max()), paces)

    def _scales(self, data_ranges: DataRanges, values: Floats) -> tuple[Floats, Floats]:
        """What a signal's bend is measured against; and the amount that it misses, if a supply."""
        sizes = values[:, 2].mean(axis=0)
        ranges = np.max([data_ranges.ranges, _ranges(values), _noise(values)], axis=0)
        amounts = np.maximum(sizes, _TRICKLE * data_ranges.means) + TINY
        return ranges, np.where(self._read.supplies, amounts, np.inf)

    def _jump(self, times: Floats, totals: Floats, signal: int) -> float | None:
        """The last time before a jump, if the signal's largest change is one."""
        k = np.abs(np.diff(totals, axis=0)).max(axis=1).argmax()
        (a, b), (left, right) = times[k : k + 2].tolist(), totals[k : k + 2]
        while b - a > np.spacing(max(abs(a), abs(b), times[-1] - times[0]) / 2):
            if not a < (middle := (a + b) / 2) < b:
                break
            value = self._read(middle)[:2, signal]
            early, late = np.abs(value - left).max(), np.abs(right - value).max()
            if max(early, late) <= _KEPT * np.abs(right - left).max():
                return None
            if early > late:
                b, right = middle, value
            else:
                a, left = middle, value
        return a

    def _survey(self, history: History, end: float, *seen: float) -> DataRanges:
        """It reads as finely as the shortest pulse calls for; also at the times that are `seen`."""
        start, comm, known = history.t, self._steps.solver.grid.comm, history.data_ranges
        gap = known.gap if known else np.inf
        while True:
            count = ceil(np.clip((end - start) / gap, _IN_A_RUN, _MOST_READINGS))
            times = np.union1d(_spread(start + round_off(history.t, end), end, count), seen)
            values = np.array([self._quietly(t) for t in times])
            width = self._shortest_pulse(times, values, from_rest=history.order == 0)
            if width / 2 > 0.8 * (end - start) / count:
                break
            if 2 * (end - start) > _MOST_READINGS * width:
                warn(
                    f"The data has a pulse of only {width:.3g} in a run of {end - start:.3g}, so "
                    f"others like it may be missed. {_LIST}",
                    UserWarning,
                )
                break
            gap = width / 2
        sizes = values[:, 2]
        means, peaks = sizes.mean(axis=0), sizes.max(axis=0)
        coming = np.zeros(len(history.unknowns))
        # What has all but yet to begin would be measured against itself. One step shows its scale.
        rising = np.flatnonzero(sizes[0] < NEGLIGIBLE**0.5 * peaks)
        trials = {times[sizes[:, k].argmax()]: (end - start) * means[k] / peaks[k] for k in rising}
        for t, dt in trials.items():
            with suppress(ConvergenceError, ValueError), warnings.catch_warnings(action="ignore"):
                ends = self._steps.solve(history, dt, t, 0.0).history.unknowns
                widths = (end.span.width() / end.materials.partition for end in ends)
                coming = np.maximum(coming, [largest(comm, width) for width in widths])
        return DataRanges(start, end, _ranges(values), means, coming, gap)

    def _quietly(self, t: float) -> Floats:
        try:
            return self._read(t)
        except ValueError:  # The steps will say so, if they ever get there.
            return np.zeros((3, self._read.owners.size))

    def _shortest_pulse(self, times: Floats, values: Floats, *, from_rest: bool) -> float:
        """The width of those that only one reading has hit, at half their height.

        One that the run starts with counts if it ends in a jump. One between two comparisons of
        the time does not, since any other such pulse is seen however short it is.
        """
        totals, widths = values[:, 0], [np.inf]
        rises = np.diff(totals, axis=0)
        marked = np.abs(rises) > _SPIKE * _ranges(values) + _noise(values)
        marked &= ~rises[:, self._read.switches].any(axis=1, keepdims=True)
        spikes = marked[:-1] & marked[1:] & (np.sign(rises[:-1]) != np.sign(rises[1:]))
        for signal in range(totals.shape[1]):
            edge = partial(self._edge, times, totals[:, signal], signal)
            found = np.flatnonzero(spikes[:, signal])[:_IN_A_STEP] + 1
            widths += [edge(k, k + 1) - edge(k, k - 1) for k in found]
            if from_rest and marked[0, signal]:
                jump = self._jump(times[:2], values[:2, :2, signal], signal)
                if jump is not None and _MOST_READINGS * (jump - times[0]) > 2 * np.ptp(times):
                    widths.append(jump - times[0])
        return max(min(widths), TINY)

    def _edge(self, times: Floats, totals: Floats, signal: int, on: int, off: int) -> float:
        """Where a signal is half way between two readings, to a hundredth of the way there."""
        inside, outside, half = times[on], times[off], (totals[on] + totals[off]) / 2
        while abs(outside - inside) > max(
            abs(inside - times[on]) / 100, round_off(*times[[0, -1]])
        ):
            middle = (inside + outside) / 2
            within = (self._quietly(middle)[0, signal] > half) == (totals[on] > half)
            inside, outside = (middle, outside) if within else (inside, middle)
        return float(outside)


def _spread(start: float, end: float, gaps: int) -> Floats:
    k = np.arange(1, gaps)
    inner = start + (end - start) * (k + k * (5**0.5 - 1) / 2 % 1 - 0.5) / gaps
    return np.array([start, *inner, end])


def _ranges(values: Floats) -> Floats:
    """The larger of both totals', since one alone may hold only the quadrature's noise."""
    return np.ptp(values[:, :2], axis=0).max(axis=0)


def _beyond(values: Floats, known: DataRanges) -> Mask:
    return _ranges(values) > 2 * known.ranges + _noise(values)


def _noise(values: Floats) -> Floats:
    return NEGLIGIBLE * values[:, 2].mean(axis=0) + TINY


def _mean(values: Floats, shares: Floats) -> Floats:
    return np.tensordot(np.diff(shares), values[1:] + values[:-1], 1) / 2
