"""Linear solves with the P1 block, while some vertices stand still."""

from functools import partial
from weakref import ref

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.ksp import DIAGONAL_BOOST, LinearSolver, Product
from bpeg_dolfinx.linear.p1_matrix import P1Matrix
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, largest, smallest

_SIMILAR = 10.0
"""Multigrid keeps its coarse spaces while the diagonal's shape changes by less than this."""

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class P1Solver:
    """Solves `A11 d = r` on the vertices that are not fixed. Every method is collective.

    Fixed rows and columns are scaled to zero in a copy of the matrix, in the same pass that brings
    it to units of about 1; MatZeroRowsColumns would be a second one. Its size and sparsity never
    change, so one KSP and one multigrid hierarchy serve every active set and time step.

    Attributes:
        rescues: False if the caller would rather hear of a failure than have it rescued.
    """

    def __init__(self, comm: MPI.Comm, options: Options, monitor: Monitor, *, closed: bool) -> None:
        self._comm, self._closed = comm, closed
        self.linear, self.rescues = LinearSolver(comm, "p1", options, monitor), True
        self._masked: PETSc.Mat | None = None
        self._source: tuple[ref[P1Matrix], Mask, Floats | None] | None = None
        self._shape: Floats | None = None
        self._scaled = Memo[None]()

    def solve(
        self,
        matrix: P1Matrix,
        fixed: Mask,
        residual: Floats,
        rtol: float,
        extra: Floats | None = None,
        coupling: Product | None = None,
    ) -> tuple[Floats, float]:
        """`d`, and an estimate of its relative error.

        Args:
            matrix, fixed: `A11`, whose fixed rows and columns are replaced by their diagonal.
            residual, rtol: The right-hand side, and the linear tolerance.
            extra: A diagonal that the operator adds, for the preconditioner.
            coupling: The whole operator, if it is not that matrix.
        """
        old = self._source
        changed = old is None or old[0]() is not matrix or old[2] is not extra
        if changed or (old is not None and anywhere(self._comm, fixed != old[1])):
            self._mask(matrix, fixed, extra)

        def physical(x: Floats) -> Floats:
            return np.multiply(x.reshape(fixed.T.shape).T, self._sizes, order="C")

        def product(scaled: Floats) -> Floats:
            x = physical(scaled)
            if coupling is None:
                y = np.where(fixed, matrix.diagonal * x, matrix.apply(np.where(fixed, 0.0, x)))
            else:
                y = coupling(x)
                if self._closed and not matrix.fragile:
                    y += DIAGONAL_BOOST * matrix.diagonal * x
            return (y / matrix.units).T.ravel()

        d, reduction = self.linear.solve(
            (residual / matrix.units).T.ravel(),
            # The preconditioner of a fragile matrix understates just the errors that matter.
            min(rtol, 1e-10) if matrix.fragile else rtol,
            product if matrix.fragile or coupling else None,
            symmetric=coupling is None,
            rescue=self.rescues,
        )
        rounding = (DIAGONAL_BOOST if self._closed else 1e-15) * matrix.condition
        return physical(d), max(reduction, min(rounding, 1e-3))

    def _mask(self, matrix: P1Matrix, fixed: Mask, extra: Floats | None) -> None:
        self._source, masked = None, self._masked or matrix.petsc.duplicate()
        if self._masked is None:
            self._masked, self._vectors = masked, [masked.createVecLeft() for _ in range(3)]
        self._scaled([matrix.diagonal, fixed, extra], partial(self._scale, matrix, fixed, extra))
        matrix.petsc.copy(masked, _SAME)
        masked.diagonalScale(*self._vectors[:2])
        masked.setDiagonal(self._vectors[2], PETSc.InsertMode.ADD_VALUES)
        self._source = ref(matrix), fixed.copy(), extra

    def _scale(self, matrix: P1Matrix, fixed: Mask, extra: Floats | None) -> None:
        """Choose the solver, the factors of the rows and columns, and what the diagonal gains."""
        self._sizes = matrix.sizes
        if matrix.small and self.linear.ours_to_choose:
            self.linear.set_matrix(self._masked, recipes.for_small(self._comm.size), similar=True)
        else:
            # Multigrid's coarse functions are constants, so those have to be at rest.
            self._sizes = matrix.sizes * matrix.partition
            self._prepare_iterative(matrix, self._masked)
        # A closed part can be singular to round-off; its level is the total balance's to fix.
        added = DIAGONAL_BOOST * (matrix.fragile or self._closed) * matrix.diagonal
        added = np.where(fixed, matrix.diagonal, added if extra is None else added + extra)
        factors = ~fixed / matrix.units, ~fixed * self._sizes, added * (self._sizes / matrix.units)
        for vector, values in zip(self._vectors, factors, strict=True):
            vector.array_w[:] = values.T.ravel()

    def _prepare_iterative(self, matrix: P1Matrix, masked: PETSc.Mat) -> None:
        coupled = similar = len(matrix.sizes) > 1
        for option in (PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SPD):
            masked.setOption(option, not (coupled or matrix.interfaces) and matrix.skewness == 0)
        if self._shape is not None and not coupled:
            change = matrix.diagonal / self._shape
            similar = largest(self._comm, change) < _SIMILAR * smallest(self._comm, change)
        self._shape = self._shape if similar else matrix.diagonal
        fresh = self.linear.set_matrix(masked, matrix.recipe, similar=similar)
        if fresh and coupled and not matrix.interfaces and self.linear.coarsens:
            # A fast reaction ties the unknowns together, so they need the same coarse functions.
            model = matrix.transport()
            model.copy(masked, _SAME)
            model.destroy()
            masked.scale(1 / masked.norm(PETSc.NormType.INFINITY))
            self.linear.coarsen()
