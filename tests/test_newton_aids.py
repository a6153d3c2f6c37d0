"""Each aid of Newton's method has a problem that it solves, and that fails with it switched off."""

from functools import partial

import numpy as np
import pytest
import support
import ufl
from halves import ends
from random_problems import Case, check
from support import at, cellwise, constant, unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.core import active_set, homotopy, jacobian, newton, shift
from bpeg_dolfinx.core.model import Model
from bpeg_dolfinx.core.state import Limits
from bpeg_dolfinx.forms.equations import Equations


def foil(cells, trapping, release, sites):
    bar = unit_mesh(1, cells)
    c, held = bpeg.Unknown(bar, "mobile"), bpeg.Unknown(bar, "trapped")
    rate = trapping * c * (sites - held) - release * held
    given = {"bcs": ends(1.0, 0.0), "bounds": (0, 1)}
    mobile = bpeg.Problem(bar, unknown=c, diffusion=1.0, source=-rate, **given)
    trapped = bpeg.Problem(bar, unknown=held, diffusion=0.0, source=rate, bounds=(0, sites))
    return bpeg.System([mobile, trapped]), {c: 0.0, held: 0.0}


def one_fast_trap(dt=0.02):
    """The outflow is that of 200 finite volumes under SciPy's stiff integrator."""
    stepper = bpeg.TimeStepper(*foil(200, 1e4, 1e3, 5), dt, scheme="bdf2")
    steps = [result["mobile"] for result in stepper.run(2.0)]
    assert steps[-1].boundary_flux(at(0, 1)) == pytest.approx(0.698, abs=0.005)
    assert max(step.report.nonlinear_iterations for step in steps) <= 12


def deep_traps():
    """Behind the front `c'' = (100 + c) / dt`, whose first integral gives the inflow."""
    result = bpeg.TimeStepper(*foil(100, 1e8, 1.0, 100), 10.0).step()
    assert result["mobile"].boundary_flux(at(0, 0)) == pytest.approx(-(20.1**0.5), rel=1e-3)


def a_sink_with_no_slope_at_the_start():
    data = {"source": 4.0, "nonlinear_source": lambda u: -(u**4), "bounds": (0, None)}
    solution = bpeg.solve(bpeg.Problem(unit_mesh(1, 20), diffusion=1.0, **data), initial_guess=0.0)
    assert support.span(solution.u) == pytest.approx((2**0.5, 2**0.5), rel=1e-9)


def a_diffusion_that_vanishes_at_the_start():
    """`u^3 / 3 = x (1 - x) / 2`, which P1 has at the vertices."""
    u = bpeg.Unknown(bar := unit_mesh(1, 20))
    problem = bpeg.Problem(bar, unknown=u, diffusion=u**2, source=1.0, bcs=[bpeg.Dirichlet(0.0)])
    assert bpeg.solve(problem).at([0.5]) == pytest.approx([0.375 ** (1 / 3)], rel=1e-9)


def a_conductor_between_insulators():
    """Its whole flux lies in digits that `u` cannot store."""
    bar = unit_mesh(1, 30)
    k = cellwise(bar, lambda x: np.where(abs(x[0] - 0.5) < 1 / 6, 1e12, 1.0))
    solution = bpeg.solve(bpeg.Problem(bar, diffusion=k, bcs=ends(1.0, 0.0)))
    assert support.span(solution.flux) == pytest.approx((1.5, 1.5), rel=1e-9)


def a_diode_at_the_wall():
    """Plain steps creep down its exponential, and use up the iterations."""
    u = bpeg.Unknown(bar := unit_mesh(1, 20))
    diode = bpeg.Neumann(-1e-3 * (ufl.exp(u / 0.0257) - 1), at(0, 1))
    given = {"bcs": [bpeg.Dirichlet(2.0, at(0, 0)), diode], "bounds": (0, 2)}
    (end,) = bpeg.solve(bpeg.Problem(bar, unknown=u, diffusion=1.0, **given)).at([1.0])
    assert 2 - end == pytest.approx(1e-3 * np.expm1(end / 0.0257))


def double_layers():
    """Full steps lead to a singular matrix; in which of these, round-off decides."""
    a_double_layer(10.0, 1e-3)
    a_double_layer(30.0, 1e-2)


def a_double_layer(voltage, permittivity):
    """Gouy and Chapman's, at so many thermal voltages."""
    bar = unit_mesh(1, 100)
    a, b, phi = (bpeg.Unknown(bar, name) for name in ("a", "b", "phi"))
    walls = [bpeg.Dirichlet(1.0, at(0, 1)), bpeg.TotalFlux(0.0, at(0, 0))]
    ions = [
        bpeg.Problem(bar, unknown=u, diffusion=1.0, velocity=drift, bcs=walls, bounds=(0, None))
        for u, drift in ((a, -ufl.grad(phi)), (b, ufl.grad(phi)))
    ]
    given = {"source": a - b, "bcs": ends(voltage, 0.0), "bounds": (None, None)}
    result = bpeg.solve(
        bpeg.System([*ions, bpeg.Problem(bar, unknown=phi, diffusion=permittivity, **given)])
    )
    assert result[b].at([0.02]) == pytest.approx(np.exp(result[phi].at([0.02])), rel=1e-6)


def of_the_sweep(seed, general=False, **options):
    reports = Case(seed).check(**options) if general else check(seed, **options)
    assert all(report.conservation_error < 1e-10 for report in reports)


def full_steps(problem, step, residual_at):
    return residual_at(1.0), 1.0


def no_viscosity(model, residual):
    return [0.0] * len(residual.at)


def no_remainder(*arguments, digits, flows, moved=Limits.moved):
    return moved(*arguments, digits=False)


def always_bold(*arguments, bold, iteration=newton._Iteration):
    return iteration(*arguments, bold=True)


def aid(name, owner, switch, off, problem, *marks):
    return pytest.param((owner, switch, off), problem, id=name, marks=marks)


SLOW = pytest.mark.slow
AIDS = [
    aid("full steps", newton, "_FULL_STEPS", 0, one_fast_trap),
    aid("a second, careful solve", newton, "_Iteration", always_bold, a_diode_at_the_wall),
    aid("the same for a system", newton, "_Iteration", always_bold, double_layers),
    aid("the line search", newton, "line_search", full_steps, partial(of_the_sweep, 612), SLOW),
    aid("slowed reactions", homotopy, "_THIN_FRONT", np.inf, deep_traps),
    aid("chords", Equations, "has_chords", lambda *_: False, partial(of_the_sweep, 600)),
    aid("viscosity", Model, "viscosities", no_viscosity, partial(of_the_sweep, 1248), SLOW),
    aid("a shift for growth", shift, "_GROWTH", 0, partial(of_the_sweep, 498, True), SLOW),
    aid("a shift for dry soil", shift, "_DRYING", 0, partial(of_the_sweep, 1235), SLOW),
    aid("a shift for a closed part", shift, "_UNSET", -np.inf, a_sink_with_no_slope_at_the_start),
    aid("a shift for empty rows", shift, "_EMPTY", -1, a_diffusion_that_vanishes_at_the_start),
    aid("half steps", active_set, "_DAMPED", np.inf, partial(of_the_sweep, 1403), SLOW),
    aid("the remainder", Limits, "moved", no_remainder, a_conductor_between_insulators),
]


@pytest.mark.parametrize(("switch", "problem"), AIDS)
def test_an_aid_is_needed(switch, problem, monkeypatch):
    problem()
    monkeypatch.setattr(*switch)
    with pytest.raises((bpeg.ConvergenceError, AssertionError)):
        problem()


@pytest.mark.ranks(2, 3, slow=[3])
@pytest.mark.parametrize(
    "problem",
    [
        partial(one_fast_trap, 0.05),
        a_sink_with_no_slope_at_the_start,
        a_diffusion_that_vanishes_at_the_start,
    ],
    ids=["a trap", "a sink", "a diffusion"],
)
def test_the_aids_on_several_ranks(problem):
    problem()


def test_one_fast_trap_with_shorter_steps():
    one_fast_trap(0.005)


@pytest.mark.slow
def test_lumping_is_tried_once_the_iteration_has_failed():
    assert any(report.lumped for report in check(67))
    with pytest.raises(bpeg.ConvergenceError):
        check(67, lumping=False)


def test_plain_steps_build_no_aid(monkeypatch):
    for owner, name in ((jacobian, "shift_of"), (newton, "ObstacleProblem")):
        monkeypatch.setattr(owner, name, None)
    u = bpeg.Unknown(bar := unit_mesh(1, 20))
    problem = bpeg.Problem(bar, unknown=u, diffusion=1 + constant(bar, 0.2) * u, bcs=ends(0.0, 1.0))
    # Kirchhoff's transform `u + u^2 / 10` is linear.
    middle = bpeg.solve(problem, initial_guess=lambda x: x[0]).at([0.5])
    assert middle + middle**2 / 10 == pytest.approx([0.55], rel=1e-9)
