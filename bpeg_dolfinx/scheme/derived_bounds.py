"""Bounds that follow from the data by the comparison principle."""

import numpy as np

from bpeg_dolfinx.parallel import Floats, anywhere, largest
from bpeg_dolfinx.scheme.coefficients import Coefficients, Loads
from bpeg_dolfinx.scheme.discretisation import Discretisation
from bpeg_dolfinx.scheme.quadrature import near_corners
from bpeg_dolfinx.scheme.sampling import Sampler, unchanged


class DerivedBounds:
    """Finds the smallest constant supersolution and the largest constant subsolution.

    `b` is an upper bound if it is at least the Dirichlet data and the Robin ambient value,
    `(mu + div velocity) b >= f` everywhere, and no Neumann facet has inflow. Likewise `a`.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        grid, terms = discretisation.grid, discretisation.terms
        self._comm = grid.comm
        points = np.vstack([near_corners(grid.dim), discretisation.source_rule.points])
        self._source = Sampler(grid, terms.source, points)
        self._reaction = Sampler(grid, terms.reaction, points)
        self._last: tuple[tuple[object, ...], list[float]] | None = None

    def __call__(self, c: Coefficients, loads: Loads) -> tuple[float, float]:
        """`(a, b)`, infinite where there is no bound, and `(inf, -inf)` if all constants solve.

        Collective.
        """
        inputs = (self._source(), self._reaction(), c.flow)
        if self._last is None or not unchanged(inputs, self._last[0]):
            self._last = inputs, self._from_cells(inputs[0], inputs[1], c)
        data, values = loads.exchange, loads.boundary_values()
        reach = [
            np.inf
            if anywhere(self._comm, sign * data.inflow > 0)
            else max(from_cells, largest(self._comm, sign * values))
            for sign, from_cells in zip((-1, 1), self._last[1], strict=True)
        ]
        return 0.0 - reach[0], reach[1] + 0.0

    def _from_cells(self, source: Floats, reaction: Floats, c: Coefficients) -> list[float]:
        if c.flow is not None:
            expansion = c.flow.expansion()
            if anywhere(self._comm, expansion < 0):
                raise ValueError(
                    "bounds cannot be derived, because the velocity compresses (its divergence "
                    "is negative somewhere); give bounds=(a, b), with None for an open side"
                )
            reaction = reaction + expansion
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            level = source / np.abs(reaction)
        # Where there is neither source nor reaction, every constant will do.
        level = level[~np.isnan(level)]
        return [largest(self._comm, -level), largest(self._comm, level)]
