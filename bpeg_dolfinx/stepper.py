"""The public solver for problems and systems in time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.derivatives.in_time import Sensitivities
from bpeg_dolfinx.errors import ConvergenceError, warn
from bpeg_dolfinx.fct.scope import check_options
from bpeg_dolfinx.io.files import PathLike
from bpeg_dolfinx.model.admissible import positive_number, real_number
from bpeg_dolfinx.model.fixed import FixedArguments
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.system import System
from bpeg_dolfinx.parallel.collective import together
from bpeg_dolfinx.parallel.interrupts import held_back, made_whole
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.stepping.checkpoint import Checkpoints
from bpeg_dolfinx.stepping.control import Control
from bpeg_dolfinx.stepping.history import round_off
from bpeg_dolfinx.stepping.progress_bar import progress
from bpeg_dolfinx.stepping.stage import Event, Stage, list_of_times
from bpeg_dolfinx.stepping.steps import Step, Steps

SCHEMES = ("backward_euler", "bdf2", "fct")

_SAME_TIME, _SAME_STEP = 1e-12, 1e-6
"""Two times are one if they differ by less than both these shares: of their size, and of a step."""

_ONE_CLOCK = ". It starts from the value of its time Constant: set that back before making it"


class TimeStepper(FixedArguments):
    """Solves `capacity du/dt +` the problem's left-hand side `=` its right-hand side.

    Every method is collective. A step that fails leaves the stepper as it was. For a `System`,
    `initial`, `capacity` and `storage` are dictionaries by `Unknown`, and results are
    `SystemSolution`s.

    Args:
        problem: Its data is read again at every step.
        initial: Data or a result, within the bounds. Its mass is kept exactly, and so is what a
            step with the same `storage` had stored.
        dt: The step size, a number or a Constant; the attribute of this name can be changed.
            With a `tolerance`, it is the first size to try.
        capacity: Positive data. It does not multiply the velocity. In a system, the number 0
            makes that equation steady within each step.
        storage: A UFL expression that does not fall as the problem's unknown rises. It makes the
            first term `d(storage)/dt`. That of a tank takes the place of its volume.
        scheme: `"backward_euler"`, `"bdf2"`, or `"fct"` for flux-corrected transport.
        time: A Constant that the stepper keeps current, for data that depends on time. Time
            starts from its value, or else from 0.
        tolerance: Choose each step so that its estimated error, over the solution's range, stays
            below this at every vertex. With `time`, steps also end on the data's jumps and resolve
            its pulses. Steps that fail are tried again, shorter.
        max_dt: The longest step; the attribute of this name can be changed.
        defer_flux: Compute a step's flux only if it is asked for, which is then collective. By
            default that is done on one rank, where it can do no harm, and not on several.
        mean: As for `Solver`, for the unknowns of a system whose capacity is 0.
        **solver_options: As for `Solver`.
    """

    _more_arguments = Options.__dataclass_fields__

    @made_whole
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
        tolerance: float | None = None,
        max_dt: float | None = None,
        defer_flux: bool | None = None,
        mean: Any = None,
        **solver_options: Any,
    ) -> None:
        system = ResolvedSystem(problem)
        with together(system.mesh.comm):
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
            if any(p is clock for p in options.parameters for clock in (time, dt)):
                raise ValueError("parameters must not hold time or dt: the steps are frozen")
            if scheme == "fct":
                check_options(options)
            self.max_dt = max_dt
            tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
            if tolerance and tolerance >= 1:
                raise ValueError(f"tolerance is relative and must be below 1, not {tolerance:g}")
        self._defer_flux = system.mesh.comm.size == 1 if defer_flux is None else defer_flux
        self._show_progress = options.monitor is None
        self._steps = Steps(system, options, initial, capacity, storage, time, mean, scheme=scheme)
        self._comm, start = self._steps.solver.grid.comm, 0.0 if time is None else float(time.value)
        self._first, self._sensitivities = (start, self._dt, self._max_dt), None
        if options.parameters:
            self._sensitivities = Sensitivities(self._steps, options.parameters)
        self._last: Step | None = None
        self.reset()
        self._control = Control(self._steps, tolerance, options.rtol, start) if tolerance else None

    @property
    def t(self) -> float:
        """The time reached."""
        return self._history.t

    @property
    def order(self) -> int:
        """2 if the last step was BDF2; 1 if it was backward Euler or flux-corrected; 0 at first."""
        return self._history.order

    @property
    def dt(self) -> float:
        """The size of the steps of `run`, and of `step` without an argument, or the next to try."""
        return min(positive_number("the time step dt", self._dt), self._max_dt or np.inf)

    @dt.setter
    def dt(self, dt: float) -> None:
        positive_number("the time step dt", dt)
        # A Constant is kept, and read again at every step.
        self._dt = dt

    @property
    def max_dt(self) -> float | None:
        """The longest step, if there is a limit."""
        return self._max_dt

    @max_dt.setter
    def max_dt(self, dt: float | None) -> None:
        self._max_dt = None if dt in (None, np.inf) else positive_number("max_dt", dt)

    def step(self, dt: float | None = None) -> Any:
        """Advance by exactly `dt`, for this step only; or else by `self.dt`, or as chosen."""
        with together(self._comm):
            size = self.dt if dt is None else positive_number("the time step dt", dt)
        if dt is None and self._control is not None:
            return self._advance(size, np.inf, Stage(), chosen=True)
        return self._advance(size, self.t + size, Stage())

    def run(
        self,
        t_end: float,
        times: Iterable[float] | None = None,
        *,
        until: Callable[[Any], float] | None = None,
        jumps: Iterable[float] = (),
    ) -> Iterator[Any]:
        """Yield one solution a step. The last step is shortened to end exactly on `t_end`.

        Args:
            t_end: Where to stop.
            times: Land on each of these, and yield only there. Those that have been reached
                already are skipped, so a resumed run can be given the same list.
            until: Maps a result to a number. The run ends where that first changes sign, and yields
                that result last, whatever `times` says. A zero at the start does not count.
            jumps: Times at which the data jumps. Steps end on each, with the data from just before
                it, and start afresh. Those outside the run are skipped.
        """
        t_end = real_number("t_end", t_end)
        hint = _ONE_CLOCK * (self._steps.time is not None and self.order == 0)
        if not self.t - round_off(self.t) <= t_end < np.inf:
            raise ValueError(
                f"t_end must be finite and not before t = {self.t:g}, not {t_end:g}{hint}"
            )
        if self.t >= t_end:
            message = f"The run yields nothing: the stepper is at t = {t_end:g} already{hint}"
            warn(message, UserWarning)
        stops = None if times is None else list_of_times("times", times, t_end)
        if stops is not None and (stops > t_end).any():
            raise ValueError(f"times reach {stops.max():g}, beyond t_end = {t_end:g}")
        if until is not None and (not callable(until) or isinstance(until, Expr)):
            raise TypeError(
                f"until must be a function from a result to a number, not {type(until).__name__}"
            )
        stage = Stage(t_end, tuple(list_of_times("jumps", jumps, t_end).tolist()))
        return self._run(stage, None if stops is None else set(stops.tolist()), until)

    @one_thread()
    def reset(self, initial: Any = None) -> None:
        """Go back to the first time and step size, with nothing built again.

        Args:
            initial: A new initial value; by default the first, which is read again like all data.
        """
        try:
            with held_back(self._comm), self._steps.beginning(self._first[0], initial) as begun:
                history = self._sensitivities.first(*begun) if self._sensitivities else begun[0]
        except BaseException:
            self._steps.set_time(getattr(self, "t", self._first[0]))
            raise
        self._history, self._last, (_, self._dt, self._max_dt) = history, None, self._first

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, in HDF5. An earlier one is replaced only once this one is whole."""
        self._checkpoints.save(path, self._history, self.dt)

    def load(self, path: PathLike) -> None:
        """Go on from a checkpoint of the same problem, from any number of ranks.

        Raises:
            ValueError: The file is missing (then also a `FileNotFoundError`), cut short, foreign,
                or for another mesh or other unknowns. The stepper stays as it was.
        """
        if self._sensitivities is not None:
            raise ValueError(
                "A checkpoint holds no derivatives, so a stepper with parameters cannot go on from "
                "one. Leave out parameters, or run from the start"
            )
        self._history, dt = self._checkpoints.load(path)
        self._last = None
        self._steps.set_time(self.t)
        if isinstance(self._dt, fem.Constant):
            self._dt.value = dt
        else:
            self._dt = dt

    @cached_property
    def _checkpoints(self) -> Checkpoints:
        return Checkpoints(self._steps)

    def _run(
        self, stage: Stage, times: set[float] | None, until: Callable[[Any], float] | None
    ) -> Iterator[Any]:
        if until is not None:
            stage = replace(stage, event=Event(until, self._steps, self._last))
        if self._last is not None:  # The data may have been changed. A resumed run keeps its own.
            self._history = replace(self._history, data_ranges=None)
        if stage.jumps_at(self.t) or self._steps.switched(self._history):
            self._history = self._history.afresh()
        jumps = (t for t in stage.jumps if self.t + round_off(self.t) < t < stage.end)
        with progress(self._comm, self.t, stage.end, show=self._show_progress) as show:
            for stop in sorted({*(times or ()), *jumps, stage.end}):
                for solution in self._steps_to(stop, stage):
                    show(self.t, self._last_dt)
                    if times is None or (self.t == stop and stop in times) or stage.over:
                        yield solution
                    if stage.over:
                        return

    def _steps_to(self, stop: float, stage: Stage) -> Iterator[Any]:
        origin, count, dt = self.t, 0, self.dt
        if self._last and 0 < stop - self.t <= min(_SAME_TIME * abs(stop), _SAME_STEP * dt):
            # The flux of so short a step would drown in the round-off of what is stored.
            for solution in (step := self._last.ending_at(stop)).solutions:
                solution._since, solution._doubts = self.t, []
            self._last, self._history = step, step.history
            self._steps.set_time(stop)
            yield self._steps.solver.result(step.solutions)
        while self.t < stop:
            if self._control is not None:
                yield self._advance(self.dt, stop, stage, chosen=True)
                continue
            if (dt, self.t) != (self.dt, origin + count * dt):
                origin, count, dt = self.t, 0, self.dt
            # Multiplying, not adding up, keeps round-off from leaving a sliver of a step.
            count += 1
            t, size = origin + count * dt, dt
            if t > stop - _SAME_STEP * dt:
                # A last step that is dt but for round-off keeps the matrices too.
                exact = abs(t - stop) <= 4 * np.spacing(max(abs(stop), abs(origin)))
                t, size = stop, dt if exact else stop - self.t
            yield self._advance(size, t, stage)

    @one_thread()
    def _advance(self, dt: float, t: float, stage: Stage, *, chosen: bool = False) -> Any:
        """One step of `dt` to `t`, or one that is `chosen` within those. An event cuts it short."""
        history, control, following = self._history, self._control, self._dt
        if not self.t < min(t, self.t + dt if chosen else t):
            raise ValueError(
                f"the time step dt = {dt:g} is lost in the round-off of t = {self.t:g}"
            )
        self._last = None  # Its memory is needed
        try:
            with held_back(self._comm):
                # Whether data is of the old or the new kind on the jump itself is up to the user.
                before = max(t - round_off(t), (self.t + t) / 2) if stage.jumps_at(t) else t
                if control is not None and chosen:
                    step, following = control(history, dt, before, stage)
                else:
                    step = self._fixed(dt, before, stage)
                step = step if stage.event is None else stage.event(step)
                step = replace(
                    self._sensitivities(step) if self._sensitivities else step, taken=None
                )
                if step.history.t == before != t:
                    step = replace(step, history=step.history.afresh()).ending_at(t)
                for solution in () if self._defer_flux else step.solutions:
                    solution._complete()
                result = self._steps.solver.result(step.solutions)
            self._history, self._dt, self._last = step.history, following, step
            self._last_dt = step.history.t - history.t
            return result
        finally:
            self._steps.set_time(self.t)

    def _fixed(self, dt: float, t: float, stage: Stage) -> Step:
        history = self._history
        try:
            step = self._steps(history, dt, t)
        except (ConvergenceError, NoRoomError):
            if (shorter := stage.before_failure(history, dt)) is None:
                raise
            step = self._steps(history, dt := shorter, history.t + shorter)
        return step if self._control is None else self._control.recorded(history, step, dt)
