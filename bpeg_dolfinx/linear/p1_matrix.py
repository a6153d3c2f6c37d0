"""`A11`, the P1 block, and what its solvers need to know about it."""

from abc import ABC, abstractmethod

from mpi4py import MPI

import numpy as np
from dolfinx import la
from petsc4py import PETSc

from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.ksp import FRAGILE_CONDITION, Product
from bpeg_dolfinx.native import library
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, largest, max_norm, smallest
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.parallel.petsc_objects import square_matrix
from bpeg_dolfinx.topology.grid import Grid


def row_sizes(rows: Indices, entries: Floats) -> Floats:
    """The sum of the magnitudes in each row of a matrix in CSR form."""
    sizes = np.empty(rows.size - 1)
    library.call("row_sizes", "nldd", sizes.size, rows.astype(np.int64, copy=False), entries, sizes)
    return sizes


class Operator(ABC):
    """A matrix on all vertices, Dirichlet ones too. Vectors are owned values; all is collective.

    Attributes:
        diagonal: The size of each row: a scale, not a pivot.
        stiffness: The largest diagonal entry over its row sum: about the condition number
            that Jacobi leaves, and infinite without a reaction.
        contrast: The largest diagonal entry over the smallest.
        condition: A rough upper estimate of the condition number after diagonal scaling.
        skewness: About the largest asymmetry of a row over its diagonal; zero if symmetric.
        fragile: Whether the round-off of the entries would change the solution.
        recipe: The default options of its solver.
    """

    diagonal: Floats
    stiffness: float
    largest: float
    contrast: float
    condition: float
    skewness: float
    fragile: bool
    recipe: recipes.Recipe

    def __init__(self, comm: MPI.Comm, petsc: PETSc.Mat) -> None:
        self.comm, self.petsc = comm, petsc
        self._x, self._y = petsc.createVecs()

    def multiply(self, u: Floats, *, transpose: bool = False) -> Floats:
        """The product with the assembled entries."""
        self._x.array[:] = u
        (self.petsc.multTranspose if transpose else self.petsc.mult)(self._x, self._y)
        return self._y.array_r.copy()

    @abstractmethod
    def exactly(self, u: Floats) -> Floats:
        """The product, accurate relative to the differences of `u`, whatever its level."""

    def blank(self) -> PETSc.Mat:
        """A matrix of the same pattern."""
        return self.petsc.duplicate()

    def for_coarsening(self) -> PETSc.Mat | None:
        """A matrix of the same pattern from which multigrid had better take its coarse spaces."""
        return None

    def apply(self, u: Floats) -> Floats:
        """The cheaper product that is accurate enough."""
        return self.exactly(u) if self.fragile else self.multiply(u)


class P1Matrix(Operator):
    """That of one unknown.

    Attributes:
        pattern, entries: Its owned rows in CSR form, with global columns.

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
        comm = grid.comm
        self._exact, self._shift = exact, shift
        rows = assembled.indptr[: grid.vertices.owned + 1]
        # A row also reaches vertices that lie in no local cell, so columns have their own ghosts.
        numbers = Ghosts(comm, assembled.index_map(1)).global_indices()
        entries, columns = assembled.data[: rows[-1]].copy(), assembled.indices[: rows[-1]]
        if np.any(shift):
            entries[columns == np.repeat(np.arange(fixed.size), np.diff(rows))] += shift
        self.pattern, self.entries = (rows.astype(numbers.dtype), numbers[columns]), entries
        super().__init__(comm, square_matrix(comm, *self.pattern, entries))
        self.petsc.getDiagonal(self._y)
        # Convection, or a source that grows with u, can cancel a diagonal entry.
        self.diagonal = np.maximum(np.abs(self._y.array_r), 0.25 * row_sizes(rows, entries))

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
        self.recipe = recipes.for_p1(self.stiffness, self.contrast, self.skewness)

    def exactly(self, u: Floats) -> Floats:
        return self._exact(u) + self._shift * u


class Submatrix(Operator):
    """The rows and columns of some owned vertices, of a matrix that is not fragile."""

    def __init__(self, whole: Operator, rows: Indices) -> None:
        numbers = (whole.petsc.owner_range[0] + rows).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(numbers, comm=whole.comm)
        super().__init__(whole.comm, whole.petsc.createSubMatrix(chosen, chosen))
        chosen.destroy()
        self.diagonal, self.recipe, self.fragile = whole.diagonal[rows], whole.recipe, False
        self.stiffness, self.condition = whole.stiffness, whole.condition
        self.largest, self.contrast, self.skewness = whole.largest, whole.contrast, whole.skewness

    def exactly(self, u: Floats) -> Floats:
        return self.multiply(u)
