"""A run that starts from the result of another, and one that is reset."""

from unittest import mock

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from support import at, constant, unit_mesh

import bpeg_dolfinx as bpeg

POSITIVE = (0, None)


@pytest.mark.ranks(1, 2, only=["spherical-first0-second0"])
@pytest.mark.parametrize(
    ("coordinates", "first", "second"),
    [
        ("spherical", {}, {}),
        ("cartesian", {"lumping": True}, {"monotone": False}),
        ("cartesian", {"lumping": False}, {"lumping": True}),
    ],
)
def test_a_new_stepper_starts_with_the_heat_that_was_stored(coordinates, first, second):
    """A body is partly melted by 3 units of heat a volume, and then insulated."""
    body = unit_mesh(1, 6)
    T = bpeg.Unknown(body, "T")
    enthalpy = T + 10 * ufl.max_value(0, ufl.min_value(1, (T - 0.5) / 0.1))
    same = {"unknown": T, "diffusion": 0.01, "coordinates": coordinates, "bounds": POSITIVE}
    inflow = bpeg.Neumann(0.1 if coordinates == "spherical" else 0.3, at(0, 1))
    heated = bpeg.Problem(body, bcs=[inflow], **same)
    *_, melted = bpeg.TimeStepper(heated, 0.0, 0.5, storage=enthalpy, **first).run(10)
    resting = bpeg.TimeStepper(bpeg.Problem(body, **same), melted, 0.5, storage=enthalpy, **second)
    resting.step()
    level = [resting.step(1e6) for _ in range(3)][-1].report.max
    assert level + 100 * (level - 0.5) == pytest.approx(3, rel=1e-8)


def test_a_stage_may_have_other_unknowns_than_the_last():
    bar = unit_mesh(1, 4)
    u, wall = bpeg.Unknown(bar), bpeg.Unknown(bar, "wall")
    fed = bpeg.Problem(bar, unknown=u, diffusion=1.0, bcs=[bpeg.Dirichlet(wall, at(0, 0))])
    system = bpeg.System([fed, bpeg.Tank(wall, volume=0, source=2 + u.through())])
    first = bpeg.TimeStepper(system, {u: 0.0}, 0.5).step()
    closed = bpeg.Problem(bar, unknown=u, diffusion=1.0)
    assert bpeg.TimeStepper(closed, first, 0.5).step().integral() == pytest.approx(1, rel=1e-10)
    with pytest.raises(ValueError, match="initial has no 'v'"):
        bpeg.TimeStepper(bpeg.Problem(bar, unknown=bpeg.Unknown(bar, "v"), diffusion=1.0), first, 1)


def experiment(bar, k, t, start=None, **options):
    """The Constant `k` stands in a ratio, a storage, a tank and the initial value."""
    u, gas = bpeg.Unknown(bar), bpeg.Unknown(bar, "gas")
    joint = bpeg.Interface(lambda x: x[0] < 0.5, lambda x: x[0] > 0.5, ratio=k)
    bcs = [bpeg.Dirichlet(1 + ufl.sin(t), at(0, 0)), bpeg.Robin(1.0, gas, at(0, 1))]
    problem = bpeg.Problem(bar, unknown=u, diffusion=0.2, bcs=bcs, interfaces=[joint])
    system = bpeg.System([problem, bpeg.Tank(gas, volume=k, walls={u: at(0, 1)})])
    initial = start or {u: k * ufl.SpatialCoordinate(bar)[0] / 4, gas: 0.0}
    return bpeg.TimeStepper(system, initial, 0.1, time=t, storage={u: u + k * u**2}, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.ranks(1, 2, only=["chosen"])
@pytest.mark.parametrize(
    "options", [{}, {"scheme": "bdf2", "tolerance": 0.1}], ids=["fixed", "chosen"]
)
@pytest.mark.slow
def test_reset_gives_what_a_new_stepper_gives_and_builds_nothing(options):
    bar = unit_mesh(1, 8)
    k, t = constant(bar, 2.0), constant(bar, 1.0)
    used = experiment(bar, k, t, **options)
    list(used.run(1.5))
    k.value = 0.5
    for start in (None, {"u": 0.3, "gas": 1.0}):
        builders = dict.fromkeys(
            ["form", "create_sparsity_pattern"], mock.Mock(side_effect=AssertionError)
        )
        with mock.patch.multiple(fem, **builders):
            used.reset(start)
            assert (used.t, float(t), used.dt, used.order) == (1, 1, 0.1, 0)
            again = list(used.run(1.5))
        t.value = 1.0
        fresh = list(experiment(bar, k, t, start, **options).run(1.5))
        assert [r.t for r in again] == [r.t for r in fresh]
        assert again[-1]["u"].report.bounds == pytest.approx(fresh[-1]["u"].report.bounds)
        assert support.distance(again[-1]["u"].u, fresh[-1]["u"].u) < 1e-9


def test_a_reset_that_fails_changes_nothing():
    bar = unit_mesh(1, 4)
    t = constant(bar, 0.0)
    problem = bpeg.Problem(bar, diffusion=1.0, source=1.0, bounds=POSITIVE)
    (stepper := bpeg.TimeStepper(problem, 0.0, 1.0, time=t)).step()
    with pytest.raises(ValueError, match="outside the bounds"):
        stepper.reset(-1.0)
    assert float(t) == 1 and stepper.step().integral() == pytest.approx(2)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("end", [0.5, 0.9])
def test_a_checkpoint_is_refused_on_other_cells(end, folder):
    def stepper(cells):
        return bpeg.TimeStepper(bpeg.Problem(unit_mesh(1, 8), diffusion=1.0, cells=cells), 1.0, 1.0)

    stepper(lambda x: np.abs(x[0] - 0.6) < 0.2).save(folder / "state.h5")
    with pytest.raises(ValueError, match="lives on other cells"):
        stepper(lambda x: x[0] < end).load(folder / "state.h5")
