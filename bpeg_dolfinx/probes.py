"""Asking a result for values and totals. Everything is collective, and the same on every rank."""

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.model import conditions
from bpeg_dolfinx.model.conditions import Where, select_cells, select_facets
from bpeg_dolfinx.parallel.collective import (
    Floats,
    Indices,
    Mask,
    anywhere,
    reduce,
    together,
    total,
)
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.points import as_points, locate


def values_at(grid: Grid, u1: Floats, u0: Floats | None, points: ArrayLike) -> Floats:
    """`u1 + u0` at points; where cells meet, the mean of their values."""
    with together(grid.comm):
        points = as_points("points", points, len(grid.x))
    found = locate(grid, "points", points)
    corners = u1[grid.corners[:, found.cells]] + (0.0 if u0 is None else u0[found.cells])
    values = (found.weights * corners).sum(axis=0)
    mean = reduce(grid.comm, np.bincount(found.points, values, len(points))) / found.counts
    # Round-off must not take a value on a bound beyond it.
    ends = np.full((2, len(points)), -np.inf)
    np.maximum.at(ends.T, found.points, np.transpose([corners.max(axis=0), -corners.min(axis=0)]))
    high, low = reduce(grid.comm, ends, MPI.MAX)
    return np.clip(mean, -low, high)


def integral(grid: Grid, corners: Floats, cells: Where) -> float:
    """The integral of a function with these corner values, with the radial weight."""
    chosen = np.flatnonzero(_cells(grid, cells, "integral")[grid.owned])
    return total(grid.comm, corners[:, chosen] * grid.hat_integrals()[:, chosen])


def outflow(grid: Grid, facet_flux: Floats, cells: Where, through: Where) -> float:
    """The net flux out of some cells, by all of their facets or by some."""
    inside, across = _cells(grid, cells, "outflow"), grid.across()
    # What passes between two of the cells cancels, and is left out with its round-off.
    counted = inside[grid.owned] & (~inside[across] | (across == np.arange(grid.cells.owned)))
    if through is not None:
        counted &= _facets(grid, through)[grid.facets[:, grid.owned]]
        if anywhere(grid.comm, inside) and not anywhere(grid.comm, counted):
            warn(
                "outflow: no facet of through lies on the rim of cells, so the result is 0. For "
                "the flux across a cut, give the cells on one side of it",
                UserWarning,
            )
    return total(grid.comm, grid.outflows(facet_flux)[counted])


def boundary_facets(grid: Grid, where: Where) -> Indices:
    """As `select_facets`, but in a time that goes with the boundary's size and not the mesh's."""
    name = "boundary_flux"
    if where is None:
        return grid.exterior
    if not callable(where):
        return select_facets(grid.mesh, where, name, grid.present_cells if grid.partial else None)
    points = grid.side_points(grid.first[grid.exterior])
    x = np.pad(points.reshape(len(points), -1), [(0, 3 - len(points)), (0, 0)])
    with together(grid.comm):
        conditions.check_kind(where, f"{name}: where")
        chosen = conditions.marked(where, x, f"{name}: where")
    chosen = chosen.reshape(points.shape[1:]).all(axis=0)
    if not anywhere(grid.comm, chosen):
        hint = conditions.ON_SEAMS * grid.periodic
        raise ValueError(f"{name}: where selects no facet of the boundary{hint}")
    return grid.exterior[chosen]


def _cells(grid: Grid, cells: Where, caller: str) -> Mask:
    marks = select_cells(grid.mesh, cells, name := f"{caller}: cells")
    if not anywhere(grid.comm, marks):
        hint = ". A locator is asked at their midpoints; for a wall, see boundary_flux"
        warn(f"{name} selects no cell, so the result is 0{hint * callable(cells)}", UserWarning)
    return marks


def _facets(grid: Grid, facets: Where) -> Mask:
    marks = conditions.any_facets(grid.mesh, facets, name := "outflow: through")
    if not anywhere(grid.comm, marks):
        raise ValueError(f"{name} selects no facet")
    return marks
