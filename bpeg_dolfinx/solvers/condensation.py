"""Eliminating half of the cells from `A00` exactly, before any iteration.

A cell has only d + 1 neighbours, so up to every second cell can be chosen such that no two touch.
Their block of `A00` is diagonal. Its Schur complement is again a graph Laplacian, of half the
size and better connected, on which multigrid costs less than half as much.
"""

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.parallel import Floats, Mask
from bpeg_dolfinx.scheme.grid import Grid


def independent_cells(grid: Grid) -> Mask:
    """Many owned cells that touch neither each other nor a ghost. Does not communicate."""
    across, cells = grid.across, np.arange(grid.cells.owned)
    # DOLFINx numbers cells in fronts, so the lowest neighbours form a tree, or a few. Take its
    # odd levels, found by pointer jumping: on a chessboard, that is all the black squares.
    ancestor = np.minimum(across.min(axis=0), cells)
    odd = ancestor != cells
    while (odd_above := odd[ancestor]).any() or (ancestor[ancestor] != ancestor).any():
        odd ^= odd_above
        ancestor = ancestor[ancestor]

    def touching(marked: Mask, which: Mask | bool) -> Mask:
        padded = np.concatenate([marked, np.zeros(grid.cells.local - marked.size, dtype=bool)])
        return np.asarray((padded[across] & which).any(axis=0))

    inner, lower = across.max(axis=0) < cells.size, across < cells
    chosen = odd & inner
    chosen &= ~touching(chosen, lower)
    spare = inner & ~chosen & ~touching(chosen, True)
    return chosen | (spare & ~touching(spare, lower))


class Condensation:
    """The matrix `diagonal - couplings` on the cells that are not `eliminated`.

    Making one is collective; its methods are not.

    Attributes:
        matrix: The Schur complement.
    """

    def __init__(self, grid: Grid, diagonal: Floats, couplings: Floats, eliminated: Mask) -> None:
        from scipy.sparse import csr_array

        self._kept, self._gone = np.flatnonzero(~eliminated), np.flatnonzero(eliminated)
        kept, gone, width = self._kept, self._gone, grid.dim + 1
        first = grid.comm.exscan(kept.size) or 0
        numbers: Floats = np.zeros(grid.cells.owned)
        numbers[kept] = np.arange(first, first + kept.size)
        numbers = grid.cells.extend(numbers)

        # Local numbers: the kept cells, then the ghosts, then the eliminated cells.
        remaining = np.concatenate([kept, np.arange(grid.cells.owned, grid.cells.local)])
        local = np.empty(grid.cells.local, dtype=np.int32)
        local[np.concatenate([remaining, gone])] = np.arange(grid.cells.local)

        columns = np.empty((kept.size, width + 1), dtype=np.int32)
        values = np.empty(columns.shape)
        columns[:, 0], values[:, 0] = np.arange(kept.size), diagonal[kept]
        sources = np.empty((gone.size, width), dtype=np.int32)
        weights = np.empty(sources.shape)
        self._pivots = diagonal[gone]
        for i, (across, coupling) in enumerate(zip(grid.across, couplings, strict=True)):
            columns[:, i + 1], values[:, i + 1] = local[across[kept]], -coupling[kept]
            sources[:, i], weights[:, i] = local[across[gone]], coupling[gone] / self._pivots
        # A boundary side points at its own cell, with no weight; any kept cell will do instead.
        sources[sources >= remaining.size] = 0

        starts = np.arange(0, columns.size + 1, width + 1, dtype=np.int32)
        self._rows = csr_array(
            (values.ravel(), columns.ravel(), starts), shape=(kept.size, grid.cells.local)
        )
        identity = np.arange(remaining.size, dtype=np.int32)
        starts = remaining.size + np.arange(0, sources.size + 1, width, dtype=np.int32)
        self._extension = csr_array(
            (
                np.concatenate([np.ones(remaining.size), weights.ravel()]),
                np.concatenate([identity, sources.ravel()]),
                np.concatenate([identity, starts]),
            ),
            shape=(grid.cells.local, remaining.size),
        )
        schur = self._rows @ self._extension
        global_columns = numbers[remaining].astype(PETSc.IntType)[schur.indices]
        size = (kept.size, PETSc.DETERMINE)
        self.matrix = PETSc.Mat().createAIJ(
            (size, size),
            csr=(schur.indptr.astype(PETSc.IntType), global_columns, schur.data),
            comm=grid.comm,
        )

    def reduce(self, rhs: Floats) -> Floats:
        """The right-hand side for the kept cells."""
        particular = np.zeros(self._rows.shape[1])
        particular[self._extension.shape[1] :] = rhs[self._gone] / self._pivots
        return rhs[self._kept] - self._rows @ particular

    def expand(self, solution: Floats, rhs: Floats) -> Floats:
        """The solution on all owned cells, from that on the kept ones."""
        remaining = np.zeros(self._extension.shape[1])
        remaining[: solution.size] = solution
        full = np.empty(rhs.size)
        full[self._kept] = solution
        full[self._gone] = (self._extension @ remaining)[remaining.size :]
        full[self._gone] += rhs[self._gone] / self._pivots
        return full
