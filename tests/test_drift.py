"""Velocities that hold the gradient of another unknown."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from support import COMM, at, cellwise, constant, integral
from wiggles import CELLS, COSTLY, graded, strip

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.slow


def rough(name):
    dim = (1, 2, 2, 3, 3)[CELLS.index(name)]
    n = (32, 12, 4)[dim - 1]
    return support.boxes(dim, n) if name in CELLS[2::2] else support.jittered(dim, n)


def sealed(domain, *bcs):
    """Those conditions, and no flux through the other walls."""
    dim = domain.topology.dim - 1
    rest = mesh.locate_entities_boundary(domain, dim, lambda x: x[0] == x[0])
    for bc in bcs:
        rest = np.setdiff1d(rest, mesh.locate_entities_boundary(domain, dim, bc.where))
    return [*bcs, bpeg.TotalFlux(0.0, rest)] if COMM.allreduce(rest.size) else list(bcs)


@pytest.mark.parametrize("name", COSTLY)
@pytest.mark.parametrize("peclet", [0.3, -3, 10])
@pytest.mark.parametrize("even", [True, False], ids=["graded", "jittered"])
def test_ions_at_rest_follow_boltzmanns_law(name, peclet, even):
    domain = graded(name, 1)[0].mesh if even else rough(name)
    dim = domain.topology.dim
    # Near one wall, the potential falls by twice the Peclet number across a cell.
    width = 1 / (32, 12, 4)[dim - 1]
    c, phi = bpeg.Unknown(domain, "c"), bpeg.Unknown(domain, "phi")
    walls = [bpeg.Dirichlet(lambda x: 2 * peclet * (1 + 0.2 * x[1]), at(0, 0))]
    walls.append(bpeg.Dirichlet(0.0, at(0, 1)))
    field = bpeg.Problem(domain, unknown=phi, diffusion=width**2, reaction=20.0, bcs=walls)
    bcs = sealed(domain, bpeg.Dirichlet(1.0, at(0, 1)))
    ions = bpeg.Problem(
        domain, unknown=c, diffusion=1.0, velocity=-ufl.grad(phi), bcs=bcs, bounds=(0, None)
    )
    result = bpeg.solve(bpeg.System([field, ions]), monitor=False)
    exact = np.exp(-result[phi].continuous.x.array)
    assert support.peak(abs(result[c].continuous.x.array - exact)) < 1e-8 * support.peak(exact)
    assert support.peak(abs(result[c].continuous.x.array / exact - 1)) < 1e-2
    support.assert_bounded(result[c], 0, None)


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize(("p_side", "bias"), [(0, 0.3), (1, 0.3), (0, 0.0)])
def test_a_diode_carries_shockleys_current(name, p_side, bias):
    """A short silicon junction without recombination: 1 micron, doped 1e18 per cm^3."""
    domain, thermal, intrinsic = strip(name, 96), 0.025887, 1e-8
    n, p, phi = (bpeg.Unknown(domain, label) for label in ("n", "p", "phi"))
    built_in, permittivity = thermal * np.arcsinh(0.5 / intrinsic), 11.1 * 8.85e-14 / 1.6e-9
    doping = cellwise(domain, lambda x: np.sign(x[0] - 0.5) * (1 - 2 * p_side))

    def contacts(on_p, on_n):
        return [bpeg.Dirichlet(on_p, at(0, p_side)), bpeg.Dirichlet(on_n, at(0, 1 - p_side))]

    carriers = [
        bpeg.Problem(
            domain,
            unknown=u,
            diffusion=abs(mobility) * thermal,
            velocity=mobility * ufl.grad(phi),
            bcs=sealed(domain, *contacts(*ends)),
            bounds=(0, None),
        )
        for u, mobility, ends in ((n, 2, (intrinsic**2, 1.0)), (p, -1, (1.0, intrinsic**2)))
    ]
    field = bpeg.Problem(
        domain,
        unknown=phi,
        diffusion=permittivity,
        source=p - n + doping,
        bcs=contacts(bias - built_in, built_in),
        bounds=(None, None),
    )
    result = bpeg.solve(bpeg.System([*carriers, field]), monitor=False)
    # The minority carriers diffuse across the neutral part of each side.
    neutral = 0.5 - np.sqrt(permittivity * (2 * built_in - bias))
    exact = thermal * intrinsic**2 * np.expm1(bias / thermal) / neutral
    area = integral(constant(domain, 1.0), domain)
    currents = (
        result[p].boundary_flux(at(0, 1 - p_side)),
        result[n].boundary_flux(at(0, p_side)) / 2,
    )
    # The majority carriers' terms, of the size of diffusion over h, cancel only to round-off.
    round_off = np.finfo(float).eps * 2 * thermal * 96
    assert np.divide(currents, area) == pytest.approx(exact, rel=0.01, abs=round_off)
    assert max(own.report.conservation_error for own in result.values()) < 1e-10


@pytest.mark.parametrize("name", COSTLY)
@pytest.mark.parametrize("inlet", [0, 1])
def test_a_uniform_tracer_stays_uniform(name, inlet):
    domain = rough(name)
    p, c = bpeg.Unknown(domain, "p"), bpeg.Unknown(domain, "c")
    k = cellwise(domain, lambda x: np.exp(2 * np.sin(9 * x[0]) * np.cos(7 * x[1])))
    ends = [bpeg.Dirichlet(1.0, at(0, inlet)), bpeg.Dirichlet(0.0, at(0, 1 - inlet))]
    bcs = [bpeg.Dirichlet(0.5, at(0, inlet)), bpeg.Neumann(0.0, at(0, 1 - inlet))]
    tracer = bpeg.Problem(
        domain,
        unknown=c,
        diffusion=1e-4,
        velocity=-k * ufl.grad(p),
        bcs=sealed(domain, *bcs),
        bounds=(0, 1),
    )
    system = bpeg.System([bpeg.Problem(domain, unknown=p, diffusion=k, bcs=ends), tracer])
    *_, last = bpeg.TimeStepper(system, {c: 0.5}, 0.1, capacity={p: 0.0}).run(0.3)
    assert support.span(last[c].u) == pytest.approx((0.5, 0.5), abs=1e-8)
    assert support.imbalance(last[c]) < 1e-8
    water = abs(integral(k * last[p].continuous.dx(0), domain, support.AT_VERTICES))
    assert last[c].boundary_flux(at(0, 1 - inlet)) == pytest.approx(water / 2, rel=1e-8)


@pytest.mark.parametrize("name", ["triangle", "quadrilateral"])
def test_henrys_salt_wedge_does_not_depend_on_an_upper_bound(name):
    """Henry's numbers: fresh inflow over buoyancy 0.2637, diffusion over inflow 0.1."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [32, 16], mesh.CellType[name])
    head, c = bpeg.Unknown(domain, "head"), bpeg.Unknown(domain, "salt")
    y, buoyancy = ufl.SpatialCoordinate(domain)[1], 1 / 0.2637
    flow = bpeg.Problem(
        domain,
        unknown=head,
        diffusion=1.0,
        extra_flux=ufl.as_vector([0, -buoyancy * c]),
        bcs=[bpeg.Neumann(1.0, at(0, 0)), bpeg.Dirichlet(buoyancy * (1 - y), at(0, 2))],
        bounds=(None, None),
    )
    walls = sealed(domain, bpeg.Dirichlet(0.0, at(0, 0)), bpeg.Dirichlet(1.0, at(0, 2)))

    def salt(bounds):
        problem = bpeg.Problem(
            domain, unknown=c, diffusion=0.1, velocity=head.flux, bcs=walls, bounds=bounds
        )
        result = bpeg.solve(bpeg.System([flow, problem]), monitor=False)[c]
        support.assert_bounded(result, *bounds)
        assert support.imbalance(result) < 1e-10
        return result

    tight, loose = salt((0, 1)), salt((0, None))
    assert support.distance(tight.u, loose.u) < 1e-8
    # Half a depth from the sea, salt water lies under fresh.
    floor, top = tight.at([[1.5, 0], [1.5, 1]])
    assert floor > 0.5 and top < 0.1


def climbing(peclet, steps, dt, start):
    """Cells climb a linear attractant, which is solved for, between closed walls."""
    bar = support.unit_mesh(1, 100)
    n, s = bpeg.Unknown(bar, "cells"), bpeg.Unknown(bar, "attractant")
    given = {"velocity": ufl.grad(s), "bcs": [bpeg.TotalFlux(0.0)], "bounds": (0, None)}
    cells = bpeg.Problem(bar, unknown=n, diffusion=0.005 / peclet, **given)
    attractant = bpeg.Problem(bar, unknown=s, diffusion=1.0, bcs=[bpeg.Dirichlet(lambda x: x[0])])
    system = bpeg.System([cells, attractant])
    stepper = bpeg.TimeStepper(system, {n: start}, dt, capacity={s: 0.0}, scheme="bdf2")
    return list(stepper.run(steps * dt))[-1][n]


def test_a_band_that_climbs_a_gradient_keeps_its_peak():
    found = climbing(500, 100, 0.0025, lambda x: np.exp(-(((x[0] - 0.25) / 0.06) ** 2)))
    assert found.at([0.5]) == pytest.approx([(1 + 1e-5 / 0.06**2) ** -0.5], abs=0.01)


@pytest.mark.parametrize("peclet", [0.5, 2.0])
@pytest.mark.parametrize(("steps", "dt"), [(200, 0.015), (3, 1e4)], ids=["short", "long"])
def test_time_steps_come_to_rest_at_boltzmanns_law(peclet, steps, dt):
    inner, wall = climbing(peclet, steps, dt, 1.0).at([0.98, 1.0])
    assert inner / wall == pytest.approx(np.exp(-4 * peclet), rel=1e-6)
