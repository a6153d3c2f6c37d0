"""Everything that a step advances, so that it advances all at once or not at all."""

from dataclasses import dataclass, replace

import numpy as np

from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.sampling.materials import NO_RANGE, Materials
from bpeg_dolfinx.stepping.time_levels import TimeLevel
from bpeg_dolfinx.topology.grid import Grid


def tank_at(value: float, interval: Floats, grid: Grid, old: WarmStart | None = None) -> WarmStart:
    """To all that chooses steps or saves them, a tank is an unknown that is the same everywhere."""
    u, materials = np.broadcast_to(value, grid.vertices.owned), Materials(grid.plain)
    span = materials.range_of(value, old.span if old else NO_RANGE)
    levels = TimeLevel(np.full((1, 1), value)), *(old.time_levels if old else ())
    start = WarmStart(u, interval=tuple(interval), span=span, materials=materials)
    return replace(start, time_levels=levels)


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
    """

    start: float
    end: float
    ranges: Floats
    means: Floats
    coming: Floats


@dataclass(frozen=True)
class History:
    """`last_dt` is zero if BDF2 has to start afresh."""

    t: float
    unknowns: tuple[WarmStart, ...]
    last_dt: float = 0.0
    order: int = 0
    trend: Trend = Trend()
    data_ranges: DataRanges | None = None


def round_off(*times: float) -> float:
    """Times of this size that differ by no more are meant to be the same."""
    return 16 * float(np.spacing(max(map(abs, times))))
