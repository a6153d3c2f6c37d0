"""The UFL form is the program: changing it, and nothing else, changes every part of the answer."""

import numpy as np
import pytest
import support
import ufl
from support import at, cellwise, distance

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.forms import residual as physics
from bpeg_dolfinx.forms.equations import Equations

SOLVERS = {
    "default": bpeg.solve,
    "richardson": lambda problem: bpeg.solve(problem, method="richardson"),
    # Only the penalty, which is no physics, does not learn of the new term.
    "paper": lambda problem: bpeg.solve(problem, gamma=1e8),
    "standard": lambda problem: bpeg.standard_eg(problem, gamma=1e8),
    # The finite volumes would lump a reaction, but not the new term.
    "step": lambda problem: bpeg.TimeStepper(problem, 0.0, 0.1, monotone=False).step(),
}


def add_term(monkeypatch, term):
    residual = physics.residual
    monkeypatch.setattr(physics, "residual", lambda u, v, data: residual(u, v, data) + term(u, v))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("closed", [False, True], ids=["open", "closed"])
def test_a_term_added_to_the_form_is_a_larger_reaction(monkeypatch, name, closed):
    domain = support.jittered(2, 10)
    source = cellwise(domain, lambda x: 51 * support.layer_source(2)(x))
    bcs = [] if closed else [bpeg.Dirichlet(0.0, at(0, 0)), bpeg.Robin(0.1, 1.0, at(0, 1))]

    def solve(reaction):
        data = {"diffusion": 1e-2, "source": source, "bcs": bcs, "bounds": (0, 1)}
        return SOLVERS[name](bpeg.Problem(domain, reaction=reaction, **data))

    expected = solve(51.0)
    add_term(monkeypatch, lambda u, v: 50 * u * v * ufl.dx)
    changed = solve(1.0)
    assert name == "standard" or changed.report.limited_vertices > 0
    assert distance(changed.u, expected.u) < 1e-7
    assert name in ("paper", "standard") or distance(changed.flux, expected.flux) < 1e-8
    rate = support.constant(domain, 61.0 if name == "step" else 51.0)
    assert support.imbalance(changed, source, -rate * changed.u) < 1e-10


def test_a_nonlinear_term_added_to_the_form_is_solved_by_newton(monkeypatch):
    add_term(monkeypatch, lambda u, v: u**3 * v * ufl.dx)
    problem = bpeg.Problem(
        support.unit_mesh(1, 8), diffusion=1.0, reaction=1.0, source=10.0, bounds=(0, 10)
    )
    assert support.span(bpeg.solve(problem).u) == pytest.approx((2, 2), rel=1e-10)


@pytest.mark.parametrize("spoil", [np.nan, np.inf], ids=str)
@pytest.mark.parametrize("call", [1, 2])
def test_a_step_that_is_not_finite_raises_though_its_flux_is_deferred(monkeypatch, spoil, call):
    problem = bpeg.Problem(support.unit_mesh(2, 8), diffusion=1.0, bounds=(None, None))
    stepper = bpeg.TimeStepper(problem, lambda x: x[0], 1e3)
    residual, calls = Equations.residual, []

    def spoiled(self, *arguments):
        calls.append(values := residual(self, *arguments))
        return values + spoil if len(calls) >= call else values

    monkeypatch.setattr(Equations, "residual", spoiled)
    with pytest.raises(bpeg.ConvergenceError):
        stepper.step()
    assert stepper.t == 0


def test_a_step_that_overflows_raises():
    problem = bpeg.Problem(support.unit_mesh(1, 8), diffusion=1e-20, source=1e305, bounds=(0, None))
    with pytest.raises(bpeg.ConvergenceError):
        bpeg.TimeStepper(problem, 0.0, 1e10).step()


def test_a_step_whose_mass_has_no_room_raises_though_its_flux_is_deferred():
    problem = bpeg.Problem(support.unit_mesh(2, 8), diffusion=1e-3, source=1.0, bounds=(0, 1))
    with pytest.raises(ValueError, match=r"needs a mean value of 1\.1"):
        bpeg.TimeStepper(problem, lambda x: x[0], 0.6).step()
