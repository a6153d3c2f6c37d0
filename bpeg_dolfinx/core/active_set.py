"""The obstacle problem by the primal-dual active-set method, a semismooth Newton iteration.

PETSc's SNESVI would not do: the return of mass depends on the multipliers `rho`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bpeg_dolfinx.core import window
from bpeg_dolfinx.core.frozen import FrozenLimiter
from bpeg_dolfinx.core.obstacle import Iterate, ObstacleProblem
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.linear.p1_matrix import DIFFUSIVE
from bpeg_dolfinx.linear.p1_solver import P1Solver
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, anywhere, total
from bpeg_dolfinx.progress import Progress

_ROUGH = 1e-2
"""The linear tolerance while the active set still moves."""

_NEGLIGIBLE = 0.1
"""A multiplier below this share of the tolerance makes no vertex active."""

_AT_ROUND_OFF, _DAMPED, _IN_CIRCLES = 2, 6, 24
"""The idle iterations after which an iterate that is `_accurate` is returned; after which steps
are halved, to leave a cycle; and after which the best one is returned, for Newton to judge."""


@dataclass(frozen=True)
class ActiveSet:
    """Fixes the vertices that press on a limit, solves for the others, and repeats. Collective.

    `new_solver` makes one for a window; without it there are none.
    """

    solver: P1Solver
    monitor: Monitor
    max_iterations: int
    new_solver: Callable[[], P1Solver] | None

    def __call__(self, problem: ObstacleProblem, multiplier: Floats | None) -> Iterate:
        """The solution, from a guess at `rho`.

        It stops on what is left to correct, never on a settled active set: on a plateau that sits
        on a bound, round-off would change the set for ever.
        """
        matrix, comm = problem.matrix, problem.matrix.grid.comm
        iterate = best = _first(problem, multiplier)
        # Aim straight for the end if the limiter was idle last time, or a wrong catch is costly.
        costly = matrix.stiffness > DIFFUSIVE
        direct = costly if multiplier is None else not anywhere(comm, multiplier)
        tolerance = linear_tolerance(iterate.error) if direct else _ROUGH
        errors, changes, idle = Progress(0.9), Progress(1.0), 0
        local = self.new_solver is not None and window.suits(problem)
        start = window.plateaus(problem, iterate) if local and multiplier is None else iterate
        for _ in range(self.max_iterations):
            previous, noise = iterate, 0.0
            if local and not idle and (found := window.solved(problem, start, self._in_window)):
                iterate = start = found
            else:
                d, d_rho, noise = self._direction(problem, iterate, tolerance)
                length, local = 0.5 if idle > _DAMPED else 1.0, False
                iterate = _advanced(problem, iterate, length * d, length * d_rho)
            changed = total(comm, np.sign(iterate.multiplier) != np.sign(previous.multiplier))
            error = max(iterate.error, noise / (problem.rtol * iterate.size or 1.0))
            self.monitor("newton", error * problem.rtol)
            if error <= 1 or (idle > _AT_ROUND_OFF and _accurate(problem, iterate, noise)):
                return problem.balanced(iterate)
            best = iterate if error < min(errors.history, default=np.inf) else best
            errors.record(error)
            changes.record(changed or np.inf)
            if (idle := min(errors.idle, changes.idle)) > _IN_CIRCLES:
                return best
            # With the return of mass the problem is nonlinear even for a fixed set.
            rings = iterate.returned.rings
            floor = _ROUGH if changed else min(error * problem.rtol, _ROUGH) * bool(rings)
            if rings and costly and not matrix.small:
                floor = max(floor, _ROUGH / 10)  # GMRES would take long over more
            tolerance = max(linear_tolerance(error), floor)
        raise ConvergenceError(
            f"The Newton (active-set) iteration reached max_inner_iterations={self.max_iterations} "
            f"with a relative error of {error * problem.rtol:.1e}, not {problem.rtol:.1e}. "
            'Raise that limit, or try method="richardson"',
            np.multiply(errors.history, problem.rtol),
        )

    def _in_window(self, problem: ObstacleProblem, multiplier: Floats) -> Iterate:
        assert self.new_solver is not None
        solver = self.new_solver()
        solver.rescues = False
        return replace(self, solver=solver, new_solver=None)(problem, multiplier)

    def _direction(
        self, problem: ObstacleProblem, iterate: Iterate, tolerance: float
    ) -> tuple[Floats, Floats, float]:
        """Newton's change of `x` and of `rho`, and the linear solver's error in the former."""
        frozen = FrozenLimiter(problem.matrix, iterate.returned)
        d, d_rho, error = frozen.solve(self.solver, -iterate.residual, tolerance)
        return d, d_rho, error * problem.matrix.norm(d)


def _first(problem: ObstacleProblem, multiplier: Floats | None) -> Iterate:
    """The iterate with the active set of `multiplier`, where that still has a limit."""
    x = np.zeros(problem.u.shape)
    if multiplier is None or not anywhere(problem.matrix.grid.comm, multiplier):
        return problem.iterate(x, x, problem.residual)
    limits = np.where(multiplier > 0, problem.below, problem.above)
    multiplier = multiplier * (np.isfinite(limits) & ~problem.dirichlet)
    return problem.iterate(problem.project(np.where(multiplier != 0, limits, x)), multiplier)


def _advanced(problem: ObstacleProblem, old: Iterate, d: Floats, d_rho: Floats) -> Iterate:
    """Take the step in the paper's unknown `w`, with the matrix's diagonal for `S`."""
    matrix, rho = problem.matrix, old.multiplier + d_rho
    least = _NEGLIGIBLE * old.tolerance
    stays = rho * np.sign(old.multiplier) > least
    # Where the vertex stays active, rho is kept apart from x, which would take its digits.
    w = old.x + d - rho * ~stays / matrix.diagonal
    x = problem.project(w)
    pressure = matrix.diagonal * (x - w)
    caught = (np.abs(pressure) > least) & ~problem.dirichlet
    iterate = problem.iterate(x, np.where(stays, rho, pressure * caught))
    singular = problem.totals is not None and problem.totals.nearly_singular
    return problem.balanced(iterate) if singular else iterate


def _accurate(problem: ObstacleProblem, iterate: Iterate, noise: float) -> bool:
    """Whether `x` is good enough to build on, should round-off keep it from the tolerance."""
    matrix = problem.matrix
    error = max(noise, matrix.norm(iterate.residual / matrix.diagonal))
    return error <= max(problem.rtol * iterate.size, 1e-6 * matrix.norm(iterate.x))


def linear_tolerance(error: float) -> float:
    """The linear tolerance that should take the residual down to what is tolerated."""
    return min(max(0.3 / (error or 1.0), 1e-13), 0.1)
