"""Fields that a user gives as a start: an initial condition or a first guess."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.parallel.collective import Floats, largest, smallest, together
from bpeg_dolfinx.sampling.materials import DataRange
from bpeg_dolfinx.sampling.quadrature import Rule, equal_weights, near_corners, rule_for
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.topology.grid import Grid

_SLACK = 1e-6
"""Corners are read just inside their cell, and linear data must pass unchanged all the same."""


def start_datum(name: str, value: Data, mesh: Mesh) -> Datum:
    """The value as checked data. Collective."""
    with together(mesh.comm):
        return Datum(name, value, mesh, "initial")


def corner_samples(grid: Grid, datum: Datum) -> Floats:
    """The values in the corners of each cell, seen from inside it. Collective."""
    if datum.points is not None:
        quadrature = rule_for(grid, datum, 1, None)
        return quadrature.mean(Sampler(datum, Place(grid, quadrature))())[None]
    cellwise = isinstance(datum.expression, fem.Function)
    corners = equal_weights(np.eye(grid.cell.corners) if cellwise else near_corners(grid))
    return Sampler(datum, Place(grid, corners))()


class Initial:
    """Initial data: its `samples` at a rule's points, and its `corners`. Collective."""

    def __init__(self, grid: Grid, datum: Datum, quadrature: Rule) -> None:
        self._grid, self._rule = grid, quadrature
        self.samples = Sampler(datum, Place(grid, quadrature))()
        self.corners = corner_samples(grid, datum)

    def span(self, partition: Floats | float = 1.0) -> tuple[float, float]:
        """Its least and greatest value, in units of each cell's partition."""
        comm, both = self._grid.comm, (self.samples / partition, self.corners / partition)
        return min(smallest(comm, v) for v in both), max(largest(comm, v) for v in both)

    def around_vertices(self) -> DataRange:
        """The least and greatest value near each owned vertex, on a grid with cuts."""
        both, grid = (self.samples, self.corners), self._grid
        if grid.cut is None:
            return DataRange(*self.span())
        low, high = (np.maximum(*(np.max(s * v, axis=0) for v in both)) for s in (-1, 1))
        return DataRange(-grid.patch_max(low), grid.patch_max(high))

    def linear(self, weight: Floats) -> Floats:
        """At the corners, with the same total under `weight` in each cell."""
        return limited_projection(self._grid, self._rule, self.samples, weight, self.corners)


def limited_projection(
    grid: Grid, quadrature: Rule, samples: Floats, weight: Floats, corners: Floats | None
) -> Floats:
    """The projection onto each cell's linear functions, as far as it makes no new extreme.

    Where it would leave the range around a vertex, it moves towards the lumped projection. Both
    keep the cell's total. Collective.
    """
    shape = grid.corners.shape
    safe = np.broadcast_to(quadrature.lump(samples, weight), shape)
    sharp = np.broadcast_to(quadrature.project(samples, weight), shape)
    known = safe if corners is None else np.vstack([safe, np.broadcast_to(corners, shape)])
    low = grid.at_corners(grid.patch_min(known.min(axis=0)))
    high = grid.at_corners(grid.patch_max(known.max(axis=0)))
    change = np.abs(sharp - safe)
    room = np.where(sharp > safe, high - safe, safe - low) + _SLACK * change
    share = np.where(room < change, room / np.where(change > 0, change, 1.0), 1.0).min(axis=0)
    return np.where(share < 1, safe + share * (sharp - safe), sharp)


def vertex_means(grid: Grid, corners: Floats) -> Floats:
    """The mean of corner values around each owned vertex; a constant stays exact. Collective."""
    offset = smallest(grid.comm, corners)
    ones = np.ones(grid.corners.shape)
    counts = np.maximum(grid.add_corners(ones), 1)
    return offset + grid.add_corners((corners - offset) * ones) / counts
