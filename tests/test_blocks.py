"""The fast, facet-by-facet blocks equal the UFL form that defines the scheme."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from support import COMM, at, jittered, peak

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.scheme import forms
from bpeg_dolfinx.scheme.blocks import FacetBlocks, Penalty
from bpeg_dolfinx.scheme.coupled import assemble_blocks
from bpeg_dolfinx.scheme.discretisation import Discretisation
from bpeg_dolfinx.scheme.fields import Fields
from bpeg_dolfinx.scheme.flux import imbalance
from bpeg_dolfinx.scheme.p1_block import P1Assembler
from bpeg_dolfinx.solvers.step_two import CellProblem


def times(matrix, values):
    x, y = matrix.createVecs()
    x.array[:] = values
    matrix.mult(x, y)
    return y.array.copy()


def assert_same(fast, defined):
    assert peak(abs(fast - defined)) < 1e-12 * peak(abs(defined))


def rich_problem(dim, moving):
    """Rough tensor diffusion, varying reaction, a compressing flow and every condition."""
    domain = jittered(dim, (7, 4, 3)[dim - 1])
    x = ufl.SpatialCoordinate(domain)
    tensor = np.eye(dim) + 0.3 * np.arange(1, dim + 1)[:, None] * np.arange(1, dim + 1)
    robin = 1 + x[dim - 1] ** 2
    bcs = [bpeg.Dirichlet(0.0, at(0, 0)), bpeg.Robin(robin, 0.0, at(0, 1))]
    if dim > 1:
        bcs.append(bpeg.Neumann(0.0, lambda x: (x[1:dim] < 1e-9).any(axis=0)))
    problem = bpeg.Problem(
        domain,
        diffusion=lambda x: tensor.reshape(-1, 1) * np.exp(3 * np.sin(17 * x[0] + 5 * x[1])),
        reaction=lambda x: 50 * x[0] ** 2,
        velocity=(lambda x: 40 * (1 + np.sin(2 * x[:dim] + x[0]))) if moving else None,
        bcs=bcs,
        bounds=(None, None),
    )
    return problem, robin


@pytest.mark.parametrize(("dim", "moving"), [(1, True), (2, False), (2, True), (3, True)])
def test_fast_blocks_equal_the_ufl_form(dim, moving):
    discretisation = Discretisation(rich_problem(dim, moving)[0], None)
    grid, loads = discretisation.grid, discretisation.loads()
    c, penalty = discretisation.coefficients(loads), Penalty(3.0, 1.5, 0.7)
    (a11, a10), (a01, a00) = assemble_blocks(c, penalty)
    fast, p1 = FacetBlocks(c, penalty), P1Assembler(grid).assemble(c)
    random = np.random.default_rng(COMM.rank)
    u1, u0 = random.random(grid.vertices.owned), random.random(grid.cells.owned)
    free = np.setdiff1d(np.arange(u1.size), c.boundary.fixed)

    def cell_balance(u1, u0):
        nothing = np.zeros(grid.cells.owned)
        cells = CellProblem(c, loads.exchange, nothing, grid.vertices.extend(u1))
        return -imbalance(grid, *cells.terms(fast, grid.cells.extend(u0)), nothing)[0]

    assert_same(p1.multiply(u1), times(a11, u1))
    assert_same(p1.row_sums, times(a11, 1.0))
    assert_same(p1.column_sums, times(a11.copy().transpose(), 1.0))
    assert_same(fast.apply_a10(grid.cells.extend(u0))[free], times(a10, u0)[free])
    assert_same(cell_balance(u1, 0 * u0), times(a01, u1))
    assert_same(cell_balance(0 * u1, u0), times(a00, u0))
    diagonal, couplings = fast.a00()
    neighbours = grid.cells.extend(u0)[grid.across()]
    assert_same(diagonal * u0 - (couplings * neighbours).sum(axis=0), times(a00, u0))


def test_robin_term_equals_the_ufl_form():
    problem, robin = rich_problem(2, False)
    domain, discretisation = problem.mesh, Discretisation(problem, None)
    grid = discretisation.grid
    c = discretisation.coefficients(discretisation.loads())
    sides = [mesh.locate_entities_boundary(domain, 1, at(0, side)) for side in (0, 1)]
    facets, values = np.concatenate(sides), np.repeat([1, 2], [len(side) for side in sides])
    order = np.argsort(facets)
    tags = mesh.meshtags(domain, 1, facets[order], values[order].astype(np.int32))
    ds = ufl.Measure("ds", domain=domain, subdomain_data=tags)
    space, fields = ufl.MixedFunctionSpace(grid.spaces.p1, grid.spaces.dg0), Fields(grid)
    zero = fields.cellwise("zero", np.zeros(1))
    form = forms.bilinear_form(
        fields.form_data(c),
        forms.PenaltyData(3.0, 2, 1.0, zero, fields.cellwise("mean", c.mean_reaction), zero),
        ufl.TrialFunctions(space),
        ufl.TestFunctions(space),
        ds(1),
        robin=[(robin, ds(2))],
    )
    ours = assemble_blocks(c, Penalty(3.0, 2, 1.0))
    for i, j in np.ndindex(2, 2):
        defined = assemble_matrix(fem.form(ufl.extract_blocks(form)[i][j]))
        defined.assemble()
        u = np.random.default_rng(COMM.rank).random(defined.getLocalSize()[1])
        assert_same(times(ours[i][j], u), times(defined, u))
