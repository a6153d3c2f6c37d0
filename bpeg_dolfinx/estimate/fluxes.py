"""The flux that goes into the bound.

Where a reaction holds a cell more firmly than diffusion does, the flux that balances the cell is
far from any true one. It pays there to leave some imbalance, which the reaction absorbs.
"""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.estimate.restored import Restored
from bpeg_dolfinx.estimate.weights import Weights
from bpeg_dolfinx.forms import residual as physics
from bpeg_dolfinx.parallel.collective import Floats, anywhere
from bpeg_dolfinx.parallel.compiling import compiled
from bpeg_dolfinx.topology.grid import blocks
from bpeg_dolfinx.topology.raviart_thomas import flux_in_cells

_EVEN = 30.0
"""At this `mu h^2 / K`, a flux through a facet costs the bound about as much as the imbalance that
it removes. Any value gives a bound."""


def withheld(restored: Restored, weights: Weights, facet_flux: Floats) -> Expr:
    """What to take off the balanced flux, towards the mean of the cells' own. Collective."""
    grid, cell, record = restored.grid, restored.grid.cell, restored.record
    if not anywhere(grid.comm, weights.uptake):
        return ufl.zero(len(grid.x))

    def agreed(values: Floats) -> Floats:
        return grid.cells.extend(np.broadcast_to(values, grid.cells.local)[grid.owned])

    a, b = grid.neighbours()
    k, held = agreed(weights.mean), agreed(weights.uptake * grid.cell_size**2 / weights.mean)
    if grid.partial:
        k = np.where(grid.present_cells, k, np.inf)
        held = np.where(grid.present_cells, held, np.inf)
    share = 1 - _EVEN / (_EVEN + np.minimum(held[a], held[b]))
    share[np.setdiff1d(record.unset, record.natural)] = share[record.interfaces] = 0.0

    middles = np.eye(cell.corners)[cell.on_side].mean(axis=1)
    inside = restored.samples(physics.flux(restored.u, restored.data), middles)
    inside = np.broadcast_to(inside, (*inside.shape[:2], grid.cells.local))
    through = np.empty(grid.facets.shape)
    for block in blocks(grid.cells.local):
        through[:, block] = (grid.normals_of(block) * inside[..., block].swapaxes(0, 1)).sum(axis=1)
    through = (through * grid.outward / k).ravel()
    # The mean leans on the worse conductor.
    with np.errstate(invalid="ignore"):
        mean = np.nan_to_num((through[grid.first] + through[grid.second]) / (1 / k[a] + 1 / k[b]))
    return flux_in_cells(grid, share * (facet_flux - mean))


def mismatch(restored: Restored, q: Expr) -> Expr:
    """`q` less the solution's own flux, without the weight. Collective.

    `q` cannot follow what a velocity carries within a cell, so that part is compared on the facets.
    """
    grid, data, u = restored.grid, restored.data, restored.u
    difference = q - physics.flux(u, data) / restored.weight
    if not isinstance(data.velocity, ufl.classes.Zero) and grid.dim > 1 and not grid.embedded:
        carried = data.velocity * u / restored.divisor
        seen = grid.spaces.function(space := grid.spaces.broken_flux, "seen")
        points = space.element.interpolation_points
        seen.interpolate(compiled(grid.comm, partial(fem.Expression, carried, points, grid.comm)))
        difference += carried - seen
    if grid.embedded:
        return ufl.Jacobian(grid.mesh) * (ufl.JacobianInverse(grid.mesh) * difference)
    return difference
