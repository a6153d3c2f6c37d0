"""Periodic meshes. The invariance `tear` also holds drawn mixes of features across a seam."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import support
import ufl
from dolfinx import cpp, mesh
from dolfinx.common import IndexMap
from invariance.body import jittered
from support import COMM, assert_guarantees, at, cellwise, constant, integral, span

import bpeg_dolfinx as bpeg

COUNTS = {"interval": 12, "triangle": 8, "quadrilateral": 8, "tetrahedron": 4, "hexahedron": 4}
DIMS = dict(zip(COUNTS, (1, 2, 2, 3, 3), strict=True))
every_cell = pytest.mark.parametrize("cell", COUNTS)


def box(cell, n, comm=MPI.COMM_SELF):
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
    dim = DIMS[cell]
    return create[dim - 1](comm, *np.broadcast_to(n, dim), *[mesh.CellType[cell]] * (dim > 1))


@support.shared
def torus(cell, n, comm=COMM):
    x, cells = support.arrays(box(cell, n))
    return bpeg.periodic(support.mesh_from(x, cells, comm, name=cell), np.eye(DIMS[cell]))


def by_hand(x, cells, merged, name, owner=None):
    """Periodic without `periodic`. `merged` has each point's vertex."""
    glued = support.mesh_from(x, merged[cells], owner=owner, name=name)
    ours, n = glued.topology.index_map(glued.topology.dim), cells.shape[1]
    ghosts = np.add.outer(n * ours.ghosts, np.arange(n)).ravel()
    nodes = IndexMap(COMM, n * ours.size_local, ghosts, np.repeat(ours.owners, n), 77)
    given = cells[glued.topology.original_cell_index].ravel().astype(np.int64)
    numbers = np.arange(given.size, dtype=np.int32).reshape(-1, n)
    geometry = mesh.create_geometry(nodes, numbers, glued.geometry.cmaps[0], x[given], given)
    whole = cpp.mesh.Mesh_float64(COMM, glued.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(whole, ufl.Mesh(basix.ufl.element("Lagrange", name, 1, shape=x.shape[1:])))


def merged_by(x, image):
    """For each point, the number of the one at its `image`."""
    return np.linalg.norm(image[:, None] - x, axis=2).argmin(axis=1)


def probes(dim, count=40):
    return np.random.default_rng(dim).random((count, dim))


def block(dim, n, moved):
    """1 on half the cells along each axis, from this many cells on."""
    return lambda x: 1.0 * ((x[:dim] - moved / n) % 1 < 0.5).all(axis=0)


def assert_shifts_along(domain, n, **options):
    """At first the block's rim lies on the seams, where the limiter has to act."""
    dim, answers = domain.topology.dim, []
    for moved in (0, 1):
        source = cellwise(domain, block(dim, n, moved))
        problem = bpeg.Problem(domain, diffusion=1e-5, reaction=1.0, source=source, bounds=(0, 1))
        solution = bpeg.solve(problem, monotone=False, **options)
        assert solution.report.limited_vertices > 0
        assert solution.integral() == pytest.approx(0.5**dim, rel=1e-9)
        if not options:
            assert_guarantees(solution, (0, 1), source, -solution.u)
        out = solution.outflow(lambda x, moved=moved: block(dim, n, moved)(x) > 0)
        answers.append([*solution.at((probes(dim) + moved / n) % 1), out])
    assert answers[1] == pytest.approx(answers[0], abs=1e-8)


@pytest.mark.ranks(1, 2, 3, only=["triangle", "hexahedron"])
@every_cell
def test_shifted_data_shifts_the_answer(cell):
    assert_shifts_along(torus(cell, COUNTS[cell]), COUNTS[cell])


@pytest.mark.ranks(1, 2, 3)
def test_a_mesh_glued_by_hand_with_its_seam_between_ranks():
    x, cells = support.arrays(box("triangle", 8))
    # Of three ranks, one owns no cell.
    owner = (x[cells, 0].mean(axis=1) > 0.5) * (COMM.size - 1)
    assert_shifts_along(by_hand(x, cells, merged_by(x, x.round(9) % 1), "triangle", owner), 8)


@pytest.mark.slow
def test_the_papers_scheme_shifts_too():
    assert_shifts_along(torus("triangle", 8), 8, gamma=10, method="richardson")


@pytest.mark.ranks(1, 3, only=["triangle"])
@pytest.mark.parametrize("cell", ["triangle", pytest.param("hexahedron", marks=pytest.mark.slow)])
def test_a_laminate_has_its_harmonic_and_arithmetic_means(cell):
    domain = torus(cell, COUNTS[cell])
    k = cellwise(domain, lambda x: np.where(x[0] < 0.25, 100.0, 1.0))
    slope = constant(domain, np.zeros(DIMS[cell]))
    problem = bpeg.Problem(domain, diffusion=k, extra_flux=-k * slope, bounds=(None, None))
    for axis, mean in enumerate([1 / (0.25 / 100 + 0.75), 0.25 * 100 + 0.75]):
        slope.value = -np.eye(DIMS[cell])[axis]
        w = bpeg.solve(problem, mean=0.0)
        assert integral(w.flux[axis], domain) == pytest.approx(mean, rel=1e-9)
        for seam in (0, 1):
            through = w.outflow(lambda x, axis=axis: x[axis] > 0.5, through=at(axis, seam))
            assert through == pytest.approx(mean, rel=1e-9)


@pytest.mark.ranks(1, 2, only=["fct"], slow=[2])
@pytest.mark.parametrize(("scheme", "loss"), [("fct", 0.02), ("bdf2", 0.06)], ids=["fct", "bdf2"])
def test_a_hill_comes_home(scheme, loss):
    ring, x = torus("interval", 64), np.arange(64) / 64

    def hill(x):
        return np.cos(np.pi * np.minimum(abs(x[0] - 0.5) / 0.8, 0.5)) ** 2

    problem = bpeg.Problem(ring, diffusion=0.0, velocity=(-2.0,))
    stepper = bpeg.TimeStepper(problem, hill, 1 / 512, scheme=scheme)
    *_, half_way = stepper.run(0.25)
    *_, home = stepper.run(0.5)
    assert half_way.at((x + 0.5) % 1) == pytest.approx(hill([x]), abs=loss)
    assert home.at(x) == pytest.approx(hill([x]), abs=2 * loss)
    assert home.integral() == pytest.approx(half_way.integral(), rel=1e-12)
    assert home.integral() == pytest.approx(0.4, rel=1e-4)
    support.assert_bounded(home, 0, 1)


@pytest.mark.ranks(1, 3)
def test_a_velocity_that_jumps_at_the_seam_counts_with_its_mean():
    ring = torus("interval", 12)
    problem = bpeg.Problem(ring, diffusion=1e3, velocity=lambda x: 1 + x[:1], bounds=(0, None))
    # So much diffusion keeps `u` at 1, and the flux at the mean of the speeds at the facets.
    flux = bpeg.solve(problem, mean=1.0).outflow(lambda x: x[0] > 0.5, through=at(0, 1))
    assert flux == pytest.approx(1.5, rel=1e-3)


@pytest.mark.ranks(1, 3)
def test_walls_beside_a_seam_are_located_where_their_cells_lie():
    x, cells = support.arrays(box("triangle", 8))
    channel = bpeg.periodic(support.mesh_from(x, cells), (1, 0))
    ends = [lambda x, s=s: at(1, 0)(x) & (s * (x[0] - 0.5) > 0.24) for s in (-1, 1)]
    bcs = [bpeg.Neumann(1.0, ends[0]), bpeg.Neumann(2.0, ends[1]), bpeg.Dirichlet(0.0, at(1, 1))]
    solution = bpeg.solve(bpeg.Problem(channel, diffusion=1.0, bcs=bcs, bounds=(0, None)))
    fluxes = [solution.boundary_flux(where) for where in (*ends, at(1, 1))]
    assert fluxes == pytest.approx([-0.25, -0.5, 0.75], rel=1e-10)
    assert solution.integral() == pytest.approx(0.75 / 2, rel=1e-9)
    with pytest.raises(ValueError, match=r"no facet of the boundary\. The seams"):
        bpeg.Problem(channel, diffusion=1.0, bcs=[bpeg.Dirichlet(0.0, at(0, 0))])


def test_a_rim_on_a_seam_is_located_where_the_unknown_lives():
    bcs = [bpeg.Dirichlet(1.0, lambda x: x[0] > 0.25), bpeg.Dirichlet(0.0, at(0, 0))]
    left = bpeg.Problem(torus("interval", 12), diffusion=1.0, cells=lambda x: x[0] < 0.5, bcs=bcs)
    assert bpeg.solve(left).at([0.125, 1.0]) == pytest.approx([0.25, 0.0], abs=1e-10)


@pytest.mark.ranks(1, 3)
def test_a_well_on_a_corner_is_shared_by_all_cells_around_it():
    domain, answers = torus("triangle", 8), []
    for point in (0.5, 1.0):
        wells = [bpeg.PointSource((point, point), 1.0)]
        problem = bpeg.Problem(
            domain, diffusion=1.0, reaction=1.0, point_sources=wells, bounds=(0, None)
        )
        solution = bpeg.solve(problem)
        beyond = solution.outflow(lambda x, point=point: (x[0] - point) % 1 < 0.25)
        answers.append([*solution.at((probes(2) + point) % 1), beyond])
    assert answers[1] == pytest.approx(answers[0], abs=1e-8)
    assert solution.at([[1.2, -0.3]]) == pytest.approx(solution.at([[0.2, 0.7]]))


@pytest.mark.ranks(1, 2, only=["triangle"])
@pytest.mark.parametrize(
    "cell", [c if c == "triangle" else pytest.param(c, marks=pytest.mark.slow) for c in COUNTS]
)
def test_a_seam_changes_neither_the_estimate_nor_a_derivative(cell):
    dim, answers = DIMS[cell], []
    x, cells = jittered(cell, np.array([8, 2, 2][:dim]), np.random.default_rng(0))
    for domain in (support.mesh_from(x, cells, name=cell), support.torn(x, cells, cell, 0.5, 4.0)):
        k = constant(domain, 0.3)
        bcs = [
            bpeg.Dirichlet(lambda x: np.sin(x[dim - 1] % 4), at(dim - 1, 0)),
            bpeg.Robin(2.0, lambda x: x[1], lambda x: np.isclose(x[0] % 4, 1)),
        ]
        problem = bpeg.Problem(
            domain, diffusion=k, source=lambda x: np.exp(x[0] % 4), bcs=bcs, bounds=(0, None)
        )
        solution = bpeg.solve(problem, parameters=[k])
        estimate = solution.error_estimate()
        slope = solution.derivative(k).integral()
        answers.append([estimate.total, estimate.guaranteed, solution.integral(), slope])
    assert answers[1] == pytest.approx(answers[0], rel=1e-5)


def test_the_error_bound_holds_on_a_torus():
    domain = torus("triangle", 16)
    x = ufl.SpatialCoordinate(domain)
    exact = ufl.sin(2 * np.pi * (x[0] - x[1]) + 1)
    problem = bpeg.Problem(domain, diffusion=1.0, source=8 * np.pi**2 * exact, bounds=(None, None))
    solution = bpeg.solve(problem, mean=0.0)
    error, estimate = support.l2(ufl.grad(solution.u - exact), domain), solution.error_estimate()
    assert estimate.guaranteed and error <= estimate.total <= 2 * error


@pytest.mark.ranks(1, 2)
@pytest.mark.filterwarnings("ignore:.*share no nodes")
def test_files_and_pictures_keep_the_cells_where_they_were(folder):
    domain = torus("triangle", 8)
    source = cellwise(domain, block(2, 8, 0))
    solution = bpeg.solve(bpeg.Problem(domain, diffusion=0.1, reaction=1.0, source=source))
    for name in ("u.pvd", "u.bp"):
        solution.write(folder / name)
    samples, corner = bpeg.gather(solution.u), solution.at([[0, 0]])[0]
    if samples is not None:
        assert np.ptp(samples.points, axis=1) == pytest.approx(1 / 8)
        at_corners = (samples.points % 1 == 0).all(axis=2)
        assert samples.values[at_corners] == pytest.approx([corner] * 6)
    written = bpeg.read_mesh(folder / "u.pvd").mesh
    assert integral(constant(written, 1.0), written) == pytest.approx(1)


@pytest.mark.ranks(1, 3)
def test_a_checkpoint_resumes_on_other_ranks(folder):
    def stepper(domain):
        problem = bpeg.Problem(domain, diffusion=1e-3, velocity=(1.0, 0.5), bounds=(0, 1))
        return bpeg.TimeStepper(problem, block(2, 8, 5), 0.05, scheme="bdf2")

    first, second = stepper(torus("triangle", 8)), stepper(torus("triangle", 8, MPI.COMM_SELF))
    list(first.run(0.1))
    first.save(folder / "state.h5")
    second.load(folder / "state.h5")
    assert second.step().at(probes(2)) == pytest.approx(first.step().at(probes(2)), abs=1e-8)


@pytest.mark.parametrize(("scale", "origin"), [(1e-9, 0), (1e3, 1e8)])
def test_sides_that_all_but_match_keep_a_uniform_dye(scale, origin):
    x, cells = support.arrays(box("triangle", 8))
    x += np.random.default_rng(0).normal(0, 3e-6, x.shape)
    shifts = scale * np.array([(1, 0), (0.5, 1), (-0.5, 1)])  # Like bricks in a wall
    domain = bpeg.periodic(support.mesh_from(x * scale + origin, cells), shifts)
    problem = bpeg.Problem(domain, diffusion=0.0, velocity=(scale, scale / 3), bounds=(0, 2))
    assert span(bpeg.TimeStepper(problem, 1.0, 0.1).step().u) == pytest.approx((1, 1), abs=1e-10)


@pytest.mark.ranks(1, 3)
def test_a_hexagon_closes_with_two_shifts_or_three_or_one_at_a_time():
    x, cells = support.arrays(box("triangle", 6))
    cells = cells[abs(np.subtract(*x[cells].mean(axis=1).T)) < 0.5]
    used, cells = np.unique(cells, return_inverse=True)
    hexagon, shifts = support.mesh_from(x[used], cells), [(1, 0.5), (0.5, 1), (0.5, -0.5)]
    in_turn = bpeg.periodic(bpeg.periodic(hexagon, shifts[:1]), shifts[1:])
    for domain in (bpeg.periodic(hexagon, shifts), bpeg.periodic(hexagon, shifts[:2]), in_turn):
        domain.topology.create_connectivity(1, 2)
        assert mesh.exterior_facet_indices(domain.topology).size == 0
        assert domain.topology.index_map(0).size_global == len(cells) // 2  # Euler's formula


@pytest.mark.ranks(1, 3)
def test_a_rounded_shift_moves_no_vertex():
    x, cells = support.arrays(box("triangle", 6))
    sheared = support.mesh_from(x @ [[1, 0], [0.5, 0.75**0.5]], cells)
    found = bpeg.periodic(sheared, (0.5, 0.86603)).geometry.x[:, 1] * 6 / 0.75**0.5
    assert support.peak(abs(found - found.round())) < 1e-12


def test_a_millimetre_in_map_coordinates_has_its_images():
    x, cells = support.arrays(box("interval", 8))
    ring = bpeg.periodic(support.mesh_from(1e-3 * x + 5e6, cells), 1e-3)
    solution = bpeg.solve(bpeg.Problem(ring, diffusion=1e-6, reaction=1.0, source=2.0))
    assert solution.at([5e6 + 1.5e-3]) == pytest.approx([2])


def test_a_narrow_gap_on_a_seam_warns():
    with pytest.warns(UserWarning, match=r"no twin at .* Unless a narrow gap is meant"):
        bpeg.periodic(nudged([-0.06, 0]), (1, 0))


def crossed():
    """Two cubes, one the mirror image of the other, so that their far faces' diagonals cross."""
    x, cells = support.arrays(box("tetrahedron", 3))
    turned = np.column_stack([x[:, 0] + 4, 1 - x[:, 1], x[:, 2]])
    return support.mesh_from(np.vstack([x, turned]), np.vstack([cells, cells + len(x)]))


def nudged(by):
    x, cells = support.arrays(box("triangle", 4))
    x[np.isclose(x, [1, 0.5]).all(axis=1)] += by
    return support.mesh_from(x, cells)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("make", "shifts", "message"),
    [
        (lambda: nudged([0, 0.01]), [(1, 0)], r"do not match: the facet at \(\d, 0.[36]\d*\)"),
        (
            lambda: nudged([-0.002, 0]),
            [(0, 1), (1, 0)],
            r"shift \(1, 0\) joins do not match",
        ),
        (lambda: nudged([-0.02, 0]), [(1, 0)], "do not match"),
        (crossed, [(3, 0, 0)], "do not match"),
        (lambda: nudged(0), [(2, 0)], r"no boundary facet onto.* from \(0, 0\) to \(1, 1\)"),
        (lambda: nudged(0), [(0.5, 0)], r"shorter than the mesh.* at \("),
        (lambda: nudged(0), [1, 0, 0, 1], "vectors in the mesh's 2D space"),
        (lambda: nudged(0), probes(2), "more periods than"),
        (lambda: nudged(0), [(0, 0)], "not zero"),
        (lambda: torus("triangle", 8), [(1, 0)], "no boundary that could be joined"),
        (
            lambda: box("quadrilateral", (4, 2), COMM),
            np.eye(2),
            r"three cells.* at \(0.\d+, 0.\d5\)",
        ),
        (lambda: box("tetrahedron", (3, 3, 1), COMM), [(0, 0, 1)], "three cells"),
        (lambda: support.unit_mesh(1, 2), 1, "three cells"),
    ],
)
def test_what_cannot_be_joined_says_where(make, shifts, message):
    with pytest.raises(ValueError, match=message):
        bpeg.periodic(make(), shifts)


@pytest.mark.ranks(1, 2)
def test_what_a_periodic_mesh_cannot_do_is_named():
    domain = torus("triangle", 8)
    with pytest.raises(ValueError, match="adapt cannot refine a periodic mesh"):
        bpeg.adapt(lambda m: bpeg.Problem(m, diffusion=1.0, reaction=1.0), domain, tolerance=0.1)
    with pytest.raises(ValueError, match=r"periodic along x\[0\].* radius"):
        bpeg.solve(bpeg.Problem(domain, diffusion=1.0, reaction=1.0, coordinates="cylindrical"))
    with pytest.warns(UserWarning, match=r"bcs\[0\] \(Dirichlet\) has no effect"):
        bpeg.Problem(domain, diffusion=1.0, bcs=[bpeg.Dirichlet(0.0)])
    x, cells = support.arrays(box("triangle", 4))
    twisted = merged_by(x, np.where(x[:, :1] > 0.99, 1 - x, x))
    with pytest.raises(ValueError, match="differ by more than a shift"):
        bpeg.solve(bpeg.Problem(by_hand(x, cells, twisted, "triangle"), diffusion=1, reaction=1))
