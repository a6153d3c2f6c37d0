"""Problems that Newton's method finds hard."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from random_problems import check
from support import COMM, at, cellwise, integral, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2, 3)

POSITIVE = (0, None)


def celia(start, top, dt, end):
    """Water taken in by a metre of Celia's soil, with Mualem's law as the books write it."""
    column = mesh.create_interval(COMM, 40, [0, 100])
    total = bpeg.Unknown(column, "head")
    h = total + ufl.SpatialCoordinate(column)[0]
    S = ufl.conditional(h < 0, (1 + (0.0335 * h) ** 2) ** -0.5, 1)
    K = 0.00922 * S**0.5 * (1 - (1 - S**2) ** 0.5) ** 2
    problem = bpeg.Problem(column, unknown=total, diffusion=K, bcs=[bpeg.Dirichlet(top, at(0, 0))])
    stepper = bpeg.TimeStepper(problem, lambda x: start - x[0], dt, storage=0.102 + 0.266 * S)
    *_, last = stepper.run(end)
    support.assert_bounded(last, start - 100, top)
    before = 100 * (1 + (0.0335 * start) ** 2) ** -0.5
    return 0.266 * (integral(ufl.replace(S, {total: last.u}), column) - before)


def test_dry_soil_takes_in_water():
    assert celia(-1e4, -75.0, 3600.0, 3600.0) == pytest.approx(0.678, abs=0.15)


@pytest.mark.slow
def test_a_root_at_saturation_has_no_slope():
    assert celia(-1000.0, 0.0, 60.0, 1200.0) == pytest.approx(14.3, abs=1)


@pytest.mark.ranks(1, 2, 3, slow=[2, 3])
def test_a_logarithm_stays_off_its_bound():
    """A porous half cell at a high current. The figures are those of 80 finite volumes."""
    cell = unit_mesh(1, 40)
    c, psi = bpeg.Unknown(cell, "salt"), bpeg.Unknown(cell, "potential")
    porous = cellwise(cell, lambda x: 2.0 * (x[0] > 0.25))
    taken = porous * ufl.sqrt(c) * ufl.sinh((psi + 1.2 * ufl.ln(c)) / 2)
    salt, charge = ({"bcs": [bpeg.Neumann(inflow, at(0, 0))]} for inflow in (24.0, 40.0))
    system = bpeg.System(
        [
            bpeg.Problem(
                cell, unknown=c, diffusion=1.0, source=-0.6 * taken, bounds=POSITIVE, **salt
            ),
            bpeg.Problem(
                cell, unknown=psi, diffusion=4 * c, source=-taken, bounds=(None, None), **charge
            ),
        ]
    )
    *_, last = bpeg.TimeStepper(system, {c: 1.0}, 0.05, capacity={psi: 0.0}).run(0.3)
    assert last[c].at([0.0]) == pytest.approx([6.856], abs=0.05)
    assert last[c].at([1.0]) == pytest.approx([1.06e-3], abs=2e-4)
    # As much salt goes in at the foil as the electrode takes.
    assert last[c].integral() == pytest.approx(1, rel=1e-10)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_a_p_laplacian_that_has_next_to_no_diffusion_at_the_start():
    u = bpeg.Unknown(bar := unit_mesh(1, 50))
    given = {"source": 1.0, "bcs": [bpeg.Dirichlet(0.0)], "bounds": POSITIVE}
    problem = bpeg.Problem(bar, unknown=u, diffusion=(1e-10 + ufl.grad(u) ** 2) ** 3.0, **given)
    assert bpeg.solve(problem).at([0.5]) == pytest.approx([7 / 8 * 0.5 ** (8 / 7)], rel=2e-3)


def test_a_monitor_may_read_the_last_steps_flux():
    """On several ranks it is called on one alone, so there the flux is not deferred."""
    problem = bpeg.Problem(
        unit_mesh(2, 16),
        diffusion=1e-2,
        nonlinear_source=lambda u: 5 * u * (1 - u),
        bcs=[bpeg.Robin(1.0, 0.0)],
        bounds=(0, 1),
    )

    def mass(watch):
        done = []
        stepper = bpeg.TimeStepper(problem, 0.1, 0.1, monitor=lambda *_: done and watch(done[-1]))
        done.extend(stepper.step() for _ in range(3))
        return done[-1].integral()

    assert mass(lambda solution: solution.flux) == mass(id)


def test_an_immobile_species_whose_net_rate_ends_at_zero():
    bar = unit_mesh(1, 20)
    a, b = bpeg.Unknown(bar, "a"), bpeg.Unknown(bar, "b")
    wall, rate = [bpeg.Dirichlet(1.0, at(0, 0))], a * (1 - b)
    mobile = bpeg.Problem(bar, unknown=a, diffusion=1.0, source=-rate, bcs=wall, bounds=(0, 1))
    bound = bpeg.Problem(bar, unknown=b, diffusion=0.0, source=rate, bounds=(0, 2))
    result = bpeg.solve(bpeg.System([mobile, bound]), initial_guess={a: 0.0, b: 0.0})
    assert [support.span(own.u) for own in result.values()] == [pytest.approx((1, 1))] * 2


SEEDS = {
    "a dry soil": 65,
    "the slope of a smooth term on its bound": 767,
    "the round-off of a storage": 52,
    "a storage that depends on the position": 715,
    "the round-off of a drift": 306,
    "a diode at rest": 384,
    "a closed part beside another that needs all rings": 51,
    "a soil that is wet at one end": 988,
    "mass that returns from afar": 1461,
    "a stall without lumping": 67,
    "totals that stall": 103,
    "a BDF2 step that loses mass at a bound": 721,
}


@pytest.mark.slow
@pytest.mark.ranks(1)
@pytest.mark.parametrize("seed", SEEDS.values(), ids=SEEDS)
def test_a_problem_of_the_sweep_with(seed):
    assert all(report.conservation_error < 1e-10 for report in check(seed))


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("source", lambda u, x: ufl.sqrt(0.9 - x) * u**2),
        ("the derivative of source", lambda u, x: ufl.asin(u) * ufl.conditional(x < 0.1, 1, 0)),
        (r"Neumann inflow in bcs\[0\]", lambda u, x: ufl.ln(u - 3)),
    ],
    ids=["value", "derivative", "wall"],
)
def test_a_datum_that_is_not_finite_is_named_with_a_place(name, term):
    u = bpeg.Unknown(bar := unit_mesh(1, 20))
    datum = term(u, ufl.SpatialCoordinate(bar)[0])
    data = {"bcs": [bpeg.Neumann(datum, at(0, 1))]} if "bcs" in name else {"source": datum}
    problem = bpeg.Problem(bar, unknown=u, diffusion=1.0, reaction=1.0, bounds=(0, 2), **data)
    with pytest.raises(ValueError, match=rf"^{name} is NaN or infinite at x = \("):
        bpeg.solve(problem, initial_guess=1.0)


def test_sampled_data_that_is_not_finite_gets_a_place():
    problem = bpeg.Problem(
        unit_mesh(1, 20),
        diffusion=1.0,
        reaction=1.0,
        source=lambda x: np.where(x[0] > 0.95, np.nan, 1),
    )
    with pytest.raises(ValueError, match=r"source must be finite.* at x = \(0\.9[5-9]"):
        bpeg.solve(problem)


def test_a_term_that_loses_digits_is_said_to_have_reached_round_off():
    u = bpeg.Unknown(bar := unit_mesh(1, 8))
    large, x = support.constant(bar, 1e9), ufl.SpatialCoordinate(bar)[0]
    source = 1 + x - ((u + large) - large) ** 3
    problem = bpeg.Problem(bar, unknown=u, diffusion=1e-3, source=source, bounds=(0, 2))
    with pytest.raises(bpeg.ConvergenceError, match="Round-off was reached"):
        bpeg.solve(problem, lumping=True)


def test_a_root_that_grows_is_not_taken_for_solved():
    """Without diffusion, a step of `u' = sqrt(u)` from 1 is a quadratic equation for the root."""
    problem = bpeg.Problem(
        unit_mesh(1, 20), diffusion=0.0, nonlinear_source=ufl.sqrt, bounds=(0, 4)
    )
    solution = bpeg.TimeStepper(problem, lambda x: 1.0 * (x[0] < 0.5), 0.1, lumping=True).step()
    assert solution.at([0.1]) == pytest.approx([(0.05 + 1.0025**0.5) ** 2], rel=1e-9)
