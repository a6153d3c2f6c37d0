"""Step 1: Newton's method within the limits, for any number of unknowns.

A nonlinear form starts with plain steps: a matrix, a solve and a residual. They go on while no
limit is crossed and the residual contracts, and are judged once, at the end. Otherwise the same
loop builds its aids: the shift, the obstacle problem, the line search and the homotopy.

For a linear form the matrix is kept, and further iterations are iterative refinement: they find
the digits that the matrix's round-off hides, and those that `u` cannot store.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bpeg_dolfinx.core import diagnosis
from bpeg_dolfinx.core.accuracy import EPSILON, Accuracy, round_off
from bpeg_dolfinx.core.active_set import linear_tolerance
from bpeg_dolfinx.core.homotopy import CLOSE, Homotopy
from bpeg_dolfinx.core.jacobian import Jacobian, Jacobians, mass_returns
from bpeg_dolfinx.core.line_search import line_search
from bpeg_dolfinx.core.mass_return import MassReturn, Returned
from bpeg_dolfinx.core.model import Model, Residual
from bpeg_dolfinx.core.obstacle import Iterate, ObstacleProblem, ReturnRadius
from bpeg_dolfinx.core.state import Limits, State, StepOneResult, Task
from bpeg_dolfinx.core.totals import Totals, confines, state_at_rest
from bpeg_dolfinx.core.uniqueness import check_determined
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.linear.p1_matrix import P1Matrix
from bpeg_dolfinx.linear.p1_solver import P1Solver
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import TINY, Floats, anywhere, max_norm, row_maxima
from bpeg_dolfinx.progress import Progress

_LOOSEST, _FORCING = 1e-4, 1e-2
"""A step is solved to this factor times the square of the last one, and never more loosely."""

_MARGIN = 30.0
"""A solution is made up to this much more accurate than its balance, as it is stiffer."""

_WELL_CONDITIONED = 300.0
"""Up to this stiffness the matrix gives a linear residual as well as the form does, and faster."""

_DWARFS = 50.0
"""Mass that has not returned is more than the iteration's error once it is this much larger."""

_SOLVED = 0.3
"""An eased problem is solved well enough once its error is this share of the true problem's."""

_CONTRACTS = 0.5
"""A plain step has to bring the residual down by this factor."""

_FULL_STEPS = 3
"""A system takes full steps until this many in a row have been idle. Its reactions have no energy,
and the line search, which looks for the least one, could take a sliver of every step for ever."""

_AT_ROUND_OFF, _REFINEMENTS, _HOPELESS = 2, 6, 15
"""The idle iterations after which a residual may be accepted as round-off; after which refinement
has failed; and after which Newton's method has, if its steps are round-off too."""

_FAR_ALONG = (
    ". That was well into the iteration for the nonlinear_source or other nonlinear terms, so "
    "there may be no solution"
)


@dataclass(frozen=True)
class Newton:
    """What is built once. `inner` solves an obstacle problem from a guess at `rho`, by `solver`.

    Without `plain_steps`, every step is such a problem, as in the paper.
    """

    model: Model
    jacobians: Jacobians
    inner: Callable[[ObstacleProblem, Floats | None], Iterate]
    solver: P1Solver
    monitor: Monitor
    max_iterations: int
    plain_steps: bool

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def __call__(
        self, tasks: Sequence[Task], start: State, rtol: float, balance: float
    ) -> list[StepOneResult]:
        """Solve, or raise. What is returned is finite, and meets each closed part's balance.

        Args:
            tasks, start: Each unknown's data, and a guess.
            rtol: The accuracy of `u`, relative to its largest value.
            balance: The residual that a vertex may keep, relative to the largest terms of a cell.
        """
        first = _Iteration(self, tasks, start, rtol, balance, bold=True)
        try:
            return first.run()
        except ConvergenceError:
            if not first.ventured:
                raise
        return _Iteration(self, tasks, start, rtol, balance, bold=False).run()


class _Iteration:
    """Where one solve stands. Every method is collective.

    Attributes:
        homotopy: `None` for a linear form, which needs none.
        residual: That of the homotopy's problem, at the present state.
        return_radius: How far the limiter's mass is returned. It grows only when that mass is what
            remains: far from the solution, it is mostly the linearisation's error.
        accuracy, errors: The last iteration's measure, and each unknown's error by it.
        updates: The relative steps so far.
        plain, searches: Whether the steps are still plain; and if not, whether they are searched.
        ventured: Whether a step was not. After a failure, a solve that is not `bold` follows.
        budget: The iterations that are left.
    """

    def __init__(
        self,
        newton: Newton,
        tasks: Sequence[Task],
        start: State,
        rtol: float,
        balance: float,
        *,
        bold: bool,
    ) -> None:
        self.newton, self.model, self.tasks = newton, newton.model, tasks
        self.comm, self.rtol, self.balance = self.model.grid.comm, rtol, balance
        self.limits = Limits(self.comm, tasks, self.model.fixed, self.model.dirichlet)
        self.first_state = State(self.limits.project(start.u), start.multiplier)
        self.residual = self.model.residual(self.first_state, tasks)
        self.first_homotopy = self.homotopy = self.model.homotopy(self.residual)
        self.linear = self.homotopy is None
        self.returns = (
            mass_returns(self.model, self.residual, self.homotopy) if self.homotopy else []
        )
        was_active = start.multiplier is not None and anywhere(self.comm, start.multiplier)
        at_once = self.linear or was_active
        self.return_radius = ReturnRadius.FIRST_RING if at_once else ReturnRadius.NOWHERE
        has_mean = any(task.mean is not None for task in tasks)
        self.plain = bold and newton.plain_steps and not (at_once or has_mean)
        self.searches, self.ventured = len(tasks) == 1 or not bold, False
        self.means = np.full(self.model.closed.shape, np.nan)
        for means, task in zip(self.means, tasks, strict=True):
            means[:] = means if task.mean is None else task.mean
        self.accuracy: Accuracy | None = None
        self.jacobian: Jacobian | None = None
        self.errors: Floats = np.full(len(tasks), np.inf)
        self.progress, self.updates, self.budget = Progress(), list[float](), newton.max_iterations

    def run(self) -> list[StepOneResult]:
        while self.linear or self.budget > 0:
            self.budget -= 1
            if (results := self._iterate()) is not None:
                return results
            if self.progress.idle > _HOPELESS and diagnosis.at_round_off(self.updates[-_HOPELESS:]):
                raise self._failure("has stalled")
        raise self._failure(f"reached max_nonlinear_iterations={self.newton.max_iterations}")

    def _iterate(self) -> list[StepOneResult] | None:
        """Linearise, step, and judge."""
        newton, old, length = self.newton, self.residual, 1.0
        if self.plain and self.jacobian and self._last_update < CLOSE:
            jacobian = newton.jacobians.near(self.jacobian, old)
        else:
            jacobian = newton.jacobians(old, self.homotopy, plain=self.plain)
        self.jacobian = jacobian if self.plain else None
        if max_norm(self.comm, jacobian.pivots + old.at_vertices) == np.inf:
            raise diagnosis.not_finite(self.model, old, at_start=not self.updates)
        if jacobian.returns is None:
            if (step := self._plain_step(jacobian.matrix)) is None:
                return None
        else:
            problem = self._obstacle_problem(jacobian, jacobian.returns or self.returns)
            self.plain = False
            try:
                step = newton.inner(problem, old.state.multiplier)
            except ConvergenceError as error:
                error.args = (f"{error}{_FAR_ALONG * bool(self.updates and not self.linear)}",)
                raise
            length = self._move(problem, step)
        true = self._true_residual()
        around = true.state if self.linear else old.state
        closed = self.model.closed & np.isnan(self.means)
        accuracy = Accuracy(self.model, jacobian, around.u, true, closed, self.rtol, self.balance)
        done = self._converged(accuracy, true, step)
        if self._needs_wider_return(accuracy, jacobian, step, done):
            wider = ReturnRadius(self.return_radius + 1)
            self.return_radius = ReturnRadius.ALL_RINGS if done else wider
            self.progress = Progress()
        elif done and (self.homotopy is None or self.homotopy.strength == 1):
            return self._results(accuracy, jacobian, true, step)

        if self.progress.idle > _REFINEMENTS and self.return_radius == ReturnRadius.ALL_RINGS:
            diagnosis.check_regions(self.model, self.tasks, step.unreturned)
        if self.homotopy is None:
            self._refine(step)
        elif not (self.progress.idle and self._start_again(self.homotopy)):
            self._follow(self.homotopy, accuracy, step, length, jacobian)
        return None

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def _last_update(self) -> float:
        return self.updates[-1] if self.updates else 1.0

    def _aims(self, matrix: P1Matrix) -> tuple[float, float]:
        """The relative accuracy of this step, and of the last one."""
        final = max(min(self.rtol, self.balance / min(matrix.stiffness, _MARGIN)), EPSILON)
        forced = max(min(_LOOSEST, _FORCING * self._last_update**2), final)
        return final if self.linear else forced, final

    def _plain_step(self, matrix: P1Matrix) -> Iterate | None:
        """Take the full step if that works, and return it if it is worth judging."""
        old, weights = self.residual, ~matrix.dirichlet / matrix.diagonal
        (aim, final), before = self._aims(matrix), matrix.norm(old.at_vertices * weights)
        self.plain, self.budget = False, self.budget + 1
        rtol = linear_tolerance(before / (aim * (matrix.norm(old.state.u) or before) + TINY))
        rhs = -old.at_vertices * ~matrix.dirichlet
        try:
            x = self.newton.solver.solve(matrix, matrix.dirichlet, rhs, rtol)[0]
        except ConvergenceError:
            return None
        u = self.limits.project(free := old.state.u + x)
        if not matrix.norm(u - free) <= final * (size := matrix.norm(u)):
            return None
        new = self._at(State(u, nothing := np.zeros(u.shape)))
        after = matrix.norm(new.at_vertices * weights)
        if not after <= max(_CONTRACTS * before, final * size):
            return None
        self.residual, self.budget, self.ventured = new, self.budget - 1, True
        self.newton.monitor("newton", after / (size or 1.0))
        if after > final * size:
            self.plain = True
            self._record(x, row_maxima(self.comm, np.abs(u)))
            return None
        limiter = Returned(nothing, np.False_, ())
        return Iterate(x, limiter, new.at_vertices, new.at_vertices, size, nothing, 0.0)

    def _obstacle_problem(
        self, jacobian: Jacobian, returns: Sequence[MassReturn]
    ) -> ObstacleProblem:
        model, matrix, state, last = self.model, jacobian.matrix, self.residual.state, self.accuracy
        totals, (below, above), (aim, final) = None, self.limits.gaps(state), self._aims(matrix)
        if model.closed.any():
            totals = Totals.of(model, self.means, matrix, last.noise if last else 0.0)
        floor = last.floor if last else TINY
        if totals is not None and (floating := ~np.isnan(self.means)).any():
            floor = floor + round_off(self.comm, self.residual, floating)
            if any(confines(model.parts, scales) for scales in jacobian.scales):
                solve = partial(self.newton.solver.solve, matrix, matrix.dirichlet, rtol=final)
                at_rest = state_at_rest(model, floating, lambda load: solve(load)[0])
                totals = replace(totals, at_rest=at_rest)
        return ObstacleProblem(
            matrix=matrix,
            scales=jacobian.scales,
            u=self.limits.rounded(state),
            residual=self.residual.at_vertices,
            below=below,
            above=above,
            returns=returns,
            returning=model.returning,
            return_radius=self.return_radius,
            totals=totals,
            rtol=aim,
            allowed=self.balance * last.scale * (aim / final) if last else np.inf,
            floor=floor,
        )

    def _move(self, problem: ObstacleProblem, step: Iterate) -> float:
        """Take the step, or the share of it that the line search finds; return that share."""
        old, matrix, last = self.residual.state, problem.matrix, self.accuracy
        digits = last is not None and (self.progress.idle > 0 or last.needs_digits)

        def state_at(length: float) -> State:
            multiplier = step.multiplier * (length == 1)
            x, flows = length * step.x, self.model.has_flow
            return self.limits.moved(old, x, multiplier, digits=digits, flows=flows)

        self.searches |= self.progress.idle >= _FULL_STEPS
        if not self.searches:
            full = self._at(state_at(1.0))
            if max_norm(self.comm, full.at_vertices) < np.inf:
                self.residual, self.ventured = full, True
                return 1.0
            self.searches = True
        if not self.linear:
            self.residual, length = line_search(problem, step, lambda s: self._at(state_at(s)))
            return length
        state = state_at(1.0)
        cancels = matrix.norm(step.x) > 2 * matrix.norm(state.u)
        if last or cancels or matrix.stiffness > _WELL_CONDITIONED:
            self.residual = self._at(state)
        else:
            at = self.model.at(state, self.tasks, None)
            self.residual = Residual(state, self.tasks, at, (), step.unlimited)
        return 1.0

    def _true_residual(self) -> Residual:
        """The residual without chords and viscosity."""
        true = self.residual
        if self.homotopy is not None and self.homotopy.margin:
            true = self.model.residual(true.state, self.tasks, replace(self.homotopy, margin=0.0))
        if max_norm(self.comm, true.at_vertices) == np.inf:
            raise diagnosis.not_finite(self.model, true, at_start=False)
        return true

    def _record(self, x: Floats, sizes: Floats) -> float:
        """Note a step, and return what is left to change if the iteration is quadratic."""
        change = row_maxima(self.comm, np.abs(x))
        update = float((change / np.maximum(sizes, change + TINY)).max())
        left = update**3 / max([self.rtol, *self.updates[-1:]]) ** 2
        self.updates.append(update)
        if not self.linear or len(self.updates) > 1:
            self.newton.monitor("refinement" if self.linear else "nonlinear", update)
        return left

    def _converged(self, accuracy: Accuracy, true: Residual, step: Iterate) -> bool:
        """Record this iteration, and say whether both the residual and `u` have settled."""
        passed_before = self.error <= 1
        self.accuracy, self.errors = accuracy, accuracy.errors(true, step)
        left = self._record(step.x, accuracy.sizes)
        self.progress.record(self.error)
        if self.error <= 1:
            return self.linear or passed_before or left <= self.rtol
        stalled = self.progress.idle >= _AT_ROUND_OFF
        return stalled and bool(accuracy.errors(true, step, forgiving=True).max() <= 1)

    def _needs_wider_return(
        self, accuracy: Accuracy, jacobian: Jacobian, step: Iterate, done: bool
    ) -> bool:
        if self.return_radius == ReturnRadius.ALL_RINGS or not anywhere(self.comm, step.multiplier):
            return False
        if not (done or self.linear or self._last_update < CLOSE):
            return False
        settled = done or self.progress.idle >= _AT_ROUND_OFF
        rest = step.returned.unreturned * self.model.returning / accuracy.tolerance
        if max_norm(self.comm, rest) <= (1 if settled else max(_DWARFS * self.error, 1)):
            return False
        return diagnosis.has_room(self.model, self.residual, jacobian, accuracy)

    def _refine(self, step: Iterate) -> None:
        """A linear form goes on from the form's own residual, by LU if it has stalled."""
        if self.progress.idle > _REFINEMENTS:
            if not self.newton.solver.linear.rescue():
                limited = anywhere(self.comm, step.multiplier)
                raise diagnosis.no_refinement(self.progress.history, limited=limited)
            self.progress = Progress()
        if not self.residual.corners:
            self.residual = self._at(self.residual.state)

    def _follow(
        self, homotopy: Homotopy, accuracy: Accuracy, step: Iterate, length: float, last: Jacobian
    ) -> None:
        """A nonlinear form goes on along the homotopy."""
        idle, solved = self.progress.idle, False
        if homotopy.margin:
            stalled = idle > _REFINEMENTS and diagnosis.at_round_off(self.updates[-_REFINEMENTS:])
            error = accuracy.errors(self.residual, step, forgiving=stalled).max()
            solved = bool(error < _SOLVED * self.error)
        following = homotopy.after(self._last_update, length, idle, last.scales, solved=solved)
        sizes = self.model.sizes(self.residual)
        self.homotopy = replace(following, sizes=np.where(sizes > 0, sizes, homotopy.sizes))
        if following.strength != homotopy.strength:
            self.progress, self.budget = Progress(), self.newton.max_iterations
        if following.margin or following.strength != homotopy.strength:
            self.residual = self._at(self.residual.state)

    def _start_again(self, present: Homotopy) -> bool:
        """Begin anew with an eased problem, unless that has been done or would be the same."""
        if present.margin or not self.model.easable(self.residual):
            return False
        assert self.first_homotopy is not None
        eased = self.first_homotopy.eased(self.model.viscosities(self.residual))
        self.homotopy, self.return_radius, self.progress = eased, ReturnRadius.NOWHERE, Progress()
        self.residual, self.accuracy = self._at(self.first_state), None
        return True

    def _at(self, state: State) -> Residual:
        return self.model.residual(state, self.tasks, self.homotopy)

    def _failure(self, why: str) -> Exception:
        return diagnosis.no_convergence(self.model, self.residual, why, self.updates, self.errors)

    def _results(
        self, accuracy: Accuracy, jacobian: Jacobian, true: Residual, step: Iterate
    ) -> list[StepOneResult]:
        if self.error > 1 and not self.model.equations[0].discretisation.transient:
            first = self.model.residual(self.first_state, self.tasks)
            diagnosis.check_not_run_away(self.model, first, true)
        # A plateau on a bound is held against the solver's own error, and has no room for that.
        real = np.abs(step.unreturned) > accuracy.tolerance
        diagnosis.check_regions(self.model, self.tasks, step.unreturned * real)
        diagnosis.check_totals(self.model, true, jacobian, accuracy, linear=self.linear)
        for scales in jacobian.scales:
            scales.check()
        if not (self.linear or any(e.discretisation.transient for e in self.model.equations)):
            check_determined(self.model, true)
        u, unreturned = self.limits.rounded(true.state), step.unreturned
        return [
            StepOneResult(
                task=task,
                u=u[k],
                unreturned=unreturned[k],
                at=true.at[k],
                corners=true.corners[k] if true.corners else None,
                residual=true.at_vertices[k],
                diagonal=jacobian.matrix.diagonal[k],
                scale=accuracy.scale[k, 0],
                least=accuracy.least[k, 0],
                scales=jacobian.scales[k],
                returned=step.returned,
                row=k,
            )
            for k, task in enumerate(self.tasks)
        ]
