"""The bound of Prager and Synge, with Vohralik's weights, and what users get of it."""

from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.estimate.fluxes import mismatch, withheld
from bpeg_dolfinx.estimate.imbalance import carried_away
from bpeg_dolfinx.estimate.lifting import lifted
from bpeg_dolfinx.estimate.margins import Margins, margins_of
from bpeg_dolfinx.estimate.record import Record
from bpeg_dolfinx.estimate.restored import Restored
from bpeg_dolfinx.estimate.walls import wall_terms
from bpeg_dolfinx.estimate.weights import Weights
from bpeg_dolfinx.io.output.paraview import write_fields
from bpeg_dolfinx.io.output.pictures import plot_field
from bpeg_dolfinx.parallel.collective import TINY, Floats, anywhere, max_norm, reduce, total
from bpeg_dolfinx.topology.assembler import Assembler
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.raviart_thomas import flux_in_cells
from bpeg_dolfinx.topology.spaces import broken_space

_NEGLIGIBLE = 0.01
"""An imbalance that adds less than this share to the bound is not worth a solve."""


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """What `Solution.error_estimate` returns. Its numbers are the same on every rank.

    Attributes:
        total: The error in the energy norm.
        relative: That over the norm of the solution less its least or its greatest value, with each
            material in its own units; 0 for a solution that is exactly constant.
        cells: Each cell's part, in DG0. Their squares add up to that of `total`.
        guaranteed: Whether `total` is a proved upper bound. If not, printing this says why.
    """

    total: float
    relative: float
    cells: fem.Function = field(repr=False)
    guaranteed: bool
    _doubt: str = field(default="", repr=False)
    _shares: Floats | float = field(default=0.0, repr=False)  # Of the square of `relative`

    def __str__(self) -> str:
        figures = f"{self.total:.3g} in the energy norm, or {self.relative:.3g} of the solution"
        if self.guaranteed:
            return f"The error is at most {figures}"
        return f"The error is about {figures}. That is no bound, because {self._doubt}"

    def write(self, path: str | PathLike[str]) -> None:
        """Write `cells` for ParaView, as `.pvd` or `.bp`. Collective."""
        write_fields(path, {"error": self.cells})

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw `cells`, as `Solution.plot` draws the solution. Collective."""
        plot_field(path, self.cells, name="error")


def estimate(record: Record, u1: Floats, u0: Floats | None, facet_flux: Floats) -> ErrorEstimate:
    """Of the continuous part, given the flux that balances `u1 + u0`. Collective."""
    grid, restored = record.materials.grid, Restored(record, u1, u0)
    weights, materials = Weights(restored), record.materials
    doubt = record.doubt or weights.doubt or _warped(grid)
    weights.lower(margins := Margins() if doubt else margins_of(restored))
    flux, taken = flux_in_cells(grid, facet_flux), withheld(restored, weights, facet_flux)
    inside, shift, load, norms = _cell_terms(restored, weights, margins, flux, taken)
    walls = wall_terms(restored, weights, margins, flux, taken)
    dirichlet, jump = lifted(restored, weights, margins)
    errors = np.sqrt((inside + walls.traced) ** 2 + walls.exchanged) + np.sqrt(shift + walls.shift)

    # About the energy of the error that the solver's tolerance leaves.
    k, mu, present = (_owned(grid, v) for v in (weights.least, weights.uptake, grid.present_cells))
    noise = (record.rtol * max_norm(grid.comm, u1)) ** 2 * grid.present_measure
    noise *= _owned(grid, weights.mean / grid.cell_size**2) + mu
    errors, dirichlet, noise = (np.where(present, v, 0.0) for v in (errors**2, dirichlet, noise))

    def root(*squares: Floats) -> Floats:
        """In the units of the fullest material."""
        return np.sqrt(reduce(grid.comm, [(v / materials.units).sum() for v in squares]))

    local, error, least, *ends = root(errors, errors + dirichlet, noise, *norms)
    exact = max(error, min(ends)) <= least
    if not (doubt := doubt or margins.doubt or jump):
        walls = replace(walls, absorbs=walls.absorbs + _owned(grid, margins.reaction[1]))
        uptake, enough = mu * grid.present_measure, _NEGLIGIBLE * error + least
        more, shares = carried_away(record, k, uptake, load * present, walls, enough)
        if more == np.inf:
            doubt = "all that fixes the solution's offset is narrower than a cell"
        elif more:
            errors += more * (2 * local + more) * (shares / total(grid.comm, shares + TINY))
    errors += dirichlet
    bound, (error,) = total(grid.comm, errors) ** 0.5, root(errors)
    # A solution that has missed its only source is zero.
    scale = 0.0 if exact else 1 / max(min(ends), least, np.finfo(float).eps * error)
    cells = grid.spaces.function(grid.spaces.dg0, "error", grid.cells.extend(errors**0.5))
    shares = scale**2 * errors / materials.units
    return ErrorEstimate(bound, float(scale * error), cells, not doubt, doubt, shares)


def _cell_terms(
    restored: Restored, weights: Weights, margins: Margins, flux: Expr, taken: Expr
) -> tuple[Floats, Floats, Floats, Floats]:
    """For each owned cell, with the balanced `flux` less what is `taken` off it.

    What multiplies the error's energy there; the square of the energy of `u0`; the size of the
    imbalance that is left; and the squares of the solution's norm from either end of its range.
    """
    grid, u, w = restored.grid, restored.u, restored.weight
    K, gap = weights.diffusion, mismatch(restored, flux - taken)
    residual = -(restored.loss("cell") + ufl.div(w * flux)) / w
    imbalance = ufl.div(w * taken) / w
    values = u.x.array[: grid.vertices.owned]
    ends = (np.full(values.size, e) for e in restored.record.materials.range_of(values))
    mean, *squares = _on_cells(
        restored,
        w * residual,
        w * ufl.dot(gap, ufl.inv(K) * gap),
        w * residual**2,
        w * imbalance**2,
        w * (residual + imbalance) ** 2,
        weights.reaction * restored.u0**2,
        w * ufl.dot(K * ufl.grad(u), ufl.grad(u)),
        *(weights.reaction * (u - restored.cellwise(grid.at_corners(e)[0])) ** 2 for e in ends),
    )
    gap, residual, imbalance, both, shift, conducted, *held = (np.abs(v, out=v) for v in squares)

    own, measure = partial(_owned, grid), grid.measure[grid.owned]
    k, missed = own(weights.least), own(margins.source.square) * measure
    mu = np.maximum(own(weights.uptake), TINY**0.5 * k)
    gap = np.sqrt(own(margins.inverse) * gap) + own(margins.off) * np.sqrt(conducted)
    gap += own(margins.flux) * np.sqrt(measure / k)
    varying = own(grid.cell_size) / np.pi * np.sqrt((residual + missed) / k)
    by_poincare, by_reaction = (gap + varying) ** 2 + imbalance / mu, gap**2 + (both + missed) / mu
    load = (np.abs(mean) + own(margins.source.mean) * measure) * (by_poincare < by_reaction)
    return np.sqrt(np.minimum(by_poincare, by_reaction)), shift, load, conducted + np.array(held)


def _owned(grid: Grid, values: Floats | float) -> Floats:
    return np.broadcast_to(values, grid.cells.local)[grid.owned]


def _on_cells(restored: Restored, *integrands: Expr) -> Floats:
    """Their integrals over each owned cell."""
    grid = restored.grid
    v = ufl.TestFunction(broken_space(grid.mesh, "DG", 0, shape=(len(integrands),)))
    form = sum(integrand * v[k] for k, integrand in enumerate(integrands)) * restored.dx
    integrals = np.zeros((len(integrands), grid.cells.owned))
    Assembler(restored.compiled(form), grid).add_integrals(integrals)
    return np.where(_owned(grid, grid.present_cells), integrals, 0.0) if grid.partial else integrals


def _warped(grid: Grid) -> str:
    """Poincare's constant is known for convex cells, which have flat faces."""
    if grid.cell.facet.simplex:
        return ""
    x = grid.corner_points()[:, grid.cell.on_side]
    a, b, c = np.moveaxis(x[:, :, 1:] - x[:, :, :1], 2, 0)
    twist = np.abs((np.cross(a, b, axis=0) * c).sum(axis=0))
    return "hexahedra have warped faces" * anywhere(grid.comm, twist > 1e-8 * grid.volume)
