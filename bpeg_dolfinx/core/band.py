"""The kernel `kappa`, and its products on the cells near the active vertices."""

from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np

from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import Floats, Mask
from bpeg_dolfinx.topology.grid import Grid

STRENGTH = 3.0
"""Enough for one ring to give what the matrix's positive entries took; 10 makes Newton cycle."""


class Kernel:
    """`kappa = 3 sum of s e e^T`, over the cells and the natural facets. Making it is collective.

    On a cell `e` is 1 at every corner. A facet has a term of its own, since a large Robin
    coefficient moves mass along the wall that the vertices inside could never give. Of the
    `scales` of several states, each cell takes the largest.
    """

    def __init__(self, grid: Grid, scales: Scales, *others: Scales) -> None:
        size = reduce(np.fmax, (other.size for other in others), scales.size)
        cells, rows = scales.natural_cells
        self.size, self.wall_cells = size, cells
        self.wall_shape = rows / rows.max(axis=0)
        self.wall_size = 0.6 * rows.max(axis=0) / grid.cell.facet.corners
        on_walls = self.wall_size * self.wall_shape * self.wall_shape.sum(axis=0)
        on_walls = grid.add_up(grid.corners[:, cells], on_walls)
        self.degree = STRENGTH * (grid.cell.corners * grid.add_corners(size) + on_walls)


class Band:
    """The cells within some layers of the `seeds`. Every method is collective.

    Vectors hold one value for each of `vertices`, the owned vertices of those cells.

    Attributes:
        rim: Marks those of the last layer.
        cells: The owned cell of each of the kernel's terms.
        degree: `D = kappa 1`, as on the whole mesh.

    Args:
        grid, kernel: The mesh and `kappa`.
        seeds: Marks owned vertices.
        layers: How many; `None` takes the whole mesh.
    """

    def __init__(self, grid: Grid, kernel: Kernel, seeds: Mask, layers: int | None) -> None:
        self.grid, self.seeds, self.layers, self._ghosts = grid, seeds, layers, grid.vertices
        reached = grid.vertices.extend(1.0 * (seeds | (layers is None))) > 0
        for _ in range(layers or 1):
            inner, (inside, reached) = reached, grid.widen(reached)
        cells = np.flatnonzero(inside)
        self._local = np.flatnonzero(reached)
        self.vertices = self._local[: np.searchsorted(self._local, grid.vertices.owned)]
        self.rim = ~inner[self.vertices]
        self.degree = np.maximum(kernel.degree[self.vertices], np.finfo(float).tiny)

        walls = inside[kernel.wall_cells]
        self.cells = np.concatenate([cells, kernel.wall_cells[walls]])
        self._weights = STRENGTH * np.concatenate([kernel.size[cells], kernel.wall_size[walls]])
        self._shapes = np.ascontiguousarray(kernel.wall_shape[:, walls].T)
        numbers = np.cumsum(reached, dtype=np.int32) - 1
        self._corners = numbers[grid.corners.T.take(self.cells, axis=0)]
        self._buffer = np.zeros(grid.vertices.local) if grid.comm.size > 1 else None

    def kappa(self, v: Floats) -> Floats:
        """`(kappa v)_i = 3 sum over T around i of s_T (sum of v over T's corners)`."""
        sums, (cells, n) = np.zeros(self._local.size), self._corners.shape
        terms = len(self._shapes), n, self._corners, self._weights, self._shapes
        kernels.rank_one_products(cells, *terms, np.ascontiguousarray(self._extend(v)), sums)
        if self._buffer is None:
            return sums
        self._buffer[self._ghosts.owned :] = 0.0
        self._buffer[self._local] = sums
        return self._ghosts.collect(self._buffer)[self.vertices]

    def exchange(self, asking: Floats, giving: Floats) -> Floats:
        """What each corner gets from the others of its cell; it sums to zero on every cell."""
        a, g = (self._extend(v).take(self._corners.T) for v in (asking, giving))
        for values in (a, g):
            values[:, self.cells.size - len(self._shapes) :] *= self._shapes.T
        return self._weights * (a * g.sum(axis=0) - g * a.sum(axis=0))

    def products(self, pairs: Iterable[tuple[Floats, Floats]]) -> Callable[[Kernel], Floats]:
        """Gives each owned cell's part of the sum of `x . kappa y`, for any kernel."""
        grid, count = self.grid, self.cells.size - len(self._shapes)
        corners, cells = self._corners[:count].T, self.cells[:count]
        outer = np.zeros((len(corners), *corners.shape))
        for pair in pairs:
            x, y = (self._extend(v).take(corners) for v in pair)
            outer += STRENGTH * x[:, None] * y
        sums = outer.sum(axis=(0, 1))

        def on_cells(kernel: Kernel) -> Floats:
            parts, ours = np.zeros(grid.cells.owned), np.isin(kernel.wall_cells, cells)
            parts[cells] = kernel.size[cells] * sums
            walls, shape = kernel.wall_cells[ours], kernel.wall_shape[:, ours]
            there = np.einsum(
                "in,ijn,jn->n", shape, outer[..., np.searchsorted(cells, walls)], shape
            )
            parts[walls] += kernel.wall_size[ours] * there
            return parts

        return on_cells

    def _extend(self, v: Floats) -> Floats:
        if self._buffer is None:
            return v
        self._buffer[self.vertices] = v
        return self._ghosts.update(self._buffer)[self._local]
