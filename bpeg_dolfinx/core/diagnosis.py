"""The errors of Newton's method, each with its cause where that is known. All is collective."""

from collections.abc import Sequence

import numpy as np

from bpeg_dolfinx.core.accuracy import Accuracy
from bpeg_dolfinx.core.jacobian import Jacobian
from bpeg_dolfinx.core.model import Model, Residual
from bpeg_dolfinx.core.state import Task
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.forms.finite import first_not_finite
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import Floats, row_maxima

_ROUND_OFF = 1e-6
"""Newton's method does not stall at relative steps below this for any reason but round-off."""

_RUN_AWAY = 100.0
"""A solution that has grown by this factor may have outgrown the digits of its sources."""


class NoRoomError(ValueError):
    """The bounds cannot hold the mass of a closed part."""


class _NoNonlinearRoomError(NoRoomError, ConvergenceError):
    """The bounds cannot hold that mass, as far as the nonlinear iteration can tell."""

    __init__ = ConvergenceError.__init__


def not_finite(model: Model, residual: Residual, *, at_start: bool) -> Exception:
    """For a residual or a Jacobian that is not finite."""
    for equations, at in zip(model.equations, residual.at, strict=True):
        if (cause := first_not_finite(equations, at)) is not None:
            name = f"In the problem for {equations.unknown.name!r}: " * (len(residual.at) > 1)
            if at_start:
                return ValueError(f"{name}{cause}, at values within the bounds")
            return ConvergenceError(f"{name}Newton's method ran away, to values where {cause}")
    return ConvergenceError("The equations overflowed; check the data's sizes")


def at_round_off(updates: Sequence[float]) -> bool:
    return max(updates, default=1.0) < _ROUND_OFF


def no_convergence(
    model: Model, residual: Residual, reason: str, updates: Sequence[float], errors: Floats
) -> Exception:
    """For a nonlinear form, given the relative changes so far and each unknown's last error."""
    for equations, at in zip(model.equations, residual.at, strict=True):
        Scales(equations, at).check()
    change = f"; its relative change is {updates[-1]:.1e}" if updates else ""
    advice = (
        "There may be no solution within the bounds. Try another initial_guess, or time stepping "
        "with a smaller step"
    )
    if at_round_off(updates[-3:]):
        advice = (
            f"Round-off was reached while the residual is still {errors.max():.0e} times its "
            "tolerance: a term loses digits, or is too steep for double precision. "
            "Rewrite it, or measure the unknown from the value at which it is steep"
        )
    if len(errors) > 1:
        worst = model.equations[int(errors.argmax())].unknown.name
        advice += f". The unknown that is furthest off is {worst!r}"
    subject = "The iteration for the nonlinear_source or other nonlinear terms"
    return ConvergenceError(f"{subject} {reason}{change}. {advice}", updates)


def no_refinement(errors: Sequence[float], *, limited: bool) -> Exception:
    cause = "They may be too ill-conditioned for double precision, as at a contrast far above 1e12"
    cause = "The limiter acts, and the data may contradict the bounds" if limited else cause
    stalls = f"Iterative refinement of the P1 equations stalls at {min(errors):.0e} tolerances"
    return ConvergenceError(f"{stalls}. {cause}", errors)


def has_room(model: Model, residual: Residual, jacobian: Jacobian, accuracy: Accuracy) -> bool:
    """False if a total on a closed part asks for more than its unknown's bounds allow."""
    sums = model.parts.cells.sums
    for k, (equations, task) in enumerate(zip(model.equations, residual.tasks, strict=True)):
        # Where flow comes in or a source grows, the total balance can fall as u rises.
        decidable = model.closed[k] & (sums(1.0 * (jacobian.scales[k].absorption < 0))[0] == 0)
        for sign, bound in zip((1, -1), task.interval, strict=True):
            if np.isfinite(bound) and task.mean is None and decidable.any():
                corners = equations.residual(equations.uniform(residual.at[k], bound))
                if (decidable & (sign * sums(corners.sum(axis=0))[0] > accuracy.slack[k])).any():
                    return False
    return True


def check_not_run_away(model: Model, first: Residual, last: Residual) -> None:
    """Raise if a closed part still gains what it did at first, which only round-off now hides."""
    sums = model.parts.vertices.sums
    before, now = (np.abs(sums(*r.at_vertices)) for r in (first, last))
    real = model.closed & (before > _ROUND_OFF * sums(*np.abs(first.at_vertices)))
    sizes = [row_maxima(model.grid.comm, np.abs(r.state.u)) for r in (first, last)]
    if (real & (sizes[1] > _RUN_AWAY * sizes[0]) & (before / 10 < now) & (now < 10 * before)).any():
        raise ConvergenceError(
            "The solution grows without limit: a closed part of the mesh (one without a Dirichlet "
            "facet) gains or loses the same at any level. There may be no steady state"
        )


def check_regions(model: Model, tasks: Sequence[Task], unreturned: Floats) -> None:
    """Raise if the limiter leaves mass between interfaces, where no flux could carry it off."""
    for equations, task, mass in zip(model.equations, tasks, unreturned, strict=True):
        regions, (a, b) = equations.discretisation.regions, task.interval
        joined = equations.discretisation.interfaces.joints
        if joined and (regions.closed & (regions.vertices.sums(np.abs(mass))[0] > 0)).any():
            raise NoRoomError(
                f"The bounds ({a:g}, {b:g}) cannot hold the mass of a region behind an interface, "
                "which has no Dirichlet facet. Widen the bounds: they hold for every material, on "
                "either side of a ratio"
            )


def check_totals(
    model: Model, residual: Residual, jacobian: Jacobian, accuracy: Accuracy, *, linear: bool
) -> None:
    """Raise unless each closed part meets its total balance."""
    if not model.closed.any():
        return
    sums = model.parts.vertices.sums
    missing = sums(*residual.at_vertices)
    if not (missed := model.closed & ~(np.abs(missing) <= accuracy.slack)).any():
        return
    part = "the mass of a closed part of the mesh (one without a Dirichlet facet)"
    if not linear:
        raise _NoNonlinearRoomError(
            f"No solution within the bounds was found that balances {part}. Widen the bounds, "
            "check the nonlinear terms, or try another initial_guess"
        )
    (a, b), row_sums = residual.tasks[0].interval, jacobian.scales[0].row_sums
    mean = ((sums(row_sums * residual.state.u[0]) - missing) / sums(row_sums))[missed][0]
    if not a <= mean <= b:
        raise NoRoomError(
            f"The bounds ({a:g}, {b:g}) cannot hold {part}: its total balance needs a mean value "
            f"of {mean:.12g}. Widen the bounds or check the sources"
        )
    raise ConvergenceError(
        f"No solution within the bounds was found that balances {part}. Where flow comes in, give "
        "a Dirichlet condition, or a Robin coefficient of at least the inflow speed"
    )
