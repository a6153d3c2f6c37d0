"""The velocity as the scheme sees it, and its streamline stabilisation."""

from itertools import permutations

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel import Floats, Indices, anywhere, largest
from bpeg_dolfinx.scheme.boundary import Boundary
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.quadrature import rule
from bpeg_dolfinx.scheme.sampling import Sampler, unchanged

_NOISE = 1e-8
"""Flow below this fraction of the largest is taken for the round-off of whatever produced it."""


class Flow:
    """A velocity reduced to its linear normal flux on each facet (its BDM1 interpolant).

    That field is linear on each cell, has one flux a facet whatever the user gave, and is free
    of divergence if the given one is. So all its integrals are exact, and a uniform state stays
    uniform. Making one is collective.

    Attributes:
        vertices: Of each facet, `(d, facets)`.
        moments: `<b.n, phi>` on each facet for each of those vertices.
        net: The flow through each facet.
        side_moments: `<b.n, phi_j>` on the side `i` of each cell, `(d + 1, d + 1, cells)`.
        corner_values: The velocity, `(d + 1, d, cells)`.
        mean: Its mean on each cell, `(d, cells)`.
        divergence: On each cell.
    """

    def __init__(self, grid: Grid, vertices: Indices, moments: Floats) -> None:
        d = grid.dim
        self.vertices, self.moments, self.net = vertices, moments, moments.sum(axis=0)
        self.side_moments = np.zeros((d + 1, d + 1, grid.cells.local))
        self.corner_values = np.zeros((d + 1, d, grid.cells.local))
        outflows = self.net[grid.facets] * grid.outward
        x = grid.x[:, grid.corners]
        for i, j in permutations(range(d + 1), 2):
            facets = grid.facets[i]
            position = np.argmax(vertices[:, facets] == grid.corners[j], axis=0)
            moment = self.side_moments[i, j] = moments[position, facets] * grid.outward[i]
            # The inverse of the facet's mass matrix turns moments into vertex values of b.n.
            nodal = d * ((d + 1) * moment - outflows[i])
            self.corner_values[j] += nodal / (d * grid.volume) * (x[:, j] - x[:, i])
        self.mean = self.corner_values.mean(axis=0)
        self.speed = np.linalg.norm(self.mean, axis=0)
        self.divergence = outflows.sum(axis=0) / grid.volume
        self._noise = _NOISE * largest(grid.comm, np.abs(outflows).sum(axis=0))
        self._volume = grid.volume

    def expansion(self) -> Floats:
        """The divergence on each cell, and exactly zero where it is only noise."""
        return np.where(np.abs(self.divergence) * self._volume > self._noise, self.divergence, 0.0)

    def enters(self, facets: Indices) -> bool:
        """Whether flow comes in through any of these boundary facets on this rank."""
        return bool((self.net[facets] < -self._noise).any())


class Velocity:
    """Reads the user's velocity into a `Flow`, the same one while it has not changed."""

    def __init__(self, grid: Grid, boundary: Boundary, datum: Datum) -> None:
        self._grid, self._boundary = grid, boundary
        exact = datum.uniform is not None or isinstance(datum.expression, fem.Function)
        # Quadrature errors show up as divergence, so general data gets a very accurate rule.
        self._rule = rule(grid.dim - 1, datum.degree(1) if exact else 11)
        # An expression may jump across facets; then the mean of the two sides counts.
        self._sides = (grid.first,) if datum.expression is None else (grid.first, grid.second)
        self._samplers = [Sampler(grid, datum, self._rule.points, s) for s in self._sides]
        self._vertices = grid.facet_vertices(slice(None))
        self._last: tuple[list[Floats], Flow] | None = None

    def __call__(self) -> Flow:
        """The current flow. Collective."""
        grid = self._grid
        samples = [sampler() for sampler in self._samplers]
        if self._last is not None and unchanged(samples, self._last[0]):
            return self._last[1]
        opposite, cells = grid.split_sides(grid.first)
        normals = grid.normals[opposite, :, cells].T[:, None]
        through = sum((values * normals).sum(axis=0) for values in samples) / len(samples)
        flow = Flow(grid, self._vertices, self._rule.moments(np.asarray(through), np.ones(1)))
        if anywhere(grid.comm, flow.enters(self._boundary.free_facets)):
            raise ValueError(
                "velocity enters the domain through boundary facets that have no condition; "
                "give inflow data there, with Dirichlet(value, where). For backflow at an outlet, "
                "Neumann(0.0, outlet) lets it carry the local value back in"
            )
        self._last = samples, flow
        return flow


def streamline_weight(grid: Grid, flow: Flow, along: Floats, reaction: Floats) -> Floats:
    """SUPG's `tau * mean(b)` on each cell, `(d, cells)`.

    `tau = ((2 |b| / h)^2 + (12 k / h^2)^2 + mu^2)^(-1/2)`, where `h` is the cell's length along
    the flow and `k = along` is the diffusion in that direction.
    """
    direction = flow.mean / np.where(flow.speed > 0, flow.speed, 1.0)
    crossings = np.abs(np.einsum("ikn,kn->in", grid.normals, direction)).sum(axis=0)
    over_h = crossings / (2 * grid.dim * grid.volume)
    rate = np.hypot(np.hypot(2 * flow.speed * over_h, 12 * along * over_h**2), reaction)
    return flow.mean / np.where(rate > 0, rate, 1.0)
