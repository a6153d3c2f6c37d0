"""The P1 blocks of several unknowns as one matrix, in units in which each unknown is about 1."""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.p1_matrix import Operator, P1Matrix
from bpeg_dolfinx.parallel.collective import Floats, largest, max_norm
from bpeg_dolfinx.parallel.petsc_objects import square_matrix


class Blocks:
    """Room for the entries of `n` by `n` blocks of one pattern, as one matrix in CSR form."""

    def __init__(self, first: P1Matrix, n: int) -> None:
        (rows, columns), self._comm, self.n = first.pattern, first.comm, n
        lengths = np.diff(rows)
        # Where each entry of block (0, 0) goes, and how much further on that of the next equation.
        self._first = n * (
            np.arange(rows[-1]) + np.repeat((n - 1) * rows[:-1].astype(int), lengths)
        )
        self._next = np.repeat(n * lengths, lengths)
        self._rows = np.cumsum(np.append(0, np.repeat(n * lengths, n))).astype(rows.dtype)
        self._columns, self._values = (
            np.empty(self._rows[-1], columns.dtype),
            np.zeros(self._rows[-1]),
        )
        for k, j in np.ndindex(n, n):
            self._columns[self._first + (k * self._next + j)] = n * columns + j

    def set(self, equation: int, unknown: int, entries: Floats | float) -> None:
        self._values[self._first + (equation * self._next + unknown)] = entries

    def matrix(self) -> PETSc.Mat:
        """It may share the entries, and so holds only until they are set again. Collective."""
        return square_matrix(self._comm, self._rows, self._columns, self._values, self.n)

    def repeated(self, entries: Floats | float) -> PETSc.Mat:
        """A matrix of its own with these entries in each block of the diagonal. Collective."""
        other = copy(self)
        other._values = np.zeros_like(self._values)
        for k in range(self.n):
            other.set(k, k, entries)
        return other.matrix()


class BlockMatrix(Operator):
    """Vectors hold the unknowns of one vertex after another. Everything is collective.

    Attributes:
        sizes, units: What 1 stands for in each unknown, and in its equation.

    Args:
        own: Each equation's derivative with respect to its own unknown.
        blocks: The entries of all blocks, in physical units; overwritten.
        sizes: Of the unknowns.
        recipe: The default options of its solver.
        transport: Gives the entries of one block, from which multigrid is to coarsen all.
    """

    def __init__(
        self,
        own: Sequence[P1Matrix],
        blocks: Blocks,
        sizes: Floats,
        recipe: recipes.Recipe,
        transport: Callable[[], Floats],
    ) -> None:
        comm = own[0].comm
        super().__init__(comm, blocks.matrix())
        self._own, self._blocks, self.recipe, self._transport = own, blocks, recipe, transport
        centres = np.array([matrix.largest / np.sqrt(matrix.contrast) for matrix in own])
        self.sizes, self.units = sizes, sizes * centres
        self._x.array.reshape(-1, len(own))[:], self._y.array.reshape(-1, len(own))[:] = (
            sizes,
            1 / self.units,
        )
        self.petsc.diagonalScale(self._y, self._x)
        self.diagonal = (np.column_stack([matrix.diagonal for matrix in own]) / centres).ravel()
        self.largest = largest(comm, self.diagonal)
        self.contrast = self.largest**2
        self.stiffness = max(matrix.stiffness for matrix in own)
        self.condition = max(matrix.condition for matrix in own)
        self.fragile, self.skewness = any(matrix.fragile for matrix in own), 1.0

    def blank(self) -> PETSc.Mat:
        return self._blocks.repeated(0.0)

    def for_coarsening(self) -> PETSc.Mat:
        """The same transport for every unknown, and no reactions.

        A fast reaction ties the unknowns together, so they need the very same coarse functions.
        """
        entries = self._transport()
        return self._blocks.repeated(entries / max_norm(self.comm, entries))

    def exactly(self, u: Floats) -> Floats:
        return sum((self.column(k, u, exact=True) for k in range(len(self._own))), 0 * u)

    def column(self, k: int, u: Floats, *, exact: bool) -> Floats:
        """The product with one unknown's part of `u`, as `exactly` or as `multiply` gives it."""
        n, part = len(self._own), np.zeros_like(u)
        part[k::n] = u[k::n]
        product = self.multiply(part)
        if exact:
            product[k::n] = self._own[k].exactly(u[k::n]) * (self.sizes[k] / self.units[k])
        return product
