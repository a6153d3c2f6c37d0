"""The paper's limiter `P`."""

from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Mask
from bpeg_dolfinx.topology.grid import Grid

_ROUND_OFF = 2e-15
"""A limit holds a vertex only from this far beyond it, in digits that `u` does not keep. Otherwise
a uniform state on a bound would be held against the round-off of its own terms."""


def limits(grid: Grid, u0: Floats | None, a: float, b: float) -> tuple[Floats, Floats]:
    """The interval `[a - min u0, b - max u0]` of each owned vertex; `None` stands for `u0 = 0`.

    An empty interval shrinks to its lower end, which is what the formula for `P` gives. Collective.
    """
    if u0 is None:
        return np.broadcast_to(a, grid.vertices.owned), np.broadcast_to(b, grid.vertices.owned)
    lower = a - grid.patch_min(u0)
    return lower, np.maximum(lower, b - grid.patch_max(u0))


def limit(w: Floats, lower: Floats, upper: Floats) -> Floats:
    """`P_i = max(a - min u0, min(w_i, b - max u0))`."""
    return np.maximum(lower, np.minimum(w, upper))


@dataclass(frozen=True)
class Limits:
    """The interval of each owned vertex, and which of them are `pinned` by Dirichlet data."""

    lower: Floats
    upper: Floats
    pinned: Mask

    def gaps(self, u: Floats, tail: Floats | None = None) -> tuple[Floats, Floats]:
        """The limits less `u + tail`."""
        below = (self.lower - u) - _ROUND_OFF * np.abs(self.lower)
        above = (self.upper - u) + _ROUND_OFF * np.abs(self.upper)
        return (below, above) if tail is None else (below - tail, above - tail)
