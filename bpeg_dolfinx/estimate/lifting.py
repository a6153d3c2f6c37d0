"""The share of Dirichlet data that the P1 part does not meet: the energy of an extension of it."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import create_submesh

from bpeg_dolfinx.estimate.margins import Margins
from bpeg_dolfinx.estimate.probing import DEGREE, EQUISPACED, ROUND_OFF, Probed, nodes, probed
from bpeg_dolfinx.estimate.restored import Restored
from bpeg_dolfinx.estimate.walls import areas_and_weights, robin_coefficient
from bpeg_dolfinx.estimate.weights import Weights
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, max_norm
from bpeg_dolfinx.sampling.quadrature import chosen_degree
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.snapshot import Term
from bpeg_dolfinx.topology.grid import Grid

_MET = 1e-14
"""Data that is this near to the solution, over its largest value, needs no lifting."""


def lifted(restored: Restored, weights: Weights, margins: Margins) -> tuple[Floats | float, str]:
    """That energy on each owned cell; and why the estimate is no bound, if so. Collective."""
    grid, walls = restored.grid, restored.record.dirichlet
    if not walls:
        return 0.0, ""
    facets = grid.facets.take(np.concatenate([place.sides for place, _ in walls]))
    data = Probed(
        *map(np.hstack, zip(*(vars(_data(restored, *w)).values() for w in walls), strict=True))
    )
    hats = nodes(grid.cell.facet)
    gap = data.values - hats @ restored.u.x.array[grid.facet_vertices(facets)]
    missing = anywhere(grid.comm, np.isnan(gap))
    size = max_norm(grid.comm, restored.u.x.array)
    gap = np.where(np.abs(gap) > _MET * size, gap, 0.0)
    energy, jumps = 0 * grid.measure[grid.owned], gap[:0]
    if anywhere(grid.comm, gap):
        # In 3D, a facet that is met may share an edge with one that is not.
        uneven = gap.any(axis=0) | (grid.dim == 3)
        energy, jumps = _energy(restored, weights, facets[uneven], gap[:, uneven])
    at_vertices, doubt = gap[hats.max(axis=1) > 1 - 1e-9], ""
    if missing:
        doubt = "the Dirichlet data has no value between the vertices"
    elif anywhere(
        grid.comm, any((abs(v) > ROUND_OFF * size).any() for v in (at_vertices, jumps, data.jump))
    ):
        doubt = "the Dirichlet data jumps, or is too steep for its facets"
    off = np.broadcast_to(margins.off, grid.cells.local)[grid.owned]
    rest = _of_the_rest(grid, margins, facets, data)
    return (np.sqrt(np.abs(energy) * (1 + off)) + np.sqrt(rest)) ** 2, doubt


def _data(restored: Restored, place: Place, kept: Term | Probed) -> Probed:
    if isinstance(kept, Probed):
        return kept
    return probed(Datum("value", kept.in_form(restored.fields), restored.grid.mesh), place)


def _of_the_rest(grid: Grid, margins: Margins, facets: Indices, data: Probed) -> Floats:
    """The energy of what the polynomials leave: twice what it could have in a half-space."""
    sides, cells = grid.first[facets], grid.split_sides(grid.first[facets])[1]
    k, mu = (
        np.broadcast_to(v[1], grid.cells.local)[cells]
        for v in (margins.diffusion, margins.reaction)
    )
    area, weight = areas_and_weights(grid, sides)
    width, height = area / grid.cell_size[cells] ** (grid.dim - 2), grid.volume[cells] / area
    energy = k * data.rest * data.slope / width + (k / height + np.sqrt(k * mu)) * data.rest**2
    return np.bincount(cells, 2 * energy * area * weight, grid.cells.owned)


def _energy(
    restored: Restored, weights: Weights, facets: Indices, gap: Floats
) -> tuple[Floats, Floats]:
    """Of the Lagrange function that is `gap` at the nodes on these facets, and otherwise zero.

    Also what that function misses of the `gap`, where two facets disagree.
    """
    grid, cell, vertices = restored.grid, restored.grid.cell, restored.grid.facet_vertices(facets)
    around = grid.cells_around(grid.on_sides(grid.first[facets]))
    around = around[np.broadcast_to(grid.present_cells, grid.cells.local)[around]].astype(np.int32)
    layer, to_parent, *_ = create_submesh(grid.mesh, grid.dim, around)
    element = basix.ufl.element("Lagrange", cell.type, DEGREE, EQUISPACED)
    space = fem.functionspace(layer, element)

    # A node is known by its reference coordinates, which are multiples of 1 / degree.
    digits = DEGREE * (DEGREE + 1) ** np.arange(grid.dim)
    number = np.zeros((DEGREE + 1) ** grid.dim, dtype=int)
    number[np.rint(element.basix_element.points @ digits).astype(int)] = np.arange(element.dim)
    cells = grid.split_sides(grid.first[facets])[1]
    corners = (grid.corners[:, None, cells] == vertices).argmax(axis=0)
    local = number[np.rint(nodes(cell.facet) @ (cell.vertices @ digits)[corners]).astype(int)]
    dofs = space.dofmap.list[to_parent.sub_topology_to_topology(cells, inverse=True), local]

    w = fem.Function(space)
    count = w.copy()
    for function, values in ((w, gap), (count, 1.0)):
        np.add.at(function.x.array, dofs, values)
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
    w.x.array[:] /= np.maximum(count.x.array, 1.0)

    v, weight = ufl.TestFunction(grid.spaces.dg0), restored.weight
    energy = weight * ufl.dot(weights.diffusion * ufl.grad(w), ufl.grad(w))
    energy += weights.reaction * w**2
    degree = chosen_degree(grid.dim, 2 * DEGREE + grid.mass_degree, None)
    owned = [(1, around[around < grid.cells.owned])]
    form = energy * v * ufl.dx(1, domain=grid.mesh, subdomain_data=owned, degree=degree)
    if grid.dim == 3:  # It reaches a Robin facet along their common edge.
        sides = grid.entities(grid.first[restored.record.natural])
        sides = sides[np.isin(sides[:, 0], around)].ravel()
        near = restored.data.ds(1, subdomain_data=[(1, sides)])
        form += robin_coefficient(restored) * w**2 * v * near
    found = fem.assemble_vector(restored.compiled(form, to_parent)).array[grid.owned].copy()
    return found, w.x.array[dofs] - gap
