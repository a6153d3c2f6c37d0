"""Wiggles, chosen steps and the error estimate ignore an offset, and the units of a material."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from halves import ends, left, right, two
from support import COMM, at, cellwise, constant, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.ranks(1, 2), pytest.mark.filterwarnings("error")]


@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.parametrize(("offset", "rise"), [(1e5, 1.0), (273.15, 1e-3)])
def test_a_small_front_on_a_large_offset(offset, rise):
    given = {"bcs": [bpeg.Dirichlet(offset + rise, at(0, 0))], "bounds": (0, None)}
    problem = bpeg.Problem(unit_mesh(1, 40), diffusion=1e-4, velocity=[1.0], **given)
    steps = bpeg.TimeStepper(problem, offset, 0.01, scheme="bdf2").run(0.4)
    assert (max(s.report.max for s in steps) - offset) / rise == pytest.approx(1, abs=0.005)


@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.parametrize("beside", ["a loaded wall", "nothing"])
def test_a_front_in_a_liquid_that_holds_little(beside):
    """Along the interface or the rim too, where it is measured."""
    channel, ratio = mesh.create_unit_square(COMM, 24, 4), 1e-4
    metal, liquid = (lambda x: x[1] < 0.25), (lambda x: x[1] > 0.25)
    wall = bpeg.Interface(metal, liquid, ratio=ratio, conductance=1e-12)
    problem = bpeg.Problem(
        channel,
        diffusion=1e-4,
        velocity=ufl.as_vector([cellwise(channel, lambda x: 1.0 * liquid(x)), 0]),
        bcs=[bpeg.Dirichlet(ratio, lambda x: at(0, 0)(x) & (x[1] > 0.24))],
        bounds=(0, None),
        **({"cells": liquid} if beside == "nothing" else {"interfaces": [wall]}),
    )
    points = [[x, y] for x in np.linspace(0, 1, 25) for y in (0.25 + 1e-9, 0.75)]
    steps = bpeg.TimeStepper(problem, lambda x: 1.0 * metal(x), 0.01, scheme="bdf2").run(0.4)
    assert max(s.at(points).max() for s in steps) / ratio == pytest.approx(1, abs=0.005)


def test_a_flow_along_a_ratio_keeps_the_derived_bounds():
    square = unit_mesh(2, 6)
    inlet = bpeg.Dirichlet(two(square, 1.0, 3.0), at(1, 0))
    given = {"bcs": [inlet], "interfaces": [bpeg.Interface(left, right, ratio=3.0)]}
    solution = bpeg.solve(bpeg.Problem(square, diffusion=0.1, velocity=[0.0, 1.0], **given))
    assert solution.report.bounds == pytest.approx((1, 3))
    assert solution.at([[0.3, 0.8], [0.7, 0.8]]) == pytest.approx([1, 3])


@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.parametrize("stated_by", ["ratio", "capacity"])
def test_chosen_steps_follow_a_slow_material_that_could_hold_far_more(stated_by):
    """The fast half feeds the slow one a flux of 2, which leaves it as Fourier's series says."""
    bar, more = unit_mesh(1, 80), 1e6
    if stated_by == "ratio":
        joints = [bpeg.Interface(left, right, ratio=more)]
        given, capacity = {"diffusion": two(bar, 1.0, 1e-3), "interfaces": joints}, 1.0
    else:
        given, capacity = {"diffusion": two(bar, 1.0, 1e-3 * more)}, two(bar, 1.0, more)
    problem = bpeg.Problem(bar, bcs=ends(1.0, 0.0), **given)
    start = lambda x: np.maximum(1 - 2 * x[0], 0)  # noqa: E731
    stepper = bpeg.TimeStepper(
        problem, start, 1.0, capacity=capacity, scheme="bdf2", tolerance=1e-3
    )
    (found,), n = stepper.run(100.0, times=[100.0]), np.arange(1, 40, 2)
    modes = (-1) ** (n // 2) / n * np.exp(-1e-3 * (n * np.pi) ** 2 * 100)
    assert found.boundary_flux(at(0, 1)) == pytest.approx(2 - 8 / np.pi * modes.sum(), rel=0.015)


def test_a_steady_tank_on_an_offset_needs_no_guess():
    bar = unit_mesh(1, 8)
    u, bath = bpeg.Unknown(bar, "u"), bpeg.Unknown(bar, "bath")
    wall = bpeg.Problem(bar, unknown=u, diffusion=1.0, bcs=ends(300.0, bath), bounds=(293, 310))
    tank = bpeg.Tank(bath, volume=1.0, walls={u: at(0, 1)}, source=294 - bath)
    assert bpeg.solve(bpeg.System([wall, tank]))[bath].value == pytest.approx(297)


def relative_error(zero=0.0, rise=1.0, ratio=1.0):
    """Of a fin, whose second half may be measured in other units."""
    bar = unit_mesh(1, 8)
    units, joints = two(bar, 1.0, ratio), [bpeg.Interface(left, right, ratio=constant(bar, ratio))]
    reaction, wall = 9 / units, [bpeg.Dirichlet(zero + rise, at(0, 0))]
    given = {"reaction": reaction, "source": constant(bar, 9 * zero), "interfaces": joints}
    solution = bpeg.solve(bpeg.Problem(bar, diffusion=1 / units, bcs=wall, **given))
    return solution.error_estimate().relative


@pytest.mark.parametrize("frame", [{"zero": 300.0}, {"rise": -1e-3}, {"ratio": 1e-4}], ids=str)
def test_the_relative_error_is_the_same_in_any_frame(frame):
    assert 0.05 < (plain := relative_error()) < 0.3
    assert relative_error(**frame) == pytest.approx(plain, rel=1e-4)
