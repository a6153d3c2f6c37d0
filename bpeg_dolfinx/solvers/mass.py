"""The mass correction: which parts of the mesh get a constraint in step 1, and what it demands."""

import numpy as np

from bpeg_dolfinx.parallel import Floats, Mask, max_norm
from bpeg_dolfinx.scheme.boundary import Boundary
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.limiter import patch_max
from bpeg_dolfinx.scheme.parts import Labels, Parts
from bpeg_dolfinx.solvers.box import Box, Iterate, MassConstraint

_SLACK = 1e-11
"""A total balance holds if it misses by less than this fraction of its terms."""


def has_room(
    labels: Labels, weights: Floats, limits: tuple[Floats | float, ...], target: Floats
) -> Mask:
    """Whether a `u` within the limits has `weights . u = target` on each part. Collective."""
    with np.errstate(invalid="ignore"):
        ends = [np.where(weights != 0, weights * limit, 0.0) for limit in limits]
    # Where flow comes in, a weight is negative, and the upper limit gives the least mass.
    least, most = labels.sums(np.minimum(*ends), np.maximum(*ends))
    slack = _SLACK * np.abs(target)
    return (least - slack <= target) & (target <= most + slack)


class MassCorrection:
    """Makes the mass constraints of a box problem. Every method is collective.

    Args:
        grid, boundary, parts: The mesh.
        open_parts: Whether parts with a Dirichlet facet are corrected too.
        spare_bounds: Let the shift fade out towards the bounds instead of being uniform. A bound
            is often an unstable state of a nonlinear source, where any shift would grow.
    """

    def __init__(
        self, grid: Grid, boundary: Boundary, parts: Parts, *, open_parts: bool, spare_bounds: bool
    ) -> None:
        self._closed, self._labels, self._spare_bounds = parts.closed, parts.vertices, spare_bounds
        self._beside_wall: Mask | None = None
        if open_parts and not parts.closed.all():
            wall = np.zeros(grid.vertices.owned)
            wall[boundary.fixed] = 1.0
            touching = grid.vertices.extend(wall)[grid.corners].max(axis=0)
            self._beside_wall = patch_max(grid, touching) > 0

    def first(self, box: Box) -> MassConstraint | None:
        """The constraint that is known before any solve.

        Constants are test functions on a closed part, which gives its total balance.
        """
        if self._spare_bounds or not self._closed.any():
            return None
        return self._constraint(box, self._closed, self._labels.sums(box.rhs)[0])

    def second(self, box: Box, plain: Iterate) -> MassConstraint | None:
        """The constraint that follows from the solution under the first, if it is another one."""
        if self._beside_wall is None and not (self._spare_bounds and self._closed.any()):
            return None
        matrix, wanted = box.matrix, self._closed
        (target,) = self._labels.sums(box.rhs)
        if self._beside_wall is not None:
            weights, added = matrix.free_sums[1], matrix.apply(plain.u) - box.rhs
            added[matrix.coefficients.boundary.fixed] = 0.0
            # What is cut off beside a wall may pass through it: that is a boundary layer.
            added[self._beside_wall & (plain.side != 0)] = 0.0
            held, defect, pivot = self._labels.sums(weights * plain.u, added, weights)
            wanted, target = wanted | (pivot > 0), np.where(wanted, target, held - defect)
        profile = self._fading(box, plain, target) if self._spare_bounds else None
        return self._constraint(box, wanted, target, profile)

    def missed(self, box: Box, u: Floats) -> Mask:
        """The closed parts, and the corrected open ones, whose mass `u` misses."""
        mass = box.mass
        if mass is None:
            return np.zeros_like(self._closed)
        masses = mass.weights * u
        held, size = self._labels.sums(masses, np.abs(masses) + np.abs(box.rhs))
        return (self._closed | mass.applies) & (np.abs(held - mass.target) > 2 * _SLACK * size)

    def _constraint(
        self, box: Box, wanted: Mask, target: Floats, profile: Floats | None = None
    ) -> MassConstraint:
        """Parts whose limits leave no room for the target keep the plain scheme."""
        direction, weights = box.matrix.free_sums
        if profile is None:
            profile = np.ones(1)
        else:
            direction = box.matrix.apply(profile)
        applies = wanted & has_room(self._labels, weights, (box.lower, box.upper), target)
        return MassConstraint(self._labels, applies, weights, profile, direction, target)

    def _fading(self, box: Box, plain: Iterate, target: Floats) -> Floats:
        """The distance from the limits, scaled to 1; uniform on parts where that lacks room."""
        labels, weights = self._labels, box.matrix.free_sums[1]
        leeway = np.minimum(plain.u - box.lower, box.upper - plain.u)
        leeway = np.where(np.isfinite(leeway), leeway, np.abs(plain.u))
        room, held = labels.sums(weights * leeway, weights * plain.u)
        enough = labels.spread(np.abs(target - held) <= 0.5 * room)
        return np.where(enough, leeway / (max_norm(labels.comm, leeway) or 1.0), ~box.pinned)
