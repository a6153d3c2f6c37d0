"""How long a chosen step may be before it smears what it carries."""

import numpy as np

from bpeg_dolfinx.parallel.collective import TINY, Floats, smallest
from bpeg_dolfinx.topology.grid import Grid

_SHARP = 1.5
"""Up to this Courant number most of the correction is accepted. Beyond, the step is first order."""


def longest(grid: Grid, courant: Floats, error: Floats) -> float:
    """The factor by which a step may grow. Collective.

    A vertex allows any step that is sharp. It allows a longer one if backward Euler's `error`,
    given in tolerances, stays below 1 even when that adds up on the way across the mesh.
    """
    least = TINY**0.5
    blunt = np.minimum((error + least) ** -0.5, courant / (grid.cells_across * error + least))
    return smallest(grid.comm, np.maximum(_SHARP / (courant + least), blunt))
