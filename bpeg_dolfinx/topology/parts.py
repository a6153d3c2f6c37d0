"""The connected parts of the mesh, each of which has a mass balance of its own."""

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere, reduce
from bpeg_dolfinx.topology.grid import Grid


class Labels:
    """The part of each owned cell or vertex."""

    def __init__(self, comm: MPI.Comm, labels: Indices, count: int) -> None:
        self.comm, self.labels, self.count = comm, labels, count

    def sums(self, *arrays: Floats) -> Floats:
        """The sum of each array over each part, `(arrays, parts)`. Collective."""
        if self.count == 1:
            return reduce(self.comm, [[array.sum()] for array in arrays])
        return reduce(self.comm, [np.bincount(self.labels, a, self.count) for a in arrays])

    def maxima(self, values: Floats) -> Floats:
        """The largest value in each part. Collective."""
        maxima = np.full(self.count, -np.inf)
        np.maximum.at(maxima, self.labels, values)
        return reduce(self.comm, maxima, MPI.MAX)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """One value a part, in a form that broadcasts against the cells or vertices."""
        return values if self.count == 1 else values[self.labels]


class Parts:
    """Sets of cells that are connected through facets. Making them is collective.

    Attributes:
        closed: Whether a part has no Dirichlet facet, though the unknown lives on it.
        cells, vertices: Their labels.

    Args:
        grid: The mesh.
        walls: The Dirichlet facets. If they are the whole boundary, no part is closed, and all
            count as one. That does not hold for curves, surfaces and periodic meshes, which need
            no boundary.
        cut: Marks facets that do not connect their cells.
        cells_only: Leave out the `vertices`, which the parts may then share.
    """

    def __init__(
        self, grid: Grid, walls: Indices, cut: Mask | None = None, *, cells_only: bool = False
    ) -> None:
        comm, seen = grid.comm, grid.plain if cut is None else grid
        labels: Indices = np.zeros(grid.cells.owned, dtype=np.int32)
        count = 1
        unbounded = grid.embedded or grid.periodic or grid.cut is not None
        if unbounded or anywhere(comm, walls.size < grid.exterior.size):
            labels, count = _connected(grid.plain, cut)
        self.count = count
        self.cells = Labels(comm, labels, count)
        walled = labels[grid.split_sides(grid.first[walls])[1]]
        self.closed = reduce(comm, np.bincount(walled, minlength=count)) == 0
        if grid.partial:
            self.closed &= self.cells.sums(1.0 * grid.present_cells[grid.owned])[0] > 0
        if cells_only:
            return

        at_vertices: Floats = np.zeros(seen.vertices.owned)
        if count > 1:
            at_vertices = seen.patch_max(labels.astype(float))
            shared = at_vertices != seen.patch_min(labels.astype(float))
            if anywhere(comm, shared & (seen.patch_max(1.0 * self.closed[labels]) > 0)):
                raise ValueError(
                    "mesh has a part without a Dirichlet facet that touches another part in a "
                    "vertex or an edge only. No flux can pass there, yet a continuous solution "
                    "would leak: join the parts through a facet, or separate them"
                )
        at_vertices = at_vertices if seen is grid else grid.from_plain(at_vertices)
        self.vertices = Labels(comm, at_vertices.astype(np.int32), count)


def _connected(grid: Grid, cut: Mask | None) -> tuple[Indices, int]:
    """Label each rank's pieces, then join the pieces, which are few, on all ranks."""
    pairs = (cells if cut is None else cells[~cut] for cells in grid.neighbours())
    count, pieces = _components(grid.cells.local, *pairs)
    if grid.comm.size > 1:
        counts = grid.comm.allgather(count)
        pieces = pieces + sum(counts[: grid.comm.rank])
        owners = grid.cells.extend(pieces[grid.owned].astype(float)).astype(pieces.dtype)
        links = np.unique(np.stack([pieces, owners])[:, grid.cells.owned :], axis=1)
        count, parts = _components(sum(counts), *np.hstack(grid.comm.allgather(links)))
        pieces = parts[pieces]
    return pieces[grid.owned], count


def _components(size: int, a: Indices, b: Indices) -> tuple[int, Indices]:
    # Imported here: it takes a tenth of a second that the simplest problems need not pay.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if size == 0:
        return 0, np.zeros(0, dtype=np.int32)
    graph = coo_array((np.ones(a.size), (a, b)), shape=(size, size))
    return connected_components(graph.tocsr(), directed=False)
