"""From facet fluxes to a Function, and to the cell balance."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.parallel import Floats, largest, max_norm
from bpeg_dolfinx.scheme.grid import Grid


@dataclass(frozen=True)
class Balanced:
    """The DG0 part with its ghosts, the facet fluxes, and their relative cell imbalance."""

    u0: Floats
    facet_flux: Floats
    error: float


def flux_function(grid: Grid, facet_flux: Floats) -> fem.Function:
    """The Raviart-Thomas field with these facet fluxes; in 1D a P1 vector. Collective."""
    spaces, d, owned = grid.spaces, grid.dim, grid.owned
    values = grid.outflows(facet_flux)
    dofs = spaces.flux.dofmap.list[owned].T
    if d == 1:
        values, dofs = values * grid.normals[:, 0, owned], dofs[::-1]
    else:
        # A basis function is turned over by a mirrored cell, and by each pair of its facet's
        # vertices that the cell lists against their global order.
        order = grid.vertex_order[grid.corners[:, owned]]
        turned = np.tile(grid.mirrored[owned], (d + 1, 1))
        for j, k in combinations(range(d + 1), 2):
            turned[[i for i in range(d + 1) if i not in (j, k)]] ^= order[j] > order[k]
        values /= spaces.reference_outflow()[:, None]
        np.negative(values, out=values, where=turned)
    flux = spaces.function(spaces.flux, "flux", values, dofs)
    flux.x.scatter_forward()
    return flux


def imbalance(
    grid: Grid, facet_flux: Floats, consumed: Floats, supplied: Floats
) -> tuple[Floats, float]:
    """Each owned cell's `supplied - consumed - outflow`, and the largest sum of absolute terms.

    Collective.
    """
    outflows = grid.outflows(facet_flux)
    residual = supplied - consumed - outflows.sum(axis=0)
    terms = np.abs(outflows, out=outflows).sum(axis=0) + np.abs(consumed) + np.abs(supplied)
    return residual, max(largest(grid.comm, terms), 0.0)


def relative(grid: Grid, residual: Floats, scale: float) -> float:
    """The largest imbalance over `scale`; zero if there is nothing to balance. Collective."""
    error = max_norm(grid.comm, residual)
    return error / scale if error else 0.0
