"""The time to a given error, by us and our peers, each at the best of the settings that are tried.

Prints one line of JSON. A time runs from the mesh to the result, with the forms compiled.
"""

import argparse
import json
import time
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

from mpi4py import MPI

import numpy as np
import small
import ufl
from dolfinx import fem, geometry, mesh
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import bpeg_dolfinx as bpeg

COMM, TURN = MPI.COMM_SELF, 2 * np.pi
POINTS = (np.mgrid[0.4:200, 0.7:200, :1] / 200).reshape(3, -1)
TIMES = np.array([8.0, 12.0, 16.0])

Method = Callable[[int, float], Callable[[], np.ndarray]]
"""Solves on so many cells a side, with that setting of its steps. Gives what reads the result."""


def bodies(x: np.ndarray) -> np.ndarray:
    """LeVeque's slotted cylinder, cone and hump."""
    r = [np.hypot(x[0] - a, x[1] - b) / 0.15 for a, b in ((0.5, 0.75), (0.5, 0.25), (0.25, 0.5))]
    cylinder = (r[0] < 1) & ((abs(x[0] - 0.5) > 0.025) | (x[1] > 0.85))
    return cylinder + np.maximum(1 - r[1], 0) + 0.25 * (1 + np.cos(np.pi * np.minimum(r[2], 1)))


def rotation(square: mesh.Mesh) -> ufl.core.expr.Expr:
    x = ufl.SpatialCoordinate(square)
    return ufl.as_vector([0.5 - x[1], x[0] - 0.5])


def at_points(u: fem.Function) -> np.ndarray:
    square = u.function_space.mesh
    near = geometry.compute_collisions_points(geometry.bb_tree(square, 2), POINTS.T)
    cells = geometry.compute_colliding_cells(square, near, POINTS.T)
    return u.eval(POINTS.T, cells.array[cells.offsets[:-1]]).ravel()


def matrix(form: ufl.Form) -> sparse.csr_array:
    return sparse.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy().copy())


def turned(scheme: str, n: int, steps: float) -> Callable[[], np.ndarray]:
    """In `n` times so many `steps`."""
    square = mesh.create_unit_square(COMM, n, n)
    walls = [bpeg.Dirichlet(0.0)]
    problem = bpeg.Problem(square, diffusion=0.0, velocity=rotation(square), bcs=walls)
    dt = TURN / round(n * steps)
    for found in bpeg.TimeStepper(problem, bodies, dt, scheme=scheme, monitor=False).run(TURN):
        u = found.u
    return partial(at_points, u)


def supg(n: int, steps: float) -> Callable[[], np.ndarray]:
    """P1 with Crank-Nicolson steps. Both matrices are kept, and one is factorised."""
    square, count = mesh.create_unit_square(COMM, n, n), round(n * steps)
    space, b, dt = fem.functionspace(square, ("P", 1)), rotation(square), TURN / count
    u, w, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    rate, over_h = (fem.Constant(square, value) for value in (2 / dt, 2.0 * n))
    tested = v + ufl.dot(b, ufl.grad(v)) / ufl.sqrt(rate**2 + over_h**2 * ufl.dot(b, b))
    entering = ufl.max_value(-ufl.dot(b, ufl.FacetNormal(square)), 0) * w * v * ufl.ds
    mass = matrix(w * tested * ufl.dx(degree=2))
    flow = matrix(ufl.dot(b, ufl.grad(w)) * tested * ufl.dx(degree=2) + entering) * (dt / 2)
    solve, explicit = splu((mass + flow).tocsc(), "MMD_AT_PLUS_A").solve, mass - flow
    u.interpolate(bodies)
    for _ in range(count):
        u.x.array[:] = solve(explicit @ u.x.array)
    return partial(at_points, u)


def upwind_dg(n: int, steps: float) -> Callable[[], np.ndarray]:
    """DG1 with Crank-Nicolson steps, likewise."""
    square, count = mesh.create_unit_square(COMM, n, n), round(n * steps)
    space, b, dt = fem.functionspace(square, ("DG", 1)), rotation(square), TURN / count
    u, w, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    leaving = ufl.max_value(ufl.dot(b, ufl.FacetNormal(square)), 0) * w
    form = ufl.jump(leaving) * ufl.jump(v) * ufl.dS + leaving * v * ufl.ds
    mass, flow = matrix(w * v * ufl.dx), matrix(form - w * ufl.dot(b, ufl.grad(v)) * ufl.dx)
    flow.eliminate_zeros()
    solve, explicit = splu((mass + dt / 2 * flow).tocsc()).solve, mass - dt / 2 * flow
    u.interpolate(bodies)
    for _ in range(count):
        u.x.array[:] = solve(explicit @ u.x.array)
    return partial(at_points, u)


def van_leer(n: int, steps: float) -> Callable[[], np.ndarray]:
    """FiPy's explicit scheme, on squares."""
    import fipy

    grid, count = fipy.Grid2D(nx=n, ny=n, dx=1 / n, dy=1 / n), round(n * steps)
    u, (x, y) = fipy.CellVariable(grid, value=bodies(grid.cellCenters.value)), grid.faceCenters
    b = fipy.FaceVariable(grid, rank=1, value=[0.5 - y, x - 0.5])
    equation = fipy.TransientTerm() + fipy.VanLeerConvectionTerm(b)
    for _ in range(count):
        equation.solve(u, dt=TURN / count)
    return lambda: u.value.reshape(n, n)[*(n * POINTS[1::-1]).astype(int)]


def permeated(n: int, dt: float) -> Callable[[], np.ndarray]:
    system = small.with_a_trap(mesh.create_unit_interval(COMM, n))
    empty = dict.fromkeys(system.unknowns, 0.0)
    stepper = bpeg.TimeStepper(system, empty, dt, scheme="bdf2", monitor=False)
    found = [r["c"].boundary_flux(small.downstream) for r in stepper.run(TIMES[-1], TIMES)]
    return lambda: np.array(found)


def festim(n: int, dt: float) -> Callable[[], np.ndarray]:
    """Its steps are backward Euler's. It chooses them by Newton's iterations, not by an error."""
    model, c = small.festim_model(mesh.create_unit_interval(COMM, n), dt)
    x = ufl.SpatialCoordinate(model.mesh.mesh)[0]
    outflow, found = fem.form(-small.DIFFUSION * x * c.solution.dx(0) * ufl.ds), []
    for step in range(1, round(TIMES[-1] / dt) + 1):
        model.iterate()
        if np.isclose(step * dt, TIMES).any():
            found.append(fem.assemble_scalar(outflow))
    return lambda: np.array(found)


def outflows(n: int = 800) -> np.ndarray:
    """By the method of lines."""

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        c, trapped = y.reshape(-1, 2).T
        net = small.TRAPPING * c * (small.SITES - trapped) - small.RELEASE * trapped
        spread = small.DIFFUSION * n**2 * np.diff(np.concatenate([[1], c, [0]]), 2)
        return np.column_stack([spread - net, net]).ravel()

    given = {"t_eval": TIMES, "rtol": 1e-9, "atol": 1e-12, "lband": 2, "uband": 2}
    found = solve_ivp(rates, (0, TIMES[-1]), np.zeros(2 * n - 2), "LSODA", **given)
    return small.DIFFUSION * n * found.y[-2]


def cheapest(
    method: Method,
    meshes: Sequence[int],
    settings: Sequence[float],
    error: Callable[[np.ndarray], float],
    goal: float,
) -> list[Any]:
    """The seconds, cells, setting, error and range of the fastest run that meets the goal.

    Both lists go from the cheapest on. The search ends on the mesh after the first that does.
    """
    method(8, settings[-1 if method is van_leer else 0])
    best, chances = [np.inf], 2
    for n in meshes:
        for setting in settings:
            started = time.perf_counter()
            read = method(n, setting)
            seconds, found = time.perf_counter() - started, read()
            if error(found) <= goal:
                best = min(best, [seconds, n, setting, error(found), found.min(), found.max()])
            if seconds >= best[0]:
                break
        if not (chances := chances - (len(best) > 1)):
            break
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    looser = 2.0 if parser.parse_args().quick else 1.0
    meshes, exact = [round(32 * 2 ** (k / 4)) for k in range(13)], bodies(POINTS)
    turning: dict[str, tuple[Method, list[float]]] = {
        "ours, fct": (partial(turned, "fct"), [2.0, 3.0, 4.0, 6.0]),
        "SUPG": (supg, [2.0, 3.0, 4.0, 6.0]),
        "upwind DG": (upwind_dg, [2.0, 3.0, 4.0, 6.0]),
    }
    turning |= {"FiPy": (van_leer, [8.0])} if find_spec("fipy") else {}
    results = {}
    for name, (method, steps) in turning.items():
        found = cheapest(method, meshes, steps, lambda u: abs(u - exact).mean(), 0.03 * looser)
        results[f"Rotating bodies; {name}"] = found
    passing: dict[str, tuple[Method, list[float]]] = {
        "ours, bdf2": (permeated, [0.4, 0.25, 0.2, 0.125, 0.1, 0.05])
    }
    passing |= (
        {"FESTIM": (festim, [0.04, 0.02, 0.0125, 0.01, 0.005])} if find_spec("festim") else {}
    )
    right = outflows()
    for name, (method, steps) in passing.items():
        found = cheapest(
            method, [50, 100, 200], steps, lambda q: max(abs(q / right - 1)), 1e-3 * looser
        )
        results[f"One trap; {name}"] = found
    print(json.dumps(results))


if __name__ == "__main__":
    main()
