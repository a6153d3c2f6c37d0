"""Meshes for the tests, and measurements that use only UFL and the returned functions."""

from functools import lru_cache, wraps

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, la, mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.io.reading import meshes
from bpeg_dolfinx.topology.spaces import spaces_of

COMM = MPI.COMM_WORLD
AT_VERTICES = ufl.dx(scheme="vertex", degree=1)


MADE = {}
"""The meshes that are shared. Each holds some twenty of MPICH's 2,048 communicators."""


def shared(make):
    """Make each mesh and its spaces once: with more ranks than cores, that is most of a test."""

    @wraps(make)
    def get(*args):
        key = make, *(id(arg) if isinstance(arg, MPI.Comm) else arg for arg in args)
        MADE[key] = spaces = MADE.pop(key, None) or spaces_of(make(*args))
        if len(MADE) > 30:
            del MADE[next(iter(MADE))]  # The one that was used longest ago
        return spaces.mesh

    return get


def new_unit_mesh(dim, n, comm=COMM):
    if dim == 1:
        return mesh.create_unit_interval(
            comm, n, partitioner=meshes.partitioner() if n == 1 else None
        )
    return mesh.create_unit_square(comm, n, n) if dim == 2 else mesh.create_unit_cube(comm, n, n, n)


unit_mesh = shared(new_unit_mesh)


def arrays(domain):
    """The points and cells of a mesh that lives on one rank."""
    return domain.geometry.x[:, : domain.geometry.dim].copy(), domain.geometry.dofmaps[0].copy()


def mesh_from(x, cells, comm=COMM, owner=None, name=None):
    """A ghosted mesh. `owner` gives each cell's rank, in place of the partitioner."""
    dim = cells.shape[1] - 1
    name = name or ("interval", "triangle", "tetrahedron")[dim - 1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=(x.shape[1],)))
    partitioner = meshes.partitioner()
    if owner is not None and comm.size > 1:
        facet = {"quadrilateral": 2, "hexahedron": 4}.get(name, dim)
        ranks = [
            [mine, *{owner[j] for j, b in enumerate(cells) if len({*a} & {*b}) == facet} - {mine}]
            for a, mine in zip(cells, owner, strict=True)
        ][: len(cells) if comm.rank == 0 else 0]
        offsets = np.cumsum([0, *map(len, ranks)], dtype=np.int32)
        destinations = np.array([r for row in ranks for r in row], dtype=np.int32)

        def partitioner(*args):
            return graph.adjacencylist(destinations, offsets)._cpp_object

    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    return mesh.create_mesh(comm, cells.astype(np.int64), element, x, partitioner=partitioner)


def torn(x, cells, name, at, gap):
    """The same mesh, but its cells beyond x = `at` lie `gap` further on, across a seam."""
    shift = gap * np.eye(x.shape[1])[0]
    cells = cells + len(x) * (x[cells, 0].mean(axis=1, keepdims=True) > at)
    used, cells = np.unique(cells, return_inverse=True)
    return bpeg.periodic(mesh_from(np.vstack([x, x + shift])[used], cells, name=name), shift)


@shared
def jittered(dim, n, seed=0, comm=COMM):
    """The unit box with its inner vertices moved, and each cell's vertices in random order."""
    random = np.random.default_rng(seed)
    x, cells = arrays(unit_mesh(dim, n, MPI.COMM_SELF))
    x += random.uniform(-0.2, 0.2, x.shape) / n * ((x > 1e-9) & (x < 1 - 1e-9))
    return mesh_from(x, random.permuted(cells, axis=1), comm)


@shared
def slab(dim, n, across=3):
    """A jittered box, 1 long and `across` cells wide. The planes x = k / 8 stay flat."""
    random, counts = np.random.default_rng(n), [n, across, across][:dim]
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    x, cells = arrays(create(MPI.COMM_SELF, *counts))
    fixed = np.isclose(x, np.round(x))
    fixed[:, 0] = np.isclose(8 * x[:, 0], np.round(8 * x[:, 0]))
    x = (x * counts + random.uniform(-0.2, 0.2, x.shape) * ~fixed) / n
    return mesh_from(x, random.permuted(cells, axis=1))


@shared
def hollow_square(n, comm=COMM):
    """The unit square without [4/9, 5/9]^2; n is a multiple of 9."""
    x, cells = arrays(unit_mesh(2, n, MPI.COMM_SELF))
    cells = cells[(abs(x[cells].mean(axis=1) - 0.5) > 1 / 18).any(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    return mesh_from(x[used], cells.reshape(-1, 3), comm)


@lru_cache(maxsize=8)
def space_of(domain, family, degree):
    return fem.functionspace(domain, (family, degree))


def cellwise(domain, values):
    """A DG0 Function from a callable, or from one value for each cell of the input."""
    f = fem.Function(space_of(domain, "DG", 0))
    if callable(values):
        f.interpolate(values)
    else:
        f.x.array[f.function_space.dofmap.list[:, 0]] = values[domain.topology.original_cell_index]
    return f


def nodal(domain, values):
    """A P1 Function from a callable, or from one value for each vertex of the input."""
    f = fem.Function(space_of(domain, "Lagrange", 1))
    if callable(values):
        f.interpolate(values)
    else:
        nodes = domain.geometry.input_global_indices[domain.geometry.dofmaps[0]]
        f.x.array[f.function_space.dofmap.list] = values[nodes]
    return f


def at(axis, position):
    return lambda x: np.isclose(x[axis], position, rtol=1e-9, atol=1e-15)


def layer_source(dim, width=1.0):
    return lambda x: 1.0 * (abs(x[:dim] / width - 0.5) > 0.25).any(axis=0)


def interior_layer(domain, diffusion=1e-7):
    source = layer_source(domain.topology.dim)
    bcs = [bpeg.Dirichlet(0.0)]
    return bpeg.Problem(
        domain, diffusion=diffusion, reaction=1.0, source=source, bcs=bcs, bounds=(0, 1)
    )


def peak(values, comm=COMM):
    return comm.allreduce(float(np.max(values, initial=-np.inf)), MPI.MAX)


def span(u):
    """The extremes of a P1 or DG1 Function, which it takes at vertices."""
    comm = u.function_space.mesh.comm
    return -peak(-u.x.array, comm), peak(u.x.array, comm)


def distance(f, g):
    return peak(abs(f.x.array - g.x.array), f.function_space.mesh.comm)


def integral(expression, domain, measure=None):
    form = fem.form(expression * (measure or ufl.dx(domain)))
    return domain.comm.allreduce(fem.assemble_scalar(form))


def l2(expression, domain):
    return np.sqrt(integral(ufl.inner(expression, expression), domain, ufl.dx(domain, degree=6)))


def rates(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def fisher_speed(start, end):
    """The mean speed of a Fisher-KPP front, by Bramson's lag and Ebert and van Saarloos's term."""
    t = np.array([start, end])
    return np.diff(2 * t - 1.5 * np.log(t) - 3 * np.sqrt(np.pi / t))[0] / (end - start)


def cell_integrals(expression, domain, dx=ufl.dx):
    space = space_of(domain, "DG", 0)
    vector = fem.assemble_vector(fem.form(expression * ufl.TestFunction(space) * dx))
    return vector.array[: space.dofmap.index_map.size_local].copy()


def imbalance(solution, *gains, dx=ufl.dx):
    """How far `div flux = sum of gains` misses in a cell, over the largest sum of its terms."""
    q, domain = solution.flux, solution.flux.function_space.mesh
    terms = [cell_integrals(gain, domain, dx) for gain in gains]
    residual = cell_integrals(ufl.div(q), domain) - sum(terms)
    # |q| h^(d-1) is, to a factor of order 1, the sum of the cell's facet fluxes.
    through = cell_integrals(ufl.sqrt(ufl.dot(q, q)) / ufl.CellDiameter(domain), domain)
    return peak(abs(residual), domain.comm) / peak(through + sum(map(abs, terms)), domain.comm)


class Balance:
    """Like `imbalance`, with the facet fluxes themselves as terms, as stretched cells need.

    It is compiled once for its `flux` and the gains' Functions, which can then be refilled.
    """

    def __init__(self, flux, *gains, at_vertices=False):
        domain = flux.function_space.mesh
        v, n = ufl.TestFunction(space_of(domain, "DG", 0)), ufl.FacetNormal(domain)
        size = abs(ufl.dot(flux, n)) * v
        self.through = fem.form((size("+") + size("-")) * ufl.dS + size * ufl.ds)
        dx = AT_VERTICES if at_vertices else ufl.dx
        self.terms = fem.form([-ufl.div(flux) * v * ufl.dx, *(gain * v * dx for gain in gains)])

    def __call__(self, round_off=0.0):
        through = fem.assemble_vector(self.through)
        through.scatter_reverse(la.InsertMode.add)
        owned, comm = through.index_map.size_local, self.through.mesh.comm
        terms = [fem.assemble_vector(term).array[:owned] for term in self.terms]
        residual = peak(np.maximum(abs(sum(terms)) - round_off, 0.0), comm)
        self.size = peak(through.array[:owned] + sum(map(abs, terms[1:])), comm)
        self.gained = comm.allreduce(float(np.sum(terms[1:])))
        return residual and residual / self.size


def at_midpoints(expression, domain):
    """Its value in the middle of each owned cell."""
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    return fem.Expression(expression, np.full((1, dim), 1 / (dim + 1))).eval(domain, cells)[:, 0]


def assert_bounded(solution, a, b):
    low, high = span(solution.u)
    slack = 1e-12 * max(abs(low), abs(high))
    assert a is None or low >= a - slack
    assert b is None or high <= b + slack
    assert (solution.report.min, solution.report.max) == (low, high)


def assert_guarantees(solution, bounds, *gains):
    assert_bounded(solution, *bounds)
    assert imbalance(solution, *gains) < 1e-10
    assert solution.report.conservation_error < 1e-10


def constant(domain, value):
    """Numbers go into forms as Constants, so that all tests share the compiled code."""
    return fem.Constant(domain, np.asarray(value, dtype=float))


def by_position(f):
    """All values of a P1 or DG0 Function, in an order that does not depend on the partition."""
    space = f.function_space
    n = space.dofmap.index_map.size_local
    rows = np.column_stack([space.tabulate_dof_coordinates()[:n], f.x.array[:n]])
    rows = np.vstack(space.mesh.comm.allgather(rows))
    keys = np.round(rows[:, :3] / abs(rows[:, :3]).max(), 9)
    return rows[np.lexsort(keys.T), 3]


@shared
def boxes(dim, n, distortion=0.25, smooth=False):
    """Quadrilaterals or hexahedra on the unit box, each turned or mirrored at random.

    The planes x = k / 4 stay flat, unless the distortion is a smooth map.
    """
    random, name = np.random.default_rng(n), ("quadrilateral", "hexahedron")[dim - 2]
    create = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2]
    x, cells = arrays(create(MPI.COMM_SELF, *[n] * dim, mesh.CellType[name]))
    if smooth:
        x += distortion / 4 * np.sin(2 * np.pi * x).prod(axis=1)[:, None] * [1, -0.7, 0.5][:dim]
    else:
        fixed = np.isclose(x, np.round(x))
        fixed[:, 0] = np.isclose(4 * x[:, 0], np.round(4 * x[:, 0]))
        x += random.uniform(-0.8, 0.8, x.shape) * distortion / n * ~fixed
    bits = (np.arange(2**dim)[:, None] >> np.arange(dim)) & 1
    strides = 1 << random.permuted(np.tile(np.arange(dim), (len(cells), 1)), axis=1)
    order = (strides @ bits.T) ^ random.integers(2**dim, size=(len(cells), 1))
    return mesh_from(x, np.take_along_axis(cells, order, 1), name=name)


@shared
def sphere(n, name="triangle"):
    """The unit sphere, from a cube with n cells along each edge. Its cells are not oriented."""
    cube = mesh.create_unit_cube(
        MPI.COMM_SELF, n, n, n, mesh.CellType["tetrahedron" if name == "triangle" else "hexahedron"]
    )
    cube.topology.create_connectivity(2, 3)
    used, cells = np.unique(
        mesh.entities_to_geometry(cube, 2, mesh.exterior_facet_indices(cube.topology)),
        return_inverse=True,
    )
    x = np.tan(np.pi / 2 * (cube.geometry.x[used] - 0.5))
    return mesh_from(
        x / np.linalg.norm(x, axis=1)[:, None],
        cells.reshape(12 * n * n // (1 + (name != "triangle")), -1),
        name=name,
    )


def assert_budget_closes(budget, size):
    """To 1e-10 of its entries, or of the `size` of one cell's terms where those all but cancel."""
    gains = [budget.source, budget.reaction, budget.open_boundary, budget.limiter]
    gains += [*budget.bcs, *budget.point_sources]
    scale = sum(map(abs, gains)) + abs(budget.storage) + size
    gap = abs(budget.storage - sum(gains))
    assert gap <= 1e-10 * scale, f"the budget closes to {gap / scale:.1e}\n{budget}"
    return 1e-10 * scale
