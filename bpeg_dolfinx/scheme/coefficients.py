"""The coefficients of one solve or time step, and the small integrals built from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpeg_dolfinx.parallel import Floats
from bpeg_dolfinx.scheme.boundary import Boundary, Exchange
from bpeg_dolfinx.scheme.convection import Flow, streamline_weight
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.quadrature import Rule


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A snapshot of the left-hand side's data; it never changes, so results can refer to it.

    Attributes:
        diffusion: The mean on each cell, `(cells,)` or `(d, d, cells)`.
        reaction: Samples at the points of `rule`; in a time step, with `capacity / dt` added.
        robin: Samples of the Robin coefficient on the boundary's facets.
        flow: The velocity, if there is one.
    """

    grid: Grid
    boundary: Boundary
    rule: Rule
    diffusion: Floats
    reaction: Floats
    robin: Floats
    flow: Flow | None

    def diffuse(self, vectors: Floats, block: slice = slice(None)) -> Floats:
        """`K` times one vector a cell, `(d, cells)`."""
        K = self.diffusion if self.diffusion.shape[-1] == 1 else self.diffusion[..., block]
        return K * vectors if K.ndim == 1 else (K * vectors).sum(axis=1)

    def diffusion_along(self, vectors: Floats, block: slice = slice(None)) -> Floats:
        """`e . K e` for the direction `e` of one vector a cell; zero for a zero vector."""
        squared = (vectors**2).sum(axis=0)
        along = (vectors * self.diffuse(vectors, block)).sum(axis=0)
        return along / np.where(squared > 0, squared, 1.0)

    @cached_property
    def mean_reaction(self) -> Floats:
        return self.rule.mean(self.reaction)

    @cached_property
    def reaction_moments(self) -> Floats:
        """`(mu, phi_j)` on each cell."""
        return self.rule.moments(self.reaction, self.grid.volume)

    @cached_property
    def robin_moments(self) -> Floats:
        """`<coefficient, phi_j>` on each Neumann and Robin facet."""
        return self.boundary.rule.moments(self.robin, self.boundary.area)

    @cached_property
    def streamline(self) -> Floats | None:
        """SUPG's weight `s`, if there is a velocity: test functions are `v + s . grad v`."""
        if self.flow is None:
            return None
        along = self.diffusion_along(self.flow.mean)
        return streamline_weight(self.grid, self.flow, along, self.mean_reaction)

    @cached_property
    def _streamline_slopes(self) -> Floats:
        grid = self.grid
        assert self.streamline is not None
        return -np.einsum("ikn,kn->in", grid.normals, self.streamline) / (grid.dim * grid.volume)

    def stabilised(self, moments: Floats) -> Floats:
        """Turn moments against `phi_j` into moments against `phi_j + s . grad phi_j`."""
        if self.flow is None:
            return moments
        return moments + self._streamline_slopes * moments.sum(axis=0)

    @cached_property
    def uptake_moments(self) -> Floats:
        """`(mu + div b, phi_j)` on each cell: what the equation does to a constant."""
        if self.flow is None:
            return self.reaction_moments
        return self.reaction_moments + self.flow.divergence * self.grid.volume / (self.grid.dim + 1)

    def add_up(self, cell_moments: Floats, facet_moments: Floats) -> Floats:
        """Sum moments on cells, and on Neumann and Robin facets, at the vertices. Collective."""
        sums = self.grid.add_corners(cell_moments)
        if self.boundary.has_natural:
            sums += self.grid.add_up(self.boundary.vertices, facet_moments)
        return sums


@dataclass(frozen=True, eq=False)
class Loads:
    """A snapshot of the right-hand side's data.

    Attributes:
        moments: `(f, phi_j)` on each cell; in a time step, with the old solution's share.
        exchange: The Neumann and Robin data.
        dirichlet: The values at the boundary's `fixed` vertices.
    """

    moments: Floats
    exchange: Exchange
    dirichlet: Floats

    def boundary_values(self) -> Floats:
        """What the boundary pulls `u` towards: the Dirichlet data and the Robin ambient values."""
        data = self.exchange
        return np.concatenate([self.dirichlet, data.ambient[data.coefficient > 0]])

    def boundary_moments(self, boundary: Boundary) -> Floats:
        """What comes in through Neumann and Robin facets where `u` is zero."""
        data = self.exchange
        return boundary.rule.moments(data.inflow + data.coefficient * data.ambient, boundary.area)

    def at_vertices(self, c: Coefficients) -> Floats:
        """`b1`, the right-hand side of the P1 equations. Collective."""
        return c.add_up(c.stabilised(self.moments), self.boundary_moments(c.boundary))
