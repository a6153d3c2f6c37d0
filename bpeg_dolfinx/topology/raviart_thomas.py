"""Between one flux a facet and the lowest-order Raviart-Thomas space; in 1D, the P1 vectors."""

from itertools import combinations

import basix
import numpy as np
import ufl
from dolfinx import fem

from bpeg_dolfinx.parallel.collective import Floats, Indices, max_norm
from bpeg_dolfinx.topology.grid import Grid, blocks


def flux_function(grid: Grid, facet_flux: Floats) -> fem.Function:
    """The field with these facet fluxes. Collective."""
    flux = grid.spaces.function(grid.spaces.flux, "flux")
    on_axis = (
        2 * np.pi * grid.radial * (1e-12 * max_norm(grid.comm, grid.x[0])) ** grid.radial
        if grid.radial
        else 0.0
    )
    for block in blocks(grid.first.size, 32768):
        dofs, outflow = _basis(grid, block)
        if grid.radial:
            # The totals include the weight, and the field does not. Nothing crosses the axis.
            weight = grid.weight(np.full((1, grid.dim), 1 / grid.dim), grid.facet_vertices(block))[
                0
            ]
            outflow = outflow * np.where(weight > on_axis, weight, np.inf)
        flux.x.array[dofs] = facet_flux[block] / outflow
    flux.x.scatter_forward()
    return flux


def on_own_facet(grid: Grid) -> ufl.core.expr.Expr:
    """A test function that is constant on one facet and zero on the others."""
    normal = ufl.dot(ufl.TestFunction(grid.spaces.flux), ufl.FacetNormal(grid.mesh))
    return normal * ufl.FacetArea(grid.mesh) if grid.dim > 1 else normal


def facet_values(grid: Grid, tested: Floats, facets: Indices | slice) -> Floats:
    """The integrals over facets, from a vector that was assembled with `on_own_facet`."""
    dofs, outflow = _basis(grid, facets)
    return tested[dofs] / outflow


def _basis(grid: Grid, facets: Indices | slice) -> tuple[Indices, Floats]:
    """Each facet's degree of freedom, and its basis function's flux out of the first side."""
    side, cells = grid.split_sides(grid.first[facets])
    dofs, turned = grid.spaces.flux.dofmap.list, grid.mirrored[cells]
    if grid.dim == 1:
        return dofs[cells, 1 - side], np.where(turned ^ (side == 1), -1.0, 1.0)
    element = grid.spaces.flux.element.basix_element
    slopes = element.tabulate(1, np.zeros((1, grid.dim)))[1:, 0]
    reference = np.einsum("kik->i", slopes) * basix.cell.volume(element.cell_type)
    # A basis function is turned over by a mirrored cell, and by each pair of its facet's
    # vertices that the cell lists against their global order.
    for a, b in combinations(grid.vertex_order[grid.corners[grid.others[side].T, cells]], 2):
        turned ^= a > b
    return dofs[cells, side], np.where(turned, -1.0, 1.0) * reference[side]
