"""What is added to the Jacobian's diagonal where that is singular or indefinite.

It changes the way to a solution, and never the solution. Everything here is collective.
"""

from collections.abc import Sequence

import numpy as np

from bpeg_dolfinx.core.homotopy import Homotopy
from bpeg_dolfinx.core.model import Model, Residual
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import TINY, Floats, largest, max_norm, smallest

_FLOATING = 1e-5
"""A reaction this much weaker than the slowest mode makes a floating part regular."""

_GROWTH = _DRYING = 2.0
"""A slope of the wrong sign is outweighed by this factor."""

_UNSET, _EMPTY = 1e-8, 1e-30
"""A closed part's total, and a row, do not set their unknown if they would have it change by more
than its size over these."""


def shift_of(
    model: Model,
    residual: Residual,
    scales: Sequence[Scales],
    rows: Floats,
    pivots: Floats,
    homotopy: Homotopy | None,
) -> Floats:
    """The shift for these diagonal entries and sizes of rows."""
    grid, parts, shift = model.grid, model.parts, np.zeros(pivots.shape)
    comm, volume = grid.comm, grid.measure[grid.owned]
    for k, (task, scale) in enumerate(zip(residual.tasks, scales, strict=True)):
        if task.mean is None and homotopy is None:
            continue
        mass = model.weights[k]
        if task.mean is not None:
            slowest = smallest(comm, scale.size / volume) / grid.cells_across**2
            shift[k] += _FLOATING * slowest * parts.vertices.spread(~np.isnan(task.mean)) * mass
        if homotopy is None:
            continue
        # A source that grows with u. Stepping in pseudo-time leads to a stable solution.
        growth = _GROWTH * max(largest(comm, -scale.uptake / volume), 0.0)
        shift[k] += homotopy.shift * growth * mass
        # A dry vertex that draws the more water the wetter it gets: Newton's step would dry it.
        if "diffusion" in model.equations[k].discretisation.solution_dependent:
            shift[k] += _DRYING * np.maximum(-pivots[k] - growth * mass, 0.0)
        # A part or a row that does not set its unknown. Step as if u changed by its own size.
        size = homotopy.sizes[k, 0]
        if task.mean is None and model.closed[k].any():
            present = model.equations[k].grid.present_measure
            taken = scale.absorption + homotopy.shift * growth * present
            supplied = np.abs(residual.corners[k].sum(axis=0))
            taken, supplied, measure = parts.cells.sums(taken, supplied, present)
            pace = np.where(supplied > 0, supplied, measure) / size
            unset = model.closed[k] & (taken <= _UNSET * supplied / size)
            shift[k] += parts.vertices.spread(unset * (pace - taken) / (measure + TINY)) * mass
        pace = max_norm(comm, residual.at_vertices[k] * ~model.dirichlet[k]) / size
        empty = (rows[k] <= _EMPTY * pace) & model.equations[k].grid.present_vertices
        shift[k] += (pace or 1.0) * empty
    return shift
