"""Linear solves with the P1 block, while some vertices are held fixed."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.parallel import Floats, Mask, anywhere, largest
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.p1_block import P1Matrix
from bpeg_dolfinx.solvers import recipes
from bpeg_dolfinx.solvers.linear import DIAGONAL_BOOST, FRAGILE_CONDITION, LinearSolver
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.options import Options


class P1Solver:
    """Solves `A11 d = r` on the vertices that are not held. Every method is collective.

    Held rows and columns are zeroed in a copy of the matrix, not removed. Its size and sparsity
    never change, so one KSP and one multigrid hierarchy serve every active set and time step.
    """

    def __init__(self, comm: MPI.Comm, options: Options, monitor: Monitor, *, closed: bool) -> None:
        self._comm, self._closed = comm, closed
        self._linear = LinearSolver(comm, "p1", options, monitor)
        self._masked: PETSc.Mat | None = None
        self._source: P1Matrix | None = None
        self._held: Mask = np.zeros(0, dtype=bool)
        self._recipe: recipes.Recipe = {}

    def solve(
        self, matrix: P1Matrix, held: Mask, residual: Floats, rtol: float
    ) -> tuple[Floats, float]:
        """`d`, which is zero where held, and an estimate of its relative error."""
        if matrix is not self._source or anywhere(self._comm, held != self._held):
            self._mask(matrix, held)
        fragile = matrix.condition > FRAGILE_CONDITION
        # The preconditioner of a fragile matrix understates just the errors that matter.
        rtol = min(rtol, 1e-10) if fragile else rtol
        d, reduction = self._linear.solve(
            np.where(held, 0.0, residual), rtol, rescue=matrix.must_solve
        )
        d *= _scale(matrix)
        d[held] = 0.0
        rounding = (DIAGONAL_BOOST if self._closed else 1e-15) * matrix.condition
        return d, max(reduction, min(rounding, 1e-3))

    def rescue(self) -> bool:
        """Change to a direct solver, if that is still to be tried."""
        return self._linear.rescue()

    def _mask(self, matrix: P1Matrix, held: Mask) -> None:
        old, c = self._source, matrix.coefficients
        if self._masked is None:
            self._masked = matrix.petsc.copy()
            if matrix.symmetric:
                self._masked.setOption(PETSc.Mat.Option.SPD, True)
                self._masked.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        else:
            matrix.petsc.copy(self._masked, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        scale = _scale(matrix)
        vector = self._masked.createVecLeft()
        vector.array[:] = np.where(held, 0.0, np.sqrt(scale))
        self._masked.diagonalScale(vector, vector)
        fragile = matrix.condition > FRAGILE_CONDITION
        # A closed part can be singular to round-off; its level is the mass constraint's to fix.
        boost = DIAGONAL_BOOST if fragile or self._closed else 0.0
        vector.array[:] = np.where(held, scale, scale * boost) * np.abs(matrix.diagonal)
        self._masked.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        vector.destroy()
        if matrix is not old:
            self._recipe = recipes.for_p1(matrix.stiffness, matrix.contrast, _peclet(c))
        similar = old is not None and old.coefficients.diffusion is c.diffusion
        self._source = None
        held = held.copy()

        def exact(x: Floats) -> Floats:
            product = matrix.apply(np.where(held, 0.0, x))
            return scale * np.where(held, np.abs(matrix.diagonal) * x, product)

        self._linear.set_matrix(
            self._masked, self._recipe, similar=similar, exact=exact if fragile else None
        )
        self._source, self._held = matrix, held


def _scale(matrix: P1Matrix) -> float:
    """The factor that centres the diagonal on 1."""
    return float(np.sqrt(matrix.contrast)) / matrix.largest


def _peclet(c: Coefficients) -> float | None:
    if c.flow is None:
        return None
    moving = c.flow.speed > 0
    numbers = (c.flow.speed * c.grid.cell_size)[moving] / c.diffusion_along(c.flow.mean)[moving] / 2
    return largest(c.grid.comm, numbers)
