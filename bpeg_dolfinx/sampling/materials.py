"""The one measure of an unknown's range, whatever its offset and the units of each material.

The wiggle detector, the chosen steps and the error estimate all measure by it. All is collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, largest, smallest
from bpeg_dolfinx.sampling.interfaces import Interfaces
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.parts import Labels, Parts

_SAME = 1e-12
"""Ratios that differ by less than this share are one."""

_FURTHEST = 1e100
"""A ratio beyond this or its inverse, as that of a root at zero, says nothing of the partition."""


class DataRange(NamedTuple):
    """The least and the greatest of some values; with interfaces, a pair for each vertex."""

    low: Floats | float = np.inf
    high: Floats | float = -np.inf

    def width(self, noise: float = 0.0) -> Floats:
        """It counts as no less than the share `noise` of the values, which may be their error."""
        return np.maximum(self.high - self.low, noise * np.maximum(self.high, -self.low))


NO_RANGE = DataRange()


class Materials:
    """The regions between an unknown's interfaces, each of which has units of its own.

    A region's *partition* is what it holds in equilibrium while the fullest holds 1. Regions that
    ratios link form a group, in which `u` over the partition is one quantity with one range.

    Attributes:
        in_cells, partition: That of each local cell, or `None` if all are 1; and of each vertex.
        exact: False if a ratio varies, or the ratios around some loop do not multiply to 1.
        groups: Each owned vertex's, if there are interfaces.
        joined: The grid on which the two sides of an equilibrium share their vertices, if `exact`.

    Args:
        grid, interfaces, regions: The mesh, and what its cuts make of it.
        ratios: Each interface's, on its first cells; `None` if it has none.
    """

    def __init__(
        self,
        grid: Grid,
        interfaces: Interfaces | None = None,
        regions: Parts | None = None,
        ratios: Sequence[Floats | None] = (),
    ) -> None:
        self.grid = self.joined = grid
        self.in_cells: Floats | None = None
        self.partition: Floats | float = 1.0
        self.groups: Labels | None = None
        self.exact = True
        if not ratios or interfaces is None or regions is None:
            return
        labels = grid.cells.extend(regions.cells.labels.astype(float)).astype(int)
        a, b, logs = _links(grid, interfaces, labels, ratios)
        found, groups = _fitted(regions.count, a, b, logs)
        self.exact = bool((np.abs(found[b] - found[a] - logs) <= _SAME).all())
        # Where the unknown is absent, a vertex goes with one at which it is not.
        partition, group = grid.filled(np.array([np.exp(found - found.max()), groups])[:, labels])
        self.in_cells = partition if anywhere(grid.comm, partition != 1) else None
        self.partition = np.where(grid.present_vertices, grid.patch_max(partition), 1.0)
        group = np.where(grid.present_vertices, grid.patch_max(group), largest(grid.comm, group))
        self.groups = Labels(grid.comm, group.astype(int), groups.max() + 1)
        self.joined = grid.joined(interfaces.tied) if self.exact else grid

    @property
    def units(self) -> Floats | float:
        """The partition of each owned cell."""
        return 1.0 if self.in_cells is None else self.in_cells[self.grid.owned]

    def largest(self, values: Floats | float) -> Floats | float:
        """The largest of some values at the owned vertices, as each vertex's material has it."""
        if self.grid.cut is not None:
            values = np.where(self.grid.present_vertices, values / self.partition, -np.inf)
        if self.groups is None:
            return largest(self.grid.comm, values)
        return self.partition * self.groups.spread(self.groups.maxima(np.asarray(values)))

    def range_of(self, u: Floats | float, known: DataRange = NO_RANGE) -> DataRange:
        """The range of values at the owned vertices, together with one that is known."""
        if self.grid.cut is None:
            ends = smallest(self.grid.comm, u), largest(self.grid.comm, u)
            return DataRange(min(ends[0], known.low), max(ends[1], known.high))
        low, high = np.minimum(u, known.low), np.maximum(u, known.high)
        return DataRange(-self.largest(-low), self.largest(high))


def _links(
    grid: Grid, interfaces: Interfaces, labels: Indices, ratios: Sequence[Floats | None]
) -> tuple[Indices, Indices, Floats]:
    """Pairs of regions, with the logarithm of their least ratio and again with their greatest."""
    rows = [np.zeros((0, 3))]
    for joint, ratio in zip(interfaces.joints, ratios, strict=True):
        if ratio is None or joint.given.sealed:
            continue
        first, second = (grid.split_sides(sides)[1] for sides in (joint.first, joint.second))
        logs = np.log(np.broadcast_to(ratio, (len(ratio), joint.cells.size)) + 1 / _FURTHEST**2)
        logs = logs[:, np.searchsorted(joint.cells, first)]
        known = (np.abs(logs) < np.log(_FURTHEST)).all(axis=0)
        pairs, which = np.unique(labels[[first, second]][:, known], axis=1, return_inverse=True)
        for end in (np.minimum, np.maximum):
            ends = np.full(pairs.shape[1], np.inf if end is np.minimum else -np.inf)
            end.at(ends, which.ravel(), end.reduce(logs[:, known], axis=0))
            rows.append(np.column_stack([*pairs, ends]))
    a, b, logs = np.vstack(grid.comm.allgather(np.vstack(rows))).T
    return a.astype(int), b.astype(int), logs


def _fitted(count: int, a: Indices, b: Indices, rises: Floats) -> tuple[Floats, Indices]:
    """Values on a graph that rise by about so much from each `a` to its `b`; and its parts."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import spsolve

    edges, signs = np.tile(np.arange(a.size), 2), np.repeat([-1.0, 1.0], a.size)
    steps = coo_array((signs, (edges, np.append(a, b))), shape=(a.size, count)).tocsc()
    parts = connected_components(steps.T @ steps)[1]
    roots = np.unique(parts, return_index=True)[1]
    grounds = coo_array((np.ones(roots.size), (roots, roots)), shape=(count, count))
    return np.atleast_1d(spsolve((steps.T @ steps + grounds).tocsc(), steps.T @ rises)), parts
