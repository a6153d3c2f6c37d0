"""Linear solves with the P1 block, while some vertices are held fixed."""

from weakref import ref

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.linear.ksp import DIAGONAL_BOOST, LinearSolver, Product
from bpeg_dolfinx.linear.p1_matrix import Operator
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, largest, smallest

_SIMILAR = 10.0
"""Multigrid keeps its coarse spaces while the diagonal's shape changes by less than this."""


class P1Solver:
    """Solves `A11 d = r` on the vertices that are not held. Every method is collective.

    Held rows and columns are zeroed in a copy of the matrix, not removed. Its size and sparsity
    never change, so one KSP and one multigrid hierarchy serve every active set and time step.

    Attributes:
        rescues: False while the caller would rather hear of a failure than have it rescued.
    """

    def __init__(self, comm: MPI.Comm, options: Options, monitor: Monitor, *, closed: bool) -> None:
        self._comm, self._closed = comm, closed
        self.linear, self.rescues = LinearSolver(comm, "p1", options, monitor), True
        self._masked: PETSc.Mat | None = None
        self._source: tuple[ref[Operator], Mask, Floats | None] | None = None
        self._shape: Floats | None = None

    def solve(
        self,
        matrix: Operator,
        held: Mask,
        residual: Floats,
        rtol: float,
        extra: Floats | None = None,
        coupling: Product | None = None,
    ) -> tuple[Floats, float]:
        """`d`, and an estimate of its relative error.

        Args:
            matrix, held: `A11`, whose held rows and columns are replaced by their diagonal.
            residual, rtol: The right-hand side, and the linear tolerance.
            extra: A diagonal that the operator adds, for the preconditioner.
            coupling: The whole operator, if it is not that matrix.
        """
        old = self._source
        changed = old is None or old[0]() is not matrix or old[2] is not extra
        if changed or (old is not None and anywhere(self._comm, held != old[1])):
            self._mask(matrix, held, extra)
        scale = _scale(matrix)

        def product(x: Floats) -> Floats:
            if coupling is None:
                y = np.where(held, matrix.diagonal * x, matrix.apply(np.where(held, 0.0, x)))
                return scale * y
            boost = DIAGONAL_BOOST * (self._closed and not matrix.fragile)
            return scale * (coupling(x) + boost * matrix.diagonal * x)

        d, reduction = self.linear.solve(
            residual,
            # The preconditioner of a fragile matrix understates just the errors that matter.
            min(rtol, 1e-10) if matrix.fragile else rtol,
            product if matrix.fragile or coupling else None,
            symmetric=coupling is None,
            rescue=self.rescues,
        )
        rounding = (DIAGONAL_BOOST if self._closed else 1e-15) * matrix.condition
        return scale * d, max(reduction, min(rounding, 1e-3))

    def forget(self) -> None:
        """Get ready for matrices of another pattern."""
        self.linear.release()
        self._masked = self._source = self._shape = None

    def _mask(self, matrix: Operator, held: Mask, extra: Floats | None) -> None:
        self._source = None
        if self._masked is None:
            self._masked = matrix.blank()
        for option in (PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SPD):
            self._masked.setOption(option, matrix.skewness == 0)
        similar = False
        if self._shape is not None:
            change = matrix.diagonal / self._shape
            similar = largest(self._comm, change) < _SIMILAR * smallest(self._comm, change)
        same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        fresh = self.linear.set_matrix(
            self._masked, matrix.recipe, similar=similar or matrix.petsc.getBlockSize() > 1
        )
        if fresh and self.linear.coarsens and (model := matrix.for_coarsening()) is not None:
            model.copy(self._masked, same)
            model.destroy()
            self.linear.coarsen()
        matrix.petsc.copy(self._masked, same)
        scale, vector = _scale(matrix), self._masked.createVecLeft()
        vector.array[:] = np.where(held, 0.0, np.sqrt(scale))
        self._masked.diagonalScale(vector, vector)
        # A closed part can be singular to round-off; its level is the total balance's to fix.
        boost = DIAGONAL_BOOST * (matrix.fragile or self._closed)
        added = boost * matrix.diagonal + (0.0 if extra is None else extra)
        vector.array[:] = scale * np.where(held, matrix.diagonal, added)
        self._masked.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        vector.destroy()
        self._shape = self._shape if similar else matrix.diagonal
        self._source = ref(matrix), held.copy(), extra


def _scale(matrix: Operator) -> float:
    """The factor that centres the diagonal on 1."""
    return float(np.sqrt(matrix.contrast)) / matrix.largest
