"""`A11`, the P1 block, and what its solvers need to know about it."""

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from bpeg_dolfinx.linear.ksp import FRAGILE_CONDITION, Product
from bpeg_dolfinx.parallel.collective import Floats, Mask, largest, max_norm, smallest
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.parallel.petsc_objects import square_matrix
from bpeg_dolfinx.topology.grid import Grid


class P1Matrix:
    """A matrix on all vertices, Dirichlet ones too. Vectors are owned values; all is collective.

    Attributes:
        diagonal: The size of each row: a scale, not a pivot.
        stiffness: The largest diagonal entry over its row sum: about the condition number
            that Jacobi leaves, and infinite without a reaction.
        contrast: The largest diagonal entry over the smallest.
        condition: A rough upper estimate of the condition number after diagonal scaling.
        skewness: About the largest asymmetry of a row over its diagonal; zero if symmetric.
        fragile: Whether the round-off of the entries would change the solution.

    Args:
        grid: The mesh.
        assembled: The entries.
        row_sums: `A 1`, from its own integrals.
        exact: The product, computed from differences.
        fixed: The Dirichlet vertices.
        shift: Added to the diagonal.
    """

    def __init__(
        self,
        grid: Grid,
        assembled: la.MatrixCSR,
        row_sums: Floats,
        exact: Product,
        fixed: Mask,
        shift: Floats | float = 0.0,
    ) -> None:
        comm = self.comm = grid.comm
        self._exact, self._shift = exact, shift
        rows = assembled.indptr[: grid.vertices.owned + 1]
        # A row also reaches vertices that lie in no local cell, so columns have their own ghosts.
        numbers = Ghosts(comm, assembled.index_map(1)).global_indices()
        entries = assembled.data[: rows[-1]].copy()
        self.petsc = square_matrix(comm, rows, numbers[assembled.indices[: rows[-1]]], entries)
        self._x, self._y = self.petsc.createVecs()
        self._x.array[:] = shift
        self.petsc.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        self.petsc.getDiagonal(self._y)
        # Convection, or a source that grows with u, can cancel a diagonal entry.
        sizes = np.add.reduceat(np.abs(entries), rows[:-1]) if entries.size else entries
        self.diagonal = np.maximum(np.abs(self._y.array_r), 0.25 * sizes)

        weakest = smallest(comm, ((row_sums + shift) / self.diagonal)[~fixed])
        self.stiffness = max(1 / weakest, 0.1) if weakest > 0 else np.inf
        self.largest = largest(comm, self.diagonal)
        self.contrast = self.largest / smallest(comm, self.diagonal)
        # Only the rows in which diffusion dominates lose digits.
        stiff = largest(comm, self.diagonal[row_sums + shift < 1e-3 * self.diagonal])
        spread = max(stiff / self.largest * self.contrast, 1.0)
        self.condition = min(self.stiffness, spread * grid.cells_across**2)
        self.fragile = self.condition > FRAGILE_CONDITION
        probe = np.random.default_rng(comm.rank).random(fixed.size)
        skew = self.multiply(probe) - self.multiply(probe, transpose=True)
        skewness = max_norm(comm, (skew / self.diagonal)[~fixed])
        self.skewness = skewness if skewness > 1e-13 else 0.0

    def multiply(self, u: Floats, *, transpose: bool = False) -> Floats:
        """The product with the assembled entries."""
        self._x.array[:] = u
        (self.petsc.multTranspose if transpose else self.petsc.mult)(self._x, self._y)
        return self._y.array_r.copy()

    def exactly(self, u: Floats) -> Floats:
        """The product, accurate relative to the differences of `u`, whatever its level."""
        return self._exact(u) + self._shift * u

    def apply(self, u: Floats) -> Floats:
        """The cheaper product that is accurate enough."""
        return self.exactly(u) if self.fragile else self.multiply(u)
