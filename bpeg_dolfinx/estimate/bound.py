"""The bound of Prager and Synge, with Vohralik's weights, and what users get of it."""

from dataclasses import dataclass, field, replace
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
    weights, u, w = Weights(restored), restored.u, restored.weight
    doubt = record.doubt or weights.doubt or _warped(grid)
    weights.lower(margins := Margins() if doubt else margins_of(restored))
    flux, taken = flux_in_cells(grid, facet_flux), withheld(restored, weights, facet_flux)
    K, gap = weights.diffusion, mismatch(restored, flux - taken)
    residual = -(restored.loss("cell") + ufl.div(w * flux)) / w
    imbalance = ufl.div(w * taken) / w
    materials = record.materials
    ends = (np.full(grid.vertices.owned, e) for e in materials.range_of(u1[: grid.vertices.owned]))
    mean, *squares, conducted, above, below = _on_cells(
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
    gap, residual, imbalance, both, shift = (np.abs(v, out=v) for v in squares)

    h, measure = grid.cell_size[grid.owned], grid.measure[grid.owned]
    present = _owned(grid, grid.present_cells)
    k, mu = _owned(grid, weights.least), _owned(grid, weights.uptake)
    mu = np.maximum(mu, TINY**0.5 * k)
    inverse, off, unseen, missed, extra = (
        _owned(grid, np.asarray(v))
        for v in (margins.inverse, margins.off, *vars(margins.source).values(), margins.flux)
    )
    gap = np.sqrt(inverse * gap) + off * np.sqrt(np.abs(conducted)) + extra * np.sqrt(measure / k)
    by_poincare = (
        gap + h / np.pi * np.sqrt((residual + missed * measure) / k)
    ) ** 2 + imbalance / mu
    by_reaction = gap**2 + (both + missed * measure) / mu
    inside = np.sqrt(np.minimum(by_poincare, by_reaction))
    walls = wall_terms(restored, weights, margins, flux, taken)
    dirichlet, jump = lifted(restored, weights, margins)
    errors = np.sqrt((inside + walls.traced) ** 2 + walls.exchanged) + np.sqrt(shift + walls.shift)
    errors, dirichlet = (np.where(present, v, 0.0) for v in (errors**2, dirichlet))

    # About the energy of the error that the solver's tolerance leaves.
    noise = (record.rtol * max_norm(grid.comm, u1)) ** 2 * measure
    noise *= _owned(grid, weights.mean) / h**2 + mu
    # In the units of the fullest material, and measured from the nearer end of its range.
    units = materials.units
    sums = (
        errors,
        *(v / units for v in (errors + dirichlet, noise, conducted + above, conducted + below)),
    )
    balanced, error, least, *norms = np.sqrt(
        reduce(grid.comm, [v[present > 0].sum() for v in sums])
    )
    scale = 0.0 if max(error, min(norms)) <= least else 1 / max(min(norms), least, TINY)

    if not (doubt := doubt or margins.doubt or jump):
        load = np.where(present & (by_poincare < by_reaction), np.abs(mean) + unseen * measure, 0.0)
        uptake = _owned(grid, weights.uptake) * measure
        walls = replace(
            walls, absorbs=walls.absorbs + _owned(grid, np.asarray(margins.reaction[1]))
        )
        more, shares = carried_away(record, k, uptake, load, walls, _NEGLIGIBLE * error + least)
        if more == np.inf:
            doubt = "all that fixes the solution's offset is narrower than a cell"
        elif more:
            shares = shares / max(total(grid.comm, shares), TINY)
            errors = errors + more * (2 * balanced + more) * shares
    errors = errors + dirichlet
    bound, error = np.sqrt(reduce(grid.comm, [errors.sum(), (errors / units).sum()]))
    cells = grid.spaces.function(grid.spaces.dg0, "error", grid.cells.extend(errors**0.5))
    return ErrorEstimate(
        float(bound), float(scale * error), cells, not doubt, doubt, scale**2 * errors / units
    )


def _owned(grid: Grid, values: Floats) -> Floats:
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
    x = grid.x[:, grid.corners[grid.cell.on_side]]
    a, b, c = np.moveaxis(x[:, :, 1:] - x[:, :, :1], 2, 0)
    twist = np.abs((np.cross(a, b, axis=0) * c).sum(axis=0))
    return "hexahedra have warped faces" * anywhere(grid.comm, twist > 1e-8 * grid.volume)
