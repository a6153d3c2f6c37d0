"""Implicit time stepping: each step is a steady problem with a larger reaction."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.limiter.diagnosis import NoRoomError
from bpeg_dolfinx.limiter.state import Iterate
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.data import Data, Datum, positive_number, real_number
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.model.problem import Problem, check_problem
from bpeg_dolfinx.monitor import progress_bar
from bpeg_dolfinx.parallel.collective import together
from bpeg_dolfinx.parallel.interrupts import held_back
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.sampling.derived_bounds import GIVE_BOUNDS
from bpeg_dolfinx.sampling.levels import Capacity, Level, Storage
from bpeg_dolfinx.sampling.snapshots import Discretisation
from bpeg_dolfinx.sampling.starts import read_initial, start_datum
from bpeg_dolfinx.schemes import make_scheme
from bpeg_dolfinx.schemes.scheme import State
from bpeg_dolfinx.solution import Solution

SCHEMES = ("backward_euler", "bdf2")

_RESTART_RATIO = 10.0
"""After a step grows by more than this, BDF2 would magnify the errors of the last two levels."""

_HARMLESS = 1e-3
"""The share of the solution's range that a BDF2 step may return from afar, in the mean."""

_UNDERFLOW, _EXTINCT = 1e-200, 1e-40
"""A solution below the first goes on as zero; under a nonlinear source, so does one that has fallen
to the second share of its peak. A root's next step would be smaller than any double."""

_HOW_TO_CLIP = (
    ". If that is only an interpolation's overshoot, clip it: np.clip(values, a, b) in a callable "
    "or on a Function's x.array, or ufl.max_value(a, ufl.min_value(expression, b))"
)


@dataclass(frozen=True)
class _History:
    """Everything that a step advances, so that it advances all at once or not at all.

    Attributes:
        levels: The last ones, the latest first.
        peak: The largest magnitude that the solution has had.
    """

    t: float
    state: State
    interval: tuple[float, float]
    levels: tuple[Level, ...]
    peak: float
    last_dt: float = 0.0
    order: int = 0


class TimeStepper:
    """Solves `capacity du/dt +` the problem's left-hand side `=` its right-hand side.

    Every method is collective. A step that fails leaves the stepper as it was.

    Args:
        problem: Its data is read again at every step.
        initial: Data or a `Solution`, within the bounds. Its mass is kept exactly.
        dt: The step size, a number or a Constant; the attribute of this name can be changed.
        capacity: Positive data. It does not multiply the velocity.
        storage: A UFL expression that does not fall as the problem's unknown rises. It makes the
            first term `d(storage)/dt`.
        scheme: `"backward_euler"` or `"bdf2"`.
        time: A Constant that the stepper keeps current, for data that depends on time. Time
            starts from its value, or else from 0.
        defer_flux: Compute a step's flux only if it is asked for, which is then collective.
        **solver_options: As for `Solver`.
    """

    @one_thread()
    def __init__(
        self,
        problem: Problem,
        initial: Data | Solution,
        dt: float,
        *,
        capacity: Data = 1.0,
        storage: Data | None = None,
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
            stored = Datum("capacity", capacity, mesh)
            if storage is not None:
                if stored.number != 1:
                    raise ValueError("give capacity or storage, not both")
                stored = Datum("storage", storage, mesh, implicit=True)
                if problem._terms.unknown not in stored.unknowns:
                    problem._terms.check_unknowns([stored])
                    raise ValueError("storage must be a UFL expression in the problem's Unknown")
        self._bdf2, self._time, self._defer_flux = scheme == "bdf2", time, defer_flux
        self._show_progress = options.monitor is None

        start = start_datum(
            "initial", initial.u if isinstance(initial, Solution) else initial, mesh
        )
        discretisation = Discretisation(problem, options.quadrature_degree, stored)
        grid = self._grid = discretisation.grid
        self._levels = (
            Capacity(discretisation, stored, start) if storage is None else Storage(discretisation)
        )
        samples, guess, span = read_initial(grid, start, self._levels.rule)
        with together(grid.comm):
            if (bounds := problem.bounds) is not None:
                admissible.check_within("initial data", *span, bounds, _HOW_TO_CLIP)
        self._scheme = make_scheme(discretisation, options)
        level = self._levels.first(samples, admissible.as_interval(bounds or span))
        self._history = _History(t, State(Iterate(guess)), span, (level,), max(map(abs, span)))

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
        return positive_number("the time step dt", self._dt)

    @dt.setter
    def dt(self, dt: float) -> None:
        positive_number("the time step dt", dt)
        # A Constant is kept, and read again at every step.
        self._dt = dt

    def step(self, dt: float | None = None) -> Solution:
        """Advance by `dt`, for this step only, or else by `self.dt`."""
        with together(self._grid.comm):
            dt = self.dt if dt is None else positive_number("the time step dt", dt)
        return self._advance(dt, self.t + dt)

    def run(self, t_end: float) -> Iterator[Solution]:
        """Yield one solution a step. The last step is shortened to end exactly on `t_end`."""
        t_end = real_number("t_end", t_end)
        if not self.t <= t_end < np.inf:
            raise ValueError(f"t_end must be finite and not before t = {self.t:g}, not {t_end:g}")
        return self._run(t_end)

    def _run(self, t_end: float) -> Iterator[Solution]:
        comm = self._grid.comm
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
            with held_back(self._grid.comm):
                solution, history = self._step(dt, t)
            self._history = history
            return solution
        finally:
            self._set_time(self.t)

    def _step(self, dt: float, t: float) -> tuple[Solution, _History]:
        """BDF2 where it is asked for and behaves; otherwise backward Euler."""
        last_dt = self._history.last_dt
        if not self._bdf2 or dt > _RESTART_RATIO * last_dt:
            return self._solve(dt, t, 0.0)
        try:
            second = self._solve(dt, t, dt / last_dt)
        except NoRoomError:
            # Under fast decay BDF2 can take even the total mass out of the bounds.
            return self._solve(dt, t, 0.0)
        # BDF2 starts from an extrapolation, which can carry a fast region past a bound as a whole.
        # Unlike the small overshoot at a front, that mass has no neighbours to return to.
        report, distant = second[0].report, second[1].state.distant
        if distant <= _HARMLESS * (report.max - report.min):
            return second
        first = self._solve(dt, t, 0.0)
        return first if first[1].state.distant < 0.25 * distant else second

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t

    def _solve(self, dt: float, t: float, r: float) -> tuple[Solution, _History]:
        """The BDF2 step that is `r` times as long as the last; for `r = 0` it is backward Euler."""
        scheme, history = self._scheme, self._history
        last, *older = history.levels
        old = (
            last.values + r**2 / (1 + 2 * r) * (last.values - older[0].values) if r else last.values
        )
        snapshot = scheme.discretisation.snapshot((1 + 2 * r) / (1 + r) / dt, last.slope)
        if scheme.discretisation.problem.bounds is None and self._levels.changed():
            raise ValueError(
                f"bounds cannot be derived for a storage that changes in time; {GIVE_BOUNDS}"
            )
        snapshot = {**snapshot, self._levels.name: old}
        interval = scheme.interval(snapshot, history.interval)
        solution, state = scheme.solve(
            snapshot, interval, history.state, t, defer_flux=self._defer_flux
        )
        values, report, earlier = solution._corner_values(), solution.report, history.levels
        size = max(-report.min, report.max)
        if 0 < size < max(_UNDERFLOW, _EXTINCT * history.peak * (report.nonlinear_iterations > 0)):
            values, state, earlier = 0 * values, State(Iterate(0 * state.iterate.u)), ()
        level = self._levels.after(values, interval)
        levels = (level, *(earlier or (level,)))[: 1 + self._bdf2]
        return solution, _History(
            t, state, interval, levels, max(size, history.peak), dt, 1 + (r > 0)
        )
