"""Adaptive meshes, held against singular solutions that are known."""

from itertools import pairwise
from pathlib import Path

import manufactured as known
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import COMM, at, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2)


def mesh_of(solution):
    return solution.u.function_space.mesh


def count(solution):
    topology = mesh_of(solution).topology
    return topology.index_map(topology.dim).size_global


def up_to(max_cells, build, domain):
    solutions = []
    with pytest.raises(bpeg.ConvergenceError, match="max_cells") as caught:
        solutions.extend(bpeg.adapt(build, domain, tolerance=1e-9, max_cells=max_cells))
    assert list(caught.value.history) == [own.error_estimate().relative for own in solutions]
    assert max_cells / 8 < count(solutions[-1]) <= max_cells
    return solutions


def test_the_l_shape_converges_at_the_best_rate():
    solutions = list(bpeg.adapt(known.l_shape, known.without_corner(2, 4), tolerance=0.025))
    estimates, errors = [own.error_estimate() for own in solutions], []
    assert estimates[-1].relative <= 0.025 < estimates[-2].relative
    for solution, estimate in zip(solutions, estimates, strict=True):
        exact = known.corner(ufl.SpatialCoordinate(mesh_of(solution)))
        errors.append(known.harmonic_error(solution, exact))
        assert estimate.guaranteed and errors[-1] <= estimate.total <= 2 * errors[-1]
    # Uniform meshes give -1/3.
    slope = np.polyfit(np.log([count(own) for own in solutions[3:]]), np.log(errors[3:]), 1)[0]
    assert slope == pytest.approx(-0.5, abs=0.04)

    support.assert_guarantees(solutions[-1], (0, 2 ** (1 / 3)))
    cells = mesh_of(solutions[-1]).topology.index_map(2)
    assert support.peak(float(cells.size_local)) < 1.15 * cells.size_global / COMM.size
    assert (cells.num_ghosts > 0) == (COMM.size > 1)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_ficheras_corner_beats_uniform_meshes():
    """With a unit source, the error's square is `(1, exact) - 2 (1, u) + |grad u|^2`."""

    def build(domain):
        return bpeg.Problem(domain, diffusion=1.0, source=1.0, bcs=[bpeg.Dirichlet(0.0)])

    *_, coarse, _, adapted = up_to(25_000, build, known.without_corner(3, 4))
    uniform = bpeg.solve(build(known.without_corner(3, 16)))

    space = fem.functionspace(domain := mesh_of(coarse), ("Lagrange", 3))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    walls = fem.locate_dofs_topological(space, 2, mesh.exterior_facet_indices(domain.topology))
    cubic = LinearProblem(
        ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, walls, space)],
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8},
        petsc_options_prefix="cubic_",
    )
    exact, errors = support.integral(cubic.solve(), domain), []
    for solution in (adapted, uniform):
        u, estimate = solution.continuous, solution.error_estimate()
        errors.append(
            (exact + support.integral(ufl.grad(u) ** 2 - 2 * u, mesh_of(solution))) ** 0.5
        )
        assert estimate.guaranteed and errors[-1] <= estimate.total <= 2.5 * errors[-1]
    assert count(adapted) < 1.05 * count(uniform) and errors[0] < 0.95 * errors[1]


@pytest.mark.slow
def test_a_singular_source_in_three_dimensions():
    adapted = up_to(4000, known.fichera, known.without_corner(3))[-1]
    uniform = bpeg.solve(known.fichera(known.without_corner(3, 10)))
    errors = [
        known.true_error(own, known.fichera_solution(mesh_of(own)), degree=8)
        for own in (adapted, uniform)
    ]
    assert count(adapted) < count(uniform) and errors[0] < 0.9 * errors[1]
    assert errors[0] <= adapted.error_estimate().total <= 2.5 * errors[0]


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_kelloggs_checkerboard():
    errors = []
    for solution in up_to(
        3000, known.kellogg, mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [4, 4])
    ):
        domain, estimate = mesh_of(solution), solution.error_estimate()
        exact, k = known.kellogg_solution(domain), known.checkerboard(domain)
        errors.append(known.harmonic_error(solution, exact, k))
        assert estimate.guaranteed and errors[-1] <= estimate.total <= 2 * errors[-1]
    # Uniform meshes would gain a factor of 1.26 with as many cells.
    assert errors[-1] < errors[0] / 2.5


@pytest.mark.slow
def test_two_electrodes_find_their_current():
    """Finite volumes on a graded mesh give 4.75 A/m."""
    bath = mesh.create_rectangle(COMM, [[0, 0], [0.02, 0.01]], [20, 10])
    first, *_, last = bpeg.adapt(known.electrodes, bath, tolerance=0.07)
    assert -first.boundary_flux(known.anode) > 100 and first.error_estimate().relative > 10
    assert -last.boundary_flux(known.anode) == pytest.approx(4.75, rel=0.01)
    # It starts from the solution before it.
    cold = bpeg.solve(known.electrodes(mesh_of(last)))
    assert last.report.nonlinear_iterations < cold.report.nonlinear_iterations / 2


@pytest.mark.ranks(1, 2, 3)
def test_the_groups_of_a_mesh_file_are_kept():
    def build(pipe):
        seen.append(pipe)
        k = pipe.cellwise({"steel": 45.0, "insulation": 0.04})
        walls = [
            bpeg.Dirichlet(1.0, pipe.facets("inside")),
            bpeg.Robin(9, 0, pipe.facets("outside")),
        ]
        return bpeg.Problem(pipe.mesh, diffusion=k, bcs=walls)

    def measures(pipe):
        found, topology = [], pipe.mesh.topology
        for dim, _, name in pipe.groups:
            own = (pipe.cells if dim == 2 else pipe.facets)(name)
            tags = mesh.meshtags(pipe.mesh, dim, own, 1)
            topology.create_connectivity(dim, 2)
            measure = (ufl.dx if dim == 2 else ufl.ds)(1, domain=pipe.mesh, subdomain_data=tags)
            found.append(
                support.integral(ufl.SpatialCoordinate(pipe.mesh)[0] + 1, pipe.mesh, measure)
            )
        return found

    seen = []
    solutions = up_to(
        2500, build, bpeg.read_mesh(Path(__file__).parents[1] / "demos/meshes/lagged_pipe.msh")
    )
    assert len(seen) > 1 and seen[-1].groups == seen[0].groups
    assert measures(seen[-1]) == pytest.approx(measures(seen[0]), rel=1e-12)
    assert solutions[-1].error_estimate().total < solutions[0].error_estimate().total


@pytest.mark.slow
def test_each_unknown_of_a_system_gets_its_cells(capsys):
    """`a` has a layer on the left and `b`, which is far smaller, on the right."""

    def build(bar):
        a, b = bpeg.Unknown(bar, "a"), bpeg.Unknown(bar, "b")
        return bpeg.System(
            bpeg.Problem(
                bar, unknown=u, diffusion=1e-4, reaction=1.0, bcs=[bpeg.Dirichlet(v, at(0, end))]
            )
            for u, v, end in ((a, 1.0, 0), (b, 1e-12, 1))
        )

    results = list(bpeg.adapt(build, unit_mesh(1, 6), tolerance=0.02, monitor=True))
    assert count(results[-1]["a"]) < 200
    assert results[-1]["a"].boundary_flux() == pytest.approx(-1e-2, rel=1e-3)
    assert results[-1]["b"].boundary_flux() == pytest.approx(-1e-14, rel=1e-3, abs=0)
    shown = [line for line in capsys.readouterr().out.splitlines() if "cells, error" in line]
    assert len(shown) == len(results) * (COMM.rank == 0)


@pytest.mark.slow
@pytest.mark.ranks(1)
def test_an_error_without_finite_energy_ends_in_an_error():
    def build(domain):
        well = bpeg.PointSource([0.5, 0.5], 1.0)
        return bpeg.Problem(domain, diffusion=1.0, point_sources=[well], bcs=[bpeg.Dirichlet(0.0)])

    counts = []
    with pytest.raises(bpeg.ConvergenceError, match="point source"):
        counts.extend(map(count, bpeg.adapt(build, unit_mesh(2, 2), tolerance=0.01)))
    assert all(a < b for a, b in pairwise(counts)) and counts[-1] < 100_000


def test_bad_input_is_refused_at_once():
    domain, build = unit_mesh(2, 4), support.interior_layer
    with pytest.raises(ValueError, match="cannot refine quadrilateral"):
        bpeg.adapt(build, support.boxes(2, 4), tolerance=0.1)
    with pytest.raises(ValueError, match="tolerance"):
        bpeg.adapt(build, domain, tolerance=0)
    with pytest.raises(ValueError, match="max_cells"):
        bpeg.adapt(build, domain, tolerance=0.1, max_cells=-1)
    with pytest.raises(TypeError, match="build must be a function"):
        bpeg.adapt(build(domain), domain, tolerance=0.1)
    with pytest.raises(TypeError, match="must return a Problem"):
        next(bpeg.adapt(lambda _: None, domain, tolerance=0.1))
    with pytest.raises(ValueError, match="the mesh that it is given"):
        list(bpeg.adapt(lambda _: build(domain), domain, tolerance=0.1))


@pytest.mark.parametrize("what", ["cells", "interfaces", "diffusion", "facets"])
def test_indices_of_the_first_mesh_are_noticed(what):
    first = unit_mesh(2, 6)

    def build(domain, numbered=None):
        left, right = (
            mesh.locate_entities(numbered or domain, 2, lambda x, s=s: s * (x[0] - 0.5) < 1e-9)
            for s in (1, -1)
        )
        k = support.cellwise(domain, lambda x: 1 + 0 * x[0])
        k.x.array[left[left < k.x.array.size]] = 9.0
        wall = mesh.locate_entities_boundary(numbered or domain, 1, at(1, 0))
        given = {
            "cells": {"cells": left},
            "interfaces": {"interfaces": [bpeg.Interface(left, right, ratio=2.0)]},
            "diffusion": {"diffusion": k},
            "facets": {"bcs": [bpeg.Dirichlet(0.0, wall)]},
        }
        common = {
            "diffusion": 1.0,
            "source": 1.0,
            "bcs": [bpeg.Dirichlet(0.0)],
            "bounds": (0, None),
        }
        return bpeg.Problem(domain, **common | given[what])

    assert len(up_to(250, build, first)) > 1
    with pytest.raises(ValueError, match="mean nothing on the next"):
        list(bpeg.adapt(lambda domain: build(domain, first), first, tolerance=1e-9, max_cells=250))


def heated(domain):
    return bpeg.Problem(domain, diffusion=1.0, source=1.0, bcs=[bpeg.Dirichlet(0.0)])


def test_a_list_that_runs_out_of_cells():
    with pytest.raises(bpeg.ConvergenceError, match="max_cells"):
        list(bpeg.adapt(heated, unit_mesh(1, 16), tolerance=1e-4, max_cells=70))


@pytest.mark.ranks(1, 2, slow=[2])
def test_a_fin_in_kelvin_gets_the_cells_of_one_above_zero():
    def last(air):
        def build(fin):
            terms = {"diffusion": 1e-3, "reaction": 1.0, "source": air}
            return bpeg.Problem(fin, bcs=[bpeg.Dirichlet(air + 1, at(0, 0))], **terms)

        return list(bpeg.adapt(build, unit_mesh(1, 4), tolerance=0.05))[-1]

    cold, warm = last(0.0), last(300.0)
    assert count(warm) == count(cold)
    assert warm.boundary_flux() == pytest.approx(-(1e-3**0.5), rel=0.005)
