"""`A11`, the P1 block: assembled from the UFL form, and applied without losing digits."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from bpeg_dolfinx.parallel import Floats, Indices, largest, smallest
from bpeg_dolfinx.scheme import forms
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.fields import Fields
from bpeg_dolfinx.scheme.ghosts import Ghosts
from bpeg_dolfinx.scheme.grid import Grid, blocks
from bpeg_dolfinx.scheme.petsc_objects import square_matrix
from bpeg_dolfinx.scheme.quadrature import Rule

_WELL_CONDITIONED = 1e3
"""Up to this `stiffness`, a plain matrix product loses no digits that matter."""


class Pattern:
    """The sparsity of the owned rows, which all P1 matrices of a solver share."""

    def __init__(self, grid: Grid, matrix: la.MatrixCSR) -> None:
        self.grid = grid
        self.rows = matrix.indptr[: grid.vertices.owned + 1].astype(PETSc.IntType)
        self.columns = matrix.indices[: self.rows[-1]].copy()
        # A row also reaches vertices that lie in no local cell, so columns have their own ghosts.
        self.ghosts = Ghosts(grid.comm, matrix.index_map(1))


class P1Matrix:
    """A matrix on all vertices, Dirichlet ones too. Vectors are owned values; all is collective.

    Attributes:
        row_sums, column_sums: `A 1` and `A^T 1`, from their own integrals. Adding up the
            entries would bury them in the round-off of the diffusion, which cancels.
        stiffness: The largest diagonal entry over its row sum: about the condition number
            that Jacobi leaves, and infinite without a reaction.
        contrast: The largest diagonal entry over the smallest.
        must_solve: False if the caller would rather hear of a failure than have it rescued.
        condition: A rough upper estimate of the condition number after diagonal scaling.
    """

    def __init__(
        self,
        pattern: Pattern,
        entries: Floats,
        row_sums: Floats,
        column_sums: Floats,
        coefficients: Coefficients,
    ) -> None:
        self.pattern, self.entries, self.coefficients = pattern, entries, coefficients
        self.row_sums, self.column_sums = row_sums, column_sums
        self.must_solve = True
        comm = self.comm = pattern.grid.comm
        numbers = pattern.ghosts.global_indices()
        self.petsc = square_matrix(comm, pattern.rows, pattern.columns, entries, numbers)
        self._x, self._y = self.petsc.createVecs()
        self.petsc.getDiagonal(self._y)
        # Convection can cancel a diagonal entry on the boundary; this one is a scale, not a pivot.
        self.diagonal = self._y.array.copy()
        if not self.symmetric:
            self.diagonal = np.maximum(
                self.diagonal, 0.25 * _sum_rows(np.abs(entries), pattern.rows)
            )
        weakest = smallest(comm, row_sums / np.abs(self.diagonal))
        self.stiffness = 1 / weakest if weakest > 0 else np.inf
        self.largest = largest(comm, np.abs(self.diagonal))
        self.contrast = self.largest / smallest(comm, np.abs(self.diagonal))
        self.condition = min(self.stiffness, self.contrast * pattern.grid.cells_across**2)

    @property
    def symmetric(self) -> bool:
        return self.coefficients.flow is None

    def apply(self, u: Floats) -> Floats:
        """`A u`, accurate relative to the differences of `u`, whatever constant it sits on."""
        if self.stiffness <= _WELL_CONDITIONED:
            return self.multiply(u)
        return self._exchanges(u, np.positive) + self.row_sums * u

    def multiply(self, u: Floats, *, transpose: bool = False) -> Floats:
        """The plain product, for corrections and other vectors that sit on no large constant."""
        product = np.empty(u.size)
        self._x.placeArray(np.ascontiguousarray(u))
        self._y.placeArray(product)
        (self.petsc.multTranspose if transpose else self.petsc.mult)(self._x, self._y)
        self._x.resetArray()
        self._y.resetArray()
        return product

    def terms(self, u: Floats) -> Floats:
        """The sum of the magnitudes of the terms in each row of `apply`."""
        return self._exchanges(u, np.absolute) + np.abs(self.row_sums * u)

    def _exchanges(self, u: Floats, function: np.ufunc) -> Floats:
        """The sum over each row of `function(a_ij (u_j - u_i))`."""
        pattern, sums = self.pattern, np.empty(u.size)
        extended = pattern.ghosts.extend(u)
        for block in blocks(u.size, 8192):
            rows = pattern.rows[block.start : block.stop + 1]
            entries = slice(rows[0], rows[-1])
            exchanges = extended.take(pattern.columns[entries])
            exchanges -= np.repeat(u[block], np.diff(rows))
            exchanges *= self.entries[entries]
            sums[block] = _sum_rows(function(exchanges), rows)
        return sums

    @cached_property
    def free_sums(self) -> tuple[Floats, Floats]:
        """The row and column sums of the matrix without its Dirichlet rows and columns."""
        fixed = self.coefficients.boundary.fixed
        indicator = np.zeros(self.row_sums.size)
        indicator[fixed] = 1.0
        rows = self.row_sums - self.multiply(indicator)
        columns = self.column_sums - self.multiply(indicator, transpose=True)
        rows[fixed] = columns[fixed] = 0.0
        return rows, columns


class P1Assembler:
    """Makes P1 matrices, compiling each form once. Collective."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._fields = Fields(grid)
        self._w, self._v = ufl.TrialFunction(grid.spaces.p1), ufl.TestFunction(grid.spaces.p1)
        self._compiled: dict[tuple[int, ...], fem.Form] = {}
        self._storage: la.MatrixCSR | None = None
        self._pattern: Pattern | None = None

    def assemble(self, c: Coefficients) -> P1Matrix:
        """`a_h(phi_j, phi_i)`."""
        grid, boundary = self._grid, c.boundary
        matrix, pattern = self._assemble(
            forms.cell_terms(self._fields.form_data(c), self._w, self._v)
        )
        rows, columns = np.broadcast_arrays(boundary.vertices[:, None], boundary.vertices[None])
        positions = _positions(matrix, rows.ravel(), columns.ravel())
        np.add.at(matrix.data, positions, boundary.robin_matrices(c.robin).ravel())
        row_sums = column_sums = c.add_up(c.stabilised(c.uptake_moments), c.robin_moments)
        if c.flow is not None:
            outflow = (c.flow.vertices[:, grid.exterior], c.flow.moments[:, grid.exterior])
            column_sums = c.add_up(c.reaction_moments, c.robin_moments) + grid.add_up(*outflow)
        return P1Matrix(pattern, _owned_entries(matrix, pattern), row_sums, column_sums, c)

    def with_reaction(self, base: P1Matrix, samples: Floats, rule: Rule) -> P1Matrix:
        """`base` plus a further reaction term."""
        c, grid = base.coefficients, self._grid
        extra = self._fields.sampled("extra", samples, rule)
        s = None if c.flow is None else self._fields.form_data(c).s
        matrix, pattern = self._assemble(forms.reaction_term(extra, s, self._w, self._v))
        moments = rule.moments(samples, grid.volume)
        columns = grid.add_corners(moments)
        rows = columns if c.flow is None else grid.add_corners(c.stabilised(moments))
        entries = base.entries + _owned_entries(matrix, pattern)
        return P1Matrix(pattern, entries, base.row_sums + rows, base.column_sums + columns, c)

    def _assemble(self, form: ufl.Form) -> tuple[la.MatrixCSR, Pattern]:
        key = tuple(map(id, (*form.coefficients(), *form.constants())))
        if key not in self._compiled:
            self._compiled[key] = fem.form(form)
        matrix = self._storage or fem.create_matrix(self._compiled[key])
        if self._pattern is None:
            self._pattern = Pattern(self._grid, matrix)
        else:
            # Most solvers assemble once; the storage is worth keeping only after a second time.
            self._storage = matrix
            matrix.set_value(0.0)
        fem.assemble_matrix(matrix, self._compiled[key])
        return matrix, self._pattern


def _sum_rows(entries: Floats, rows: Indices) -> Floats:
    return np.add.reduceat(entries, rows[:-1] - rows[0]) if entries.size else entries


def _owned_entries(matrix: la.MatrixCSR, pattern: Pattern) -> Floats:
    matrix.scatter_reverse()
    return matrix.data[: pattern.rows[-1]].copy()


def _positions(matrix: la.MatrixCSR, rows: Indices, columns: Indices) -> Indices:
    """Where these entries are stored, by walking along all their rows at once."""
    positions = matrix.indptr[rows]
    while (missed := matrix.indices[positions] != columns).any():
        positions += missed
    return positions
