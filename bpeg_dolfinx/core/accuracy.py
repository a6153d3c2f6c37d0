"""What a residual is measured against. Everything here is collective."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.core.jacobian import Jacobian
from bpeg_dolfinx.core.model import Model, Residual
from bpeg_dolfinx.core.obstacle import Iterate
from bpeg_dolfinx.parallel.collective import TINY, Floats, Mask, anywhere, max_norm, row_maxima
from bpeg_dolfinx.topology.grid import corner_sums

EPSILON, _ROUND_OFF = 2e-16, 8e-15
"""The round-off of one term, and the most of a residual, relative to `diagonal * u`."""

_BEYOND_DIGITS = 1e-19
"""A flux below this share of `diagonal * u` is beyond even the remainder, and counts as none."""

_TOTAL = 1e-14
"""The error of a closed part's total balance that is aimed at, relative to its terms."""


_LEEWAY = 30.0
"""The user's terms may have more round-off than we know of. An iteration that has stalled may keep
this many tolerances, and the square of that in a total: both are still within what we promise."""


def round_off(comm: MPI.Comm, residual: Residual, floating: Mask) -> Floats:
    """That of each unknown's terms, if it has a `floating` part. Its total cannot lose that."""
    sizes = np.array([[max_norm(comm, corners)] for corners in residual.corners] or 0.0)
    return _ROUND_OFF * floating.any(axis=1)[:, None] * sizes


class Accuracy:
    """The sizes of the terms of a residual, from which follow its tolerance and its round-off.

    Attributes:
        sizes: Each unknown's largest value, as a column like the next two.
        scale: About the largest sum of absolute terms in a cell's balance, fluxes included.
        least: A flux this small counts as none.
        tolerance, floor: The residual that each vertex may keep, and the least that this can be.
        totals, noise: The sum of the absolute terms in each part's balance, and its round-off.

    Args:
        u: The values at which the slopes in the `jacobian` hold.
        to_balance: The closed parts that have no given mean.
        rtol, balance: The tolerances, relative to `sizes` and to `scale`.
    """

    def __init__(
        self,
        model: Model,
        jacobian: Jacobian,
        u: Floats,
        residual: Residual,
        to_balance: Mask,
        rtol: float,
        balance: float,
    ) -> None:
        grid, sums, magnitudes = model.grid, model.parts.cells.sums, np.abs(u)
        self._model, self._products = model, jacobian.pivots * magnitudes
        self.sizes = row_maxima(grid.comm, np.abs(residual.state.u))
        self.least = _BEYOND_DIGITS * row_maxima(grid.comm, self._products)
        for (k, j), rows in jacobian.couplings.items():
            self._products[k] += rows * magnitudes[j] / 2
        self._to_balance = to_balance
        self.totals, self.noise = np.zeros((2, *model.closed.shape))
        terms, self.floor = [], np.full(u.shape, TINY)
        for k, scales in enumerate(jacobian.scales):
            inside = np.abs(scales.consumed(u[k], coupled=len(u) > 1))
            if (stored := scales.stored) is not None:
                self.floor[k] += 4 * EPSILON * model.equations[k].grid.patch_max(np.abs(stored))
            net, through = corner_sums(residual.corners[k]) if residual.corners else (0.0, 0.0)
            terms.append(through + 2 * inside)
            if model.closed[k].any():
                noise = through + inside + self.least[k]
                self.totals[k], self.noise[k] = sums(np.abs(net) + 2 * inside, EPSILON * noise)
                if not residual.corners:
                    self.noise += model.parts.vertices.sums(EPSILON * abs(residual.at_vertices[k]))
        if (floating := model.closed & ~to_balance).any():
            self.floor += round_off(grid.comm, residual, floating)
            # No state changes such a part's total, whose round-off stays spread over it.
            vertices = model.parts.vertices
            net, measure = (vertices.sums(*v) for v in (residual.at_vertices, model.weights))
            density = floating * np.abs(net) / (measure + TINY)
            self.floor += 2 * vertices.spread(density.T).T * model.weights
        self.scale = np.maximum(row_maxima(grid.comm, np.array(terms)), self.least)
        tolerance = np.minimum(rtol * self.sizes * jacobian.matrix.diagonal, balance * self.scale)
        self.tolerance = np.maximum(tolerance, self.floor, out=tolerance)

    @property
    def needs_digits(self) -> bool:
        """Whether the round-off comes near the tolerance, so that the state needs a remainder."""
        return anywhere(self._model.grid.comm, _ROUND_OFF * self._products > 3 * self.tolerance)

    @cached_property
    def slack(self) -> Floats:
        """By how much each part may miss its total balance in the end."""
        round_off = self._model.parts.vertices.sums(*_ROUND_OFF * self._products)
        return _LEEWAY**2 * _TOTAL * self.totals + 100 * self.noise + round_off

    def errors(self, residual: Residual, step: Iterate, *, forgiving: bool = False) -> Floats:
        """For each unknown, what the limiter does not account for, over what is aimed at.

        That is the tolerance at each vertex, and about round-off in the total of each closed
        part. If `forgiving`, all that may be round-off is tolerated too.
        """
        model, tolerance, aim = self._model, self.tolerance, _TOTAL * self.totals + 4 * self.noise
        sums, left = model.parts.vertices.sums, residual.at_vertices - step.returned.gain
        left[model.dirichlet] = 0.0
        if forgiving:
            round_off = _ROUND_OFF * (self._products + np.abs(step.multiplier))
            if model.has_flow:  # At rest it is all round-off, which the flow spreads everywhere.
                round_off += EPSILON * row_maxima(model.grid.comm, self._products)
            tolerance, aim = np.maximum(_LEEWAY * tolerance, round_off), self.slack
        errors = row_maxima(model.grid.comm, np.abs(left) / tolerance)[:, 0]
        if not self._to_balance.any():
            return errors
        missing, lost = step.missing(left, sums)
        missed = np.abs(missing) * (self._to_balance & ~lost) / (aim + TINY)
        return np.maximum(errors, missed.max(axis=1))
