"""A given mean: in a potential well, for a solution that is zero, and in time."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from support import COMM, at, integral, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.ranks(1, 2, 3, slow=[1, 2, 3]), pytest.mark.filterwarnings("error")]

FREE = (None, None)


@pytest.mark.parametrize("bounds", [(0, None), FREE], ids=str)
def test_ornstein_and_uhlenbecks_density_at_rest(bounds):
    box = mesh.create_rectangle(COMM, [[-6, -6], [6, 6]], [24, 24])
    x = ufl.SpatialCoordinate(box)
    problem = bpeg.Problem(
        box, diffusion=1.0, velocity=-x, bcs=[bpeg.TotalFlux(0.0)], bounds=bounds
    )
    solution = bpeg.solve(problem, mean=1 / 144)
    assert solution.integral() == pytest.approx(1, rel=1e-10)
    # Interpolating a Gaussian adds h^2 / 6 to its variance.
    assert integral(solution.u * x[0] ** 2, box) == pytest.approx(1 + 0.25 / 6, abs=0.005)
    assert solution.report.min > 0 and solution.report.conservation_error < 1e-10


def test_a_potential_that_is_zero_but_for_round_off():
    box = support.jittered(2, 8)
    stream = support.nodal(box, lambda x: (x[:2] * (1 - x[:2])).prod(axis=0))
    problem = bpeg.Problem(box, diffusion=1.0, extra_flux=ufl.curl(stream), bounds=FREE)
    solution = bpeg.solve(problem, mean=0.0)
    assert support.span(solution.u) == pytest.approx((0, 0), abs=1e-14)
    assert support.l2(solution.flux - ufl.curl(stream), box) < 1e-12


def closed_column():
    """Nothing flows, so the pressure is hydrostatic: `p' = -c`."""
    bar = unit_mesh(1, 20)
    p, c = bpeg.Unknown(bar, "p"), bpeg.Unknown(bar, "c")
    water = bpeg.Problem(bar, unknown=p, diffusion=1.0, extra_flux=-c, bounds=FREE)
    walls = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    return bpeg.System(
        [water, bpeg.Problem(bar, unknown=c, diffusion=1.0, velocity=p.flux, bcs=walls)]
    )


def test_a_closed_unknown_without_capacity_keeps_its_mean():
    system = closed_column()
    mean = support.constant(system.mesh, 7.0)
    stepper = bpeg.TimeStepper(system, {"c": 0.0}, 1e3, capacity={"p": 0}, mean={"p": mean})
    for mean.value in (7.0, 7.0, -2.0):
        result = stepper.step()
        assert result["p"].integral() == pytest.approx(float(mean), rel=1e-10)
    assert np.diff(result["p"].at([0.0, 1.0])) == pytest.approx([-0.5], rel=1e-6)


def test_an_unknown_that_stores_takes_no_mean():
    with pytest.raises(ValueError, match="whose capacity is 0"):
        bpeg.TimeStepper(closed_column(), {"c": 0.0}, 1.0, capacity={"p": 0}, mean={"c": 0.5})


@pytest.mark.slow
def test_a_well_that_the_finite_volumes_hold_exactly_at_rest():
    square = mesh.create_unit_square(support.COMM, 20, 20, mesh.CellType.quadrilateral)
    pull = -200 * (ufl.SpatialCoordinate(square) - ufl.as_vector([0.5, 0.5]))
    given = {"velocity": pull, "bcs": [bpeg.TotalFlux(0.0)], "bounds": (0, None)}
    found = bpeg.solve(bpeg.Problem(square, diffusion=1.0, **given), mean=1.0)
    assert found.report.max == pytest.approx(100 / np.pi, rel=0.01)


def test_two_wells_share_the_mean_as_boltzmann_says_or_are_refused():
    bar = support.unit_mesh(1, 200)

    def left_share(barrier):
        x = ufl.SpatialCoordinate(bar)[0]
        potential = barrier * (16 * (x - 0.5) ** 2 - 1) ** 2 + 2 * x
        given = {"velocity": -potential.dx(0), "bcs": [bpeg.TotalFlux(0.0)], "bounds": (0, None)}
        found = bpeg.solve(bpeg.Problem(bar, diffusion=1.0, **given), mean=1.0)
        return found.integral(lambda x: x[0] < 0.5)

    x = np.linspace(0, 1, 10_000)
    weights = np.exp(-10 * (16 * (x - 0.5) ** 2 - 1) ** 2 - 2 * x)
    assert left_share(10.0) == pytest.approx(weights[x < 0.5].sum() / weights.sum(), abs=1e-3)
    with pytest.raises(bpeg.ConvergenceError, match="several wells"):
        left_share(30.0)


@pytest.mark.filterwarnings("error")
def test_charges_that_cancel_but_for_round_off_balance():
    bar = support.unit_mesh(1, 20)
    a, b, phi = (bpeg.Unknown(bar, name) for name in ("a", "b", "phi"))
    ions = [bpeg.Problem(bar, unknown=u, diffusion=1.0) for u in (a, b)]
    field = bpeg.Problem(bar, unknown=phi, diffusion=0.1, source=a - b, bounds=(None, None))
    start = {a: lambda x: 1 + 0.01 * np.cos(np.pi * x[0]), b: 1.0}
    given = {"capacity": {phi: 0.0}, "mean": {phi: 5.0}}
    *_, last = bpeg.TimeStepper(bpeg.System([*ions, field]), start, 1.0, **given).run(15.0)
    assert support.span(last[phi].u) == pytest.approx((5, 5))
