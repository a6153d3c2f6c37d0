"""The paper's limiter `P`."""

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.topology.grid import Grid


def limits(grid: Grid, u0: Floats, a: float, b: float) -> tuple[Floats, Floats]:
    """The interval `[a - min u0, b - max u0]` of each owned vertex, over its cells on all ranks.

    An empty interval shrinks to its lower end, which is what the formula for `P` gives. Collective.
    """
    lower = a - grid.patch_min(u0)
    return lower, np.maximum(lower, b - grid.patch_max(u0))


def limit(w: Floats, lower: Floats, upper: Floats) -> Floats:
    """`P_i = max(a - min u0, min(w_i, b - max u0))`."""
    return np.maximum(lower, np.minimum(w, upper))
