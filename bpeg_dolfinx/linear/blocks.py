"""Room for the P1 blocks of some unknowns as one matrix, which is made once and refilled."""

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from bpeg_dolfinx.native import library
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.parallel.petsc_objects import square_matrix
from bpeg_dolfinx.topology.grid import Grid


class Blocks:
    """`n` by `n` blocks of P1's pattern, vertex after vertex. Every method is collective.

    DOLFINx could interleave them only from one form on a vector space, which would compile and
    assemble the blocks that are zero too.

    Attributes:
        vectors: Two that fit the `matrix`, once there is one.
    """

    def __init__(self, grid: Grid, n: int, form: fem.Form) -> None:
        self._comm, self.n = grid.comm, n
        self._assembled: la.MatrixCSR | None = fem.create_matrix(form)
        self._matrix: PETSc.Mat | None = None
        rows = self._rows = self._assembled.indptr[: grid.vertices.owned + 1].copy()
        # A row also reaches vertices that lie in no local cell, so columns have their own ghosts.
        numbers = Ghosts(grid.comm, self._assembled.index_map(1)).global_indices()
        columns, lengths = numbers[self._assembled.indices[: rows[-1]]], np.diff(rows)
        self._csr = (n * n * rows).astype(numbers.dtype), columns
        self._values = np.zeros(n * n * rows[-1])
        if n > 1:
            # Where each entry of block (0, 0) goes, and how much further on that of the next row.
            self._first = n * (np.arange(rows[-1]) + np.repeat((n - 1) * rows[:-1], lengths))
            self._next = np.repeat(n * lengths, lengths)
            starts = np.cumsum(np.append(0, np.repeat(n * lengths, n))).astype(numbers.dtype)
            self._csr = starts, np.empty(self._values.size, numbers.dtype)
            for k, j in np.ndindex(n, n):
                self._csr[1][self._place(k, j)] = n * columns + j

    def assemble(self, equation: int, unknown: int, form: fem.Form) -> Floats:
        """Put a form into one block, and return the sum of the magnitudes in each of its rows."""
        entries, sizes = self._entries(form), np.empty(self._rows.size - 1)
        self._values[self._place(equation, unknown)] = entries
        library.call("row_sizes", "nldd", sizes.size, self._rows, entries, sizes)
        return sizes

    def matrix(self) -> PETSc.Mat:
        """The same matrix every time, with the blocks as they are now."""
        if self._matrix is None:
            self._matrix = square_matrix(self._comm, *self._csr, self._values, self.n)
            self.vectors = self._matrix.createVecs()
            # A single solve of a linear problem has better use for that memory.
            self._assembled = None if self.n == 1 else self._assembled
            return self._matrix
        if self._comm.size > 1:  # On one rank it shares the values
            self._matrix.setValuesCSR(*self._csr, self._values)
        self._matrix.assemble()
        return self._matrix

    def repeated(self, form: fem.Form) -> PETSc.Mat:
        """Another matrix, with this form in each block of the diagonal."""
        values, entries = np.zeros_like(self._values), self._entries(form)
        for k in range(self.n):
            values[self._place(k, k)] = entries
        return square_matrix(self._comm, *self._csr, values, self.n)

    def _entries(self, form: fem.Form) -> Floats:
        assembled = self._assembled = self._assembled or fem.create_matrix(form)
        assembled.data[:] = 0.0
        fem.assemble_matrix(assembled, form)
        assembled.scatter_reverse()
        return assembled.data[: self._rows[-1]]

    def _place(self, equation: int, unknown: int) -> np.ndarray | slice:
        return slice(None) if self.n == 1 else self._first + (equation * self._next + unknown)
