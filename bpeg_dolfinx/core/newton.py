"""Step 1: Newton's method for any number of unknowns. Each of its steps is an obstacle problem.

For a linear form the matrix is kept, and further iterations are iterative refinement: they find
the digits that the matrix's round-off hides, and those that `u` cannot store.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bpeg_dolfinx.core import diagnosis
from bpeg_dolfinx.core.accuracy import Accuracy
from bpeg_dolfinx.core.homotopy import CLOSE, Homotopy, Outcome
from bpeg_dolfinx.core.jacobian import Jacobian, Jacobians
from bpeg_dolfinx.core.line_search import line_search
from bpeg_dolfinx.core.model import Model, Residual
from bpeg_dolfinx.core.obstacle import Iterate, ObstacleProblem, Reach
from bpeg_dolfinx.core.state import Limited, Limits, State, Task
from bpeg_dolfinx.core.totals import Totals
from bpeg_dolfinx.errors import ConvergenceError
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

_AT_ROUND_OFF, _REFINEMENTS = 2, 6
"""The idle iterations after which round-off is accepted, and after which refinement has failed."""


@dataclass(frozen=True)
class Newton:
    """What is built once. `inner` solves an obstacle problem from a guess at `rho`, by `solver`."""

    model: Model
    jacobians: Jacobians
    inner: Callable[[ObstacleProblem, Floats | None], Iterate]
    solver: P1Solver
    monitor: Monitor
    max_iterations: int

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def __call__(
        self, tasks: Sequence[Task], start: State, rtol: float, balance: float
    ) -> list[Limited]:
        """Solve, or raise. What is returned is finite, and meets each closed part's balance.

        Args:
            tasks, start: Each unknown's data, and a guess.
            rtol: The accuracy of `u`, relative to its largest value.
            balance: The residual that a vertex may keep, relative to the largest terms of a cell.
        """
        return _Iteration(self, tasks, start, rtol, balance).run()


class _Iteration:
    """Where one solve stands. Every method is collective.

    Attributes:
        residual: That of the homotopy's problem, at the present state.
        homotopy: `None` for a linear form.
        reach: How far the limiter's mass is returned. It grows only when that mass is what remains
            to be settled: far from the solution, it is mostly the linearisation's error.
        accuracy, errors, updates: The last iteration's; and the relative steps so far.
    """

    def __init__(
        self, newton: Newton, tasks: Sequence[Task], start: State, rtol: float, balance: float
    ) -> None:
        self.newton, self.model, self.tasks = newton, newton.model, tasks
        self.comm, self.rtol, self.balance = self.model.grid.comm, rtol, balance
        self.limits = Limits(self.comm, tasks, self.model.dirichlet)
        self.first = State(self.limits.project(start.u), start.multiplier)
        self.residual = self.model.residual(self.first, tasks)
        self.plain = self.homotopy = self.model.homotopy(self.residual, tasks)
        was_active = start.multiplier is not None and anywhere(self.comm, start.multiplier)
        self.reach = Reach.FIRST_RING if self.plain is None or was_active else Reach.NOWHERE
        self.accuracy: Accuracy | None = None
        self.progress, self.updates = Progress(), list[float]()
        self.errors: Floats = np.zeros(len(tasks))
        self.budget = newton.max_iterations

    def run(self) -> list[Limited]:
        """Linearise, solve within the limits, search the line, judge; and repeat."""
        while (found := self._iterate()) is None:
            self.budget -= 1
            if self.homotopy is not None and self.budget <= 0:
                raise self._failure(
                    f"reached max_nonlinear_iterations={self.newton.max_iterations}"
                )
        return found

    def _iterate(self) -> list[Limited] | None:
        newton, before = self.newton, self.residual
        jacobian = newton.jacobians(before, self.tasks, self.homotopy)
        if max_norm(self.comm, jacobian.pivots + before.at_vertices) == np.inf:
            raise diagnosis.not_finite(self.model, before, at_start=not self.updates)
        problem = self._obstacle_problem(jacobian)
        # An indefinite matrix is better shifted than factorised, unless the solution is near.
        newton.solver.rescues = jacobian.definite or min(self.updates[-1:], default=1) < CLOSE
        try:
            step = newton.inner(problem, before.state.multiplier)
        except ConvergenceError as error:
            self._retreat(jacobian, error)
            return None
        length = self._move(problem, step)
        return self._judge(jacobian, problem, step, before.state, length)

    def _obstacle_problem(self, jacobian: Jacobian) -> ObstacleProblem:
        model, matrix, state, last = self.model, jacobian.matrix, self.residual.state, self.accuracy
        aim = final = max(min(self.rtol, self.balance / min(matrix.stiffness, _MARGIN)), 2e-16)
        if self.homotopy is not None:
            aim = max(min([_LOOSEST, *(_FORCING * x**2 for x in self.updates[-1:])]), final)
        allowed = np.inf if last is None else self.balance * last.scale * (aim / final)
        totals = None
        if model.closed.any():
            means = [task.mean for task in self.tasks]
            totals = Totals.of(
                model.parts, model.closed, means, matrix, last.noise if last else 0.0
            )
        return ObstacleProblem(
            matrix, jacobian.scales, self.limits.rounded(state), self.residual.at_vertices,
            *self.limits.gaps(state), model.dirichlet, jacobian.returns, model.returning,
            self.reach, totals, aim, allowed, last.floor if last else TINY,
        )  # fmt: skip

    def _move(self, problem: ObstacleProblem, step: Iterate) -> float:
        """Take the step, or the share of it that is returned."""
        old, matrix, last = self.residual.state, problem.matrix, self.accuracy
        digits = last is not None and (self.progress.idle > 0 or last.needs_digits)

        def state_at(length: float) -> State:
            multiplier = step.multiplier * (length == 1)
            return self.limits.moved(old, length * step.x, multiplier, digits=digits)

        if self.homotopy is not None:
            self.residual, length = line_search(problem, step, lambda s: self._at(state_at(s)))
            return length
        state = state_at(1.0)
        cancels = matrix.norm(step.x) > 2 * matrix.norm(state.u)
        if last or cancels or matrix.stiffness > _WELL_CONDITIONED:
            self.residual = self._at(state)
        else:
            self.residual = Residual(
                state, self.model.at(state, self.tasks, None), (), step.unlimited
            )
        return 1.0

    def _judge(
        self, jacobian: Jacobian, problem: ObstacleProblem, step: Iterate, old: State, length: float
    ) -> list[Limited] | None:
        """The outcome if the true problem is solved; otherwise get ready for the next iteration."""
        model, homotopy, state, progress = (
            self.model,
            self.homotopy,
            self.residual.state,
            self.progress,
        )
        true = self.residual
        if homotopy is not None and homotopy.margin:
            true = model.residual(state, self.tasks, replace(homotopy, margin=0.0))
        if max_norm(self.comm, true.at_vertices) == np.inf:
            raise diagnosis.not_finite(model, true, at_start=False)
        around = state if homotopy is None else old
        accuracy = self.accuracy = Accuracy(
            model, jacobian, around.u, true, self.rtol, self.balance
        )
        parts = model.closed if problem.totals is None else problem.totals.to_balance
        self.errors = accuracy.errors(true, step, parts)
        change = row_maxima(self.comm, np.abs(step.x))
        error, update = (
            self.errors.max(),
            (change / np.maximum(accuracy.sizes, change + TINY)).max(),
        )
        # The error that is left in `u`, if the iteration converges quadratically.
        left = update**3 / max([self.rtol, *self.updates[-1:]]) ** 2
        settled = (
            homotopy is None or left <= self.rtol or min(progress.history[-1:], default=2) <= 1
        )
        progress.record(error)
        self.updates.append(length * update)
        if homotopy is not None or len(self.updates) > 1:
            self.newton.monitor("refinement" if homotopy is None else "nonlinear", update)
        done = (error <= 1 and settled) or (
            progress.idle >= _AT_ROUND_OFF
            and accuracy.errors(true, step, parts, forgiving=True).max() <= 1
        )
        if self._needs_more_reach(problem, step, 0.0 if done else error):
            self.reach, self.progress = (
                Reach.ALL_RINGS if done else Reach(self.reach + 1),
                Progress(),
            )
        elif done and (homotopy is None or homotopy.strength == 1):
            return self._outcome(jacobian, true, step, accuracy)
        if homotopy is None:
            self._refine()
        else:
            share = (
                accuracy.errors(self.residual, step, parts).max() / error if homotopy.margin else 1
            )
            idle = self.progress.idle
            self._follow(
                homotopy, Outcome(accuracy.sizes, update, length, share, idle, jacobian.scales)
            )
        return None

    def _needs_more_reach(self, problem: ObstacleProblem, step: Iterate, error: float) -> bool:
        assert self.accuracy is not None
        if self.reach == Reach.ALL_RINGS or not anywhere(self.comm, step.multiplier):
            return False
        rest = step.returned.unreturned * self.model.returning / self.accuracy.tolerance
        return max_norm(self.comm, rest) > max(_DWARFS * error, 1) and diagnosis.has_room(
            self.model, self.tasks[0], self.residual, problem.scales[0], self.accuracy
        )

    def _refine(self) -> None:
        """A linear form goes on from the form's own residual, by LU if it has stalled."""
        if self.progress.idle > _REFINEMENTS:
            if not self.newton.solver.linear.rescue():
                raise diagnosis.no_refinement(self.progress.history)
            self.progress = Progress()
        if not self.residual.corners:
            self.residual = self._at(self.residual.state)

    def _follow(self, homotopy: Homotopy, outcome: Outcome) -> None:
        """A nonlinear one goes on along the homotopy; or starts again, eased, once it is idle."""
        if outcome.idle and not homotopy.margin and self._start_again():
            return
        self.homotopy = following = homotopy.after(outcome)
        if following.strength != homotopy.strength:
            self.progress, self.budget = Progress(), self.newton.max_iterations
        if following.margin or following.strength != homotopy.strength:
            self.residual = self._at(self.residual.state)

    def _retreat(self, jacobian: Jacobian, error: ConvergenceError) -> None:
        """After a linear solver has failed."""
        if self.homotopy is None:
            raise error
        if not jacobian.definite:
            self.homotopy = replace(self.homotopy, shift=1.0)
        elif self.homotopy.margin or not self._start_again():
            raise self._failure(f"could not solve its linearisation ({error})") from None

    def _start_again(self) -> bool:
        if self.plain is None or (eased := self.plain.eased()) is None:
            return False
        self.homotopy, self.reach, self.progress = eased, Reach.NOWHERE, Progress()
        self.residual = self._at(self.first)
        return True

    def _at(self, state: State) -> Residual:
        return self.model.residual(state, self.tasks, self.homotopy)

    def _failure(self, reason: str) -> Exception:
        return diagnosis.no_convergence(
            self.model, self.residual, reason, self.updates, self.errors
        )

    def _outcome(
        self, jacobian: Jacobian, true: Residual, step: Iterate, accuracy: Accuracy
    ) -> list[Limited]:
        linear = self.homotopy is None
        diagnosis.check_totals(self.model, self.tasks, true, jacobian, accuracy, linear=linear)
        for scales in jacobian.scales:
            scales.check()
        u, unreturned = self.limits.rounded(true.state), step.unreturned
        return [
            Limited(
                task, u[k], unreturned[k], true.at[k], true.corners[k] if true.corners else None,
                true.at_vertices[k], jacobian.matrix.diagonal[k], accuracy.scale[k, 0],
                accuracy.least[k, 0], jacobian.scales[k], step.returned, k,
            )
            for k, task in enumerate(self.tasks)
        ]  # fmt: skip
