"""The rounds of step 1's loop: what each one solves, how accurately, and when to stop."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.linear.p1_solver import P1Solver
from bpeg_dolfinx.monitor import Monitor

_STRIDE, _CLOSE = 0.3, 0.03
"""The relative step that the shift aims at, and the one below which a solution is near."""

_PATIENCE = 6
"""Rounds without progress before we suspect a cycle."""

_FAR = 1e4
"""A step has gone far too far if the residual pushes back this many times harder than it pushed."""

_RUNAWAY = 1e20
"""An iterate that has grown by this factor since the first steps is on its way to no solution."""


@dataclass(frozen=True)
class Outcome:
    """How a round ended. Errors are multiples of what is aimed at.

    Attributes:
        update: The step, over the size of the solution.
        length: The share of it that was taken.
        error: The residual.
        chord_error: The same with the nonlinear terms as this round saw them.
        rest: The mass that the limiter could not return.
        size: Of the solution.
        finite: Whether the residual is.
    """

    update: float
    length: float
    error: float
    chord_error: float
    rest: float
    size: float
    finite: bool


def step_length(push: Callable[[float], float], slope: float) -> float:
    """The share of a nonlinear step at which the residual stops pushing along it.

    Without a velocity that is a minimum of the energy. It needs no norm of the residual, which
    would weigh diffusion and source differently on every mesh.

    Args:
        push: Minus the residual times the step, at a share of it. The last call is at the result.
        slope: Its value at the start.
    """
    length, short, long = 1.0, 0.0, 1.0
    for _ in range(40):
        left = push(length)
        if slope and not short and left < -_FAR * abs(slope):
            length, long = length / 10, length
            continue
        if not np.isfinite(left) or left < -0.5 * slope < 0:
            long = length
        elif length < 1 and left > 0.5 * slope > 0:
            short = length
        else:
            return length
        length = 0.5 * (short + long)
    push(length)
    return length


class Refinement:
    """For a linear form: iterative refinement, until round-off stops it."""

    close_by, wide, margin = True, True, 0.0

    def __init__(self, monitor: Monitor, solver: P1Solver, rtol: float) -> None:
        self._monitor, self._solver, self._rtol = monitor, solver, rtol
        self._history: list[float] = []

    def tolerance(self, balance: float) -> float:
        return min(self._rtol, balance)

    def failed(self, error: ConvergenceError, *, definite: bool) -> None:
        raise error

    def done(self, outcome: Outcome) -> bool:
        history, error = self._history, outcome.error
        history.append(error)
        if len(history) > 1:
            self._monitor("refinement", outcome.update)
        stalled = len(history) > 2 and error > 0.5 * min(history[:-1])
        if error <= 1 or (stalled and outcome.update <= max(self._rtol, 1e-14)):
            return True
        if not np.isfinite(error) or (len(history) % 10 == 0 and not self._solver.linear.rescue()):
            raise ConvergenceError(
                "Iterative refinement of the P1 equations does not converge. They may be too "
                "ill-conditioned for double precision, as at a contrast far above 1e12",
                history,
            )
        return False


class Continuation:
    """For a nonlinear form: Newton's method, from an easier problem towards the true one.

    Attributes:
        caution: The share of the shift that makes the derivative definite. It fades while the
            steps are small.
        margin: Within this distance of a bound the nonlinear terms are replaced by their chords.
            It shrinks whenever that is the largest error left.
        wide: Whether mass is returned beyond the first ring. Until all else has settled, what
            the first cannot give is mostly the linearisation's error.
    """

    def __init__(
        self, monitor: Monitor, max_iterations: int, rtol: float, size: float, *, chords: bool
    ) -> None:
        self._monitor, self._max_iterations, self._rtol = monitor, max_iterations, rtol
        self._updates: list[float] = []
        self._errors: list[float] = []
        self._rounds, self._size = 0, size
        self._shrink, self._shrunk_at = 0.1, 0
        self.caution, self.margin, self.wide = 1.0, 1e-2 * size * chords, False

    @property
    def close_by(self) -> bool:
        return bool(self._updates) and self._updates[-1] < _CLOSE

    @property
    def stuck(self) -> bool:
        """Whether the residual has ever failed to halve for several rounds."""
        return any(map(self._stalled_at, range(len(self._errors) + 1)))

    def _stalled_at(self, k: int) -> bool:
        errors, since = self._errors, k - _PATIENCE
        return since > 0 and min(errors[since:k]) > 0.5 * min(errors[:since])

    def tolerance(self, balance: float) -> float:
        update = self._updates[-1] if self._updates else 1.0
        return max(min(1e-4, 1e-2 * update**2), min(self._rtol, balance))

    def failed(self, error: ConvergenceError, *, definite: bool) -> None:
        if definite:
            raise self._error(f"could not solve its linearisation ({error})")
        self.caution = min(6 * self.caution, 1.0)
        self._count()

    def done(self, outcome: Outcome) -> bool:
        updates, errors = self._updates, self._errors
        updates.append(outcome.update)
        errors.append(outcome.error)
        self._monitor("nonlinear", outcome.update)
        self._size = max(self._size, outcome.size) if len(errors) <= 2 else self._size
        if not outcome.finite or outcome.size > _RUNAWAY * self._size:
            raise self._error("ran away")
        stalled = len(errors) > 3 and min(errors[-3:]) > 0.5 * min(errors[:-3])
        near = outcome.update**2 <= self._rtol * (updates[-2] if len(updates) > 1 else self._rtol)
        balanced = outcome.error <= 1 or (
            stalled and outcome.chord_error > outcome.error / 2 and outcome.error < 1e3
        )
        # On a step that is only round-off, the line search returns any length.
        whole = outcome.length == 1 or outcome.update <= self._rtol
        if outcome.rest > 1 and not self.wide:
            self.wide = balanced or outcome.rest > 100 * outcome.error
        elif whole and near and balanced:
            return True
        if self.margin and outcome.chord_error < 0.3 * outcome.error:
            self._narrow(outcome.size)
        # As in pseudo-time stepping, aim at steps of a fixed share of the solution.
        factor = float(np.clip(outcome.update / _STRIDE, 0.1, 3.0)) if outcome.length == 1 else 3.0
        # An iteration that wanders is circling an unstable state, which the full shift leaves.
        wanders = self._stalled_at(len(errors)) and max(updates[-_PATIENCE:]) > _CLOSE
        self.caution = 1.0 if wanders else min(factor * self.caution, 1.0)
        self._count()
        return False

    def _narrow(self, size: float) -> None:
        """Shrink the margin, the faster the fewer rounds the last one took."""
        taken, self._shrunk_at = len(self._updates) - self._shrunk_at, len(self._updates)
        power = 2.0 if taken <= 2 else 1.0 if taken <= 4 else 0.5
        self._shrink = float(np.clip(self._shrink**power, 1e-8, 0.1))
        self.margin = max(self._shrink * min(self.margin, size or self.margin), 1e-290)

    def _count(self) -> None:
        self._rounds += 1
        if self._rounds >= self._max_iterations:
            raise self._error(f"reached max_nonlinear_iterations={self._max_iterations}")

    def _error(self, reason: str) -> ConvergenceError:
        change = f"; its relative change is {self._updates[-1]:.1e}" if self._updates else ""
        return ConvergenceError(
            f"The iteration for the nonlinear_source or other nonlinear terms {reason}{change}. "
            "There may be no solution within the bounds. Try another initial_guess, or time "
            "stepping with a smaller step",
            self._updates,
        )
