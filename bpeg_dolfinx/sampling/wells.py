"""Point sources on the grid."""

from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere
from bpeg_dolfinx.sampling.coefficient import Coefficient, coefficient
from bpeg_dolfinx.sampling.quadrature import equal_weights
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.points import locate


@dataclass(frozen=True)
class PlacedWell:
    """A point source with the owned `cells` that hold it, and their `count` on all ranks.

    `places` has the point's reference coordinates in those cells, the same list on every rank, each
    with the cells that it is for.
    """

    rate: Coefficient
    cells: Indices
    places: list[tuple[tuple[float, ...], Indices]]
    count: float


def placed_well(grid: Grid, k: int, point: Floats, rate: Datum) -> PlacedWell:
    """The `k`th of a problem. Collective."""
    found = locate(grid, f"point_sources[{k}]", point[None])
    if grid.partial and not anywhere(grid.comm, grid.present_cells[found.cells]):
        raise ValueError(f"point_sources[{k}] lies outside the problem's cells")
    reference = grid.cell.reference(found.weights.T).round(13)
    distinct = np.unique(np.vstack(grid.comm.allgather(reference)), axis=0)
    holding = (np.sort(found.cells[(reference == at).all(axis=1)]) for at in distinct)
    places = list(zip(map(tuple, distinct.tolist()), holding, strict=True))
    cells, corners = np.sort(found.cells), equal_weights(np.eye(grid.cell.corners))
    rates = coefficient(rate, Place(grid, corners, cells=cells))
    return PlacedWell(rates, cells, places, float(found.counts[0]))
