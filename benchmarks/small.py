"""Nonlinear steps on small meshes, by us, DOLFINx's `NonlinearProblem` and FESTIM if it is there.

Prints one line of JSON. The methods take turns, so that all see the same machine.
"""

import argparse
import json
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from methods import RTOL, prefixes, snes

import bpeg_dolfinx as bpeg

DT, DIFFUSION, TRAPPING, RELEASE, SITES = 1e-3, 0.1, 50.0, 5.0, 2.0

Run = tuple[Callable[[], int], Callable[[], float]]
"""What takes a step and counts its Newton steps, and what gives the amount that is mobile."""


def upstream(x: np.ndarray) -> np.ndarray:
    return np.isclose(x[0], 0)


def downstream(x: np.ndarray) -> np.ndarray:
    return np.isclose(x[0], 1)


def amount(c: ufl.core.expr.Expr) -> Callable[[], float]:
    return lambda: float(fem.assemble_scalar(fem.form(c * ufl.dx)))


WALLS = [bpeg.Dirichlet(1.0, upstream), bpeg.Dirichlet(0.0, downstream)]


def with_a_trap(domain: mesh.Mesh) -> bpeg.System:
    c, t = bpeg.Unknown(domain, "c"), bpeg.Unknown(domain, "t")
    net = TRAPPING * c * (SITES - t) - RELEASE * t
    mobile = bpeg.Problem(
        domain, unknown=c, diffusion=DIFFUSION, source=-net, bcs=WALLS, bounds=(0, 1)
    )
    trapped = bpeg.Problem(domain, unknown=t, diffusion=0.0, source=net, bounds=(0, SITES))
    return bpeg.System([mobile, trapped])


def ours(domain: mesh.Mesh, traps: bool) -> Run:
    """Without traps, the diffusion grows like `exp(c)`."""
    c = bpeg.Unknown(domain, "c")
    alone = bpeg.Problem(domain, unknown=c, diffusion=DIFFUSION * ufl.exp(c), bcs=WALLS)
    system = with_a_trap(domain) if traps else bpeg.System([alone])
    stepper = bpeg.TimeStepper(system, dict.fromkeys(system.unknowns, 0.0), DT, monitor=False)
    last = [stepper.step()["c"]]

    def step() -> int:
        last[0] = stepper.step()["c"]
        return int(last[0].report.nonlinear_iterations)

    return step, lambda: last[0].integral()


def plain(preconditioner: str, domain: mesh.Mesh, traps: bool) -> Run:
    element = basix.ufl.element("P", domain.basix_cell(), 1, shape=(2,) if traps else None)
    space = fem.functionspace(domain, element)
    u, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    c, w = (u[0], v[0]) if traps else (u, v)
    form = ufl.inner(u - old, v) / DT * ufl.dx
    form += DIFFUSION * (1 if traps else ufl.exp(c)) * ufl.dot(ufl.grad(c), ufl.grad(w)) * ufl.dx
    if traps:
        form += (TRAPPING * c * (SITES - u[1]) - RELEASE * u[1]) * (w - v[1]) * ufl.dx
    dim, mobile, walls = domain.topology.dim - 1, space.sub(0) if traps else space, []
    for value, where in ((1.0, upstream), (0.0, downstream)):
        facets = mesh.locate_entities_boundary(domain, dim, where)
        walls.append(
            fem.dirichletbc(value, fem.locate_dofs_topological(mobile, dim, facets), mobile)
        )
    problem = NonlinearProblem(
        form, u, bcs=walls, petsc_options_prefix=next(prefixes), petsc_options=snes(preconditioner)
    )

    def step() -> int:
        problem.solve()
        old.x.array[:] = u.x.array
        return int(problem.solver.getIterationNumber())

    step()
    return step, amount(c)


def festim_model(domain: mesh.Mesh, dt: float) -> tuple[Any, Any]:
    """The model and its mobile species. It has PETSc's own LU, which is faster here than MUMPS."""
    import festim as F

    body = F.VolumeSubdomain(
        1, F.Material(D_0=DIFFUSION, E_D=0), lambda x: np.ones(x.shape[1], bool)
    )
    walls = [F.SurfaceSubdomain(k, where) for k, where in enumerate((upstream, downstream), 1)]
    c, t = F.Species("c"), F.Species("t", mobile=False)
    model = F.HydrogenTransportProblem(
        mesh=F.Mesh(domain),
        subdomains=[body, *walls],
        species=[c, t],
        reactions=[
            getattr(F, "ArrheniusReaction", F.Reaction)(
                reactant=[c, F.ImplicitSpecies(SITES, [t])],
                product=t,
                k_0=TRAPPING,
                E_k=0,
                p_0=RELEASE,
                E_p=0,
                volume=body,
            )
        ],
        temperature=300.0,
        boundary_conditions=[
            F.FixedConcentrationBC(wall, value, c)
            for wall, value in zip(walls, (1.0, 0.0), strict=True)
        ],
        settings=F.Settings(atol=0, rtol=RTOL, final_time=1e3, stepsize=dt),
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "petsc",
        },
    )
    model.show_progress_bar = False
    model.initialise()
    return model, c


def festim(domain: mesh.Mesh, _: bool) -> Run:
    model, c = festim_model(domain, DT)

    def step() -> int:
        model.iterate()
        return int(model.solver.solver.getIterationNumber())

    step()
    return step, amount(c.solution)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--first", metavar="METHOD", help="only take its first step, with one trap")
    arguments, comm = parser.parse_args(), MPI.COMM_SELF
    batches, bar = 2 if arguments.quick else 10, mesh.create_unit_interval(comm, 500)
    methods: dict[str, Callable[[mesh.Mesh, bool], Run]] = {
        "ours": ours,
        "N lu": partial(plain, "lu"),
    }
    with_traps = methods | ({"FESTIM": festim} if find_spec("festim") else {})
    if arguments.first:
        with_traps[arguments.first](bar, True)
        print("{}")
        return
    results, square = {}, mesh.create_unit_square(comm, 100, 100)
    for case, domain, count, chosen in (
        ("D(u), 500 cells", bar, 20, methods),
        ("One trap, 500 cells", bar, 20, with_traps),
        ("One trap, 20,000 triangles", square, 2, with_traps | {"N ilu": partial(plain, "ilu")}),
    ):
        runs = {name: make(domain, chosen is not methods) for name, make in chosen.items()}
        seconds, steps = dict.fromkeys(runs, np.inf), dict.fromkeys(runs, 0)
        for _ in range(batches):
            for name, (step, _amount) in runs.items():
                started = time.perf_counter()
                steps[name] += sum(step() for _ in range(count))
                seconds[name] = min(seconds[name], (time.perf_counter() - started) / count)
        results[case] = {n: (seconds[n], steps[n] / (batches * count), runs[n][1]()) for n in runs}
    print(json.dumps(results))


if __name__ == "__main__":
    main()
