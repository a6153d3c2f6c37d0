"""The unlimited enriched Galerkin method, solved as one system, for comparison."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.model.data import positive_number
from bpeg_dolfinx.model.problem import Problem, check_problem
from bpeg_dolfinx.parallel import Floats, largest, max_norm, smallest, together
from bpeg_dolfinx.scheme.blocks import FacetBlocks, Penalty
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.coupled import assemble_blocks
from bpeg_dolfinx.scheme.discretisation import Discretisation
from bpeg_dolfinx.scheme.flux import Balanced, imbalance, relative
from bpeg_dolfinx.scheme.p1_block import P1Assembler
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solution import LazyBalance, Report, Solution
from bpeg_dolfinx.solvers import diagnosis, recipes
from bpeg_dolfinx.solvers.dg0_solver import grounding
from bpeg_dolfinx.solvers.linear import LinearSolver
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.options import Options
from bpeg_dolfinx.solvers.step_two import CellProblem
from bpeg_dolfinx.solvers.threads import one_thread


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
    with together(check_problem(problem).mesh.comm):
        options, gamma = Options(**given), positive_number("gamma", gamma)
    if problem._terms.nonlinear_source is not None:
        raise ValueError("standard_eg does not take a problem with a nonlinear_source")
    discretisation = Discretisation(problem, quadrature_degree)
    grid, fixed = discretisation.grid, discretisation.boundary.fixed
    loads = discretisation.loads()
    c = discretisation.coefficients(loads)
    parts = Parts(grid, c.boundary, separate=False)
    diagnosis.check_not_singular(c, parts)
    penalty = Penalty(gamma, beta, options.length_scale or grid.diameter())
    monitor = Monitor(grid.comm, False)
    system = _CoupledSystem(c, penalty, parts, LinearSolver(grid.comm, "coupled", options, monitor))

    # Residuals come from the same blocks as in the split solver, so the flux balances with them.
    a11, blocks, b1 = P1Assembler(grid).assemble(c), FacetBlocks(c, penalty), loads.at_vertices(c)
    supplied = loads.moments[:, grid.owned].sum(axis=0)
    u1, u0 = np.zeros(grid.vertices.owned), np.zeros(grid.cells.local)
    u1[fixed] = loads.dirichlet
    history: list[float] = []
    while True:
        cells = CellProblem(c, loads.exchange, supplied, grid.vertices.extend(u1))
        flux, consumed = cells.terms(blocks, u0)
        r0, scale = imbalance(grid, flux, consumed, supplied)
        if history and history[-1] <= options.rtol:
            break
        if len(history) == 10:
            raise ConvergenceError(
                "The coupled system is too ill-conditioned to solve. Try a smaller beta or gamma",
                history,
            )
        d1, d0 = system.solve(b1 - a11.apply(u1) - blocks.apply_a10(u0), r0)
        u1, u0 = u1 + d1, u0 + grid.cells.extend(d0)
        size = max(max_norm(grid.comm, u1), max_norm(grid.comm, u0))
        history.append(max(max_norm(grid.comm, d1), max_norm(grid.comm, d0)) / (size or 1.0))

    balanced = Balanced(u0, flux, relative(grid, r0, scale))
    values = cells.u1[grid.corners] + u0
    report = Report(
        min=smallest(grid.comm, values),
        max=largest(grid.comm, values),
        bounds=problem.bounds or (None, None),
        limited_vertices=0,
        limited_mass=0.0,
        outer_iterations=1,
        inner_iterations=0,
        nonlinear_iterations=0,
        linear_iterations=monitor.counts["linear"],
        gamma=penalty.gamma,
        _balance=balanced.error,
    )
    return Solution(grid, cells.u1, u0, LazyBalance(balanced), report)


class _CoupledSystem:
    """The four blocks as one matrix with a unit diagonal, and its solver. Collective."""

    def __init__(
        self, c: Coefficients, penalty: Penalty, parts: Parts, linear: LinearSolver
    ) -> None:
        grid, self._linear = c.grid, linear
        self._vertices, self._cells = (
            grid.vertices.owned,
            grid.spaces.dg0.dofmap.list[grid.owned, 0],
        )
        blocks = assemble_blocks(c, penalty)
        nest = PETSc.Mat().createNest(blocks, comm=grid.comm)
        self._matrix = nest.convert("aij", PETSc.Mat())
        for matrix in (nest, *blocks[0], *blocks[1]):
            matrix.destroy()
        vector = self._matrix.getDiagonal()
        diagonal = np.abs(vector.array_r)
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        self._scale[c.boundary.fixed] = 0.0
        vector.array[:] = self._scale
        self._matrix.diagonalScale(vector, vector)
        # On a closed part the constants lie in both spaces; grounding a cell picks one solution.
        grounded = grounding(grid, parts, np.ones(grid.cells.owned)) > 0
        vector.array[:] = self._scale == 0
        vector.array[self._vertices + self._cells[grounded]] = 1.0
        self._matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        vector.destroy()
        linear.set_matrix(self._matrix, recipes.DIRECT, similar=False)

    def solve(self, r1: Floats, r0: Floats) -> tuple[Floats, Floats]:
        rhs = np.concatenate([r1, r0])
        rhs[self._vertices + self._cells] = r0
        d = self._scale * self._linear.solve(self._scale * rhs, 1e-10)[0]
        return d[: self._vertices], d[self._vertices + self._cells]
