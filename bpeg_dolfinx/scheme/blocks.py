"""The blocks of `a_h` that involve the DG0 part, from one weight and one flux a facet.

These are fast forms of `forms.bilinear_form`; none of them but `A00` is ever assembled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpeg_dolfinx.parallel import Floats, largest
from bpeg_dolfinx.scheme.boundary import Exchange
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.grid import Grid, blocks

_OVER_PENALTY_RANGE = 1e8
"""How much `(L / h_F)^(beta-1)` may vary over a mesh. More would leave `A00` singular to
round-off, and `u0` on the finest cells is negligible long before."""


@dataclass(frozen=True)
class Penalty:
    """The parameters of `eta`."""

    gamma: float
    beta: float
    length: float

    def h_floor(self, grid: Grid, h: Floats) -> float:
        """The one of the facet sizes `h` below which the over-penalty stops growing. Collective."""
        if self.beta <= 1:
            return 0.0
        return largest(grid.comm, h) * _OVER_PENALTY_RANGE ** (1 / (1 - self.beta))


class FacetBlocks:
    """`A01`, `A10` and `A00` for one set of coefficients. Making one is collective.

    Vectors going in include their ghosts. A facet flux is the integral of `q . n` out of the
    facet's first side, and is right on all facets of owned cells.

    Attributes:
        weights: `eta |F|`, zero on boundary facets that are not Dirichlet.
    """

    def __init__(self, coefficients: Coefficients, penalty: Penalty) -> None:
        c = self.coefficients = coefficients
        grid = self.grid = c.grid
        self._one_sided = np.flatnonzero(grid.first == grid.second)
        dirichlet = c.boundary.dirichlet_facets

        self._shares: Floats
        if c.diffusion.shape == (1,):
            k_F, self._shares = c.diffusion, np.full((2, grid.first.size), 0.5, np.float32)
        else:
            k = np.empty(grid.facets.shape)
            for block in blocks(grid.cells.local):
                k[:, block] = [c.diffusion_along(side, block) for side in grid.normals_of(block)]
            k = k.take([grid.second, grid.first])
            # Both weights of the mean are kept: 1 minus the larger would lose the smaller.
            self._shares = k / k.sum(axis=0)
            k_F = 2 * self._shares[0] * k[1]
        self._shares[:, self._one_sided] = 0.0
        self._shares[0, dirichlet] = 1.0

        area, h = grid.facet_sizes()
        self.weights = k_F / h + grid.facet_mean(c.mean_reaction) * h
        if c.flow is not None:
            self.weights += grid.facet_mean(c.flow.speed)
        self.weights *= (penalty.length / np.maximum(h, penalty.h_floor(grid, h))) ** (
            penalty.beta - 1
        )
        self.weights *= penalty.gamma * area
        self.weights[np.setdiff1d(self._one_sided, dirichlet)] = 0.0

    def continuous_flux(self, u1: Floats, exchange: Exchange) -> Floats:
        """The facet fluxes of the P1 part, with the Neumann and Robin data."""
        boundary, flow = self.coefficients.boundary, self.coefficients.flow
        flux = self.diffusive_flux(u1)
        excess = boundary.rule.points @ u1[boundary.vertices] - exchange.ambient
        outward = exchange.coefficient * excess - exchange.inflow
        flux[boundary.facets] = boundary.rule.mean(outward) * boundary.area
        if flow is not None:
            flux += (flow.moments * u1[flow.vertices]).sum(axis=0)
        return flux

    def diffusive_flux(self, u1: Floats) -> Floats:
        """`-{K grad u1} . n` on interior and Dirichlet facets."""
        grid = self.grid
        sides = np.empty(grid.facets.shape)
        for block in blocks(grid.cells.local):
            values, normals = u1[grid.corners[:, block]], grid.normals_of(block)
            descent = np.einsum("ikn,in->kn", normals[1:], values[1:] - values[0])
            q = self.coefficients.diffuse(descent, block) / (grid.dim * grid.volume[block])
            sides[:, block] = np.einsum("ikn,kn->in", normals, q)
        first, second = self._shares
        flux = np.empty(first.size)
        for block in blocks(flux.size):
            flux[block] = first[block] * sides.take(grid.first[block])
            flux[block] -= second[block] * sides.take(grid.second[block])
        return flux

    @cached_property
    def _carriers(self) -> tuple[Floats, Floats] | None:
        """Beside the penalty's, the flux of `u0` is `out * u0[first] - back * u0[second]`."""
        c = self.coefficients
        if c.flow is None and not c.boundary.has_natural:
            return None
        out, back = np.zeros((2, self.weights.size))
        if c.flow is not None:
            out, back = np.maximum(c.flow.net, 0.0), np.maximum(-c.flow.net, 0.0)
            open_facets = np.concatenate([c.boundary.facets, c.boundary.free_facets])
            out[open_facets] = c.flow.net[open_facets]
            back[self._one_sided] = 0.0
        out[c.boundary.facets] += c.robin_moments.sum(axis=0)
        return out, back

    def jumps(self, u0: Floats) -> Floats:
        """`[u0] . n`; beyond the boundary, `u0` counts as zero."""
        a, b = self.grid.neighbours
        beyond = u0[b]
        beyond[self._one_sided] = 0.0
        return u0[a] - beyond

    def constant_flux(self, u0: Floats) -> Floats:
        """The facet fluxes of the DG0 part."""
        flux = self.weights * self.jumps(u0)
        if self._carriers is not None:
            (out, back), (a, b) = self._carriers, self.grid.neighbours
            flux += out * u0[a] - back * u0[b]
        return flux

    @cached_property
    def cell_reaction(self) -> Floats:
        """`(mu, 1)` on each owned cell."""
        return (self.coefficients.mean_reaction * self.grid.volume)[self.grid.owned]

    def absorption(self) -> Floats:
        """`a_h(1_T, 1)` without the Dirichlet facets: what a cell's `u0` takes out of its part."""
        c, grid = self.coefficients, self.grid
        if self._carriers is None:
            return self.cell_reaction
        facets = np.concatenate([c.boundary.facets, c.boundary.free_facets])
        cells, lost = grid.neighbours[0][facets], self._carriers[0][facets]
        return self.cell_reaction + np.bincount(cells, lost, minlength=grid.cells.owned)

    def apply_a10(self, u0: Floats) -> Floats:
        """`a_h(u0, phi_i)` at the owned vertices that are not Dirichlet. Collective."""
        c, grid = self.coefficients, self.grid
        jumps = self.jumps(u0)
        first, second = self._shares
        sides = np.where(grid.outward > 0, first[grid.facets], -second[grid.facets])
        pull = c.diffuse(np.einsum("ikn,in->kn", grid.normals, sides * jumps[grid.facets]))
        moments = np.einsum("ikn,kn->in", grid.normals, pull) / (grid.dim * grid.volume)
        moments += c.stabilised(c.uptake_moments) * u0
        if c.flow is not None:
            interior = (grid.first != grid.second)[grid.facets]
            moments -= np.einsum("ijn,in->jn", c.flow.side_moments, interior) * u0
        return c.add_up(moments, c.robin_moments * u0[c.boundary.cells])

    def a00(self) -> tuple[Floats, Floats]:
        """The DG0 block, a graph Laplacian of the owned cells plus their reaction.

        Returns:
            Its diagonal, and minus its entry for the cell across each side, `(d + 1, cells)`.
        """
        grid = self.grid
        facets = grid.facets[:, grid.owned]
        leaving = entering = self.weights[facets]
        if self._carriers is not None:
            out, back = (carrier[facets] for carrier in self._carriers)
            is_first = grid.outward[:, grid.owned] > 0
            leaving = leaving + np.where(is_first, out, back)
            entering = entering + np.where(is_first, back, out)
        diagonal = self.cell_reaction + leaving.sum(axis=0)
        entering[grid.split_sides(grid.first[grid.exterior])] = 0.0
        return diagonal, entering
