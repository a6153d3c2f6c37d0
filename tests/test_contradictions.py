"""Bounds that the data contradicts are named, whichever term does it; others are not."""

import pytest
import support
import ufl
from halves import ends, left, right
from support import at, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.ranks(1, 2), pytest.mark.filterwarnings("error")]


@pytest.mark.parametrize("cells", [16, 200])
def test_a_ratio_that_breaks_a_bound(cells):
    """In equilibrium the second side would start from 19 / 15."""

    def solved(upper):
        joint = bpeg.Interface(left, right, ratio=2.0)
        given = {"bcs": ends(1.0, 0.9), "bounds": (0, upper), "interfaces": [joint]}
        return bpeg.solve(bpeg.Problem(unit_mesh(1, cells), diffusion=1.0, **given))

    assert solved(1.3).boundary_flux(at(0, 1)) == pytest.approx(11 / 15)
    with pytest.warns(bpeg.BoundsWarning, match="upper bound 1"):
        solved(1.0)


def test_an_extra_flux_that_breaks_a_bound():
    """With the flux `8 x - u'`, the solution is `1 - 4 x (1 - x)`."""
    bar = unit_mesh(1, 40)

    def solved(lower):
        given = {"extra_flux": 8 * ufl.SpatialCoordinate(bar), "bounds": (lower, 1)}
        return bpeg.solve(bpeg.Problem(bar, diffusion=1.0, bcs=ends(1.0, 1.0), **given))

    assert solved(-0.1).at([0.25, 0.5]) == pytest.approx([0.25, 0], abs=1e-9)
    with pytest.warns(bpeg.BoundsWarning, match="lower bound 0.5"):
        solved(0.5)


@pytest.mark.ranks(1, 2, slow=[2])
def test_bounds_that_cannot_hold_what_is_behind_an_interface():
    given = {"bounds": (0, 1), "interfaces": [bpeg.Interface(left, right, ratio=3.0)]}
    wall = [bpeg.Dirichlet(1.0, at(0, 0))]
    with pytest.raises(ValueError, match=r"bounds \(0, 1\) cannot hold"):
        bpeg.solve(bpeg.Problem(unit_mesh(1, 16), diffusion=1.0, bcs=wall, **given))
    closed = bpeg.Problem(unit_mesh(1, 12), diffusion=1.0, **given)
    with pytest.raises(ValueError, match=r"bounds \(0, 1\) cannot hold"):
        list(bpeg.TimeStepper(closed, 0.9, 0.1).run(1.0))


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_a_slight_contradiction_behind_a_contact_names_the_bounds():
    joint = bpeg.Interface(left, right, ratio=1.1, conductance=50.0)
    given = {"bcs": [bpeg.Dirichlet(1.0, at(0, 0))], "bounds": (0, 1), "interfaces": [joint]}
    with pytest.raises((ValueError, bpeg.ConvergenceError), match="bounds"):
        list(
            bpeg.TimeStepper(bpeg.Problem(unit_mesh(1, 20), diffusion=1.0, **given), 0, 1.1).run(22)
        )


def test_chosen_steps_do_not_crawl_along_a_bound_that_the_data_breaks():
    problem = bpeg.Problem(unit_mesh(1, 8), diffusion=1.0, source=1.0, bounds=(0, 1))
    stepper = bpeg.TimeStepper(problem, 0.5, 0.1, tolerance=1e-2)
    with pytest.raises(bpeg.ConvergenceError, match="cannot hold"):
        for _ in range(200):
            stepper.step()
    assert stepper.t == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("zero", [0.0, 293.0])
def test_a_sink_that_ends_on_a_bound_contradicts_nothing(zero):
    """Monod's uptake of 50 empties the bar beyond x = 0.2, and draws a flux of 10."""
    u = bpeg.Unknown(bar := unit_mesh(1, 100))
    sink, wall = -50 * (u - zero) / (1e-3 + u - zero), [bpeg.Dirichlet(zero + 1, at(0, 0))]
    given = {"source": sink, "bcs": wall, "bounds": (zero, None)}
    solution = bpeg.solve(bpeg.Problem(bar, unknown=u, diffusion=1.0, **given))
    assert solution.boundary_flux() == pytest.approx(-10, rel=1e-2)


def beside_an_absent_unknown(diffusion):
    """`u` falls from 1 to 0, and `w` is 4 in the right half alone."""
    bar = unit_mesh(1, 16)
    u, w = bpeg.Unknown(bar, "u"), bpeg.Unknown(bar, "w")
    first = bpeg.Problem(bar, unknown=u, diffusion=diffusion(w), bcs=ends(1.0, 0.0))
    given = {"cells": right, "bcs": [bpeg.Dirichlet(4.0)], "bounds": (1, 5)}
    return bpeg.solve(bpeg.System([first, bpeg.Problem(bar, unknown=w, diffusion=1.0, **given)]))[u]


def test_an_absent_unknown_reads_as_zero_whatever_its_bounds():
    solution = beside_an_absent_unknown(lambda w: 1 + ufl.sqrt(w))
    assert solution.at([0.5]) == pytest.approx([1 / 4])
    support.assert_bounded(solution, 0, 1)


def test_a_datum_that_is_infinite_where_an_unknown_is_absent_is_refused():
    with pytest.raises(ValueError, match=r"diffusion is infinite at .* where 'w' does not live"):
        beside_an_absent_unknown(lambda w: 1 / w)
    guarded = beside_an_absent_unknown(lambda w: ufl.conditional(w > 0, 1 / w, 1.0))
    assert guarded.at([0.5]) == pytest.approx([4 / 5])
