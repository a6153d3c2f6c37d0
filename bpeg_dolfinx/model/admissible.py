"""What values the data may take. Each check is local, and takes points on the last axes."""

import math
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.errors import brief
from bpeg_dolfinx.parallel.collective import Floats

Bounds = tuple[float | None, float | None]

ROUND_OFF = 1e-12
"""Data may miss a bound, or symmetry, by this fraction of its size: sin(pi) is not 0."""


def real_number(name: str, value: object) -> float:
    """`value` as a float, or an error that names the argument."""
    if isinstance(value, fem.Constant) and value.ufl_shape == ():
        value = value.value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(
            f"{name} must be a real number or a scalar fem.Constant, not {brief(repr(value))}"
        )
    if math.isnan(value):
        raise ValueError(f"{name} is NaN")
    return float(value)


def positive_number(name: str, value: object) -> float:
    """`value` as a positive, finite float, or an error that names the argument."""
    number = real_number(name, value)
    if not 0 < number < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {number:g}")
    return number


def check_positive(name: str, values: Floats) -> None:
    if (values <= 0).any():
        raise ValueError(f"{name} must be positive, but reaches {values.min():g}")


def check_not_negative(name: str, values: Floats) -> None:
    if (values < 0).any():
        raise ValueError(f"{name} must not be negative, but reaches {values.min():g}")


def check_diffusion(name: str, values: Floats) -> None:
    """A scalar `(points, cells)` or a symmetric matrix `(d, d, ...)`, not negative."""
    if values.ndim == 2:
        check_not_negative(name, values)
        return
    size = np.abs(values).max(axis=(0, 1))
    if (np.abs(values - values.swapaxes(0, 1)) > ROUND_OFF * size).any():
        raise ValueError(f"{name} must be symmetric positive semi-definite, but is not symmetric")
    # Elimination on all points at once: LAPACK's takes far longer than the solve.
    rest = values / np.where(size > 0, size, 1)
    rest[np.diag_indices(len(values))] += ROUND_OFF
    while len(rest) and (rest[0, 0] > 0).all():
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
    if len(rest):
        raise ValueError(
            f"{name} must be symmetric positive definite or semi-definite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(values.T).min():g}"
        )


def checked_bounds(bounds: Any) -> Bounds:
    """`bounds` as a pair of floats, with `None` for a side that is open."""
    pair = isinstance(bounds, tuple | list) or (isinstance(bounds, np.ndarray) and bounds.ndim)
    if not pair or len(bounds) != 2:
        raise TypeError(f"bounds must be None or a pair (a, b), not {brief(repr(bounds))}")
    a = -np.inf if bounds[0] is None else real_number("the lower of the bounds", bounds[0])
    b = np.inf if bounds[1] is None else real_number("the upper of the bounds", bounds[1])
    if a >= b:
        raise ValueError(f"bounds (a, b) need a < b, but are ({a:g}, {b:g})")
    return as_bounds(a, b)


def as_bounds(a: float, b: float) -> Bounds:
    return (None if a == -np.inf else a, None if b == np.inf else b)


def as_interval(bounds: Bounds) -> tuple[float, float]:
    a, b = bounds
    return (-np.inf if a is None else a, np.inf if b is None else b)


def check_within(name: str, low: float, high: float, bounds: Bounds, advice: str = "") -> None:
    """Data that spans `[low, high]` has to respect the bounds, up to round-off."""
    a, b = as_interval(bounds)
    slack = ROUND_OFF * max((abs(v) for v in (low, high, a, b) if math.isfinite(v)), default=0.0)
    if low < a - slack or high > b + slack:
        worst = low if low < a - slack else high
        raise ValueError(f"{name} reaches {worst:.15g}, outside the bounds {bounds}{advice}")
