"""Flux-corrected steps with every kind of cell, wall and datum, and with the other features."""

from mpi4py import MPI

import numpy as np
import pytest
import support
import ufl
from halves import left, right
from support import at, cellwise, constant, nodal, unit_mesh
from test_carried import MESHES
from test_fct import LINE, LOOSE, hill, last, ogata_banks, pipe, stepper

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.ranks(1, 2, 3, slow=[1, 2, 3]), pytest.mark.filterwarnings("error")]


def each_cell(*fast):
    return [pytest.param(c, marks=[pytest.mark.slow] * (c not in fast)) for c in MESHES]


@pytest.mark.parametrize("cell", each_cell("interval", "triangle", "tetrahedron"))
def test_random_data_gets_no_new_extreme(cell):
    """In kelvin, with bounds ten times too wide, in steps of any size."""
    domain, random = MESHES[cell](), np.random.default_rng(0)
    dim, rate = domain.topology.dim, constant(domain, 1.0)
    waves, velocity = random.normal(size=3) * 30, constant(domain, np.zeros(dim))
    start = cellwise(domain, lambda x: 300.0 + (np.sin(waves @ x) > 0))
    walls = [bpeg.Dirichlet(lambda x: 300.0 + (np.cos(waves @ x) > 0))]
    given = {"velocity": velocity, "bcs": walls, "bounds": (295, 306)}
    steps, old = stepper(bpeg.Problem(domain, diffusion=1e-6, **given), start, 1.0), start
    for dt in 10 ** random.uniform(-2.5, 0.5, 8):
        velocity.value, rate.value = random.normal(size=dim), 1 / dt
        found = steps.step(dt)
        support.assert_guarantees(found, (299.995, 301.005), rate * old, -rate * found.u)
        old = found.u


@pytest.mark.ranks(1, 2, only=["triangle"])
@pytest.mark.parametrize("cell", each_cell("triangle"))
@pytest.mark.parametrize("radial", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_term_and_wall_balances(cell, radial):
    domain = MESHES[cell]()
    dim, x, dt = domain.topology.dim, ufl.SpatialCoordinate(domain), 0.05
    if radial and dim != 2:
        pytest.skip("no such coordinates")
    axis = int(radial)
    capacity, reaction, source = 1 + x[0], 2 * x[0], x[dim - 1] ** 2
    walls = [bpeg.TotalFlux(2.0, at(axis, 0)), bpeg.Robin(3.0, 0.5, at(axis, 1))]
    walls += [bpeg.Neumann(0.1, at(1 - axis, 1))] * (dim > 1)
    given = {"reaction": reaction, "source": source, "bcs": walls, "bounds": (0, None)}
    given |= {"velocity": np.eye(dim)[axis], "coordinates": ("cartesian", "cylindrical")[radial]}
    old, weight = cellwise(domain, lambda x: 1.0 * (x[0] > 0.5)), 2 * np.pi * x[0] if radial else 1
    problem = bpeg.Problem(domain, diffusion=1e-3, **given)
    for found in stepper(problem, old, dt, capacity=capacity).run(3 * dt):
        gains = capacity * (old - found.u) / dt, source, -reaction * found.u
        made = support.cell_integrals(weight * sum(gains), domain)
        sent = support.cell_integrals(ufl.div(weight * found.flux), domain)
        assert support.peak(abs(made - sent)) < 1e-10 * support.peak(abs(made))
        support.assert_bounded(found, 0, None)
        old = found.u
    ends = ufl.conditional(x[axis] > 1 - 1e-9, weight, 0)
    leaving = support.integral(ends * (3 * (found.u - 0.5) + found.u), domain, ufl.ds)
    assert found.boundary_flux(at(axis, 1)) == pytest.approx(leaving, rel=1e-9)


@pytest.mark.parametrize("cell", each_cell("triangle"))
@pytest.mark.parametrize("features", ["storage wells", "storage rain inlet interface"])
def test_a_uniform_tracer_stays_uniform_in_a_flow(cell, features):
    from test_carried import assert_uniform, uniform_tracer

    assert_uniform(uniform_tracer(cell, features.split(), scheme="fct"))


@pytest.mark.slow
@pytest.mark.ranks(1, 2, slow=[2])
def test_a_decay_chain_follows_bateman():
    bar = unit_mesh(1, 100)
    a, b, T = (bpeg.Unknown(bar, name) for name in "abT")
    rate = 2 * ufl.exp(300 / 350 - 300 / T)  # The temperature is solved for first.
    given = {"diffusion": 0.0, "velocity": 1.0, "bcs": [bpeg.Dirichlet(0.0, at(0, 0))]}
    problems = [
        bpeg.Problem(bar, unknown=T, diffusion=1.0, bounds=(300, 400)),
        bpeg.Problem(bar, unknown=a, source=-rate * a, bounds=(0, None), **given),
        bpeg.Problem(bar, unknown=b, source=rate * a, reaction=1.0, bounds=(0, None), **given),
    ]
    found = last(bpeg.System(problems), {a: hill, b: 0.0, T: 350.0}, 0.005, 0.4)
    shape = hill([LINE - 0.4])
    assert found[a].at(LINE) == pytest.approx(np.exp(-0.8) * shape, abs=0.015)
    assert found[b].at(LINE) == pytest.approx(2 * (np.exp(-0.4) - np.exp(-0.8)) * shape, abs=0.015)


@pytest.mark.slow
@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.parametrize("ratio", [1.0, 4.0])
def test_a_hill_crosses_an_interface(ratio):
    """The flow carries the same on both sides. A ratio makes a layer, which is a cell too thick."""
    bar, ends = unit_mesh(1, 200), [0.5 - 1e-9, 0.5 + 1e-9]
    joint = [bpeg.Interface(left, right, ratio=ratio)]
    problem = pipe(200, diffusion=1e-9, interfaces=joint)
    old, rate = nodal(bar, lambda x: hill(x) * (x[0] < 0.49)), constant(bar, 400.0)
    for k, found in enumerate(stepper(problem, old, 1 / 400).run(0.4)):
        if k % 40 == 0:
            support.assert_guarantees(found, LOOSE, rate * old, -rate * found.u)
            assert found.at(ends)[1] == pytest.approx(ratio * found.at(ends)[0], abs=1e-4)
        old = found.u
    beyond = LINE[LINE > 0.55]
    assert found.at(beyond) == pytest.approx(
        hill([beyond - 0.4]), abs=0.003 if ratio == 1 else 0.06
    )


@pytest.mark.ranks(1)
def test_a_linear_storage_is_carried_like_a_capacity():
    u = bpeg.Unknown(unit_mesh(1, 100))
    found = last(pipe(100, unknown=u), hill, 0.01, 0.8, storage=2 * u + 5, lumping=True)
    assert found.at(LINE) == pytest.approx(hill([LINE - 0.4]), abs=0.01)


@pytest.mark.slow
@pytest.mark.ranks(1, 2, slow=[2])
def test_a_channel_loses_to_a_solid_beside_it():
    """Against BDF2 in far shorter steps."""
    square = unit_mesh(2, 16)
    lower, upper = (lambda x: x[1] < 0.5), (lambda x: x[1] > 0.5)
    speed = cellwise(square, lambda x: 1.0 * lower(x)) * ufl.as_vector([1, 0])
    given = {"interfaces": [bpeg.Interface(lower, upper, ratio=2.0, conductance=0.3)]}
    given |= {
        "velocity": speed,
        "bcs": [bpeg.Dirichlet(1.0, lambda x: at(0, 0)(x) & (x[1] < 0.51))],
    }
    problem = bpeg.Problem(square, diffusion=1e-2, **given)
    ours = last(problem, 0.0, 1 / 32, 0.5)
    *_, fine = bpeg.TimeStepper(problem, 0.0, 1 / 256, scheme="bdf2").run(0.5)
    assert ours.report.conservation_error < 1e-10
    assert ours.integral(upper) == pytest.approx(fine.integral(upper), rel=0.07)
    *_, euler = bpeg.TimeStepper(problem, 0.0, 1 / 32).run(0.5)
    errors = [support.integral(abs(found.u - fine.u), square) for found in (ours, euler)]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.ranks(1, 2, slow=[2])
def test_a_tank_feeds_a_column_and_takes_its_outflow():
    bar, n = unit_mesh(1, 50), 50
    c, vessel = bpeg.Unknown(bar, "c"), bpeg.Unknown(bar, "vessel")
    walls = [bpeg.TotalFlux(vessel, at(0, 0))]
    column = bpeg.Problem(bar, unknown=c, diffusion=0.0, velocity=1.0, bcs=walls, bounds=(0, 1))
    tank = bpeg.Tank(vessel, volume=0.5, walls={c: None}, bounds=(0, 1))
    for found in stepper(bpeg.System([column, tank]), {c: 0.0, vessel: 1.0}, 0.5 / n).run(1.3):
        assert found[c].integral() + 0.5 * found[vessel].value == pytest.approx(0.5, rel=1e-10)
    # It empties like exp(-2 t), and from t = 1 on that comes back.
    assert found[vessel].value == pytest.approx(np.exp(-2.6) + 0.6 * np.exp(-0.6), abs=0.01)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_a_drift_comes_to_rest_as_boltzmann_says():
    bar = unit_mesh(1, 20)
    c, phi = bpeg.Unknown(bar, "c"), bpeg.Unknown(bar, "phi")
    field = bpeg.Problem(bar, unknown=phi, diffusion=1.0, bcs=[bpeg.Dirichlet(lambda x: 30 * x[0])])
    given = {"velocity": -ufl.grad(phi), "bcs": [bpeg.TotalFlux(0.0)], "bounds": (0, None)}
    ions = bpeg.Problem(bar, unknown=c, diffusion=1.0, **given)
    found = last(bpeg.System([field, ions]), {c: 1.0}, 1e-3, 0.15, capacity={phi: 0.0})[c]
    values = found.at(LINE[:2001:200])
    assert values / values[0] == pytest.approx(np.exp(-30 * LINE[:2001:200]), rel=1e-3)


@pytest.mark.ranks(1)
def test_an_unknown_without_a_velocity_takes_eulers_step():
    bar = unit_mesh(1, 20)
    u = bpeg.Unknown(bar)
    problem = bpeg.Problem(bar, unknown=u, diffusion=1 + u**2, bcs=[bpeg.Dirichlet(1.0, at(0, 0))])
    *_, euler = bpeg.TimeStepper(problem, 0.0, 0.01).run(0.05)
    assert support.distance(last(problem, 0.0, 0.01, 0.05).u, euler.u) == 0


@pytest.mark.ranks(1, 2, only=["0.01"])
@pytest.mark.parametrize("tolerance", [0.1, 0.01, 0.001])
def test_chosen_steps_keep_a_front_sharp(tolerance):
    results = list(stepper(pipe(200, 1.0, 1e-3), 0.0, 1.0, tolerance=tolerance).run(0.5))
    error = abs(results[-1].at(LINE) - ogata_banks(LINE, 0.5, 1e-3)).max()
    assert 200 * np.diff([result.t for result in results]).max() < 2
    assert error < max(tolerance, 0.015)
    assert len(results) < 250


@pytest.mark.ranks(1)
def test_chosen_steps_grow_once_the_front_has_left():
    results = list(stepper(pipe(50, 1.0, 1e-3), 0.0, 1.0, tolerance=0.01).run(1e4))
    assert len(results) < 200
    assert support.span(results[-1].u) == pytest.approx((1, 1))


@pytest.mark.parametrize("tolerance", [None, 0.01])
def test_a_resumed_run_is_the_same(folder, tolerance):
    def new():
        return stepper(pipe(50), hill, 0.01, tolerance=tolerance)

    first, second = new(), new()
    list(first.run(0.1))
    first.save(folder / "state.h5")
    second.load(folder / "state.h5")
    a, b = ([*each.run(0.3)][-1] for each in (first, second))
    assert support.distance(a.u, b.u) < 1e-9
    assert second.order == 1


@pytest.mark.ranks(2, 3)
def test_a_rank_that_owns_no_cell():
    x, cells = support.arrays(unit_mesh(2, 4, MPI.COMM_SELF))

    def values(domain):
        walls = [bpeg.TotalFlux(1.0, at(0, 0))]
        given = {"velocity": [1.0, 0.0], "reaction": 30.0, "bcs": walls, "bounds": LOOSE}
        problem = bpeg.Problem(
            domain, diffusion=0.5, interfaces=[bpeg.Interface(left, right)], **given
        )
        found = last(problem, hill, 0.1, 0.3)
        assert found.report.conservation_error < 1e-10
        return found.at([[0.1, 0.2], [0.6, 0.9]])

    shared = values(support.mesh_from(x, cells, owner=[support.COMM.size - 1] * len(cells)))
    assert shared == pytest.approx(values(support.mesh_from(x, cells, MPI.COMM_SELF)), rel=1e-7)


def test_what_it_is_not_for():
    bar = unit_mesh(1, 8)
    u, v = bpeg.Unknown(bar, "u"), bpeg.Unknown(bar, "v")
    for name, term in [("velocity", u), ("source", -(u**2)), ("source", ufl.max_value(u, 0))]:
        with pytest.raises(ValueError, match=f'{name} makes this one nonlinear.* is "bdf2"'):
            stepper(pipe(8, unknown=u, **{name: term}), 0.0, 0.1)
    with pytest.raises(ValueError, match="storage makes this one nonlinear"):
        stepper(pipe(8, unknown=u), 0.0, 0.1, storage=u + u**3)
    pair = [
        pipe(8, unknown=u, source=v),
        bpeg.Problem(bar, unknown=v, diffusion=1.0, source=u, bounds=LOOSE),
    ]
    with pytest.raises(ValueError, match=r"for 'u'.* and 'v' depend on each other.*bdf2"):
        stepper(bpeg.System(pair), {u: 0.0, v: 0.0}, 0.1)
    for option, name in [({"monotone": False}, "monotone=False"), ({"gamma": 10}, "gamma")]:
        with pytest.raises(ValueError, match=f"leave out {name}"):
            stepper(pipe(8), 0.0, 0.1, **option)
