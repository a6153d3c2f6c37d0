"""Derivatives by Constants, against closed forms and differences of whole runs."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from random_derivatives import check_derivative
from scipy.special import exp1
from support import COMM, at, constant, unit_mesh

import bpeg_dolfinx as bpeg

LEFT, RIGHT, POSITIVE = at(0, 0), at(0, 1), (0, None)


def assert_matches_differences(run, parameters, read, step=1e-5, rel=1e-5):
    """`run` takes options and gives a result, and `read` gives numbers of that or a derivative."""
    result = run(parameters=parameters)
    for parameter in parameters:
        value, sides = float(parameter), []
        for sign in (1, -1):
            parameter.value = value + sign * step * (value or 1)
            sides.append(np.hstack(read(run(), lambda part: part)))
        parameter.value = value
        right = (sides[0] - sides[1]) / (2 * step * (value or 1))
        found = np.hstack(read(result, lambda part, p=parameter: part.derivative(p)))
        assert abs(right).max() > 0 and found == pytest.approx(right, abs=rel * abs(right).max())
    return result


@pytest.mark.ranks(1, 2, only=["chosen"])
@pytest.mark.parametrize("options", [{}, {"tolerance": 3e-4}], ids=["fixed", "chosen"])
def test_a_membranes_outflow_by_its_diffusion(options):
    """The outflow is `D / L` times the series `1 + 2 sum (-1)^n exp(-n^2 pi^2 D t / L^2)`."""
    foil = mesh.create_interval(COMM, 60, [0, 1e-4])
    D, back = constant(foil, 1e-8), at(0, 1e-4)
    problem = bpeg.Problem(
        foil, diffusion=D, bcs=[bpeg.Dirichlet(1e20, LEFT), bpeg.Dirichlet(0.0, back)]
    )
    stepper = bpeg.TimeStepper(problem, 0.0, 2e-3, scheme="bdf2", parameters=[D], **options)
    for solution in list(stepper.run(0.4, [0.1, 0.2, 0.4])):
        n = np.arange(1, 30)
        decays = (n * np.pi) ** 2 * solution.t
        right = 1e24 * (1 + 2 * ((-1) ** n * (1 - decays) * np.exp(-decays)).sum())
        assert solution.derivative(D).boundary_flux(back) == pytest.approx(right, rel=5e-3)


def test_theis_drawdown_by_transmissivity_and_storage():
    rock = mesh.create_interval(COMM, 120, [0, 1])
    rock.geometry.x[:, 0] = 0.01 * 1e6 ** rock.geometry.x[:, 0]
    T, S, rate = constant(rock, 5e-3), constant(rock, 2e-4), 0.02
    well = bpeg.Neumann(rate / (2 * np.pi * 0.01), at(0, 0.01))
    problem = bpeg.Problem(rock, diffusion=T, bcs=[well], coordinates="cylindrical")
    *_, last = bpeg.TimeStepper(
        problem, 0.0, 10.0, capacity=S, scheme="bdf2", parameters=[T, S]
    ).run(600)
    u, scale = 30**2 * 2e-4 / (4 * 5e-3 * 600), rate / (4 * np.pi * 5e-3)
    assert last.derivative(T).at([30.0]) == pytest.approx(
        scale / 5e-3 * (np.exp(-u) - exp1(u)), rel=5e-3
    )
    assert last.derivative(S).at([30.0]) == pytest.approx(-scale / 2e-4 * np.exp(-u), rel=5e-3)


@pytest.mark.slow
@pytest.mark.ranks(1, 2, 3, only=["fct"])
@pytest.mark.parametrize("scheme", ["backward_euler", "fct"])
def test_a_derivative_balances(scheme):
    """`d(stored)/dt = d(source) - d(outflow)`, on the whole square and on a half of it."""
    square = unit_mesh(2, 4)
    k, u = constant(square, 1.5), bpeg.Unknown(square)
    diffusion = 0.01 * k * (1 if scheme == "fct" else 1 + u**2)
    bcs = [bpeg.Dirichlet(k**2, LEFT), bpeg.Robin(k, 0.0, at(1, 0))]
    problem = bpeg.Problem(
        square, unknown=u, diffusion=diffusion, velocity=[k, 0], source=3 * k, bcs=bcs
    )
    old, new = (
        s.derivative(k)
        for s in bpeg.TimeStepper(problem, 0.0, 0.1, scheme=scheme, parameters=[k]).run(0.2)
    )
    assert (new.integral() - old.integral()) / 0.1 == pytest.approx(
        3 - new.boundary_flux(), rel=1e-8
    )

    def half(x):
        return x[0] < 0.5

    assert (new.integral(half) - old.integral(half)) / 0.1 == pytest.approx(
        1.5 - new.outflow(half), rel=1e-8
    )


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("nonlinear", [False, True])
def test_with_an_active_limiter_whose_bound_moves(nonlinear):
    square = unit_mesh(2, 8)
    k, top, u = constant(square, 1e-3), constant(square, 1.0), bpeg.Unknown(square)
    x = ufl.SpatialCoordinate(square)
    gain = 0.999 * top * support.cellwise(square, support.layer_source(2))
    terms = {"source": gain - u * (1 + nonlinear * (top - u) ** 2), "bounds": (-1e-3, top)}
    problem = bpeg.Problem(
        square, unknown=u, diffusion=k * (1 + x[0]), bcs=[bpeg.Dirichlet(0.0)], **terms
    )

    def read(result, of):
        return of(result).at([[0.3, 0.4], [0.2, 0.2], [0.13, 0.6]]), of(result).outflow(
            lambda x: x[0] < 0.25
        )

    result = assert_matches_differences(
        lambda **more: bpeg.solve(problem, monotone=False, **more), [k, top], read
    )
    assert result.report.limited_vertices > 10


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_a_system_with_an_interface_tanks_and_a_constraint():
    bar = unit_mesh(1, 8)
    c, held, wall, gas = (bpeg.Unknown(bar, name) for name in ("c", "held", "wall", "gas"))
    ratio, rate, feed, start = (constant(bar, value) for value in (3.0, 20.0, 1.0, 0.2))
    joint = bpeg.Interface(lambda x: x[0] < 0.5, lambda x: x[0] > 0.5, ratio=ratio)
    trapping = rate * (c * (1 - held) - held / 2)
    bcs = [bpeg.Dirichlet(wall, LEFT), bpeg.Dirichlet(ufl.sqrt(gas), RIGHT)]
    system = bpeg.System(
        [
            bpeg.Problem(
                bar,
                unknown=c,
                diffusion=1.0,
                source=-trapping,
                bcs=bcs,
                interfaces=[joint],
                bounds=POSITIVE,
            ),
            bpeg.Problem(bar, unknown=held, diffusion=0.0, source=trapping, bounds=(0, 1)),
            bpeg.Tank(wall, volume=0, source=feed + c.through(LEFT) - bpeg.total(held)),
            bpeg.Tank(gas, volume=1.0, walls={c: RIGHT}, bounds=POSITIVE),
        ]
    )

    def run(**more):
        initial, storage = {c: start, held: 0.0, gas: start}, {gas: gas + start * gas**2}
        return list(
            bpeg.TimeStepper(system, initial, 0.1, storage=storage, scheme="bdf2", **more).run(0.3)
        )[-1]

    def read(result, of):
        return (
            of(result[gas]).value,
            of(result[wall]).value,
            of(result[held]).integral(),
            of(result[c]).boundary_flux(RIGHT),
        )

    assert_matches_differences(run, [ratio, rate, feed, start], read)


@pytest.mark.slow
def test_a_flux_corrected_front_in_a_computed_flow():
    square = unit_mesh(2, 6)
    head, c, k = bpeg.Unknown(square, "head"), bpeg.Unknown(square, "c"), constant(square, 0.5)
    x = ufl.SpatialCoordinate(square)
    ends = [bpeg.Neumann(1.0, LEFT), bpeg.Dirichlet(0.0, RIGHT)]
    water = bpeg.Problem(square, unknown=head, diffusion=1 + k * x[0] * x[1], source=k, bcs=ends)
    inlet = [bpeg.TotalFlux(1 + x[1], LEFT)]
    tracer = bpeg.Problem(
        square, unknown=c, diffusion=1e-3, velocity=head.flux, bcs=inlet, bounds=POSITIVE
    )

    def run(**more):
        system = bpeg.System([water, tracer])
        return list(
            bpeg.TimeStepper(
                system, {c: x[1]}, 0.1, capacity={head: 0.0}, scheme="fct", **more
            ).run(0.4)
        )[-1]

    def read(result, of):
        return of(result[c]).at([[0.3, 0.4], [0.5, 0.7]]), of(result[c]).boundary_flux(RIGHT)

    assert_matches_differences(run, [k], read, step=1e-6, rel=1e-4)


@pytest.mark.slow
def test_a_flow_and_its_salt_that_depend_on_each_other():
    square = unit_mesh(2, 6)
    head, salt, k = (
        bpeg.Unknown(square, "head"),
        bpeg.Unknown(square, "salt"),
        constant(square, 0.5),
    )
    ends = [bpeg.Neumann(1.0, LEFT), bpeg.Dirichlet(0.0, RIGHT)]
    water = bpeg.Problem(
        square,
        unknown=head,
        diffusion=1.0,
        extra_flux=ufl.as_vector([0, -k * salt]),
        source=k * salt,
        bcs=ends,
        bounds=(None, None),
    )
    inlet = [bpeg.TotalFlux(ufl.SpatialCoordinate(square)[1], LEFT)]
    brine = bpeg.Problem(
        square, unknown=salt, diffusion=0.1, velocity=head.flux, bcs=inlet, bounds=POSITIVE
    )
    assert_matches_differences(
        lambda **more: bpeg.solve(bpeg.System([water, brine]), **more),
        [k],
        lambda result, of: (of(result[salt]).at([[1, 0.4]]), of(result[salt]).integral()),
    )


def test_a_given_mean_and_a_drift():
    """At rest, `u = m v exp(v x) / (exp(v) - 1)`."""
    bar = unit_mesh(1, 200)
    v, m = constant(bar, 2.0), constant(bar, 3.0)
    problem = bpeg.Problem(
        bar, diffusion=1.0, velocity=v, bcs=[bpeg.TotalFlux(0.0)], bounds=POSITIVE
    )
    solution = bpeg.solve(problem, mean=m, parameters=[v, m])
    assert solution.derivative(m).at([0.0]) == pytest.approx(2 / np.expm1(2), rel=1e-4)
    assert solution.derivative(v).at([0.0]) == pytest.approx(
        -3 * (1 + np.e**2) / np.expm1(2) ** 2, rel=1e-4
    )


@pytest.mark.parametrize("unit", [1.0, 1e-20, 1e20])
def test_parameters_that_can_move_to_one_side_alone(unit):
    """A reaction of zero, an inflow of zero into an empty body, and a wall on the upper bound."""
    bar = unit_mesh(1, 4)
    u, (rate, inflow, wall) = bpeg.Unknown(bar), (constant(bar, v) for v in (0.0, 0.0, unit))
    decay = bpeg.Problem(bar, diffusion=1 / unit, reaction=rate)
    *_, last = bpeg.TimeStepper(decay, 2.0, unit, parameters=[rate]).run(3 * unit)
    assert last.derivative(rate).integral() / unit == pytest.approx(-6, rel=1e-6)
    empty = bpeg.Problem(
        bar, unknown=u, diffusion=1.0, bcs=[bpeg.Neumann(inflow, LEFT)], bounds=POSITIVE
    )
    storage = 2 * u + u**2 / constant(bar, unit)
    *_, last = bpeg.TimeStepper(empty, 0.0, 1.0, storage=storage, parameters=[inflow]).run(3)
    assert last.derivative(inflow).integral() == pytest.approx(1.5, rel=1e-5)
    bcs = [bpeg.Dirichlet(wall, LEFT), bpeg.Dirichlet(0.0, RIGHT)]
    solution = bpeg.solve(
        bpeg.Problem(bar, diffusion=1.0, bcs=bcs, bounds=(0, unit)), parameters=[wall]
    )
    assert solution.derivative(wall).at([0.25]) == pytest.approx([0.75], rel=1e-7)


def test_a_melting_point_that_is_large_beside_its_range():
    """The body ends partly melted, so its temperature follows the melting point."""
    bar = unit_mesh(1, 4)
    T, melting = bpeg.Unknown(bar, "T"), constant(bar, 1700.0)
    enthalpy = T + 500 * ufl.max_value(0, ufl.min_value(1, (T - melting) / 2e-3))
    problem = bpeg.Problem(bar, unknown=T, diffusion=1.0, source=330.0, bounds=(300, None))
    *_, last = bpeg.TimeStepper(problem, 1500.0, 0.25, storage=enthalpy, parameters=[melting]).run(
        1
    )
    assert last.derivative(melting).integral() == pytest.approx(1, rel=1e-4)


def test_a_change_that_the_limiter_takes_up():
    """The first cell alone holds anything, namely 1/16, whatever the rate."""
    bar = unit_mesh(1, 8)
    u, rate, wall = bpeg.Unknown(bar), constant(bar, 100.0), [bpeg.Dirichlet(1.0, LEFT)]
    problem = bpeg.Problem(
        bar, unknown=u, diffusion=1e-3, source=-rate * u, bcs=wall, bounds=(0, 1)
    )
    found = bpeg.solve(problem, parameters=[rate]).derivative(rate)
    assert found.boundary_flux() == pytest.approx(-1 / 16, rel=1e-6)


def test_stages_events_and_a_reset():
    """`u' = a` until `u = 1`, at `t = 1 / a`. At that fixed time, `du/da` is `t`."""
    bar = unit_mesh(1, 4)
    a = constant(bar, 2.0)
    first = bpeg.TimeStepper(bpeg.Problem(bar, diffusion=1.0, source=a), 0.0, 0.3, parameters=[a])
    for a.value in (2.0, 4.0):
        first.reset()
        *_, full = first.run(5, until=lambda solution: solution.integral() - 1)
        assert full.derivative(a).integral() == pytest.approx(1 / a.value, rel=1e-8)
    second = bpeg.TimeStepper(
        bpeg.Problem(bar, diffusion=1.0, reaction=1.0), full, 1.0, parameters=[a]
    )
    assert second.step().derivative(a).integral() == pytest.approx(0.125, rel=1e-8)


def test_a_callable_is_followed_once_it_has_changed():
    bar = unit_mesh(1, 4)
    t, a = constant(bar, 0.0), constant(bar, 2.0)
    problem = bpeg.Problem(
        bar, diffusion=1.0, source=lambda x: float(a) ** 2 * (float(t) > 1.5) + 0 * x[0]
    )
    early, late = bpeg.TimeStepper(problem, 1.0, 1.0, time=t, parameters=[a]).run(2)
    assert late.derivative(a).integral() == pytest.approx(4, rel=1e-8) and float(a) == 2
    with pytest.raises(ValueError, match="no callable has changed with it"):
        early.derivative(a)


@pytest.mark.ranks(1, 3)
def test_errors(folder):
    bar = unit_mesh(1, 4)
    k, other, x = constant(bar, 0.4), constant(bar, 1.0), ufl.SpatialCoordinate(bar)[0]

    def solve(source=k, parameters=(k,), wells=(), **options):
        problem = bpeg.Problem(
            bar, diffusion=1.0, source=source, bcs=[bpeg.Dirichlet(0.0)], point_sources=wells
        )
        return bpeg.solve(problem, parameters=parameters, **options)

    def stepper(**options):
        return bpeg.TimeStepper(bpeg.Problem(bar, diffusion=k), 0.0, 1.0, parameters=[k], **options)

    stepper().save(folder / "state.h5")
    for call, cause in [
        (lambda: solve().derivative(other), "listed as parameters"),
        (lambda: solve(parameters=()).derivative(k), "It has none"),
        (lambda: solve(float(k)), r"no datum holds parameters\[0\]"),
        (lambda: solve(ufl.conditional(x < k, 1, 0)), "only in a condition of source"),
        (lambda: solve(wells=[bpeg.PointSource([k], k)]), "point of a PointSource"),
        (lambda: solve(parameters=[0.4]), "must be a scalar fem.Constant"),
        (lambda: solve(parameters=[support.nodal(bar, lambda x: x[0])]), "see Solver.gradient"),
        (lambda: solve(gamma=10.0), "paper's scheme has no derivatives"),
        (lambda: stepper(time=k), "must not hold time or dt"),
        (lambda: stepper().load(folder / "state.h5"), "holds no derivatives"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
    with pytest.warns(UserWarning, match="right only if that does not jump"):
        solve(ufl.conditional(x < k, k, x))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seed",
    [1, 2, 5, 9, 12, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 3, 119, 164, 184))],
)
def test_a_random_problem_of_each_kind(seed):
    """In 164 large terms cancel, and in 119 and 184 the limiter holds a vertex beside a root."""
    assert check_derivative(seed) in ("idle", "limited")
