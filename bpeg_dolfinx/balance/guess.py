"""The first guess at the flux: on each facet, the weighted mean of its two sides."""

from collections.abc import Callable, Iterator

import numpy as np

from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import Floats, Indices, largest
from bpeg_dolfinx.topology.grid import Grid, blocks, listed

Block = slice | Indices


def mean_flux(
    grid: Grid,
    cell_flux: Callable[[Block], Floats],
    weights: Floats,
    walls: Indices,
    given: Indices,
    out: Floats,
    cells: Indices | None,
) -> Floats:
    """The flux through each interior and Dirichlet facet. Collective.

    Args:
        grid: The mesh.
        cell_flux: Gives the flux on cells, as `(space, 1 or corners, cells)`.
        weights: Of each facet's first and second side.
        walls, given: The Dirichlet facets, and those whose flux the form gives.
        out: What each corner of each owned cell has to give out. The guess's share is taken off.
        cells: Only these local cells, in order. That is right for the facets between two of them.
    """
    cell, count = grid.cell, grid.first.size
    n, mass = cell.facet.corners, cell.facet.mass()
    linear = largest(grid.comm, cell_flux(slice(0, 1)).shape[1]) > 1
    local: Iterator[Block]
    owned: Iterator[Block]
    local, owned = blocks(grid.cells.local), blocks(grid.cells.owned)
    if cells is not None:
        local, owned = iter([cells]), iter([cells[cells < grid.cells.owned]])
    # One share for each vertex of each facet; the vertices of a constant flux all get the same.
    shares = np.zeros((n if linear else 1, count))
    for block in local:
        q = cell_flux(block)
        if not linear:
            q = np.ascontiguousarray(q[:, 0]) / n
            through = np.einsum("sgn,gn->sn", grid.normals_of(block), q)
            _add_outflows(grid, listed(block), weights, through, shares)
            continue
        sign, facets = grid.outward[:, block], grid.facets[:, block] * (weights.shape[1] > 1)
        through = np.einsum("sign,gsin->sin", grid.corner_normals(block), q[:, cell.on_side])
        weight = weights.take((sign < 0) * weights.shape[1] + facets) * sign
        moments = mass @ through * weight[:, None]
        for side, k, share in _shares(grid, block):
            np.add.at(shares.ravel(), share, moments[side, k])
    # The one side of a boundary facet has had half the weight.
    shares[:, given] = 0.0
    shares[:, walls] *= 2
    for block in owned:
        if not linear:
            _take_outflows(grid, listed(block), shares, out)
            continue
        for side, k, share in _shares(grid, block):
            out[cell.on_side[side, k], block] -= grid.outward[side, block] * shares.take(share)
    return shares.sum(axis=0) if linear else np.multiply(shares[0], n, out=shares[0])


def _add_outflows(
    grid: Grid, cells: Indices, weights: Floats, through: Floats, flux: Floats
) -> None:
    kernels.add_outflows(
        cells.size, cells, grid.cells.local, len(through),
        grid.facets, grid.outward, *weights, int(weights.shape[1] > 1),
        np.ascontiguousarray(through), flux,
    )  # fmt: skip


def _take_outflows(grid: Grid, cells: Indices, flux: Floats, out: Floats) -> None:
    kernels.take_outflows(
        cells.size, cells, grid.cells.owned, grid.cells.local,
        grid.cell.corners, grid.dim, grid.cell.at_corner.astype(np.int32), grid.facets,
        grid.outward, flux, out,
    )  # fmt: skip


def _shares(grid: Grid, block: Block) -> Iterator[tuple[int, int, Indices]]:
    """Each side and corner on it, with a number that the cell beyond the side agrees on."""
    for side, vertices in enumerate(grid.corners[:, block][grid.cell.on_side]):
        for k, vertex in enumerate(vertices):
            position = (vertices < vertex).sum(axis=0)
            yield side, k, position * grid.first.size + grid.facets[side, block]
