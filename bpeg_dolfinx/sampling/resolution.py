"""Warning of data that is far narrower than a cell, which quadrature loses or inflates."""

import numpy as np

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, reduce, total
from bpeg_dolfinx.sampling.quadrature import Rule, rule
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.topology.grid import Grid

_TOLERATED = 0.04
"""The share of the total by which a finer rule may differ."""

_FEW = 20_000
"""Up to this many cells or facets, all are sampled again. Beyond, only those on which the data
varies markedly, so that the check costs little beside the solve."""


def check_resolution(
    grid: Grid, datum: Datum, coarse: Rule, samples: Floats, facets: Indices | None = None
) -> None:
    """Warn if a finer rule changes the integral over the cells, or over `facets`. Collective."""
    cell = grid.cell if facets is None else grid.cell.facet
    if datum.integrated_exactly or cell.dim == 0:
        return
    measure = grid.measure[grid.owned] if facets is None else grid.facet_areas()[facets]
    samples = np.broadcast_to(samples[:, : measure.size], (len(samples), measure.size))
    chosen = np.arange(measure.size)
    if total(grid.comm, measure.size) > _FEW:
        chosen = np.flatnonzero(np.ptp(samples, axis=0) > 0.2 * np.abs(samples).max(axis=0))
        if not anywhere(grid.comm, chosen.size):
            return
    fine = rule(cell, min(max(coarse.degree + 4, (0, 20, 12, 8)[cell.dim]), 30))
    where = {"cells": chosen} if facets is None else {"sides": grid.first[facets[chosen]]}
    first, second = coarse.mean(samples) * measure, coarse.mean(samples) * measure
    second[chosen] = fine.mean(Sampler(grid, datum, fine.points, **where)()) * measure[chosen]
    ours, better, *sizes = reduce(
        grid.comm, [v.sum() for v in (first, second, abs(first), abs(second))]
    )
    if abs(ours - better) > _TOLERATED * max(sizes):
        warn(
            f"{datum.name} is narrower than the mesh resolves: its integral is {ours:.3g} with our "
            f"quadrature and {better:.3g} with a finer one. Refine the mesh there, or raise "
            "quadrature_degree",
            UserWarning,
        )
