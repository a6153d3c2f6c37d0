"""Step 2: the DG0 part that balances every cell, and the flux that goes with it."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, largest, max_norm, smallest
from bpeg_dolfinx.scheme.blocks import FacetBlocks, Penalty
from bpeg_dolfinx.scheme.boundary import Exchange
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.flux import Balanced, imbalance, relative
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solvers import recipes
from bpeg_dolfinx.solvers.linear import DIAGONAL_BOOST, FRAGILE_CONDITION, LinearSolver
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.options import Options

_AIM = 1e-12
_PROMISE = 1e-10
"""The cell imbalance that we iterate towards, and the one above which we raise."""


@dataclass(frozen=True)
class CellProblem:
    """All that step 2 needs to know. Vertex arrays include their ghosts.

    Attributes:
        coefficients, exchange: The data.
        supplied: The integral of all sources over each owned cell.
        u1: The limited P1 part.
        tail: Its further digits, if any.
    """

    coefficients: Coefficients
    exchange: Exchange
    supplied: Floats
    u1: Floats
    tail: Floats | None = None

    def terms(self, blocks: FacetBlocks, u0: Floats | None) -> tuple[Floats, Floats]:
        """The facet fluxes of `u1 + u0`, and what the reaction consumes in each owned cell."""
        c, grid = self.coefficients, self.coefficients.grid
        flux = blocks.continuous_flux(self.u1, self.exchange)
        if self.tail is not None:
            nothing = np.zeros(1)
            homogeneous = Exchange(self.exchange.coefficient, nothing, nothing)
            flux += blocks.continuous_flux(self.tail, homogeneous)
        consumed = sum(
            moments[grid.owned] * self.u1[corners[grid.owned]]
            for moments, corners in zip(c.reaction_moments, grid.corners, strict=True)
        )
        if u0 is not None:
            flux += blocks.constant_flux(u0)
            consumed += blocks.cell_reaction * u0[grid.owned]
        return flux, np.asarray(consumed)


class StepTwo:
    """Solves with `A00`. Every method is collective.

    On a closed part `A00` is singular or nearly so, and the constant belongs to the P1 part. We
    ground one cell of each such part, which leaves a well-posed matrix for any solver, and then
    undo the grounding exactly by the multiple of its own response that meets the gauge.
    """

    def __init__(
        self, grid: Grid, parts: Parts, penalty: Penalty, options: Options, monitor: Monitor
    ) -> None:
        self._grid, self._parts, self._penalty, self._monitor = grid, parts, penalty, monitor
        self._penalty_only = options.gamma is None
        self._linear = LinearSolver(grid.comm, "dg0", options, monitor)
        self._blocks: FacetBlocks | None = None
        self._matrix: PETSc.Mat | None = None
        self._assembled: Coefficients | None = None
        self._scale = 1.0
        self._response = self._gauge = np.ones(grid.cells.owned)

    def blocks(self, c: Coefficients) -> FacetBlocks:
        if self._blocks is None or self._blocks.coefficients is not c:
            self._blocks = FacetBlocks(c, self._penalty)
        return self._blocks

    def update(self, problem: CellProblem, u0: Floats, rtol: float) -> Floats:
        """The change of `u0`, with its ghosts, that solves step 2 to `rtol`."""
        blocks = self.blocks(problem.coefficients)
        residual, _ = imbalance(self._grid, *problem.terms(blocks, u0), problem.supplied)
        return self._solve(blocks, residual, rtol)

    def balance(self, problem: CellProblem, u0: Floats | None) -> Balanced:
        """Balance every cell to round-off, starting from `u0` (`None` is zero).

        Each correction's flux is added to the facet fluxes. Taking them anew from the sum of the
        corrections would lose the small jumps of `u0` where the penalty is largest.
        """
        grid, parts = self._grid, self._parts
        blocks = self.blocks(problem.coefficients)
        flux, consumed = problem.terms(blocks, u0)
        u0 = np.zeros(grid.cells.local) if u0 is None else u0.copy()
        history: list[float] = []
        while True:
            residual, scale = imbalance(grid, flux, consumed, problem.supplied)
            history.append(error := relative(grid, residual, scale))
            self._monitor("balance", error)
            stuck = len(history) > 3 and error > 0.5 * min(history[:-2])
            if error <= _AIM or (
                error <= _PROMISE and len(history) > 1 and error > history[-2] / 2
            ):
                return Balanced(u0, flux, error)
            if stuck and self._linear.rescue():
                history = history[-1:]
            elif stuck:
                raise ConvergenceError(
                    f"The cells balance only to {error:.1e}, not {_PROMISE:.0e}. Try a smaller "
                    "rtol or other petsc_options, or reduce the contrast of the coefficients",
                    history,
                )
            d = self._solve(blocks, residual, max(0.5 * _AIM / error, 1e-12))
            if parts.closed.any():
                shift = self._last_digits(blocks, residual, max_norm(grid.comm, problem.u1))
                flux += blocks.constant_flux(shift)
                consumed = consumed + blocks.cell_reaction * shift[grid.owned]
                u0 += shift
            flux += blocks.constant_flux(d)
            consumed = consumed + blocks.cell_reaction * d[grid.owned]
            u0 += d

    def _last_digits(self, blocks: FacetBlocks, residual: Floats, size: float) -> Floats:
        """The constant that closes a closed part's total balance, if it is below round-off.

        Step 1 has closed it as well as `u1` can be stored, but a large Robin coefficient turns
        even that round-off into a visible flux.
        """
        cells = self._parts.cells
        missing, absorbed = cells.sums(residual, blocks.absorption())
        small = self._parts.closed & (np.abs(missing) < 1e-14 * size * absorbed)
        shift = np.where(small, missing, 0.0) / np.where(small, absorbed, 1.0)
        return self._grid.cells.extend(shift[cells.labels])

    def _solve(self, blocks: FacetBlocks, residual: Floats, rtol: float) -> Floats:
        if self._assembled is not blocks.coefficients:
            self._assemble(blocks)
        cells, closed = self._parts.cells, self._parts.closed
        if closed.any():
            # A closed part's total is step 1's to balance; what is left of it is round-off.
            missing, weight = cells.sums(residual, self._gauge)
            residual = residual - cells.spread(closed * missing / weight) * self._gauge
        d = self._linear.solve(residual, rtol)[0]
        d *= self._scale
        if closed.any():
            offset, unit = cells.sums(self._gauge * d, self._gauge * self._response)
            d -= cells.spread(closed * offset / np.where(closed, unit, 1.0)) * self._response
        return self._grid.cells.extend(d)

    def _assemble(self, blocks: FacetBlocks) -> None:
        grid, c, parts = self._grid, blocks.coefficients, self._parts
        old, self._assembled = self._assembled, None
        matrix = blocks.assemble_a00()
        diagonal = matrix.getDiagonal()
        high = largest(grid.comm, diagonal.array_r) or 1.0
        low = smallest(grid.comm, diagonal.array_r[diagonal.array_r > 0])
        low = min(low, high)
        ground = np.zeros(grid.cells.owned)
        if parts.closed.any():
            ground = grounding(grid, parts, np.maximum(diagonal.array_r, low))
        fragile = high / low * grid.cells_across**2 > FRAGILE_CONDITION
        if fragile or parts.closed.any():
            diagonal.array[:] = ground + fragile * DIAGONAL_BOOST * diagonal.array_r
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        diagonal.destroy()
        scale = self._scale = float(1 / (np.sqrt(high) * np.sqrt(low)))
        matrix.scale(self._scale)

        symmetric = c.flow is None or self._penalty_only
        if self._matrix is None:
            self._matrix = matrix
            matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
            if symmetric:
                matrix.setOption(PETSc.Mat.Option.SPD, True)
                matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        similar = old is not None and old.diffusion is c.diffusion

        def exact(x: Floats) -> Floats:
            outflows = grid.outflows(blocks.constant_flux(grid.cells.extend(x)))
            return scale * (outflows.sum(axis=0) + (blocks.cell_reaction + ground) * x)

        recipe = recipes.for_dg0(high / low, symmetric)
        self._linear.set_matrix(
            self._matrix, recipe, similar=similar, exact=exact if fragile else None
        )

        if parts.closed.any():
            # The gauge is a_h(u0, 1) = 0, or a mean of zero where that says nothing.
            absorption = blocks.absorption()
            absorbs = parts.cells.spread(parts.cells.sums(absorption)[0] > 0)
            self._gauge = np.where(absorbs, absorption, grid.volume[grid.owned])
            if not self._penalty_only:
                self._response = self._linear.solve(ground * self._scale, 1e-12)[0]
        self._assembled = c


def grounding(grid: Grid, parts: Parts, diagonal: Floats) -> Floats:
    """The diagonal at one cell of each closed part, where it is largest; else 0. Collective."""
    cells, numbers = parts.cells, grid.cells.global_indices()[grid.owned]
    candidates = np.where(diagonal == cells.spread(cells.maxima(diagonal)), numbers, -1.0)
    chosen = candidates == cells.spread(cells.maxima(candidates))
    return diagonal * (chosen & cells.spread(parts.closed))
