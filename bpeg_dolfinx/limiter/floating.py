"""Steady problems that do not determine their solution, or its level but for a given mean."""

from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere
from bpeg_dolfinx.sampling.snapshots import Snapshot
from bpeg_dolfinx.topology.parts import Parts

_QUADRATURE = 1e-4
"""Sources that miss their balance by less than this share are taken to do so by quadrature."""


@dataclass(frozen=True)
class Mean:
    """`weights . u = totals` on the parts that are `floating`."""

    floating: Mask
    weights: Floats
    totals: Floats


def _undetermined(parts: Parts, scales: Scales) -> Mask:
    """The closed parts whose total balance does not depend on the level of `u`. Collective."""
    if not parts.closed.any():
        return parts.closed
    absorbed, size = parts.cells.sums(scales.absorption, scales.transport)
    return parts.closed & (np.abs(absorbed) <= 1e-11 * size)


def check_not_singular(parts: Parts, scales: Scales, has_mean: bool = False) -> None:
    """Refuse a steady problem that does not determine `u`. Collective."""
    if anywhere(parts.cells.comm, scales.inert()):
        raise ValueError(
            "diffusion must be positive definite where there is no reaction, velocity or time "
            "derivative: the steady problem does not determine u there"
        )
    if not has_mean and _undetermined(parts, scales).any():
        where = "the domain" if parts.count == 1 else "a connected part of the mesh"
        raise ValueError(
            f"The steady problem is singular: {where} has no reaction and no Dirichlet or Robin "
            "condition, so u is fixed only up to a constant. Add one of them, give its mean, or "
            "use TimeStepper"
        )


def fix_mean(equations: Equations, snapshot: Snapshot, mean: float) -> tuple[Snapshot, Mean]:
    """The constraint, and the data with sources that balance to round-off. Collective."""
    grid, parts = equations.grid, equations.discretisation.parts
    equations.fields.load(snapshot)
    equations.set_uniform(mean)
    scales = Scales(equations, snapshot)
    floating = _undetermined(parts, scales)
    if not floating.any():
        raise ValueError(
            "mean is given, but the problem determines the level of its solution already, by a "
            "reaction or a Dirichlet or Robin condition"
        )
    corners = equations.residual()
    lost = corners.sum(axis=0)
    net, size, measure = parts.cells.sums(-lost, np.abs(lost), grid.measure[grid.owned])
    noise = 1e-14 * parts.cells.sums(np.abs(corners).sum(axis=0))[0]
    share = (floating & (np.abs(net) > noise)) * np.abs(net) / np.where(size > 0, size, 1.0)
    worst = np.argmax(share)
    message = (
        f"sources and boundary inflows do not balance: {net[worst]:.3g} is left of "
        f"{size[worst]:.3g}"
    )
    if share[worst] > _QUADRATURE:
        raise ValueError(f"With a given mean there is no steady solution, because the {message}")
    if share[worst] > 1e-10:
        warn(f"The {message}. That is taken off the source, evenly", UserWarning)
    offset = parts.cells.spread((share > 0) * net / measure)
    offset = offset if parts.count == 1 else grid.cells.extend(offset)
    constraint = Mean(floating, grid.add_corners(grid.hat_integrals()), mean * measure)
    return {**snapshot, "source": snapshot["source"] - offset}, constraint
