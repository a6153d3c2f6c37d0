"""Meshes, runs and random problems for the tests of the monotone scheme."""

import sys
import warnings
from functools import cache
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from support import COMM, cellwise, constant

import bpeg_dolfinx as bpeg

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
COSTLY = (*CELLS[:2], *(pytest.param(name, marks=pytest.mark.slow) for name in CELLS[2:]))
"""For forms that take long to compile on boxes and in 3D."""
SCHEMES = ("steady", "backward_euler", "bdf2")


@cache
def graded(name, variant):
    """A grid with uneven spacings, and the least of them. Its triangles have right angles."""
    dim = (1, 2, 2, 3, 3)[CELLS.index(name)]
    n, random = (40, 12, 5)[dim - 1], np.random.default_rng(variant)
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    domain = create(COMM, *[n] * dim, *[mesh.CellType[name]] * (dim > 1))
    gaps = 3 ** random.uniform(-0.5, 0.5, (dim, n)) ** np.sign(variant)
    gaps /= gaps.sum(axis=1, keepdims=True)
    for x, own in zip(domain.geometry.x.T, gaps, strict=False):
        x[:] = np.interp(x, np.linspace(0, 1, n + 1), np.append(0, own.cumsum()))
    return support.spaces_of(domain), gaps.min()


def strip(name, n):
    """A mesh for a problem in x alone, on (0, 1): jittered simplices, or uneven boxes."""
    dim = (1, 2, 2, 3, 3)[CELLS.index(name)]
    return _bricks(dim, n) if name in ("quadrilateral", "hexahedron") else support.slab(dim, n, 2)


@support.shared
def _bricks(dim, n):
    name = ("quadrilateral", "hexahedron")[dim - 2]
    create = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2]
    x, cells = support.arrays(create(MPI.COMM_SELF, *[n, 2, 2][:dim], mesh.CellType[name]))
    x[:, 0] += 0.2 / n * np.sin(8 * np.pi * x[:, 0])
    x[:, 1:] = 2 * x[:, 1:] ** 1.3 / n
    return support.mesh_from(x, cells, name=name)


def along(domain, speed):
    return ufl.as_vector([speed, 0, 0][: domain.topology.dim])


def profile(solution):
    """The vertices' first coordinates in rising order, and the values there, on every rank."""
    space = solution.continuous.function_space
    n = space.dofmap.index_map.size_local
    rows = [space.tabulate_dof_coordinates()[:n, 0], solution.continuous.x.array[:n]]
    x, u = np.hstack(COMM.allgather(rows))
    return np.sort(x), u[np.argsort(x)]


def run(problem, initial, dt, steps, capacity=1.0, **options):
    """All solutions. Each is held to its bounds, and the last to its balance in every cell."""
    stepper = bpeg.TimeStepper(problem, initial, dt, capacity=capacity, monitor=False, **options)
    solutions = [stepper.step() for _ in range(steps)]
    for solution in solutions:
        support.assert_bounded(solution, *solution.report.bounds)
        assert solution.report.conservation_error < 1e-10
    weights = ([0, -1, 1], [0.5, -2, 1.5])[stepper.order - 1]
    rates = [constant(problem.mesh, -capacity * weight / dt) for weight in weights]
    gains = [rate * solution.u for rate, solution in zip(rates, solutions[-3:], strict=True)]
    assert support.Balance(solutions[-1].flux, *gains)() < 1e-10
    return solutions


def extremes(solutions):
    spans = np.array([support.span(solution.u) for solution in solutions])
    return spans.min(), spans.max()


def blocks(random, dim, low, high):
    """A function that is `low` or `high` on blocks of random size."""
    waves, phases = random.uniform(2, 12, (dim, 1)), random.uniform(0, 7, (dim, 1))
    return lambda x: np.where(np.sin(waves * x[:dim] + phases).prod(axis=0) > 0, high, low)


def overshoot(seed, name, scheme, steps=20, **options):
    """How far the solution leaves the range of its data, as a share of that range.

    The problem is random, with bounds ten times as wide, on a mesh without obtuse angles.
    """
    random = np.random.default_rng(seed)
    spaces, h = graded(name, seed % 2)
    domain, dim = spaces.mesh, spaces.mesh.topology.dim
    size = 10 ** random.uniform(-6, 6)
    low = size * random.uniform(-3, 3)
    high, peclet = low + size, 10 ** random.uniform(-1.5, 4)
    data = {"diffusion": h / (2 * peclet), "bounds": (low - 4.5 * size, high + 4.5 * size)}
    if moves := random.random() < 0.7:
        b, x = random.normal(size=dim), ufl.SpatialCoordinate(domain)
        data["velocity"] = b / np.linalg.norm(b)
        if dim > 1 and random.random() < 0.4:
            data["velocity"] = 1.4 * ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0][:dim])
    if random.random() < 0.4 or (scheme == "steady" and not moves):
        rate = 10 ** random.uniform(-2, 0) / h
        source = cellwise(domain, blocks(random, dim, rate * low, rate * high))
        data |= {"reaction": rate, "source": source}
    wall = blocks(random, dim, low, high)
    if moves or random.random() < 0.5:
        bcs = [bpeg.Dirichlet(wall)]
        if dim > 1 and isinstance(data.get("velocity"), np.ndarray) and random.random() < 0.5:
            inlet = 1.0 * (b[:, None] < 0)
            bcs = [bpeg.Dirichlet(wall, support.at(k, inlet[k, 0])) for k in range(dim)]
    else:
        bcs = [bpeg.Robin(constant(domain, 10 ** random.uniform(-2, 1)), wall)]
    problem = bpeg.Problem(domain, bcs=bcs, **data)
    if scheme == "steady":
        solutions = [bpeg.solve(problem, **options)]
    else:
        longest = min(
            h if moves else np.inf, h**2 / data["diffusion"], 1 / data.get("reaction", 1e-99)
        )
        dt = longest * 10 ** (
            random.uniform(-3, 3) if scheme != "bdf2" else min(random.uniform(-2, 1), 0)
        )
        initial = blocks(random, dim, low, high)
        initial = cellwise(domain, initial) if random.random() < 0.5 else initial
        stepper = bpeg.TimeStepper(problem, initial, dt, scheme=scheme, monitor=False, **options)
        solutions = [stepper.step() for _ in range(steps)]
    least, most = extremes(solutions)
    return max(low - least, most - high) / size


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    worst = 0.0
    for name, scheme in product(CELLS, SCHEMES):
        found = max(overshoot(seed, name, scheme) for seed in range(int([*sys.argv, 60][1])))
        worst = max(worst, found)
        if COMM.rank == 0:
            print(f"{name:14} {scheme:15} {found:.2%}", flush=True)
    sys.exit(int(worst > 0.005))
