"""Flux-corrected steps against exact answers. Both guarantees are measured on what they return."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from scipy.special import erfc, erfcx
from support import COMM, at, cellwise, constant, integral, nodal, unit_mesh
from test_convection import bodies

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.ranks(1, 2, 3, slow=[2, 3]), pytest.mark.filterwarnings("error")]

LOOSE = -5.0, 6.0
LINE = np.linspace(0, 1, 4001)


def stepper(problem, initial, dt, **options):
    return bpeg.TimeStepper(problem, initial, dt, scheme="fct", monitor=False, **options)


def last(problem, initial, dt, end, **options):
    *_, result = stepper(problem, initial, dt, **options).run(end)
    return result


def pipe(n, inlet=0.0, diffusion=0.0, **given):
    walls = [bpeg.Dirichlet(inlet, at(0, 0))]
    given = {"velocity": 1.0, "bcs": walls, "bounds": LOOSE} | given
    return bpeg.Problem(unit_mesh(1, n), diffusion=diffusion, **given)


def hill(x):
    return np.exp(-(((x[0] - 0.3) / 0.08) ** 2))


def hill_error(n, courant):
    problem, x = pipe(n), np.linspace(0, 1, n + 1)
    found = last(problem, nodal(problem.mesh, hill), courant / n, 0.4)
    return abs(found.at(x) - hill([x - 0.4])).mean()


@pytest.mark.ranks(1, 2, only=["1.0-0.00099"], slow=[2])
@pytest.mark.parametrize(("courant", "finest"), [(0.2, 4.4e-5), (1.0, 9.9e-4)])
def test_a_smooth_hill_converges_at_second_order(courant, finest):
    errors = [hill_error(n, courant) for n in (100, 200)]
    assert support.rates(errors) > 1.95
    assert errors[1] < 1.1 * finest


def terraces(x):
    return (x[0] > 0.05) * (0.3 + 0.35 * (x[0] > 0.15) - 0.3 * (x[0] > 0.25)) * (x[0] < 0.35)


@pytest.mark.ranks(1)
@pytest.mark.parametrize("courant", [0.5, 1.0])
def test_terraces_gain_no_variation(courant):
    found = last(pipe(200), terraces, courant / 200, 0.5).at(LINE)
    assert abs(np.diff(found)).sum() == pytest.approx(1.3, rel=2e-3)
    assert abs(found - terraces([LINE - 0.5])).mean() < 0.013


def ogata_banks(x, t, diffusion):
    behind, ahead = ((x + sign * t) / np.sqrt(4 * diffusion * t) for sign in (-1, 1))
    return (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2


@pytest.mark.ranks(1)
@pytest.mark.parametrize(("courant", "limit"), [(1.0, 0.006), (4.0, 0.3)])
def test_a_front_that_enters_follows_ogata_and_banks(courant, limit):
    found = last(pipe(200, 1.0, 1e-3), 0.0, courant / 200, 0.5).at(LINE)
    assert abs(found - ogata_banks(LINE, 0.5, 1e-3)).max() < limit
    assert np.diff(found).max() < 1e-6


@pytest.mark.ranks(1)
def test_an_inlet_that_changes_is_read_in_the_middle_of_the_step():
    def error(n):
        t = constant(unit_mesh(1, n), 0.0)
        found = last(pipe(n, ufl.sin(8 * t) ** 2), 0.0, 0.5 / n, 0.6, time=t).at(LINE)
        return abs(found - np.sin(8 * np.maximum(0.6 - LINE, 0)) ** 2).mean()

    assert support.rates([error(100), error(200)]) > 1.7


@pytest.mark.ranks(1, 2, only=["60-0.067"])
@pytest.mark.parametrize(("steps", "limit"), [(160, 0.053), (60, 0.067)])
def test_rotating_bodies(steps, limit):
    square, dt = unit_mesh(2, 32), 2 * np.pi / steps
    x, old = ufl.SpatialCoordinate(square), None
    given = {"velocity": ufl.as_vector([0.5 - x[1], x[0] - 0.5]), "bcs": [bpeg.Dirichlet(0.0)]}
    problem = bpeg.Problem(square, diffusion=0.0, bounds=LOOSE, **given)
    for k, found in enumerate(stepper(problem, bodies, dt).run(2 * np.pi)):
        support.assert_bounded(found, -1e-6, 1 + 1e-6)
        if k % 50 == 1:
            support.assert_guarantees(found, LOOSE, (old - found.u) / constant(square, dt))
        old = found.u
    points = (np.mgrid[:100, :100].reshape(2, -1) + 0.5) / 100
    assert abs(found.at(points.T) - bodies(points)).mean() < limit


def vortex_error(n, kind="UFL"):
    """LeVeque's swirl, which turns round and brings a hill back."""
    square = unit_mesh(2, n)
    t, (x, y) = constant(square, 0.0), np.pi * ufl.SpatialCoordinate(square)
    swirl = ufl.as_vector([ufl.sin(x) ** 2 * ufl.sin(2 * y), -ufl.sin(2 * x) * ufl.sin(y) ** 2])
    start = nodal(square, lambda x: np.exp(-((np.hypot(x[0] - 0.5, x[1] - 0.7) / 0.12) ** 2)))
    if kind == "UFL":
        problem = bpeg.Problem(square, diffusion=0.0, velocity=swirl * ufl.cos(np.pi * t))
        found = last(problem, start, 1 / n, 1.0, time=t)
    else:
        data = fem.Function(fem.functionspace(square, ("P", 1, (2,))))
        points = data.function_space.element.interpolation_points
        now = fem.Expression(swirl * ufl.cos(np.pi * t), points)
        problem = bpeg.Problem(square, diffusion=0.0, velocity=data, incompressible=True)
        steps = stepper(problem, start, 1 / n)
        for k in range(n):
            t.value = (k + 0.5) / n
            data.interpolate(now)
            found = steps.step()
    assert found.integral() == pytest.approx(integral(start, square), rel=1e-11)
    support.assert_bounded(found, 0, 1)
    return integral(abs(found.u - start), square) / integral(start, square)


@pytest.mark.ranks(1, 2, only=["UFL"], slow=[2])
@pytest.mark.parametrize("kind", ["UFL", pytest.param("P1 data", marks=pytest.mark.slow)])
def test_a_reversed_vortex_brings_a_hill_back(kind):
    errors = [vortex_error(n, kind) for n in (20, 40)]
    assert errors[1] < 0.04
    assert support.rates(errors) > 1.8


def five_spot(n, scheme="fct", courant=1.0):
    """What has been produced at 0.6 pore volumes, on a field of 8 by 8 blocks."""
    square = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
    blocks = np.exp(np.random.default_rng(1).normal(size=(8, 8)) / 2)
    p, c = bpeg.Unknown(square, "p"), bpeg.Unknown(square, "c")
    K = cellwise(square, lambda x: blocks[*(8 * x[:2]).astype(int)])
    wells = [bpeg.PointSource([0, 0], 1.0), bpeg.PointSource([1, 1], -1.0)]
    water = bpeg.Problem(square, unknown=p, diffusion=K, point_sources=wells, bounds=(None, None))
    given = {"point_sources": [wells[0], bpeg.PointSource([1, 1], -c)], "bounds": (0, 1)}
    tracer = bpeg.Problem(square, unknown=c, diffusion=1e-3, velocity=p.flux, **given)
    given = {"capacity": {p: 0.0}, "mean": {p: 0.0}, "scheme": scheme, "monitor": False}
    *_, found = bpeg.TimeStepper(
        bpeg.System([water, tracer]), {c: 0.0}, 0.5 * courant / n, **given
    ).run(0.6)
    support.assert_bounded(found[c], 0, 1)
    assert found[c].report.conservation_error < 1e-10
    return found[c].at((np.mgrid[:40, :40].reshape(2, -1).T + 0.5) / 40)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_a_five_spot_on_a_rough_field_approaches_its_refined_answer():
    fine = five_spot(64)
    errors = [abs(five_spot(n) - fine).mean() for n in (8, 24)]
    euler = abs(five_spot(24, "backward_euler") - fine).mean()
    assert errors[1] < errors[0] / 2.5
    assert errors[1] < euler / 2.5


@pytest.mark.ranks(1)
@pytest.mark.parametrize("fourier", [1.0, 100.0])
def test_stiff_diffusion_makes_no_wiggle(fourier):
    dt = 1e-3
    problem = pipe(100, 1.0, fourier * 1e-4 / dt)
    for found in stepper(problem, lambda x: 0.5 * (x[0] < 0.5), dt).run(10 * dt):
        assert np.diff(found.at(LINE[::40])).max() < 1e-3


@pytest.mark.ranks(1)
@pytest.mark.parametrize("diffusion", [0.05, 0.1, 1.0])
def test_a_wall_that_is_switched_on_does_not_ring(diffusion):
    steps = list(stepper(pipe(50, 1.0, diffusion), 0.0, 0.02).run(0.16))
    near = np.array([found.at([0.02, 0.04]) for found in steps])
    assert np.diff(near, axis=0).min() > -0.005


@pytest.mark.ranks(1)
def test_a_hill_that_also_diffuses_converges_at_second_order():
    def error(n):
        found = last(pipe(n, diffusion=4e-3), hill, 1 / n, 0.3).at(LINE)
        spread = 0.08**2 + 4 * 4e-3 * 0.3
        return abs(found - 0.08 / spread**0.5 * np.exp(-((LINE - 0.6) ** 2) / spread)).mean()

    assert support.rates([error(200), error(400)]) > 1.8


@pytest.mark.ranks(1)
@pytest.mark.parametrize("rate", [100.0, 200.0, 1000.0])
def test_a_fast_decay_leaves_no_bump(rate):
    found = last(pipe(50, 1.0, reaction=rate), 0.0, 0.01, 0.2)
    assert np.diff(found.at(LINE[::80])).max() < 1e-3


@pytest.mark.ranks(1)
def test_a_state_at_rest_stays_while_drift_and_diffusion_fade_together():
    bar = unit_mesh(1, 50)
    t, walls = constant(bar, 0.0), [bpeg.TotalFlux(0.0)]
    fading = ufl.exp(-4 * t) * ufl.conditional(t < 0.48, 1, 0)
    problem = bpeg.Problem(bar, diffusion=0.2 * fading, velocity=-fading, bcs=walls, bounds=LOOSE)
    found = last(problem, lambda x: np.exp(-5 * x[0]), 0.1, 1.0, time=t)
    assert found.at(LINE) == pytest.approx(np.exp(-5 * LINE), abs=2e-3)
