"""The flux: how fast it converges, and where it does not go."""

from mpi4py import MPI

import numpy as np
import pytest
import support
import ufl
from support import assert_guarantees, at, at_midpoints, cellwise, peak, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2, 3)

PINCHED = pytest.mark.filterwarnings("ignore:Good conductors touch")


def smooth_errors(dim, n, kind):
    """The flux's largest error, and that of its total through the wall x = 1."""
    source_mesh = (
        support.jittered(dim, n, 0, MPI.COMM_SELF)
        if kind == "jittered"
        else unit_mesh(dim, n, MPI.COMM_SELF)
    )
    x, cells = support.arrays(source_mesh)
    if kind == "graded":
        # In 3D, towards one wall: needles along an edge keep first order in L2 only.
        x[:, : 2 if dim == 2 else 1] **= 3
    domain = support.mesh_from(x, cells)
    x = ufl.SpatialCoordinate(domain)
    u = ufl.sin(2 * x[0] + 1) * (ufl.exp(x[1]) if dim > 1 else 1)
    source = (3 if dim > 1 else 4) * u
    solution = bpeg.solve(
        bpeg.Problem(domain, diffusion=1.0, source=source, bcs=[bpeg.Dirichlet(u)])
    )
    wall = -2 * np.cos(3) * (np.e - 1 if dim > 1 else 1)
    largest = peak(abs(at_midpoints(solution.flux + ufl.grad(u), domain)))
    return largest, abs(solution.boundary_flux(at(0, 1)) - wall)


@pytest.mark.ranks(1, 2, 3, slow=[2, 3])
@pytest.mark.parametrize("kind", ["uniform", "graded", "jittered"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_flux_is_first_order_everywhere_and_a_walls_total_second(dim, kind):
    n = (32, 24, 7)[dim - 1]
    coarse, fine = (np.array(smooth_errors(dim, m, kind)) for m in (n, 2 * n))
    # In 1D a wall's total is exact. Random meshes are not refinements of each other.
    slack = 0.3 if kind == "jittered" or dim == 3 else 0.1
    assert fine[0] < coarse[0] / 2 ** (1 - slack)
    assert fine[1] < max(coarse[1] / 2 ** (2 - slack), 1e-9)


@pytest.mark.parametrize(("dim", "n"), [(2, 32), (3, 8)])
@PINCHED
def test_nothing_flows_through_blocks_that_touch_at_corners(dim, n):
    domain, count = unit_mesh(dim, n), n // (4 if dim == 2 else 2)
    blocked = np.random.default_rng(3).random((count,) * dim) < 0.3
    # A chequered corner, through whose vertex (in 3D, edge) P1 leaks.
    blocked[1:3, 1:3] = np.eye(2, dtype=bool).reshape(2, 2, *[1] * (dim - 2))
    inside = cellwise(domain, lambda x: 1.0 * blocked[tuple((count * x[:dim]).astype(int))])
    k = cellwise(domain, lambda x: np.where(blocked[tuple((count * x[:dim]).astype(int))], 1e-8, 1))
    bcs = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 1))]
    solution = bpeg.solve(bpeg.Problem(domain, diffusion=k, bcs=bcs))
    assert_guarantees(solution, (0, 1))
    assert solution.boundary_flux(at(0, 1)) > 0.05
    assert peak(abs(at_midpoints(inside * solution.flux, domain))) < 1e-6


@PINCHED
def test_two_bodies_that_touch_in_a_vertex_balance_each_on_its_own():
    x, cells = support.arrays(unit_mesh(2, 4, MPI.COMM_SELF))
    x, cells = np.vstack([x, x + 1]), np.vstack([cells, cells + len(x)])
    x, numbers = np.unique(x.round(9), axis=0, return_inverse=True)
    domain = support.mesh_from(x, numbers.ravel()[cells])
    bcs = [bpeg.Dirichlet(1.0, at(0, 0)), bpeg.Dirichlet(0.0, at(0, 2))]
    solution = bpeg.solve(bpeg.Problem(domain, diffusion=1.0, source=1.0, bcs=bcs))
    assert [solution.boundary_flux(at(0, end)) for end in (0, 2)] == pytest.approx(
        [1, 1], rel=1e-10
    )


def test_the_default_needs_no_global_solve_on_a_plain_problem():
    problem = support.interior_layer(support.jittered(2, 16), 1e-4)
    solution = bpeg.solve(problem)
    assert solution.report.limited_vertices > 0
    assert support.span(solution.constant) == (0, 0)
    assert support.span(bpeg.solve(problem, mass_correction=False).constant) != (0, 0)


def test_a_loose_tolerance_leaves_the_guarantees_alone():
    domain = support.jittered(2, 16)
    source = cellwise(domain, support.layer_source(2))
    for bcs in ([], [bpeg.Dirichlet(0.0)]):
        problem = bpeg.Problem(domain, diffusion=1e-4, reaction=1.0, source=source, bcs=bcs)
        solution = bpeg.solve(problem, rtol=1e-2)
        assert_guarantees(solution, (0, 1), source, -solution.u)


def two_materials(dim, pattern):
    domain = support.jittered(dim, 8 if dim == 2 else 4)
    k = support.cellwise(domain, lambda x: np.where(pattern(np.floor(4 * x)) % 2, 1e-3, 1.0))
    walls = [
        bpeg.Dirichlet(1.0, support.at(0, 0)),
        bpeg.Dirichlet(0.0, support.at(1, 0)),
        bpeg.Robin(2.0, 0.5, support.at(1, 1)),
    ]
    return bpeg.Problem(domain, diffusion=k, bcs=walls)


PATTERNS = {
    "uniform": lambda n: 0 * n[0],
    "layers": lambda n: n[0],
    "chequers": lambda n: n[0] + n[1],
}


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_walls_total_needs_no_flux_and_agrees_with_it(pattern):
    problem = two_materials(2, PATTERNS[pattern])
    solution, domain = bpeg.TimeStepper(problem, 0.0, 1e-3, defer_flux=True).step(), problem.mesh
    sides = [support.at(0, 0), support.at(1, 0), support.at(1, 1), support.at(0, 1)]
    totals = [solution.boundary_flux(where) for where in (*sides, None)]
    # Only the leaks through pinched vertices need the solve on the whole mesh.
    assert ("computed with the flux" in str(solution.report)) == (pattern != "chequers")
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    on = [x[0] < 1e-9, x[1] < 1e-9, x[1] > 1 - 1e-9, x[0] > 1 - 1e-9, x[0] > -1]
    q = ufl.dot(solution.flux, n)
    measured = [
        support.integral(ufl.conditional(side, q, 0), domain, ufl.ds(domain)) for side in on
    ]
    assert totals == pytest.approx(measured, abs=1e-10 * abs(totals[0]))


@pytest.mark.parametrize("dim", [2, 3])
@PINCHED
def test_the_compiled_patches_agree_with_petscs(dim):
    problem = two_materials(dim, PATTERNS["chequers"])
    ours, theirs = bpeg.solve(problem), bpeg.solve(problem, petsc_options={"patch_ksp_max_it": 999})
    assert support.distance(ours.flux, theirs.flux) < 1e-9 * support.peak(abs(ours.flux.x.array))


def test_a_vertex_with_hundreds_of_cells():
    angles, k = np.linspace(0, 2 * np.pi, 200, endpoint=False), np.arange(200)
    x = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0.3, 0.1]])
    domain = support.mesh_from(x, np.column_stack([k, (k + 1) % 200, 0 * k + 200]))
    solution = bpeg.solve(
        bpeg.Problem(domain, diffusion=1.0, source=1.0, bcs=[bpeg.Dirichlet(0.0)])
    )
    support.assert_guarantees(solution, (0, None), support.constant(domain, 1.0))
    # The solve on the whole mesh, whose result is this times gamma, is left only round-off.
    assert support.peak(abs(solution.constant.x.array)) * solution.report.gamma < 1e-9


@pytest.mark.ranks(2)
@pytest.mark.parametrize("dim", [2, 3])
def test_one_rank_alone_can_evaluate_the_flux(dim):
    """On a mesh of its own, of which no other test has made the edges."""
    box = support.new_unit_mesh(dim, 3)
    problem = bpeg.Problem(box, diffusion=2.0, bcs=[bpeg.Dirichlet(lambda x: x[1])])
    flux = bpeg.solve(problem).flux
    if box.comm.rank == 0:
        middle = box.geometry.x[box.geometry.dofmaps[0][0]].mean(axis=0)
        assert flux.eval(middle, [0]) == pytest.approx([0, -2, 0][:dim], abs=1e-8)
    box.comm.barrier()
