"""`through`, `total` and constraints, against closed forms."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from scipy.special import exp1
from support import COMM, at, constant, unit_mesh

import bpeg_dolfinx as bpeg

FREE, POSITIVE = (None, None), (0, None)
LEFT, RIGHT = at(0, 0), at(0, 1)


def solves(results, unknown=None):
    """The mean number of whole solves in a step."""
    return np.mean([(r[unknown] if unknown else r).report.outer_iterations for r in results])


@pytest.mark.ranks(1, 2, only=["fixed"])
@pytest.mark.parametrize(
    "options", [{}, {"scheme": "bdf2", "tolerance": 1e-2}], ids=["fixed", "chosen"]
)
@pytest.mark.slow
def test_a_constant_current_through_two_electrodes(options):
    """The cathode's own potential rises with the charge, and its area is used up."""
    cell, (kappa, exchange, current) = unit_mesh(2, 4), (50.0, 0.01, 3.0)
    phi, V, charge = (bpeg.Unknown(cell, name) for name in ("phi", "voltage", "charge"))
    anode = bpeg.Neumann(exchange * ufl.sinh(20 * (V - phi)), LEFT)
    cathode = bpeg.Neumann(exchange * (1 - charge / 4) * ufl.sinh(20 * (charge / 5 - phi)), RIGHT)
    system = bpeg.System(
        [
            bpeg.Problem(cell, unknown=phi, diffusion=kappa, bcs=[anode, cathode], bounds=FREE),
            bpeg.Tank(V, volume=0, source=current - phi.through(RIGHT)),
            bpeg.Tank(charge, volume=1.0, walls={phi: RIGHT}),
        ]
    )
    initial = {charge: 0.0} | ({V: 0.5} if options else {})
    stepper = bpeg.TimeStepper(system, initial, 0.01, capacity={phi: 0.0}, **options)
    for result in (results := list(stepper.run(1))):
        passed = current * result.t
        kinetics = np.arcsinh(current / exchange / np.array([1, 1 - passed / 4])).sum() / 20
        assert result[V].value == pytest.approx(passed / 5 + kinetics + current / kappa, rel=1e-9)
        assert result[phi].boundary_flux(RIGHT) == pytest.approx(current, rel=1e-10)
    assert options or solves(results, phi) <= 3


@pytest.mark.ranks(1, 2)
def test_a_well_at_a_given_rate():
    """Theis's drawdown, from a pressure of 200 bar that the well is not told."""
    rock, (T, S, rate, start) = mesh.create_interval(COMM, 150, [0, 1]), (1e-9, 1e-8, 2e-3, 2e7)
    rock.geometry.x[:, 0] = 0.1 * 1e4 ** rock.geometry.x[:, 0]
    p, well, face = bpeg.Unknown(rock, "p"), bpeg.Unknown(rock, "well"), at(0, 0.1)
    bcs = [bpeg.Dirichlet(well, face)]
    flow = bpeg.Problem(rock, unknown=p, diffusion=T, bcs=bcs, coordinates="cylindrical")
    system = bpeg.System([flow, bpeg.Tank(well, volume=0, walls={p: face}, source=-rate)])
    results = list(
        bpeg.TimeStepper(system, {p: start}, 200.0, capacity={p: S}, scheme="bdf2").run(1e4)
    )
    drawdown = rate / (4 * np.pi * T) * exp1(0.1**2 * S / (4 * T * 1e4))
    assert start - results[-1][well].value == pytest.approx(drawdown, rel=2e-3)
    assert [r[p].boundary_flux(face) for r in results] == pytest.approx([rate] * 50, rel=1e-9)
    assert solves(results, p) <= 3


@pytest.mark.ranks(1, 2, only=["fct"])
@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2", "fct"])
def test_a_source_that_follows_the_total(scheme):
    """In a stirred box the total is logistic, whatever its distribution."""
    box = unit_mesh(2, 4)
    u, (x, y) = bpeg.Unknown(box), ufl.SpatialCoordinate(box)
    swirl = ufl.as_vector([x * (1 - x) * (1 - 2 * y), -y * (1 - y) * (1 - 2 * x)])
    growth = 2 * x * bpeg.total(u) * (1 - bpeg.total(u) / bpeg.total(2.0))
    problem = bpeg.Problem(
        box, unknown=u, diffusion=0.01, velocity=swirl, source=growth, bounds=POSITIVE
    )
    results = list(bpeg.TimeStepper(problem, lambda x: x[1], 0.02, scheme=scheme).run(1))
    right = 2 / (1 + 3 * np.exp(-1))
    assert results[-1].integral() == pytest.approx(right, rel=3e-4 if scheme == "bdf2" else 3e-3)
    assert solves(results) <= 3


@pytest.mark.ranks(1, 2, only=["1.0"])
@pytest.mark.parametrize("unit", [1.0, 1e-15, 1e22])
def test_steady_nonlocal_terms(unit):
    """`-(1 + U) u'' = 24` has the total `U = 2 / (1 + U)`."""
    bar = unit_mesh(1, 64)
    u, size, zero = bpeg.Unknown(bar), constant(bar, unit), [bpeg.Dirichlet(0.0)]
    for terms, guess, right in [
        ({"diffusion": 1 + bpeg.total(u) / size, "source": 24 * size}, None, 1.0),
        ({"diffusion": 1.0, "source": 48 * size**2 / bpeg.total(u), "bounds": POSITIVE}, unit, 2.0),
    ]:
        found = bpeg.solve(bpeg.Problem(bar, unknown=u, bcs=zero, **terms), initial_guess=guess)
        assert found.integral() / unit == pytest.approx(right, rel=3e-4)
        assert not found.error_estimate().guaranteed


@pytest.mark.ranks(1, 2)
def test_totals_over_cells_and_walls_of_a_sphere():
    ball = unit_mesh(1, 8)
    u, r = bpeg.Unknown(ball), ufl.SpatialCoordinate(ball)[0]
    problem = bpeg.Problem(
        ball, unknown=u, diffusion=1.0, bcs=[bpeg.Dirichlet(2.0)], coordinates="spherical"
    )
    rights = {
        bpeg.total(u * r, lambda x: x[0] < 0.5): np.pi / 8,
        bpeg.total(u**2, where=RIGHT): 16 * np.pi,
        bpeg.total(u - bpeg.total(u)): 8 * np.pi / 3 * (1 - 4 * np.pi / 3),
    }
    meters = [bpeg.Unknown(ball, f"meter {k}") for k in range(3)]
    tanks = [
        bpeg.Tank(m, volume=0, source=number - m) for m, number in zip(meters, rights, strict=True)
    ]
    result = bpeg.solve(bpeg.System([problem, *tanks]))
    assert [result[m].value for m in meters] == pytest.approx(list(rights.values()), rel=1e-10)


@pytest.mark.parametrize("lumping", [False, True])
def test_a_tank_gains_the_total_that_a_reaction_takes(lumping):
    bar = unit_mesh(1, 5)
    u, made = bpeg.Unknown(bar), bpeg.Unknown(bar, "made")
    rate = u**2 / (0.3 + u)
    problem = bpeg.Problem(bar, unknown=u, diffusion=0.1, source=-rate, bounds=POSITIVE)
    system = bpeg.System([problem, bpeg.Tank(made, volume=1.0, source=bpeg.total(rate))])
    *_, last = bpeg.TimeStepper(system, {u: lambda x: x[0], made: 0.0}, 0.2, lumping=lumping).run(1)
    assert last[u].integral() + last[made].value == pytest.approx(0.5, rel=1e-10)
    assert last[u].report.outer_iterations == 1


@pytest.mark.ranks(1, 2)
def test_what_leaves_is_fed_back():
    """The inflow is 1 and half the outflow, which is then 2. `u.flux` would not tell that."""
    square = unit_mesh(2, 4)
    u = bpeg.Unknown(square)

    def recycled(outflow):
        bcs = [bpeg.Neumann(1 + outflow / 2, LEFT), bpeg.Dirichlet(0.0, RIGHT)]
        return bpeg.Problem(square, unknown=u, diffusion=1.0, bcs=bcs, bounds=FREE)

    assert bpeg.solve(recycled(u.through(RIGHT))).boundary_flux(RIGHT) == pytest.approx(
        2, rel=1e-10
    )
    with pytest.warns(UserWarning, match=r"not what crosses it.*u\.through"):
        bpeg.Solver(recycled(u.flux[0]))


def test_a_constraint_under_the_papers_scheme():
    """The power that brings the mean to 1."""
    bar = unit_mesh(1, 64)
    u, power = bpeg.Unknown(bar), bpeg.Unknown(bar, "power")
    problem = bpeg.Problem(bar, unknown=u, diffusion=1.0, source=power, bcs=[bpeg.Dirichlet(0.0)])
    system = bpeg.System([problem, bpeg.Tank(power, volume=0, source=1 - bpeg.total(u))])
    assert bpeg.solve(system, gamma=10.0)[power].value == pytest.approx(12, rel=1e-3)


@pytest.mark.ranks(1, 2, slow=[2])
def test_constraints_and_storages_go_through_a_checkpoint(folder):
    bar = unit_mesh(1, 8)
    u, wall, gas = (bpeg.Unknown(bar, name) for name in ("u", "wall", "gas"))
    bcs = [bpeg.Dirichlet(wall, LEFT), bpeg.Robin(1 + bpeg.total(u), gas, RIGHT)]
    members = [
        bpeg.Problem(bar, unknown=u, diffusion=1.0, bcs=bcs),
        bpeg.Tank(wall, volume=0, source=1 + u.through(LEFT)),
        bpeg.Tank(gas, volume=1.0, walls={u: RIGHT}),
    ]
    options = {"storage": {gas: gas + gas**3}, "scheme": "bdf2", "tolerance": 0.03}
    first, *others = (
        bpeg.TimeStepper(bpeg.System(order), {u: 0.0, gas: 0.0}, 0.1, **options)
        for order in (members, members, members[::-1])
    )
    list(first.run(0.5))
    first.save(folder / "state.h5")
    (unbroken,) = first.run(2, [2])
    assert unbroken[u].integral() + (p := unbroken[gas].value) + p**3 == pytest.approx(2, rel=1e-9)
    for other in others:
        other.load(folder / "state.h5")
        (resumed,) = other.run(2, [2])
        assert resumed[wall].value == pytest.approx(unbroken[wall].value, rel=1e-9)


def test_a_root_at_zero_in_any_units():
    """The pressure that drives a given flux through a foil under Sieverts' law is 1e-30."""
    foil = unit_mesh(1, 4)
    c, P = bpeg.Unknown(foil, "c"), bpeg.Unknown(foil, "P")
    bcs = [bpeg.Dirichlet(1e15 * ufl.sqrt(P), LEFT), bpeg.Dirichlet(0.0, RIGHT)]
    tank = bpeg.Tank(P, volume=0, source=1 - c.through(RIGHT), bounds=POSITIVE)
    result = bpeg.solve(bpeg.System([bpeg.Problem(foil, unknown=c, diffusion=1.0, bcs=bcs), tank]))
    assert result[P].value * 1e30 == pytest.approx(1, rel=1e-9)


@pytest.mark.ranks(1, 3)
def test_errors():
    bar = unit_mesh(1, 4)
    u, V, stray = (bpeg.Unknown(bar, name) for name in ("u", "V", "stray"))

    def problem(source=0.0):
        return bpeg.Problem(bar, unknown=u, diffusion=1.0, source=source, bcs=[bpeg.Dirichlet(1.0)])

    def with_tank(**tank):
        return bpeg.System([problem(), bpeg.Tank(V, **tank)])

    elsewhere = ufl.SpatialCoordinate(support.new_unit_mesh(1, 3))[0]
    for call, cause in [
        (lambda: bpeg.total(u * ufl.dx), "without a measure"),
        (lambda: bpeg.total(ufl.grad(u)), "takes a scalar"),
        (lambda: bpeg.total(u, LEFT, where=LEFT), "cells or where, not both"),
        (lambda: bpeg.solve(problem(bpeg.total(u, LEFT))), "selects no cell.*where="),
        (lambda: bpeg.solve(problem(bpeg.total(stray))), "'stray', which no problem solves"),
        (lambda: bpeg.solve(problem(bpeg.total(elsewhere))), "another mesh"),
        (lambda: bpeg.solve(problem(stray.through())), "needs a Problem that solves for 'stray'"),
        (lambda: bpeg.solve(problem(u.through(at(0, 0.5)))), "u.through.*selects no facet"),
        (lambda: bpeg.solve(problem(bpeg.total(ufl.ln(-u)))), "of a total must be finite"),
        (lambda: with_tank(volume=0, source=u.through() == 1), "that is a - b"),
        (lambda: bpeg.standard_eg(problem(u.through())), "does not take.*through"),
        (lambda: bpeg.solve(with_tank(volume=0, source=1 - u.through())), "'V' cannot be met"),
        (lambda: bpeg.TimeStepper(problem(), bpeg.total(1.0), 1.0), "initial must not hold"),
        (lambda: bpeg.TimeStepper(problem(), 0, 1, storage=u + u.through()), "no initial value"),
        (lambda: bpeg.TimeStepper(with_tank(volume=1), {u: 0, V: 0}, 1, storage={V: u}), "no tank"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
