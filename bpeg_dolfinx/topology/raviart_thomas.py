"""Between one flux a facet and the flux space: lowest-order Raviart-Thomas, or in 1D P1 vectors.

On a curve or surface that space is broken into cells, because DOLFINx can join the normal
components of two cells only if they are oriented alike.
"""

from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem

from bpeg_dolfinx.parallel.collective import Floats, Indices, max_norm
from bpeg_dolfinx.topology.grid import Grid, blocks


def flux_function(grid: Grid, facet_flux: Floats) -> fem.Function:
    """The field with these facet fluxes. Collective."""
    flux = grid.spaces.function(grid.spaces.flux, "flux")
    if grid.radial:
        # The totals include the weight, and the field does not. Nothing crosses the axis.
        radius = grid.x[0, grid.side_vertices(grid.first)].mean(axis=0)
        on_axis = radius <= 1e-12 * max_norm(grid.comm, grid.x[0])
        facet_flux = facet_flux / np.where(on_axis, np.inf, grid.weight_at(radius))
    values = flux.x.array.reshape(-1, grid.spaces.flux.dofmap.bs)
    grid.flux_basis = grid.flux_basis or [
        (sign, block, *_basis(grid, sides[block]))
        for sign, sides in _sides(grid)
        for block in blocks(sides.size, 32768)
    ]
    for sign, block, dofs, unit in grid.flux_basis:
        if values.shape[1] == 1:
            flux.x.array.put(dofs, unit[:, 0] * (sign * facet_flux[block]))
        else:
            values[dofs] = unit * (sign * facet_flux[block])[:, None]
    flux.x.scatter_forward()
    return flux


def on_own_facet(grid: Grid) -> ufl.core.expr.Expr:
    """A test function that is constant on one facet and zero on the others."""
    normal = ufl.dot(ufl.TestFunction(grid.spaces.flux), ufl.FacetNormal(grid.mesh))
    if not grid.cell.simplex:
        return normal * ufl.classes.FacetJacobianDeterminant(grid.mesh)
    return normal * ufl.FacetArea(grid.mesh) if grid.dim > 1 else normal


def facet_values(grid: Grid, tested: Floats, facets: Indices | slice) -> Floats:
    """The integrals over facets, from a vector that was assembled with `on_own_facet`."""
    tested, values = tested.reshape(-1, grid.spaces.flux.dofmap.bs), np.zeros(1)
    for sign, sides in _sides(grid):
        dofs, unit = _basis(grid, sides[facets])
        once = sign > 0 or grid.first[facets] != grid.second[facets]
        values = values + sign * once * (tested[dofs] * unit).sum(axis=1)
    return values


def _sides(grid: Grid) -> list[tuple[int, Indices]]:
    """Those that have degrees of freedom, the first last, and how the facet's flux counts there."""
    return [(-1, grid.second)] * grid.embedded + [(1, grid.first)]


def _basis(grid: Grid, sides: Indices) -> tuple[Indices, Floats]:
    """Each side's degree of freedom, and its values for a flux of 1 out of that side."""
    (side, cells), cell = grid.split_sides(sides), grid.cell
    dofs = grid.spaces.flux.dofmap.list.take(len(cell.on_side) * cells.astype(np.intp) + side)
    if grid.dim == 1:
        return dofs, grid.side_normals(sides).T
    middles = cell.vertices[cell.on_side].mean(axis=1)
    basis = grid.spaces.flux.element.basix_element.tabulate(0, middles)[0]
    unit = 1 / np.round(np.einsum("iik,ik->i", basis, cell.normals), 12)
    unit = unit.take(side)
    if grid.embedded:
        return dofs, unit[:, None]
    # A basis function is turned over by a mirrored cell, and by a facet whose vertices the cell
    # lists the other way round than their global order does.
    turned, order = grid.mirrored.take(cells), grid.vertex_order.take(grid.side_vertices(sides))
    if cell.facet.simplex:
        for a, b in combinations(order, 2):
            turned ^= a > b
    else:
        cycle, columns = order[[0, 1, 3, 2]], np.arange(cells.size)
        lowest = cycle.argmin(axis=0)
        turned ^= cycle[lowest - 3, columns] > cycle[lowest - 1, columns]
    return dofs, (unit * (1 - 2 * turned.view(np.int8)))[:, None]
