"""An order of the vertices and cells that does not depend on the number of ranks."""

from collections.abc import Sequence

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Indices
from bpeg_dolfinx.topology.grid import Grid


class InputOrder:
    """Moves arrays between the ranks and that order on rank 0. Every method is collective.

    Vertices are in the order of the mesh's input. Each cell lists its vertices in that order, and
    the cells are sorted by those lists. On other ranks, whole arrays are empty.

    Attributes:
        points, cells: The whole mesh.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._comm, geometry = grid, grid.comm, grid.mesh.geometry
        # On a seam a vertex has several nodes. The first of them stands for it.
        given = geometry.input_global_indices[geometry.dofmaps[0].T].astype(float)
        labels = grid.vertices.extend(grid.patch_min(given)).astype(np.int64)
        first = labels[grid.corners] == given
        points = [grid.patch_max(np.where(first, x, -np.inf)) for x in grid.corner_points()]
        self._corner_order = np.argsort(labels[grid.corners], axis=0)
        vertices = self._comm.gather(labels[: grid.vertices.owned]) or [labels[:0]]
        cells = np.sort(labels[grid.corners], axis=0).T
        cells = self._comm.gather(cells) or [cells[:0]]
        rows: Indices
        known, rows = np.unique(np.concatenate(vertices), return_inverse=True)
        self._vertex_rows = np.split(rows, np.cumsum([len(v) for v in vertices[:-1]], dtype=int))
        self.cells, rows = _unique_rows(np.searchsorted(known, np.concatenate(cells)))
        self._cell_rows = np.split(rows, np.cumsum([len(part) for part in cells[:-1]], dtype=int))
        self._count = len(known)
        self.points = self.gather_vertices(np.transpose(points))

    def gather_vertices(self, values: Floats) -> Floats:
        """From one row for each owned vertex."""
        return self._gather(values, self._vertex_rows, self._count)

    def gather_cells(self, values: Floats) -> Floats:
        """From `(corners or 1, local cells)` to one row a cell."""
        values = np.broadcast_to(values, (len(values), self._grid.cells.local))
        if len(values) > 1:
            values = np.take_along_axis(values, self._corner_order, axis=0)
        return self._gather(values.T, self._cell_rows, len(self.cells))

    def scatter_vertices(self, whole: Floats | None) -> Floats:
        """The reverse of `gather_vertices`."""
        return self._scatter(whole, self._vertex_rows)

    def scatter_cells(self, whole: Floats | None) -> Floats:
        """The reverse of `gather_cells`."""
        values = self._scatter(whole, self._cell_rows).T
        if len(values) > 1:
            values = np.take_along_axis(values, np.argsort(self._corner_order, axis=0), axis=0)
        return np.ascontiguousarray(values)

    def _gather(self, values: Floats, rows: Sequence[Indices], count: int) -> Floats:
        whole = np.empty((count, *values.shape[1:]))
        for at, part in zip(rows, self._comm.gather(values) or [values[:0]], strict=True):
            whole[at] = part
        return whole

    def _scatter(self, whole: Floats | None, rows: Sequence[Indices]) -> Floats:
        return self._comm.scatter(None if whole is None else [whole[at] for at in rows])


def _unique_rows(rows: Indices) -> tuple[Indices, Indices]:
    """As `np.unique` along the first axis with its inverse, and several times faster."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    inverse = np.empty(len(rows), dtype=np.int64)
    inverse[order] = np.cumsum(new) - 1
    return rows[order[new]], inverse
