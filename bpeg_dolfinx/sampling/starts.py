"""Fields that a user gives as a start: an initial condition or a first guess."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.parallel.collective import Floats, largest, smallest, together
from bpeg_dolfinx.sampling.quadrature import Rule, near_corners, rule_for
from bpeg_dolfinx.sampling.resolution import check_resolution
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.topology.grid import Grid


def start_datum(name: str, value: Data, mesh: Mesh) -> Datum:
    """The value as checked data. Collective."""
    with together(mesh.comm):
        return Datum(name, value, mesh)


def corner_samples(grid: Grid, datum: Datum) -> Floats:
    """The values in the corners of each cell, seen from inside it. Collective."""
    if datum.points is not None:
        quadrature = rule_for(grid, datum, 1, None)
        return quadrature.mean(Sampler(grid, datum, quadrature.points)())[None]
    cellwise = isinstance(datum.expression, fem.Function)
    return Sampler(grid, datum, np.eye(grid.cell.corners) if cellwise else near_corners(grid))()


def read_initial(
    grid: Grid, initial: Datum, quadrature: Rule
) -> tuple[Floats, Floats, tuple[float, float]]:
    """The initial data at a rule's points and at the vertices, and its range. Collective."""
    samples, corners = Sampler(grid, initial, quadrature.points)(), corner_samples(grid, initial)
    check_resolution(grid, initial, quadrature, samples)
    low = min(smallest(grid.comm, values) for values in (samples, corners))
    high = max(largest(grid.comm, values) for values in (samples, corners))
    return samples, vertex_means(grid, corners), (low, high)


def vertex_means(grid: Grid, corners: Floats) -> Floats:
    """The mean of corner values around each owned vertex; a constant stays exact. Collective."""
    level = smallest(grid.comm, corners)
    ones = np.ones(grid.corners.shape)
    return level + grid.add_corners((corners - level) * ones) / grid.add_corners(ones)
