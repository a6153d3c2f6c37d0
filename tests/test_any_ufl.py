"""Any UFL that DOLFINx takes is data, and is integrated properly."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import special
from scipy.integrate import quad
from support import integral, new_unit_mesh, unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.parallel import compiling

pytestmark = pytest.mark.ranks(1, 2)

COLD = [bpeg.Dirichlet(0.0)]


def outflow(domain, source):
    return bpeg.solve(bpeg.Problem(domain, diffusion=1.0, source=source, bcs=COLD)).boundary_flux()


FUNCTIONS = {
    "bessel_J": (lambda x: ufl.bessel_J(0, 2.4 * x), lambda x: special.j0(2.4 * x)),
    "bessel_Y": (lambda x: ufl.bessel_Y(1, 3 + x), lambda x: special.y1(3 + x)),
    "atan2": (lambda x: ufl.atan2(x, 0.7), lambda x: np.arctan2(x, 0.7)),
    "erf": (ufl.erf, special.erf),
    "power": (lambda x: (1 + x) ** 5.0, lambda x: (1 + x) ** 5),
}


@pytest.mark.parametrize(("symbolic", "numeric"), FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_special_function_as_a_source(symbolic, numeric):
    x = ufl.SpatialCoordinate(bar := unit_mesh(1, 16))[0]
    assert outflow(bar, symbolic(x)) == pytest.approx(quad(numeric, 0, 1)[0], rel=1e-6)


def test_a_bessel_function_of_the_unknown():
    u = bpeg.Unknown(bar := unit_mesh(1, 8))
    problem = bpeg.Problem(bar, unknown=u, diffusion=1.0, source=ufl.bessel_J(0, u), bounds=(1, 3))
    assert bpeg.solve(problem).at([0.3]) == pytest.approx(special.jn_zeros(0, 1), rel=1e-9)


def test_other_flags_give_another_file_in_the_cache(monkeypatch, folder):
    before = compiling._path(folder, "form")
    monkeypatch.setattr(compiling, "_FLAGS", ("-std=c17",))
    assert compiling._path(folder, "form") != before


TENTS = {
    "max_value": lambda s: ufl.max_value(ufl.min_value(1 - s, 1 + s), 0),
    "abs": lambda s: (abs(s + 1) + abs(s - 1)) / 2 - abs(s),
}


@pytest.mark.parametrize("tent", TENTS.values(), ids=TENTS)
def test_a_kink_is_no_polynomial(tent):
    x = ufl.SpatialCoordinate(bar := unit_mesh(1, 20))[0]
    with pytest.warns(UserWarning, match="narrower than the mesh"):
        outflow(bar, tent((x - 0.5175) / 0.006))
    assert outflow(bar, tent((x - 0.5175) / 0.3)) == pytest.approx(0.3, rel=2e-3)


ALGEBRA = {
    "tr and sym": lambda F: ufl.exp(ufl.tr(ufl.sym(F))),
    "det": lambda F: 1 / ufl.det(F),
    "inv and dev": lambda F: ufl.sqrt(1 + ufl.inner(ufl.dev(ufl.inv(F)), ufl.cofac(F)) ** 2),
}


@pytest.mark.parametrize("source", ALGEBRA.values(), ids=ALGEBRA)
def test_tensor_algebra_inside_a_function(source):
    square = unit_mesh(2, 8)
    displacement = fem.Function(fem.functionspace(square, ("Lagrange", 1, (2,))))
    displacement.interpolate(lambda x: 0.1 * x[:2] ** 2)
    source = source(ufl.Identity(2) + ufl.grad(displacement))
    assert outflow(square, source) == pytest.approx(integral(source, square), rel=1e-10)


def test_a_mesh_that_has_been_moved_is_refused_and_the_stepper_stays():
    square = new_unit_mesh(2, 4)
    stepper = bpeg.TimeStepper(bpeg.Problem(square, diffusion=1.0), 1.0, 0.5)
    stepper.step()
    square.geometry.x[:] *= 2 if square.comm.rank == 0 else 1
    with pytest.raises(ValueError, match="mesh has been moved"):
        stepper.step()
    assert stepper.t == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("steady", [True, False])
def test_closed_field_lines_cost_no_more_accuracy_than_in_plain_q1(steady):
    """Sovinec's test at a ratio of 1000. Its exact peak is 1, of which Q1 keeps two thirds."""
    square = mesh.create_rectangle(
        support.COMM, [[-0.5, -0.5], [0.5, 0.5]], [32, 32], mesh.CellType.quadrilateral
    )
    x = ufl.SpatialCoordinate(square)
    psi = ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
    along = ufl.perp(ufl.grad(psi))
    K = ufl.Identity(2) + 999 * ufl.outer(along, along) / (ufl.dot(along, along) + 1e-30)
    source, wall = 2 * np.pi**2 * psi, [bpeg.Dirichlet(0.0)]
    problem = bpeg.Problem(square, diffusion=K, source=source, bcs=wall, bounds=(0, None))
    solution = bpeg.solve(problem) if steady else bpeg.TimeStepper(problem, 0.0, 1e6).step()

    space = fem.functionspace(square, ("Lagrange", 1))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=6)
    square.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
    plain = LinearProblem(
        ufl.dot(K * ufl.grad(u), ufl.grad(v)) * dx,
        source * v * dx,
        bcs=[fem.dirichletbc(0.0, rim, space)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="sovinec_",
    ).solve()
    assert 0.6 < support.span(plain)[1] < 0.7
    assert solution.report.max == pytest.approx(support.span(plain)[1], abs=0.005)
