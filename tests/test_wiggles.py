"""Between the bounds, no extreme appears that the data does not feed."""

import numpy as np
import pytest
import support
import ufl
import wiggles
from dolfinx import mesh
from support import COMM, at, cellwise, constant, integral, unit_mesh
from wiggles import CELLS, COSTLY, SCHEMES, along, extremes, profile, run, strip

import bpeg_dolfinx as bpeg

every_cell = pytest.mark.parametrize("name", COSTLY)
both_ways = pytest.mark.parametrize("sign", [1, -1], ids=["rising", "falling"])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", CELLS)
@both_ways
def test_a_hot_wall_cools_nothing(name, sign):
    wall = bpeg.Dirichlet(sign * 1000.0, at(0, 0))
    problem = bpeg.Problem(strip(name, 24), diffusion=1e-5, bcs=[wall], bounds=(-2000, 2000))
    ours, galerkin = (
        min(sign * np.array(extremes(run(problem, sign * 300.0, 1.0, 3, monotone=monotone))))
        for monotone in (None, False)
    )
    assert galerkin < 200
    assert ours == pytest.approx(300, abs=0.005 * 700)


@every_cell
@both_ways
def test_three_levels_of_a_source(name, sign):
    domain = strip(name, 24)
    source = cellwise(domain, lambda x: sign * ((x[0] < 3 / 8) + (x[0] < 5 / 8) * 1.0) / 2)
    solution = bpeg.solve(bpeg.Problem(domain, diffusion=1e-7, reaction=1.0, source=source))
    support.assert_guarantees(solution, sorted((0, sign)), source, -solution.u)
    x, u = profile(solution)
    assert u[abs(x - 0.5) < 0.1] == pytest.approx(sign / 2, abs=0.005)


@every_cell
@both_ways
def test_a_heated_plate_loses_only_what_the_air_takes(name, sign):
    bcs = [bpeg.Neumann(sign * 1e8, at(0, 0)), bpeg.Robin(150.0, sign * 273.0, at(0, 1))]
    problem = bpeg.Problem(strip(name, 24), diffusion=5e3, bcs=bcs)
    solutions = run(problem, sign * 300.0, 0.1, 30, capacity=3e6)
    assert min(sign * np.array(extremes(solutions))) == pytest.approx(300, abs=0.5)
    # The surface of a half-space.
    rise = 2e8 * np.sqrt(3 / (np.pi * 5e3 * 3e6))
    assert max(sign * np.array(extremes(solutions))) - 300 == pytest.approx(rise, rel=0.06)


@every_cell
@pytest.mark.parametrize("upstream", [0, 1])
def test_traps_in_half_a_foil_leave_the_steady_flux_alone(name, upstream):
    domain = strip(name, 24)
    c, held = bpeg.Unknown(domain, "mobile"), bpeg.Unknown(domain, "held")
    sites = cellwise(domain, lambda x: 6.3e4 * (x[0] < 0.5))
    rate = 20 * c * (sites - held) - 2e4 * held
    walls = [bpeg.Dirichlet(1.0, at(0, upstream)), bpeg.Dirichlet(0.0, at(0, 1 - upstream))]
    mobile = bpeg.Problem(
        domain, unknown=c, diffusion=1.0, source=-rate, bcs=walls, bounds=(0, None)
    )
    trapped = bpeg.Problem(domain, unknown=held, diffusion=0.0, source=rate, bounds=(0, None))
    result = bpeg.solve(bpeg.System([mobile, trapped]), monitor=False)[c]
    area = integral(constant(domain, 1.0), domain)
    assert result.boundary_flux(at(0, 1 - upstream)) == pytest.approx(area, rel=1e-6)
    x, u = profile(result)
    assert u == pytest.approx(abs(1 - upstream - x), abs=1e-6)
    assert result.report.conservation_error < 1e-10


@pytest.mark.slow
@every_cell
@pytest.mark.parametrize(("head", "inflow"), [(-1.0, 1e-5), (-0.1, -1e-7)], ids=["rain", "sun"])
def test_sand_gets_wetter_in_rain_and_drier_in_the_sun(name, head, inflow):
    """Van Genuchten and Mualem's sand, in metres, lying on its side."""
    domain = strip(name, 24)
    h, n = bpeg.Unknown(domain, "head"), 2.68
    m, suction = 1 - 1 / n, -14.5 * ufl.min_value(h, -1e-4)
    wet = (1 + suction**n) ** -m
    problem = bpeg.Problem(
        domain,
        unknown=h,
        diffusion=8.25e-5 * (1 - suction ** (n - 1) * wet) ** 2 * ufl.sqrt(wet),
        bcs=[bpeg.Neumann(inflow, at(0, 0))],
        bounds=(-2, 0),
    )
    stepper = bpeg.TimeStepper(problem, head, 120.0, storage=0.385 * wet, monitor=False)
    solutions = [stepper.step() for _ in range(4)]
    changes = np.sign(inflow) * (np.array(extremes(solutions)) - head)
    assert changes.min() > -0.005 * changes.max()
    assert max(solution.report.conservation_error for solution in solutions) < 1e-10


@every_cell
@both_ways
@pytest.mark.parametrize("flux", ["linear", "burgers"])
def test_a_front_between_inner_levels(name, sign, flux):
    domain, ahead, behind = strip(name, 32), 0.5 - 0.3 * sign, 0.5 + 0.3 * sign
    u = bpeg.Unknown(domain, "u")
    problem = bpeg.Problem(
        domain,
        unknown=u,
        diffusion=1e-6,
        velocity=along(domain, constant(domain, 0.5) if flux == "linear" else u / 2),
        bcs=[bpeg.Dirichlet(behind, at(0, 0))],
        bounds=(0, 1),
    )
    initial = cellwise(domain, lambda x: np.where(x[0] < 0.25, behind, ahead))
    solutions = run(problem, initial, 1 / 40, 20, scheme="bdf2")
    assert extremes(solutions) == pytest.approx((0.2, 0.8), abs=0.005 * 0.6)
    x, values = profile(solutions[-1])
    exact = np.where(x < 0.5, behind, ahead)
    if flux == "burgers" and sign < 0:
        exact = np.clip((x - 0.25) / 0.5, 0.2, 0.8)
    assert np.mean(abs(values - exact)) < 2 * 0.6 / 32


@every_cell
@both_ways
def test_a_reactor_that_is_fed_at_a_bound(name, sign):
    domain = strip(name, 48)
    a, heat = bpeg.Unknown(domain, "a"), bpeg.Unknown(domain, "T")
    rate = a * ufl.exp(1000 * (1 / 300 - constant(domain, sign) / heat))
    problems = [
        bpeg.Problem(
            domain,
            unknown=u,
            diffusion=0.02,
            velocity=np.eye(domain.topology.dim)[0],
            source=constant(domain, gain) * rate,
            bcs=[bpeg.Dirichlet(fed, at(0, 0))],
            bounds=sorted((fed, fed + gain)),
        )
        for u, fed, gain in ((a, 1.0, -1.0), (heat, sign * 300.0, sign * 100.0))
    ]
    result = bpeg.solve(bpeg.System(problems), monitor=False)
    assert support.peak(abs(sign * result[heat].u.x.array + 100 * result[a].u.x.array - 400)) < 1e-5
    x, values = profile(result[heat])
    assert sign * values[x > 1 - 1e-9] == pytest.approx(377.23, abs=0.2)  # By SciPy's solve_bvp
    assert max(own.report.conservation_error for own in result.values()) < 1e-10


@pytest.mark.parametrize("scheme", SCHEMES)
@every_cell
def test_wide_bounds_let_nothing_leave_the_range_of_the_data(name, scheme):
    """`python tests/wiggles.py` tries many more seeds."""
    for seed in (33, 48) if name == "triangle" else (1, 2):
        assert wiggles.overshoot(seed, name, scheme) < 0.005


@pytest.mark.parametrize("scheme", SCHEMES)
def test_without_finite_volumes_it_does(scheme):
    assert wiggles.overshoot(33, "triangle", scheme, monotone=False) > 0.05


@pytest.mark.parametrize("coordinates", ["cylindrical", "spherical"])
def test_a_hot_skin_does_not_cool_a_rod_or_a_ball(coordinates):
    wall, domain = bpeg.Dirichlet(1000.0, at(0, 1)), strip("interval", 24)
    problem = bpeg.Problem(
        domain, diffusion=1e-3, bcs=[wall], bounds=(0, None), coordinates=coordinates
    )
    solutions = list(bpeg.TimeStepper(problem, 300.0, 0.01).run(0.1))
    assert extremes(solutions) == pytest.approx((300, 1000), abs=1e-6)


@pytest.mark.parametrize("peclet", [0.5, 1e6])
def test_a_smooth_hill_is_carried_as_without_finite_volumes(peclet):
    domain, k = unit_mesh(1, 100), 0.005 / peclet
    x, spread = ufl.SpatialCoordinate(domain)[0], constant(domain, 0.05**2 + 2 * k * 0.3)
    exact = 0.05 / ufl.sqrt(spread) * ufl.exp(-((x - 0.6) ** 2) / (2 * spread))
    bcs = [bpeg.Dirichlet(0.0, at(0, 0))]
    problem = bpeg.Problem(domain, diffusion=k, velocity=[1.0], bcs=bcs, bounds=(-1, 2))

    def error(monotone):
        def hill(x):
            return np.exp(-((x[0] - 0.3) ** 2) / (2 * 0.05**2))

        last = run(problem, hill, 0.0025, 120, scheme="bdf2", monotone=monotone)[-1]
        return integral(abs(last.u - exact), domain, ufl.dx(domain, degree=4))

    assert error(None) < 1.02 * error(False)
    assert error(True) > 5 * error(False)


@pytest.mark.slow
def test_a_ridge_does_not_take_a_solve_for_each_of_its_vertices():
    problem = bpeg.Problem(
        unit_mesh(2, 177),
        diffusion=1e-6,
        velocity=[0.5, -0.866],
        bcs=[bpeg.Dirichlet(0.0)],
        bounds=(0, None),
    )
    square = cellwise(problem.mesh, lambda x: 1.0 * (abs(x[:2] - 0.5) < 0.125).all(axis=0))
    steps = bpeg.TimeStepper(problem, square, 0.0028, monitor=False).run(24 * 0.0028)
    assert max(solution.report.outer_iterations for solution in steps) < 8


def test_the_report_gives_the_share_of_finite_volumes():
    domain = unit_mesh(2, 16)
    bcs = [bpeg.Dirichlet(lambda x: 1.0 * (x[1] > 0.7))]
    problem = bpeg.Problem(domain, diffusion=1e-8, velocity=[1, -1.3], bcs=bcs, bounds=(-5, 5))
    none, some, every = (
        bpeg.solve(problem, monotone=monotone).report.monotone_share
        for monotone in (np.False_, None, True)
    )
    assert (none, every) == (0, 1)
    assert 0 < some < 0.6
    assert bpeg.solve(problem, gamma=10).report.monotone_share == 0
    with pytest.warns(UserWarning, match="monotone"):
        bpeg.Solver(problem, gamma=10, monotone=True)
    with pytest.raises((TypeError, ValueError), match="monotone"):
        bpeg.Solver(problem, monotone="yes")


@pytest.mark.ranks(2, 3, slow=[2, 3])
@pytest.mark.parametrize("name", ["triangle", "quadrilateral"])
def test_the_ranks_do_not_change_the_answer(name):
    def solve(comm):
        domain = mesh.create_unit_square(comm, 12, 12, mesh.CellType[name])
        bcs = [bpeg.Dirichlet(lambda x: 0.3 + 0.4 * (x[1] > 0.7))]
        problem = bpeg.Problem(domain, diffusion=1e-6, velocity=[1, -1.3], bcs=bcs, bounds=(0, 1))
        *_, last = bpeg.TimeStepper(problem, 0.5, 0.04, scheme="bdf2").run(0.24)
        return bpeg.solve(problem), last

    for shared, alone in zip(solve(COMM), solve(support.MPI.COMM_SELF), strict=True):
        assert 0 < shared.report.monotone_share == pytest.approx(alone.report.monotone_share)
        values = [support.by_position(own.continuous) for own in (shared, alone)]
        assert values[0] == pytest.approx(values[1], abs=1e-8)
