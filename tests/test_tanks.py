"""Well-mixed volumes, against series and closed forms."""

import warnings
from itertools import islice

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from scipy.optimize import brentq
from scipy.special import erfc
from support import COMM, at, constant, unit_mesh

import bpeg_dolfinx as bpeg

POSITIVE = (0, None)


def enclosure(L, dt, cells=100, **options):
    """`dP/dt = L D c'(0)`, with `c = P` inside a wall and 0 outside."""
    wall = mesh.create_interval(COMM, cells, [0, 33e-6])
    c, P = bpeg.Unknown(wall, "c"), bpeg.Unknown(wall, "P")
    inside, outside = (lambda x: x[0] < 1e-12), (lambda x: x[0] > 32.999e-6)
    bcs = [bpeg.Dirichlet(P, inside), bpeg.Dirichlet(0.0, outside)]
    problem = bpeg.Problem(wall, unknown=c, diffusion=2.6237e-11, bcs=bcs)
    system = bpeg.System([bpeg.Tank(P, volume=1 / L, walls={c: inside}), problem])
    return bpeg.TimeStepper(system, {c: 0.0, P: 1.0}, dt, **options)


def pressure(L, t, l=33e-6, D=2.6237e-11):  # noqa: E741
    """Carslaw and Jaeger's series, over the roots of `a tan(a l) = L`."""
    ends = np.pi * np.arange(60)
    a = (
        np.array([brentq(lambda z: z * np.tan(z) - L * l, e, e + np.pi / 2 - 1e-9) for e in ends])
        / l
    )
    return (2 * L * np.exp(-(a**2) * D * t) / (l * (a**2 + L**2) + L)).sum()


@pytest.mark.parametrize(("L", "right"), [(41544, 0.42203), (415440, 0.04788)])
def test_an_enclosure_empties_through_its_wall(L, right):
    assert pressure(L, 20) == pytest.approx(right, abs=1e-5)
    results = list(enclosure(L, 0.5, scheme="bdf2").run(20))
    values = [result["P"].value for result in results]
    assert values[-1] == pytest.approx(right, rel=2e-3)
    assert (np.diff([1, *values]) < 0).all() and next(iter(results[0])).name == "P"
    for result in results:
        support.assert_bounded(result["c"], 0, 1)
        assert result["c"].at([0.0]) == pytest.approx([result["P"].value], rel=1e-8)


@pytest.mark.ranks(1, 2)
def test_chosen_steps_and_a_checkpoint(folder):
    first, second = (enclosure(41544, 1.0, 40, scheme="bdf2", tolerance=1e-2) for _ in range(2))
    list(first.run(2))
    first.save(folder / "state.h5")
    second.load(folder / "state.h5")
    (unbroken,), (resumed,) = (stepper.run(20, times=[20]) for stepper in (first, second))
    assert unbroken["P"].value == pytest.approx(0.42203, rel=0.01)
    assert resumed["P"].value == pytest.approx(unbroken["P"].value, rel=1e-9)


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2"])
@pytest.mark.parametrize("law", ["Sieverts", "film"])
def test_a_closed_cell_keeps_its_amount(law, scheme):
    """A sphere of metal, in 1e20 atoms a cubic metre, between a full tank and an empty one."""
    shell = mesh.create_interval(COMM, 20, [1e-3, 2e-3])
    c, inner, outer = (bpeg.Unknown(shell, name) for name in ("c", "inner", "outer"))
    sides = {inner: lambda x: x[0] < 1.001e-3, outer: lambda x: x[0] > 1.999e-3}
    bcs = [
        bpeg.Dirichlet(1e10 * ufl.sqrt(gas), where)
        if law == "Sieverts"
        else bpeg.Robin(1e-2, gas, where)
        for gas, where in sides.items()
    ]
    metal = bpeg.Problem(
        shell, unknown=c, diffusion=1e-6, bcs=bcs, bounds=POSITIVE, coordinates="spherical"
    )
    tanks = [bpeg.Tank(gas, volume=1e-8, walls={c: w}, bounds=POSITIVE) for gas, w in sides.items()]
    initial = {c: 0.0, inner: 1e20, outer: 0.0}
    stepper = bpeg.TimeStepper(bpeg.System([metal, *tanks]), initial, 1e-2, scheme=scheme)
    for _ in range(14):
        result, stepper.dt = stepper.step(), 2 * stepper.dt
        gas = [result[name].value for name in sides]
        assert 1e-8 * sum(gas) + result[c].integral() == pytest.approx(1e12, rel=1e-10)
        assert min(gas) >= 0 and result[c].report.conservation_error < 1e-10
    volume = 4 / 3 * np.pi * 7e-9
    held = (lambda p: p**0.5) if law == "Sieverts" else (lambda p: p)
    level = brentq(lambda p: 2e-8 * p + volume * held(p) - 1e-8, 0, 1)
    assert gas == pytest.approx([1e20 * level] * 2, rel=1e-4)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("unit", [1.0, 1e22, 1e-15])
def test_a_steady_tank_that_is_fed_and_pumped(unit, folder):
    """`3 - P = 2 P`: what the pump leaves passes a square that conducts 2."""
    square = unit_mesh(2, 4)
    c, P = bpeg.Unknown(square, "c"), bpeg.Unknown(square, "P")
    bcs = [bpeg.Dirichlet(P, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    tank = bpeg.Tank(P, volume=1.0, walls={"c": at(0, 0)}, source=3 * unit - P)
    result = bpeg.solve(
        bpeg.System([bpeg.Problem(square, unknown=c, diffusion=2.0, bcs=bcs), tank])
    )
    assert (result[P].value, result[P].t) == (pytest.approx(unit, rel=1e-10, abs=0), None)
    assert result[c].boundary_flux(at(0, 1)) == pytest.approx(2 * unit, rel=1e-10, abs=0)
    result.write(folder / "tank.pvd")
    assert 'Name="P"' in next(folder.rglob("*.pvtu")).read_text()


def test_a_tank_that_is_filled_for_a_while_feeds_a_source_and_a_capacity():
    """`P` reaches 2, and from then on `(1 + P) du/dt = P`."""
    bar = unit_mesh(1, 4)
    t, u, P = constant(bar, 0.0), bpeg.Unknown(bar), bpeg.Unknown(bar, "P")
    tank = bpeg.Tank(P, volume=0.5, source=ufl.conditional(abs(t - 5) < 0.05, 10.0, 0.0))
    system = bpeg.System([bpeg.Problem(bar, unknown=u, diffusion=1.0, source=P), tank])
    stepper = bpeg.TimeStepper(
        system, {u: 0.0, P: 0.0}, 1.0, capacity={u: 1 + P}, time=t, scheme="bdf2", tolerance=1e-2
    )
    before, after = stepper.run(10, times=[7, 10])
    assert after[P].value == pytest.approx(2, rel=1e-9)
    assert after[u].integral() - before[u].integral() == pytest.approx(2, rel=1e-6)


@pytest.mark.ranks(1, 3)
def test_errors():
    bar = unit_mesh(1, 4)
    c, P = bpeg.Unknown(bar, "c"), bpeg.Unknown(bar, "P")
    problem = bpeg.Problem(bar, unknown=c, diffusion=1.0, bcs=[bpeg.Dirichlet(P)])

    def system(**tank):
        return bpeg.System([problem, bpeg.Tank(P, **({"volume": 1.0} | tank))])

    def held_by_a_field():
        walls = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(c, at(0, 1))]
        other = bpeg.Problem(bar, diffusion=1.0, bcs=walls)
        bpeg.System([*system().problems, other])

    for call, cause in [
        (held_by_a_field, "Dirichlet value.*must not hold the Unknown 'c'"),
        (lambda: bpeg.TimeStepper(system(), {c: 0.0}, 1.0), "tank 'P': its initial value is miss"),
        (lambda: system(walls={c: at(0, 0.5)}), "walls of the tank 'P': where selects no facet"),
        (lambda: system(walls={P: None}), "walls of the tank 'P': 'P' is not"),
        (lambda: system(volume=-1.0), "volume of the tank 'P' must be positive"),
        (lambda: system(source=c), "source of the tank 'P' holds 'c', which is no tank's"),
        (lambda: system(source=lambda x: x[0]), "must be one number"),
        (lambda: bpeg.solve(problem), "holds the Unknown 'P', which no problem solves for"),
        (lambda: bpeg.solve(system(source=1.0)), "tank 'P' has no steady state"),
        (lambda: bpeg.solve(system(source=1.0, walls={c: None})), "'P' has no steady state"),
        (lambda: bpeg.solve(system(source=1 / P)), "Tanks start from 0: initial_guess"),
        (lambda: bpeg.solve(system(), mean={P: 1.0}), "tank 'P' takes no mean"),
        (lambda: bpeg.TimeStepper(system(bounds=POSITIVE), {c: 0, P: -1}, 1.0), "outside the b"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
    stepper = bpeg.TimeStepper(system(source=-2.0, bounds=POSITIVE), {c: 0.0, P: 1.0}, 1.0)
    with pytest.raises(ValueError, match="tank 'P' would have to leave its bounds"):
        stepper.step()
    assert stepper.step(0.25)[P].value == pytest.approx(0.5)


def test_a_tank_that_is_all_but_empty_fills():
    """One step from `P = 0`: `P / 10 = 1 - P`."""
    bar = unit_mesh(1, 4)
    c, P = bpeg.Unknown(bar, "c"), bpeg.Unknown(bar, "P")
    bcs = [bpeg.Dirichlet(P, at(0, 0)), bpeg.Dirichlet(1.0, at(0, 1))]
    tank = bpeg.Tank(P, volume=0.1, walls={c: at(0, 0)})
    system = bpeg.System([bpeg.Problem(bar, unknown=c, diffusion=1.0, bcs=bcs), tank])
    result = bpeg.TimeStepper(system, {P: 1e-200}, 1.0, capacity={c: 0.0}).step()
    assert result[P].value == pytest.approx(1 / 1.1, rel=1e-10)


def permeation(held, dt, **options):
    """A wall that is charged from one side, with an empty tank behind it."""
    wall = unit_mesh(1, 40)
    c, P = bpeg.Unknown(wall, "c"), bpeg.Unknown(wall, "P")
    bcs = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(held(P), at(0, 1))]
    problem = bpeg.Problem(wall, unknown=c, diffusion=1.0, bcs=bcs, bounds=POSITIVE)
    system = bpeg.System([problem, bpeg.Tank(P, volume=1.0, walls={c: at(0, 1)}, bounds=POSITIVE)])
    return bpeg.TimeStepper(system, {c: 0.0, P: 0.0}, dt, scheme="bdf2", **options)


@pytest.mark.ranks(1, 2)
def test_chosen_steps_do_not_resolve_what_a_fronts_far_tail_brings():
    """The time lag: the tank holds `t - 1/6`, and a term that has all but decayed."""
    stepper = permeation(lambda _: 0.0, 1e-3, tolerance=1e-3)
    *_, last = islice(stepper.run(1), 200)
    assert last.t == 1 and last["P"].value == pytest.approx(5 / 6, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-2}], ids=str)
def test_a_tank_under_sieverts_law_starts_empty(options):
    """While next to nothing is in it, `sqrt(P)` is what a sealed wall would hold there."""
    *_, last = islice(permeation(ufl.sqrt, 5e-4, **options).run(0.03), 200)
    assert last.t == 0.03
    assert np.sqrt(last["P"].value) == pytest.approx(2 * erfc(0.5 / 0.03**0.5), rel=0.3)


def test_a_wall_that_follows_its_tank_does_not_count_as_decaying_to_it():
    """Both hold `exp(-t)`."""
    bar = unit_mesh(1, 10)
    c, P = bpeg.Unknown(bar, "c"), bpeg.Unknown(bar, "P")
    wall = bpeg.Problem(bar, unknown=c, diffusion=1e4, bcs=[bpeg.Dirichlet(P, at(0, 0))])
    system = bpeg.System([wall, bpeg.Tank(P, volume=1.0, source=-2 * P, walls={c: at(0, 0)})])
    stepper = bpeg.TimeStepper(system, {c: 1.0, P: 1.0}, 1.0, tolerance=1e-3, scheme="bdf2")
    *_, last = islice(stepper.run(3), 60)
    assert last.t == 3 and last[P].value == pytest.approx(np.exp(-3), rel=0.03)


@pytest.mark.ranks(1, 2, slow=[2])
def test_a_thermostat():
    """A smooth heater law balances the loss `(T - 290) / 2`. A switch would have to chatter."""
    bar = unit_mesh(1, 4)
    c, T = bpeg.Unknown(bar, "c"), bpeg.Unknown(bar, "T")
    bcs = [bpeg.Robin(1.0, T, at(0, 0)), bpeg.Dirichlet(290.0, at(0, 1))]
    wall = bpeg.Problem(bar, unknown=c, diffusion=1.0, bcs=bcs)

    def heated(power):
        tank = bpeg.Tank(T, volume=1.0, source=power, walls={c: at(0, 0)})
        return bpeg.solve(bpeg.System([wall, tank]), initial_guess={T: 300.0})[T].value

    right = brentq(lambda T: 50 * (1 - np.tanh((T - 330) / 3)) - (T - 290) / 2, 300, 400)
    assert heated(50 * (1 - ufl.tanh((T - 330) / 3))) == pytest.approx(right, rel=1e-10)
    with pytest.raises(bpeg.ConvergenceError, match="smooth any data that jumps"):
        heated(ufl.conditional(T < 330, 100.0, 0.0))


def test_a_tiny_tank_follows_its_wall():
    bar = unit_mesh(1, 10)
    c, P = bpeg.Unknown(bar, "c"), bpeg.Unknown(bar, "P")
    wall = bpeg.Problem(bar, unknown=c, diffusion=1.0, bcs=[bpeg.Dirichlet(P, at(0, 0))])
    system = bpeg.System([wall, bpeg.Tank(P, volume=1e-9, walls={c: at(0, 0)}, bounds=POSITIVE)])
    *_, last = bpeg.TimeStepper(system, {c: 1.0, P: 0.0}, 0.5).run(5)
    assert last[P].value == pytest.approx(1, rel=1e-6)


def alone(*names):
    """Unknowns for tanks without a problem."""
    return [bpeg.Unknown(unit_mesh(1, 2), name) for name in names]


@pytest.mark.ranks(1, 3, only=["fixed"])
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-3}], ids=["fixed", "chosen"])
def test_two_empty_tanks_in_a_row(options, folder):
    a, b = alone("a", "b")
    rooms = [
        bpeg.Tank(p, volume=1e20, source=1e19 * (q - p), bounds=POSITIVE)
        for p, q in ((a, 1), (b, a))
    ]
    first, second = (
        bpeg.TimeStepper(bpeg.System(rooms), {a: 0, b: 0}, 0.2, scheme="bdf2", **options)
        for _ in "12"
    )
    list(first.run(10))
    first.save(folder / "state.h5")
    second.load(folder / "state.h5")
    *_, last = second.run(20)
    assert last[b].value == pytest.approx(1 - 3 * np.exp(-2), rel=5e-3)
    last.write(folder / "rooms.pvd")


def test_a_steady_foil_between_two_pumped_chambers():
    """Atoms of hydrogen in palladium, from a guess of nothing."""
    foil = mesh.create_interval(COMM, 10, [0, 5e-5])
    c, up, down = (bpeg.Unknown(foil, name) for name in ("c", "up", "down"))
    faces, pump = {up: at(0, 0), down: at(0, 5e-5)}, 1e23
    bcs = [bpeg.Dirichlet(1.2e20 * ufl.sqrt(gas), where) for gas, where in faces.items()]
    tanks = [
        bpeg.Tank(
            gas, volume=5e21, walls={c: faces[gas]}, source=pump * (fed - gas), bounds=POSITIVE
        )
        for gas, fed in ((up, 1), (down, 0))
    ]
    metal = bpeg.Problem(foil, unknown=c, diffusion=5e-5, bcs=bcs, bounds=POSITIVE)
    right = brentq(lambda p: 1.2e20 * ((1 - p) ** 0.5 - p**0.5) - pump * p, 0, 0.5, xtol=1e-15)
    assert bpeg.solve(bpeg.System([metal, *tanks]))[down].value == pytest.approx(right, rel=1e-9)


@pytest.mark.parametrize("trouble", ["runs dry", "switches"])
@pytest.mark.slow
def test_chosen_steps_do_not_crawl(trouble):
    (T,) = alone("T")
    source = -2.0 if trouble == "runs dry" else ufl.conditional(T < 330, 5.0, -1.0)
    tank = bpeg.Tank(T, volume=1.0, source=source, bounds=POSITIVE)
    stepper = bpeg.TimeStepper(bpeg.System([tank]), {T: 329.0}, 0.1, tolerance=0.05)
    cause = (
        "^The tank 'T' would have to leave" if trouble == "runs dry" else "data that jumps.*until"
    )
    with pytest.raises(bpeg.ConvergenceError, match=cause):
        list(islice(stepper.run(200), 500))
    assert stepper.t == pytest.approx(164.5 if trouble == "runs dry" else 0.2, rel=1e-3)


def test_chosen_steps_pass_a_switch_that_does_not_turn_back():
    (T,) = alone("T")
    tank = bpeg.Tank(T, volume=1.0, source=ufl.conditional(T < 330, 100.0, 1.0))
    *_, last = bpeg.TimeStepper(bpeg.System([tank]), {T: 300.0}, 0.07, tolerance=0.01).run(10)
    assert last[T].value == pytest.approx(339.7, abs=0.01)


@pytest.mark.ranks(1, 2)
def test_two_tanks_on_one_wall_warn():
    bar = unit_mesh(1, 4)
    u, a, b = (bpeg.Unknown(bar, name) for name in "uab")
    tanks = [
        bpeg.Tank(a, volume=1.0, walls={u: None}),
        bpeg.Tank(b, volume=1.0, walls={u: at(0, 1)}),
    ]
    with pytest.warns(UserWarning, match="'a' and 'b' share a wall of 'u'"):
        bpeg.System([bpeg.Problem(bar, unknown=u, diffusion=1.0), *tanks])


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2"])
def test_a_sealed_vessel_that_is_heated_keeps_its_atoms_with_a_storage(scheme):
    sample = unit_mesh(1, 4)
    t, c, p = constant(sample, 0.0), bpeg.Unknown(sample, "c"), bpeg.Unknown(sample, "p")
    volume, face = 1e21 / (300 + t), bpeg.Dirichlet(1e19 * ufl.sqrt(p), at(0, 0))
    metal = bpeg.Problem(sample, unknown=c, diffusion=0.01, bcs=[face], bounds=POSITIVE)
    system = bpeg.System([metal, bpeg.Tank(p, volume=volume, walls={c: at(0, 0)}, bounds=POSITIVE)])
    arguments = system, {c: 1e20, p: 90.0}, 100.0
    with pytest.warns(UserWarning, match="volume of the tank 'p' has changed.*storage"):
        bpeg.TimeStepper(*arguments, time=t).step()
    t.value = 0.0
    *_, last = bpeg.TimeStepper(*arguments, time=t, storage={p: volume * p}, scheme=scheme).run(600)
    assert 1e21 / 900 * last[p].value + last[c].integral() == pytest.approx(4e20, rel=1e-12)


def test_steady_tanks_whose_slope_is_zero_at_first():
    x, y = alone("x", "y")
    tanks = [bpeg.Tank(x, volume=1, source=1 - 2 * x), bpeg.Tank(y, volume=1, source=2 * x - y**2)]
    result = bpeg.solve(bpeg.System(tanks))
    assert (result[x].value, result[y].value) == pytest.approx((0.5, 1), rel=1e-10)


def test_a_report_counts_every_trial():
    seen = []
    stepper = enclosure(41544, 0.5, 10, monitor=lambda stage, *_: seen.append(stage))
    assert stepper.step()["c"].report.outer_iterations == seen.count("outer") == 3


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["fields", "tanks", "a tank and its wall"])
def test_a_steady_state_with_an_arbitrary_total_warns(kind):
    bar = unit_mesh(1, 4)
    a, b, leak = bpeg.Unknown(bar, "a"), bpeg.Unknown(bar, "b"), constant(bar, 0.0)
    gains = {a: 3 * b - a**2 + leak * (1 - a), b: a**2 - 3 * b}
    same = {"diffusion": 1.0, "bounds": POSITIVE}
    if kind == "fields":
        members = [bpeg.Problem(bar, unknown=u, source=gain, **same) for u, gain in gains.items()]
    elif kind == "tanks":
        members = [bpeg.Tank(u, volume=1.0, source=gain) for u, gain in gains.items()]
    else:
        wall = bpeg.Problem(bar, unknown=b, bcs=[bpeg.Dirichlet(a**2 / 3)], **same)
        members = [wall, bpeg.Tank(a, volume=1.0, source=leak * (1 - a), walls={b: None})]
    solver = bpeg.Solver(bpeg.System(members))
    with pytest.warns(UserWarning, match="do not determine.*arbitrary total"):
        solver.solve(initial_guess={a: 2.0, b: 1.0})
    leak.value = 1e-4
    with warnings.catch_warnings(action="error"):
        found = solver.solve(initial_guess={a: 2.0, b: 1.0})[b]
    assert (found.value if kind == "tanks" else found.integral()) == pytest.approx(1 / 3, rel=1e-6)
