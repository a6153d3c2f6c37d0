"""The first guess at the flux: on each facet, the weighted mean of its two sides."""

from collections.abc import Callable, Iterator

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Indices, largest
from bpeg_dolfinx.topology.grid import Grid, blocks

Block = slice | Indices


def mean_flux(
    grid: Grid,
    cell_flux: Callable[[Block], Floats],
    weights: Floats,
    walls: Indices,
    out: Floats,
    cells: Indices | None,
) -> Floats:
    """The flux through each interior and Dirichlet facet. Collective.

    Args:
        grid: The mesh.
        cell_flux: Gives the flux on cells, as `(space, 1 or corners, cells)`.
        weights: Of each facet's first and second side.
        walls: The Dirichlet facets.
        out: What each corner of each owned cell has to give out. The guess's share is taken off.
        cells: Only these local cells, in order. That is right for the facets between two of them.
    """
    cell, count = grid.cell, grid.first.size
    n, mass = cell.facet.corners, cell.facet.mass()
    first, second = (np.array(np.broadcast_to(weight, count)) for weight in weights)
    first[grid.exterior], first[walls] = 0.0, 1.0
    linear = largest(grid.comm, cell_flux(slice(0, 1)).shape[1]) > 1
    # One share for each vertex of each facet; the vertices of a constant flux all get the same.
    shares = np.zeros((n if linear else 1) * count)
    for block in blocks(grid.cells.local) if cells is None else [cells]:
        q, facets = cell_flux(block), grid.facets[:, block]
        weight = np.where(grid.outward[:, block] > 0, first[facets], -second[facets])
        if not linear:
            through = (grid.normals_of(block) * q[:, 0]).sum(axis=1)
            np.add.at(shares, facets.ravel(), (weight * through / n).ravel())
            continue
        through = np.einsum("sign,gsin->sin", grid.corner_normals(block), q[:, cell.on_side])
        moments = mass @ through * weight[:, None]
        for side, k, share in _shares(grid, block):
            np.add.at(shares, share, moments[side, k])
    for block in blocks(grid.cells.owned) if cells is None else [cells[cells < grid.cells.owned]]:
        if not linear:
            outflows = grid.outflows(shares, block)
            out[:, block] -= [outflows[sides].sum(axis=0) for sides in cell.at_corner]
            continue
        for side, k, share in _shares(grid, block):
            out[cell.on_side[side, k], block] -= grid.outward[side, block] * shares[share]
    return shares.reshape(n, count).sum(axis=0) if linear else n * shares


def _shares(grid: Grid, block: Block) -> Iterator[tuple[int, int, Indices]]:
    """Each side and corner on it, with a number that the cell beyond the side agrees on."""
    for side, vertices in enumerate(grid.corners[:, block][grid.cell.on_side]):
        for k, vertex in enumerate(vertices):
            position = (vertices < vertex).sum(axis=0)
            yield side, k, position * grid.first.size + grid.facets[side, block]
