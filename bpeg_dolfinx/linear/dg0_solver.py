"""Linear solves with one unknown a cell."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.ksp import DIAGONAL_BOOST, FRAGILE_CONDITION, LinearSolver, Product
from bpeg_dolfinx.parallel.collective import Floats, largest, smallest
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.parts import Parts


class DG0Solver:
    """Solves `A00 d = r`. Every method is collective.

    On a closed part `A00` is singular or nearly so, and the constant belongs to the P1 part. We
    ground one cell of each such part, which leaves a well-posed matrix for any solver, and then
    undo the grounding exactly by the multiple of its own response that meets the gauge.

    Args:
        grid, parts: The mesh.
        linear: The KSP to use; this takes it over until the next `DG0Solver` does.
        matrix: `A00`, which is overwritten.
        symmetric: Whether it is.
        absorption: `a_h(1_T, 1)`, or `None` for a plain graph Laplacian. The gauge is
            `a_h(d, 1) = 0`, or a mean of zero where that says nothing.
    """

    def __init__(
        self,
        grid: Grid,
        parts: Parts,
        linear: LinearSolver,
        matrix: PETSc.Mat,
        *,
        symmetric: bool = True,
        absorption: Floats | None = None,
    ) -> None:
        self._grid, self._parts, self._linear = grid, parts, linear
        vector = matrix.getDiagonal()
        diagonal = np.abs(vector.array_r)
        high = largest(grid.comm, diagonal) or 1.0
        low = min(smallest(grid.comm, diagonal[diagonal > 0]), high)
        self._ground = grounding(grid, parts, np.maximum(diagonal, low))
        self._scale = float(1 / (np.sqrt(high) * np.sqrt(low)))
        self._fragile = high / low * grid.cells_across**2 > FRAGILE_CONDITION
        vector.array[:] = self._fragile * DIAGONAL_BOOST * diagonal + self._ground
        matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        vector.destroy()
        matrix.scale(self._scale)
        matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
        linear.set_matrix(matrix, recipes.for_dg0(high / low, symmetric))

        self._gauge = grid.measure[grid.owned]
        self._response: Floats | None = np.ones(1)
        if parts.closed.any() and absorption is not None:
            absorbs = parts.cells.spread(parts.cells.sums(absorption)[0] > 0)
            self._gauge, self._response = np.where(absorbs, absorption, self._gauge), None

    def solve(self, residual: Floats, rtol: float, exact: Product) -> Floats:
        """`d` with its ghosts. A closed part's total residual is step 1's, and is left alone.

        `exact` is the product with such a vector, computed from its jumps.
        """
        cells, closed = self._parts.cells, self._parts.closed
        if not closed.any():
            return self._grid.cells.extend(self._grounded(residual, rtol, exact))
        if self._response is None:
            self._response = self._grounded(self._ground, 1e-12, exact)
        missing, weight = cells.sums(residual, self._gauge)
        residual = residual - cells.spread(closed * missing / weight) * self._gauge
        d = self._grounded(residual, rtol, exact)
        offset, unit = cells.sums(self._gauge * d, self._gauge * self._response)
        d -= cells.spread(closed * offset / np.where(closed, unit, 1.0)) * self._response
        return self._grid.cells.extend(d)

    def rescue(self) -> bool:
        """Change to a direct solver, if that is still to be tried."""
        return self._linear.rescue()

    def _grounded(self, rhs: Floats, rtol: float, exact: Callable[[Floats], Floats]) -> Floats:
        def product(x: Floats) -> Floats:
            return self._scale * (exact(self._grid.cells.extend(x)) + self._ground * x)

        return self._scale * self._linear.solve(rhs, rtol, product if self._fragile else None)[0]


def grounding(grid: Grid, parts: Parts, diagonal: Floats) -> Floats:
    """The diagonal at one cell of each closed part, where it is largest; else 0. Collective."""
    cells, numbers = parts.cells, grid.cells.global_indices()[grid.owned]
    candidates = np.where(diagonal == cells.spread(cells.maxima(diagonal)), numbers, -1.0)
    chosen = candidates == cells.spread(cells.maxima(candidates))
    return diagonal * (chosen & cells.spread(parts.closed))
