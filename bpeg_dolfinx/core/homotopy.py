"""The easier problems through which Newton's method reaches a hard one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import TINY, Floats
from bpeg_dolfinx.sampling.snapshot import STRENGTH, VISCOSITY, Entry

_STRIDE = 0.3
"""The relative step that the shift aims at, as in pseudo-time stepping."""

CLOSE = 0.03
"""After a relative step below this, a solution is near."""

_STUCK = 6
"""Idle iterations after which Newton's method is taken to go in circles."""

_FIRST_MARGIN, _NARROWING = 1e-2, 1.5
"""The margin starts as this share of an unknown's size, and is raised to this power each time."""

_THIN_FRONT, _FASTEST = 1e3, 1e16
"""Above the first Damkoehler number, a front between two unknowns is thin enough to be hard to
find. Beyond the second, nothing changes but round-off."""


@dataclass(frozen=True)
class Homotopy:
    """It starts as the true problem, and is eased only if Newton's method makes no headway.

    Attributes:
        sizes: Of the unknowns, as a column.
        shift: The share of the diagonal that keeps the Jacobian definite. It changes only the path.
        margin: Within this share of its size from a bound, a term that is no polynomial is replaced
            by its chord. A root then has a slope there.
        viscosities: Times the root of the margin, these are added to the diffusion of a nonlinear
            flux. A front can then cross many cells in one iteration.
        strength: The factor of the reactions; slow ones have wide fronts. It rises tenfold at a
            time, and is `slowed` only once.
    """

    sizes: Floats
    shift: float = 1.0
    margin: float = 0.0
    viscosities: Sequence[float] = ()
    strength: float = 1.0
    slowed: bool = False

    def entries(self, unknown: int) -> dict[Entry, Floats]:
        """What it changes in an unknown's snapshot, beside the margin."""
        found = {STRENGTH: np.full((1, 1), self.strength)} if self.strength < 1 else {}
        if self.margin and self.viscosities[unknown]:
            found[VISCOSITY] = np.full((1, 1), self.viscosities[unknown] * self.margin**0.5)
        return found

    def eased(self, viscosities: Sequence[float]) -> "Homotopy":
        """The one with which to start again."""
        return replace(self, margin=_FIRST_MARGIN, viscosities=viscosities)

    def after(
        self, update: float, length: float, idle: int, scales: Sequence[Scales], *, solved: bool
    ) -> "Homotopy":
        """The next one, after this `length` of a relative `update` and so many `idle` iterations.

        `solved` says whether the eased problem is solved well enough to go on to a harder one.
        """
        stuck, close = idle >= _STUCK, update < CLOSE
        factor = min(max(update / _STRIDE, 0.1), 3.0) if length == 1 else 3.0
        # An iteration that wanders is circling an unstable state, which the full shift leaves.
        shift = 1.0 if stuck and not close else min(factor * self.shift, 1.0)
        margin = max(self.margin**_NARROWING, TINY) if solved else self.margin
        strength = self.strength
        if strength < 1 and (stuck or close):
            strength = min(10 * strength, 1.0)
        elif stuck and not self.slowed and len(self.sizes) > 1:
            speed = min(max(scale.damkoehler_number() for scale in scales), _FASTEST)
            strength = 1 / speed if speed > _THIN_FRONT else 1.0
        slowed = self.slowed or strength < 1
        return replace(self, shift=shift, margin=margin, strength=strength, slowed=slowed)
