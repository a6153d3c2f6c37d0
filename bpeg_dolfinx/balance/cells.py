"""The balance of the cells, and the global DG0 solve that closes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.linear.dg0_solver import DG0Solver
from bpeg_dolfinx.linear.ksp import LinearSolver
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, largest, max_norm
from bpeg_dolfinx.parallel.petsc_objects import graph_matrix
from bpeg_dolfinx.progress import Progress
from bpeg_dolfinx.topology.grid import Grid, blocks
from bpeg_dolfinx.topology.parts import Parts

AIM = 1e-12
_PROMISE = 1e-10
"""The cell imbalance that we iterate towards, and the one above which we raise."""


_BEYOND = 1e-2
"""A solve aims this much lower: beside a fast reaction, a user's measure has smaller terms."""


@dataclass(frozen=True)
class Balanced:
    """The DG0 part with its ghosts, the facet fluxes, and their relative cell imbalance.

    The part of those fluxes that carries off what the limiter does not return is `limited`.
    """

    u0: Floats
    facet_flux: Floats
    error: float
    limited: Floats | None = None


@dataclass(frozen=True)
class CellTerms:
    """What the terms inside each owned cell give, to be sent out through its facets.

    Attributes:
        net: All of them together.
        consumed: About the part of them that is proportional to `u`; it only sets the scale.
        least: A flux below which there is nothing to balance.
        at_rest: Gives a larger one, for fluxes that are only what round-off leaves of their terms.
    """

    net: Floats
    consumed: Floats
    least: float = 0.0
    at_rest: Callable[[], float] | None = None

    def imbalance(self, grid: Grid, facet_flux: Floats) -> tuple[Floats, float]:
        """What each cell keeps, and the largest of that over the largest sum of absolute terms.

        Collective.
        """
        residual, scale = self.net.copy(), self.least
        for block in blocks(grid.cells.owned):
            outflows, consumed = grid.outflows(facet_flux, block), self.consumed[block]
            terms = np.abs(outflows).sum(axis=0) + np.abs(consumed)
            scale = max(scale, (terms + np.abs(residual[block] + consumed)).max())
            residual[block] -= outflows.sum(axis=0)
        error, scale = max_norm(grid.comm, residual), largest(grid.comm, scale)
        return residual, error / scale if error else 0.0


@dataclass(frozen=True)
class CellSystem:
    """`A00`: its solver, and what a DG0 function does on the facets and in the owned cells."""

    grid: Grid
    solver: DG0Solver
    flux: Callable[[Floats], Floats]
    uptake: Floats | float = 0.0

    def solve(self, residual: Floats, rtol: float) -> Floats:
        """`A00^-1 residual`, with its ghosts. Collective."""
        return self.solver.solve(residual, rtol, self.product)

    def product(self, d: Floats) -> Floats:
        """`A00 d`, from the jumps of a `d` that has its ghosts."""
        return self.grid.outflows(self.flux(d)).sum(axis=0) + self.uptake * d[self.grid.owned]


def laplacian(
    grid: Grid, weights: Floats, parts: Parts, linear: LinearSolver, uptake: Floats | float = 0.0
) -> CellSystem:
    """Two-point fluxes with these conductances; beyond the boundary the value is 0. Collective."""
    facets, cells = grid.facets[:, grid.owned], np.arange(grid.cells.owned)
    links = weights[facets] * np.abs(grid.outward[:, grid.owned])
    across = np.where(grid.partial and grid.rim[facets], cells, grid.plain.across())
    columns = grid.cells.global_indices()[across]
    matrix = graph_matrix(grid.comm, links.sum(axis=0) + uptake, columns, links * (across != cells))

    solver = DG0Solver(grid, parts, linear, matrix)
    return CellSystem(grid, solver, partial(two_point, grid, weights), uptake)


def two_point(grid: Grid, weights: Floats, p: Floats) -> Floats:
    """The fluxes of a DG0 function with its ghosts."""
    a, b = grid.neighbours()
    return weights * (p[a] - np.where(a != b, p[b], 0.0))


def balance(
    grid: Grid, budget: CellTerms, flux: Floats, system: Callable[[], CellSystem], monitor: Monitor
) -> Balanced:
    """Add to `flux` that of the DG0 function which balances every cell, if any is needed.

    Each correction's flux is added to the facet fluxes. Taking them anew from the sum of the
    corrections would lose the small jumps where the penalty is largest. Collective.
    """
    u0 = np.zeros(grid.cells.local)
    progress = Progress()
    while True:
        residual, error = budget.imbalance(grid, flux)
        progress.record(error)
        monitor("balance", error)
        if error <= AIM or (error <= _PROMISE and progress.idle):
            return Balanced(u0, flux, error)
        if progress.idle and budget.at_rest is not None:
            budget = replace(budget, least=max(budget.least, budget.at_rest()), at_rest=None)
            continue
        cells = system()
        if progress.idle > 2:
            if not cells.solver.rescue():
                raise ConvergenceError(
                    f"The cells balance only to {error:.1e}, not {_PROMISE:.0e}. The DG0 "
                    "equations may be too ill-conditioned, or the dg0_ petsc_options too loose",
                    progress.history,
                )
            progress.idle = 0
        d = cells.solve(residual, max(_BEYOND * AIM / error, AIM))
        flux, u0 = flux + cells.flux(d), u0 + d
        budget = replace(budget, net=budget.net - cells.uptake * d[grid.owned])
