"""The benchmark problems, stated once for us and for the peers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

import bpeg_dolfinx as bpeg

Field = Callable[[np.ndarray], np.ndarray]


def zero(x: np.ndarray) -> np.ndarray:
    return np.zeros(x.shape[1])


@dataclass(frozen=True)
class Case:
    """`div(b u - K grad u) + mu u = f` with Dirichlet data; with `initial`, its time steps."""

    make_mesh: Callable[[int], mesh.Mesh]
    diffusion: float | np.ndarray
    reaction: float
    source: Field | None
    wall: Field | None
    bounds: tuple[float, float | None]
    initial: Field | None = None
    dt: float = 0.0
    velocity: np.ndarray | None = None
    changes: bool = False
    """Whether the velocity is a new one at every step."""

    def problem(self, domain: mesh.Mesh, velocity: fem.Constant | None = None) -> bpeg.Problem:
        return bpeg.Problem(
            domain,
            diffusion=self.diffusion,
            reaction=self.reaction,
            source=self.source or 0.0,
            bcs=[bpeg.Dirichlet(self.wall or 0.0)],
            bounds=self.bounds,
            velocity=self.velocity if velocity is None else velocity,
        )


def square(n: int) -> mesh.Mesh:
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n)


def quadrilaterals(n: int) -> mesh.Mesh:
    return mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)


def cube(n: int) -> mesh.Mesh:
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)


def hollow_square(n: int) -> mesh.Mesh:
    """The unit square without [4/9, 5/9]^2; `n` is a multiple of 9."""
    x, cells = np.zeros((0, 2)), np.zeros((0, 3), dtype=np.int64)
    if MPI.COMM_WORLD.rank == 0:
        whole = mesh.create_unit_square(MPI.COMM_SELF, n, n).geometry
        x, cells = whole.x[:, :2], whole.dofmaps[0]
        used, cells = np.unique(
            cells[~inside(1 / 18, x[cells].mean(axis=1).T)], return_inverse=True
        )
        x, cells = x[used], cells.reshape(-1, 3)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(MPI.COMM_WORLD, cells, element, x, partitioner)


def inside(half_width: float, x: np.ndarray) -> np.ndarray:
    """Whether points lie in a box around the centre."""
    return (abs(x - 0.5) < half_width).all(axis=0)


def layer(dim: int, diffusion: float) -> Case:
    make_mesh = square if dim == 2 else cube
    return Case(make_mesh, diffusion, 1.0, lambda x: 1.0 * ~inside(0.25, x[:dim]), None, (0, 1))


def anisotropic(ratio: float) -> Case:
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    turn = np.array([[cos, sin], [-sin, cos]])
    tensor = turn @ np.diag([ratio, 1.0]) @ turn.T
    return Case(hollow_square, tensor, 0.0, None, lambda x: 2.0 * inside(0.25, x[:2]), (0, 2))


def pulse(dt: float) -> Case:
    return Case(square, 1e-3, 0.0, None, None, (0, None), lambda x: 1.0 * inside(0.125, x[:2]), dt)


CASES = {
    "layer 1e-7": layer(2, 1e-7),
    "layer 1e-3": layer(2, 1e-3),
    "layer 3D": layer(3, 1e-7),
    "layer quads": replace(layer(2, 1e-7), make_mesh=quadrilaterals),
    "convection": Case(
        square,
        1e-6,
        0.0,
        None,
        lambda x: 1.0 * (x[1] > 0.7) * (x[0] < 1),
        (0, 1),
        velocity=np.array([0.5, -0.866]),
    ),
    "hollow 100": anisotropic(100),
    "hollow 1000": anisotropic(1000),
    "pulse 1e-2": pulse(1e-2),
    "pulse 1e-4": pulse(1e-4),
    "pulse, carried": replace(pulse(1.4e-3), diffusion=1e-6, velocity=np.array([0.5, -0.866])),
}
CASES["pulse, new velocity"] = replace(CASES["pulse, carried"], changes=True)
TURNED = np.array([[1.0, 1e-3], [-1e-3, 1.0]])
"""From one such velocity to the next."""


@dataclass(frozen=True)
class Kinetics:
    """Time steps of `a + b <-> c` in a closed box, from two plumes that overlap."""

    rate: float
    dt: float = 0.01
    diffusion: tuple[float, ...] = (1e-2, 5e-3, 2e-3)
    make_mesh = staticmethod(square)

    def sources(self, domain: mesh.Mesh, a: Expr, b: Expr, c: Expr) -> list[Expr]:
        net = fem.Constant(domain, self.rate) * (a * b - 0.1 * c)
        return [-net, -net, net]

    @property
    def initial(self) -> list[Field]:
        def plume(centre: float) -> Field:
            return lambda x: np.maximum(1 - ((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2) / 0.09, 0)

        return [plume(0.35), plume(0.65), zero]


SYSTEMS = {"species 1e2": Kinetics(1e2), "species 1e5": Kinetics(1e5)}
