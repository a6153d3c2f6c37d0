"""Gravity, fourth-order equations, and one unknown's flux as the velocity of another."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import COMM, at, cellwise, integral, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.slow

FREE = (None, None)
MESHES = {
    "interval": lambda: unit_mesh(1, 8),
    "triangle": lambda: support.jittered(2, 6),
    "quadrilateral": lambda: support.boxes(2, 6),
    "tetrahedron": lambda: support.jittered(3, 3),
    "hexahedron": lambda: support.boxes(3, 3, 0.0),
}


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("cell", MESHES)
def test_a_given_flux_is_carried_and_a_closed_wall_stops_it(cell):
    """With `q = g - 2 grad u` along x: between equal walls `q = g`, and behind a wall `q = 0`."""
    domain = MESHES[cell]()
    g = 3 * np.eye(domain.geometry.dim)[0]
    data = {"diffusion": 2.0, "extra_flux": g, "bounds": FREE}
    walls = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(1.0, at(0, 1))]
    through = bpeg.solve(bpeg.Problem(domain, bcs=walls, **data))
    assert [through.boundary_flux(w.where) for w in walls] == pytest.approx([-3, 3])
    assert support.l2(through.flux - ufl.as_vector(g), domain) < 1e-9
    at_rest = bpeg.solve(bpeg.Problem(domain, bcs=walls[:1], **data))
    assert support.l2(at_rest.u - 1 - 1.5 * ufl.SpatialCoordinate(domain)[0], domain) < 1e-9
    assert support.l2(at_rest.flux, domain) < 1e-9


def test_a_varying_flux_in_a_cylinder_converges():
    """`q = r^2 - u'` is zero behind the axis, so `u = (r^3 - 1) / 3`."""
    errors = []
    for n in (8, 16):
        rod = unit_mesh(1, n)
        data = {"extra_flux": lambda x: x[0] ** 2, "bounds": FREE, "coordinates": "cylindrical"}
        found = bpeg.solve(bpeg.Problem(rod, diffusion=1.0, bcs=[bpeg.Dirichlet(0.0)], **data))
        errors.append(support.l2(found.u - (ufl.SpatialCoordinate(rod)[0] ** 3 - 1) / 3, rod))
    assert min(support.rates(errors)) > 1.9


def test_cahn_hilliard_stays_in_bounds_keeps_its_mass_and_loses_energy():
    square, kappa, chi = unit_mesh(2, 20), 2e-3, 3.5
    c, mu = bpeg.Unknown(square, "c"), bpeg.Unknown(square, "mu")
    potential = ufl.ln(c / (1 - c)) + chi * (1 - 2 * c)
    mixing = {"extra_flux": -c * (1 - c) * ufl.grad(mu), "bounds": (0, 1)}
    chemical = {"reaction": 1.0, "source": potential, "extra_flux": kappa * ufl.grad(c)}
    system = bpeg.System(
        [
            bpeg.Problem(square, unknown=c, diffusion=0.0, **mixing),
            bpeg.Problem(square, unknown=mu, diffusion=0.0, bounds=FREE, **chemical),
        ]
    )
    x = ufl.SpatialCoordinate(square)
    start = 0.45 + 0.1 * ufl.cos(3 * np.pi * x[0]) * ufl.cos(4 * np.pi * x[1])
    energies = []
    for result in bpeg.TimeStepper(system, {c: start}, 2e-3, capacity={mu: 0.0}).run(0.06):
        own = result[c].continuous
        support.assert_bounded(result[c], 0, 1)
        assert result[c].integral() == pytest.approx(0.45, rel=1e-11)
        assert result[c].report.conservation_error < 1e-10
        bulk = own * ufl.ln(own) + (1 - own) * ufl.ln(1 - own) + chi * own * (1 - own)
        surface = kappa / 2 * ufl.grad(own) ** 2
        energies.append(integral(bulk, square, support.AT_VERTICES) + integral(surface, square))
    assert (np.diff(energies) < 0).all()
    # The two phases in equilibrium have `ln(c / (1 - c)) = chi (2 c - 1)`: 0.038 and 0.962.
    assert support.span(result[c].u) == pytest.approx((0.038, 0.962), abs=0.04)


def test_a_thin_film_spreads_as_smyth_and_hill_found():
    """`h_t + (h h_xxx)_x = 0` has `h = (4 - (x / s)^2)^2 / (120 s)`, with `s = t^(1/5)`."""

    def exact(x, t):
        return np.maximum(4 - (x / t**0.2) ** 2, 0) ** 2 / (120 * t**0.2)

    errors = []
    for n in (40, 80):
        plate = mesh.create_interval(COMM, n, [-1, 1])
        h, p = bpeg.Unknown(plate, "h"), bpeg.Unknown(plate, "p")
        film = {"extra_flux": -h * ufl.grad(p), "bounds": (0, None)}
        pressure = {"reaction": 1.0, "extra_flux": ufl.grad(h), "bounds": FREE}
        system = bpeg.System(
            [
                bpeg.Problem(plate, unknown=h, diffusion=0.0, **film),
                bpeg.Problem(plate, unknown=p, diffusion=0.0, **pressure),
            ]
        )
        start = {h: lambda x: exact(x[0], 1e-3)}
        stepper = bpeg.TimeStepper(system, start, 8e-3 / n, capacity={p: 0.0}, scheme="bdf2")
        masses = []
        for result in stepper.run(8e-3):
            support.assert_bounded(result[h], 0, None)
            masses.append(result[h].integral())
        assert masses == pytest.approx([masses[0]] * n, rel=1e-10)
        x = np.linspace(-1, 1, 201)
        errors.append(abs(result[h].at(x) - exact(x, 9e-3)).max() / exact(0, 9e-3))
    assert errors[1] < min(0.6 * errors[0], 0.01)


@pytest.mark.ranks(1, 2, only=["triangle-buoyant"])
@pytest.mark.parametrize(
    ("cell", "flow"),
    [("triangle", "buoyant"), ("quadrilateral", "nonlinear"), ("tetrahedron", "given")],
)
def test_a_uniform_tracer_stays_uniform(cell, flow):
    domain = MESHES[cell]()
    p, c = bpeg.Unknown(domain, "p"), bpeg.Unknown(domain, "c")
    rough = cellwise(domain, lambda x: 1.5 ** np.sin(9 * x[0] + 14 * x[1]))
    down = ufl.as_vector(-np.eye(domain.geometry.dim)[1])
    darcy = {
        "given": {"diffusion": lambda x: 1.5 ** np.sin(9 * x[0] + 14 * x[1])},
        "buoyant": {"diffusion": rough / (1 + c), "extra_flux": 0.2 * rough * c * down},
        "nonlinear": {"diffusion": rough * ufl.exp(p / 2)},
    }[flow]
    ends = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    inlet = [bpeg.Dirichlet(0.7, at(0, 0))]
    system = bpeg.System(
        [
            bpeg.Problem(
                domain, unknown=c, diffusion=1e-4, velocity=p.flux, bcs=inlet, bounds=(0, 1)
            ),
            bpeg.Problem(domain, unknown=p, bcs=ends, bounds=FREE, **darcy),
        ]
    )
    *_, result = bpeg.TimeStepper(system, {c: 0.7}, 0.2, capacity={p: 0.0}).run(0.4)
    assert support.span(result[c].u) == pytest.approx((0.7, 0.7), abs=1e-8)
    water = result[p].boundary_flux(at(0, 1))
    assert result[c].boundary_flux(at(0, 1)) == pytest.approx(0.7 * water, rel=1e-8) and water > 0.1
    assert result[c].boundary_flux(at(1, 0)) == 0


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_rain_at_the_waters_own_temperature_changes_nothing(cell):
    domain = unit_mesh(1, 8) if cell == "interval" else MESHES[cell]()
    p, T = bpeg.Unknown(domain, "p"), bpeg.Unknown(domain, "T")
    rain, drain = cellwise(domain, lambda x: 1 + x[0]), [bpeg.Dirichlet(1.0, at(0, 1))]
    flow = bpeg.Problem(domain, unknown=p, diffusion=1.0, source=rain, bcs=drain)
    heat = bpeg.Problem(
        domain, unknown=T, diffusion=1e-3, velocity=4 * p.flux, source=1200 * rain, bounds=FREE
    )
    result = bpeg.TimeStepper(bpeg.System([flow, heat]), {T: 300.0}, 1.0, capacity={p: 0.0}).step()
    assert support.span(result[T].u) == pytest.approx((300, 300), rel=1e-8)
    assert result[T].boundary_flux(at(0, 1)) == pytest.approx(1200 * integral(rain, domain))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("coordinates", ["cylindrical", "spherical"])
def test_a_well_pumps_water_as_warm_as_it_came(coordinates):
    ground = mesh.create_interval(COMM, 10, [0.1, 10])
    p, T = bpeg.Unknown(ground, "p"), bpeg.Unknown(ground, "T")
    shared = {"coordinates": coordinates, "bounds": FREE}
    heads = [bpeg.Neumann(-1e-3, at(0, 0.1)), bpeg.Dirichlet(10.0, at(0, 10))]
    far = [bpeg.Dirichlet(300.0, at(0, 10))]
    flow = bpeg.Problem(ground, unknown=p, diffusion=1e-4, bcs=heads, **shared)
    heat = bpeg.Problem(ground, unknown=T, diffusion=1e-9, velocity=p.flux, bcs=far, **shared)
    found = bpeg.solve(bpeg.System([flow, heat]))[T]
    assert support.span(found.u) == pytest.approx((300, 300), rel=1e-8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("stated", [False, True])
def test_a_cooled_wall_beside_an_outlet_stays_closed_to_the_flow(stated):
    domain = unit_mesh(2, 6)  # With a vertex in which the wall and the outlet meet

    def half(sign):
        return lambda x: at(0, 1)(x) & (sign * (x[1] - 0.5) > -1e-9)

    heads = [bpeg.Neumann(1.0, at(0, 0)), bpeg.Dirichlet(0.0, half(-1))]
    heads += [bpeg.Neumann(0.0, half(1))] * stated
    bcs = [bpeg.TotalFlux(300.0, at(0, 0)), bpeg.Robin(1.0, 300.0, half(1))]
    found = carried(domain, heads, bcs)
    fluxes = [found.boundary_flux(half(sign)) for sign in (1, -1)]
    assert fluxes == pytest.approx([0, 300], abs=1e-7)


@pytest.mark.ranks(1, 2)
def test_a_porous_cavity_in_kelvin():
    """Heated from one side, at a Rayleigh number of 100: the Nusselt number is 3.11."""
    box = unit_mesh(2, 16)
    p, T = bpeg.Unknown(box, "p"), bpeg.Unknown(box, "T")
    lift = ufl.as_vector([0, 100 * (T - 300)])
    flow = bpeg.Problem(box, unknown=p, diffusion=1.0, extra_flux=lift, bounds=FREE)
    bcs = [bpeg.Dirichlet(301.0, at(0, 0)), bpeg.Dirichlet(300.0, at(0, 1))]
    heat = bpeg.Problem(box, unknown=T, diffusion=1.0, velocity=p.flux, bcs=bcs, bounds=FREE)
    found = bpeg.solve(bpeg.System([flow, heat]), mean={p: 0.0})[T]
    assert found.boundary_flux(at(0, 1)) == pytest.approx(3.11, rel=0.02)


def carried(domain, heads, bcs, **darcy):
    p, T = bpeg.Unknown(domain, "p"), bpeg.Unknown(domain, "T")
    flow = bpeg.Problem(domain, unknown=p, diffusion=1.0, bcs=heads, bounds=FREE, **darcy)
    heat = bpeg.Problem(domain, unknown=T, diffusion=0.1, velocity=p.flux, bcs=bcs, bounds=FREE)
    return bpeg.solve(bpeg.System([flow, heat]))[T]


def test_still_water_enters_nowhere():
    surface = [bpeg.Dirichlet(1.3, at(1, 1))]
    bcs = [bpeg.Dirichlet(300.0, at(0, 0)), bpeg.Dirichlet(310.0, at(0, 1))]
    found = carried(MESHES["triangle"](), surface, bcs, extra_flux=[0, -9.81])
    assert found.at([[0.3, 1]]) == pytest.approx([303])


@pytest.mark.ranks(1, 2)
def test_an_inlet_that_ends_on_the_outlet_keeps_a_uniform_tracer():
    heads = [bpeg.Neumann(1.0, at(0, 0)), bpeg.Robin(2.0, 0.0, at(1, 1))]
    inlet = [bpeg.TotalFlux(300.0, at(0, 0))]
    found = carried(unit_mesh(2, 4), heads, inlet)
    assert support.span(found.u) == pytest.approx((300, 300), abs=1e-8)


def test_a_flux_in_a_source_follows_its_problems_data():
    """Joule's heat, `|j|^2 / sigma`, all leaves through the cold end."""
    bar = unit_mesh(1, 8)
    V, T, sigma = bpeg.Unknown(bar, "V"), bpeg.Unknown(bar, "T"), support.constant(bar, 2.0)
    ends = [bpeg.Dirichlet(3.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    heat = {"source": V.flux**2 / sigma, "bcs": ends[1:], "bounds": (0, None)}
    current = bpeg.Problem(bar, unknown=V, diffusion=sigma, bcs=ends)
    solver = bpeg.Solver(
        bpeg.System([bpeg.Problem(bar, unknown=T, diffusion=1.0, **heat), current])
    )
    for sigma.value in (2.0, 5.0):
        assert solver.solve()[T].boundary_flux() == pytest.approx(9 * float(sigma))


def henry(n):
    """In Henry's units: fresh water enters on the left, and the sea stands on the right."""
    aquifer = mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [2 * n, n])
    head, salt = bpeg.Unknown(aquifer, "head"), bpeg.Unknown(aquifer, "salt")
    land, sea, z = at(0, 0), at(0, 2), ufl.SpatialCoordinate(aquifer)[1]
    K, excess = 1e-2, 0.025
    water = bpeg.Problem(
        aquifer,
        unknown=head,
        diffusion=K,
        extra_flux=ufl.as_vector([0, -K * excess * salt]),
        bcs=[bpeg.Neumann(6.6e-5, land), bpeg.Dirichlet(excess * (1 - z), sea)],
        bounds=FREE,
    )
    walls = [bpeg.TotalFlux(0.0, land), bpeg.Dirichlet(1.0, sea)]
    carried = {"diffusion": 6.6e-6, "velocity": head.flux, "bcs": walls, "bounds": (0, 1)}
    return bpeg.solve(bpeg.System([water, bpeg.Problem(aquifer, unknown=salt, **carried)]))


def henry_by_differences(n):
    """The salt along the floor, from his equations for the stream function `psi`."""
    x, z, h = np.linspace(0, 2, 2 * n + 1), np.linspace(0, 1, n + 1), 1 / n

    def along(size):
        """The first and second derivative, between ends that are mirrors."""
        first, second = (np.eye(size, k=1) + sign * np.eye(size, k=-1) for sign in (-1, 1))
        first[[0, -1]], second[[0, -1]] = 0, 2 * second[[0, -1]]
        return first / (2 * h), (second - 2 * np.eye(size)) / h**2

    Dx, Dxx = (sparse.kron(d, sparse.eye(z.size), "csr") for d in along(x.size))
    Dz, Dzz = (sparse.kron(sparse.eye(x.size), d, "csr") for d in along(z.size))
    X, Z = (v.ravel() for v in np.meshgrid(x, z, indexing="ij"))
    slope_x, slope_z = (np.gradient(np.eye(v.size), h, axis=0, edge_order=2) for v in (x, z))

    def solve(matrix, rhs, fixed, values):
        whole = sparse.diags(1.0 * ~fixed) @ matrix + sparse.diags(1.0 * fixed)
        return spsolve(whole.tocsc(), np.where(fixed, values, rhs)).reshape(x.size, z.size)

    c = (X / 2).reshape(x.size, z.size)
    for _ in range(40):
        psi = solve(Dxx + Dzz, (slope_x @ c).ravel() / 0.264, (Z == 0) | (Z == 1), Z)
        u, w = (sparse.diags(v.ravel()) for v in (psi @ slope_z.T, -slope_x @ psi))
        c = (c + solve(0.1 * (Dxx + Dzz) - u @ Dx - w @ Dz, 0, (X == 0) | (X == 2), X / 2)) / 2
    return x, c[:, 0]


def test_henrys_problem():
    result, x = henry(20), np.linspace(1, 2, 401)
    toe = np.interp(0.5, result["salt"].at(np.column_stack([x, 0 * x])), x)
    # The differences converge at first order, because the salt jumps at the sea's corner.
    coarse, fine = (np.interp(0.5, *henry_by_differences(n)[::-1]) for n in (20, 40))
    assert toe == pytest.approx(2 * fine - coarse, abs=0.01)
    assert result["head"].boundary_flux(at(0, 2)) == pytest.approx(6.6e-5)
    assert abs(result["salt"].boundary_flux(at(0, 2))) < 1e-10 * 6.6e-5


def test_errors():
    bar = unit_mesh(1, 4)
    u, walls = bpeg.Unknown(bar), [bpeg.Dirichlet(0.0)]

    def solve(gamma=None, **data):
        bpeg.solve(bpeg.Problem(bar, unknown=u, diffusion=1.0, bcs=walls, **data), gamma=gamma)

    for data, cause in [
        ({"extra_flux": 1.0}, "bounds cannot be derived with extra_flux"),
        ({"extra_flux": 1.0, "bounds": FREE, "gamma": 10}, "has no extra_flux.*leave out gamma"),
        ({"extra_flux": [1.0, 2.0]}, "extra_flux must be of shape"),
        ({"velocity": u.flux, "bounds": FREE}, "flux of 'u' is defined by itself"),
        ({"source": ufl.div(u.flux), "bounds": FREE}, "derivative of an unknown's flux"),
        ({"velocity": bpeg.Unknown(bar, "p").flux}, "holds the Unknown 'p', which no problem"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solve(**data)
