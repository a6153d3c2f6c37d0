"""Telling the error of a computed flow from a divergence that is meant. All is collective."""

import numpy as np

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.parallel.collective import Floats, anywhere, total
from bpeg_dolfinx.sampling.quadrature import Rule
from bpeg_dolfinx.topology.cell import cofactors
from bpeg_dolfinx.topology.grid import Grid, blocks

_FREE, _MEANT = 1e-2, 0.5
"""Bounds on the divergence against the hat functions, over that cell by cell. Below the first it
is a mixed method's, such as Taylor and Hood's. Above the second the flow does compress."""

_BOTH_WAYS = 0.1
"""A flow through a wall counts as going both ways if the lesser is this share of the greater."""


def against_gradients(grid: Grid, rule: Rule, velocity: Floats) -> Floats:
    """`(weight b, grad phi)` for each owned cell's hat functions, from samples of `b`."""
    cell, found = grid.cell, np.zeros((grid.cell.corners, grid.cells.owned))
    points = velocity.shape[-2]
    weighted = np.broadcast_to(velocity, (len(grid.x), points, grid.cells.local))
    weighted = weighted * grid.weight(rule.points, grid.corners) if grid.radial else weighted
    if cell.simplex:
        weighted, rule = rule.mean(weighted)[:, None], Rule(cell.centre, np.ones(1), 1)
    for block in blocks(grid.cells.owned):
        x = grid.corner_points(block)
        for k, (point, weight) in enumerate(zip(rule.points, rule.weights, strict=True)):
            size, areas = cofactors(cell.edges(x, point))
            along = (areas * weighted[:, k % weighted.shape[1], block]).sum(axis=1) * np.sign(size)
            found[:, block] += weight * cell.volume * cell.slopes(point).T @ along
    return found * np.broadcast_to(grid.present_cells, grid.cells.local)[grid.owned]


def is_error(grid: Grid, corners: Floats, *, speak: bool) -> bool:
    """Whether a divergence, given against each cell's hat functions, vanishes against their sums.

    If it only comes close to that, and we are to `speak`, there is a warning.
    """
    at_vertices = total(grid.comm, np.abs(grid.plain.add_corners(corners)))
    share = at_vertices / total(grid.comm, np.abs(corners.sum(axis=0)))
    if speak and _FREE <= share < _MEANT:
        warn(
            "The divergence of velocity changes sign from cell to cell, like the error of a "
            "computed flow. It will pile the solution up here, and thin it out there. Give "
            "incompressible=True to take it away, or incompressible=False if it is meant",
            UserWarning,
        )
    return share < _FREE


def only_leaks(grid: Grid, nodal: Floats, noise: float) -> bool:
    """Whether the box is closed, but for what a moving wall pushes through the facets beside it.

    That flow turns round within its facet, or fades out across a strip that is one facet wide.
    `nodal` is the flow through each facet, at each of its vertices.
    """
    flows, sides = nodal[:, grid.exterior], grid.first[grid.exterior]
    passes = np.abs(flows) > noise
    on_walls = grid.vertices.extend(1.0 * grid.on_sides(sides[~passes.any(axis=0)])) > 0
    fades = on_walls[grid.side_vertices(sides)].all(axis=0) & ~passes.all(axis=0)
    turns = (flows > noise).any(axis=0) & (flows < -noise).any(axis=0)
    return not anywhere(grid.comm, passes.any(axis=0) & ~(fades | turns))


def check_sealed(grid: Grid, outflows: Floats, noise: float) -> None:
    """Warn if a flow goes both in and out through one wall that its tracer cannot pass.

    One way only, that wall is an inlet of clean water or a filter.
    """
    ways = [total(grid.comm, np.maximum(sign * outflows - noise, 0)) for sign in (1, -1)]
    if min(ways) > _BOTH_WAYS * max(ways):
        warn(
            "velocity leaks in and out through a wall with TotalFlux(0), so the solution will pile "
            "up where it leaves. Mend the flow's own condition there, or give Neumann(0), which "
            "lets the solution go with the leak. If it is meant, give the facets by which the flow "
            "enters a TotalFlux of their own",
            UserWarning,
        )
