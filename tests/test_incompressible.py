"""A computed velocity loses its divergence, so that it neither stirs up nor unmixes a tracer."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from halves import left, right
from stokes import Stokes
from support import at, boxes, cellwise, jittered, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.ranks(1, 2, 3, slow=[2, 3]), pytest.mark.filterwarnings("error")]

MESHES = {
    "triangle": lambda: jittered(2, 8),
    "quadrilateral": lambda: boxes(2, 8),
    "tetrahedron": lambda: jittered(3, 3),
    "hexahedron": lambda: boxes(3, 3),
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


FLOWS = [
    ("Taylor-Hood", "triangle"),
    ("P1", "triangle"),
    slow("MINI", "triangle"),
    slow("projection", "triangle"),
    slow("Taylor-Hood", "quadrilateral"),
    slow("projection", "quadrilateral"),
    slow("Taylor-Hood", "tetrahedron"),
    slow("P1", "tetrahedron"),
    slow("Taylor-Hood", "hexahedron"),
]


def assert_uniform(solution):
    assert support.span(solution.u) == pytest.approx((300, 300), abs=1e-8)
    assert solution.report.conservation_error < 1e-10


def carry(flow, seed, *, through=True, **given):
    """A uniform tracer, with the flow pushed another way at every step; and derived bounds."""
    domain, random = flow.mesh, np.random.default_rng(seed)
    inlet = [bpeg.Dirichlet(300.0, at(flow.axis, 0))] * through
    diffusion, scheme = 10 ** random.uniform(-6, -1), ("backward_euler", "bdf2")[seed % 2]
    problem = bpeg.Problem(domain, diffusion=diffusion, velocity=flow.velocity, bcs=inlet, **given)
    flow.update(random.normal(size=3))
    steps = bpeg.TimeStepper(problem, 300.0, 10 ** random.uniform(-2, 0), scheme=scheme)
    for _ in range(3):
        assert_uniform(solution := steps.step())
        assert given.get("bounds") or solution.report.bounds == (300, 300)
        flow.update(random.normal(size=3))
    return solution


@pytest.mark.parametrize(("kind", "cell"), FLOWS)
@pytest.mark.parametrize("through", [True, False], ids=["channel", "cavity"])
def test_a_uniform_tracer_stays_uniform(kind, cell, through):
    flow = Stokes(MESHES[cell](), kind, through=through)
    given = {} if kind in ("Taylor-Hood", "MINI") else {"incompressible": True}
    for seed in range(2):
        carry(flow, seed, through=through, **given)
    # Derived bounds would hold it there by force. Loose ones do not.
    loose = bpeg.Problem(
        flow.mesh,
        diffusion=1e-4,
        velocity=flow.velocity,
        bcs=[bpeg.Dirichlet(300.0, at(0, 0))] * through,
        bounds=(0, None),
        **given,
    )
    assert_uniform(solution := bpeg.TimeStepper(loose, 300.0, 1.0).step())
    assert support.imbalance(solution) < 1e-8
    if through:
        assert_uniform(bpeg.solve(loose))
        normal = ufl.FacetNormal(flow.mesh)
        entering = ufl.max_value(-ufl.dot(flow.velocity, normal), 0)
        water = support.integral(entering, flow.mesh, ufl.ds(degree=6))
        assert solution.boundary_flux(at(0, 1)) == pytest.approx(300 * water, rel=1e-6)


@pytest.mark.parametrize(("kind", "cell"), [*FLOWS[:2], slow("Taylor-Hood", "tetrahedron")])
def test_a_lid_that_takes_its_edges_with_it_leaks_nothing(kind, cell):
    domain = unit_mesh(2, 8) if cell == "triangle" else unit_mesh(3, 3)
    flow = Stokes(domain, kind, through=False, lid=True)
    given = {"incompressible": True} if kind == "P1" else {}
    carry(flow, 0, through=False, **given)
    given |= {"velocity": flow.velocity, "bcs": [bpeg.TotalFlux(0.0)], "bounds": (0, None)}
    closed = bpeg.Problem(flow.mesh, diffusion=1e-4, **given)
    assert_uniform(bpeg.TimeStepper(closed, 300.0, 1.0).step())


def test_a_flow_that_leaks_through_closed_walls_warns():
    square = unit_mesh(2, 8)
    data = fem.Function(fem.functionspace(square, ("P", 1, (2,))))
    data.interpolate(lambda x: np.array([0.5 - x[1], x[0] - 0.5]))

    def step(wall):
        given = {"velocity": data, "incompressible": True, "bcs": [wall], "bounds": (0, None)}
        return bpeg.TimeStepper(bpeg.Problem(square, diffusion=1e-2, **given), 300.0, 0.1).step()

    with pytest.warns(UserWarning, match=r"leaks in and out .* Neumann\(0\)"):
        step(bpeg.TotalFlux(0.0))
    assert_uniform(step(bpeg.Neumann(0.0)))


def test_a_narrow_opening_is_no_leak():
    """Clean water flushes a channel that is two cells wide."""
    channel = mesh.create_unit_square(support.COMM, 8, 2)
    data = fem.Function(fem.functionspace(channel, ("P", 1, (2,))))
    data.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[0]]))
    given = {"velocity": data, "incompressible": True, "bcs": [bpeg.TotalFlux(0.0, at(0, 0))]}
    problem = bpeg.Problem(channel, diffusion=1e-3, bounds=(0, 1), **given)
    assert bpeg.TimeStepper(problem, 1.0, 1e-3).step().boundary_flux() == pytest.approx(0.5, 0.01)


@pytest.mark.parametrize("cell", ["triangle", slow("quadrilateral")])
def test_a_flow_whose_speed_varies_along_an_interface_crosses_it_evenly(cell):
    domain = support.slab(2, 8, 8) if cell == "triangle" else boxes(2, 8)
    carry(Stokes(domain, "Taylor-Hood"), 0, interfaces=[bpeg.Interface(left, right)])


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_in_a_pipe(cell):
    flow = Stokes(MESHES[cell](), "Taylor-Hood", radial=True)
    carry(flow, 0, coordinates="cylindrical", bounds=(0, None))


@pytest.mark.parametrize("layout", ["an interface", "a solid beside it", "a ratio"])
def test_with_materials(layout):
    """Poiseuille's flow in the lower half, as P1 data with noise inside."""
    square = unit_mesh(2, 8)
    data = fem.Function(fem.functionspace(square, ("P", 1, (2,))))

    def noisy(x):
        bump = np.maximum(x[1] * (0.5 - x[1]), 0)
        noise = x[0] * (1 - x[0]) * np.array([np.sin(40 * x[0] + 9 * x[1]), np.cos(31 * x[0])])
        return 16 * bump * (noise / 3 + [[1], [0]])

    data.interpolate(noisy)
    given = {"cells": lambda x: x[1] < 0.5}
    if layout == "an interface":
        joints = [bpeg.Interface(lambda x: x[1] < 0.5, lambda x: x[1] > 0.5, conductance=2.0)]
        given = {"interfaces": joints}
    if layout == "a ratio":  # Any flow through it would pile the tracer up.
        given = {
            "interfaces": [bpeg.Interface(lambda x: x[1] < 0.5, lambda x: x[1] > 0.5, ratio=2)]
        }
    inlet = [bpeg.Dirichlet(300.0, lambda x: at(0, 0)(x) & (x[1] < 0.51))]
    given |= {"velocity": data, "bcs": inlet, "bounds": (0, None), "incompressible": True}
    report = bpeg.solve(bpeg.Problem(square, diffusion=1e-3, **given)).report
    most = 600 if layout == "a ratio" else 300
    assert (report.min, report.max) == pytest.approx((300, most), abs=1e-6 if most > 300 else 1e-8)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_the_correction_is_small_and_a_hill_goes_where_the_flow_takes_it():
    """A rigid rotation near the middle, whose P1 interpolant has a divergence further out."""
    square = jittered(2, 32)
    data = fem.Function(fem.functionspace(square, ("P", 1, (2,))))

    def turning(x):
        fading = np.clip((0.49 - np.hypot(x[0] - 0.5, x[1] - 0.5)) / 0.15, 0, 1)
        return fading * np.array([0.5 - x[1], x[0] - 0.5])

    data.interpolate(turning)
    problem = bpeg.Problem(square, diffusion=0.0, velocity=data, incompressible=True)
    hill = lambda x: 300 + np.exp(-((np.hypot(x[0] - 0.65, x[1] - 0.5) / 0.08) ** 2))  # noqa: E731
    stepper = bpeg.TimeStepper(problem, hill, np.pi / 40, scheme="bdf2")
    *_, last = stepper.run(np.pi / 2)
    excess, x = last.u - 300, ufl.SpatialCoordinate(square)
    mass, *moments = (support.integral(excess * w, square) for w in (1, x[0], x[1]))
    assert mass == pytest.approx(np.pi * 0.08**2, rel=1e-3)
    assert np.divide(moments, mass) == pytest.approx([0.5, 0.65], abs=0.003)


def test_a_divergence_that_looks_like_error_warns_unless_the_user_has_chosen():
    flow = Stokes(jittered(2, 8), "P1", through=False)
    flow.update([30.0, 10.0])

    def spread(**choice):
        given = {"velocity": flow.velocity, "bounds": (0, None), **choice}
        problem = bpeg.Problem(flow.mesh, diffusion=1e-4, **given)
        return np.ptp(support.span(bpeg.TimeStepper(problem, 300.0, 1.0).step().u))

    with pytest.warns(UserWarning, match="incompressible=True to take it away"):
        assert spread() == spread(incompressible=False) > 1
    assert spread(incompressible=True) < 1e-8


def test_a_flow_that_does_compress_is_left_alone():
    """With `b = -x` a uniform density grows like `exp(t)`; a well's flux keeps its well."""
    bar = unit_mesh(1, 16)
    squeezing = support.nodal(bar, lambda x: -x[0])
    wall = [bpeg.Neumann(0.0, at(0, 1))]
    problem = bpeg.Problem(bar, diffusion=1.0, velocity=squeezing, bcs=wall, bounds=(0, None))
    assert support.span(bpeg.TimeStepper(problem, 1.0, 0.2).step().u) == pytest.approx((1.25, 1.25))

    square, well = unit_mesh(2, 8), [bpeg.PointSource([0.4, 0.53], 2.0)]
    water = bpeg.Problem(square, diffusion=1.0, bcs=[bpeg.Dirichlet(0.0)], point_sources=well)
    given = {"velocity": bpeg.solve(water).flux, "point_sources": well, "bounds": (0, None)}
    found = bpeg.solve(bpeg.Problem(square, diffusion=1e-2, **given))
    assert support.span(found.u) == pytest.approx((1, 1), abs=1e-8)


def test_errors():
    bar = unit_mesh(1, 8)
    u, inlet = bpeg.Unknown(bar), [bpeg.Dirichlet(1.0, at(0, 0))]
    for given, error, cause in [
        ({"velocity": 1.0, "incompressible": "yes"}, TypeError, "True, False or None"),
        ({"incompressible": True}, ValueError, "needs a velocity"),
        ({"velocity": u, "incompressible": True}, ValueError, "holds an unknown"),
        ({"velocity": lambda x: 1 - x[0], "incompressible": True}, ValueError, "has no outlet"),
    ]:
        with pytest.raises(error, match=cause):
            bpeg.solve(
                bpeg.Problem(bar, unknown=u, diffusion=1.0, bcs=inlet, bounds=(0, 2), **given)
            )


@pytest.mark.parametrize("solved", [False, True], ids=["given", "solved for"])
@pytest.mark.parametrize(
    "law", [{"conductance": 0.3, "ratio": 3.0}, {"flux": lambda a, b: 3 * a - b}]
)
def test_a_drift_crosses_an_interface_with_a_law(law, solved):
    """The back is closed, so nothing flows, and `c` is `exp(2 x)` times each side's solubility."""
    bar = unit_mesh(1, 40)
    c, phi = bpeg.Unknown(bar, "c"), bpeg.Unknown(bar, "phi")
    field = bpeg.Problem(bar, unknown=phi, diffusion=1.0, bcs=[bpeg.Dirichlet(lambda x: 2 * x[0])])
    walls = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.TotalFlux(0.0, at(0, 1))]
    given = {"bcs": walls, "interfaces": [bpeg.Interface(left, right, **law)], "bounds": (0, None)}
    drift = ufl.grad(phi) if solved else cellwise(bar, lambda x: 2 + 0 * x[0])
    ions = bpeg.Problem(bar, unknown=c, diffusion=1.0, velocity=drift, **given)
    found = bpeg.solve(bpeg.System([field, ions]))[c].at([0.25, 1.0])
    assert found == pytest.approx([np.exp(0.5), 3 * np.exp(2)], rel=1e-3)
