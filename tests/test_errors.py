"""Bad input and failed iterations raise, on every rank, and say why."""

from mpi4py import MPI

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from support import COMM, at, cellwise, constant, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2, 3)


@pytest.fixture(scope="module")
def square():
    return unit_mesh(2, 6)


def solve(domain, options=None, **data):
    defaults = {"diffusion": 1.0, "reaction": 1.0, "bcs": [bpeg.Dirichlet(0.0)]}
    return bpeg.solve(bpeg.Problem(domain, **defaults | data), **options or {})


def in_corner(value, elsewhere=1.0):
    """Data that is wrong in one cell or two, which few ranks see."""
    return lambda x: np.where((x[0] > 0.9) & (x[1] > 0.9), value, elsewhere)


def fails_in_corner(x):
    if ((x[0] > 0.9) & (x[1] > 0.9)).any():
        raise ValueError("no table entry here")
    return x[0]


BAD_DATA = [
    ({"bounds": (1, 1)}, "a < b"),
    ({"bounds": (2, 1)}, "a < b"),
    ({"bounds": (0, np.nan)}, "bounds is NaN"),
    ({"bounds": 1}, "bounds must be None or a pair"),
    ({"bounds": (1, 2)}, "Dirichlet.*outside the bounds"),
    ({"bounds": (0, 1), "bcs": [bpeg.Dirichlet(in_corner(1.001))]}, "Dirichlet.*1.001, outside"),
    ({"diffusion": 0.0, "reaction": 0.0}, "diffusion must be positive"),
    ({"diffusion": in_corner(-1.0)}, "diffusion must not be negative"),
    ({"diffusion": [[1, 0.5], [0, 1]]}, "diffusion.*not symmetric"),
    ({"diffusion": [[1, 2], [2, 1]]}, "diffusion.*positive definite.*-1"),
    ({"diffusion": lambda x: [x[0] + 1, x[1], x[1], 0.4]}, "diffusion.*positive definite"),
    ({"diffusion": np.eye(3)}, r"diffusion.*shape \(3, 3\)"),
    ({"diffusion": "1"}, "diffusion must be real"),
    ({"reaction": -1e-30}, "reaction must not be negative"),
    ({"reaction": in_corner(-1.0)}, "reaction must not be negative"),
    ({"source": np.inf}, "source must be finite"),
    ({"source": in_corner(np.nan)}, "source must be finite"),
    ({"source": 1j}, "source must be real"),
    ({"source": lambda x: x}, "source returned shape"),
    ({"source": lambda x: None}, "source must be real"),
    ({"source": fails_in_corner}, "source raised ValueError: no table entry"),
    ({"reaction": lambda x: x[5]}, "reaction raised IndexError"),
    ({"source": lambda x: ufl.sin(x[0])}, "source raised"),
    ({"bcs": [bpeg.Dirichlet(0.0, lambda x: 1 / 0)]}, r"bcs\[0\].*where raised ZeroDivision"),
    ({"nonlinear_source": lambda u: {}[u], "bounds": (0, 1)}, "nonlinear_source raised KeyError"),
    ({"bcs": [bpeg.Dirichlet(at(0, 0))]}, r"locator.*Dirichlet\(value, where\)"),
    ({"bcs": [bpeg.Neumann(at(0, 0))]}, r"locator.*Neumann\(inflow, where\)"),
    ({"bcs": [bpeg.Robin(1.0, at(0, 0))]}, r"locator.*Robin\(coefficient, ambient, where\)"),
    ({"bcs": [bpeg.Dirichlet(np.arange(3))]}, r"choose facets.*Dirichlet\(value, where\)"),
    ({"source": np.ones(49)}, "source.*put the array into a fem.Function"),
    ({"bcs": [bpeg.Dirichlet(in_corner(np.nan))]}, "Dirichlet value.*finite"),
    ({"bcs": [bpeg.Neumann(in_corner(np.inf))]}, "Neumann inflow.*finite"),
    ({"bcs": [bpeg.Robin(in_corner(-1.0), 0.0)]}, "Robin coefficient.*negative"),
    ({"bcs": [0.0]}, "bcs must hold"),
    ({"bcs": [bpeg.Dirichlet(0.0, at(0, 2))]}, "selects no facet"),
    ({"bcs": [bpeg.Dirichlet(0.0, at(0, 0.5))]}, "selects no facet"),
    ({"bcs": [bpeg.Dirichlet(0.0, [])]}, "selects no facet"),
    ({"bcs": [bpeg.Dirichlet(0.0, [10**6])]}, "no facets of this mesh"),
    ({"bcs": [bpeg.Dirichlet(0.0, 3)]}, "tags.find"),
    ({"bcs": [bpeg.Dirichlet(0.0, "left")]}, r"where must be.*facets\('left'\)"),
    ({"bcs": [bpeg.Dirichlet(0.0), bpeg.Neumann(1.0, at(0, 0))]}, "two conditions on one facet"),
    (
        {
            "reaction": 0.0,
            "bcs": [
                bpeg.Neumann(0.0),
            ],
        },
        "singular",
    ),
    ({"reaction": 0.0, "bcs": [bpeg.Robin(0.0, 1.0)]}, "singular"),
    ({"source": 2.0, "bcs": [], "bounds": (0, 1)}, "cannot hold the mass.*mean value of 2"),
    ({"velocity": [1, 0, 0]}, "velocity must be of shape"),
    ({"velocity": [1, 0], "bcs": [bpeg.Dirichlet(0, at(0, 1))]}, "inflow data"),
    ({"velocity": lambda x: -x[:2]}, "velocity compresses.*give bounds"),
    ({"nonlinear_source": lambda u: -(u**3)}, "give bounds"),
    ({"nonlinear_source": 1.0, "bounds": (0, 1)}, "nonlinear_source must be a function"),
    ({"nonlinear_source": np.exp, "bounds": (0, 1)}, "ufl.exp"),
    ({"nonlinear_source": lambda u: ufl.sqrt(u - 2), "bounds": (0, 1)}, "nonlinear_source is NaN"),
]


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(("data", "message"), BAD_DATA, ids=[m for _, m in BAD_DATA])
def test_bad_data(square, data, message):
    with pytest.raises((ValueError, TypeError), match=message) as error:
        solve(square, **data)
    assert len(str(error.value)) < 400


def test_a_users_own_exception_can_still_be_caught(square):
    with pytest.raises(KeyError, match="source raised KeyError: 'steel'"):
        solve(square, source=lambda x: {}["steel"] if (x[:2] > 0.9).all(axis=0).any() else x[0])


def test_ufl_and_tags_in_the_wrong_place(square):
    x = ufl.SpatialCoordinate(square)
    tags = mesh.meshtags(square, 1, mesh.locate_entities_boundary(square, 1, at(0, 0)), 1)
    for data, message in [
        ({"source": x[0] * ufl.dx}, "source.*pass the integrand"),
        ({"diffusion": x[0] > 0.5}, "diffusion is a UFL condition.*ufl.conditional"),
        ({"bounds": (0, sum(ufl.sin(k * x[0]) for k in range(50)))}, "upper of the bounds"),
        ({"bcs": [bpeg.Dirichlet(0.0, tags)]}, r"tags\.find"),
        ({"bcs": [bpeg.Dirichlet(0.0, x[0] < 0.5)]}, "where must be a function on NumPy points"),
    ]:
        with pytest.raises(TypeError, match=message) as error:
            solve(square, **data)
        assert len(str(error.value)) < 400


@pytest.mark.parametrize(
    "options",
    [
        {"method": "picard"},
        {"beta": 0.5},
        {"gamma": 0},
        {"alpha": -1},
        {"length_scale": np.inf},
        {"damping": 0.5},
        {"damping": 1.5, "method": "richardson"},
        {"rtol": 2},
        {"rtol": 1e-20},
        {"petsc_options": {"pc_typ": "lu"}},
        {"petsc_options": {"dg0_ksp_max_its": 10}},
        {"petsc_options": {"pc_gamg_treshold": 0.1}},
        {"petsc_options": {"p2_ksp_type": "cg"}},
        {"max_outer_iterations": 0},
        {"anderson": 1.5},
        {"petsc_options": "-pc_type lu"},
        {"petsc_options": {"pc_type": "no_such_thing"}},
        {"monitor": "yes"},
        {"tolerance": 1e-3},
    ],
    ids=str,
)
def test_bad_options(square, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        solve(square, options, source=1.0)


def test_data_that_turns_bad_is_caught_and_the_solver_lives_on(square):
    k = cellwise(square, lambda x: 1 + x[0])
    solver = bpeg.Solver(bpeg.Problem(square, diffusion=k, source=1.0, bcs=[bpeg.Dirichlet(0)]))
    good, values = solver.solve(), k.x.array.copy()
    if COMM.rank == COMM.size - 1:
        k.x.array[0] = 0.0
    for _ in range(2):
        with pytest.raises(ValueError, match="diffusion must be positive"):
            solver.solve()
    k.x.array[:] = values
    assert support.distance(solver.solve().u, good.u) < 1e-12


def test_data_from_another_mesh(square):
    other = support.new_unit_mesh(2, 6)
    for source in (
        cellwise(other, lambda x: x[0]),
        ufl.SpatialCoordinate(other)[0],
        constant(other, 1),
    ):
        with pytest.raises(ValueError, match="source lives on another mesh"):
            solve(square, source=source)


def test_interior_facets(square):
    facets = mesh.locate_entities(square, 1, at(0, 0.5))
    with pytest.raises(ValueError, match="interior facets"):
        solve(square, bcs=[bpeg.Dirichlet(0.0, facets)])


def test_degenerate_cell():
    x, cells = support.arrays(unit_mesh(2, 4, MPI.COMM_SELF))
    x[cells[0, 0]] = 0.3 * x[cells[0, 1]] + 0.7 * x[cells[0, 2]]
    with pytest.raises(ValueError, match="degenerate cell"):
        solve(support.mesh_from(1e-6 * x, cells))


def test_unsupported_meshes():
    with pytest.raises(ValueError, match="float64"):
        solve(mesh.create_unit_square(COMM, 4, 4, dtype=np.float32))


def test_closed_parts_that_touch_in_a_vertex():
    x = np.array([[0.0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    with pytest.raises(ValueError, match="touches another part"):
        solve(support.mesh_from(x, np.array([[0, 1, 2], [0, 3, 4]])), bcs=[])


def test_unwritable_path(square, folder):
    if COMM.rank == 0:
        (folder / "file").touch()
    COMM.barrier()
    solution = solve(square)
    with pytest.raises(ValueError, match=r"file/u\.pvd"):
        solution.write(folder / "file" / "u.pvd")
    with pytest.raises(ValueError, match=r"file/u\.png"):
        solution.plot(folder / "file" / "u.png")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_inner_iterations": 1}, "max_inner_iterations"),
        ({"method": "richardson", "max_inner_iterations": 5}, "max_inner_iterations"),
        ({"method": "richardson", "damping": 1.0}, "damping 1 "),
        ({"method": "richardson", "damping": 0.5}, "damping 0.5 stalled"),
        ({"gamma": 10, "max_outer_iterations": 1}, "max_outer_iterations"),
        (
            {
                "petsc_options": {"ksp_type": "preonly", "pc_type": "none"},
                "max_inner_iterations": 3,
            },
            "preonly solves nothing",
        ),
        ({"petsc_options": {"p1_ksp_max_it": 1}}, "p1 block.*DIVERGED"),
        ({"gamma": 10, "petsc_options": {"dg0_ksp_max_it": 1}}, "dg0 block.*DIVERGED"),
    ],
    ids=str,
)
def test_no_convergence(options, message):
    with pytest.raises(bpeg.ConvergenceError, match=message) as error:
        bpeg.solve(support.interior_layer(unit_mesh(2, 16)), **options)
    assert len(error.value.history) > 0


@pytest.mark.parametrize(
    ("data", "side"),
    [
        ({"source": 2.0, "diffusion": 1e-4}, "upper"),
        ({"source": 2.0, "diffusion": 1e-4, "bcs": [bpeg.Dirichlet(1.0)]}, "upper"),
        ({"source": -1.0, "reaction": 0.0}, "lower"),
        ({"bcs": [bpeg.Dirichlet(0.0, at(0, 0)), bpeg.Neumann(9.0, at(0, 1))]}, "upper"),
    ],
)
def test_contradicted_bounds_warn(square, data, side):
    with pytest.warns(bpeg.BoundsWarning, match=f"contradicts the {side} bound") as caught:
        solve(square, bounds=(0, 1), **data)
    assert caught[0].filename == __file__


def test_a_large_source_that_diffusion_carries_off_does_not_warn(square):
    assert support.span(solve(square, source=5.0, bounds=(0, 1)).u)[1] < 0.5


def test_data_with_a_test_function(square):
    with pytest.raises(ValueError, match="source must not contain a test"):
        solve(square, source=ufl.TestFunction(fem.functionspace(square, ("DG", 0))))
