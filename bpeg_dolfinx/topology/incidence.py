"""Moving values between the cells, their corners and the vertices."""

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.topology.cell import Cell


class Incidence:
    """The part of a `Grid` that needs no geometry. The cell is the last axis of every array.

    Attributes:
        cell: The reference cell.
        corners: The vertices of each local cell, `(corners, cells)`.
        vertices, cells: Their owners and ghosts.
    """

    comm: MPI.Intracomm
    cell: Cell
    corners: np.ndarray
    vertices: Ghosts
    cells: Ghosts

    def add_up(self, vertices: Indices, values: Floats) -> Floats:
        """The sum, at each owned vertex, of what all ranks give to it. Collective."""
        sums = np.zeros(self.vertices.local)
        for where, what in zip(vertices, np.broadcast_to(values, vertices.shape), strict=True):
            np.add.at(sums, where, what)
        return self.vertices.collect(sums)

    def add_corners(self, values: Floats) -> Floats:
        """The sum over the cells around each owned vertex of corner values. Collective."""
        return self.vertices.collect(self._scatter(values, maximum=False))

    def patch_max(self, values: Floats) -> Floats:
        """The largest value on the cells, or corners, around each owned vertex. Collective.

        DOLFINx ghosts cells across facets only, so a rank does not see every cell around a vertex
        that it owns. Each rank reduces over its own cells, and the owner over the ranks.
        """
        return self.vertices.collect(self._scatter(values, maximum=True), MPI.MAX)

    def _scatter(self, values: Floats, *, maximum: bool) -> Floats:
        """From one value for each corner or each cell, or one for all, onto the local vertices."""
        out, n = np.zeros(self.vertices.local), self.cell.corners
        if maximum:
            out -= np.inf
        if (values := np.asarray(values)).ndim < 2 or 0 in values.strides:
            values = np.atleast_2d(values)  # What is the same along an axis is not copied.
            values = values[tuple(slice(None if step else 1) for step in values.strides)]
        rows, columns = values.shape
        steps = columns * (rows > 1), int(columns > 1)
        assert rows in (1, n) and (columns == 1 or columns >= self.cells.owned)
        values = np.ascontiguousarray(values, np.float64)
        kernels.scatter(self.cells.owned, n, self.corners.T, values, *steps, maximum, out)
        return out

    def cell_means(self, values: Floats) -> Floats:
        """The mean over each owned cell's corners, from the owned vertices. Collective."""
        means = np.empty(self.cells.owned)
        local = np.ascontiguousarray(self.vertices.extend(values))
        kernels.cell_means(means.size, self.cell.corners, self.corners.T, local, means)
        return means

    def widen(self, reached: Mask) -> tuple[Mask, Mask]:
        """The owned cells at some local vertices, and all those cells' vertices. Collective."""
        inside, further = np.empty(self.cells.owned, dtype=bool), 1.0 * reached
        kernels.widen(inside.size, self.cell.corners, self.corners.T, reached, inside, further)
        return inside, self.vertices.extend(self.vertices.collect(further)) > 0

    def cells_around(self, vertices: Mask) -> Indices:
        """The local cells at some owned vertices. Collective."""
        inside = self.widen(self.vertices.extend(1.0 * vertices) > 0)[0]
        return np.flatnonzero(self.cells.extend(1.0 * inside) if self.comm.size > 1 else inside)

    def range_around(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The least `low` and the greatest `high` at each owned vertex and its neighbours."""
        vertices = self.vertices
        ends = [np.ascontiguousarray(vertices.extend(values)) for values in (low, high)]
        least, greatest = (values.copy() for values in ends)
        cells = self.cells.owned, self.cell.corners, self.corners.T
        kernels.range_around(*cells, *ends, least, greatest)
        return vertices.collect(least, MPI.MIN), vertices.collect(greatest, MPI.MAX)

    def patch_min(self, values: Floats) -> Floats:
        """The smallest value in the cells around each owned vertex. Collective."""
        return -self.patch_max(-values)

    def at_corners(self, values: Floats) -> Floats:
        """Values at the owned vertices, as each local cell sees them. Collective."""
        return self.on_corners(self.vertices.extend(values))

    def on_corners(self, values: Floats, out: Floats | None = None) -> Floats:
        """The values at the corners, from the local vertices, perhaps into `(cells, corners)`."""
        out = np.empty(self.corners.T.shape) if out is None else out
        values = np.ascontiguousarray(values, np.float64)
        kernels.gather(out.size, self.corners.T, values, out)
        return out.T
