"""All four blocks of `a_h`, assembled from the UFL form. The split solver never needs them."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.mesh import meshtags
from petsc4py import PETSc

from bpeg_dolfinx.scheme import forms
from bpeg_dolfinx.scheme.blocks import Penalty
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.fields import Fields


def assemble_blocks(c: Coefficients, penalty: Penalty) -> list[list[PETSc.Mat]]:
    """`[[A11, A10], [A01, A00]]` on all vertices, Dirichlet ones too. Collective."""
    grid, boundary = c.grid, c.boundary
    mesh, fields = grid.mesh, Fields(grid)
    numbers = (
        penalty.gamma,
        penalty.beta,
        penalty.length,
        penalty.h_floor(grid, grid.facet_sizes()[1]),
    )
    gamma, beta, length, h_floor = (fem.Constant(mesh, float(number)) for number in numbers)
    mu = fields.cellwise("mean mu", c.mean_reaction)
    speed = fields.cellwise("speed", np.zeros(1) if c.flow is None else c.flow.speed)
    walls = meshtags(mesh, grid.dim - 1, np.sort(boundary.dirichlet_facets), 1)
    space = ufl.MixedFunctionSpace(grid.spaces.p1, grid.spaces.dg0)
    form = forms.bilinear_form(
        fields.form_data(c),
        forms.PenaltyData(gamma, beta, length, h_floor, mu, speed),
        ufl.TrialFunctions(space),
        ufl.TestFunctions(space),
        ufl.Measure("ds", domain=mesh, subdomain_data=walls)(1),
    )
    blocks = [[assemble_matrix(fem.form(a)) for a in row] for row in ufl.extract_blocks(form)]

    # The Robin term <coefficient (w1 + w0), v1 + v0>, from the facets' own quadrature.
    local = boundary.robin_matrices(c.robin)
    cell_dofs = grid.spaces.dg0.dofmap.list[boundary.cells].T
    dofs = (boundary.vertices, np.broadcast_to(cell_dofs, boundary.vertices.shape))
    for i, j in np.ndindex(2, 2):
        rows, columns = np.broadcast_arrays(dofs[i][:, None], dofs[j][None])
        if local.size:
            triples = [a.reshape(-1, 1).astype(PETSc.IntType) for a in (rows, columns)]
            blocks[i][j].setValuesLocalRCV(*triples, local.reshape(-1, 1), PETSc.InsertMode.ADD)
        blocks[i][j].assemble()
    return blocks
