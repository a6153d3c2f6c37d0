"""Time stepping."""

import math
from itertools import islice

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from support import COMM, assert_bounded, at, cellwise, constant, integral, span, unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.topology.assembler import Assembler

pytestmark = pytest.mark.ranks(1, 2)


def pulse(x):
    return 1.0 * (abs(x[:2] - 0.5) < 0.125).all(axis=0)


def thermal_shock(bounds=None):
    bcs = [bpeg.Dirichlet(400.0, at(0, 0))]
    return bpeg.Problem(unit_mesh(3, 12), diffusion=1.0, bcs=bcs, bounds=bounds)


@pytest.mark.parametrize(("dt", "unlimited"), [(1e-3, 865), (1e-5, 1019)])
def test_thermal_shock_stays_bounded(dt, unlimited):
    plain = bpeg.TimeStepper(thermal_shock((None, None)), 800.0, dt, monotone=False)
    assert max(s.report.max for s in plain.run(5 * dt)) == pytest.approx(unlimited, abs=1)
    for solution in bpeg.TimeStepper(thermal_shock(), 800.0, dt).run(5 * dt):
        assert solution.report.bounds == (400, 800)
        assert_bounded(solution, 400, 800)
    assert solution.report.conservation_error < 1e-10


def test_thermal_shock_converges_to_the_erf_profile():
    errors = []
    for n in (6, 12):
        domain = unit_mesh(3, n)
        problem = bpeg.Problem(domain, diffusion=1.0, bcs=[bpeg.Dirichlet(400.0, at(0, 0))])
        *_, last = bpeg.TimeStepper(problem, 800.0, 0.02 / n, scheme="bdf2").run(0.02)
        exact = 400 + 400 * ufl.erf(ufl.SpatialCoordinate(domain)[0] / math.sqrt(4 * 0.02))
        errors.append(support.l2(last.u - exact, domain))
    assert support.rates(errors)[0] > 1.5
    assert errors[-1] < 0.01 * 400


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "bdf2"},
        {"gamma": 1e6},
        pytest.param({"method": "richardson"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_pulse_keeps_its_mass(options):
    domain = unit_mesh(2, 32)
    problem = bpeg.Problem(domain, diffusion=1e-3, bcs=[bpeg.Dirichlet(0.0)], bounds=(0, None))
    for solution in bpeg.TimeStepper(problem, pulse, 1e-2, **options).run(0.2):
        assert_bounded(solution, 0, None)
        assert integral(solution.u, domain) == pytest.approx(1 / 16, rel=1e-10)


def test_pulse_gains_mass_without_the_correction():
    domain = unit_mesh(2, 32)
    problem = bpeg.Problem(domain, diffusion=1e-3, bcs=[bpeg.Dirichlet(0.0)], bounds=(0, None))
    *_, last = bpeg.TimeStepper(problem, pulse, 1e-2, mass_correction=False, monotone=False).run(
        0.2
    )
    assert 16 * integral(last.u, domain) == pytest.approx(1.04, abs=0.005)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_insulated_box_over_1000_steps():
    domain = unit_mesh(2, 8)
    capacity = cellwise(domain, lambda x: np.where(x[0] < 0.5, 1.0, 3.0))
    problem = bpeg.Problem(domain, diffusion=1e-3)
    stepper = bpeg.TimeStepper(problem, pulse, 0.01, capacity=capacity, scheme="bdf2")
    # Keeping them all also shows that a solution takes no MPI communicator of its own.
    solutions = [s for s in stepper.run(10.0) if s.u is not None]
    assert len(solutions) == 1000 and stepper.t == 10.0
    assert all(s.report.min >= 0 and s.report.max <= 1 for s in solutions)
    for solution in solutions[::111]:
        assert integral(capacity * solution.u, domain) == pytest.approx(2 / 16, rel=1e-10)


@pytest.mark.parametrize("options", [{}, {"defer_flux": False}, {"gamma": 10}], ids=str)
def test_open_walls_balance_step_by_step(options):
    domain = support.jittered(2, 10)
    t, x = constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    capacity, source = cellwise(domain, lambda x: 1 + 4.0 * (x[1] > 0.5)), t * x[0]
    bcs = [
        bpeg.Dirichlet(1 + t, at(0, 0)),
        bpeg.Robin(1 + t, 0.0, at(0, 1)),
        bpeg.Neumann(lambda x: float(t) * x[0], at(1, 0)),
    ]
    problem = bpeg.Problem(domain, diffusion=1e-3, reaction=0.5, source=source, bcs=bcs)
    stepper = bpeg.TimeStepper(problem, 0.0, 0.1, capacity=capacity, time=t, **options)
    steps = [0.1, 0.1, 0.02, 0.3]
    solutions = [stepper.step(dt) for dt in steps]
    # The fluxes are asked for only now, after the data and the matrices have moved on.
    old = 0 * solutions[0].u
    for dt, solution in zip(steps, solutions, strict=True):
        t.value, u = solution.t, solution.u
        stored = capacity * (u - old) / constant(domain, dt)
        assert support.imbalance(solution, source, -0.5 * u, -stored) < 1e-10
        gain = integral(source - 0.5 * u, domain) - solution.boundary_flux()
        assert integral(stored, domain) == pytest.approx(gain, rel=1e-10)
        assert solution.boundary_flux(at(1, 0)) == pytest.approx(-solution.t / 2, rel=1e-12)
        old = u
    assert stepper.t == pytest.approx(0.52) and stepper.dt == 0.1


def test_permeation():
    first, second, k = 33e-6, 66e-6, (1.274e-7, 2.622e-11)
    x = np.concatenate([np.linspace(0, first, 501), first + np.linspace(0, second, 501)[1:]])
    domain = support.mesh_from(x[:, None], np.arange(1000)[:, None] + [0, 1])
    bcs = [bpeg.Dirichlet(50.7, at(0, 0)), bpeg.Dirichlet(0.0, at(0, x[-1]))]
    problem = bpeg.Problem(domain, diffusion=lambda x: np.where(x[0] < first, *k), bcs=bcs)
    stepper = bpeg.TimeStepper(problem, 0.0, 0.1)
    for n in range(40):
        solution = stepper.step(0.1 * 1.4**n)
        low, high = span(solution.u)
        assert low >= 0 and high <= 50.7
    steady = 50.7 / (first / k[0] + second / k[1])
    assert solution.boundary_flux(at(0, x[-1])) == pytest.approx(steady, rel=1e-9)
    assert solution.boundary_flux(at(0, 0)) == pytest.approx(-steady, rel=1e-9)


@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.parametrize(
    ("scheme", "pattern", "order"),
    [("backward_euler", [1], 1), ("bdf2", [1], 2), ("bdf2", [0.5, 1.5, 0.7, 1.3], 2)],
)
def test_order_in_time(scheme, pattern, order):
    """The solution is linear in space, so all of the error comes from the time steps."""
    domain = unit_mesh(2, 4)
    t, x = constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    exact = (1 + x[0]) * (2 + ufl.sin(3 * t))
    source = 2 * (1 + x[0]) * 3 * ufl.cos(3 * t)
    problem = bpeg.Problem(domain, diffusion=0.05, source=source, bcs=[bpeg.Dirichlet(exact)])
    errors = []
    for steps in (32, 64):
        t.value = 0.0
        stepper = bpeg.TimeStepper(problem, exact, 1.0, capacity=2.0, scheme=scheme, time=t)
        solutions = (stepper.step(pattern[n % len(pattern)] / steps) for n in range(steps))
        errors.append(max(support.l2(s.u - exact, domain) for s in islice(solutions, 3, None, 4)))
    assert support.rates(errors)[0] == pytest.approx(order, abs=0.12)


def test_bdf2_survives_decay_too_fast_for_it():
    problem = bpeg.Problem(unit_mesh(1, 6), diffusion=1.0, reaction=100.0)
    values = [s.report.min for s in bpeg.TimeStepper(problem, 1.0, 1.0, scheme="bdf2").run(4.0)]
    assert values == pytest.approx(101.0 ** -np.arange(1, 5), rel=1e-9)


def test_bdf2_does_not_spill_its_overshoot_into_an_insulator():
    domain = unit_mesh(1, 32)
    k = cellwise(domain, lambda x: np.where(x[0] < 0.5, 1.0, 1e-12))
    problem = bpeg.Problem(domain, diffusion=k, bcs=[bpeg.Dirichlet(1.0, at(0, 0))])
    stepper = bpeg.TimeStepper(problem, 0.0, 1.0, scheme="bdf2")
    orders, solutions = zip(*((stepper.order, s) for s in stepper.run(10.0)), strict=True)
    assert support.by_position(solutions[-1].continuous)[-1] < 1e-3
    assert orders[:2] == (1, 1) and orders[-1] == 2


def test_decay_beyond_the_range_of_doubles_ends_at_zero():
    problem = bpeg.Problem(unit_mesh(1, 6), diffusion=1.0, bcs=[bpeg.Dirichlet(0.0)])
    *_, last = bpeg.TimeStepper(problem, 1.0, 1e20, defer_flux=False).run(2e21)
    assert span(last.u) == (0, 0)


def test_run_ends_exactly_and_goes_on():
    domain = unit_mesh(1, 6)
    t = constant(domain, 2.0)
    stepper = bpeg.TimeStepper(bpeg.Problem(domain, diffusion=1.0, source=1.0), 0.0, 0.1, time=t)
    assert [s.t for s in stepper.run(2.25)] == pytest.approx([2.1, 2.2, 2.25], rel=1e-15)
    assert stepper.t == float(t) == 2.25
    with pytest.warns(UserWarning, match="yields nothing"):
        assert list(stepper.run(2.25)) == []
    *before, last = stepper.run(2.95)
    assert len(before) == 6 and last.t == 2.95
    assert span(last.u) == pytest.approx((0.95, 0.95), rel=1e-9)
    with pytest.raises(ValueError, match="t_end"):
        stepper.run(1.0)


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2"])
def test_a_failed_step_changes_nothing(scheme):
    domain = unit_mesh(2, 8)
    results = []
    for fail in (False, True):
        t, broken = constant(domain, 0.0), []

        def interrupt(stage, iteration, error, broken=broken):
            if broken:
                raise bpeg.ConvergenceError("interrupted")

        problem = bpeg.Problem(domain, diffusion=1e-3, bcs=[bpeg.Dirichlet(t)], bounds=(0, 1))
        stepper = bpeg.TimeStepper(problem, pulse, 0.1, scheme=scheme, time=t, monitor=interrupt)
        stepper.step()
        if fail:
            with pytest.raises(ValueError, match="outside the bounds"):
                stepper.step(1.0)
            broken.append(True)
            with pytest.raises(bpeg.ConvergenceError):
                stepper.step(0.5)
            broken.clear()
            assert stepper.t == float(t) == 0.1
        results.append(stepper.step(0.05).u)
    assert support.distance(*results) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0.0}, "dt must be positive"),
        ({"dt": np.nan}, "dt is NaN"),
        ({"capacity": 0.0}, "capacity must be positive"),
        ({"capacity": lambda x: 0.9 - x[0]}, "capacity must be positive"),
        ({"initial": lambda x: 1.01 * x[0]}, "initial data reaches 1.0.*outside.*np.clip"),
        ({"initial": np.zeros(7)}, "initial.*put the array into a fem.Function"),
        ({"initial": np.nan}, "initial must be finite"),
        ({"scheme": "crank_nicolson"}, "scheme"),
        ({"time": 0.0}, "time must be"),
        ({"gama": 10}, "gama"),
    ],
)
def test_bad_arguments(arguments, message):
    problem = bpeg.Problem(unit_mesh(1, 6), diffusion=1.0, bounds=(0, 1))
    with pytest.raises((ValueError, TypeError), match=message):
        bpeg.TimeStepper(problem, **{"initial": 0.5, "dt": 0.1} | arguments)


def test_bad_step():
    stepper = bpeg.TimeStepper(bpeg.Problem(unit_mesh(1, 6), diffusion=1.0), 0.5, 0.1)
    with pytest.raises(ValueError, match="dt must be positive"):
        stepper.step(-0.1)


def test_matrices_are_reused_until_they_change(monkeypatch):
    domain, assembled, assemble = unit_mesh(2, 6), [], Assembler.add_matrix
    monkeypatch.setattr(Assembler, "add_matrix", lambda *a: assembled.append(a) or assemble(*a))
    k, f = cellwise(domain, lambda x: 1 + x[0]), constant(domain, 1.0)
    problem = bpeg.Problem(domain, diffusion=k, reaction=lambda x: x[1], source=f)
    stepper = bpeg.TimeStepper(problem, 0.0, 0.1)
    for solution in stepper.run(0.7):
        f.value = solution.t
    assert len(assembled) == 1
    k.x.array[:] *= 2
    stepper.step()
    assert len(assembled) == 2


def test_printing_a_report_on_one_rank_does_not_wait_for_the_others():
    problem = bpeg.Problem(mesh.create_unit_square(COMM, 4, 4), diffusion=1.0)
    report = bpeg.TimeStepper(problem, pulse, 0.1, defer_flux=True).step().report
    if COMM.rank == 0:
        assert "computed with the flux" in str(report)
    assert report.conservation_error < 1e-10
    assert "computed with the flux" not in str(report)
