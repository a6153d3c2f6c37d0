"""Warning of data that is far narrower than a cell, which quadrature loses or inflates."""

import numpy as np

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, reduce, total
from bpeg_dolfinx.sampling.quadrature import rule
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.topology.grid import Grid

_TOLERATED = 0.04
"""The share of the total by which a finer rule may differ."""

FEW = 20_000
"""Up to this many cells or facets, all are sampled again. Beyond, only those on which the data
varies markedly, so that the check costs little beside the solve."""


def check_resolution(datum: Datum, place: Place, samples: Floats) -> None:
    """Warn if a finer rule changes the integral markedly. Collective."""
    grid, missed = place.grid, _unseen(datum, place, samples)
    if anywhere(grid.comm, missed):
        measure = measure_of(grid, place.facets)
        first = place.rule.mean(samples[..., : measure.size]) * measure
        second = first + missed[: measure.size] * measure
        sums = [v.sum() for v in (first, second, abs(first), abs(second))]
        ours, better, *sizes = reduce(grid.comm, sums)
        if abs(ours - better) > _TOLERATED * max(sizes):
            warn(
                f"{datum.name} is narrower than the mesh resolves: its integral is {ours:.3g} with "
                f"our quadrature and {better:.3g} with a finer one. Refine the mesh there, or "
                "raise quadrature_degree",
                UserWarning,
            )


def _unseen(datum: Datum, place: Place, samples: Floats) -> Floats:
    """What a finer rule adds to the mean over each owned cell, or each facet. Collective."""
    grid, coarse, facets = place.grid, place.rule, place.facets
    cell, nothing = grid.cell if facets is None else grid.cell.facet, np.zeros(1)
    if datum.integrated_exactly or cell.dim == 0:
        return nothing
    measure = measure_of(grid, facets)
    samples = np.broadcast_to(samples[..., : measure.size], (*samples.shape[:-1], measure.size))
    chosen = measure > 0
    if total(grid.comm, measure.size) > FEW:
        values = tuple(range(samples.ndim - 2))
        spread, size = np.ptp(samples, axis=-2), np.abs(samples).max(axis=-2)
        chosen &= spread.max(axis=values) > 0.2 * size.max(axis=values)
        if not anywhere(grid.comm, chosen):
            return nothing
    some = np.flatnonzero(chosen)
    fine = rule(cell, min(max(coarse.degree + 4, (0, 20, 12, 8)[cell.dim]), 30))
    where = (None, some) if facets is None else (grid.first[facets[some]], None)
    missed = np.zeros((*samples.shape[:-2], grid.cells.local if facets is None else facets.size))
    better = fine.mean(Sampler(datum, Place(grid, fine, *where))())
    missed[..., some] = better - coarse.mean(samples[..., some])
    return missed


def measure_of(grid: Grid, facets: Indices | None) -> Floats:
    """That of each owned cell, or of these facets."""
    return grid.present_measure if facets is None else grid.facet_areas()[facets]
