"""The limiter `P`, and the stabilisation `S` of what it cuts off. Everything is collective."""

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.parallel import Floats
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.grid import Grid


def patch_max(grid: Grid, cell_values: Floats) -> Floats:
    """The largest value on the cells around each owned vertex.

    DOLFINx ghosts cells across facets only, so a rank does not see every cell around a vertex
    that it owns. Each rank reduces over its own cells, and the owner over the ranks.
    """
    extreme = np.full(grid.vertices.local, -np.inf)
    for corners in grid.corners[:, grid.owned]:
        np.maximum.at(extreme, corners, cell_values[grid.owned])
    return grid.vertices.collect(extreme, MPI.MAX)


def patch_min(grid: Grid, cell_values: Floats) -> Floats:
    """The smallest value on the cells around each owned vertex."""
    return -patch_max(grid, -cell_values)


def limits(grid: Grid, u0: Floats | None, a: float, b: float) -> tuple[Floats, Floats]:
    """The interval `[a - min u0, b - max u0]` of each owned vertex; `None` stands for `u0 = 0`.

    An empty interval shrinks to its lower end, which is what the formula for `P` gives.
    """
    if u0 is None:
        return np.full(grid.vertices.owned, a), np.full(grid.vertices.owned, b)
    lower = a - patch_min(grid, u0)
    return lower, np.maximum(lower, b - patch_max(grid, u0))


def limit(w: Floats, lower: Floats, upper: Floats) -> Floats:
    """`P_i = max(a - min u0, min(w_i, b - max u0))`. Does not communicate."""
    return np.maximum(lower, np.minimum(w, upper))


def stabilisation(c: Coefficients, alpha: float) -> Floats:
    """`S_i = alpha (k_i h_i^(d-2) + mu_i h_i^d)`, each factor the largest around the vertex."""
    grid, d = c.grid, c.grid.dim

    def around(values: Floats) -> Floats:
        return patch_max(grid, np.broadcast_to(values, grid.cells.local))

    h = around(grid.cell_size)
    k = c.diffusion if c.diffusion.ndim == 1 else np.trace(c.diffusion) / d
    S = around(k) * h ** (d - 2) + around(c.mean_reaction) * h**d
    if c.flow is not None:
        S += around(c.flow.speed) * h ** (d - 1)
    return alpha * S
