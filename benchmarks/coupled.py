"""A system of species by our solver, and by DOLFINx's `NonlinearProblem`, which has no bounds."""

from functools import partial

import basix.ufl
import numpy as np
import ufl
from cases import Kinetics
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from methods import Outcome, prefixes, snes

import bpeg_dolfinx as bpeg

STEPS = 3


def ours(case: Kinetics, domain: mesh.Mesh) -> Outcome:
    unknowns = [bpeg.Unknown(domain, name) for name in "abc"]
    system = bpeg.System(
        bpeg.Problem(domain, unknown=u, diffusion=k, source=source, bounds=(0, None))
        for u, k, source in zip(
            unknowns, case.diffusion, case.sources(domain, *unknowns), strict=True
        )
    )
    initial = dict(zip(unknowns, case.initial, strict=True))
    inner = linear = 0
    for result in bpeg.TimeStepper(system, initial, case.dt, monitor=False).run(STEPS * case.dt):
        inner += result["a"].report.inner_iterations
        linear += result["a"].report.linear_iterations
    fluxes = [own.flux for own in result.values()]
    return Outcome(result["a"].u, fluxes[0], inner, linear)


def newton(preconditioner: str, case: Kinetics, domain: mesh.Mesh) -> Outcome:
    space = fem.functionspace(domain, basix.ufl.element("P", domain.basix_cell(), 1, shape=(3,)))
    u, v = fem.Function(space), ufl.TestFunction(space)
    u.interpolate(lambda x: np.array([field(x) for field in case.initial]))
    old, dt, K = (
        u.copy(),
        fem.Constant(domain, case.dt),
        fem.Constant(domain, np.diag(case.diffusion)),
    )
    change = (u - old) / dt - ufl.as_vector(case.sources(domain, *u))
    form = (ufl.dot(change, v) + ufl.inner(K * ufl.grad(u), ufl.grad(v))) * ufl.dx
    options = snes(preconditioner)
    options |= {"pc_factor_mat_solver_type": "mumps"} if preconditioner == "lu" else {}
    problem = NonlinearProblem(form, u, petsc_options_prefix=next(prefixes), petsc_options=options)
    steps = linear = 0
    for _ in range(STEPS):
        problem.solve()
        old.x.array[:] = u.x.array
        steps += problem.solver.getIterationNumber()
        linear += problem.solver.getLinearSolveIterations()
    return Outcome(u, None, steps, linear)


METHODS = {"ours": ours} | {f"N {name}": partial(newton, name) for name in ("ilu", "gamg", "lu")}
