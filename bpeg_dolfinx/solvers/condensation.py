"""Eliminating half of the cells from `A00` exactly, before any iteration.

A cell has only d + 1 neighbours, so up to every second cell can be chosen such that no two touch.
Their block of `A00` is diagonal. Its Schur complement is again a graph Laplacian, of half the
size and better connected, on which multigrid costs less than half as much.
"""

from typing import Any

import numpy as np

from bpeg_dolfinx.parallel import Floats, Indices, Mask
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.petsc_objects import square_matrix


def independent_cells(grid: Grid) -> Mask:
    """Many owned cells with neighbours, none of them chosen or a ghost. Does not communicate."""
    across, cells = grid.across(), np.arange(grid.cells.owned, dtype=np.int32)

    def touching(marked: Mask, which: Mask | bool) -> Mask:
        padded = np.concatenate([marked, np.zeros(grid.cells.local - marked.size, dtype=bool)])
        return np.asarray((padded[across] & which).any(axis=0))

    inner = (across.max(axis=0) < cells.size) & (across != cells).any(axis=0)
    lower = across < cells
    chosen = _odd_levels(np.where(across < cells.size, across, cells)) & inner
    chosen &= ~touching(chosen, lower)
    spare = inner & ~chosen & ~touching(chosen, True)
    return chosen | (spare & ~touching(spare, lower))


def _odd_levels(across: Indices) -> Mask:
    """The cells at an odd depth of a spanning forest: on a chessboard, all the black squares."""
    from scipy.sparse.csgraph import breadth_first_order

    cells = np.arange(across.shape[1])
    # Cells that the search from the first one does not reach hang on their lowest neighbour.
    ancestor = np.minimum(across.min(axis=0), cells)
    if cells.size:
        graph = _rows(np.ones(across.size), across, cells.size)
        parent = breadth_first_order(graph, 0)[1]
        ancestor = np.where(parent >= 0, parent, ancestor)
    odd = ancestor != cells
    while not np.array_equal(further := ancestor[ancestor], ancestor):
        odd ^= odd[ancestor]
        ancestor = further
    return odd


def _rows(values: Floats, columns: Indices, width: int) -> Any:
    """A SciPy matrix from arrays of shape `(entries a row, rows)`."""
    # Imported here: it takes a tenth of a second, which importing the package need not pay.
    from scipy.sparse import csr_array

    starts = np.arange(0, columns.size + 1, columns.shape[0], dtype=np.int32)
    arrays = (values.T.ravel(), columns.T.ravel(), starts)
    return csr_array(arrays, shape=(columns.shape[1], width))


class Condensation:
    """The matrix `diagonal - couplings` on the cells that are not `eliminated`.

    If any is, the matrix has to be symmetric. Making one is collective; its methods are not.

    Attributes:
        matrix: The Schur complement.
    """

    def __init__(self, grid: Grid, diagonal: Floats, couplings: Floats, eliminated: Mask) -> None:
        self._eliminated = eliminated
        kept, gone = np.flatnonzero(~eliminated), np.flatnonzero(eliminated)
        # The columns are the kept cells and then the ghosts. An eliminated cell has none, and is
        # only ever named with a weight of zero, for which any column will do.
        width = grid.cells.local - gone.size
        column = np.zeros(grid.cells.local, dtype=np.int32)
        column[kept], column[grid.cells.owned :] = np.arange(kept.size), np.arange(kept.size, width)

        # An eliminated cell's value is this weighted mean of its neighbours', plus its own share.
        self._pivots, across = diagonal[gone], grid.across()
        self._means = _rows(couplings[:, gone] / self._pivots, column[across[:, gone]], width)
        across = across[:, kept]
        direct = couplings[:, kept]
        direct[np.pad(eliminated, (0, width - kept.size))[across]] = 0.0
        schur = _rows(np.negative(direct, out=direct), column[across], width)
        del across, direct
        schur.eliminate_zeros()
        schur.sum_duplicates()
        schur = schur + _rows(diagonal[kept][None], column[kept][None], width)
        drawn = self._means.T.tocsr()[: kept.size]
        drawn.data *= self._pivots[drawn.indices]
        drawn = drawn @ self._means
        drawn.sort_indices()
        schur = schur - drawn
        del drawn

        numbers: Floats = np.zeros(grid.cells.owned)
        numbers[kept] = (grid.comm.exscan(kept.size) or 0) + np.arange(kept.size)
        numbers = np.delete(grid.cells.extend(numbers), gone)
        schur.sort_indices()
        self.matrix = square_matrix(grid.comm, schur.indptr, schur.indices, schur.data, numbers)

    def reduce(self, rhs: Floats) -> Floats:
        """The right-hand side for the kept cells."""
        kept = rhs[~self._eliminated]
        return kept + (rhs[self._eliminated] @ self._means)[: kept.size]

    def expand(self, solution: Floats, rhs: Floats) -> Floats:
        """The solution on all owned cells, from that on the kept ones."""
        padded = np.pad(solution, (0, self._means.shape[1] - solution.size))
        full = np.empty(rhs.size)
        full[~self._eliminated] = solution
        full[self._eliminated] = self._means @ padded + rhs[self._eliminated] / self._pivots
        return full
