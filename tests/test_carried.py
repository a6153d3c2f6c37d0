"""Tracers in `p.flux`: uniform ones stay uniform, and layers stay apart."""

from math import erfc

import numpy as np
import pytest
import support
import ufl
from dolfinx import mesh
from halves import left, right
from support import COMM, at, boxes, cellwise, constant, jittered, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.ranks(1, 2, 3, slow=[1, 2, 3]), pytest.mark.filterwarnings("error")]

FREE, YEAR = (None, None), 3.156e7
MESHES = {
    "interval": lambda: jittered(1, 12),
    "triangle": lambda: support.slab(2, 8, 8),
    "quadrilateral": lambda: boxes(2, 8),
    "tetrahedron": lambda: unit_mesh(3, 4),
    "hexahedron": lambda: boxes(3, 4),
}
FEATURES = ("storage", "wells", "rain", "leak", "coupled", "inlet", "interface", "radial")


def uniform_tracer(cell, features, seed=0, **options):
    """Water at 300 K enters an aquifer, in every way that the `features` name. Its last result."""
    domain, random = MESHES[cell](), np.random.default_rng(seed)
    dim, x = domain.topology.dim, ufl.SpatialCoordinate(domain)
    p, T = bpeg.Unknown(domain, "p"), bpeg.Unknown(domain, "T")
    radial = "radial" in features and dim < 3
    axis = dim - 1 if radial else 0

    def number(low, high):
        return constant(domain, 10 ** random.uniform(low, high))

    waves = random.normal(size=3) * 9
    water = {"diffusion": cellwise(domain, lambda x: np.exp(np.sin(waves @ x) / 2)), "bounds": FREE}
    heat = {"diffusion": number(-5, -1), "velocity": p.flux, "bounds": (0, None)}
    outlet = at(1, 1) if "inlet" in features and dim > 1 and not radial else at(axis, 1)
    leaves = [bpeg.Dirichlet(0.0, outlet), bpeg.Robin(number(0, 1), 0.0, outlet)][seed % 2]
    water["bcs"], heat["bcs"], inflow = [leaves], [], number(-1, 1)
    if not (radial and dim == 1):
        water["bcs"] += [bpeg.Neumann(inflow, at(axis, 0))]
        enters = bpeg.TotalFlux if "inlet" in features else lambda _, on: bpeg.Dirichlet(300.0, on)
        heat["bcs"] += [enters(300 * inflow, at(axis, 0))]
    if "rain" in features or (radial and dim == 1):
        water["source"] = number(-1, 1) * (1 + 4 * x[0] * x[dim - 1])
        heat["source"] = 300 * water["source"]
    if "leak" in features:
        water["reaction"] = number(-2, 0)
        heat["reaction"] = water["reaction"] * p
        heat["source"] = heat.get("source", 0) - heat.pop("reaction") * T
    if "wells" in features:  # One is in a cell on the outlet.
        points = [random.uniform(0.1, 0.9, dim), np.full(dim, 0.97)]
        rates = -1e-2 * inflow, number(-1, 0)
        water["point_sources"] = map(bpeg.PointSource, points, rates)
        heat["point_sources"] = map(bpeg.PointSource, points, (rates[0] * T, 300 * rates[1]))
    if "coupled" in features:
        water["extra_flux"] = ufl.as_vector([*[0] * (dim - 1), number(-3, -2) * (T - 299)])
    if "interface" in features:
        heat["interfaces"] = [bpeg.Interface(left, right)]
    system = bpeg.System(
        bpeg.Problem(
            domain, unknown=u, coordinates="cylindrical" if radial else "cartesian", **given
        )
        for u, given in ((p, water), (T, heat))
    )
    if "storage" not in features:
        return bpeg.solve(system, **options)[T]
    S, options = number(-2, 0), {"scheme": ("backward_euler", "bdf2")[seed // 2 % 2]} | options
    stored = {"capacity": {p: S}, "storage": {T: (constant(domain, 0.3) + S * p) * T}}
    stepper = bpeg.TimeStepper(system, {p: 0.0, T: 300.0}, 0.01, **stored, **options)
    return list(stepper.run(0.03))[-1][T]


def assert_uniform(solution):
    assert support.span(solution.u) == pytest.approx((300, 300), abs=1e-8)
    assert solution.report.conservation_error < 1e-10


@pytest.mark.ranks(1, 2, 3, only=["storage wells", "inlet interface"], slow=[2, 3])
@pytest.mark.parametrize(
    "features",
    [
        "storage wells",
        "inlet interface",
        pytest.param("rain radial coupled", marks=pytest.mark.slow),
    ],
)
def test_a_uniform_tracer_stays_uniform(features):
    assert_uniform(uniform_tracer("triangle", features.split(), seed=1))


@pytest.mark.slow
@pytest.mark.ranks(1, 2, only=["1", "2", "6"])
@pytest.mark.parametrize("seed", range(15))
def test_a_uniform_tracer_stays_uniform_in_any_flow(seed):
    chosen = np.random.default_rng(seed).random(len(FEATURES)) < 0.45
    assert_uniform(uniform_tracer([*MESHES][seed % 5], np.array(FEATURES)[chosen].tolist(), seed))


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_a_uniform_tracer_stays_uniform_under_supg_alone():
    assert_uniform(uniform_tracer("triangle", ["rain", "wells", "inlet"], monotone=False))


def darcy(domain, tracer, heads, **water):
    p, c = bpeg.Unknown(domain, "p"), bpeg.Unknown(domain, "c")
    flow = bpeg.Problem(domain, unknown=p, bcs=heads, **{"diffusion": 1.0} | water)
    return bpeg.System([flow, bpeg.Problem(domain, unknown=c, velocity=p.flux, **tracer)])


def test_bounds_are_derived_if_the_flow_has_no_sources():
    heads = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    tracer = {
        "diffusion": 1e-4,
        "bcs": [bpeg.Dirichlet(lambda x: 300 + 10.0 * (x[1] > 0.5), at(0, 0))],
    }
    assert bpeg.solve(darcy(jittered(2, 8), tracer, heads))["c"].report.bounds == (300, 310)
    with pytest.raises(ValueError, match="bounds cannot be derived"):
        bpeg.solve(darcy(jittered(2, 8), tracer, heads, source=1.0))
    drain = [heads[0], bpeg.Dirichlet(0.0, at(0, 0.5))]
    with pytest.raises(ValueError, match="bounds cannot be derived"):
        bpeg.solve(darcy(unit_mesh(2, 8), tracer, drain, cells=left))


@pytest.mark.ranks(1)
def test_a_smooth_hill_is_carried_as_by_a_given_velocity():
    bar, heads = unit_mesh(1, 100), [bpeg.Dirichlet(lambda x: -x[0])]
    tracer = {"diffusion": 1e-5, "bcs": [bpeg.Dirichlet(0.0, at(0, 0))]}
    hill = {"c": lambda x: np.exp(-(((x[0] - 0.25) / 0.06) ** 2))}
    stepper = bpeg.TimeStepper(
        darcy(bar, tracer, heads), hill, 0.0025, capacity={"p": 0}, scheme="bdf2"
    )
    *_, last = stepper.run(0.25)
    assert last["c"].at([0.5]) == pytest.approx([(1 + 1e-5 / 0.06**2) ** -0.5], abs=0.01)


def test_a_sealed_wall_of_a_few_cells_turns_the_flow_aside():
    square = unit_mesh(2, 8)
    wall = [
        bpeg.Interface(
            lambda x: left(x) & (x[1] < 0.25), lambda x: right(x) & (x[1] < 0.25), conductance=0
        )
    ]
    heads = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    tracer = {"diffusion": 1e-3, "bcs": [bpeg.Dirichlet(300.0, at(0, 0))], "interfaces": wall}
    assert_uniform(
        bpeg.solve(darcy(square, tracer | {"bounds": FREE}, heads, interfaces=wall))["c"]
    )
    with pytest.raises(ValueError, match=r"velocity crosses interfaces\[0\]"):
        bpeg.solve(darcy(square, tracer | {"bounds": FREE}, heads))


def plume(cell, dip, length, given=False, **options):
    """The error across a plume's edge, in layers that are 1 thick and 20 cells of `length` long."""
    aquifer = mesh.create_rectangle(
        COMM, [[0, 0], [20 * length, 20]], [20, 20], mesh.CellType[cell]
    )
    aquifer.geometry.x[:, 1] += dip * aquifer.geometry.x[:, 0]
    heads = bpeg.Dirichlet(
        lambda x: -(x[0] + dip * x[1]), lambda x: at(0, 0)(x) | at(0, 20 * length)(x)
    )
    inlet = bpeg.Dirichlet(lambda x: np.clip(10.5 - x[1], 0, 1), at(0, 0))
    tracer = {"diffusion": 0.2 / length, "bcs": [inlet], "bounds": (0, 1)}
    if given:
        found = bpeg.solve(bpeg.Problem(aquifer, velocity=[1, dip], **tracer), **options)
    else:
        found = bpeg.solve(darcy(aquifer, tracer, [heads]), **options)["c"]
    across = np.arange(-8, 9)
    values = found.at(np.column_stack([15 * length + 0 * across, 10 + across + 15 * length * dip]))
    return np.abs(values - [erfc(d / np.sqrt(12)) / 2 for d in across]).max()


@pytest.mark.ranks(1, 2, only=["flux-None-triangle"], slow=[2])
@pytest.mark.parametrize(
    "cell", ["triangle", pytest.param("quadrilateral", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("monotone", [None, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("velocity", ["flux", "given"])
def test_a_plume_in_sheared_cells_is_as_accurate_as_in_level_ones(cell, monotone, velocity):
    for length in (10, 100, 1000):
        level, *dipping = (
            plume(cell, dip, length, velocity == "given", monotone=monotone)
            for dip in (0, 0.005, 0.05, -0.05)
        )
        assert level < 0.015 and max(dipping) < level + 0.003, (length, level, dipping)


def layered(cell, jitter):
    """40 m of sand in 20 layers; the last coordinate is the height."""
    dim = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    if dim == 1:
        domain = mesh.create_interval(COMM, 20, [0, 40])
    else:
        create, across = (mesh.create_rectangle, mesh.create_box)[dim - 2], (10, 3)[dim - 2]
        corners = [[0] * dim, [*[10 * across] * (dim - 1), 40]]
        domain = create(COMM, corners, [*[across] * (dim - 1), 20], mesh.CellType[cell])
    x = domain.geometry.x
    z = x[:, dim - 1]
    z += jitter * 0.4 * np.sin(x @ [12.9898, 78.233, 37.719]) * (z > 0) * (z < 40)
    return domain


def brine(cell, jitter, anisotropy=None, years=10):
    """The salt 6 m above a halocline, whose error function only diffusion widens."""
    domain = layered(cell, jitter)
    dim = domain.geometry.dim
    head, salt, top = bpeg.Unknown(domain, "head"), bpeg.Unknown(domain, "salt"), at(dim - 1, 40)
    K = 1e-4 if anisotropy is None else np.diag([1e-4 * anisotropy, 1e-4])
    given = {"extra_flux": ufl.as_vector([*[0] * (dim - 1), -2.5e-6 * salt]), "bounds": FREE}
    water = bpeg.Problem(domain, unknown=head, diffusion=K, bcs=[bpeg.Dirichlet(0.0, top)], **given)
    given = {"velocity": head.flux, "bcs": [bpeg.Dirichlet(0.0, top)]}
    system = bpeg.System([water, bpeg.Problem(domain, unknown=salt, diffusion=3e-10, **given)])
    start = {salt: lambda x: np.vectorize(erfc, "d")((x[dim - 1] - 20) / 3) / 2}
    stepper = bpeg.TimeStepper(system, start, YEAR, capacity={head: 0.0, salt: 0.3})
    *_, last = stepper.run(years * YEAR)
    support.assert_bounded(last[salt], 0, 1)
    assert last[salt].report.conservation_error < 1e-10
    return last[salt].at([[*[15] * (dim - 1), 26]])[0]


DIFFUSED = erfc(6 / np.sqrt(9 + 4e-9 * 10 * YEAR)) / 2


@pytest.mark.ranks(1, 2, 3, only=["False-triangle"], slow=[2, 3])
@pytest.mark.parametrize(
    "cell",
    ["interval"] + [pytest.param(name, marks=pytest.mark.slow) for name in [*MESHES][1:]],
)
@pytest.mark.parametrize("jitter", [False, True])
def test_a_layered_brine_stays_at_rest(cell, jitter):
    assert brine(cell, jitter) == pytest.approx(DIFFUSED, abs=0.015 if jitter else 0.005)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_a_layered_brine_stays_at_rest_in_anisotropic_sand():
    assert brine("triangle", False, anisotropy=100.0) == pytest.approx(DIFFUSED, abs=0.005)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_a_flow_whose_direction_does_not_settle_is_upwinded_along_the_edges_with_a_warning():
    with pytest.warns(UserWarning, match="upwinded along the edges"):
        brine("quadrilateral", True, anisotropy=100.0, years=2)


def test_salt_rises_through_still_water_as_ficks_law_says():
    column = layered("interval", False)
    head, salt = bpeg.Unknown(column, "head"), bpeg.Unknown(column, "salt")
    given = {"extra_flux": -2.5e-6 * salt, "bcs": [bpeg.Dirichlet(0.0, at(0, 40))], "bounds": FREE}
    water = bpeg.Problem(column, unknown=head, diffusion=1e-4, **given)
    walls = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 40))]
    solute = bpeg.Problem(column, unknown=salt, diffusion=3e-10, velocity=head.flux, bcs=walls)
    found = bpeg.solve(bpeg.System([water, solute]))[salt]
    assert found.boundary_flux(at(0, 40)) == pytest.approx(3e-10 / 40, rel=1e-6)


def clay_wall(thickness):
    """Slanting through a grid of sand. If it is one cell thick, its cells meet at corners."""
    ground = mesh.create_rectangle(COMM, [[0, 0], [20, 20]], [20, 20], mesh.CellType.quadrilateral)

    def conductivity(x):
        across = x[0] // 1 - 5 - x[1] // 2
        return np.where((across >= 0) & (across < thickness), 1e-6, 1.0)

    heads = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 20))]
    return bpeg.Problem(ground, diffusion=cellwise(ground, conductivity), bcs=heads)


def test_a_leak_through_pinched_vertices_warns_and_says_where():
    with pytest.warns(
        UserWarning, match=r"touch only in a vertex .* near x = \(\d.*two cells thick"
    ):
        bpeg.solve(clay_wall(1))
    with pytest.warns(UserWarning, match="touch only in a vertex"):
        bpeg.TimeStepper(clay_wall(1), 0.0, 1e3).step()
    assert bpeg.solve(clay_wall(2)).at([[8, 15]]) == pytest.approx([1], abs=1e-3)


def test_a_river_that_gains_and_loses_leaves_a_uniform_tracer_alone():
    square = unit_mesh(2, 8)
    p, T = bpeg.Unknown(square, "p"), bpeg.Unknown(square, "T")
    heads = [bpeg.Dirichlet(lambda x: 1 + x[1], at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    heads += [bpeg.Robin(2.0, 0.7, at(1, 1))]
    river = 2 * ufl.max_value(0.7 - p, 0) * 300 + 2 * ufl.min_value(0.7 - p, 0) * T
    walls = [bpeg.Dirichlet(300.0, at(0, 0)), bpeg.TotalFlux(river, at(1, 1))]
    water = bpeg.Problem(square, unknown=p, diffusion=1.0, bcs=heads)
    heat = bpeg.Problem(square, unknown=T, diffusion=1e-3, velocity=p.flux, bcs=walls, bounds=FREE)
    assert_uniform(bpeg.solve(bpeg.System([water, heat]))[T])


def test_a_flow_that_the_limiter_holds_warns():
    """Strong anisotropy around a hole makes the head overshoot."""
    ring = support.hollow_square(9)
    head = [bpeg.Dirichlet(lambda x: 1.0 * (abs(x[:2] - 0.5) < 0.25).all(axis=0))]
    tracer = {"diffusion": 1.0, "bcs": [bpeg.Dirichlet(300.0)], "bounds": FREE}
    K = np.array([[75.0, -43.0], [-43.0, 26.0]])
    with pytest.warns(UserWarning, match="limiter holds a flow"):
        bpeg.solve(darcy(ring, tracer, head, diffusion=K))
    assert_uniform(bpeg.solve(darcy(ring, tracer, head, diffusion=K, bounds=FREE))["c"])


@pytest.mark.slow
@pytest.mark.ranks(1, 2, only=["open"])
@pytest.mark.parametrize("kind", ["viscous", "open", "patchy"])
def test_a_sharp_layer_that_all_but_does_not_diffuse_stays_as_it_is(kind):
    box = mesh.create_rectangle(COMM, [[0, 0], [100, 10]], [10, 8])
    p, c, start = bpeg.Unknown(box, "p"), bpeg.Unknown(box, "c"), lambda x: 1.0 * (x[1] < 5.1)
    K = 1e-4 / (1 + c / 2) if kind == "viscous" else 1e-4
    if kind == "patchy":
        K = cellwise(box, lambda x: 1e-4 * np.exp(2 * np.sin(12.9 * x[0] + 78.2 * x[1])))
    top = [bpeg.Dirichlet(0.0, at(1, 10))] * (kind == "open")
    sinks = ufl.as_vector([0, -0.025 * K * c])
    water = bpeg.Problem(box, unknown=p, diffusion=K, extra_flux=sinks, bcs=top, bounds=FREE)
    salt = bpeg.Problem(box, unknown=c, diffusion=1e-15, velocity=p.flux, bcs=top, bounds=(0, 1))
    given = {"capacity": {p: 0.0, c: 0.3}, "mean": None if top else {p: 0.0}}
    layers = support.nodal(box, start)
    *_, last = bpeg.TimeStepper(bpeg.System([water, salt]), {c: layers}, 3e6, **given).run(1.5e7)
    assert last[c].continuous.x.array == pytest.approx(layers.x.array, abs=1e-6)


def elder(n):
    """The mean salt in half of Elder's box after ten years, at a Rayleigh number of 400."""
    box = mesh.create_rectangle(
        COMM, [[0, 0], [300, 150]], [n, n // 2], mesh.CellType.quadrilateral
    )
    head, salt, K = bpeg.Unknown(box, "head"), bpeg.Unknown(box, "salt"), 4.753e-6
    sinks = ufl.as_vector([0, -0.2 * K * salt])
    water = bpeg.Problem(box, unknown=head, diffusion=K, extra_flux=sinks, bounds=FREE)
    walls = [bpeg.Dirichlet(1.0, lambda x: at(1, 150)(x) & (x[0] > 149.9))]
    walls += [bpeg.Dirichlet(0.0, at(1, 0))]
    brine = bpeg.Problem(box, unknown=salt, diffusion=3.565e-7, velocity=head.flux, bcs=walls)
    given = {"capacity": {head: 0.0, salt: 0.1}, "mean": {head: 0.0}, "scheme": "bdf2"}
    stepper = bpeg.TimeStepper(bpeg.System([water, brine]), {salt: 0.0}, YEAR / 12, **given)
    *_, last = stepper.run(10 * YEAR)
    return last[salt].integral() / (300 * 150)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_elders_problem():
    """Central finite volumes give 0.246. Upwinding on so coarse a mesh lets more salt sink."""
    assert 0.246 < elder(22) < 0.35
