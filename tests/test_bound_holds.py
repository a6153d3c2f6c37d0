"""Each step of the error bound's proof, on a problem that breaks the bound without it."""

import numpy as np
import pytest
import support
import ufl
from random_bounds import check
from scipy.integrate import quad
from support import at, unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.sampling import polynomials

pytestmark = pytest.mark.filterwarnings("ignore:.*narrower than the mesh")

LEFT, RIGHT = at(0, 0), at(0, 1)
ACROSS = [bpeg.Dirichlet(0.0, LEFT), bpeg.Dirichlet(1.0, RIGHT)]


def error_along_x(solution, n, diffusion, inflow, breaks=()):
    """If the exact `diffusion u'` is `inflow`, and the solution varies along x alone."""
    x = np.zeros((n + 1, solution.u.function_space.mesh.geometry.dim))
    x[:, 0] = ticks = np.linspace(0, 1, n + 1)
    cells = zip(ticks, ticks[1:], n * np.diff(solution.at(x)), strict=False)

    def square(p, slope):
        return (inflow(p) - diffusion(p) * slope) ** 2 / diffusion(p)

    return np.sqrt(
        sum(
            quad(square, a, b, (s,), points=[p for p in breaks if a < p < b] or None)[0]
            for a, b, s in cells
        )
    )


def assert_bound(solution, error, most):
    estimate = solution.error_estimate()
    assert estimate.guaranteed, estimate
    assert error <= estimate.total <= most * error


@pytest.mark.ranks(1, 2, 3, only=["1-0.0001"])
@pytest.mark.parametrize(("dim", "biot"), [(1, 1e-4), (1, 1e-8), (2, 1e-6)])
def test_an_imbalance_has_to_leave_through_a_weak_wall(dim, biot):
    plate, depth = unit_mesh(1, 20) if dim == 1 else support.boxes(2, 20, 0.0), 0.025
    source = ufl.exp(-ufl.SpatialCoordinate(plate)[0] / depth) / depth
    wall = [bpeg.Robin(biot, 0.0, RIGHT)]
    solution = bpeg.solve(
        bpeg.Problem(plate, diffusion=1.0, source=source, bcs=wall), quadrature_degree=3
    )
    inside = error_along_x(solution, 20, np.ones_like, lambda p: np.exp(-p / depth) - 1)
    on_the_wall = biot**0.5 * (solution.at([[1, 0.5][:dim]])[0] - 1 / biot)
    assert abs(on_the_wall) > inside
    assert_bound(solution, np.hypot(inside, on_the_wall), 1.6)


@pytest.mark.ranks(1, 2, only=["0.01-1.3"])
@pytest.mark.parametrize(("least", "most"), [(1e-2, 1.3), (1e-6, 50)])
def test_a_barrier_in_a_p1_diffusion(least, most):
    bar = unit_mesh(1, 20)
    k = support.nodal(bar, lambda x: np.where(abs(x[0] - 0.5) < 0.02, least, 1.0))
    solution = bpeg.solve(bpeg.Problem(bar, diffusion=k, bcs=ACROSS))
    # The error's square is the solution's energy less the exact one's, which is the exact flux.
    exact = 1 / (0.9 - 0.1 * np.log(least) / (1 - least))
    energy = support.integral(k * ufl.grad(solution.continuous) ** 2, bar)
    assert_bound(solution, np.sqrt(energy - exact), most)


def test_a_polynomial_that_dips_between_the_points():
    bar = unit_mesh(1, 2)
    k = (ufl.SpatialCoordinate(bar)[0] - 0.25001) ** 2 + 1e-8
    estimate = bpeg.solve(bpeg.Problem(bar, diffusion=k, bcs=ACROSS)).error_estimate()
    assert not estimate.guaranteed and "diffusion varies too much" in str(estimate)


@pytest.mark.parametrize("given", ["UFL", "callable"])
@pytest.mark.parametrize("place", [0.5003, 0.5251, 0.5495])
def test_a_source_that_steps_where_two_rules_agree(given, place):
    bar, biot = unit_mesh(1, 20), 1e-6
    source = {
        "UFL": ufl.conditional(ufl.SpatialCoordinate(bar)[0] < place, 1.0, 0.0),
        "callable": lambda x: 1.0 * (x[0] < place),
    }[given]
    wall = [bpeg.Robin(biot, 0.0, RIGHT)]
    solution = bpeg.solve(bpeg.Problem(bar, diffusion=1.0, source=source, bcs=wall))
    estimate = solution.error_estimate()
    assert estimate.guaranteed
    assert estimate.total >= biot**0.5 * abs(solution.at([1.0])[0] - place / biot)


@pytest.mark.parametrize("coordinates", ["cylindrical", "spherical"])
def test_a_callables_total_has_the_radial_weight(coordinates):
    biot, power = 1e-8, 1 + (coordinates == "spherical")

    def source(x):
        return np.exp(-(((x[0] - 0.1) * 16) ** 2))

    wall = [bpeg.Robin(biot, 0.0, RIGHT)]
    solution = bpeg.solve(
        bpeg.Problem(
            unit_mesh(1, 8), diffusion=1.0, source=source, bcs=wall, coordinates=coordinates
        )
    )
    exact = quad(lambda r: r**power * source([r]), 0, 1, epsabs=0)[0] / biot
    assert_bound(
        solution, np.sqrt(2 * np.pi * power * biot) * abs(solution.at([1.0])[0] - exact), 3
    )


@pytest.mark.ranks(1, 2)
def test_spot_checks_among_many_cells(monkeypatch):
    monkeypatch.setattr(polynomials, "FEW", 100)
    monkeypatch.setattr(polynomials, "_SPOT_CHECKS", 200)

    def estimate(source):
        problem = bpeg.Problem(
            unit_mesh(2, 20), diffusion=1.0, source=source, bcs=[bpeg.Robin(0.01, 0.0)]
        )
        return bpeg.solve(problem).error_estimate()

    assert "features that its samples miss" in str(estimate(lambda x: 1.0 * (x[0] < 0.5025)))
    assert estimate(lambda x: 1.0 * (np.hypot(*x[:2]) < 0.7)).guaranteed
    assert estimate(lambda x: np.exp(x[0]) * (x[1] < 0.5)).guaranteed


def test_callables_cancel_at_rest():
    def rate(x):
        return 1.0 + 9 * (x[0] + x[1] / 3 > 0.43)

    problem = bpeg.Problem(
        unit_mesh(2, 4), diffusion=1e-3, reaction=rate, source=lambda x: 300 * rate(x)
    )
    assert support.span(bpeg.solve(problem).u) == pytest.approx((300, 300), rel=1e-9)


def test_a_narrow_source_that_the_solve_misses():
    bar = unit_mesh(1, 4)
    source = ufl.max_value(0, 1 - abs(ufl.SpatialCoordinate(bar)[0] - 0.36) / 0.01) / 0.01
    solution = bpeg.solve(
        bpeg.Problem(bar, diffusion=1.0, source=source, bcs=[bpeg.Dirichlet(0.0)])
    )

    def inflow(p):
        s = np.clip((p - 0.36) / 0.01, -1, 1)
        return 0.64 - (0.5 + s - s * abs(s) / 2)

    assert solution.integral() == 0
    assert_bound(solution, error_along_x(solution, 4, np.ones_like, inflow, (0.35, 0.37)), 8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("dim", "wall"),
    [
        (2, lambda x: 2 * x[1] + (x[1] > 0.43)),
        (2, lambda x: np.sin(5 * x[1]) + 1e-2 * np.sign(x[1] - 0.375)),
        (3, lambda x: np.sin(3 * x[1]) + 0.1 * (x[1] + x[2] / 3 > 0.43)),
    ],
    ids=["on a ramp", "small and at a round number", "3D"],
)
def test_dirichlet_data_that_jumps(dim, wall):
    problem = bpeg.Problem(unit_mesh(dim, 4), diffusion=1.0, bcs=[bpeg.Dirichlet(wall, LEFT)])
    estimate = bpeg.solve(problem).error_estimate()
    assert not estimate.guaranteed and "Dirichlet data jumps" in str(estimate)


def test_dirichlet_data_that_the_nodes_of_the_lifting_miss():
    """The discrete solution is zero, and the exact one is `sin(k y) exp(-k x)`."""
    k = 32 * np.pi
    wall = bpeg.Dirichlet(lambda x: np.sin(k * x[1]) * np.exp(-k * x[0]))
    solution = bpeg.solve(bpeg.Problem(unit_mesh(2, 8), diffusion=1.0, bcs=[wall], bounds=(-1, 1)))
    assert_bound(solution, np.sqrt(k / 2), 2)


@pytest.mark.ranks(1, 2)
def test_a_part_of_the_mesh_with_a_given_mean():
    """The exact flux is `sin(10 pi x)`, on the left half alone."""
    bar, k = unit_mesh(1, 20), 10 * np.pi
    source = k * ufl.cos(k * ufl.SpatialCoordinate(bar)[0])
    problem = bpeg.Problem(
        bar, diffusion=1.0, source=source, cells=lambda x: x[0] < 0.5, bounds=(None, None)
    )
    solution = bpeg.solve(problem, mean=1.0)
    exact = ufl.cos(k * ufl.SpatialCoordinate(bar)[0]) / k
    half = support.cellwise(bar, lambda x: 1.0 * (x[0] < 0.5))
    square = support.integral(half * ufl.grad(exact - solution.u) ** 2, bar, ufl.dx(bar, degree=20))
    assert_bound(solution, np.sqrt(square), 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_random_problems():
    found = [check(seed)[1] for seed in range(12)]
    assert sum(not isinstance(ratio, str) for ratio in found) >= 6
