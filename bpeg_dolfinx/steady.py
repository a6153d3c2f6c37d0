"""The public solver for steady problems."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.derivatives.forward import Forward, attach
from bpeg_dolfinx.derivatives.gradient import Gradient
from bpeg_dolfinx.derivatives.parameters import is_held, unfelt
from bpeg_dolfinx.model.admissible import as_interval
from bpeg_dolfinx.model.data import Data
from bpeg_dolfinx.model.fixed import FixedArguments
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.system import System
from bpeg_dolfinx.monitor import MonitorOption
from bpeg_dolfinx.parallel.collective import Floats, largest, smallest, together
from bpeg_dolfinx.parallel.interrupts import held_back, made_whole
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import Snapshot
from bpeg_dolfinx.sampling.starts import corner_samples, start_datum, vertex_means
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.solving.field_solver import FieldSolver
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.solving.system_solver import Inputs, SystemSolver
from bpeg_dolfinx.solving.tank_iteration import Trial
from bpeg_dolfinx.solving.tanks import Tanks, tank_value


class Solver(FixedArguments):
    """Solves a steady problem, again and again if its data changes. All of it is collective.

    `None` means "chosen for you". Tolerances are relative to the solution's largest value.

    Args:
        problem: What to solve. For a `System`, results are `SystemSolution`s, and `mean` and
            `initial_guess` are dictionaries by `Unknown`.
        method: `"newton"` (active sets) or `"richardson"` (the paper's), for the limited P1 part.
        beta: The penalty's exponent.
        gamma: The penalty's factor. Giving one runs the paper's scheme, whose DG0 part can take
            `u` out of its bounds. By default that part is below round-off.
        alpha: The factor of the stabilisation; it changes Richardson's path, not the result.
        length_scale: The penalty's length; by default the diagonal of the mesh's bounding box.
        damping: Richardson's; by default a safe one is estimated.
        mass_correction: Return the limiter's mass to its neighbours. On by default, except when
            steady with a given `gamma`, and always on for parts without a Dirichlet facet.
        petsc_options: For the P1 and the DG0 solver, or for one KSP if the name starts with `p1_`,
            `dg0_` or `patch_`.
        petsc_options_prefix: Of the same options in PETSc's database; by default `bpeg_`.
        rtol: The accuracy of the P1 part.
        inner_rtol: One accuracy for every outer iteration; by default it follows their error.
        outer_rtol: The change of the DG0 part at which the outer iteration stops.
        max_outer_iterations: With a given `gamma`, `ConvergenceError` is raised after so many.
        max_inner_iterations: Likewise for Newton or Richardson steps in one linearisation.
        max_nonlinear_iterations: Likewise for linearisations of nonlinear terms.
        anderson: How many earlier outer iterations accelerate the next; 0 is none.
        quadrature_degree: For all data; by default each gets what it needs.
        lumping: Integrate the time derivative, and the sources that depend on a solution, at the
            vertices. By default that is done for unknowns that depend on each other or whose
            storage varies within cells, and for any other at a wiggle that nothing else cures.
        monotone: By default finite volumes are blended in where the solution oscillates, and
            where it is likely to, as in time steps of diffusion or under a nonlinear flux. `True`
            uses them in every cell, and `False` in none.
        monitor: `True` prints every iteration and `False` none; by default a solve shows its
            progress after ten seconds. A function gets `(stage, iteration, error)` on rank 0.
        mean: The mean of `u` on each connected part where only its differences are determined; a
            number or a Constant. The sources of such a part must balance.
        parameters: Scalar Constants, by which each solution then has its `derivative`.
    """

    @made_whole
    @one_thread()
    def __init__(
        self,
        problem: Problem | System,
        *,
        method: str = Options.method,
        beta: float = Options.beta,
        gamma: float | None = None,
        alpha: float = Options.alpha,
        length_scale: float | None = None,
        damping: float | None = None,
        mass_correction: bool | None = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str | None = None,
        rtol: float = Options.rtol,
        inner_rtol: float | None = None,
        outer_rtol: float = Options.outer_rtol,
        max_outer_iterations: int = Options.max_outer_iterations,
        max_inner_iterations: int | None = None,
        max_nonlinear_iterations: int | None = None,
        anderson: int = Options.anderson,
        quadrature_degree: int | None = None,
        lumping: bool | None = None,
        monotone: bool | None = None,
        monitor: MonitorOption = None,
        mean: Any = None,
        parameters: Sequence[fem.Constant] = (),
    ) -> None:
        given = {k: v for k, v in locals().items() if k in Options.__dataclass_fields__}
        system = self._system = ResolvedSystem(problem)
        with together(system.mesh.comm):
            options = Options(**given)
            self._mean = mean
            system.means_of(mean)
        self._solve = SystemSolver(system, options, [None] * len(system.everyone))
        self._parameters, self._paper = options.parameters, options.gamma is not None
        self._held = [self._is_held(p, f"parameters[{k}]") for k, p in enumerate(self._parameters)]
        self._last: Callable[[], Forward] | None = None

    @one_thread()
    def solve(self, *, initial_guess: Any = None) -> Any:
        """Solve with the data as it is now, reusing what has not changed.

        Args:
            initial_guess: Data or a `Solution` to start from. It matters for nonlinear terms,
                and is brought within the bounds first.

        Raises:
            ConvergenceError: An iteration failed.
        """
        solve, comm, self._last = self._solve, self._solve.grid.comm, None
        with held_back(comm):
            with together(comm):
                guesses = self._system.each("initial_guess", initial_guess)
                values = np.full(len(self._system.values), np.nan)
                for k, guess in enumerate(guesses[len(solve.fields) :]):
                    values[k] = tank_value("initial_guess", guess)
            inputs, tanks = partial(_inputs, solve, self._mean, guesses), []
            solve.start_counting()
            if solve.tanks is None:
                ends = solve(inputs())
            else:
                trial = _with_tanks(solve, solve.tanks, inputs(), guesses, values)
                ends, values, tanks = (
                    trial.solved,
                    trial.values,
                    solve.tanks.solutions(trial.values, None),
                )
            solutions = [*(end.solution for end in ends), *tanks]
            last = partial(Forward, solve, ends, values, lambda *_: inputs())
            forward = cache(last)
            for k, parameter in enumerate(self._parameters):
                tangent, stencil = forward().by(parameter, k, 0, lambda tangent: tangent)
                felt = self._held[k] or stencil.effect > 0
                attach(solutions, parameter, tangent, "" if felt else unfelt(f"parameters[{k}]"))
        self._last = last
        return solve.result(solutions)

    @one_thread()
    def gradient(self, J: ufl.Form, wrt: Any) -> Any:
        """The derivative of a functional of the last solution. The data must not have changed.

        Args:
            J: A UFL form with no arguments. It may hold the unknowns, and `wrt`.
            wrt: A Function, a scalar Constant, or a list of those.

        Returns:
            For a Function, one in its space whose entries are the derivatives by its entries. For
            a Constant a float, and for a list a list.
        """
        if self._paper:
            raise ValueError("the paper's scheme has no derivatives: leave out gamma")
        if self._last is None:
            raise ValueError("gradient is of the last solution, and there is none: solve first")
        with held_back(self._solve.grid.comm):
            found = Gradient(self._solve, self._last(), J, self._mean)
            return list(map(found, wrt)) if isinstance(wrt, list | tuple) else found(wrt)

    def _is_held(self, parameter: fem.Constant, name: str) -> bool:
        return is_held(self._solve, parameter, name, (), self._mean)


def _inputs(solver: SystemSolver, mean: Any, guesses: Sequence[Any]) -> Inputs:
    with together(solver.grid.comm):
        means = solver.system.means_of(mean)

    def read(k: int) -> tuple[Snapshot, WarmStart]:
        field = solver.fields[k]
        at, guess = field.discretisation.snapshot(), means[k] if guesses[k] is None else guesses[k]
        return at, _start(field, guess, at, field.interval(at, (np.inf, -np.inf), means[k]))

    return Inputs(read, means)


def _with_tanks(
    solver: SystemSolver, tanks: Tanks, inputs: Inputs, guesses: Sequence[Any], values: Floats
) -> Trial:
    if tanks.meters.totals:
        tanks.terms.set(np.nan_to_num(values))
        each = zip(solver.system.unknowns, solver.discretisations, guesses, strict=False)
        corners = {unknown: _corners(given, guess) for unknown, given, guess in each}
        tanks.meters.guess(values, corners, [False] * len(corners))
    return tanks.settle(partial(solver, inputs), [values], inputs.d_dt)


def _corners(given: Discretisation, guess: Data | Solution | None) -> Floats:
    """A guess at the corners of the cells, before any data is read."""
    if guess is None:
        interval = as_interval(given.problem.bounds or (None, None))
        guess = np.mean(interval) if np.isfinite(interval).all() else np.clip(0.0, *interval)
    guess = guess.u if isinstance(guess, Solution) else guess
    return corner_samples(given.grid, start_datum("initial_guess", guess, given.grid.mesh))


def _start(
    field: FieldSolver, guess: Data | Solution | None, at: Snapshot, interval: tuple[float, float]
) -> WarmStart:
    given, grid = field.discretisation, field.discretisation.grid
    if guess is None:
        # A state at rest that the boundary suggests, which is exact if the solution is one.
        materials = given.materials(at)
        values = given.boundary.values(at, materials.in_cells)
        ends = [smallest(grid.comm, values), largest(grid.comm, values)]
        if not np.isfinite(ends).all():
            ends = list(interval) if np.isfinite(interval).all() else [0.0]
        u = np.full(grid.vertices.owned, np.mean(ends) * materials.partition)
        return WarmStart(u, interval=interval)
    if isinstance(guess, Solution):
        start_datum("initial_guess", guess.u, grid.mesh)
        if grid.cut is None and guess._grid.cut is None:
            return WarmStart(guess._u1[: grid.vertices.owned], u0=guess._u0, interval=interval)
        guess = guess.u
    datum = start_datum("initial_guess", guess, grid.mesh)
    return WarmStart(vertex_means(grid, corner_samples(grid, datum)), interval=interval)


def solve(problem: Problem | System, *, initial_guess: Any = None, **options: Any) -> Any:
    """`Solver(problem, **options).solve(initial_guess=initial_guess)`. Collective."""
    return Solver(problem, **options).solve(initial_guess=initial_guess)
