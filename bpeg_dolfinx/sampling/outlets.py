"""Where a drift leaves the domain."""

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Indices
from bpeg_dolfinx.sampling.boundary import Boundary
from bpeg_dolfinx.sampling.quadrature import equal_weights
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.topology.grid import Grid


class Outlets:
    """The facets that carry a drift out, and their free vertices. Everything here is collective.

    Attributes:
        marks: 1 at those of the local vertices, else 0.
        cells, place: The owned cells around them, and the middles of the facets.

    Args:
        known: The facets through which the flow's own equation tells what passes.
    """

    def __init__(self, grid: Grid, boundary: Boundary, known: Indices) -> None:
        self._grid, self.facets = grid, boundary.carrying
        self._sides = grid.first[self.facets]
        self.place = Place(grid, equal_weights(grid.cell.facet.centre), self._sides)
        self._vertices = grid.side_vertices(self._sides)
        marked = grid.on_sides(self._sides) & ~boundary.fixed
        # Where another inlet ends on the outlet, the cells deliver only the difference of the two.
        marked &= ~grid.on_sides(grid.first[np.setdiff1d(boundary.inlets, known)])
        self.marks = grid.vertices.extend(1.0 * marked)
        self.cells = np.flatnonzero(grid.widen(self.marks > 0)[0]).astype(np.int32)

    def spread(self, delivered: Floats, velocity: Floats) -> tuple[Floats, Floats]:
        """Put what the corners have `delivered` to each vertex on its facets, as these carry it.

        Returns that by the corners of the owned cells, and by facet.
        """
        grid, normals = self._grid, self._grid.side_normals(self._sides)
        flows = np.abs((velocity * normals).sum(axis=0)) + np.finfo(float).tiny
        totals, sums = (
            grid.vertices.extend(values)[self._vertices]
            for values in (grid.add_corners(delivered), grid.add_up(self._vertices, flows))
        )
        amounts, corners = totals * (flows / sums), np.zeros(delivered.shape)
        side, cells = grid.split_sides(self._sides)
        np.add.at(corners, (grid.cell.on_side[side].T, cells), amounts)
        return corners, amounts.sum(axis=0)
