"""Everyday slips are never silent, and everyday ways to give data work."""

import warnings
from itertools import count

import basix.ufl
import h5py
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from support import COMM, at, constant, unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.parallel import compiling

pytestmark = pytest.mark.ranks(1, 2, 3)

ACROSS = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]


def conductor(**data):
    return bpeg.Problem(unit_mesh(2, 6), diffusion=1.0, bcs=ACROSS, **data)


def test_a_selection_that_is_empty_warns():
    solution = bpeg.solve(conductor())
    with pytest.warns(UserWarning, match="outflow: cells selects no cell.*boundary_flux"):
        assert solution.outflow(at(0, 1)) == 0
    with pytest.warns(UserWarning, match="integral: cells selects no cell"):
        assert solution.integral([]) == 0
    with pytest.warns(UserWarning, match="no facet of through lies on the rim"):
        assert solution.outflow(None, at(0, 0.5)) == 0
    # A selection that is empty on some ranks only is in order.
    corner = solution.integral(lambda x: (x[:2] < 1 / 6).all(axis=0))
    assert corner == pytest.approx(11 / 12 / 36)


@pytest.mark.parametrize(
    ("rate", "side", "options"),
    [(-100.0, "lower", {}), (10.0, "upper", {}), (-100.0, "lower", {"mass_correction": False})],
)
def test_a_point_source_beyond_what_the_walls_carry_warns(rate, side, options):
    problem = conductor(bounds=(0, 1), point_sources=[bpeg.PointSource([0.5, 0.5], rate)])
    with pytest.warns(bpeg.BoundsWarning, match=f"contradicts the {side} bound"):
        bpeg.solve(problem, **options)


def test_a_sink_on_one_line_of_cells_warns_by_the_mass_that_is_lost():
    """No vertex on the bound is enclosed by others, and none is at a wall or a point."""
    source = support.cellwise(unit_mesh(1, 4), lambda x: -1e3 * (abs(x[0] - 0.375) < 0.1))
    walls = [bpeg.Dirichlet(1.0)]
    problem = bpeg.Problem(unit_mesh(1, 4), diffusion=1.0, source=source, bcs=walls, bounds=(0, 1))
    with pytest.warns(bpeg.BoundsWarning, match="lower bound"):
        assert abs(bpeg.solve(problem).report.limited_mass) > 100
    stepper = bpeg.TimeStepper(problem, 1.0, 1.0)
    with warnings.catch_warnings(action="error"), pytest.raises(bpeg.BoundsWarning):
        stepper.step()
    assert stepper.t == 0


def test_an_assignment_works_or_raises():
    problem = conductor()
    stepper = bpeg.TimeStepper(problem, 0.0, 0.1)
    for target, names in [
        (problem, ["diffusion", "bcs", "bounds", "source"]),
        (bpeg.System([problem]), ["problems"]),
        (bpeg.Solver(problem), ["rtol", "problem"]),
        (stepper, ["tolerance", "scheme", "capacity", "rtol"]),
    ]:
        for name in names:
            with pytest.raises(AttributeError, match=f"{name} cannot be assigned"):
                setattr(target, name, 5.0)
    stepper.max_dt = 0.01
    assert stepper.step().t == 0.01
    stepper.max_dt = None
    assert stepper.step().t == pytest.approx(0.11)


def test_a_users_own_attributes_are_left_alone():
    class Wall(bpeg.Problem):
        def __init__(self, diffusion):
            super().__init__(unit_mesh(1, 4), diffusion=diffusion)
            self.diffusion = diffusion

    problem = conductor()
    problem.label = "copper"
    assert (problem.label, Wall(2.0).diffusion) == ("copper", 2.0)


def test_a_sweep_that_reuses_its_clock_is_told():
    t = constant(unit_mesh(2, 6), 0.0)
    assert len(list(bpeg.TimeStepper(conductor(), 0.0, 0.1, time=t).run(0.1 * 3))) == 3
    second = bpeg.TimeStepper(conductor(), 0.0, 0.1, time=t)
    for end in (0.1 * 3, 0.3):
        with pytest.warns(UserWarning, match="yields nothing.*set that back"):
            assert not list(second.run(end))
    with pytest.raises(ValueError, match=r"not before t = 0\.3.*set that back"):
        second.run(0.2)


def test_numpys_booleans_mean_what_they_say():
    problem = support.interior_layer(unit_mesh(2, 12))
    ours, numpys = (
        bpeg.solve(problem, mass_correction=no, monitor=no) for no in (False, np.False_)
    )
    assert numpys.report == ours.report and ours.report.limited_mass != 0


@pytest.mark.parametrize("bounds", [(None, None), (-5, 5), "open, from an earlier release"])
def test_given_bounds_do_not_pass_through_a_checkpoint(bounds, folder):
    square, path, earlier = unit_mesh(2, 6), folder / "state.h5", isinstance(bounds, str)
    loose = bpeg.Problem(square, diffusion=1.0, bounds=(None, None) if earlier else bounds)
    first = bpeg.TimeStepper(loose, 0.0, 0.1)
    first.step()
    first.save(path)
    if earlier and COMM.rank == 0:
        with h5py.File(path, "r+") as file:
            del file["unknowns/0/derived"]
    stepper = bpeg.TimeStepper(bpeg.Problem(square, diffusion=1e-4, bcs=ACROSS[:1]), 0.0, 0.1)
    stepper.load(path)
    solution = stepper.step()
    assert solution.report.bounds == (0, 1)
    support.assert_bounded(solution, 0, 1)


def component(kind):
    """`1 + x` in the mean on each cell, beside other components that are 7."""
    square = unit_mesh(2, 6)
    dg0, p1, rt = (basix.ufl.element(f, "triangle", k) for f, k in (("DG", 0), ("P", 1), ("RT", 1)))
    element, path = {
        "pressure": (basix.ufl.mixed_element([rt, dg0]), [1]),
        "cellwise vector": (basix.ufl.blocked_element(dg0, (2,)), [1]),
        "nested": (basix.ufl.mixed_element([dg0, basix.ufl.blocked_element(p1, (2,))]), [1, 0]),
    }[kind]
    part = fem.Function(fem.functionspace(square, element))
    part.x.array[:] = 7.0
    for k in path:
        part = part.sub(k)
    part.interpolate(lambda x: 1 + x[0])
    return square, part


@pytest.mark.ranks(1, 2, 3, slow=[2, 3])
@pytest.mark.parametrize("kind", ["pressure", "cellwise vector", "nested"])
def test_a_component_of_a_function_is_data(kind):
    square, part = component(kind)
    u, whole = bpeg.Unknown(square), part.collapse()

    def results(f):
        problems = [
            bpeg.Problem(square, diffusion=1.0, reaction=1.0, source=f),
            bpeg.Problem(square, diffusion=f, reaction=f, bcs=[bpeg.Dirichlet(f)]),
            bpeg.Problem(square, unknown=u, diffusion=1.0, source=1 - f * u, bounds=(0, 1)),
        ]
        stepper = bpeg.TimeStepper(bpeg.Problem(square, diffusion=1.0), f, 0.1, capacity=f)
        return [s.integral() for s in (*map(bpeg.solve, problems), stepper.step())]

    found = results(part)
    assert found[0] == pytest.approx(1.5) and found == pytest.approx(results(whole), rel=1e-9)


def test_a_mixed_functions_velocity_is_data():
    square = unit_mesh(2, 6)
    parts = [basix.ufl.element(family, "triangle", k) for family, k in (("RT", 1), ("DG", 0))]
    w = fem.Function(fem.functionspace(square, basix.ufl.mixed_element(parts)))
    w.x.array[:] = 7.0
    w.sub(0).interpolate(lambda x: np.array([2 + 0 * x[0], 0 * x[0]]))
    for velocity in (w.sub(0), ufl.split(w)[0]):
        solution = bpeg.solve(
            bpeg.Problem(square, diffusion=0.1, velocity=velocity, bcs=ACROSS[:1])
        )
        assert solution.boundary_flux(at(0, 1)) == pytest.approx(2)


def test_new_numbers_in_expressions_compile_nothing(monkeypatch):
    """With uniform data `u` solves `k u^2 = a`, or a step of `d(k u)/dt = a` from `1 / k`."""
    bar = unit_mesh(1, 4)
    u, x = bpeg.Unknown(bar), ufl.SpatialCoordinate(bar)[0]

    def solve(k, a):
        wall = bpeg.Neumann(a - k * u**2, at(0, 0))
        data = {"diffusion": k + ufl.exp(a * x), "source": a - k * u**2, "bounds": (0, None)}
        steady = bpeg.solve(bpeg.Problem(bar, unknown=u, bcs=[wall], **data), initial_guess=1.0)
        assert steady.integral() == pytest.approx((a / k) ** 0.5)
        problem = bpeg.Problem(bar, unknown=u, diffusion=1.0, source=a, bounds=(0, None))
        start = ufl.conditional(x < k, 1 / k, a)
        step = bpeg.TimeStepper(problem, start, 1.0, storage=k * u).step()
        assert step.integral() == pytest.approx((1 + a) / k)

    names, load = [], compiling._OUR_STEPS["_load_objects"]

    def watched(folder, name, objects):
        names.append(name)
        return load(folder, name, objects)

    monkeypatch.setitem(compiling._OUR_STEPS, "_load_objects", watched)
    solve(1.5, 0.7)
    first = set(names)
    # The next Constants get one digit more, and UFL would sort them before the earlier ones.
    ufl.Constant._counter = count(10**8 - 8)
    for k, a in [(2, 3), (4.0, 2.5), (2.5, 2.5)]:
        solve(k, a)
    assert first and set(names) == first
