"""Slopes and Newton steps for a few numbers in any units, some of which may be zero."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel.collective import TINY, Floats

_RETRIES, _SEARCHES = 10, 30
"""How often a step is shortened since it fails, and since it overshoots."""

_OVERSHOOT = 0.5
"""A step is shortened if the next would go back by more than this share of it."""

_FURTHER = 1e4
"""A probe that shows nothing is repeated this many times as far."""


def _along[T](attempt: Callable[[Floats], T], values: Floats, *steps: Floats) -> tuple[Floats, T]:
    """One of the steps and its outcome, shortened if the data allows none: it may take a root."""
    *first, last = (step / 2 ** (k * (k + 1) / 2) for k in range(_RETRIES) for step in steps)
    for step in first:
        with suppress(ValueError, ConvergenceError):
            return (values + step) - values, attempt(values + step)
    return (values + last) - values, attempt(values + last)


def searched[T](
    attempt: Callable[[Floats], T], values: Floats, step: Floats, left: Callable[[T], float]
) -> T:
    """The outcome of the step, or of a part of it, after which not much of it is `left` to undo.

    A root or an exponential can make it too long by many decades, so those are searched first.
    """
    step, outcome = _along(attempt, values, step)
    short, long = 0.0, 1.0
    for k in range(1, _SEARCHES) if left(outcome) < -_OVERSHOOT else ():
        share = np.sqrt(short * long) or long / 2**k
        if abs(rest := left(outcome := _along(attempt, values, share * step)[1])) <= _OVERSHOOT:
            break
        short, long = (share, long) if rest > 0 else (short, share)
    return outcome


def slope(
    change: Callable[[Floats], tuple[Floats, Floats]],
    values: Floats,
    k: np.intp,
    intervals: Floats,
    expected: float,
    share: float,
    *,
    far: bool,
    every: bool = False,
) -> tuple[Floats, Floats]:
    """The derivative of some numbers by one value, from a difference within bounds; and its error.

    Args:
        change: Gives what they change by at other values, and the least change that is no noise.
        values, k, intervals: All values, the one that is moved, and the lower and upper bounds.
        expected: About how far that value has to go, or 0.
        share: That of the value by which it is moved at first.
        far: Whether to look beyond its size for a change.
        every: Whether to go on until every number has changed, and not just one.
    """
    (lower, upper), value, unit = intervals[:, k], values[k], np.eye(values.size)[k]
    usual, half = max(abs(value), expected) or 1.0, (upper - lower) / 2
    size, most = share * (abs(value) or usual), min(1 / TINY if far else usual, half)
    slopes = errors = np.zeros(1)
    while True:
        size = min(max(size, TINY), half)
        steps = [s * size * unit for s in (1, -1) if lower <= value + s * size <= upper]
        taken, (changes, noise) = _along(change, values, *steps or [-size * unit])
        errors = np.where(slopes == 0, noise / (abs(taken[k]) + TINY), errors)
        shows = (slopes == 0) & (np.abs(changes) > noise)
        slopes = slopes + shows * changes / (taken[k] or 1.0)
        if (slopes.all() if every else slopes.any()) or size >= most:
            return slopes, errors
        size = min(max(size * _FURTHER, share * usual * (size >= abs(value) / 2)), most)


def newton_step(jacobian: Floats, values: Floats, residual: Floats) -> Floats:
    """Where nothing sets a value, it stays."""
    # A row's scale is its slopes times the values, even while all its terms are still zero.
    sizes = np.where(values == 0, 1.0, np.maximum(np.abs(values), TINY**0.25))
    scaled = jacobian * sizes
    rows = np.abs(scaled).max(axis=1, initial=0.0)
    rows[rows == 0] = np.inf
    scaled, residual = scaled / rows[:, None], residual / rows
    with suppress(np.linalg.LinAlgError):
        if np.isfinite(step := -np.linalg.solve(scaled, residual) * sizes).all():
            return step
    columns = np.abs(scaled).max(axis=0) + TINY
    return -np.linalg.lstsq(scaled / columns, residual)[0] / columns * sizes


def is_singular(matrix: Floats, errors: Floats) -> bool:
    """Whether entries with these errors could make it so, whatever the units of its rows."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        return bool(np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(matrix)) @ errors)).max() >= 1)
    return True
