"""Everything that a step advances, so that it advances all at once or not at all."""

from dataclasses import dataclass

from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.sampling.levels import Level
from bpeg_dolfinx.solving.member import Start


@dataclass(frozen=True)
class Track:
    """One unknown's past.

    Attributes:
        interval: Its bounds, as given or as derived so far.
        levels: The last ones, the latest first; none if it is steady within each step.
        span: The least and the greatest value that it has had.
    """

    start: Start
    interval: tuple[float, float]
    levels: tuple[Level, ...]
    span: tuple[float, float]


@dataclass(frozen=True)
class Trend:
    """What choosing the steps has to remember.

    Attributes:
        values: The last solutions, the latest first, as `(unknowns, owned vertices)`. None are
            from before the start or a jump of the data.
        gaps: The sizes of the steps between them.
        scales: For each unknown, the least range against which its error is measured.
        hold: The end of the last step that was rejected. Until then, steps do not grow.
    """

    values: tuple[Floats, ...] = ()
    gaps: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()
    hold: float = -float("inf")


@dataclass(frozen=True)
class History:
    """`last_dt` is zero if BDF2 has to start afresh."""

    t: float
    tracks: tuple[Track, ...]
    last_dt: float = 0.0
    order: int = 0
    trend: Trend = Trend()
