"""The first guess at the flux: on each facet, the weighted mean of its two sides."""

from collections.abc import Callable, Iterator
from itertools import permutations

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Indices, largest
from bpeg_dolfinx.topology.grid import Grid, blocks


def mean_flux(
    grid: Grid, cell_flux: Callable[[slice], Floats], weights: Floats, walls: Indices, out: Floats
) -> Floats:
    """The flux through each interior and Dirichlet facet. Collective.

    Args:
        grid: The mesh.
        cell_flux: Gives the flux on cells, as `(d, 1 or corners, cells)`.
        weights: Of each facet's first and second side.
        walls: The Dirichlet facets.
        out: What each corner of each owned cell has to give out. The guess's share is taken off.
    """
    d, count = grid.dim, grid.first.size
    first, second = (np.array(np.broadcast_to(weight, count)) for weight in weights)
    first[grid.exterior], first[walls] = 0.0, 1.0
    linear = largest(grid.comm, cell_flux(slice(0, 1)).shape[1]) > 1
    # One share for each vertex of each facet; the vertices of a constant flux all get the same.
    shares = np.zeros((d if linear else 1) * count)
    for block in blocks(grid.cells.local):
        q, normals, facets = cell_flux(block), grid.normals_of(block), grid.facets[:, block]
        weight = np.where(grid.outward[:, block] > 0, first[facets], -second[facets])
        if not linear:
            np.add.at(
                shares, facets.ravel(), (weight * (normals * q[:, 0]).sum(axis=1) / d).ravel()
            )
            continue
        for side, corner, share in _shares(grid, block):
            weighted = q[:, grid.others[side]].sum(axis=1) + q[:, corner]
            moment = (normals[side] * weighted).sum(axis=0) / (d * (d + 1))
            np.add.at(shares, share, weight[side] * moment)
    for block in blocks(grid.cells.owned):
        if not linear:
            outflows = grid.outflows(shares, block)
            out[:, block] -= [outflows[sides].sum(axis=0) for sides in grid.others]
            continue
        for side, corner, share in _shares(grid, block):
            out[corner, block] -= grid.outward[side, block] * shares[share]
    return shares.reshape(d, count).sum(axis=0) if linear else d * shares


def _shares(grid: Grid, block: slice) -> Iterator[tuple[int, int, Indices]]:
    """Each side and corner on it, with a number that the cell beyond the side agrees on."""
    corners = grid.corners[:, block]
    for side, corner in permutations(range(grid.dim + 1), 2):
        position = (corners[grid.others[side]] < corners[corner]).sum(axis=0)
        yield side, corner, position * grid.first.size + grid.facets[side, block]
