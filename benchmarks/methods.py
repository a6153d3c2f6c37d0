"""Our solver and its peers. Each goes from a fresh mesh to a solution, at the same tolerance."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import ufl
from cases import TURNED, Case, zero
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.linear import recipes

RTOL = 1e-10
STEPS = 20

PRECONDITIONERS: dict[str, dict[str, object]] = {
    "gamg": {"pc_type": "gamg"},
    # The peers get our tuning too, so that none of our ratios comes from PETSc options alone.
    "tuned": recipes.for_p1(np.inf, 1.0, 0.0),
    "hypre": {"pc_type": "hypre"},
    "jacobi": {"pc_type": "jacobi"},
    "icc": {"pc_type": "icc", "pc_factor_levels": 2},
    "gmres": {"pc_type": "bjacobi", "ksp_type": "gmres"},
    "ilu": {"pc_type": "ilu", "pc_factor_levels": 1, "ksp_type": "gmres"},
}
prefixes = (f"peer{i}_" for i in count())


@dataclass(frozen=True)
class Outcome:
    """A solution with its flux, if the method has one; for time steps, the last of them."""

    u: fem.Function | None
    flux: fem.Function | None
    nonlinear_iterations: int
    linear_iterations: int
    step_seconds: float | None = None
    previous: fem.Function | None = None


def outcome(solution: bpeg.Solution) -> Outcome:
    report = solution.report
    return Outcome(solution.u, solution.flux, report.inner_iterations, report.linear_iterations)


def ours(
    case: Case,
    domain: mesh.Mesh,
    ask: Callable[[bpeg.Solution], object] = id,
    **options: Any,
) -> Outcome:
    """`ask` is called on every time step."""
    if case.initial is None:
        return outcome(bpeg.solve(case.problem(domain), monitor=False, **options))
    velocity = fem.Constant(domain, case.velocity) if case.changes else None
    problem = case.problem(domain, velocity)
    stepper = bpeg.TimeStepper(problem, case.initial, case.dt, monitor=False, **options)
    solution, inner, linear = stepper.step(), 0, 0
    u, started = solution.u, time.perf_counter()
    for _ in range(STEPS):
        if velocity is not None:
            velocity.value = TURNED @ velocity.value
        solution = stepper.step()
        previous, u = u, solution.u
        ask(solution)
        inner += solution.report.inner_iterations
        linear += solution.report.linear_iterations
    seconds = (time.perf_counter() - started) / STEPS
    return Outcome(u, solution.flux, round(inner / STEPS), round(linear / STEPS), seconds, previous)


def written(suffix: str, case: Case, domain: mesh.Mesh) -> Outcome:
    """The time is that of `write` alone."""
    solution = bpeg.solve(case.problem(domain), monitor=False)
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        solution.write(f"{folder}/solution{suffix}")
        return Outcome(None, None, 0, 0, time.perf_counter() - started)


def estimated(case: Case, domain: mesh.Mesh) -> Outcome:
    """The time is that of `error_estimate` alone."""
    solution = bpeg.solve(case.problem(domain), monitor=False)
    started = time.perf_counter()
    solution.error_estimate()
    return Outcome(None, None, 0, 0, time.perf_counter() - started)


def paper(case: Case, domain: mesh.Mesh) -> Outcome:
    """The paper's procedure: a coupled start guess, Richardson, and direct solvers."""
    problem = case.problem(domain)
    direct = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    start = bpeg.standard_eg(problem, beta=4, gamma=10, length_scale=1, petsc_options=direct)
    return outcome(
        bpeg.solve(
            problem,
            initial_guess=start,
            method="richardson",
            gamma=10,
            length_scale=1,
            inner_rtol=RTOL,
            anderson=0,
            petsc_options=direct,
            monitor=False,
        )
    )


def cellwise(domain: mesh.Mesh, field: Callable[[np.ndarray], np.ndarray]) -> fem.Function:
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(field)
    return function


class Galerkin:
    """The plain P1 forms, with SUPG for a velocity."""

    def __init__(self, case: Case, domain: mesh.Mesh) -> None:
        space = fem.functionspace(domain, ("Lagrange", 1))
        self.u, wall = fem.Function(space), fem.Function(space)
        w, self.v = ufl.TrialFunction(space), ufl.TestFunction(space)
        rate = case.reaction + (1 / case.dt if case.dt else 0.0)
        K, mu = (fem.Constant(domain, np.asarray(c, float)) for c in (case.diffusion, rate))
        self.a, tested = ufl.dot(K * ufl.grad(w), ufl.grad(self.v)) * ufl.dx, self.v
        if case.velocity is not None:
            b = self.velocity = fem.Constant(domain, case.velocity)
            tau = ufl.MinCellEdgeLength(domain) / (2 * np.linalg.norm(case.velocity))
            tested += tau * ufl.dot(b, ufl.grad(self.v))
            self.a += ufl.dot(b, ufl.grad(w)) * tested * ufl.dx
        self.a += mu * w * tested * ufl.dx
        f = cellwise(domain, case.source) if case.source else fem.Constant(domain, 0.0)
        self.L = (mu * self.u if case.dt else f) * tested * ufl.dx
        dim = domain.topology.dim
        domain.topology.create_connectivity(dim - 1, dim)
        facets = mesh.exterior_facet_indices(domain.topology)
        if case.wall is not None:
            wall.interpolate(case.wall)
        self.bcs = [fem.dirichletbc(wall, fem.locate_dofs_topological(space, dim - 1, facets))]


def krylov(preconditioner: str) -> dict[str, object]:
    limits = {"ksp_rtol": RTOL, "ksp_max_it": 10**5, "ksp_error_if_not_converged": True}
    return {"ksp_type": "cg"} | PRECONDITIONERS[preconditioner] | limits


def snes(preconditioner: str) -> dict[str, object]:
    """The options of a `NonlinearProblem`."""
    return {
        "snes_rtol": RTOL,
        "snes_stol": 0,
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly" if preconditioner == "lu" else "gmres",
        "pc_type": preconditioner,
    }


def plain(preconditioner: str, case: Case, domain: mesh.Mesh) -> Outcome:
    """DOLFINx's `LinearProblem`: neither guarantee."""
    p1 = Galerkin(case, domain)
    if case.initial is not None:
        return plain_steps(preconditioner, case, p1)
    prefix, options = next(prefixes), krylov(preconditioner)
    problem = petsc.LinearProblem(p1.a, p1.L, bcs=p1.bcs, u=p1.u, petsc_options_prefix=prefix)
    configure(problem.solver, prefix, options)
    if case.velocity is None:
        problem.A.setOption(PETSc.Mat.Option.SPD, True)
        problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    problem.solve()
    return Outcome(p1.u, None, 0, problem.solver.getIterationNumber())


def configure(solver: PETSc.KSP | PETSc.SNES, prefix: str, options: dict[str, object]) -> None:
    """Leave the options in the database: multigrid reads some only when it is set up."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    solver.setOptionsPrefix(prefix)
    solver.setFromOptions()


def plain_steps(preconditioner: str, case: Case, p1: Galerkin) -> Outcome:
    """Backward Euler, each solve started from the last. The matrix and preconditioner are kept."""
    p1.u.interpolate(case.initial or zero)
    a, L = fem.form(p1.a), fem.form(p1.L)
    A = petsc.assemble_matrix(a, bcs=p1.bcs)
    A.assemble()
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    configure(ksp, next(prefixes), krylov(preconditioner) | {"ksp_initial_guess_nonzero": True})
    b, previous = petsc.assemble_vector(L), p1.u.copy()
    for step in range(STEPS + 1):
        if step <= 1:
            started, linear = time.perf_counter(), 0
        if step == STEPS:
            previous.x.array[:] = p1.u.x.array
        if case.changes and step:
            p1.velocity.value = TURNED @ p1.velocity.value
            A.zeroEntries()
            petsc.assemble_matrix(A, a, bcs=p1.bcs)
            A.assemble()
        with b.localForm() as local:
            local.set(0.0)
        # The walls are at zero, so there is nothing to lift.
        petsc.assemble_vector(b, L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, p1.bcs)
        ksp.solve(b, p1.u.x.petsc_vec)
        p1.u.x.scatter_forward()
        linear += ksp.getIterationNumber()
    seconds = (time.perf_counter() - started) / STEPS
    return Outcome(p1.u, None, 0, round(linear / STEPS), seconds, previous)


def variational_inequality(preconditioner: str, case: Case, domain: mesh.Mesh) -> Outcome:
    """PETSc's SNESVI on P1: bounds only. The matrix is constant, and is assembled once."""
    p1 = Galerkin(case, domain)
    a = fem.form(p1.a)
    A, b = petsc.assemble_matrix(a, bcs=p1.bcs), petsc.assemble_vector(fem.form(p1.L))
    A.assemble()
    A.setOption(PETSc.Mat.Option.SPD, case.velocity is None)
    petsc.apply_lifting(b, [a], bcs=[p1.bcs])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(b, p1.bcs)

    def residual(_: PETSc.SNES, x: PETSc.Vec, r: PETSc.Vec) -> None:
        A.mult(x, r)
        r.axpy(-1.0, b)

    x, lower, upper = (A.createVecRight() for _ in range(3))
    petsc.set_bc(x, p1.bcs)
    lower.set(case.bounds[0])
    upper.set(case.bounds[1])
    snes = PETSc.SNES().create(A.comm)
    snes.setFunction(residual, A.createVecLeft())
    snes.setJacobian(lambda *_: None, A)
    newton = {
        "snes_type": "vinewtonrsls",
        "snes_linesearch_type": "basic",
        "snes_rtol": RTOL,
        "snes_atol": 0,
        "snes_stol": 0,
        "snes_max_it": 1000,
        "snes_error_if_not_converged": True,
    }
    configure(snes, next(prefixes), krylov(preconditioner) | newton)
    snes.setVariableBounds(lower, upper)
    snes.solve(None, x)
    p1.u.x.array[: x.getLocalSize()] = x.array_r
    p1.u.x.scatter_forward()
    return Outcome(p1.u, None, snes.getIterationNumber(), snes.getLinearSolveIterations())


def finite_volumes(case: Case, domain: mesh.Mesh) -> Outcome:
    """FiPy with its default solver, on a grid of squares with as many unknowns as we have."""
    import fipy

    n = round(domain.topology.index_map(0).size_global ** 0.5)
    grid = fipy.Grid2D(nx=n, ny=n, dx=1 / n, dy=1 / n)
    u = fipy.CellVariable(mesh=grid)
    u.constrain(0.0, grid.exteriorFaces)
    source = fipy.CellVariable(mesh=grid, value=(case.source or zero)(grid.cellCenters.value))
    equation = fipy.DiffusionTerm(case.diffusion) - fipy.ImplicitSourceTerm(case.reaction) + source
    equation.solve(var=u, solver=fipy.DefaultSolver(tolerance=RTOL))
    return Outcome(None, None, 0, 0)


METHODS: dict[str, Callable[[Case, mesh.Mesh], Outcome]] = {
    "ours": ours,
    "monotone=False": partial(ours, monotone=False),
    "ours, flux": partial(ours, ask=lambda solution: solution.flux),
    "ours, all walls": partial(ours, ask=lambda solution: solution.boundary_flux()),
    "ours, one wall": partial(
        ours, ask=lambda solution: solution.boundary_flux(lambda x: x[0] == 0)
    ),
    "fct": partial(ours, scheme="fct", defer_flux=True),
    "fct, flux": partial(ours, scheme="fct", defer_flux=False),
    "write .pvd": partial(written, ".pvd"),
    "write .bp": partial(written, ".bp"),
    "estimate": estimated,
    "C": paper,
    "FiPy": finite_volumes,
}
for _name in PRECONDITIONERS:
    METHODS[f"A {_name}"] = partial(plain, _name)
    METHODS[f"B {_name}"] = partial(variational_inequality, _name)
