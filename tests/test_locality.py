"""Mass and flux stay where the physics puts them: on jittered meshes, and at either bound."""

import numpy as np
import pytest
import support
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import COMM, at, at_midpoints, cellwise, constant, integral, peak, slab

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2)

DIMS = pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])


class Side:
    """Turns a problem whose far field rests on the lower bound 0 into one on the upper bound 1."""

    def __init__(self, name):
        self.rest, self.sign = (0.0, 1.0) if name == "lower" else (1.0, -1.0)

    def __call__(self, value):
        return self.rest + self.sign * value

    def amount(self, solution, weight):
        domain = solution.u.function_space.mesh
        return self.sign * integral(weight * (solution.u - constant(domain, self.rest)), domain)

    def walls(self):
        return [bpeg.Dirichlet(self(1.0), at(0, 0)), bpeg.Dirichlet(self(0.0), at(0, 1))]


@pytest.fixture(params=["lower", "upper"])
def side(request):
    return Side(request.param)


def between(domain, start, end):
    return cellwise(domain, lambda x: 1.0 * ((x[0] > start) & (x[0] < end)))


def area(domain):
    return integral(constant(domain, 1.0), domain)


@DIMS
@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2"])
@pytest.mark.parametrize("monotone", [None, False])
def test_a_sealed_room_keeps_what_it_holds(dim, side, scheme, monotone):
    domain = slab(dim, 32)
    k = cellwise(domain, lambda x: np.where(abs(x[0] - 0.5) < 0.125, 1e-14, 1e-3))
    initial = cellwise(domain, lambda x: side(1.0 * (x[0] // 0.125 == 1) + 1e-3 * (x[0] > 0.625)))
    problem = bpeg.Problem(domain, diffusion=k, bounds=(0, 1))
    stepper = bpeg.TimeStepper(problem, initial, 0.01, scheme=scheme, monotone=monotone)
    first, *_, last = stepper.run(0.06)
    assert monotone is None or first.report.limited_vertices > 0
    kept = side.amount(last, between(domain, 0.5, 1)) / area(domain)
    assert kept == pytest.approx(0.375e-3, rel=1e-6)


@DIMS
def test_a_front_half_way_is_not_felt_at_the_outlet(dim, side):
    domain = slab(dim, 48, 2)
    problem = bpeg.Problem(
        domain, diffusion=1e-5, velocity=np.eye(dim)[0], bcs=side.walls()[:1], bounds=(0, 1)
    )
    *_, last = bpeg.TimeStepper(problem, side(0.0), 0.02, scheme="bdf2").run(0.3)
    assert last.boundary_flux(at(0, 1)) / area(domain) == pytest.approx(side.rest, abs=1e-10)
    # What has come in, and half a cell that the inlet's value fills at once.
    assert side.amount(last, constant(domain, 1.0)) / area(domain) == pytest.approx(0.3, abs=0.015)


@DIMS
def test_the_little_that_reaches_a_far_wall_flows_out(dim, side):
    domain = slab(dim, 96, 2)
    problem = bpeg.Problem(
        domain, diffusion=1.0, reaction=100.0, source=100 * side.rest, bcs=side.walls()
    )
    outflow = side.sign * bpeg.solve(problem).boundary_flux(at(0, 1)) / area(domain)
    assert outflow == pytest.approx(10 / np.sinh(10), rel=0.01)


@DIMS
@pytest.mark.parametrize("dt", [1e-5, 1e-3])
def test_nothing_leaves_a_membrane_in_the_first_instants(dim, side, dt):
    domain = slab(dim, 32)
    problem = bpeg.Problem(domain, diffusion=1.0, bcs=side.walls())
    first = bpeg.TimeStepper(problem, side(0.0), dt).step()
    assert abs(first.boundary_flux(at(0, 1))) < 1e-8 * area(domain)


@DIMS
def test_a_source_far_from_the_walls_sends_nothing_through_them(dim, side):
    domain = slab(dim, 32)
    source = cellwise(domain, lambda x: side(1.0 * (abs(x[0] - 0.5) < 0.125)))
    bcs = [bpeg.Dirichlet(side.rest, at(0, end)) for end in (0, 1)]
    solution = bpeg.solve(
        bpeg.Problem(domain, diffusion=1e-7, reaction=1.0, source=source, bcs=bcs)
    )
    assert solution.report.limited_vertices > 0
    assert max(abs(solution.boundary_flux(at(0, end))) for end in (0, 1)) < 1e-10 * area(domain)


@DIMS
@pytest.mark.ranks(1)
def test_a_well_produces_what_reaches_it(dim, side):
    """Between a strip that injects and one that produces, the speed is 1.

    The water in the first is mixed within its residence time w, so the tracer that leaves it is
    1 - exp(-t / w); likewise in the second. That makes 1 - (1 + s) exp(-s), s = (t - 1 + 2w) / w.
    """
    domain, w = slab(dim, 32, 2), 0.125
    into, out = (cellwise(domain, lambda x, k=k: (x[0] // w == k) / w) for k in (0, 7))
    flow = bpeg.solve(bpeg.Problem(domain, diffusion=1.0, reaction=1e-9, source=into - out))
    source = cellwise(domain, lambda x: side(1.0) * (x[0] < w) / w)
    tracer = bpeg.Problem(
        domain, diffusion=1e-6, velocity=flow.flux, source=source, reaction=out, bounds=(0, 1)
    )
    *_, last = bpeg.TimeStepper(tracer, side(0.0), 0.0125, scheme="bdf2").run(1.0)
    assert side.amount(last, out) / area(domain) == pytest.approx(1 - 3 * np.exp(-2), abs=0.006)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_the_five_spot_produces_the_analytic_fraction():
    domain = support.unit_mesh(2, 32)
    into = cellwise(domain, lambda x: 1024.0 * (x[:2] < 1 / 32).all(axis=0))
    out = cellwise(domain, lambda x: 1024.0 * (x[:2] > 31 / 32).all(axis=0))
    flow = bpeg.solve(bpeg.Problem(domain, diffusion=1.0, reaction=1e-9, source=into - out))
    tracer = bpeg.Problem(
        domain, diffusion=1e-6, velocity=flow.flux, source=into, reaction=out, bounds=(0, 1)
    )
    *_, last = bpeg.TimeStepper(tracer, 0.0, 0.02, scheme="bdf2").run(1.0)
    assert integral(out * last.u, domain) == pytest.approx(0.679, abs=0.015)


@pytest.mark.ranks(1, 2, slow=[2])
@DIMS
@pytest.mark.parametrize("sign", [1, -1], ids=["lower", "upper"])
def test_inward_drift_keeps_the_mass_in_long_steps(dim, sign):
    """The drift to the middle of a closed box ends in a Gaussian whose variance is D."""
    domain = slab(dim, 32, 2)
    x = ufl.SpatialCoordinate(domain)
    drift = ufl.as_vector([0.5 - x[0], *[0] * (dim - 1)])
    bcs = [bpeg.Robin(0.5, 0.0, at(0, end)) for end in (0, 1)]
    bounds = (0, None) if sign > 0 else (None, 0)
    problem = bpeg.Problem(domain, diffusion=2.5e-3, velocity=drift, bcs=bcs, bounds=bounds)
    for solution in bpeg.TimeStepper(problem, sign, 2.0).run(20.0):
        assert integral(solution.u, domain) == pytest.approx(sign * area(domain), rel=1e-10)
    assert max(map(abs, support.span(solution.u))) == pytest.approx(
        (2 * np.pi * 2.5e-3) ** -0.5, 0.06
    )


@pytest.mark.slow
def test_a_drift_into_a_limit_cycle_keeps_the_mass():
    x, cells = support.arrays(support.unit_mesh(2, 20, support.MPI.COMM_SELF))
    box = support.mesh_from(10 * x - 5, cells)
    x, y = ufl.SpatialCoordinate(box)
    q = (x**2 + y**2) / 2
    b = ufl.as_vector([x - 2 * y - q * (x - y), 2 * x + y - q * (x + y)])
    closed = bpeg.Robin(-ufl.dot(b, ufl.FacetNormal(box)), 0.0)
    problem = bpeg.Problem(
        box, diffusion=np.diag([1, 1e-8]), velocity=b, bcs=[closed], bounds=(0, None)
    )
    solution = bpeg.TimeStepper(problem, 0.01, 0.05).step()
    assert integral(solution.u, box) + 0.05 * solution.boundary_flux() == pytest.approx(
        1, rel=1e-10
    )
    assert integral(solution.u, box) == pytest.approx(1, abs=1e-2)


@settings(max_examples=18 if COMM.size == 1 else 6, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), dim=st.integers(1, 3), wall=st.booleans(), closed=st.booleans())
@pytest.mark.slow
def test_a_change_is_not_felt_behind_a_wall_or_far_away(seed, dim, wall, closed):
    """Two problems differ for x < 1/4 only; we look at x > 3/4."""
    domain, random = slab(dim, 64, 2), np.random.default_rng(seed)
    # Behind the wall it is steps that are compared, and far away steady states of decay length h.
    k = 1e-3 if wall else 10 ** random.uniform(-8, -4)
    diffusion = cellwise(domain, lambda x: np.where(wall & (abs(x[0] - 0.5) < 0.25), 1e-16, k))
    bcs = [] if closed else [bpeg.Dirichlet(0.5, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    far, levels, results = between(domain, 0.75, 1), random.integers(2, size=33), []
    for near in (0, 1):
        levels[:8] = near * random.integers(2, size=8)
        data = cellwise(domain, lambda x: 1.0 * levels[(32 * x[0]).astype(int)])
        terms = {} if wall else {"reaction": 1.0, "source": data}
        problem = bpeg.Problem(domain, diffusion=diffusion, bcs=bcs, bounds=(0, 1), **terms)
        results.append(
            [*bpeg.TimeStepper(problem, data, 0.01).run(0.03)][-1] if wall else bpeg.solve(problem)
        )
    a, b = results
    assert peak(abs(at_midpoints(far * (a.u - b.u), domain))) < 1e-10
    size = peak(abs(at_midpoints(a.flux, domain)))
    assert peak(abs(at_midpoints(far * (a.flux - b.flux), domain))) <= 1e-8 * size
