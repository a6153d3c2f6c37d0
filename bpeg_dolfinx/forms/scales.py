"""How strongly each cell and facet conducts: the weights of the limiter and of the patches.

They decide where mass and flux go among near neighbours, and set Newton's tolerances and shift.
They are no part of the equations.
"""

from functools import cached_property, partial

import numpy as np

from bpeg_dolfinx.forms.conductance import conductance
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.parallel.collective import TINY, Floats, Indices, Mask, largest
from bpeg_dolfinx.sampling.materials import Materials
from bpeg_dolfinx.sampling.snapshot import LUMPING, MEAN_REACTION, RATE, STORED, Snapshot
from bpeg_dolfinx.topology.grid import blocks, corner_sums

_CANCELLING = 1e-3
"""The slope of a flux, such as a drift that diffusion cancels, counts with this share among the
terms of a balance: enough to cover its round-off, little enough for the net flux to balance."""

_STEEPEST = 1e12
"""A root's slope near zero weighs no more in a patch than this many times the cell's transport."""


def mean_eigenvalue(K: Floats) -> Floats:
    """Of a scalar or a matrix on each cell."""
    return K if K.ndim == 1 else np.trace(K) / len(K)


class Scales:
    """The sizes of the form's derivative `at` one state. Collective, the properties too.

    Attributes:
        row_sums: `A 1`. Adding up the matrix's entries would bury it in the diffusion's round-off.
        uptake: What the terms inside each owned cell take out of a constant 1.
        absorption: The same with what leaves through the cell's natural facets.
        transport: The sum of the magnitudes of the row sums of each owned cell's matrix.
        natural_cells: The owned cells with natural facets, and the same magnitudes for those
            facets' matrices, corner by corner.
    """

    def __init__(self, equations: Equations, at: Snapshot) -> None:
        grid, discretisation = equations.grid, equations.discretisation
        self._equations, self._grid, self._at = equations, grid, at
        self._reaction, written = at[MEAN_REACTION][0], discretisation.solution_dependent
        self._nonlinear, sums = bool(written), equations.row_sums(at, "cell")
        drift = discretisation.drift
        self._cancels = drift or "diffusion" in written or "extra_flux" in discretisation.cells
        self.uptake, self.transport = corner_sums(sums)
        self.absorption, self._at_corners = self.uptake, None
        if at.get(LUMPING) or drift:
            # SUPG spreads a corner's slope, which may be a root's, over all rows of its cell.
            supg = "velocity" in discretisation.cells and not discretisation.finite_volumes
            self._at_corners = equations.uptakes(at) if supg else sums.copy()
        self.natural_cells: tuple[Indices, Floats] = np.zeros(0, dtype=int), sums[:, :0].copy()
        if discretisation.boundary.has_natural:
            walls = equations.row_sums(at, "wall", "outlet")
            cells = np.flatnonzero(walls.any(axis=0))
            self.natural_cells = cells, np.abs(walls[:, cells])
            self.absorption = self.uptake + walls.sum(axis=0)
            sums += walls
        self.row_sums = grid.add_corners(sums)

    @cached_property
    def stored(self) -> Floats | None:
        """A storage's term in each owned cell, which may be far above its slope's."""
        if STORED not in (at := self._at):
            return None
        weight = self._grid.measure if at[LUMPING] else self._grid.volume
        return (at[RATE][0] * at[STORED].mean(axis=0) * weight)[self._grid.owned]

    def check(self) -> None:
        """Refuse data that holds an unknown and is negative here, where it must not be."""
        for c in self._equations.discretisation.coefficients:
            if c.solution_dependent and c.datum.role.check and c.place.sides is None:
                self._diffusion if c.role == "diffusion" else self._equations.sample(self._at, c)

    @cached_property
    def materials(self) -> Materials:
        """With the ratios as they are here."""
        evaluate = partial(self._equations.sample, self._at)
        return self._equations.discretisation.materials(self._at, evaluate)

    @cached_property
    def _diffusion(self) -> Floats:
        return self._equations.mean(self._at, "diffusion")

    @cached_property
    def speed(self) -> Floats:
        """On each cell, or one for all."""
        return np.linalg.norm(np.atleast_2d(self._equations.mean(self._at, "velocity")), axis=0)

    def consumed(self, u: Floats, *, coupled: bool = False) -> Floats:
        """About the largest term in each owned cell that goes with `u`.

        What `coupled` unknowns exchange is left out, so that their totals hold however fast it is.
        """
        grid, share = self._grid, _CANCELLING if self._cancels else float(not coupled)
        if not share:
            slopes = np.zeros(1)
        elif self._at_corners is None:
            slopes = self.uptake * grid.cell_means(u)
        else:
            slopes = np.einsum("in,in->n", self._at_corners, grid.at_corners(u)[:, grid.owned])
        if coupled and share:
            # A flux's slopes differ in sign from corner to corner, and a reaction's do not.
            opposed = (self.transport - np.abs(self.uptake)) * grid.cell_means(np.abs(u))
            slopes = np.minimum(np.abs(slopes), opposed)
        if (slow := self.stored) is None:
            if share == 1:
                return slopes
            slow = (self._reaction * grid.measure)[grid.owned] * grid.cell_means(u)
        return np.where(np.abs(slow) > share * np.abs(slopes), slow, share * slopes)

    @cached_property
    def size(self) -> Floats:
        """`s_T`: about the mean diagonal entry of each owned cell's matrix, over its corners."""
        grid, trace, simplex = self._grid, self.transport / 2, self._grid.cell.simplex
        for block in blocks(grid.cells.owned):
            energy = sum(self._energy(normal, block) for normal in grid.normals_of(block))
            across = (grid.cell.height * grid.volume[block]) ** 2 * (1 if simplex else 1.5)
            trace[block] += energy * grid.measure[block] / across
        return trace / grid.cell.corners**2

    def stabilisation(self, alpha: float) -> Floats:
        """`S_i = alpha (k_i h_i^(d-2) + mu_i h_i^d)`, each factor the largest around the vertex."""
        grid = self._grid
        k, speed, mu, h = (
            grid.patch_max(np.broadcast_to(values, grid.cells.local))
            for values in (self.conductivity, self.speed, self._reaction, grid.cell_size)
        )
        S = conductance(k, speed, mu, h) * h ** (grid.dim - 1)
        return alpha * S * grid.patch_max(grid.measure / grid.volume)

    def conductors(self) -> tuple[Floats, Floats]:
        """Each local cell's diffusion, and what its other terms amount to in the same units."""
        h, k = self._grid.cell_size, self.conductivity
        return np.broadcast_to(k, h.shape), conductance(0.0, self.speed, self._rate(), h) * h

    def facet_weights(self) -> tuple[Floats, Floats]:
        """Each facet's conductance `w_F`, and the weights `1 / k` of its two sides in a mean."""
        grid = self._grid
        k_F, shares = self._diffusion, np.full((2, 1), 0.5)
        if self._diffusion.shape != (1,):
            k = np.empty(grid.facets.shape)
            for block in blocks(grid.cells.local):
                normals = grid.normals_of(block)
                k[:, block] = [self._energy(n, block) / (n**2).sum(axis=0) for n in normals]
            k = k.take([grid.second, grid.first])
            # Both weights are kept: 1 minus the larger would lose the smaller.
            both = k.sum(axis=0)
            shares = np.where(both > 0, k / np.where(both > 0, both, 1.0), 0.5)
            k_F = 2 * shares[0] * k[1]
        # The distance across the facet, not its diameter: on stretched cells that would push the
        # error of the long facets through the short ones.
        area = grid.facet_areas()
        volume = grid.facet_mean(grid.volume)
        speed, mu = grid.facet_mean(self.speed), grid.facet_mean(self._rate())
        weight = grid.facet_mean(grid.measure / grid.volume) if grid.radial else np.ones(1)
        factors = [np.broadcast_to(v, area.shape) for v in (k_F, speed, mu, weight)]
        for block in blocks(area.size):
            k_F, speed, mu, weight = (values[block] for values in factors)
            h = grid.cell.height * volume[block] / area[block]
            area[block] *= conductance(k_F, speed, mu, h) * weight
        return area, shares

    def largest_diffusion(self) -> float:
        """With one that would stand up to the flow across the whole mesh."""
        return largest(self._grid.comm, self.conductivity + self.speed * self._grid.diameter())

    def fourier_number(self) -> float:
        """The most diffusion over storage and linear reaction on a cell, up to the mesh's."""
        grid, k = self._grid, self.conductivity
        held = np.maximum(self._reaction * grid.cell_size**2, k / grid.cells_across**2)
        return largest(grid.comm, k / np.where(held > 0, held, 1.0))

    def anisotropy(self) -> float:
        """The ratio of the diffusion's two largest eigenvalues: a mean over this rank's cells."""
        if self._diffusion.ndim == 1:
            return 1.0
        *_, weak, strong = np.linalg.eigvalsh(np.moveaxis(self._diffusion, -1, 0)).T
        return 1 / (float(np.mean(weak / (strong + TINY))) + TINY)

    def damkoehler_number(self) -> float:
        """The most that the terms in a cell take up, over storage and diffusion across the mesh."""
        grid = self._grid
        slow = self._reaction + self.conductivity / grid.diameter() ** 2
        slow = (slow * grid.measure)[grid.owned]
        return largest(grid.comm, np.abs(self.uptake) / np.where(slow > 0, slow, np.inf))

    def inert(self) -> Mask:
        """The owned cells on which the diffusion is singular, and no other term acts."""
        K, grid = self._diffusion, self._grid
        singular = K == 0
        if K.ndim > 1:
            sizes = np.linalg.eigvalsh(np.moveaxis(K, -1, 0))
            singular = sizes[:, -grid.dim] <= 1e-15 * sizes[:, -1]
        singular = np.broadcast_to(singular & grid.present_cells, grid.cells.local)
        return singular[grid.owned] & (self.transport == 0)

    def _rate(self) -> Floats:
        grid = self._grid
        rate = np.abs(grid.cells.extend(self.uptake)) / grid.measure
        if not self._nonlinear:
            return rate
        slow = conductance(self.conductivity, self.speed, 0.0, grid.cell_size) / grid.cell_size
        return np.minimum(rate, np.where(slow > 0, _STEEPEST * slow, np.inf))

    @property
    def conductivity(self) -> Floats:
        """The mean eigenvalue of the diffusion on each cell, or one for all."""
        return mean_eigenvalue(self._diffusion)

    def _energy(self, vectors: Floats, block: slice) -> Floats:
        """`e . K e` for one vector a cell."""
        K = self._diffusion if self._diffusion.shape[-1] == 1 else self._diffusion[..., block]
        return (vectors * (K * vectors if K.ndim == 1 else (K * vectors).sum(axis=1))).sum(axis=0)
