"""The share of Neumann and Robin data that a flux with one value a facet does not meet."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from bpeg_dolfinx.estimate.margins import Margins
from bpeg_dolfinx.estimate.restored import Restored
from bpeg_dolfinx.estimate.weights import Weights
from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.parallel.collective import TINY, Floats, Indices, anywhere
from bpeg_dolfinx.topology.assembler import assembled
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.raviart_thomas import facet_values, on_own_facet


@dataclass(frozen=True)
class WallTerms:
    """For each owned cell.

    Attributes:
        traced: Multiplies the energy of the error in the cell.
        exchanged: The square of what multiplies its energy on the Robin facets.
        shift: The square of the energy of `u0` there.
        absorbs: Whether it has a Robin facet.
        load, transfer: For each natural facet: the most that its total may miss, beyond those
            terms; and its least Robin coefficient times its measure.
    """

    traced: Floats | float = 0.0
    exchanged: Floats | float = 0.0
    shift: Floats | float = 0.0
    absorbs: Floats | float = 0.0
    load: Floats | float = 0.0
    transfer: Floats | float = 0.0


def wall_terms(
    restored: Restored, weights: Weights, margins: Margins, q: Expr, withheld: Expr
) -> WallTerms:
    """For the balanced flux `q` less what is `withheld`. Collective."""
    grid, facets = restored.grid, restored.record.natural
    if not anywhere(grid.comm, facets.size):
        return WallTerms()
    n, w, loss = ufl.FacetNormal(grid.mesh), restored.weight, restored.loss("exterior_facet")
    slope = robin_coefficient(restored)
    balanced, taken = ufl.dot(q, n) - loss / restored.divisor, ufl.dot(withheld, n)
    rest = (balanced - taken) ** 2
    robin = rest / ufl.max_value(slope, TINY**0.5)
    terms = [balanced**2, taken**2, rest, robin, slope * restored.u0**2, slope, balanced, 1]
    *squares, shift, absorbs, total, area = _on_each(restored, [w * term for term in terms])
    unseen = margins.inflow.square * area
    balanced, taken, rest, robin = np.sqrt(np.abs(squares) + np.outer([1, 0, 1, 0], unseen))
    if margins.transfer is not None:  # `1 / coefficient` is no polynomial.
        robin = rest / np.sqrt(np.maximum(margins.transfer, TINY**0.5))

    sides, cells = grid.first[facets], grid.split_sides(grid.first[facets])[1]
    k, mu = (np.broadcast_to(v, grid.cells.local)[cells] for v in (weights.least, weights.uptake))
    without_mean, with_mean = trace_constants(grid, sides, k, np.maximum(mu, TINY**0.5 * k))
    traced = np.minimum(with_mean * rest, without_mean * balanced + with_mean * taken)

    by_robin = robin < traced
    load = (np.abs(total) + margins.inflow.mean * area) * ~by_robin
    each = traced * ~by_robin, np.where(by_robin, robin, 0.0) ** 2, np.abs(shift), np.abs(absorbs)
    on_cells = [np.bincount(cells, values, grid.cells.owned) for values in each]
    transfer = area * (0.0 if margins.transfer is None else margins.transfer)
    return WallTerms(*(*on_cells, load, transfer))


def areas_and_weights(grid: Grid, sides: Indices) -> tuple[Floats, Floats]:
    """The size of these sides, and the radial weight in their middles."""
    weights = grid.weight(grid.cell.facet.centre, grid.side_vertices(sides))[0]
    return np.linalg.norm(grid.side_normals(sides), axis=0), weights


def trace_constants(
    grid: Grid, sides: Indices, k: Floats, mu: Floats | float
) -> tuple[Floats, Floats]:
    """A function's norm on these sides over that in their cells: without its mean, and with it."""
    cells, normals = grid.split_sides(sides)[1], grid.side_normals(sides)
    x, d, h = grid.corner_points(cells), grid.dim + grid.radial, grid.cell_size[cells]
    heights = np.ptp(np.einsum("gin,gn->in", x, normals / np.linalg.norm(normals, axis=0)), axis=0)
    without_mean = np.sqrt((d / np.pi**2 + 2 / np.pi) * h**2 / (k * heights))
    return without_mean, np.sqrt((d / mu + h / np.sqrt(mu) / np.sqrt(k)) / heights)


def robin_coefficient(restored: Restored) -> Expr:
    """How the outflow through the natural facets rises with the solution."""
    return restored.slope(
        sum(wall.outflow(restored.u + restored.u0) for wall in restored.data.exchanges) + ufl.zero()
    )


def _on_each(restored: Restored, integrands: list[Expr]) -> list[Floats]:
    """Their integrals over each natural facet, from one compiled form."""
    grid, which = restored.grid, Constant(restored.grid.mesh, 0.0)
    chosen = ufl.zero()
    for k, integrand in enumerate(integrands):
        chosen = ufl.conditional(ufl.eq(which, k), integrand, chosen)
    form, integrals = restored.compiled(chosen * on_own_facet(grid) * restored.data.ds), []
    for which.value in range(len(integrands)):
        tested = assembled(form, grid, grid.spaces.flux)
        integrals.append(facet_values(grid, tested, restored.record.natural))
    return integrals
