"""The linear problem of each Newton step: a correction that keeps `u` within its limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from bpeg_dolfinx.core.mass_return import MassReturn, Returned, ReturnWithin
from bpeg_dolfinx.core.totals import Totals
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.linear.p1_matrix import P1Matrix
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, max_norm

_CANCELS = 1e-2
"""`u + x` counts as no smaller than this share of `x`, whose round-off it inherits."""


class ReturnRadius(IntEnum):
    """How far the limiter's mass is returned."""

    NOWHERE, FIRST_RING, ALL_RINGS = range(3)


@dataclass(frozen=True)
class Iterate:
    """A correction `x`, what the limiter does there, and the residual that is left.

    Attributes:
        unlimited: `R + A x`.
        size: Of `u + x`, in units of the matrix's sizes.
        tolerance: The residual that each vertex may keep.
        error: The largest multiple of that which it has.
    """

    x: Floats
    returned: Returned
    residual: Floats
    unlimited: Floats
    size: float
    tolerance: Floats
    error: float

    @property
    def multiplier(self) -> Floats:
        return self.returned.multiplier

    @cached_property
    def unreturned(self) -> Floats:
        """The limiter's mass that stays; what is below the tolerance is only the solver's error."""
        rest = self.returned.unreturned
        return rest * (np.abs(rest) > self.tolerance)

    def missing(self, residual: Floats, sums: Callable[..., Floats]) -> tuple[Floats, Mask]:
        """By how much each part misses its total balance, and whether it has lost mass besides."""
        lost = self.unreturned
        return sums(*residual + self.returned.unreturned - lost), sums(*np.abs(lost)) > 0


@dataclass(frozen=True)
class ObstacleProblem:
    """Find `x` and `rho` with `R + A x = rho - room * (kappa alpha)`, but at Dirichlet vertices.

    `x` lies between `below` and `above`, and `rho` is zero unless it sits on one of them. Working
    with the correction keeps digits that `u + x` would lose. Arrays are `(unknowns, vertices)`, and
    methods are collective.

    Attributes:
        matrix, scales, residual: `A`, the sizes of its terms, and `R`, all at `u`.
        returns, returning, return_radius: Each unknown's return of mass, the vertices that it is
            for, and how far it goes.
        totals: The closed parts' balances, if there are such parts.
        rtol, least_size: The accuracy of `u + x`, relative to its largest value or to that size.
        allowed, floor: The most and the least that a vertex may keep of the residual.
    """

    matrix: P1Matrix
    scales: Sequence[Scales]
    u: Floats
    residual: Floats
    below: Floats
    above: Floats
    returns: Sequence[MassReturn | ReturnWithin]
    returning: Mask
    return_radius: ReturnRadius
    totals: Totals | None
    rtol: float
    allowed: Floats | float
    floor: Floats | float
    least_size: float = 0.0

    @property
    def dirichlet(self) -> Mask:
        return self.matrix.dirichlet

    def project(self, w: Floats) -> Floats:
        x = np.maximum(self.below, np.minimum(w, self.above))
        x[self.dirichlet] = 0.0
        return x

    def iterate(self, x: Floats, multiplier: Floats, unlimited: Floats | None = None) -> Iterate:
        """The one with this `x` and `rho`."""
        matrix = self.matrix
        unlimited = self.residual + self._product(x) if unlimited is None else unlimited
        size = max(matrix.norm(self.u + x), _CANCELS * matrix.norm(x), self.least_size)
        tolerance = np.minimum(self.rtol * size * matrix.sizes * matrix.diagonal, self.allowed)
        tolerance = np.maximum(tolerance, self.floor, out=tolerance)
        returned = self._returned(x, multiplier, tolerance)
        residual = unlimited - returned.gain
        residual[self.dirichlet] = 0.0
        error = max_norm(matrix.grid.comm, residual / tolerance)
        return Iterate(x, returned, residual, unlimited, size, tolerance, error)

    def balanced(self, iterate: Iterate) -> Iterate:
        """The iterate, moved so that it meets the total balance of each closed part.

        The linear solver leaves a little of that, and misses it altogether where a part is singular
        to round-off. The vertices move in proportion to their room.
        """
        if self.totals is None:
            return iterate
        x, (missing, lost) = iterate.x, iterate.missing(iterate.residual, self.totals.labels.sums)

        def profile() -> Floats:
            shape, size = 1.0 * ~self.dirichlet, (iterate.size or 1.0) * self.matrix.sizes
            size = size * self.matrix.partition
            for room in (x - self.below, self.above - x):
                shape *= np.where(np.isfinite(room), room / size, 1.0)
            return self.matrix.untied(shape) * size

        change = self.totals.correction(self.u + x, missing, lost, profile, self._product)
        if change is None:
            return iterate
        return self.iterate(self.project(x + change), iterate.multiplier)

    def _returned(self, x: Floats, multiplier: Floats, tolerance: Floats) -> Returned:
        comm, found = self.matrix.grid.comm, []
        every_ring = self.return_radius == ReturnRadius.ALL_RINGS
        if self.return_radius == ReturnRadius.NOWHERE or not anywhere(comm, multiplier):
            return Returned(multiplier, np.False_, ())
        for k, mass_return in enumerate(self.returns):
            for sign, limit in ((1, self.below), (-1, self.above)):
                rho = np.maximum(sign * multiplier[k], 0.0) * self.returning[k]
                if anywhere(comm, rho):
                    room = np.maximum(sign * (x[k] - limit[k]), 0.0)
                    least = tolerance[k] / 4 if every_ring else None
                    found.append((k, sign, mass_return.rings(sign, rho, room, least)))
        return Returned(multiplier, self.returning, tuple(found))

    def _product(self, x: Floats) -> Floats:
        exact = self.totals is not None and self.totals.nearly_singular
        return self.matrix.exactly(x) if exact else self.matrix.apply(x)
