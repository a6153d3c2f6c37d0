"""Newton's iteration on just the vertices near those that have not settled.

Where storage or reaction dominates, a change dies out within a few cells, and a window around a
front does all the work. Elsewhere it finds the free boundary between two steps on the whole mesh,
which then needs far fewer. Its result is judged on the whole mesh, like any other iterate.
Everything here is collective.
"""

from collections.abc import Callable
from math import ceil

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.limiter.band import Band
from bpeg_dolfinx.limiter.box import Box, LimitedSystem, Trial
from bpeg_dolfinx.limiter.limits import limit
from bpeg_dolfinx.limiter.mass_return import Returned
from bpeg_dolfinx.linear.p1_matrix import Operator, Submatrix
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, total

_SMALL_MESH = 10_000
"""On fewer vertices, making a window costs more than it saves."""

_LOCAL = 30.0
"""Up to this stiffness a change stays local. It reaches about as many cells as the root of that."""

_LAYERS = 6
"""A window's margin, in those reaches. For a change that is not local it is twice as many cells."""

_SHARE = 0.4
"""The most that a window may hold of the mesh."""

_REDUCTION = 0.05
"""What a window aims at if the rest of the mesh is still to move."""

Solve = Callable[[LimitedSystem, Floats], Trial]


class _WindowBox(LimitedSystem):
    """The problem `box` on a band, from a trial on. Its rim stands still.

    The tolerances are `aim` times those of the whole.
    """

    has_room, nearly_singular = True, False

    def __init__(self, box: Box, trial: Trial, band: Band, matrix: Operator, aim: float) -> None:
        at, self._band, self._mass_return = band.vertices, band, box.model.mass_return
        x, allowed = trial.x[at], np.broadcast_to(box.allowed, box.u.shape)[at]
        super().__init__(
            matrix, box.u[at] + x, trial.unlimited[at], box.below[at] - x, box.above[at] - x,
            box.pinned[at] | band.rim, aim * box.rtol, aim * allowed, wide=False, provisional=True,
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
        """Whether a part of this matrix can stand for it, and is worth having."""
        matrix = box.matrix
        if not isinstance(box, Box) or matrix.petsc.size[0] < _SMALL_MESH:
            return False
        return box.model.definite and not (matrix.fragile or box.mean or box.nearly_singular)

    def instead(self, box: LimitedSystem, trial: Trial, *, guess: bool) -> Trial | None:
        """What takes the place of a step on the whole mesh, if all that is unsettled is local.

        From a mere `guess`, it first solves with the row sums alone, which settles every plateau.
        """
        assert isinstance(box, Box)
        if box.matrix.stiffness > _LOCAL or box.matrix.skewness > 0.4:
            return None
        if guess:
            sums = np.where(box.pinned, 1.0, box.matrix.multiply(np.ones_like(box.u)))
            x = box.limit(-box.residual / sums)
            trial = box.trial(x, trial.returned.force, box.unlimited(x), wide=False)
        unsettled = (np.abs(trial.residual) > trial.tolerance / 4) | (trial.returned.force != 0)
        layers = ceil(_LAYERS * max(box.matrix.stiffness, 1.0) ** 0.5)
        return self._improved(box, trial, unsettled, layers, 0.5)

    def after(self, box: LimitedSystem, trial: Trial) -> Trial | None:
        """What follows such a step, if few vertices are held and it has left much to do."""
        assert isinstance(box, Box)
        aim = _REDUCTION * box.excess(trial.residual, trial)
        if not 50 < aim < np.inf or box.matrix.stiffness <= _LOCAL:
            return None
        self._kept = None
        return self._improved(box, trial, trial.returned.force != 0, 2 * _LAYERS, aim)

    def _improved(
        self, box: Box, trial: Trial, seeds: Mask, layers: int, aim: float
    ) -> Trial | None:
        if (found := self._around(box, seeds, layers)) is None:
            return None
        at, x, force = found[0].vertices, trial.x.copy(), trial.returned.force.copy()
        try:
            local = self._solve(_WindowBox(box, trial, *found, aim), force[at])
        except ConvergenceError:
            return None
        force[at] = held = local.returned.force
        below, above = box.below[at], box.above[at]
        moved = np.where(local.x != 0, limit(x[at] + local.x, below, above), x[at])
        x[at] = np.where(held > 0, below, np.where(held < 0, above, moved))
        return box.trial(x, force, box.unlimited(x), wide=False)

    def _around(self, box: Box, seeds: Mask, layers: int) -> tuple[Band, Operator] | None:
        matrix, kept = box.matrix, self._kept
        if kept and kept[0] is matrix and not anywhere(matrix.comm, seeds & ~kept[3]):
            return kept[1:3]
        self._kept, most = None, _SHARE * matrix.petsc.size[0]
        if not 0 < total(matrix.comm, seeds) < most / 4:
            return None
        band = box.model.mass_return.band(seeds, layers)
        if total(matrix.comm, band.vertices.size) > most:
            return None
        inside = np.zeros_like(seeds)
        inside[band.vertices] = ~band.rim
        self._kept = matrix, band, Submatrix(matrix, band.vertices), inside
        return self._kept[1:3]
