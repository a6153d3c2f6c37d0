"""Room for the P1 blocks of some unknowns as one matrix, which is made once and refilled."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.parallel.petsc_objects import square_matrix
from bpeg_dolfinx.topology.assembler import Assembler
from bpeg_dolfinx.topology.grid import Grid


class Blocks:
    """`n` by `n` blocks of P1's pattern, vertex after vertex. Every method is collective.

    DOLFINx could interleave them only from one form on a vector space, which would compile and
    assemble the blocks that are zero too.

    Attributes:
        vectors: Two that fit the `matrix`, once there is one.
    """

    def __init__(self, grid: Grid, n: int, forms: Sequence[Assembler]) -> None:
        self._comm, self.n, self._grid = grid.comm, n, grid
        self._forms = [form.compiled for form in forms[: 1 if grid.cut is None else None]]
        self._assembled: la.MatrixCSR | None = self._new()
        self._matrix: PETSc.Mat | None = None
        rows = self._rows = self._assembled.indptr[: grid.vertices.owned + 1].copy()
        # A row also reaches vertices that lie in no local cell, so columns have their own ghosts.
        numbers = Ghosts(grid.comm, self._assembled.index_map(1)).global_indices()
        columns, lengths = numbers[self._assembled.indices[: rows[-1]]], np.diff(rows)
        self._csr = (n * n * rows).astype(numbers.dtype), columns
        self._values = np.zeros(n * n * rows[-1])
        if n > 1:
            starts = np.cumsum(np.append(0, np.repeat(n * lengths, n))).astype(numbers.dtype)
            # The column numbers go where the entries will, so they borrow the entries' array.
            for k, j in np.ndindex(n, n):
                self._place(k, j, float(n) * columns + j, self._values)
            self._csr = starts, self._values.astype(numbers.dtype)
            self._values[:] = 0.0

    def assemble(self, equation: int, unknown: int, form: Assembler) -> Floats:
        """Put a form into one block, and return the sums of its rows, and of their magnitudes."""
        return self._place(equation, unknown, self._entries(form), self._values)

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

    def repeated(self, form: Assembler) -> PETSc.Mat:
        """Another matrix, with this form in each block of the diagonal."""
        values, entries = np.zeros_like(self._values), self._entries(form)
        for k in range(self.n):
            self._place(k, k, entries, values)
        return square_matrix(self._comm, *self._csr, values, self.n)

    def _entries(self, form: Assembler) -> Floats:
        assembled = self._assembled = self._assembled or self._new()
        assembled.data[:] = 0.0
        form.add_matrix(assembled)
        if self._comm.size > 1:  # On one rank it would still call MPI
            assembled.scatter_reverse()
        return assembled.data[: self._rows[-1]]

    def _new(self) -> la.MatrixCSR:
        """With cuts, each block has a pattern of its own, and gets room for those of all."""
        pattern = fem.create_sparsity_pattern(self._forms[0])
        for form in self._forms[1:]:
            fem.build_sparsity_pattern(pattern, form)
        if self._grid.cut is not None:
            pattern.insert_diagonal(np.arange(self._grid.vertices.owned, dtype=np.int32))
        pattern.finalize()
        return la.matrix_csr(pattern)

    def _place(self, equation: int, unknown: int, entries: Floats, values: Floats) -> Floats:
        sums, block = np.empty((2, self._rows.size - 1)), (self.n, equation, unknown)
        kernels.place_block(sums.shape[1], self._rows, entries, *block, values, sums)
        return sums
