"""Bounds and cell balance with default options, in any units and on any partition."""

from mpi4py import MPI

import numpy as np
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from support import COMM, assert_guarantees, at, by_position, cellwise, constant, span, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2)

METHODS = ["newton", "richardson"]


def hot_wall(domain):
    walls = [
        bpeg.Dirichlet(0.0, lambda x: at(0, 1)(x) | at(1, 0)(x) | at(1, 1)(x)),
        bpeg.Dirichlet(1.0, at(0, 0)),
    ]
    return bpeg.Problem(domain, diffusion=1e-7, reaction=1.0, bcs=walls, bounds=(0, 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dim", "n"), [(1, 16), (2, 16), (3, 4)])
def test_interior_layer(dim, n, method):
    domain = unit_mesh(dim, n)
    solution = bpeg.solve(support.interior_layer(domain), method=method)
    assert_guarantees(solution, (0, 1), cellwise(domain, support.layer_source(dim)), -solution.u)
    assert solution.report.limited_vertices > 0
    # The coarse cube does not reach the upper bound, which leaves room for a wiggle.
    assert solution.report.outer_iterations == 1 or dim == 3


def test_bounds_hold_at_dirichlet_vertices():
    solution = bpeg.solve(hot_wall(unit_mesh(2, 8)))
    assert_guarantees(solution, (0, 1), -solution.u)
    assert span(solution.u) == (0, 1)


def test_a_given_gamma_is_used_and_its_true_extremes_are_reported():
    solution = bpeg.solve(hot_wall(unit_mesh(2, 8)), gamma=10, length_scale=1)
    assert solution.report.min == span(solution.u)[0]
    assert -7e-5 < solution.report.min < -5e-5


def test_standard_eg_blocks_act_on_constants_as_the_form_does():
    problem = bpeg.Problem(unit_mesh(2, 2), diffusion=3.0, reaction=5.0, bcs=[bpeg.Dirichlet(0.0)])
    sizes, sums = [], []
    for row in bpeg.standard_eg_blocks(problem, beta=2, gamma=7, length_scale=1):
        for block in row:
            sizes.append(block.getSize())
            sums.append(COMM.allreduce(block.getValuesCSR()[2].sum()))
            block.destroy()
    assert sizes == [(9, 9), (9, 8), (8, 9), (8, 8)]
    # Between constants only the reaction is left, and for DG0 the penalty on the boundary.
    h = 0.5
    penalty = 7 * (3 + 5 * h**2) / h**2
    assert sums == pytest.approx([5, 5, 5, 5 + 4 * penalty])


def test_standard_eg_balances_but_leaves_the_bounds():
    domain = unit_mesh(2, 12)
    solution = bpeg.standard_eg(support.interior_layer(domain))
    assert span(solution.u) == pytest.approx((-0.28, 1.60), abs=0.01)
    source = cellwise(domain, support.layer_source(2))
    assert support.imbalance(solution, source, -solution.u) < 1e-10


@pytest.mark.parametrize("bcs", [[], [bpeg.Robin(2.0, 1.0, at(0, 0)), bpeg.Dirichlet(1, at(0, 1))]])
def test_without_bounds_the_split_solves_standard_eg(bcs):
    problem = bpeg.Problem(
        support.jittered(2, 6),
        diffusion=0.1,
        reaction=1.0,
        source=lambda x: np.sin(5 * x[0]) + x[1],
        bcs=bcs,
        bounds=(None, None),
    )
    split, coupled = bpeg.solve(problem, beta=1, gamma=10), bpeg.standard_eg(problem)
    assert support.distance(split.u, coupled.u) < 1e-9
    assert support.distance(split.flux, coupled.flux) < 1e-9


def layer_in_units(n, width, size, wall, bounds=None, comm=COMM):
    domain = support.new_unit_mesh(2, n, comm)
    domain.geometry.x[:] *= width
    layer = support.layer_source(2, width)
    return bpeg.Problem(
        domain,
        diffusion=1e-4 * width**2,
        reaction=1.0,
        source=lambda x: size * layer(x),
        bcs=[bpeg.Dirichlet(wall)],
        bounds=bounds,
    )


def scaled_layer(width, size):
    problem = layer_in_units(12, width, size, lambda x: size * (x[0] / width), (0, size))
    solution, layer = bpeg.solve(problem), support.layer_source(2, width)
    source = cellwise(problem.mesh, lambda x: size * layer(x))
    assert_guarantees(solution, (0, size), source, -solution.u)
    return solution


@pytest.mark.parametrize(
    ("width", "size"), [(1e-9, 1e-14), (1e-9, 1e24), (1e3, 1e-14), (1e3, 1e24)]
)
def test_any_units(width, size):
    unit, scaled = scaled_layer(1.0, 1.0), scaled_layer(width, size)
    assert by_position(scaled.continuous) / size == pytest.approx(
        by_position(unit.continuous), abs=1e-9
    )
    assert scaled.report.limited_vertices == unit.report.limited_vertices > 0
    wall = scaled.boundary_flux(at(0, 0)) / (size * width**2)
    assert wall == pytest.approx(unit.boundary_flux(at(0, 0)), 1e-8)
    assert scaled.boundary_flux() / (size * width**2) == pytest.approx(unit.boundary_flux(), 1e-8)


@pytest.mark.parametrize("options", [{}, {"gamma": 10}, {"method": "richardson"}])
@pytest.mark.parametrize("size", [1e-14, 1e24])
def test_any_units_and_ranks_with_any_options(size, options):
    def solve(width, size, comm):
        solution = bpeg.solve(layer_in_units(8, width, size, 0.0, comm=comm), **options)
        assert solution.report.bounds == (0, size)
        return by_position(solution.continuous) / size, by_position(solution.constant) / size

    (u1, u0), (v1, v0) = solve(1.0, 1.0, MPI.COMM_SELF), solve(1e3, size, COMM)
    assert abs(u1 - v1).max() < 1e-8
    assert abs(u0 - v0).max() <= 1e-6 * abs(u0).max()


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("layout", ["one rank has all", "scattered"])
@pytest.mark.parametrize("options", [{}, {"gamma": 10, "mass_correction": True}])
def test_awkward_partitions(layout, options):
    x, cells = support.arrays(unit_mesh(2, 8, MPI.COMM_SELF))
    owner = np.random.default_rng(1).integers(COMM.size, size=len(cells))
    if layout == "one rank has all":
        owner[:] = COMM.size - 1
    domain = support.mesh_from(x, cells, owner=owner)
    solution = bpeg.solve(support.interior_layer(domain), **options)
    serial = bpeg.solve(support.interior_layer(unit_mesh(2, 8, MPI.COMM_SELF)), **options)
    assert by_position(solution.continuous) == pytest.approx(
        by_position(serial.continuous), abs=1e-9
    )
    source = cellwise(domain, support.layer_source(2))
    assert support.imbalance(solution, source, -solution.u) < 1e-10
    assert len(set(COMM.allgather(str(solution.report)))) == 1


@pytest.mark.parametrize("options", [{}, {"gamma": 10}, {"method": "richardson"}])
@pytest.mark.parametrize("value", [0.0, 3.0])
@pytest.mark.parametrize("reaction", [0.0, 2.0])
@pytest.mark.parametrize("bounds", [None, (0, 3)])
def test_constant_solutions(value, reaction, bounds, options):
    problem = bpeg.Problem(
        support.jittered(2, 5),
        diffusion=1.0,
        reaction=reaction,
        source=reaction * value,
        bcs=[bpeg.Dirichlet(value)],
        bounds=bounds,
    )
    solution = bpeg.solve(problem, **options)
    assert span(solution.u) == pytest.approx((value, value), rel=1e-13, abs=0)
    assert solution.report.inner_iterations < 5


@pytest.mark.slow
@pytest.mark.ranks(1, 2, 3)
@pytest.mark.filterwarnings("ignore:Good conductors touch")
@settings(
    max_examples=(25, 8, 3)[min(COMM.size, 3) - 1], derandomize=True, deadline=None, database=None
)
@given(seed=st.integers(0, 10**6), dim=st.integers(1, 3), closed=st.booleans(), mass=st.booleans())
def test_rough_data_on_jittered_meshes(seed, dim, closed, mass):
    domain = support.jittered(dim, (20, 7, 3)[dim - 1], seed)
    random = np.random.default_rng(seed)
    cells, vertices = (domain.topology.index_map(d).size_global for d in (dim, 0))
    a, b = np.sort(random.normal(size=2)) * 10.0 ** random.integers(-9, 9)
    mu = 10 ** random.uniform(-2, 2, cells)
    reaction = cellwise(domain, mu)
    source = cellwise(domain, mu * random.choice([a, b], cells))
    wall = support.nodal(domain, random.choice([a, b], vertices))
    problem = bpeg.Problem(
        domain,
        diffusion=cellwise(domain, 10 ** random.uniform(-8, 0, cells)),
        reaction=reaction,
        source=source,
        bcs=[] if closed else [bpeg.Dirichlet(wall)],
        bounds=(a, b),
    )
    solution = bpeg.solve(problem, mass_correction=mass)
    assert_guarantees(solution, (a, b), source, -reaction * solution.u)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_mesh_of_one_cell(dim):
    corners = np.eye(dim + 1)[:, 1:]
    domain = support.mesh_from(corners, np.arange(dim + 1)[None], owner=[0])
    problem = bpeg.Problem(domain, diffusion=1.0, source=6.0, bcs=[bpeg.Dirichlet(1.0)])
    assert bpeg.solve(problem).boundary_flux() == pytest.approx((6, 3, 1)[dim - 1], rel=1e-12)


def test_one_sided_bounds_leave_the_other_side_alone():
    domain = unit_mesh(2, 12)
    data = {"diffusion": 1e-7, "reaction": 1.0, "source": support.layer_source(2)}
    above, below = (
        bpeg.solve(bpeg.Problem(domain, **data, bcs=[bpeg.Dirichlet(0)], bounds=b), monotone=False)
        for b in ((0, None), (None, 1))
    )
    assert span(above.u)[0] == 0 and span(above.u)[1] > 1.1
    assert span(below.u)[1] == 1 and span(below.u)[0] < -0.1


def test_solving_again_sees_new_data_and_leaves_old_solutions_alone():
    domain = unit_mesh(2, 6)
    k, level = constant(domain, 1.0), constant(domain, 1.0)
    reaction, gain = cellwise(domain, lambda x: 1 + x[0]), [1.0]

    def problem():
        return bpeg.Problem(
            domain,
            diffusion=k,
            reaction=reaction,
            source=lambda x: gain[0] * x[1],
            bcs=[bpeg.Dirichlet(level, at(0, 0)), bpeg.Robin(level, 2 * level, at(0, 1))],
        )

    solver = bpeg.Solver(problem())
    first = solver.solve()
    kept = first.u.copy(), first.flux.copy()
    for change in (
        lambda: setattr(k, "value", 1e-3),
        lambda: setattr(level, "value", 5.0),
        lambda: reaction.x.array.__imul__(3.0),
        lambda: gain.__setitem__(0, 40.0),
    ):
        change()
        again, fresh = solver.solve(), bpeg.solve(problem())
        assert support.distance(again.u, fresh.u) < 1e-8
        assert support.distance(again.flux, fresh.flux) < 1e-8
    assert support.distance(again.u, first.u) > 1
    assert support.distance(first.u, kept[0]) == support.distance(first.flux, kept[1]) == 0


def test_ghost_values_are_up_to_date():
    solution = bpeg.solve(support.interior_layer(support.jittered(3, 3)), gamma=10)
    for f in (solution.u, solution.continuous, solution.constant, solution.flux):
        refreshed = f.copy()
        refreshed.x.scatter_forward()
        assert support.distance(f, refreshed) == 0
