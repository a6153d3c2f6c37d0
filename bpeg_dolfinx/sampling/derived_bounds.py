"""Bounds that follow from the data by the comparison principle."""

import numpy as np

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.parallel.collective import Floats, anywhere, largest
from bpeg_dolfinx.sampling.quadrature import near_corners
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.sampling.snapshots import Discretisation, Snapshot, boundary_values


class DerivedBounds:
    """Finds the smallest constant supersolution and the largest constant subsolution.

    `b` is an upper bound if it is at least the Dirichlet data and the Robin ambient value,
    `(mu + div velocity) b >= f` everywhere, and no Neumann facet has inflow. Likewise `a`.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        grid, terms = discretisation.grid, discretisation.terms
        self._comm = grid.comm
        rules = discretisation.rules
        points = np.vstack([near_corners(grid), rules["source"].points])
        for datum in (terms.reaction, terms.source):
            points = points if datum.points is None else rules[datum.name].points
        self._source = Sampler(grid, terms.source, points)
        self._reaction = Sampler(grid, terms.reaction, points)
        self._memo = Memo[list[float]]()

    def __call__(self, snapshot: Snapshot) -> tuple[float, float]:
        """`(a, b)`, infinite where there is no bound, and `(inf, -inf)` if all constants solve.

        Collective.
        """
        inputs = (self._source(), self._reaction(), snapshot.get("divergence"))
        in_cells = self._memo(inputs, lambda: self._from_cells(*inputs))
        inflow, values = snapshot.get("inflow", np.zeros(1)), boundary_values(snapshot)
        reach = [
            np.inf
            if anywhere(self._comm, sign * inflow > 0)
            else max(level, largest(self._comm, sign * values))
            for sign, level in zip((-1, 1), in_cells, strict=True)
        ]
        return 0.0 - reach[0], reach[1] + 0.0

    def _from_cells(
        self, source: Floats, reaction: Floats, divergence: Floats | None
    ) -> list[float]:
        if divergence is not None:
            if anywhere(self._comm, divergence < 0):
                raise ValueError(
                    "bounds cannot be derived, because the velocity compresses (its divergence "
                    "is negative somewhere); give bounds=(a, b), with None for an open side"
                )
            reaction = reaction + divergence
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            level = source / np.abs(reaction)
        # Where there is neither source nor reaction, every constant will do.
        level = level[~np.isnan(level)]
        return [largest(self._comm, -level), largest(self._comm, level)]
