"""Sources and sinks at single points."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from bpeg_dolfinx.model.data import Data


@dataclass(frozen=True, eq=False)
class PointSource:
    """Adds `rate`, an amount per time, at `point`. The rate is a number, a Constant or UFL."""

    point: ArrayLike
    rate: Data
