"""Linear solves with the DG0 block."""

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.parallel import Floats, Mask, largest, smallest
from bpeg_dolfinx.scheme.blocks import FacetBlocks
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solvers import recipes
from bpeg_dolfinx.solvers.condensation import Condensation, independent_cells
from bpeg_dolfinx.solvers.linear import DIAGONAL_BOOST, FRAGILE_CONDITION, LinearSolver
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.options import Options


class DG0Solver:
    """Solves `A00 d = r`. Every method is collective.

    On a closed part `A00` is singular or nearly so, and the constant belongs to the P1 part. We
    ground one cell of each such part, which leaves a well-posed matrix for any solver, and then
    undo the grounding exactly by the multiple of its own response that meets the gauge.
    """

    def __init__(self, grid: Grid, parts: Parts, options: Options, monitor: Monitor) -> None:
        self._grid, self._parts = grid, parts
        # Under the automatic gamma, reaction and convection vanish in the penalty's round-off.
        self._penalty_only = options.gamma is None
        self._linear = LinearSolver(grid.comm, "dg0", options, monitor)
        self._independent: Mask | None = None
        self._system: tuple[Coefficients, Condensation, bool] | None = None
        self._scale = 1.0
        self._response: Floats = np.ones(1)
        self._gauge: Floats = np.ones(1)

    def solve(self, blocks: FacetBlocks, residual: Floats, rtol: float) -> Floats:
        """`d` with its ghosts. A closed part's total residual is step 1's, and is left alone."""
        if self._system is None or self._system[0] is not blocks.coefficients:
            self._set_up(blocks)
        cells, closed = self._parts.cells, self._parts.closed
        if not closed.any():
            return self._grid.cells.extend(self._grounded_solve(residual, rtol))
        missing, weight = cells.sums(residual, self._gauge)
        residual = residual - cells.spread(closed * missing / weight) * self._gauge
        d = self._grounded_solve(residual, rtol)
        offset, unit = cells.sums(self._gauge * d, self._gauge * self._response)
        d -= cells.spread(closed * offset / np.where(closed, unit, 1.0)) * self._response
        return self._grid.cells.extend(d)

    def rescue(self) -> bool:
        """Change to a direct solver, if that is still to be tried."""
        return self._linear.rescue()

    def _grounded_solve(self, rhs: Floats, rtol: float) -> Floats:
        assert self._system is not None
        condensation = self._system[1]
        kept = self._linear.solve(condensation.reduce(rhs), rtol)[0]
        return self._scale * condensation.expand(kept, rhs)

    def _set_up(self, blocks: FacetBlocks) -> None:
        grid, c, parts = self._grid, blocks.coefficients, self._parts
        old, self._system = self._system, None
        if self._independent is None:
            self._independent = independent_cells(grid)
        diagonal, couplings = blocks.a00()
        high = largest(grid.comm, diagonal) or 1.0
        low = min(smallest(grid.comm, diagonal[diagonal > 0]), high)
        ground: Floats | float = 0.0
        if parts.closed.any():
            ground = grounding(grid, parts, np.maximum(diagonal, low))
        scale = self._scale = float(1 / (np.sqrt(high) * np.sqrt(low)))
        fragile = high / low * grid.cells_across**2 > FRAGILE_CONDITION
        diagonal *= scale * (1 + fragile * DIAGONAL_BOOST)
        diagonal += scale * ground
        couplings *= scale

        symmetric = c.flow is None or self._penalty_only
        # Elimination subtracts, which a fragile matrix cannot afford.
        eliminated = self._independent & (symmetric and not fragile)
        condensation = Condensation(grid, diagonal, couplings, eliminated)
        del diagonal, couplings
        similar = old is not None and old[0].diffusion is c.diffusion and old[2] == fragile
        if old is not None and similar:
            condensation.matrix.copy(old[1].matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
            condensation.matrix.destroy()
            condensation.matrix = old[1].matrix
        elif symmetric:
            condensation.matrix.setOption(PETSc.Mat.Option.SPD, True)
            condensation.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

        def exact(x: Floats) -> Floats:
            outflows = grid.outflows(blocks.constant_flux(grid.cells.extend(x)))
            return scale * (outflows.sum(axis=0) + (blocks.cell_reaction + ground) * x)

        self._linear.set_matrix(
            condensation.matrix,
            recipes.for_dg0(high / low, symmetric),
            similar=similar,
            exact=exact if fragile else None,
        )
        self._system = c, condensation, fragile
        if parts.closed.any():
            # The gauge is a_h(u0, 1) = 0, or a mean of zero where that says nothing.
            absorption = blocks.absorption()
            absorbs = parts.cells.spread(parts.cells.sums(absorption)[0] > 0)
            self._gauge = np.where(absorbs, absorption, grid.volume[grid.owned])
            if not self._penalty_only:
                self._response = self._grounded_solve(np.asarray(ground), 1e-12)


def grounding(grid: Grid, parts: Parts, diagonal: Floats) -> Floats:
    """The diagonal at one cell of each closed part, where it is largest; else 0. Collective."""
    cells, numbers = parts.cells, grid.cells.global_indices()[grid.owned]
    candidates = np.where(diagonal == cells.spread(cells.maxima(diagonal)), numbers, -1.0)
    chosen = candidates == cells.spread(cells.maxima(candidates))
    return diagonal * (chosen & cells.spread(parts.closed))
