"""Telling the user when the data and the bounds do not fit together. All of it is collective."""

import contextlib
import warnings
from pathlib import Path

import numpy as np

from bpeg_dolfinx.errors import BoundsWarning, ConvergenceError
from bpeg_dolfinx.parallel import Floats, anywhere, max_norm, reduce
from bpeg_dolfinx.scheme.coefficients import Coefficients, Loads
from bpeg_dolfinx.scheme.limiter import patch_min
from bpeg_dolfinx.scheme.nonlinear_source import NonlinearSource
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solvers.box import Iterate
from bpeg_dolfinx.solvers.mass import has_room

_OUR_FRAMES = (str(Path(__file__).parents[1] / "solvers"), contextlib.__file__.removesuffix("y"))


class NoRoomError(ValueError):
    """The bounds cannot hold the mass of a closed part."""


class _NoNonlinearRoomError(NoRoomError, ConvergenceError):
    """Likewise, as far as the nonlinear iteration can tell."""

    __init__ = ConvergenceError.__init__


def unbalanced(*, nonlinear: bool) -> ConvergenceError:
    """The error for a step 1 that ended without the total balance of a closed part."""
    start = "No solution within the bounds was found that balances the mass of a closed part of "
    start += "the mesh (one without a Dirichlet facet). "
    if nonlinear:
        advice = "Widen the bounds, check the nonlinear_source, or try another initial_guess"
        return _NoNonlinearRoomError(start + advice)
    return ConvergenceError(
        start + "Where flow comes in, give a Dirichlet condition, or a Robin coefficient of at "
        "least the inflow speed"
    )


def check_not_singular(c: Coefficients, parts: Parts) -> None:
    """Refuse a steady problem that fixes `u` only up to a constant on some part."""
    if not parts.closed.any():
        return
    moments = c.reaction_moments
    if c.flow is not None:
        moments = moments + c.flow.expansion() * c.grid.volume / (c.grid.dim + 1)
    uptake = c.add_up(moments, c.robin_moments)
    absorbed, size = parts.vertices.sums(uptake, np.abs(uptake))
    if (parts.closed & (np.abs(absorbed) <= 1e-8 * size)).any():
        where = "the domain" if parts.count == 1 else "a connected part of the mesh"
        raise ValueError(
            f"The steady problem is singular: {where} has no reaction and no Dirichlet or Robin "
            "condition, so u is fixed only up to a constant. Add one of them, or use TimeStepper"
        )


def check_room(weights: Floats, rhs: Floats, parts: Parts, interval: tuple[float, float]) -> None:
    """Refuse bounds that leave out the mean value that a closed part's total balance demands."""
    absorbed, supplied, size = parts.vertices.sums(weights, rhs, np.abs(rhs))
    # Sources that cancel leave a total that is all round-off.
    nearby = (supplied, supplied - 1e-12 * size, supplied + 1e-12 * size)
    outside = parts.closed.copy()
    for target in nearby:
        if outside.any():
            outside &= ~has_room(parts.vertices, weights, interval, target)
    if outside.any():
        mean = supplied[outside][0] / absorbed[outside][0]
        raise NoRoomError(
            f"The bounds ({interval[0]:g}, {interval[1]:g}) cannot hold the mass of a closed part "
            "of the mesh (one without a Dirichlet facet): its total balance needs a mean value "
            f"of {mean:.12g}. Widen the bounds or check the sources"
        )


def warn_if_contradicted(
    c: Coefficients,
    loads: Loads,
    inertia: Floats | None,
    source: NonlinearSource | None,
    state: Iterate,
    push: Floats,
    interval: tuple[float, float],
) -> None:
    """Warn if the limiter holds vertices against the data, not just against oscillations.

    That is where the sources exceed what the reaction takes at the bound, and diffusion and
    convection carry next to none of the excess away. The data alone cannot tell: a source far
    above `reaction * b` is harmless where diffusion is strong.

    Args:
        c, loads: The data, without the old solution of a time step.
        inertia: The time derivative's share of `c.reaction_moments`.
        source: The nonlinear source.
        state: The solution of step 1.
        push: Its residual, with which the equations press on the limits.
        interval: The bounds.
    """
    grid = c.grid
    held = reduce(grid.comm, [np.count_nonzero(state.side == side) for side in (-1, 1)])
    for side, count, name, bound in zip((-1, 1), held, ("lower", "upper"), interval, strict=True):
        if not count:
            continue
        moments = loads.moments
        if source is not None:
            samples = source.value(np.full(grid.corners.shape, bound))
            moments = moments + source.rule.moments(np.nan_to_num(samples), grid.volume)
        supplied = c.add_up(moments, loads.boundary_moments(c.boundary))
        taken = stored = np.zeros_like(supplied)
        if bound:
            taken = bound * c.add_up(c.uptake_moments, c.robin_moments)
            if inertia is not None:
                stored = bound * grid.add_corners(inertia)
        excess = side * (supplied - taken + stored)
        clear = excess > 1e-3 * (np.abs(supplied) + np.abs(taken - stored)) + 1e-8 * np.abs(stored)
        at_bound = state.side == side
        if not anywhere(grid.comm, at_bound & clear):
            continue
        against = at_bound & clear & (side * push > 0.9 * excess)
        if source is not None:
            # At a root of the source, its round-off is all there is to compare with.
            against &= excess > 1e-8 * max_norm(grid.comm, push)
        # On a smooth crest the excess and the discretisation error are equally small, so only
        # a vertex with no free neighbour counts.
        stuck = 1.0 * at_bound
        stuck[c.boundary.fixed] = 1.0
        against &= patch_min(grid, grid.vertices.extend(stuck)[grid.corners].min(axis=0)) > 0
        if c.boundary.has_natural:
            # Diffusion carries off much of what comes in through a wall, even if it is too much.
            inflow = loads.boundary_moments(c.boundary) - bound * c.robin_moments
            inflow = side * grid.add_up(c.boundary.vertices, inflow)
            against |= at_bound & clear & (inflow > 0.5 * excess) & (side * push > 0.25 * excess)
        if anywhere(grid.comm, against):
            warnings.warn(
                f"The data contradicts the {name} bound {bound:g}: the sources drive the solution "
                "through it. The result is held at the bound, so it does not solve the equation "
                "there. Check the bounds and the data",
                BoundsWarning,
                stacklevel=2,
                skip_file_prefixes=_OUR_FRAMES,
            )
