"""The total balance of each closed part of the mesh, or the mean that takes its place.

A part is closed if it has no Dirichlet facet, and floating if nothing else fixes its level either.
Everything here is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.core.model import Model
from bpeg_dolfinx.errors import ConvergenceError, warn
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.linear.ksp import FRAGILE_CONDITION
from bpeg_dolfinx.linear.p1_matrix import P1Matrix
from bpeg_dolfinx.parallel.collective import TINY, Floats, Mask, anywhere
from bpeg_dolfinx.sampling.snapshot import Snapshot
from bpeg_dolfinx.topology.parts import Labels, Parts

_CANCELS = 1e-11
"""A sum below this share of its terms is taken for zero."""

_CONFINES = 1e-8
"""A velocity that piles up less than this share of what it carries may be free of divergence."""

_ONE_WELL = 0.5
"""The share of the mass by which two estimates of a confined profile may differ."""

_QUADRATURE = 1e-4
"""Sources that miss their balance by less than this share are taken to do so by quadrature."""


@dataclass(frozen=True)
class Totals:
    """Arrays are `(unknowns, parts)`.

    Attributes:
        labels, weights: Each vertex's part, and the integral of its hat function.
        means: Those that are given; NaN on the parts that do not float.
        noise: The round-off of each balance.
        nearly_singular: Whether the matrix's round-off hides the offset of a part.
        at_rest: How the vertices of a part with a given mean move, where a velocity confines them.
    """

    labels: Labels
    weights: Floats
    closed: Mask
    means: Floats
    noise: Floats | float
    nearly_singular: bool
    at_rest: Floats | None = None

    @staticmethod
    def of(model: Model, means: Floats, matrix: P1Matrix, noise: Floats | float) -> "Totals":
        labels, weights, closed = model.parts.vertices, model.weights, model.closed
        absorbed = labels.sums(*matrix.row_sums)
        size = labels.sums(*matrix.diagonal * (weights > 0))
        singular = closed & (~np.isnan(means) | (FRAGILE_CONDITION * np.abs(absorbed) < size))
        return Totals(labels, weights, closed, means, noise, bool(singular.any()))

    def correction(
        self,
        u: Floats,
        missing: Floats,
        lost: Mask,
        profile: Callable[[], Floats],
        product: Callable[[Floats], Floats],
    ) -> Floats | None:
        """The multiple of a profile, for each unknown and part, that makes up what is missing.

        Args:
            u, missing: The values, and what each total balance is off by.
            lost: The parts whose limiter's mass has not all returned, which are left as they are.
            profile, product: How the vertices move, and what the matrix makes of that.
        """
        sums, floating = self.labels.sums, ~np.isnan(self.means)
        chosen = self.closed & (floating | ~lost)
        if not (chosen & (floating | (np.abs(missing) > self.noise))).any():
            return None
        # A reaction ties the totals together: `response[equation, part, unknown]`.
        shape, alone = profile(), np.eye(len(u))[:, :, None]
        if self.at_rest is not None:
            shape = np.where(self.labels.spread(floating.T).T, self.at_rest, shape)
        response = np.stack([sums(*product(only * shape)) for only in alone], axis=2)
        if floating.any():
            excess = sums(*self.weights * u) - self.means * sums(*self.weights)
            missing = np.where(floating, excess, missing)
            moved = sums(*self.weights * shape)[:, :, None] * alone.swapaxes(1, 2)
            response = np.where(floating[:, :, None], moved, response)
        response *= chosen[:, :, None] & chosen.T
        rows = np.maximum(np.abs(response).max(axis=2), TINY)
        inverse = np.linalg.pinv((response / rows[:, :, None]).swapaxes(0, 1), 1e-13)
        steps = np.einsum("pij,jp->pi", inverse, chosen * missing / rows)
        return -self.labels.spread(steps).T * shape


def _floating(parts: Parts, scales: Scales) -> Mask:
    if not parts.closed.any():
        return parts.closed
    absorbed, size = parts.cells.sums(scales.absorption, scales.transport)
    return parts.closed & (np.abs(absorbed) <= _CANCELS * size)


def confines(parts: Parts, scales: Scales) -> bool:
    """Whether a velocity keeps a uniform state from being at rest."""
    unrest, size = parts.vertices.sums(np.abs(scales.row_sums)), parts.cells.sums(scales.transport)
    return bool((_floating(parts, scales) & (unrest > _CONFINES * size)).any())


def state_at_rest(model: Model, floating: Mask, solve: Callable[[Floats], Floats]) -> Floats:
    """The profile that a velocity confines, by one step of inverse iteration.

    The matrix is all but singular, so any load gives that profile. If one in a single place does
    not, there are several wells, and round-off decides how they share the mass.
    """
    labels, weights = model.parts.vertices, model.weights * ~model.dirichlet
    load = weights * labels.spread(floating.T).T
    profile = solve(load)
    peaks = np.array([np.abs(row) == labels.spread(labels.maxima(np.abs(row))) for row in profile])
    found = profile, solve(load * peaks)
    a, b = (v * load / (labels.spread(labels.sums(*v * load).T).T + TINY) for v in found)
    if labels.sums(*np.abs(a - b)).max() > _ONE_WELL:
        raise ConvergenceError(
            "The velocity confines the solution in several wells, and so little passes between "
            "them that round-off would decide how they share the mean. Solve for u exp(potential) "
            "instead, or give each well a problem of its own"
        )
    return profile


def check_not_singular(parts: Parts, scales: Scales, has_mean: bool = False) -> None:
    """Refuse a steady problem that does not determine `u`."""
    if anywhere(parts.cells.comm, scales.inert()):
        raise ValueError(
            "diffusion must be positive definite where there is no reaction, velocity or time "
            "derivative: the steady problem does not determine u there"
        )
    if not has_mean and _floating(parts, scales).any():
        where = "the domain" if parts.count == 1 else "a connected part of the mesh"
        raise ValueError(
            f"The steady problem is singular: {where} has no reaction and no Dirichlet or Robin "
            "condition, so u is fixed only up to a constant. Add one of them; or give its mean to "
            "solve, or a capacity that is not 0 to TimeStepper"
        )


def fix_mean(equations: Equations, snapshot: Snapshot, mean: float) -> tuple[Floats, Floats]:
    """What to take off the source so that it balances, and the mean of each part that floats."""
    grid = equations.grid
    parts = equations.discretisation.parts
    at = equations.uniform(snapshot, mean)
    floating = _floating(parts, Scales(equations, at))
    if not floating.any():
        raise ValueError(
            "mean is given, but the problem determines the level of its solution already, by a "
            "reaction or a Dirichlet or Robin condition"
        )
    corners = equations.residual(at)
    lost = corners.sum(axis=0)
    net, size, measure = parts.cells.sums(-lost, np.abs(lost), grid.present_measure)
    noise = 1e-14 * parts.cells.sums(np.abs(corners).sum(axis=0))[0]
    share = (floating & (np.abs(net) > noise)) * np.abs(net) / np.where(size > 0, size, 1.0)
    offset = parts.cells.spread((share > 0) * net / (measure + TINY))
    # Other unknowns may cancel in the source, as the charges of ions do.
    for other in (equations.variables[u] for u in equations.discretisation.others):
        theirs = equations.residual({**at, other.remainder: at[other.values]}) - corners
        share *= np.abs(net) > _CANCELS * parts.cells.sums(np.abs(theirs.sum(axis=0)))[0]
    worst = np.argmax(share)
    message = "sources and boundary inflows do not balance: "
    message += f"{net[worst]:.3g} is left of {size[worst]:.3g}"
    if share[worst] > _QUADRATURE:
        raise ValueError(f"With a given mean there is no steady solution, because the {message}")
    if share[worst] > 10 * _CANCELS:
        warn(f"The {message}. That is taken off the source, evenly", UserWarning)
    offset = offset if parts.count == 1 else grid.cells.extend(offset)
    return offset[None], np.where(floating, mean, np.nan)
