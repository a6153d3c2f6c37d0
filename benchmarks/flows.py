"""What a computed flow costs. Prints one line of JSON: for each case, our time and its peer's."""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from methods import PRECONDITIONERS, RTOL, prefixes
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.sampling.discretisation import Discretisation

COMM = MPI.COMM_SELF


def fastest(*calls: Callable[[], object]) -> list[float]:
    """Of three times each, taken in turns, after a first call that compiles."""
    times = np.empty((4, len(calls)))
    for repeat, k in np.ndindex(times.shape):
        started = time.perf_counter()
        calls[k]()
        times[repeat, k] = time.perf_counter() - started
    return times[1:].min(axis=0).tolist()


def flood(degree: int | None) -> Callable[[], object]:
    """A step in which buoyant gas displaces oil, with Corey's curves, on 400 triangles."""
    rock, up = mesh.create_rectangle(COMM, [[0, 0], [2500, 50]], [25, 8]), ufl.as_vector([0, 0.18])
    s, p = bpeg.Unknown(rock, "s"), bpeg.Unknown(rock, "p")
    per_s, oil = 125 * (s / 0.8) ** 5, ufl.max_value(1 - s / 0.75, 0) ** 2.5
    gas, inlet, outlet = per_s * s, (lambda x: x[0] < 1), (lambda x: x[0] > 2499)
    ends: list[Any] = [bpeg.Neumann(0.2, inlet), bpeg.Dirichlet(0.0, outlet)]
    mobile = {"diffusion": 0.6 * (gas + oil), "extra_flux": gas * up}
    walls: list[Any] = [bpeg.TotalFlux(0.2, inlet), bpeg.Neumann(0.0, outlet)]
    walls.append(bpeg.TotalFlux(0.0, lambda x: abs(x[1] - 25) > 24))
    drift = per_s / (gas + oil) * (p.flux + oil * up)
    total = bpeg.Problem(rock, unknown=p, bcs=ends, bounds=(None, None), **mobile)
    phase = bpeg.Problem(rock, unknown=s, diffusion=0.0, velocity=drift, bcs=walls, bounds=(0, 0.8))
    options: dict[str, Any] = {"quadrature_degree": degree, "monitor": False}
    options["capacity"] = {p: 0.0, s: 0.2}
    return bpeg.TimeStepper(bpeg.System([total, phase]), {s: 0.0}, 10.0, **options).step


def reading(flow: fem.Function, *, incompressible: bool) -> Callable[[], object]:
    """Changing the velocity, and taking it in as a time step does."""
    given = {"velocity": flow, "incompressible": incompressible, "bounds": (0, None)}
    problem = Discretisation(bpeg.Problem(flow.function_space.mesh, diffusion=1.0, **given), None)

    def read() -> object:
        flow.x.array[:] *= 1.01
        return problem.snapshot()

    return read


def diffusion(square: mesh.Mesh, preconditioner: str) -> Callable[[], object]:
    """A plain P1 solve, from its assembly on."""
    space = fem.functionspace(square, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    facets = mesh.locate_entities_boundary(square, 1, lambda x: x[0] > -1)
    walls = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)]
    options = {"ksp_type": "cg", "ksp_rtol": RTOL} | PRECONDITIONERS[preconditioner]
    forms = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    return lambda: LinearProblem(
        *forms, bcs=walls, petsc_options_prefix=next(prefixes), petsc_options=options
    ).solve()


def vortex(square: mesh.Mesh, *, mixed: bool) -> fem.Function:
    """As P1 data; or as a mixed method has it, free of divergence against the hat functions."""
    flow = fem.Function(fem.functionspace(square, ("P", 1 + mixed, (2,))))
    flow.interpolate(
        lambda x: np.sin(np.pi * x[:2]) ** 2 * np.sin(2 * np.pi * x[1::-1]) * [[1], [-1]]
    )
    if mixed:
        project(flow)
    return flow


def project(flow: fem.Function) -> None:
    """Take out what diverges against the hat functions, by the least change of its values."""
    space = flow.function_space
    hats = ufl.TestFunction(fem.functionspace(space.mesh, ("P", 1)))
    form = fem.form(ufl.div(ufl.TrialFunction(space)) * hats * ufl.dx)
    inside = (abs(space.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.5 - 1e-9).all(axis=1).repeat(2)
    matrix = assemble_matrix(form)
    matrix.assemble()
    B = csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)[1:]
    free = B[:, inside]
    flow.x.array[inside] -= free.T @ splu((free @ free.T).tocsc()).solve(B @ flow.x.array)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    n = 112 if parser.parse_args().quick else 354
    square = mesh.create_unit_square(COMM, n, n)
    results = {"A flood's step; with quadrature_degree=2": fastest(flood(None), flood(2))}
    peers = [diffusion(square, "tuned")]
    peers += [diffusion(square, "hypre")] * PETSc.Sys.hasExternalPackage("hypre")
    for name, mixed in (("Taylor-Hood", True), ("P1 data", False)):
        flow = vortex(square, mixed=mixed)
        reads = (reading(flow, incompressible=choice) for choice in (True, False))
        corrected, uncorrected, *plain = fastest(*reads, *peers)
        results[f"Correcting {name}; a P1 solve"] = [corrected - uncorrected, min(plain)]
    print(json.dumps(results))


if __name__ == "__main__":
    main()
