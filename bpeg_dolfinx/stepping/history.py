"""Everything that a step advances, so that it advances all at once or not at all."""

from dataclasses import dataclass, replace

import numpy as np

from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.sampling.materials import NO_RANGE, Materials
from bpeg_dolfinx.stepping.time_levels import TimeLevel
from bpeg_dolfinx.topology.grid import Grid

_REMEMBERED = 6
"""How many values of the tanks the next are extrapolated from, at most."""

_SIMILAR = 4.0
"""Slopes are kept for a step that is within this factor of the last."""


def tank_at(
    value: float, level: float | None, interval: Floats, grid: Grid, old: WarmStart | None = None
) -> WarmStart:
    """To all that chooses steps or saves them, a tank is an unknown that is the same everywhere.

    Its time `level` is its value or its storage. A constraint has none.
    """
    u, materials = np.broadcast_to(value, grid.vertices.owned), Materials(grid.plain)
    span = materials.range_of(value, old.span if old else NO_RANGE)
    start = WarmStart(u, interval=tuple(interval), span=span, materials=materials)
    if level is None:
        return start
    levels = TimeLevel(np.full((1, 1), level)), *(old.time_levels if old else ())
    return replace(start, time_levels=levels)


@dataclass(frozen=True)
class Recent:
    """The tanks' values and the measured numbers, from which their iteration starts.

    Attributes:
        values, gaps: Those of the last steps, the latest first and NaN if unknown; and their sizes.
        slopes: Those of the readings in the last step.
    """

    values: Floats
    gaps: tuple[float, ...] = ()
    slopes: Floats | None = None

    def predicted(self, dt: float) -> Floats:
        """Newton's polynomial, as far as its terms fall."""
        times, differences, terms = -np.cumsum([0.0, *self.gaps]) / dt, self.values, []
        for k in range(1, len(times)):
            differences = np.diff(differences, axis=0) / (times[k:] - times[:-k])[:, None]
            terms.append(differences[0] * np.prod(1 - times[:k]))
        if len(terms) < 2:
            return self.values[0]
        falling = np.logical_and.accumulate(np.diff(np.abs(terms), axis=0) < 0)
        return self.values[0] + np.where([falling[0], *falling], terms, 0.0).sum(axis=0)

    def slopes_for(self, dt: float) -> Floats | None:
        similar = self.gaps and self.gaps[0] / _SIMILAR <= dt <= self.gaps[0] * _SIMILAR
        return self.slopes if similar else None

    def after(self, dt: float, values: Floats, slopes: Floats | None) -> "Recent":
        kept = np.vstack([values, self.values[: _REMEMBERED - 1]])
        return Recent(kept, (dt, *self.gaps)[: len(kept) - 1], slopes)


@dataclass(frozen=True)
class Trend:
    """What choosing the steps has to remember.

    Attributes:
        values: The last solutions, the latest first, as `(unknowns, owned vertices)`. None are
            from before the start or a jump of the data.
        gaps: The sizes of the steps between them.
        scales: The least range that each unknown counts as having had, `(unknowns, 1 or vertices)`.
        hold: The end of the last step that was rejected. Until then, steps do not grow.
    """

    values: tuple[Floats, ...] = ()
    gaps: tuple[float, ...] = ()
    scales: Floats | None = None
    hold: float = -float("inf")


@dataclass(frozen=True)
class DataRanges:
    """What the data does between two times.

    Attributes:
        ranges, means: Of each of its signals, and of their magnitudes.
        coming: About the range that each unknown will get from data that has yet to begin.
        gap: The mean time between readings that the shortest pulse so far calls for.
    """

    start: float
    end: float
    ranges: Floats
    means: Floats
    coming: Floats
    gap: float = np.inf


@dataclass(frozen=True)
class Sensitivity:
    """The derivative of the past by one parameter.

    Attributes:
        slopes: Each unknown's, in the shape of its past.
        side: That to which the parameter can be moved, or 0 for both.
        felt: Whether some datum is known to depend on it.
    """

    slopes: tuple[WarmStart, ...]
    side: int
    felt: bool


@dataclass(frozen=True)
class History:
    """All that the next step needs.

    Attributes:
        last_dt: Zero if BDF2 has to start afresh.
        constants: The values of the user's Constants in the last two steps, the latest first.
    """

    t: float
    unknowns: tuple[WarmStart, ...]
    last_dt: float = 0.0
    order: int = 0
    trend: Trend = Trend()
    data_ranges: DataRanges | None = None
    recent: Recent | None = None
    constants: tuple[Floats, ...] = ()
    sensitivities: tuple[Sensitivity, ...] = ()

    def afresh(self) -> "History":
        """With nothing to extrapolate from, as after a jump of the data."""
        recent = self.recent and Recent(self.recent.values[:1])
        return replace(self, last_dt=0.0, trend=Trend(), recent=recent)


def round_off(*times: float) -> float:
    """Times of this size that differ by no more are meant to be the same."""
    return 16 * float(np.spacing(max(map(abs, times))))
