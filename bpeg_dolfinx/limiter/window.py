"""Newton's iteration on just the vertices near those that have not settled.

Where storage or reaction dominates, a change dies out within a few cells. A front then needs all of
Newton's iterations only on a window around it, with the rest of the mesh standing still. The result
is judged on the whole mesh like any other iterate. Everything here is collective.
"""

from collections.abc import Callable
from math import ceil

import numpy as np

from bpeg_dolfinx.limiter.band import Band
from bpeg_dolfinx.limiter.box import Box, LimitedSystem, Trial
from bpeg_dolfinx.limiter.limits import limit
from bpeg_dolfinx.limiter.mass_return import Returned
from bpeg_dolfinx.linear.p1_matrix import Operator, Submatrix
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, total

_SMALL_MESH = 10_000
"""On fewer vertices, making a window costs more than it saves."""

_LOCAL = 30.0
"""Up to this stiffness. A change reaches about as many cells as its root."""

_LAYERS, _SHARE = 6, 0.35
"""A window's margin, in those reaches, and the most that it may hold of the mesh."""

Solve = Callable[[LimitedSystem, Floats], Trial]


class _WindowBox(LimitedSystem):
    """The problem `box` on a band, from a trial on. The band's rim stands still."""

    has_room, nearly_singular = True, False

    def __init__(self, box: Box, trial: Trial, band: Band, matrix: Operator) -> None:
        at, self._band, self._mass_return = band.vertices, band, box.model.mass_return
        x, allowed = trial.x[at], np.broadcast_to(box.allowed, box.u.shape)[at]
        super().__init__(
            matrix, box.u[at] + x, trial.unlimited[at], box.below[at] - x, box.above[at] - x,
            box.pinned[at] | band.rim, box.rtol / 2, allowed / 2, wide=False, provisional=True,
        )  # fmt: skip
        self.closed, self.least_size = np.zeros(0, dtype=bool), trial.size

    def close(self, trial: Trial, wanted: Mask) -> None:
        """The totals are the whole mesh's to meet."""

    def _return(
        self, force: Floats, rooms: Callable[[int], Floats], negligible: Floats, wide: bool
    ) -> Returned:
        return self._mass_return.within(self._band, force, rooms, negligible)


class Windows:
    """Improves trials by `solve` on a window, which is kept for as long as it fits."""

    def __init__(self, solve: Solve) -> None:
        self._solve = solve
        self._kept: tuple[Operator, Band, Operator, Mask] | None = None

    def suit(self, box: LimitedSystem) -> bool:
        """Whether changes stay local, on a mesh that is large enough."""
        matrix = box.matrix
        local = matrix.stiffness <= _LOCAL and matrix.skewness < 0.4
        return local and isinstance(box, Box) and matrix.petsc.size[0] >= _SMALL_MESH

    def __call__(self, box: LimitedSystem, trial: Trial, *, guess: bool) -> Trial | None:
        """The next trial; `None` if too much of the mesh is unsettled.

        From a mere `guess`, it first solves with the row sums alone, which settles every plateau.
        """
        assert isinstance(box, Box)
        if guess:
            sums = np.where(box.pinned, 1.0, box.matrix.multiply(np.ones_like(box.u)))
            x = box.limit(-box.residual / sums)
            trial = box.trial(x, trial.returned.force, box.unlimited(x), wide=False)
        force = trial.returned.force
        found = self._around(box, (np.abs(trial.residual) > trial.tolerance / 4) | (force != 0))
        if found is None:
            return None
        at, x, force = found[0].vertices, trial.x.copy(), force.copy()
        local = self._solve(_WindowBox(box, trial, *found), force[at])
        force[at] = held = local.returned.force
        below, above = box.below[at], box.above[at]
        moved = np.where(local.x != 0, limit(x[at] + local.x, below, above), x[at])
        x[at] = np.where(held > 0, below, np.where(held < 0, above, moved))
        return box.trial(x, force, box.unlimited(x), wide=False)

    def _around(self, box: Box, unsettled: Mask) -> tuple[Band, Operator] | None:
        matrix, kept = box.matrix, self._kept
        if kept and kept[0] is matrix and not anywhere(matrix.comm, unsettled & ~kept[3]):
            return kept[1:3]
        self._kept, most = None, _SHARE * matrix.petsc.size[0]
        if not 0 < total(matrix.comm, unsettled) < most / 2:
            return None
        layers = ceil(_LAYERS * max(matrix.stiffness, 1.0) ** 0.5)
        band = box.model.mass_return.band(unsettled, layers)
        if total(matrix.comm, band.vertices.size) > most:
            return None
        inside = np.zeros_like(unsettled)
        inside[band.vertices] = ~band.rim
        self._kept = matrix, band, Submatrix(matrix, band.vertices), inside
        return self._kept[1:3]
