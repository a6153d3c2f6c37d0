"""The P1 blocks of several unknowns as one matrix, in units in which each unknown is about 1."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.p1_matrix import Operator, P1Matrix
from bpeg_dolfinx.parallel.collective import Floats, largest, max_norm
from bpeg_dolfinx.parallel.petsc_objects import square_matrix


class BlockMatrix(Operator):
    """Vectors hold the unknowns of one vertex after another. Everything is collective.

    Attributes:
        sizes, units: What 1 stands for in each unknown, and in its equation.

    Args:
        own: Each equation's derivative with respect to its own unknown.
        entries: Those of all blocks, `(entries of one, equations, unknowns)`; overwritten.
        sizes: Of the unknowns.
        recipe: The default options of its solver.
        transport: Gives the entries of one block, from which multigrid is to coarsen all.
    """

    def __init__(
        self,
        own: Sequence[P1Matrix],
        entries: Floats,
        sizes: Floats,
        recipe: recipes.Recipe,
        transport: Callable[[], Floats],
    ) -> None:
        self._own, self.recipe, self._transport = own, recipe, transport
        centres = np.array([matrix.largest / np.sqrt(matrix.contrast) for matrix in own])
        self.sizes, self.units = sizes, sizes * centres
        entries *= sizes
        entries /= self.units[:, None]
        comm = own[0].comm
        super().__init__(comm, self._interleaved(entries))
        self.diagonal = (np.column_stack([matrix.diagonal for matrix in own]) / centres).ravel()
        self.largest = largest(comm, self.diagonal)
        self.contrast = self.largest**2
        self.stiffness = max(matrix.stiffness for matrix in own)
        self.condition = max(matrix.condition for matrix in own)
        self.fragile, self.skewness = any(matrix.fragile for matrix in own), 1.0

    def _interleaved(self, entries: Floats) -> PETSc.Mat:
        # Imported here: it takes a tenth of a second, which importing the package need not pay.
        from scipy.sparse import bsr_array

        first, n = self._own[0], len(self._own)
        rows, columns = first.pattern
        shape = (n * (rows.size - 1), n * first.petsc.getSize()[1])
        flat = bsr_array((entries, columns, rows), shape=shape).tocsr()
        return square_matrix(first.comm, flat.indptr, flat.indices, flat.data, n)

    def for_coarsening(self) -> PETSc.Mat:
        """The same transport for every unknown, and no reactions.

        A fast reaction ties the unknowns together, so they need the very same coarse functions.
        """
        entries = self._transport()
        entries = entries / max_norm(self.comm, entries)
        return self._interleaved(entries[:, None, None] * np.eye(len(self._own)))

    def exactly(self, u: Floats) -> Floats:
        return sum(self.column(k, u) for k in range(len(self._own))) + 0 * u

    def column(self, k: int, u: Floats) -> Floats:
        """The product with one unknown's part of `u`, as exact as `exactly`."""
        n, part = len(self._own), np.zeros_like(u)
        part[k::n] = u[k::n]
        product = self.multiply(part)
        product[k::n] = self._own[k].exactly(u[k::n]) * (self.sizes[k] / self.units[k])
        return product
