"""Noticing a steady state that is one of many, because a total amount is not determined."""

import numpy as np

from bpeg_dolfinx.core.model import Model, Residual
from bpeg_dolfinx.core.state import State
from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.linear.few_numbers import is_singular
from bpeg_dolfinx.parallel.collective import Floats

_NUDGE = 0.1
"""The share of its size by which an unknown is moved."""

_ROUND_OFF = 1e-14
"""The error of a balance, over its terms."""


def check_determined(model: Model, last: Residual) -> None:
    """Warn if a sum of a closed part's balances holds at any level, as that of A <-> B does.

    Each unknown is moved in turn, and the changes of the balances must be independent. Collective.
    """
    closed = model.closed & np.array([[task.mean is None] for task in last.tasks])
    if not closed.any():
        return
    closed &= model.parts.vertices.sums(*model.weights) > 0
    count, sums = len(closed), model.parts.cells.sums
    changes, errors = np.zeros((2, model.parts.count, count, count))
    for j, size in enumerate(model.sizes(last)[:, 0]):
        moved = last.state.u.copy()
        moved[j] += _nudge(moved[j], size, *last.tasks[j].interval) * ~model.dirichlet[j]
        other = model.residual(State(moved), last.tasks)
        for k, (new, old) in enumerate(zip(other.corners, last.corners, strict=True)):
            terms = _ROUND_OFF * (np.abs(new) + np.abs(old)).sum(axis=0)
            changes[:, k, j], errors[:, k, j] = sums((new - old).sum(axis=0), terms)
    for ours, change, error in zip(closed.T, changes, errors, strict=True):
        if ours.any() and is_singular(change[np.ix_(ours, ours)], error[np.ix_(ours, ours)]):
            names = [repr(model.equations[k].unknown.name) for k in np.flatnonzero(ours).tolist()]
            warn(
                f"The steady equations do not determine the amount of {' and '.join(names)} in a "
                "closed part of the mesh (one without a Dirichlet facet). This is one of many "
                "solutions, with an arbitrary total. Step in time from the amounts that you have",
                UserWarning,
            )
            return


def _nudge(u: Floats, size: float, lower: float, upper: float) -> Floats:
    """Towards the bound that is further away."""
    size = size or (upper - lower if upper - lower < np.inf else 1.0)
    return _NUDGE * size * np.where(upper - u >= u - lower, 1.0, -1.0)
