"""Choosing the size of each step from an estimate of its error. Everything here is collective."""

from dataclasses import replace

import numpy as np

from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel.collective import Floats, max_norm
from bpeg_dolfinx.stepping.history import History, Trend
from bpeg_dolfinx.stepping.steps import Step, Steps

_SAFETY = 0.85
_RUNGS = 4
"""Sizes change by powers of this root of 2. Round-off, as from another number of ranks, then
leaves them exactly as they are."""

_INSTANT = 1e-8
"""A step that is this much shorter shows what new data does to the solution at once."""


class Control:
    """Takes steps whose error, over each unknown's range, is below `tolerance` at every vertex.

    The estimate is the distance from the extrapolation of the last solutions. At the start, and
    where the data jumps, there is nothing to extrapolate. All that the step changes, beyond what
    the data does at once, then counts as its error.
    """

    def __init__(self, steps: Steps, tolerance: float, rtol: float) -> None:
        self._steps, self._tolerance, self._noise = steps, tolerance, 0.1 * rtol / tolerance
        self._comm = steps.solver.grid.comm

    def __call__(self, history: History, dt: float, t_end: float) -> tuple[Step, float]:
        """One step of at most `dt` that does not pass `t_end`, and the size for the next."""
        smallest = max(1e-14 * dt, 8 * np.spacing(abs(history.t)))
        while True:
            left = t_end - history.t
            # Two equal steps, rather than one and a sliver.
            size = left if left <= dt * (1 + 1e-6) else min(dt, left / 2)
            t, trend, cause = t_end if size == left else history.t + size, history.trend, None
            try:
                step, error, order = self._attempt(history, size, t)
                factor = _SAFETY * max(error, 1e-9) ** (-1 / (order + 1))
                if error <= 1:
                    return step, size * self._growth(factor, t < trend.hold)
                trend = replace(trend, scales=step.history.trend.scales)
            except (ConvergenceError, NoRoomError) as failure:
                factor, cause = 0.25, str(failure)
            # Somewhere before `t` the data may jump. Growing again would only leap over it.
            history = replace(history, trend=replace(trend, hold=t) if trend.values else trend)
            dt = size * _on_ladder(max(factor, 0.2 if trend.values else 0.01))
            if dt < smallest:
                raise ConvergenceError(
                    f"The time step fell to {dt:.3g} at t = {history.t:.12g}, its smallest size. "
                    + (
                        f"The last attempt failed: {cause}"
                        if cause
                        else "The error is still above the tolerance: the solution may blow up here"
                    )
                )

    def recorded(self, history: History, step: Step, dt: float) -> Step:
        """The step, with its solution among those to extrapolate from."""
        trend = history.trend
        if trend.values:
            values, gaps = (_values(step), *trend.values[:2]), (dt, *trend.gaps[:1])
            trend = replace(trend, values=values, gaps=gaps)
        return replace(step, history=replace(step.history, trend=trend))

    def _growth(self, factor: float, held: bool) -> float:
        # A small gain is not worth new matrices, and BDF2 is stable only up to a factor of 2.4.
        most = 1.0 if held or factor < 1.4 else 2.0 if self._steps.bdf2 else 4.0
        return _on_ladder(min(factor, most))

    def _attempt(self, history: History, dt: float, t: float) -> tuple[Step, float, int]:
        """A step, its error over the tolerance, and that error's order less one."""
        step, trend = self._steps(history, dt, t), history.trend
        scales, new = self._scales(step.history), _values(step)
        error, order = np.inf, 0
        if trend.values:
            order = min(step.history.order, len(trend.gaps))
            error = self._norm(_local_error(new, dt, trend, order), scales, history)
            if error <= 1 or (error < 10 and history.t >= trend.hold):
                return self.recorded(history, step, dt), error, order
        instant = _values(self._steps.solve(history, _INSTANT * dt, t, 0.0))
        change = self._norm(new - instant, scales, history)
        # An unknown that is just appearing is measured against what this step would make of it.
        trend = Trend((new, instant), (dt,), tuple(scales))
        step = replace(step, history=replace(step.history, trend=trend, last_dt=0.0))
        return (step, change, 0) if change <= 1 or order == 0 else (step, error, order)

    def _scales(self, history: History) -> Floats:
        low, high = np.transpose([track.span for track in history.tracks])
        noise = self._noise * np.maximum(np.abs(low), np.abs(high))
        return np.maximum(np.maximum(high - low, noise), history.trend.scales or 1e-300)

    def _norm(self, errors: Floats, scales: Floats, history: History) -> float:
        """An unknown that is steady within each step has no error of its own."""
        moves = [bool(track.levels) for track in history.tracks]
        return max_norm(self._comm, errors[moves] / scales[moves, None]) / self._tolerance


def _values(step: Step) -> Floats:
    return np.array([track.start.u for track in step.history.tracks])


def _local_error(new: Floats, dt: float, trend: Trend, order: int) -> Floats:
    """That of backward Euler or of BDF2, from a divided difference of the next order."""
    times = -np.cumsum([0.0, dt, *trend.gaps[:order]])
    differences = np.array([new, *trend.values[: order + 1]])
    for k in range(1, order + 2):
        differences = np.diff(differences, axis=0) * (dt / (times[k:] - times[:-k]))[:, None, None]
    r = trend.gaps[0] / dt
    return differences[0] * ((1 + r) ** 2 / (2 + r) if order == 2 else 1.0)


def _on_ladder(factor: float) -> float:
    return float(2 ** (np.floor(_RUNGS * np.log2(factor) + 1e-9) / _RUNGS))
