"""From facet fluxes to a Function, and to the cell balance."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.parallel import Floats, largest, max_norm
from bpeg_dolfinx.scheme.grid import Grid, blocks


@dataclass(frozen=True)
class Balanced:
    """The DG0 part with its ghosts, the facet fluxes, and their relative cell imbalance."""

    u0: Floats
    facet_flux: Floats
    error: float


def flux_function(grid: Grid, facet_flux: Floats) -> fem.Function:
    """The Raviart-Thomas field with these facet fluxes; in 1D a P1 vector. Collective."""
    spaces, d = grid.spaces, grid.dim
    flux = spaces.function(spaces.flux, "flux", np.zeros(1))
    array, all_dofs = flux.x.array, spaces.flux.dofmap.list
    reference = spaces.reference_outflow()[:, None] if d > 1 else 1.0
    for block in blocks(grid.cells.owned):
        values, dofs = grid.outflows(facet_flux, block), all_dofs[block].T
        if d == 1:
            array[dofs[::-1]] = values * grid.normals_of(block)[:, 0]
            continue
        # A basis function is turned over by a mirrored cell, and by each pair of its facet's
        # vertices that the cell lists against their global order.
        order = grid.vertex_order[grid.corners[:, block]]
        turned = np.tile(grid.mirrored[block], (d + 1, 1))
        for j, k in combinations(range(d + 1), 2):
            turned[[i for i in range(d + 1) if i not in (j, k)]] ^= order[j] > order[k]
        array[dofs] = np.where(turned, -values, values) / reference
    flux.x.scatter_forward()
    return flux


def imbalance(
    grid: Grid, facet_flux: Floats, consumed: Floats, supplied: Floats
) -> tuple[Floats, float]:
    """Each owned cell's `supplied - consumed - outflow`, and the largest sum of absolute terms.

    Collective.
    """
    residual, scale = supplied - consumed, 0.0
    for block in blocks(grid.cells.owned):
        outflows = grid.outflows(facet_flux, block)
        residual[block] -= outflows.sum(axis=0)
        terms = np.abs(outflows).sum(axis=0) + np.abs(consumed[block]) + np.abs(supplied[block])
        scale = max(scale, terms.max())
    return residual, largest(grid.comm, scale)


def relative(grid: Grid, residual: Floats, scale: float) -> float:
    """The largest imbalance over `scale`; zero if there is nothing to balance. Collective."""
    error = max_norm(grid.comm, residual)
    return error / scale if error else 0.0
