"""How far each vertex may move. Arrays hold the owned vertices, and all is collective."""

import numpy as np

from bpeg_dolfinx.core.state import StepOneResult
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.parallel.collective import TINY, Floats, anywhere
from bpeg_dolfinx.sampling.materials import DataRange
from bpeg_dolfinx.sampling.snapshot import from_the_last_level
from bpeg_dolfinx.topology.grid import Grid

_AT_REST = 1e-8
"""A flow that changes a uniform state by less than this share in a step is free of divergence."""


def permitted(
    equations: Equations, low: StepOneResult, old: Floats, mass: Floats, known: DataRange
) -> tuple[Floats, Floats, DataRange]:
    """The least and the greatest value of each vertex; and what the data now accounts for.

    `mass` is zero where a vertex cannot move. Across an equilibrium, values are compared in units
    of each material's partition.
    """
    materials = low.scales.materials
    grid, unit, fed = materials.joined, materials.partition, _fed(equations, low, old, mass)
    least, greatest = grid.range_around(
        np.minimum(low.u, fed) / unit, np.maximum(low.u, fed) / unit
    )
    known = known if fed is old else materials.range_of(fed, known)
    (fall, rise), (lower, upper) = _smooth(grid, old / unit), low.task.limits or low.task.interval
    least = np.maximum(grid.to_copies(least + fall) * unit, np.maximum(known.low, lower))
    greatest = np.minimum(grid.to_copies(greatest + rise) * unit, np.minimum(known.high, upper))
    return np.minimum(least, low.u), np.maximum(greatest, low.u), known


def _fed(equations: Equations, low: StepOneResult, old: Floats, mass: Floats) -> Floats:
    """What the step would make of each old value, if its neighbours had the same.

    Without that, a hill that a source raises would keep the smearing of `u_low`.
    """
    grid, unit = low.scales.materials.joined, low.scales.materials.partition
    slope, stored = (grid.to_copies(grid.gathered(v * unit)) for v in (low.scales.row_sums, mass))
    compresses = (mass > 0) & (np.abs(slope - stored) > _AT_REST * stored)
    if equations.discretisation.only_transports and not anywhere(grid.comm, compresses):
        return old
    at = from_the_last_level(low.at)
    taken = grid.to_copies(grid.add_corners(equations.uniform_residual(at, old)))
    return old - unit * taken / np.where((mass > 0) & (slope > 0), slope, np.inf)


def _smooth(grid: Grid, old: Floats) -> tuple[Floats, Floats]:
    """How far a trough may fall, and a crest rise, as its top passes a vertex.

    That is a quarter of the curvature times `h^2` where that is even, and nothing where it varies
    by a factor of 2 between neighbours. Otherwise ripples would grow on a plateau.
    """
    n, cells = grid.cell.corners, grid.add_corners(np.ones(1)) + TINY
    above = (old - grid.add_corners(grid.cell_means(old)) / cells) * (n / (n - 1) / 2)
    least, greatest = grid.range_around(above, above)
    return np.minimum(2 * greatest - least, 0.0), np.maximum(2 * least - greatest, 0.0)
