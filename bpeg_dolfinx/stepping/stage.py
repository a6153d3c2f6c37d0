"""One call of `run`: where its data jumps, and the event that may end it. All is collective."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.errors import ConvergenceError, brief
from bpeg_dolfinx.model.admissible import real_number
from bpeg_dolfinx.parallel.collective import Floats, together
from bpeg_dolfinx.stepping.history import History, round_off
from bpeg_dolfinx.stepping.steps import Step, Steps

_AIM, _MET = 1e-10, 1e-7
"""The share of a step's change of `until` that is left at an event: what is aimed at, and the most.
More is a jump."""

_ZERO = 1e-6
"""At the start, this share of the first step's change counts as zero, so a run can go on."""

_APPROACHES = 20
"""How many shorter steps look for the event, once one has failed."""

_INSTANT = 1e-8
"""The share of a step that stands for no time. A shorter one has only round-off for a flux."""


class Event:
    """Watches the sign of `until`, and shortens the step in which that changes.

    Attributes:
        met: Whether the last step has ended at the event.

    Args:
        until, steps: The user's function, and what takes the steps.
        last: The step before the run, if there was one.
    """

    def __init__(self, until: Callable[[Any], Any], steps: Steps, last: Step | None) -> None:
        self._until, self._steps, self._comm = until, steps, steps.solver.grid.comm
        self._before = 0.0 if last is None else self._value(last)
        self.met, self._begun, self._at_brink, self._enough = False, False, False, _AIM

    def __call__(self, step: Step) -> Step:
        """That step, or a shorter one from the same start."""
        assert step.taken is not None
        start, value = step.taken.start, self._value(step)
        size = step.history.t - start.t
        least = _instant(start, size)
        if not self._begun or self._at_brink:
            # New data may act at once, and an initial value has no result to ask.
            instant = self._steps(start, least, start.t + least)
            before, first = self._before, self._value(instant)
            zero = 0.0 if self._begun else _ZERO * abs(value - first)
            if _crosses(before, first) and (self._begun or min(abs(before), abs(first)) > zero):
                return self._ended(instant, met=True)
            self._before, self._begun, self._at_brink = first * (abs(first) > zero), True, False
        enough, self._enough = self._enough, _AIM
        if abs(value) < enough * abs(self._before):
            return self._ended(step, met=True)
        if _crosses(self._before, value):
            return self._located(start, least, _Probe(size, value, step), self._before)
        self._before = value
        return step

    def before_failure(self, start: History, size: float) -> float | None:
        """The size of a step that reaches the event, if that comes before what made this one fail.

        A tank may be run until it is empty, though no step can take it any further.
        """
        least, near, trial = _instant(start, size), None, size / 2
        with suppress(ConvergenceError, NoRoomError):
            near = _Probe(least, self._value(self._steps(start, least, start.t + least)), None)
        for _ in range(_APPROACHES) if near and (before := near.value) else ():
            assert near is not None
            try:
                step = self._steps(start, trial, start.t + trial)
            except (ConvergenceError, NoRoomError):
                size, trial = trial, (near.size + trial) / 2
                continue
            probe = _Probe(trial, self._value(step), None)
            if _crosses(before, probe.value) or abs(probe.value) < _MET * abs(before):
                self._enough = _MET
                return trial
            pace = (near.value - probe.value) / (probe.size - near.size)
            left = (1 - _MET / 2) * probe.value / pace if pace else np.inf
            if not 0 < left < 2 * (size - trial):
                return None
            near, trial = probe, trial + (left if trial + left < size else (size - trial) / 2)
        return None

    def _located(self, start: History, least: float, far: "_Probe", before: float) -> Step:
        from scipy.optimize import brentq

        near, change, whole = _Probe(0.0, before, None), abs(far.value - before), far.size
        # Ending just beyond the event keeps the next run from meeting it again.
        beyond = -np.sign(before) * _AIM * change / 2

        def value_at(size: float) -> float:
            nonlocal near, far
            if near.size < (size := size and max(size, least)) < far.size:
                step = self._steps(start, size, start.t + size)
                probe = _Probe(size, self._value(step), step)
                near, far = (near, probe) if _crosses(before, probe.value) else (probe, far)
            if size <= near.size:
                return near.value - beyond
            return (far.value - beyond) * (abs(far.value) > _AIM * change and far.size > least)

        brentq(value_at, 0.0, whole, xtol=max(_AIM * whole, round_off(start.t)), maxiter=500)
        if near.step is None or abs(far.value) <= _MET * change:
            return self._ended(far.step, met=True)
        # The data jumps here, or the scheme does. Go up to that, and look again from there.
        self._before, self._at_brink = near.value, True
        return self._ended(near.step, met=False)

    def _ended(self, step: Step | None, *, met: bool) -> Step:
        assert step is not None
        self.met = met
        return replace(step, history=step.history.afresh())

    def _value(self, step: Step) -> float:
        self._steps.set_time(step.history.t)
        with together(self._comm):
            found = self._until(self._steps.solver.listed(step.solutions))
            if np.size(found) != 1 or np.asarray(found).dtype.kind not in "iuf":
                raise TypeError(
                    "until must return one number that changes sign at the event, such as "
                    f"value - limit; not {brief(repr(found))}"
                )
            if not np.isfinite(value := float(np.asarray(found).item())):
                raise ValueError(f"until returned {value} at t = {step.history.t:g}")
        return self._comm.bcast(value)


@dataclass(frozen=True)
class _Probe:
    """A step of this size, and what `until` gives after it."""

    size: float
    value: float
    step: Step | None


def _instant(start: History, size: float) -> float:
    return min(max(_INSTANT * size, 2 * round_off(start.t)), size)


def _crosses(before: float, after: float) -> bool:
    return before != 0 and np.sign(after) != np.sign(before)


@dataclass(frozen=True)
class Stage:
    """What a run has been told. A single step has an infinite `end`, and nothing else."""

    end: float = np.inf
    jumps: tuple[float, ...] = ()
    event: Event | None = None

    @property
    def over(self) -> bool:
        """Whether the event has ended it."""
        return self.event is not None and self.event.met

    def before_failure(self, start: History, size: float) -> float | None:
        """As that of the `event`, if there is one."""
        return self.event.before_failure(start, size) if self.event else None

    def jumps_at(self, t: float) -> bool:
        return t < np.inf and any(abs(jump - t) <= round_off(t) for jump in self.jumps)


def list_of_times(name: str, given: object, end: float) -> Floats:
    """A user's list. One such as that of `np.geomspace` may miss its end by round-off."""
    if not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of numbers, not {type(given).__name__}")
    times = np.array([real_number(f"each of the {name}", t) for t in given])
    times[np.abs(times - end) <= round_off(end)] = end
    return times
