"""A mesh made from another, such as a refined one, and what its cells inherit."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from dolfinx.mesh import Mesh, RefinementOption, refine

from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask
from bpeg_dolfinx.parallel.ghosts import Fetch
from bpeg_dolfinx.topology.cell import cofactors
from bpeg_dolfinx.topology.grid import Grid


class Remeshing(ABC):
    """A `mesh` in which each cell has a parent, on whichever rank. Every method is collective."""

    mesh: Mesh
    _grid: Grid
    _from_parents: Fetch

    def inherited(self, values: np.ndarray) -> Floats:
        """One value a cell, on the new cells."""
        return self._from_parents(values[..., self._grid.owned])

    def cells(self, cells: Indices) -> Indices:
        """The new local cells within these."""
        marks = np.zeros(self._grid.cells.local)
        marks[cells] = 1.0
        return np.flatnonzero(self.inherited(marks)).astype(np.int32)

    @abstractmethod
    def facets(self, facets: Indices) -> Indices:
        """The new local facets within these."""

    def _marked(self, facets: Indices) -> Mask:
        """Which sides of each new cell's parent are among these facets."""
        return self.inherited(np.isin(self._grid.facets, facets)) > 0

    def _sides(self) -> Indices:
        """The facet of each side of the new cells."""
        grid, topology = self._grid, self.mesh.topology
        topology.create_connectivity(grid.dim, grid.dim - 1)
        topology.create_connectivity(grid.dim - 1, grid.dim)
        return topology.connectivity(grid.dim, grid.dim - 1).array.reshape(-1, len(grid.facets)).T


class Refinement(Remeshing):
    """Halves the edges of some cells, and others as far as needed. All of it is collective.

    Attributes:
        mesh, whole: The result, and its local cells that have not been split.

    Args:
        grid: Of simplices.
        marked: Those of its owned cells to refine.
        partitioner: Distributes the result anew.
    """

    def __init__(self, grid: Grid, marked: Mask, partitioner: Callable) -> None:
        self._grid, old, comm, dim = grid, grid.mesh, grid.comm, grid.dim
        old.topology.create_entities(1)
        old.topology.create_connectivity(dim, 1)
        edges = old.topology.connectivity(dim, 1).array.reshape(-1, dim * (dim + 1) // 2)
        self.mesh, parents, _ = refine(
            old,
            np.unique(edges[grid.owned][marked]),
            partitioner if comm.size > 1 else None,
            RefinementOption.parent_cell,
        )
        # The parents are listed where the cells were made, before these moved to their ranks.
        made = Fetch(comm, parents.size, self.mesh.topology.original_cell_index)
        numbers = made(grid.cells.global_indices()[parents]).astype(np.int64)
        self._from_parents = Fetch(comm, grid.cells.owned, numbers)

        outer = self._from_parents(grid.corner_points(grid.owned))
        inner = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0], : len(outer)].T
        size, slopes = cofactors(grid.cell.edges(outer, grid.cell.centre[0]))
        # Each new corner is an old one, or half-way between two.
        halves = np.rint(2 * np.einsum("kgn,gin->kin", slopes / size, inner - outer[:, :1])) / 2
        self._hats = np.vstack([1 - halves.sum(axis=0, keepdims=True), halves])
        self.whole = (self._hats != 0.5).all(axis=(0, 1))

    def corner_values(self, values: Floats) -> Floats:
        """A function that is linear in each cell, `(corners, cells)`, on the new cells."""
        return np.einsum("kin,kn->in", self._hats, self.inherited(values))

    def facets(self, facets: Indices) -> Indices:
        cell = self._grid.cell
        # A side of the parent is where the hat function of the opposite corner vanishes.
        opposite = np.arange(cell.corners).sum() - cell.on_side.sum(axis=1)
        within = ~self._hats[opposite][:, cell.on_side].any(axis=2)
        return np.unique(self._sides()[(within & self._marked(facets)[:, None]).any(axis=0)])
