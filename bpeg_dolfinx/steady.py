"""The public solver for steady problems."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.model.admissible import as_interval
from bpeg_dolfinx.model.data import Data
from bpeg_dolfinx.model.fixed import FixedArguments
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.system import System
from bpeg_dolfinx.monitor import MonitorOption
from bpeg_dolfinx.parallel.collective import Floats, largest, smallest, together
from bpeg_dolfinx.parallel.interrupts import held_back
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import Snapshot
from bpeg_dolfinx.sampling.starts import corner_samples, start_datum, vertex_means
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.solving.field_solver import FieldSolver
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.solving.system_solver import SystemSolver
from bpeg_dolfinx.solving.tank_terms import TimeDerivative
from bpeg_dolfinx.solving.tanks import tank_value


class Solver(FixedArguments):
    """Solves a steady problem, again and again if its data changes. All of it is collective.

    `None` means "chosen for you". Tolerances are relative to the solution's largest value.

    Args:
        problem: What to solve. For a `System`, results are `SystemSolution`s, and `mean` and
            `initial_guess` are dictionaries by `Unknown`.
        method: `"newton"` (active sets) or `"richardson"` (the paper's), for the limited P1 part.
        beta: The penalty's exponent.
        gamma: The penalty's factor. Giving one runs the paper's scheme. By default the DG0 part is
            below round-off, and the flux is balanced patch by patch.
        alpha: The factor of the stabilisation; it changes Richardson's path, not the result.
        length_scale: The penalty's length; by default the diagonal of the mesh's bounding box.
        damping: Richardson's; by default a safe one is estimated.
        mass_correction: Return the limiter's mass to its neighbours. On by default, except when
            steady with a given `gamma`, and always on for parts without a Dirichlet facet.
        petsc_options: For the P1 and the DG0 solver, or for one KSP if the name starts with `p1_`,
            `dg0_` or `patch_`.
        petsc_options_prefix: Of the same options in PETSc's database; by default `bpeg_`.
        rtol: The accuracy of the P1 part.
        inner_rtol: One fixed accuracy for every outer pass; by default it follows the outer error.
        outer_rtol: The change of the DG0 part at which the outer iteration stops.
        max_outer_iterations: Passes, after which `ConvergenceError` is raised.
        max_inner_iterations: Likewise for Newton or Richardson steps in one linearisation.
        max_nonlinear_iterations: Likewise for linearisations of nonlinear terms.
        anderson: How many passes accelerate the outer iteration; 0 is the plain one.
        quadrature_degree: For all data; by default each gets what it needs.
        lumping: Integrate the time derivative, and the sources that depend on a solution, at the
            vertices. By default that is done for unknowns that depend on each other or whose
            storage varies within cells, and for any other at a wiggle that nothing else cures.
        monotone: By default finite volumes are blended in where the solution would oscillate.
            `True` uses them in every cell, and `False` in none.
        monitor: `True` prints every iteration and `False` none; by default a solve shows its
            progress after ten seconds. A function gets `(stage, iteration, error)` on rank 0.
        mean: The mean of `u` on each part whose level nothing else determines; a number or a
            Constant. The sources of such a part must balance.
    """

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
    ) -> None:
        given = {k: v for k, v in locals().items() if k in Options.__dataclass_fields__}
        system = self._system = ResolvedSystem(problem)
        with together(system.mesh.comm):
            options = Options(**given)
            self._mean = mean
            system.means_of(mean)
        self._solve = SystemSolver(system, options, [None] * len(system.everyone))

    @one_thread()
    def solve(self, *, initial_guess: Any = None) -> Any:
        """Solve with the data as it is now, reusing what has not changed.

        Args:
            initial_guess: Data or a `Solution` to start from. It matters for nonlinear terms,
                and is brought within the bounds first.

        Raises:
            ConvergenceError: An iteration failed.
        """
        solve, comm = self._solve, self._solve.grid.comm
        count = len(solve.fields)
        with held_back(comm):
            with together(comm):
                guesses = self._system.each("initial_guess", initial_guess)
                means = self._system.means_of(self._mean)
                values = np.full(len(self._system.values), np.nan)
                for k, guess in enumerate(guesses[count:]):
                    values[k] = tank_value("initial_guess", guess)

            def read(k: int) -> tuple[Snapshot, WarmStart]:
                field, mean = solve.fields[k], means[k]
                at = field.discretisation.snapshot()
                guess = mean if guesses[k] is None else guesses[k]
                return at, _start(field, guess, at, field.interval(at, (np.inf, -np.inf), mean))

            fields = partial(solve, read, means=means)
            solve.start_counting()
            if solve.tanks is None:
                return solve.result([end.solution for end in fields()])
            if solve.tanks.meters.totals:
                solve.tanks.terms.set(np.nan_to_num(values))
                each = zip(self._system.unknowns, solve.discretisations, guesses, strict=False)
                corners = {u: _corners(given, guess) for u, given, guess in each}
                solve.tanks.meters.guess(values, corners, [False] * count)
            trial = solve.tanks.settle(fields, [values], TimeDerivative())
        tanks = solve.tanks.solutions(trial.values, None)
        return solve.result([*(end.solution for end in trial.solved), *tanks])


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
