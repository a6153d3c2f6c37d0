"""Step 2: the DG0 part that balances every cell, and the flux that goes with it."""

from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, max_norm
from bpeg_dolfinx.scheme.blocks import FacetBlocks, Penalty
from bpeg_dolfinx.scheme.boundary import Exchange
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.flux import Balanced, imbalance, relative
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solvers.dg0_solver import DG0Solver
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
    """Solves the cell balances for the DG0 part. Every method is collective."""

    def __init__(
        self, grid: Grid, parts: Parts, penalty: Penalty, options: Options, monitor: Monitor
    ) -> None:
        self._grid, self._parts, self._penalty, self._monitor = grid, parts, penalty, monitor
        self._linear = DG0Solver(grid, parts, options, monitor)
        self._blocks: FacetBlocks | None = None

    def blocks(self, c: Coefficients) -> FacetBlocks:
        if self._blocks is None or self._blocks.coefficients is not c:
            self._blocks = FacetBlocks(c, self._penalty)
        return self._blocks

    def update(self, problem: CellProblem, u0: Floats, rtol: float) -> Floats:
        """The change of `u0`, with its ghosts, that solves step 2 to `rtol`."""
        blocks = self.blocks(problem.coefficients)
        residual, _ = imbalance(self._grid, *problem.terms(blocks, u0), problem.supplied)
        return self._linear.solve(blocks, residual, rtol)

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
            d = self._linear.solve(blocks, residual, max(0.5 * _AIM / error, 1e-12))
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
