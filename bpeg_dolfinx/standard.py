"""The unlimited enriched Galerkin method, solved as one system, for comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.balance.cells import Balanced
from bpeg_dolfinx.budget.accounts import accounts_of
from bpeg_dolfinx.core.totals import check_not_singular
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.estimate.record import record_of
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.dg0_solver import grounding
from bpeg_dolfinx.linear.ksp import LinearSolver
from bpeg_dolfinx.model.admissible import positive_number
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.paper.equations import SplitEquations
from bpeg_dolfinx.paper.scheme import budget_and_flux
from bpeg_dolfinx.parallel.collective import Floats, largest, max_norm, smallest, together
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.report import LazyBalance, Report
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import DIRICHLET, U0, ZERO, Snapshot
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.solving.resolved import ResolvedSystem


@one_thread()
def standard_eg(
    problem: Problem,
    *,
    beta: float = 1,
    gamma: float = 10,
    length_scale: float | None = None,
    petsc_options: Mapping[str, object] | None = None,
    petsc_options_prefix: str | None = None,
    quadrature_degree: int | None = None,
) -> Solution:
    """Solve with no limiter: conservative, but free to leave the bounds. Collective.

    The options are those of `Solver`. The coupled matrix is ill-conditioned, so the default
    linear solver is direct; PETSc options for it alone start with `coupled_`.
    """
    given = {name: value for name, value in locals().items() if name != "problem"}
    options, equations, at = _set_up(problem, **given)
    grid, discretisation = equations.grid, equations.discretisation
    scales, monitor = Scales(equations, at), Monitor(grid.comm, False)
    check_not_singular(discretisation.parts, scales)
    u1, u0 = _solve(equations, at, LinearSolver(grid.comm, "coupled", options, monitor))
    at = _with_values(equations, at, grid.vertices.extend(u1), u0)

    values = grid.at_corners(u1) + u0
    budget, flux = budget_and_flux(equations, at, scales.consumed(u1))
    balanced = Balanced(u0, flux, budget.imbalance(grid, flux)[1])
    report = Report(
        min=smallest(grid.comm, values),
        max=largest(grid.comm, values),
        bounds=problem.bounds or (None, None),
        linear_iterations=monitor.counts["linear"],
        gamma=float(gamma),
        balance=LazyBalance(balanced),
    )
    record = record_of(equations, at, scales.materials, options.rtol, alone=True, steady=True)
    kept = record, accounts_of(equations, at)
    return Solution(grid, grid.vertices.extend(u1), u0, LazyBalance(balanced), report, *kept)


def standard_eg_blocks(
    problem: Problem, *, beta: float = 1, gamma: float = 10, length_scale: float | None = None
) -> list[list[PETSc.Mat]]:
    """The matrix of `standard_eg` as `[[A11, A10], [A01, A00]]`; 1 is P1 and 0 is DG0. Collective.

    Dirichlet vertices keep their rows and columns. Destroy the matrices on all ranks together.
    """
    _, equations, at = _set_up(problem, beta=beta, gamma=gamma, length_scale=length_scale)
    return _blocks(equations, at)


def _set_up(problem: Problem, **given: Any) -> tuple[Options, SplitEquations, Snapshot]:
    """The checked options, the equations, and their data with a solution of zero. Collective."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a bpeg_dolfinx.Problem, not {type(problem).__name__}")
    with together(problem.mesh.comm):
        options, gamma = Options(**given), positive_number("gamma", given["gamma"])
    if problem._terms.nonlinear_source is not None:
        raise ValueError("standard_eg does not take a problem with a nonlinear_source")
    if (system := ResolvedSystem(problem)).measured:
        raise ValueError("standard_eg does not take a problem that holds a through or a total")
    discretisation = Discretisation(system.problems[0], options.quadrature_degree)
    snapshot = discretisation.snapshot()
    equations = SplitEquations(discretisation, gamma, options.beta, options.length_scale)
    at = _with_values(equations, snapshot, ZERO, ZERO)
    if not equations.is_linear(at):
        raise ValueError("standard_eg does not take a problem that is nonlinear in its unknown")
    return options, equations, at


def _blocks(equations: SplitEquations, at: Snapshot) -> list[list[PETSc.Mat]]:
    return [[equations.block(at, test, trial) for trial in (1, 0)] for test in (1, 0)]


def _with_values(equations: SplitEquations, at: Snapshot, u1: Floats, u0: Floats) -> Snapshot:
    return {**at, **equations.variable.entries(u1, (-np.inf, np.inf)), U0: u0}


def _solve(equations: SplitEquations, at: Snapshot, linear: LinearSolver) -> tuple[Floats, Floats]:
    """`u1` and `u0`, by iterative refinement with all four blocks as one matrix. Collective."""
    grid, fixed = equations.grid, equations.discretisation.boundary.fixed
    blocks = _blocks(equations, at)
    nest = PETSc.Mat().createNest(blocks, comm=grid.comm)
    matrix = nest.convert("aij", PETSc.Mat())
    for block in (nest, *blocks[0], *blocks[1]):
        block.destroy()
    vector = matrix.getDiagonal()
    scale = 1 / np.sqrt(np.where(vector.array_r != 0, np.abs(vector.array_r), 1.0))
    scale[: fixed.size][fixed] = 0.0
    vector.array[:] = scale
    matrix.diagonalScale(vector, vector)
    # On a closed part the constants lie in both spaces; grounding a cell picks one solution.
    ground = grounding(grid, equations.discretisation.parts, np.ones(grid.cells.owned))
    vector.array[:] = np.concatenate([fixed, ground])
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    vector.destroy()
    linear.set_matrix(matrix, recipes.DIRECT)

    u = np.zeros(scale.size)
    u1, u0 = np.split(u, [fixed.size])
    u1[fixed] = at[DIRICHLET]
    history: list[float] = []
    while len(history) <= 10:
        values = grid.vertices.extend(u1.copy()), grid.cells.extend(u0.copy())
        at = _with_values(equations, at, *values)
        if history and history[-1] <= Options.rtol:
            return u1, values[1]
        at_vertices = grid.add_corners(equations.residual(at))
        residual = np.concatenate([at_vertices, equations.cell_residual(at)])
        u -= (change := scale * linear.solve(scale * residual, 1e-10)[0])
        history.append(max_norm(grid.comm, change) / (max_norm(grid.comm, u) or 1.0))
    raise ConvergenceError(
        "The coupled system is too ill-conditioned to solve. Try a smaller beta or gamma", history
    )
