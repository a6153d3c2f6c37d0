"""The public solver for problems and systems in time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.model.data import positive_number, real_number
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.system import Members, System
from bpeg_dolfinx.monitor import progress_bar
from bpeg_dolfinx.parallel.collective import together
from bpeg_dolfinx.parallel.interrupts import held_back
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.stepping.steps import Steps

SCHEMES = ("backward_euler", "bdf2")


class TimeStepper:
    """Solves `capacity du/dt +` the problem's left-hand side `=` its right-hand side.

    Every method is collective. A step that fails leaves the stepper as it was. For a `System`,
    `initial`, `capacity` and `storage` are dictionaries by `Unknown`, and results are
    `SystemSolution`s.

    Args:
        problem: Its data is read again at every step.
        initial: Data or a `Solution`, within the bounds. Its mass is kept exactly.
        dt: The step size, a number or a Constant; the attribute of this name can be changed.
        capacity: Positive data. It does not multiply the velocity. In a system, the number 0
            makes that equation steady within each step.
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
        problem: Problem | System,
        initial: Any,
        dt: float,
        *,
        capacity: Any = 1.0,
        storage: Any = None,
        scheme: str = "backward_euler",
        time: fem.Constant | None = None,
        defer_flux: bool = True,
        **solver_options: Any,
    ) -> None:
        members = Members(problem)
        with together(members.mesh.comm):
            self.dt = dt
            if scheme not in SCHEMES:
                raise ValueError(f"scheme must be one of {SCHEMES}, not {scheme!r}")
            if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
                raise TypeError(f"time must be a scalar fem.Constant, not {type(time).__name__}")
            if time is not None:
                real_number("time", time)
            unknown = set(solver_options) - set(Options.__dataclass_fields__)
            if unknown:
                raise TypeError(f"TimeStepper got an unexpected option {min(unknown)!r}")
            options = Options(**solver_options)
        self._defer_flux, self._show_progress = defer_flux, options.monitor is None
        self._steps = Steps(
            members, options, initial, capacity, storage, time, bdf2=scheme == "bdf2"
        )
        self._history, self._comm = self._steps.start, self._steps.schemes.grid.comm
        del self._steps.start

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

    def step(self, dt: float | None = None) -> Any:
        """Advance by `dt`, for this step only, or else by `self.dt`."""
        with together(self._comm):
            dt = self.dt if dt is None else positive_number("the time step dt", dt)
        return self._advance(dt, self.t + dt)

    def run(self, t_end: float) -> Iterator[Any]:
        """Yield one solution a step. The last step is shortened to end exactly on `t_end`."""
        t_end = real_number("t_end", t_end)
        if not self.t <= t_end < np.inf:
            raise ValueError(f"t_end must be finite and not before t = {self.t:g}, not {t_end:g}")
        return self._run(t_end)

    def _run(self, t_end: float) -> Iterator[Any]:
        with progress_bar(self._comm, self.t, t_end, show=self._show_progress) as show:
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
    def _advance(self, dt: float, t: float) -> Any:
        if not self.t < t:
            raise ValueError(f"the time step dt = {dt:g} is lost in the round-off of t = {t:g}")
        try:
            with held_back(self._comm):
                step = self._steps(self._history, dt, t)
                for solution in () if self._defer_flux else step.solutions:
                    solution._complete()
            self._history = step.history
            return self._steps.schemes.result(step.solutions)
        finally:
            self._steps.set_time(self.t)
