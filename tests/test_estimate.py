"""The error estimate, beside the true error of problems whose solution is known.

`python tests/test_estimate.py 40` tries the bound on 40 random problems of each kind.
"""

import sys

import manufactured as known
import meshio
import numpy as np
import pytest
import support
import ufl
from manufactured import Wave, sine, smooth, true_error
from support import COMM, at, constant, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2)

KINDS = {
    "intervals": dict(dim=1),
    "triangles": dict(dim=2),
    "callables": dict(dim=2, callables=True),
    "quadrilaterals": dict(dim=2, simplices=False),
    "tetrahedra": dict(dim=3),
    "hexahedra": dict(dim=3, simplices=False, callables=True),
}


def random_ratios(kind, seeds):
    """The bound over the true error where it is guaranteed, and how often the limiter acted."""
    ratios, limited = [], 0
    for seed in seeds:
        wave = Wave(seed=seed, **KINDS[kind])
        solution = bpeg.solve(wave.problem)
        if (estimate := solution.error_estimate()).guaranteed:
            ratios.append(estimate.total / wave.error(solution))
            limited += solution.report.limited_vertices > 0
    return ratios, limited


@pytest.mark.ranks(1, 2, only=["callables"])
@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(k, marks=[pytest.mark.slow] * (k not in ("intervals", "callables")))
        for k in KINDS
    ],
)
@pytest.mark.filterwarnings("ignore:.*narrower than the mesh")
def test_the_bound_is_never_below_the_error(kind):
    ratios, limited = random_ratios(kind, range(1 if KINDS[kind]["dim"] < 3 else 2, 4))
    assert len(ratios) >= 2 and limited and min(ratios) >= 1


def ratio(solution, error):
    estimate = solution.error_estimate()
    assert estimate.guaranteed, estimate
    return estimate.total / error


@pytest.mark.parametrize("diffusion", [1.0, 1e-3])
@pytest.mark.parametrize(
    ("dim", "n", "most"), [(2, 8, 2), (2, 32, 2), pytest.param(3, 6, 2.5, marks=pytest.mark.slow)]
)
def test_it_is_sharp_on_smooth_problems(dim, n, most, diffusion):
    domain = support.jittered(dim, n)
    solution = bpeg.solve(smooth(domain, diffusion))
    error = true_error(solution, sine(domain), constant(domain, diffusion), 1.0)
    assert 1 <= ratio(solution, error) <= most
    norm = np.sqrt((diffusion * dim * np.pi**2 + 1) / 2**dim)
    assert solution.error_estimate().relative == pytest.approx(
        solution.error_estimate().total / norm, rel=0.1
    )


@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.parametrize("options", [{}, {"gamma": 10, "length_scale": 1}], ids=["ours", "paper"])
@pytest.mark.parametrize("diffusion", [1e-3, 1e-5, 1e-7])
def test_it_is_sharp_on_unresolved_reaction_layers(diffusion, options):
    for n in (12, 64):
        solution = bpeg.solve(support.interior_layer(unit_mesh(2, n), diffusion), **options)
        assert 1 <= ratio(solution, known.layer_error(solution, diffusion)) <= 5


def test_the_cells_add_up_and_show_where_the_error_is():
    domain = unit_mesh(2, 32)
    estimate = bpeg.solve(support.interior_layer(domain, 1e-7)).error_estimate()
    squares = estimate.cells**2 / ufl.CellVolume(domain)
    assert support.integral(squares, domain) == pytest.approx(estimate.total**2, rel=1e-12)
    middle = support.cellwise(domain, lambda x: 1.0 * (abs(x[:2] - 0.5) < 0.12).all(axis=0))
    assert support.integral(middle * squares, domain) < 1e-4 * estimate.total**2


def test_a_linear_solution_has_no_error():
    walls = [bpeg.Dirichlet(2.0, at(0, 0)), bpeg.Robin(3.0, 0.0, at(0, 1))]
    solution = bpeg.solve(bpeg.Problem(support.jittered(2, 8), diffusion=1.0, bcs=walls))
    assert solution.error_estimate().guaranteed and solution.error_estimate().relative < 1e-8
    flat = bpeg.solve(bpeg.Problem(support.jittered(2, 8), diffusion=1.0, bcs=walls[:1]))
    assert flat.error_estimate().relative == 0


@pytest.mark.parametrize(("length", "k", "size"), [(1e-9, 1e-20, 1e24), (1e5, 1e12, 1e-14)])
def test_any_units(length, k, size):
    def estimate(length, k, size):
        x, cells = support.arrays(unit_mesh(2, 8, support.MPI.COMM_SELF))
        problem = bpeg.Problem(
            support.mesh_from(length * x, cells),
            diffusion=k,
            reaction=30 * k / length**2,
            bcs=[
                bpeg.Dirichlet(lambda x: size * (x[1] / length) ** 2, at(0, 0)),
                bpeg.Robin(k / length, size, at(0, length)),
            ],
        )
        return bpeg.solve(problem).error_estimate()

    plain, scaled = estimate(1.0, 1.0, 1.0), estimate(length, k, size)
    assert scaled.guaranteed and scaled.relative == pytest.approx(plain.relative, rel=1e-6)
    assert scaled.total == pytest.approx(plain.total * size * k**0.5, rel=1e-6, abs=0)


def test_dirichlet_data_that_the_vertices_miss():
    """The discrete solution is zero, and the exact one is `sin(8 pi y) exp(-8 pi x)`."""
    domain = unit_mesh(2, 8)
    wall = bpeg.Dirichlet(lambda x: np.sin(8 * np.pi * x[1]) * np.exp(-8 * np.pi * x[0]))
    solution = bpeg.solve(bpeg.Problem(domain, diffusion=1.0, bcs=[wall], bounds=(-1, 1)))
    assert 1 <= ratio(solution, np.sqrt(4 * np.pi)) <= 3


@pytest.mark.filterwarnings("ignore:.*narrower than the mesh")
def test_an_inflow_that_the_facets_miss():
    """Likewise, for `cos(16 pi y) exp(-16 pi x)`."""
    domain, k = unit_mesh(2, 8), 16 * np.pi
    inflow = k * ufl.cos(k * ufl.SpatialCoordinate(domain)[1])
    walls = [bpeg.Neumann(inflow, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    problem = bpeg.Problem(domain, diffusion=1.0, bcs=walls, bounds=(None, None))
    solution = bpeg.solve(problem, quadrature_degree=15)
    assert 1 <= ratio(solution, np.sqrt(k / 2)) <= 5


@pytest.mark.ranks(1)
def test_radial_symmetry():
    domain = unit_mesh(1, 16)
    r = ufl.SpatialCoordinate(domain)[0]
    walls = [bpeg.Dirichlet(0.0, at(0, 1))]
    problem = bpeg.Problem(domain, diffusion=1.0, source=6.0, bcs=walls, coordinates="spherical")
    solution = bpeg.solve(problem)
    assert 1 <= ratio(solution, true_error(solution, 1 - r**2, weight=4 * np.pi * r**2)) <= 2


@pytest.mark.ranks(1, 3)
def test_a_rank_without_cells():
    x, cells = support.arrays(unit_mesh(2, 4, support.MPI.COMM_SELF))
    domain = support.mesh_from(x, cells, owner=[2 * (k % 2) % COMM.size for k in range(len(cells))])
    solution = bpeg.solve(smooth(domain))
    assert 1 <= ratio(solution, true_error(solution, sine(domain), constant(domain, 1), 1.0)) <= 2


def beyond_the_theorem(domain):
    """Problems whose solution is `sine`, each with a word of the reason that it is given."""
    u, v, exact = bpeg.Unknown(domain, "u"), bpeg.Unknown(domain, "v"), sine(domain)
    common = dict(bcs=[bpeg.Dirichlet(0.0)], bounds=(0, 1), diffusion=1.0)
    f, b = 2 * np.pi**2 * exact, ufl.as_vector([3.0, 1.0])
    return {
        "velocity": lambda: bpeg.Problem(
            domain, velocity=b, source=f + ufl.dot(b, ufl.grad(exact)), **common
        ),
        "depends on the solution": lambda: bpeg.Problem(
            domain, unknown=u, source=f + 10 * (exact**3 - u**3), **common
        ),
        "System": lambda: bpeg.System(
            bpeg.Problem(domain, unknown=own, source=f + 5 * (other - own), **common)
            for own, other in ((u, v), (v, u))
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("reason", ["velocity", "depends on the solution", "System"])
def test_elsewhere_it_is_a_fair_indicator(reason):
    domain = support.jittered(2, 16)
    result = bpeg.solve(beyond_the_theorem(domain)[reason]())
    for solution in result.values() if reason == "System" else [result]:
        estimate = solution.error_estimate()
        assert not estimate.guaranteed and reason in str(estimate)
        assert 0.9 <= estimate.total / true_error(solution, sine(domain)) <= 2


@pytest.mark.slow
def test_it_is_finite_for_all_that_can_be_solved():
    domain, half = unit_mesh(2, 8), lambda x: x[0] < 0.5
    common = dict(diffusion=1.0, source=1.0, bcs=[bpeg.Dirichlet(0.0, at(1, 0))], bounds=(0, None))
    joint = bpeg.Interface(half, lambda x: x[0] > 0.5, ratio=3.0)
    jumping = [bpeg.Dirichlet(lambda x: 1.0 * (x[0] > 0.4), at(1, 0))]
    for reason, more in {
        "point sources": dict(point_sources=[bpeg.PointSource([0.3, 0.6], 1.0)]),
        "interfaces": dict(interfaces=[joint]),
        "singular": dict(diffusion=0.0, reaction=1.0),
        "jumps": dict(bcs=jumping),
    }.items():
        estimate = bpeg.solve(bpeg.Problem(domain, **common | more)).error_estimate()
        assert not estimate.guaranteed and reason in str(estimate)
        assert 0 < estimate.relative < 10


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["capacity", "storage"])
def test_a_time_step_has_the_share_of_the_mesh(stored):
    """A step that is exact in space takes `sine` to a multiple of itself."""
    domain, dt = support.jittered(2, 16), 0.05
    u = bpeg.Unknown(domain)
    problem = bpeg.Problem(domain, unknown=u, diffusion=1.0, bcs=[bpeg.Dirichlet(0.0)])
    given = {stored: 2.0 if stored == "capacity" else 2 * u}
    stepper = bpeg.TimeStepper(problem, sine(domain), dt, **given)
    first, _ = stepper.step(), stepper.step(1e-3)
    exact = constant(domain, 1 / (1 + np.pi**2 * dt)) * sine(domain)
    estimate = first.error_estimate()
    assert not estimate.guaranteed and "time step" in str(estimate)
    assert 0.9 <= estimate.total / true_error(first, exact, 1.0, constant(domain, 2 / dt)) <= 2


def test_it_is_of_the_data_that_was_solved_for():
    domain, level = unit_mesh(2, 8), [1.0]
    k, f = constant(domain, 1.0), support.nodal(domain, lambda x: x[0])
    wall = bpeg.Dirichlet(lambda x: level[0] * x[0] ** 2)
    solver = bpeg.Solver(bpeg.Problem(domain, diffusion=k, source=f, bcs=[wall]))
    at_once, later = solver.solve().error_estimate(), solver.solve()
    k.value, f.x.array[:], level[0] = 7.0, 100.0, 5.0
    assert solver.solve().error_estimate().total > 5 * at_once.total
    assert later.error_estimate().total == pytest.approx(at_once.total, rel=1e-9)


def test_it_is_written_and_drawn(folder):
    estimate = bpeg.solve(support.interior_layer(unit_mesh(2, 8))).error_estimate()
    estimate.write(folder / "error.pvd")
    estimate.plot(folder / "error.png")
    pieces = [meshio.read(path).cell_data["error"][0] for path in folder.glob("error_data/*.vtu")]
    assert np.linalg.norm(np.concatenate(pieces)) == pytest.approx(estimate.total, rel=1e-12)
    assert (folder / "error.png").read_bytes().startswith(b"\x89PNG")


if __name__ == "__main__":
    for name in KINDS:
        found, active = random_ratios(name, range(int(sys.argv[1])))
        if COMM.rank == 0:
            figures = np.quantile(found, [0, 0.5, 1]).round(2)
            print(f"{name}: {len(found)} guaranteed, {active} limited; bound / error {figures}")
        assert min(found) >= 1


@pytest.mark.parametrize(("place", "guaranteed"), [(0.4, True), (0.41, False), (0.45, False)])
def test_a_diffusion_that_jumps_within_a_cell_has_no_guarantee(place, guaranteed):
    bar = unit_mesh(1, 10)
    diffusion = ufl.conditional(ufl.SpatialCoordinate(bar)[0] < place, 2.0, 1.0)
    problem = bpeg.Problem(bar, diffusion=diffusion, source=1.0, bcs=[bpeg.Dirichlet(0.0)])
    assert bpeg.solve(problem).error_estimate().guaranteed == guaranteed
