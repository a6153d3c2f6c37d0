"""An iterate of step 1, and the form's residual there."""

from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.limiter.box import Box, Trial
from bpeg_dolfinx.limiter.limits import Limits, limit
from bpeg_dolfinx.limiter.linearisation import Linearisation
from bpeg_dolfinx.parallel.collective import Floats, anywhere, largest, max_norm
from bpeg_dolfinx.topology.grid import Grid, corner_sums
from bpeg_dolfinx.topology.parts import Parts

_LAST_DIGITS = 1e-12
"""A change below this fraction of a value is kept beside it, not added to it."""

_CANCELLED = 1e-10
"""What is left below this fraction of a change is the solver's error, and we go on from zero."""

_TOTAL = 1e-14
"""The error of a closed part's total balance at which step 1 aims, relative to its terms."""


@dataclass(frozen=True)
class Iterate:
    """The P1 part at the owned vertices, as `u + tail`. The arrays never change.

    In a layer that conducts 1e12 times better than the rest, the whole flux lies in digits that one
    array cannot store. The form is evaluated at `u`, and its derivative adds the tail.

    Attributes:
        force: `rho`, with which the limiter holds each vertex; `None` in a mere guess.
    """

    u: Floats
    force: Floats | None = None
    tail: Floats | None = None

    def rounded(self, limits: Limits) -> Floats:
        """`u + tail` in one array."""
        if self.tail is None:
            return self.u
        return np.where(
            limits.pinned, self.u, limit(self.u + self.tail, limits.lower, limits.upper)
        )

    def moved(
        self,
        grid: Grid,
        x: Floats,
        force: Floats,
        limits: Limits,
        last_digits: float = _LAST_DIGITS,
    ) -> "Iterate":
        """This one plus `x`. Its `u` stays where it can: each new one has new round-off."""
        lower, upper, old = limits.lower, limits.upper, self.u
        change = x if self.tail is None else self.tail + x
        inside = np.minimum(np.minimum(old - lower, upper - old), np.abs(old))
        small = np.abs(change) <= np.maximum(last_digits * inside, 4e-15 * np.abs(old))
        u = np.where(small | limits.pinned, old, limit(old + change, lower, upper))
        u = np.where(force > 0, lower, np.where(force < 0, upper, u))
        if max_norm(grid.comm, u) < _CANCELLED * max_norm(grid.comm, x):
            u = np.where(limits.pinned | (force != 0), u, limit(0 * u, lower, upper))
        # A change as large as the value has no further digits to give.
        kept = ~limits.pinned & (np.abs(change) < 1e-6 * np.abs(old))
        tail = np.where(kept, limit(change - (u - old), *limits.gaps(u)), 0.0)
        return Iterate(u, force, tail if anywhere(grid.comm, tail != 0) else None)


@dataclass(frozen=True)
class Residual:
    """`R(u; phi)`, and the sizes against which it is measured. Methods are collective.

    Attributes:
        corners: For each owned cell's own hat functions; `None` if only their sums are known.
        at_vertices: The sums around the owned vertices.
        scale: About the largest sum of absolute terms in a cell's balance, fluxes included.
        least: A flux this small lies below even the tail's digits, and counts as none.
        sizes: The magnitudes of the terms in each part's total balance.
        noise: The round-off of that balance.
    """

    parts: Parts
    corners: Floats | None
    at_vertices: Floats
    scale: float
    least: float
    sizes: Floats
    noise: Floats

    @staticmethod
    def of(
        grid: Grid,
        model: Linearisation,
        u: Floats,
        corners: Floats | None,
        sums: Floats | None = None,
        scales: Scales | None = None,
    ) -> "Residual":
        """From the `corners`, or else from their `sums`, which gives a smaller scale.

        Other `scales` than the model's say which terms inside the cells count for the sizes.
        """
        inside = np.abs((scales or model.scales).consumed(u))
        net: Floats = np.zeros(1)
        through = net
        if corners is not None:
            net, through = corner_sums(corners)
            sums = grid.add_corners(corners)
        assert sums is not None
        least = 1e-19 * max_norm(grid.comm, model.matrix.diagonal * u)
        scale = max(largest(grid.comm, through + 2 * inside), least)
        sizes, noise = model.parts.cells.sums(np.abs(net) + 2 * inside, through + inside + least)
        if corners is None:
            noise = noise + model.parts.vertices.sums(np.abs(sums))[0]
        return Residual(model.parts, corners, sums, scale, least, sizes, 2e-16 * noise)

    def excess(self, trial: Trial, box: Box, tolerance: Floats) -> float:
        """What the limiter does not account for, over what is aimed at.

        That is `tolerance` at each vertex, and round-off in the total of each closed part.
        """
        labels, closed = self.parts.vertices, self.parts.closed & ~box.floating
        left = np.where(box.pinned, 0.0, self.at_vertices - trial.returned.gain)
        excess = max_norm(labels.comm, left / np.maximum(tolerance, 1e-300))
        if not closed.any():
            return excess
        (missing,) = labels.sums(left + trial.returned.unreturned - trial.unreturned)
        aim = np.maximum(_TOTAL * self.sizes + 4 * self.noise, 1e-300)
        return max(excess, float((np.abs(missing) / aim)[closed].max()))
