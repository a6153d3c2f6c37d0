"""Keeping the midpoint rule from ringing under stiff diffusion. Collective."""

import numpy as np

from bpeg_dolfinx.core.state import StepOneResult
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.parallel.collective import TINY, Floats, anywhere, largest
from bpeg_dolfinx.sampling.snapshot import STORES, ZERO, Snapshot

_STIFF = 0.25, 0.75
"""Between these Fourier numbers of a cell, the damping comes in."""


class Damping:
    """Scales the correction down where that rule would turn a mode over that ought to die out.

    If the mode decays by `exp(-z)` in a step, an explicit step would change it `1 + z` times as
    much as backward Euler does. The right share of the correction is about `(1 - r^2)^2`, with
    `r = z / (2 + z)`. All stiff cells get the same share, since one that varied would be a source.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._stiff = equations, Memo[tuple[Floats, Floats] | None]()

    def __call__(self, low: StepOneResult, high: Snapshot, mass: Floats) -> Floats | None:
        """The share for each owned cell, unless that is 1. `mass` is 0 where nothing moves."""
        equations, grid, materials = self._equations, self._equations.grid, low.scales.materials

        def stiffness() -> tuple[Floats, Floats] | None:
            fourier = low.scales.conductivity / (high[STORES][0] * grid.cell_size**2 + TINY**0.5)
            share = np.clip((fourier - _STIFF[0]) / (_STIFF[1] - _STIFF[0]), 0.0, 1.0)
            return (
                (share[grid.owned], materials.joined.patch_max(share).clip(0))
                if anywhere(grid.comm, share)
                else None
            )

        if (stiff := self._stiff([low.scales], stiffness)) is None:
            return None
        variable, joined, unit = equations.variable, materials.joined, materials.partition
        old = high[variable.previous]
        at = {**low.at, variable.values: old, variable.remainder: ZERO}
        pushed = joined.add_corners(equations.residual(at, "cell", "wall", "outlet"))
        stored = joined.gathered(mass * unit)
        explicit, implicit = (
            largest(grid.comm, np.abs(change) * stiff[1] * (stored > 0))
            for change in (
                pushed / np.where(stored > 0, stored, 1.0),
                (low.u - old[: mass.size]) / unit,
            )
        )
        r = max(explicit - implicit, 0.0) / (explicit + implicit + TINY)
        return 1 - stiff[0] * (1 - (1 - r**2) ** 2)
