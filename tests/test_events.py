"""Runs that end at an event, data that jumps at listed times, and trains of pulses."""

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq
from support import at, constant, unit_mesh

import bpeg_dolfinx as bpeg

SCHEMES = {
    "euler": {},
    "bdf2": {"scheme": "bdf2"},
    "chosen": {"scheme": "bdf2", "tolerance": 1e-3},
}


def middle(t):
    """Of a slab at 1 whose faces are held at 0."""
    k = np.pi * np.arange(1, 99, 2)
    return (4 / k * np.sin(k / 2) * np.exp(-(k**2) * t)).sum()


def slab(zero=0.0, **options):
    problem = bpeg.Problem(unit_mesh(1, 40), diffusion=1.0, bcs=[bpeg.Dirichlet(zero)])
    return bpeg.TimeStepper(problem, zero + 1, 2e-3, **options)


def bucket(inflow, dt=0.3, **options):
    """Its level is the integral of the inflow, which is a function of the time."""
    bar = unit_mesh(1, 4)
    t = constant(bar, 0.0)
    return bpeg.TimeStepper(
        bpeg.Problem(bar, diffusion=1.0, source=inflow(t)), 0.0, dt, time=t, **options
    )


@pytest.mark.ranks(1, 2, only=["0.0-chosen"])
@pytest.mark.parametrize("options", SCHEMES.values(), ids=SCHEMES)
@pytest.mark.parametrize("zero", [0.0, 293.0])
def test_a_slab_cools_to_a_given_value(options, zero):
    stepper = slab(zero, **options)
    for value in (0.5, 0.2):
        (last,) = stepper.run(1, [1], until=lambda result: result.at([0.5]) - zero - value)  # noqa: B023
        right = brentq(lambda t, value: middle(t) - value, 0.01, 1, value)
        assert last.t == stepper.t == pytest.approx(right, rel=3e-3 if options else 2e-2)
        assert last.at([0.5]) - zero == pytest.approx([value], abs=1e-8)


@pytest.mark.ranks(1, 2)
def test_a_front_arrives_under_flux_corrected_steps():
    bar = unit_mesh(1, 40)
    problem = bpeg.Problem(bar, diffusion=0.0, velocity=1.0, bcs=[bpeg.Dirichlet(1.0, at(0, 0))])
    *_, last = bpeg.TimeStepper(problem, 0.0, 0.01, scheme="fct").run(
        1, until=lambda s: s.at([0.7]) - 0.5
    )
    assert last.t == pytest.approx(0.7, abs=0.02) and last.at([0.7]) == pytest.approx(
        [0.5], abs=1e-7
    )


def test_an_event_that_is_never_met_or_is_zero_at_the_start():
    stepper = bucket(lambda t: ufl.cos(t), 0.05, scheme="bdf2")
    assert [s.t for s in stepper.run(1, [0.5], until=lambda s: s.integral() + 1)] == [0.5]
    assert stepper.t == 1
    stepper.reset()
    for k in (1, 2):
        *_, last = stepper.run(10, until=lambda s: s.integral())
        assert last.t == pytest.approx(k * np.pi, abs=0.01)


def test_an_event_is_not_met_twice():
    bar = unit_mesh(1, 2)
    x, v = bpeg.Unknown(bar, "x"), bpeg.Unknown(bar, "v")
    spring = bpeg.System([bpeg.Tank(x, volume=1.0, source=v), bpeg.Tank(v, volume=1.0, source=-x)])
    stepper = bpeg.TimeStepper(spring, {x: 0.0, v: 1.0}, 0.1, scheme="bdf2", tolerance=1e-4)
    for k in (1, 2):
        (last,) = stepper.run(10, [], until=lambda result: result[x].value)
        assert last.t == pytest.approx(k * np.pi, rel=2e-3)


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.05}], ids=["fixed", "chosen"])
def test_a_tank_runs_until_it_is_empty(options):
    """`h' = -1 - h / 10` takes `10 ln 1.1`. A step beyond that has no solution."""
    h = bpeg.Unknown(unit_mesh(1, 2), "h")
    tank = bpeg.Tank(h, volume=1.0, source=-1 - h / 10, bounds=(0, None))
    stepper = bpeg.TimeStepper(bpeg.System([tank]), {tank: 1.0}, 0.3, **options)
    *_, last = stepper.run(5, until=lambda result: result[h].value)
    assert last.t == pytest.approx(10 * np.log(1.1), rel=0.02) and last[h].value < 1e-7
    stepper.reset()
    with pytest.raises((ValueError, bpeg.ConvergenceError), match="leave its bounds"):
        list(stepper.run(5, until=lambda result: result[h].value + 0.01))


def test_a_constant_that_is_switched_between_runs_starts_afresh(folder):
    inflow = constant(unit_mesh(1, 4), 1.0)
    first, second = (bucket(lambda t: inflow, 0.25, scheme="bdf2") for _ in "12")
    list(first.run(1))
    first.save(folder / "state.h5")
    inflow.value = 0.5
    second.load(folder / "state.h5")
    for stepper in (first, second):
        assert list(stepper.run(3))[-1].integral() == pytest.approx(2, rel=1e-10)
    for t in (3.25, 3.5):
        inflow.value = t
        list(first.run(t))
    assert first.order == 2


def test_an_event_within_the_first_step_and_one_at_its_end():
    for level in (1e-4, 0.3):
        (only,) = bucket(lambda t: 1.0).run(1, until=lambda s: s.integral() - level)  # noqa: B023
        assert only.t == pytest.approx(level, abs=1e-10)


@pytest.mark.parametrize("options", SCHEMES.values(), ids=SCHEMES)
def test_an_event_that_is_passed_in_a_jump_ends_just_after_it(options):
    stepper = bucket(lambda t: ufl.conditional(t < 0.5, 1.0, 3.0), **options)
    *_, last = stepper.run(1, until=lambda s: s.budget().source - 2)
    assert last.t == pytest.approx(0.5, abs=1e-7) and last.budget().source == pytest.approx(3)
    assert last.integral() == pytest.approx(0.5, rel=1e-6)


def test_an_event_that_new_data_passes_at_once():
    bar = unit_mesh(1, 4)
    wall = constant(bar, 1.0)
    stepper = bpeg.TimeStepper(
        bpeg.Problem(bar, diffusion=1.0, bcs=[bpeg.Dirichlet(wall)]), 0.0, 0.1
    )
    stepper.step()
    wall.value = 3.0
    (only,) = stepper.run(1, until=lambda s: s.at([0.0]) - 2)
    assert only.t == pytest.approx(0.1, rel=1e-7)


def test_a_thermostat_with_two_thresholds():
    """Between 1 and 2, `T' = 3 - T` takes `ln 2`, and so does `T' = -T`."""
    bar = unit_mesh(1, 2)
    T, power = bpeg.Unknown(bar, "T"), constant(bar, 3.0)
    room = bpeg.System([bpeg.Tank(T, volume=1.0, source=power - T)])
    stepper = bpeg.TimeStepper(room, {T: 1.0}, 0.1, scheme="bdf2", tolerance=1e-4)
    for k, limit in enumerate([2, 1, 2, 1], 1):
        (last,) = stepper.run(10, [], until=lambda result: result[T].value - limit)  # noqa: B023
        power.value = 3 - power.value
        assert last.t == pytest.approx(k * np.log(2), rel=3e-3)


@pytest.mark.ranks(1, 2, only=["chosen"])
@pytest.mark.parametrize("options", SCHEMES.values(), ids=SCHEMES)
def test_steps_end_on_jumps_and_start_afresh(options):
    """Whichever side the jump itself belongs to, and though it is far too short to be found."""
    on, off = 0.7, 0.7 + 1e-5

    def pulse(t):
        return lambda x: 1 + 1e5 * (on <= float(t) < off) + 0 * x[0]

    stepper = bucket(pulse, **options)
    results = list(stepper.run(2, jumps=[-1, on, off, 5]))
    assert {on, off} < {result.t for result in results}
    assert results[-1].integral() == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize("shape", ["square", pytest.param("smooth", marks=pytest.mark.slow)])
def test_every_pulse_of_a_train_is_delivered(shape):
    """Each lasts about a 1000th of the run."""

    def train(t):
        phase = ufl.cos(2 * np.pi * (t - 0.5))
        if shape == "smooth":
            return ufl.exp(1e3 * (phase - 1)) * (2e3 * np.pi) ** 0.5
        return ufl.conditional(phase > np.cos(0.01 * np.pi), 100.0, 0.0)

    *_, last = bucket(train, scheme="bdf2", tolerance=0.02).run(12)
    assert last.integral() == pytest.approx(12, abs=0.5)


@pytest.mark.slow
def test_a_pulse_that_a_step_meets_by_chance_makes_the_run_look_for_more():
    def train(t):
        return ufl.conditional(ufl.cos(2 * np.pi * (t - 0.37)) > np.cos(5e-4 * np.pi), 2e3, 0.0)

    *_, last = bucket(train, scheme="bdf2", tolerance=0.02).run(4, [0.37, 4])
    assert last.integral() == pytest.approx(4, abs=0.1)
    with pytest.warns(UserWarning, match="steps before t = .* have missed short pulses"):
        list(bucket(train, scheme="bdf2", tolerance=0.02).run(4, [2.37, 4]))


def test_pulses_that_are_too_short_to_look_for_warn():
    def train(t):
        return ufl.conditional(ufl.cos(2 * np.pi * (t - 0.5)) > np.cos(1e-6 * np.pi), 1e6, 0.0)

    with pytest.warns(UserWarning, match="pulse of only 1.*e-06.*jumps"):
        list(bucket(train, tolerance=0.05).run(4, [0.5, 4]))


@pytest.mark.ranks(1, 3)
def test_errors_leave_the_stepper_as_it_was():
    stepper = bucket(lambda t: 1.0)
    for arguments, cause in [
        ({"until": 0.5}, "until must be a function"),
        ({"until": lambda s: s.integral() > 0.5}, "one number that changes sign"),
        ({"until": lambda s: s.at([0.1, 0.2])}, "one number that changes sign"),
        ({"until": lambda s: np.nan}, "until returned nan"),
        ({"jumps": 0.5}, "jumps must be a list"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            list(stepper.run(1, **arguments))
    assert stepper.t == 0 and stepper.step().integral() == pytest.approx(0.3)
