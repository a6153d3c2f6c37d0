"""The velocity as the scheme sees it."""

from itertools import permutations

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, largest, reduce
from bpeg_dolfinx.sampling.quadrature import rule
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.topology.grid import Grid

NOISE = 1e-8
"""Flow below this fraction of the largest is taken for the round-off of whatever produced it."""

_BACKFLOW = 0.5
"""The flux of another solve on a rough field can run backwards through single facets of an outlet.
Up to this share of the outflow it carries the local value back in."""


class Velocity:
    """Reduces a velocity to its linear normal flux on each facet (its BDM1 interpolant).

    That field is linear on each cell, has one flux a facet whatever the user gave, and is free
    of divergence if the given one is. So all its integrals are exact, and a uniform state stays
    uniform. DOLFINx's own interpolation has too low a quadrature for that.

    Args:
        grid: The mesh.
        datum: The velocity.
        unset: The boundary facets with no condition, through which it may not enter.
    """

    def __init__(self, grid: Grid, datum: Datum, unset: Indices) -> None:
        self._grid, self._unset = grid, unset
        fields = [] if datum.expression is None else extract_coefficients(datum.expression)
        computed = any(f.ufl_element().sobolev_space == ufl.HDiv for f in fields)
        self._backflow = _BACKFLOW if computed else 0.0
        exact = datum.uniform is not None or isinstance(datum.expression, fem.Function)
        # Quadrature errors show up as divergence, so general data gets a very accurate rule.
        self._rule = rule(grid.dim - 1, datum.degree(1 + grid.radial) if exact else 11)
        # An expression may jump across facets; then the mean of the two sides counts.
        sides = (grid.first,) if datum.expression is None else (grid.first, grid.second)
        self._samplers = [Sampler(grid, datum, self._rule.points, s) for s in sides]
        self._memo = Memo[dict[str, Floats]]()

    def __call__(self) -> dict[str, Floats]:
        """Its weighted corner values, its mean, and its divergence without noise. Collective."""
        samples = [sampler() for sampler in self._samplers]
        return self._memo(samples, lambda: self._interpolate(samples))

    def _interpolate(self, samples: list[Floats]) -> dict[str, Floats]:
        grid, d = self._grid, self._grid.dim
        normals, vertices = grid.facet_normals(slice(None)), grid.facet_vertices(slice(None))
        through = sum((values * normals[:, None]).sum(axis=0) for values in samples)
        moments = self._rule.moments(through * grid.weight(self._rule.points, vertices)) / len(
            samples
        )
        net = moments.sum(axis=0)
        outflows = net[grid.facets] * grid.outward
        noise = NOISE * largest(grid.comm, np.abs(outflows).sum(axis=0))
        check_inflow(grid, net[self._unset], noise, self._backflow)
        values, x = np.zeros((d, d + 1, grid.cells.local)), grid.x[:, grid.corners]
        for i, j in permutations(range(d + 1), 2):
            facets = grid.facets[i]
            position = np.argmax(vertices[:, facets] == grid.corners[j], axis=0)
            # The inverse of the facet's mass matrix turns moments into vertex values of b.n.
            nodal = (d + 1) * moments[position, facets] * grid.outward[i] - outflows[i]
            values[:, j] += nodal / grid.volume * (x[:, j] - x[:, i])
        gained = outflows.sum(axis=0)
        return {
            "velocity": values,
            "mean_velocity": values.mean(axis=1, keepdims=True) * (grid.volume / grid.measure),
            "divergence": np.where(np.abs(gained) > noise, gained / grid.measure, 0.0),
        }


def check_inflow(grid: Grid, outflows: Floats, noise: float, backflow: float = 0.0) -> None:
    """Refuse flow into facets with no condition, beyond a share of that out of them. Collective."""
    leaving, entering = reduce(
        grid.comm, [outflows[outflows > 0].sum(), -outflows[outflows < -noise].sum()]
    )
    if entering > backflow * leaving:
        raise ValueError(
            "velocity enters the domain through boundary facets that have no condition. For a "
            "closed wall give TotalFlux(0, where), and for an inlet give inflow data, with "
            "Dirichlet(value, where) or TotalFlux(inflow, where)"
        )
