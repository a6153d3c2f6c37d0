"""What the cells and facets fail to balance, and what carrying that away costs. All is collective.

Take the means of a function over the cells and the facets for the potentials of a network. With
the conductances here, the network's energy is at most the function's. So the imbalance, as
currents into the network, does no more work on the function than it does there.
"""

from contextlib import suppress
from copy import copy

import numpy as np

from bpeg_dolfinx.balance.cells import laplacian
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.estimate.record import Record
from bpeg_dolfinx.estimate.walls import WallTerms, areas_and_weights, trace_constants
from bpeg_dolfinx.linear.dg0_solver import grounding
from bpeg_dolfinx.linear.ksp import LinearSolver
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import TINY, Floats, Indices, anywhere, largest, total
from bpeg_dolfinx.topology.grid import Grid, blocks

_RTOL = 1e-7
"""That of the network's solve. What it leaves is bounded too."""

_AFFINE = 1e-9
"""A box whose corners are this near a parallelepiped, over its size, counts as one."""


def carried_away(
    record: Record, k: Floats, uptake: Floats, load: Floats, walls: WallTerms, enough: float
) -> tuple[float, Floats]:
    """The root of that work, and each cell's share of it; infinite if a part has no way out.

    Args:
        record, walls: The problem, and what its natural facets fail to balance.
        k, uptake, load: For each owned cell: its least diffusion, its least reaction times its
            measure, and the size of its imbalance.
        enough: Below this, a rough bound will do.
    """
    grid, parts = record.materials.grid, copy(record.parts)
    comm, n, labels = grid.comm, grid.cells.owned, parts.cells
    k, sides, spread = grid.cells.extend(k), grid.first[record.natural], _spread(grid)

    # A facet hangs on its cell, and a Robin coefficient grounds it.
    link, cells = 1 / _resistances(grid, sides, k, spread), grid.split_sides(sides)[1]
    both = link + walls.transfer + TINY
    on_facets = total(comm, walls.load**2 / both)
    load = load + np.bincount(cells, walls.load * link / both, n)
    uptake = uptake + np.bincount(cells, walls.transfer * link / both, n)
    with np.errstate(over="ignore"):
        if (work := on_facets + total(comm, (load / np.sqrt(uptake + TINY)) ** 2)) <= enough**2:
            return work**0.5, load

    a, b = (_resistances(grid, s, k, spread) for s in (grid.first, grid.second))
    weights = 1 / np.where(grid.first == grid.second, a, a + b)
    if grid.partial:
        weights *= grid.present_cells[grid.neighbours()[0]]
    weights[record.natural] = weights[record.unset] = 0.0
    links = weights[grid.facets[:, grid.owned]]
    present = np.broadcast_to(grid.present_cells, grid.cells.local)[grid.owned]
    uptake = np.where(present, uptake, largest(comm, links))

    # Where nothing fixes the offset, it may be chosen to make one cell's mean zero.
    parts.closed = parts.closed & (labels.sums(uptake)[0] == 0)
    if (parts.closed & (labels.maxima(np.broadcast_to(walls.absorbs, n)) > 0)).any():
        return np.inf, load
    uptake = uptake + grounding(grid, parts, links.sum(axis=0) + TINY)
    parts.closed = np.zeros_like(parts.closed)

    # No way out is longer than that through all cells, one after the other.
    series, absorbed = labels.sums((present * (links > 0) / (links + TINY)).sum(axis=0), uptake)
    longest = series + record.parts.closed / (absorbed + TINY)

    def roughly(currents: Floats) -> float:
        stays = uptake * labels.spread(longest) > 1
        there = total(comm, currents[stays] ** 2 / uptake[stays])
        return float(there**0.5 + (labels.sums(abs(currents) * ~stays)[0] ** 2 @ longest) ** 0.5)

    found, shares = roughly(load), load
    if np.hypot(found, on_facets**0.5) > enough:
        solver = LinearSolver(comm, "dg0", Options(), Monitor(comm, False))
        network = laplacian(grid, weights, parts, solver, uptake)
        with suppress(ConvergenceError):
            potential = network.solve(load, _RTOL)
            currents, potential = network.product(potential), potential[grid.owned]
            solved = abs(total(comm, currents * potential)) ** 0.5 + roughly(load - currents)
            found, shares = min(found, solved), load * abs(potential)
    return float(np.hypot(found, on_facets**0.5)), shares


def _resistances(grid: Grid, sides: Indices, k: Floats, spread: Floats | None) -> Floats:
    """Between the means over these sides and their cells. The sides share a cell's energy."""
    cells = grid.split_sides(sides)[1]
    if spread is not None:
        return (spread / (grid.volume * k))[cells]
    area = np.multiply(*areas_and_weights(grid, sides))
    with np.errstate(divide="ignore"):
        return len(grid.facets) * trace_constants(grid, sides, k[cells], 1.0)[0] ** 2 / area


def _spread(grid: Grid) -> Floats | None:
    """A sharper constant for affine cells without a weight, from the second moments of the corners.

    Those two means differ by the mean of the gradient times a Raviart-Thomas basis function.
    """
    if grid.radial:
        return None
    cell, found, bent = grid.cell, np.empty(grid.cells.local), False
    for block in blocks(grid.cells.local):
        x = grid.corner_points(block)
        x -= x.mean(axis=1, keepdims=True)
        found[block] = np.sqrt((np.einsum("gin,hin->ghn", x, x) ** 2).sum(axis=(0, 1)))
        if not cell.simplex:
            off = x - (cell.vertices - 0.5) @ cell.slopes(cell.centre[0]) @ x
            bent |= bool((np.abs(off) > _AFFINE * grid.cell_size[block]).any())
    if anywhere(grid.comm, bent):
        return None
    return found / (cell.dim**2 if cell.simplex else cell.corners / 2)
