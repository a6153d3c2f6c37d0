"""Implicit time stepping: each step is a steady problem with a larger reaction."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.data import Data, Datum, positive_number, real_number
from bpeg_dolfinx.model.problem import Problem, check_problem
from bpeg_dolfinx.parallel import Floats, largest, smallest, together
from bpeg_dolfinx.scheme.discretisation import Discretisation
from bpeg_dolfinx.scheme.sampling import Sampler
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.solvers.diagnosis import NoRoomError
from bpeg_dolfinx.solvers.monitor import progress_bar
from bpeg_dolfinx.solvers.options import Options
from bpeg_dolfinx.solvers.split import Split, State, TimeTerms
from bpeg_dolfinx.solvers.starts import corner_samples, start_datum, vertex_means
from bpeg_dolfinx.solvers.step_one import Limited
from bpeg_dolfinx.solvers.threads import one_thread

SCHEMES = ("backward_euler", "bdf2")

_RESTART_RATIO = 10.0
"""After a step grows by more than this, BDF2 would magnify the errors of the last two levels."""

_UNDERFLOW = 1e-200
"""A solution that has decayed below this goes on as zero, before its DG0 part underflows."""


@dataclass(frozen=True)
class _Level:
    """A past solution, whose values at the quadrature points are `basis @ values`."""

    basis: Floats
    values: Floats


@dataclass(frozen=True)
class _History:
    """Everything that a step advances, so that it advances all at once or not at all."""

    t: float
    state: State
    interval: tuple[float, float]
    levels: tuple[_Level, ...]
    last_dt: float = 0.0
    order: int = 0

    @property
    def shift(self) -> float:
        """The size of the last step's mass correction."""
        return float(np.abs(self.state.limited.final.shift).max())


class TimeStepper:
    """Solves `capacity du/dt +` the problem's left-hand side `=` its right-hand side.

    Every method is collective. A step that fails leaves the stepper as it was.

    Args:
        problem: Its data is read again at every step.
        initial: Data or a `Solution`, within the bounds. Its mass is kept exactly.
        dt: The step size; the attribute of this name can be changed.
        capacity: Positive data.
        scheme: `"backward_euler"` or `"bdf2"`.
        time: A Constant that the stepper keeps current, for data that depends on time. Time
            starts from its value, or else from 0.
        defer_flux: Compute a step's flux only if it is asked for, which is then collective.
        **solver_options: As for `Solver`, but with the mass correction on by default.
    """

    @one_thread()
    def __init__(
        self,
        problem: Problem,
        initial: Data | Solution,
        dt: float,
        *,
        capacity: Data = 1.0,
        scheme: str = "backward_euler",
        time: fem.Constant | None = None,
        defer_flux: bool = True,
        **solver_options: Any,
    ) -> None:
        mesh = check_problem(problem).mesh
        with together(mesh.comm):
            self.dt = dt
            if scheme not in SCHEMES:
                raise ValueError(f"scheme must be one of {SCHEMES}, not {scheme!r}")
            if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
                raise TypeError(f"time must be a scalar fem.Constant, not {type(time).__name__}")
            t = 0.0 if time is None else real_number("time", time)
            unknown = set(solver_options) - set(Options.__dataclass_fields__)
            if unknown:
                raise TypeError(f"TimeStepper got an unexpected option {min(unknown)!r}")
            options = Options(**solver_options)
            storage = Datum("capacity", capacity, mesh)
        if options.mass_correction is None:
            options = replace(options, mass_correction=True)
        self._scheme, self._time, self._defer_flux = scheme, time, defer_flux
        self._show_progress = options.monitor is None

        start = start_datum("initial", initial, mesh)
        degree = max(storage.degree(2), start.degree(1) + storage.degree(0))
        discretisation = Discretisation(problem, options.quadrature_degree, degree)
        grid, points = discretisation.grid, discretisation.rule.points
        self._capacity = Sampler(grid, storage, points, check=admissible.check_positive)
        self._capacity()
        self._inertia: tuple[object, Floats] | None = None

        samples, corners = Sampler(grid, start, points)(), corner_samples(grid, start)
        low = min(smallest(grid.comm, values) for values in (samples, corners))
        high = max(largest(grid.comm, values) for values in (samples, corners))
        if problem.bounds is not None:
            admissible.check_within("initial data", low, high, problem.bounds)
        self._split = Split(discretisation, options, steady=False)
        guess = State(Limited.guess(vertex_means(grid, corners), self._split.parts))
        basis = np.eye(len(points)) if len(samples) > 1 else np.ones((len(points), 1))
        self._history = _History(t, guess, (low, high), (_Level(basis, samples),))

    @property
    def t(self) -> float:
        """The time reached."""
        return self._history.t

    @property
    def order(self) -> int:
        """1 if the last step was backward Euler, 2 if it was BDF2, and 0 before the first."""
        return self._history.order

    @property
    def dt(self) -> float:
        """The size of the steps of `run`, and of `step` without an argument."""
        return self._dt

    @dt.setter
    def dt(self, dt: float) -> None:
        self._dt = positive_number("the time step dt", dt)

    def step(self, dt: float | None = None) -> Solution:
        """Advance by `dt`, for this step only, or else by `self.dt`."""
        with together(self._split.discretisation.grid.comm):
            dt = self.dt if dt is None else positive_number("the time step dt", dt)
        return self._advance(dt, self.t + dt)

    def run(self, t_end: float) -> Iterator[Solution]:
        """Yield one solution a step. The last step is shortened to end exactly on `t_end`."""
        t_end = real_number("t_end", t_end)
        if not self.t <= t_end < np.inf:
            raise ValueError(f"t_end must be finite and not before t = {self.t:g}, not {t_end:g}")
        return self._run(t_end)

    def _run(self, t_end: float) -> Iterator[Solution]:
        comm = self._split.discretisation.grid.comm
        with progress_bar(comm, self.t, t_end, show=self._show_progress) as show:
            origin, count, dt = self.t, 0, self.dt
            while self.t < t_end:
                if (dt, self.t) != (self.dt, origin + count * dt):
                    origin, count, dt = self.t, 0, self.dt
                # Multiplying, not adding up, keeps round-off from leaving a sliver of a step.
                count += 1
                t, size = origin + count * dt, dt
                if t > t_end - 1e-6 * dt:
                    # A last step that is dt but for round-off keeps the matrices too.
                    exact = abs(t - t_end) <= 4 * np.spacing(max(abs(t_end), abs(origin)))
                    t, size = t_end, dt if exact else t_end - self.t
                solution = self._advance(size, t)
                show(t)
                yield solution

    @one_thread()
    def _advance(self, dt: float, t: float) -> Solution:
        history = self._history
        if not history.t < t:
            raise ValueError(f"the time step dt = {dt:g} is lost in the round-off of t = {t:g}")
        try:
            self._set_time(t)
            solution, self._history = self._step(dt, t)
            return solution
        finally:
            self._set_time(self.t)

    def _step(self, dt: float, t: float) -> tuple[Solution, _History]:
        """BDF2 where it is asked for and behaves; otherwise backward Euler."""
        last_dt, euler = self._history.last_dt, (1.0, 1.0)
        if self._scheme != "bdf2" or dt > _RESTART_RATIO * last_dt:
            return self._solve(dt, t, euler)
        r = dt / last_dt
        try:
            second = self._solve(dt, t, ((1 + 2 * r) / (1 + r), 1 + r, -(r**2) / (1 + r)))
        except NoRoomError:
            # Under fast decay BDF2 can take even the total mass out of the bounds.
            return self._solve(dt, t, euler)
        if not self._overshoots(*second, r):
            return second
        first = self._solve(dt, t, euler)
        return first if first[1].shift < 0.25 * second[1].shift else second

    def _overshoots(self, solution: Solution, history: _History, r: float) -> bool:
        """Whether the mass correction may be spreading an error of BDF2 over the whole part.

        BDF2 starts from an extrapolation, which can carry a fast region past a bound as a whole.
        """
        discretisation, report = self._split.discretisation, solution.report
        # At a moving front the extrapolation always overshoots a little, and Euler would smear it.
        harmless = 1e-4 if discretisation.terms.velocity is None else 2e-2
        if history.shift <= harmless * (report.max - report.min):
            return False
        new, old = (level.basis @ level.values for level in self._history.levels)
        start, (a, b) = new + r**2 / (1 + 2 * r) * (new - old), history.interval
        return largest(discretisation.grid.comm, np.maximum(a - start, start - b)) > history.shift

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t

    def _solve(self, dt: float, t: float, weights: tuple[float, ...]) -> tuple[Solution, _History]:
        """The step with `du/dt = (weights[0] u - sum of weights[k] u_(n+1-k)) / dt`."""
        split, history = self._split, self._history
        discretisation = split.discretisation
        grid, rule = discretisation.grid, discretisation.rule
        capacity, loads = self._capacity(), discretisation.loads()
        c = discretisation.coefficients(loads, capacity, weights[0] / dt)
        if self._inertia is None or self._inertia[0] is not c:
            self._inertia = c, rule.moments(weights[0] / dt * capacity, grid.volume)
        shares = [
            rule.product_moments(weight / dt * capacity, level.basis, level.values, grid.volume)
            for weight, level in zip(weights[1:], history.levels, strict=False)
        ]
        interval = split.interval(c, loads)
        if discretisation.problem.bounds is None:
            interval = min(interval[0], history.interval[0]), max(interval[1], history.interval[1])

        terms = TimeTerms(t, self._inertia[1], sum(shares[1:], shares[0]), self._defer_flux)
        solution, state = split.solve(c, loads, interval, history.state, terms)
        values, report = solution._corner_values(), solution.report
        levels = (_Level(rule.points, values), *history.levels)
        if 0 < max(-report.min, report.max) < _UNDERFLOW:
            levels = (_Level(rule.points, 0 * values),) * 2
            state = State(Limited.guess(np.zeros(grid.vertices.owned), split.parts))
        kept = 2 if self._scheme == "bdf2" else 1
        return solution, _History(t, state, interval, levels[:kept], dt, len(weights) - 1)
