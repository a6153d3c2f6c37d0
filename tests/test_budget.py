"""Each entry of the budget, against closed forms. The random problems check that it closes."""

import gc
import weakref

import numpy as np
import pytest
import support
import ufl
from support import assert_budget_closes, at, constant, unit_mesh

import bpeg_dolfinx as bpeg

LEFT, RIGHT = at(0, 0), at(0, 1)


@pytest.mark.ranks(1, 2, 3)
def test_conditions_that_overlap_and_an_interface():
    """A flux of 1 crosses the square: `u = 4 - x`, less 1 beyond the contact."""
    square = unit_mesh(2, 4)
    u, film = bpeg.Unknown(square), constant(square, 2.0)
    bcs = [bpeg.Robin(film, 0.0, RIGHT), bpeg.Dirichlet(4.0, LEFT), bpeg.Neumann(1 + u, RIGHT)]
    contact = bpeg.Interface(lambda x: x[0] > 0.5, lambda x: x[0] < 0.5, conductance=1.0)
    problem = bpeg.Problem(
        square, unknown=u, diffusion=1.0, bcs=bcs, interfaces=[contact], bounds=(0, 9)
    )
    solution = bpeg.solve(problem)
    film.value = 7.0
    budget = solution.budget()
    assert budget.bcs == pytest.approx((-4, 1, 3), rel=1e-9)
    assert budget.interfaces == pytest.approx((-1,), rel=1e-9)
    assert (budget.storage, budget.source, budget.limiter, budget.point_sources) == (0, 0, 0, ())
    assert "bcs[2]" in str(budget) and "across interfaces[0]" in str(budget)


@pytest.mark.ranks(1, 2, only=["fct"])
@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2", "fct"])
def test_a_uniform_stream_that_warms(scheme):
    """`u = 300 + t`, with the capacity 2, a reaction of 0.5 and a speed of 3."""
    square = unit_mesh(2, 4)
    t = constant(square, 0.0)
    terms = {"reaction": 0.5, "source": 2 + 0.5 * (300 + t), "velocity": [3.0, 0.0]}
    problem = bpeg.Problem(
        square, diffusion=0.1, bcs=[bpeg.TotalFlux(3 * (300 + t), LEFT)], **terms
    )
    *_, last = bpeg.TimeStepper(problem, 300.0, 0.5, capacity=2.0, time=t, scheme=scheme).run(1)
    budget = last.budget()
    found = budget.storage, budget.source, budget.reaction, *budget.bcs, budget.open_boundary
    if scheme != "fct":  # Its flux is that of the step's middle.
        assert found == pytest.approx((2, 152.5, -150.5, 903, -903), rel=1e-9)
    assert found == pytest.approx((2, 152.5, -150.5, 903, -903), abs=1)
    assert_budget_closes(budget, 0.0)


@pytest.mark.ranks(1, 2)
def test_what_a_well_produces():
    """All of the tracer leaves by the well, which draws it from all over its cell."""
    square = unit_mesh(2, 8)
    wells = [bpeg.PointSource([0.71, 0.53], -1.0)]
    water = bpeg.solve(
        bpeg.Problem(square, diffusion=1.0, bcs=[bpeg.Dirichlet(0.0)], point_sources=wells)
    )
    c = bpeg.Unknown(square, "c")
    tracer = bpeg.Problem(
        square,
        unknown=c,
        diffusion=1e-6,
        velocity=water.flux,
        source=lambda x: 16.0 * (abs(x[0] - 0.375) < 0.125) * (abs(x[1] - 0.5) < 0.125),
        bcs=[bpeg.TotalFlux(0.0)],
        point_sources=[bpeg.PointSource([0.71, 0.53], -c)],
        bounds=(0, None),
    )
    solution = bpeg.solve(tracer)
    assert solution.budget().point_sources == pytest.approx((-1,), rel=1e-9)
    assert abs(solution.at([[0.71, 0.53]])[0] - 1) > 0.01


@pytest.mark.ranks(1, 2)
def test_the_limiters_share_is_told_from_the_walls():
    """Held at 1, the bar loses nothing through its walls at 1. The limiter takes the source."""
    problem = bpeg.Problem(
        unit_mesh(1, 40), diffusion=1.0, source=1.0, bcs=[bpeg.Dirichlet(1.0)], bounds=(0, 1)
    )
    with pytest.warns(bpeg.BoundsWarning):
        solution = bpeg.solve(problem)
    budget = solution.budget()
    assert (budget.limiter, *budget.bcs) == pytest.approx((-39 / 40, -1 / 40), rel=1e-9)
    assert budget.limiter == pytest.approx(-solution.report.limited_mass, rel=1e-9)


@pytest.mark.parametrize(
    "solve", [bpeg.standard_eg, lambda problem: bpeg.solve(problem, gamma=10.0)]
)
def test_the_papers_scheme(solve):
    budget = solve(support.interior_layer(unit_mesh(2, 8), 1e-3)).budget()
    assert budget.source == pytest.approx(0.75, rel=1e-12)
    assert_budget_closes(budget, 0.0)


@pytest.mark.ranks(1, 2)
def test_a_lumped_system_in_a_sphere():
    ball = unit_mesh(1, 8)
    a, b, r = bpeg.Unknown(ball, "a"), bpeg.Unknown(ball, "b"), ufl.SpatialCoordinate(ball)[0]
    same = {"diffusion": 0.1, "coordinates": "spherical", "bounds": (0, None)}
    first = bpeg.Problem(ball, unknown=a, reaction=1 + r**2, source=b**2, **same)
    second = bpeg.Problem(ball, unknown=b, source=(1 + r**2) * a - b**2, **same)
    stepper = bpeg.TimeStepper(
        bpeg.System([first, second]), {a: r, b: 0.0}, 0.3, storage={b: b + b**3}
    )
    ours, theirs = (part.budget() for part in stepper.step().values())
    assert ours.storage < -0.1 and ours.storage == pytest.approx(-theirs.storage, rel=1e-10)
    for budget in (ours, theirs):
        assert_budget_closes(budget, 0.0)


def test_a_kept_solution_holds_none_of_the_users_functions():
    bar = unit_mesh(1, 4)
    u, rate = bpeg.Unknown(bar), support.nodal(bar, lambda x: 1 + 0 * x[0])
    solution = bpeg.solve(
        bpeg.Problem(
            bar, unknown=u, diffusion=1.0, source=rate * (2 - u), reaction=rate, bounds=(0, 2)
        )
    )
    rate = weakref.ref(rate)
    gc.collect()
    assert rate() is None and solution.budget().reaction == pytest.approx(-1)
    assert np.isclose(solution.budget().source, 1)
