"""Between one flux a facet and the flux space: lowest-order Raviart-Thomas, or in 1D P1 vectors.

On a curve or surface that space is broken into cells, because DOLFINx can join the normal
components of two cells only if they are oriented alike.
"""

from itertools import combinations

import numpy as np
import ufl
from dolfinx import fem, la

from bpeg_dolfinx.parallel.collective import Floats, Indices, max_norm
from bpeg_dolfinx.topology.grid import Grid, blocks


def flux_function(grid: Grid, facet_flux: Floats) -> fem.Function:
    """The field with these facet fluxes. Collective."""
    if not grid.partial:
        return _field(grid, facet_flux)
    # The rank that knows the flux through a facet of the rim need not own that facet.
    ours = np.zeros(facet_flux.size, dtype=bool)
    ours[grid.exterior] = grid.rim[grid.exterior]
    flux, rim = _field(grid, facet_flux * ~grid.rim), _field(grid, facet_flux * ours, add=True)
    flux.x.array[:] += rim.x.array
    return flux


def flux_in_cells(grid: Grid, facet_flux: Floats) -> fem.Function:
    """The flux on the owned cells, in a space that is quicker to integrate. Collective."""
    if grid.dim == 1 or grid.embedded:
        return flux_function(grid, facet_flux)
    flux = grid.spaces.function(grid.spaces.broken_flux, "flux")
    facet_flux = _unweighted(grid, facet_flux)
    values, unit = flux.x.array.reshape(-1, len(grid.facets)), _unit(grid)[:, None]
    for block in blocks(grid.cells.owned):
        values[block] = (grid.outflows(facet_flux, block) * unit * (1 - 2 * grid.mirrored[block])).T
    return flux


def _unweighted(grid: Grid, facet_flux: Floats) -> Floats:
    """The totals include the radial weight, and a field does not. Nothing crosses the axis."""
    if not grid.radial:
        return facet_flux
    radius = grid.x[0, grid.side_vertices(grid.first)].mean(axis=0)
    on_axis = radius <= 1e-12 * max_norm(grid.comm, grid.x[0])
    return facet_flux / np.where(on_axis, np.inf, grid.weight_at(radius))


def _field(grid: Grid, facet_flux: Floats, *, add: bool = False) -> fem.Function:
    flux, facet_flux = grid.spaces.function(grid.spaces.flux, "flux"), _unweighted(grid, facet_flux)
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
    if add:
        flux.x.scatter_reverse(la.InsertMode.add)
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
    """The sides that have degrees of freedom, the first last, and the sign of the flux there."""
    return [(-1, grid.second)] * grid.embedded + [(1, grid.first)]


def _unit(grid: Grid) -> Floats:
    """The degree of freedom of each side of the reference cell, for a flux of 1 out of it."""
    middles = grid.cell.vertices[grid.cell.on_side].mean(axis=1)
    basis = grid.spaces.flux.element.basix_element.tabulate(0, middles)[0]
    return 1 / np.round(np.einsum("iik,ik->i", basis, grid.cell.normals), 12)


def _basis(grid: Grid, sides: Indices) -> tuple[Indices, Floats]:
    """Each side's degree of freedom, and its values for a flux of 1 out of that side."""
    (side, cells), cell = grid.split_sides(sides), grid.cell
    dofs = grid.spaces.flux.dofmap.list.take(len(cell.on_side) * cells.astype(np.intp) + side)
    if grid.dim == 1:
        return dofs, grid.side_normals(sides).T
    unit = _unit(grid).take(side)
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
