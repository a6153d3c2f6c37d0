"""The mesh as an unknown sees it that jumps across some facets, or lives on some cells only.

The mesh stays the user's, and so do the DG spaces and the flux's. Only P1 changes: a vertex gets a
copy for each group of its cells that the cuts separate. Everything here is collective.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial

import numpy as np
from dolfinx.common import IndexMap

from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere, smallest
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.topology.facets import boundary_of
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.spaces import TAG


def cut_grids(grid: Grid, facets: Sequence[Indices], cells: Sequence[Mask | None]) -> list[Grid]:
    """Each unknown's grid, from the `facets` that it may jump across and the `cells` it lives on.

    All have the same vertices, though an unknown may not use them all.
    """
    masks = list(map(partial(_cut_facets, grid), facets, cells))
    copies = list(map(partial(_copies, grid), masks, cells))
    needed = grid.patch_max(np.max(copies, axis=0)[:, grid.owned].astype(float)) + 1
    starts = (grid.comm.exscan(needed.sum()) or 0.0) + np.cumsum(needed) - needed
    firsts, counts = (grid.vertices.extend(v).astype(np.int64) for v in (starts, needed))
    offsets, origins = np.cumsum(counts) - counts, np.repeat(np.arange(counts.size), counts)
    owned, plain = int(counts[: grid.vertices.owned].sum()), grid.spaces.p1.dofmap.index_map
    ghosts = (np.arange(origins.size) + (firsts - offsets)[origins])[owned:]
    owners = np.asarray(plain.owners)[origins[owned:] - grid.vertices.owned].astype(np.int32)
    index_map = IndexMap(grid.mesh.comm, owned, ghosts, owners, TAG)
    vertices = Ghosts(grid.comm, index_map)
    return [
        CutGrid(grid, mask, present, offsets[grid.corners] + which, origins, index_map, vertices)
        for present, mask, which in zip(cells, masks, copies, strict=True)
    ]


class CutGrid(Grid):
    """A facet on the rim of the present cells is a boundary facet, and has no side beyond it.

    Attributes:
        origins: The vertex of the `plain` grid of which each local one is a copy.
    """

    def __init__(
        self,
        plain: Grid,
        cut: Mask,
        present: Mask | None,
        corners: Indices,
        origins: Indices,
        index_map: IndexMap,
        vertices: Ghosts,
    ) -> None:
        stale = ("vertex_measure", "vertex_order")
        vars(self).update({name: value for name, value in vars(plain).items() if name not in stale})
        self._plain, self.cut, self.origins, self.vertices = plain, cut, origins, vertices
        self.spaces = plain.spaces.with_p1(index_map, corners.T)
        self.corners, self.x = self.spaces.p1.dofmap.list.T, plain.x.take(origins, axis=1)
        self.flux_basis = []
        if present is not None:
            self.present_cells, self.partial = present, True
            self._end_at_the_rim(present)
        self.present_vertices = self.add_corners(1.0 * self.present_cells) > 0
        self._used = self.add_corners(np.ones(1)) > 0

    def _end_at_the_rim(self, present: Mask) -> None:
        a, b = (present[cells] for cells in self.neighbours())
        first, second, self.rim = self.first, self.second, a != b
        self.first = np.where(b & ~a, second, first)
        self.second = np.where(self.rim, self.first, second)
        self.outward = self.outward.copy()
        self.outward.ravel()[np.append(first[self.rim], second[self.rim])] = 0
        self.outward.ravel()[self.first[self.rim]] = 1
        self.exterior = boundary_of(self.mesh, present)

    @property
    def plain(self) -> Grid:
        return self._plain

    def across(self) -> Indices:
        cells = np.arange(self.cells.owned, dtype=np.int32)
        return np.where(self.cut[self.facets[:, self.owned]], cells, self._plain.across())

    def patch_max(self, values: Floats) -> Floats:
        """It is zero at a copy that only other unknowns use."""
        return np.where(self._used, super().patch_max(values), 0.0)

    def from_plain(self, values: np.ndarray) -> np.ndarray:
        return values[self.origins[: self.vertices.owned]]

    def mean_of_copies(self, values: Floats, chosen: Mask) -> Floats:
        origins = self.origins[: values.size]
        sums, counts = (np.bincount(origins, v * chosen)[origins] for v in (values, 1.0))
        return np.where(chosen, sums / np.maximum(counts, 1), values)

    def joined(self, chosen: Mask) -> Grid:
        chosen, numbers = self.vertices.extend(1.0 * chosen) > 0, np.arange(self.origins.size)
        first = np.full(self._plain.vertices.local, numbers.size)
        np.minimum.at(first, self.origins[chosen], numbers[chosen])
        grid, kept = copy(self), np.where(chosen, first[self.origins], numbers).astype(np.int32)
        grid.corners, grid._kept = kept[self.corners.T].T, kept[: self.vertices.owned]
        grid.present_vertices = self.present_vertices & (kept == numbers)[: self.vertices.owned]
        return grid

    def filled(self, samples: Floats) -> Floats:
        if not self.partial:
            return samples
        comm, first = self.comm, np.flatnonzero(self.present_cells[self.owned])[:1]
        samples = np.broadcast_to(samples, (*samples.shape[:-1], self.cells.local))
        donor = int(smallest(comm, comm.rank if first.size else np.inf))
        return np.where(self.present_cells, samples, comm.bcast(samples[..., first], root=donor))


def _cut_facets(grid: Grid, facets: Indices, present: Mask | None) -> Mask:
    cut = np.zeros(grid.first.size, dtype=bool)
    cut[facets] = True
    return cut if present is None else cut | np.not_equal(*present[[*grid.neighbours()]])


def _copies(grid: Grid, cut: Mask, present: Mask | None) -> Indices:
    """The copy of its vertex that each corner has, `(corners, cells)`. Live cells get the first."""
    n, comm = grid.cell.corners, grid.comm
    on_cuts = 1.0 * grid.on_sides(grid.first[cut])
    corner, cells = np.nonzero(grid.at_corners(on_cuts)[:, grid.owned])
    vertices, sides = grid.corners[corner, cells], grid.cell.at_corner[corner].T
    beyond = np.where(cut[grid.facets[sides, cells]], cells, grid.across()[sides, cells])
    twins = (grid.corners[:, beyond] == vertices).argmax(axis=0)

    def shared(values: Floats) -> Floats:
        whole = np.zeros((n, grid.cells.local))
        whole[corner, cells] = values
        return np.array([grid.cells.update(row) for row in whole])

    # Each group is labelled by its least cell, and the labels are then counted at each vertex.
    count = grid.mesh.topology.index_map(grid.dim).size_global
    absent = 0.0 if present is None else 1.0 * count * ~present[cells]
    labels = grid.cells.global_indices()[cells] + absent
    while anywhere(comm, (least := shared(labels)[twins, beyond].min(axis=0)) < labels):
        labels = np.minimum(labels, least)
    copies = np.zeros(labels.size)
    while anywhere(comm, labels < np.inf):
        whole = np.full((n, grid.cells.owned), np.inf)
        whole[corner, cells] = labels
        labels[labels == grid.vertices.extend(grid.patch_min(whole))[vertices]] = np.inf
        copies += labels < np.inf
    return shared(copies).astype(np.int32)
