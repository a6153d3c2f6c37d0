"""The share of Dirichlet data that the P1 part does not meet: the energy of an extension of it."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import create_submesh

from bpeg_dolfinx.estimate.record import LIFTING_DEGREE, probed, probes
from bpeg_dolfinx.estimate.restored import Restored
from bpeg_dolfinx.estimate.walls import robin_coefficient
from bpeg_dolfinx.estimate.weights import Weights
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, max_norm
from bpeg_dolfinx.sampling.quadrature import chosen_degree
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.snapshot import Term
from bpeg_dolfinx.topology.cell import Cell

_EQUISPACED = basix.LagrangeVariant.equispaced

_NO_POLYNOMIAL, _STEEP = 0.1, 0.45
"""Data jumps within a facet if a polynomial misses it by the first share of the largest gap, and it
leaves the straight line by the second share of its range. A root does only the former."""


def lifted(restored: Restored, weights: Weights) -> tuple[Floats | float, str]:
    """That energy on each owned cell; and why the estimate is no bound, if so. Collective."""
    grid, walls = restored.grid, restored.record.dirichlet
    if grid.dim == 1 or not walls:
        return 0.0, ""
    nodes, between = probes(grid.cell.facet)
    facets = grid.facets.take(np.concatenate([place.sides for place, _ in walls]))
    data = np.hstack([_data(restored, *wall) for wall in walls])
    vertices = grid.facet_vertices(facets)
    gap = data - np.vstack([nodes, between]) @ restored.u.x.array[vertices]
    missing = anywhere(grid.comm, np.isnan(gap))
    doubt = "the Dirichlet data has no value between the vertices" * missing
    round_off = restored.record.rtol * max_norm(grid.comm, restored.u.x.array)
    gap = np.where(np.abs(gap) > round_off, gap, 0.0)
    if not anywhere(grid.comm, gap):
        return 0.0, doubt

    at_nodes, checks = np.split(gap, [len(nodes)])
    misfit = np.abs(_interpolation(grid.cell.facet) @ at_nodes - checks).max(axis=0)
    inside = misfit > _NO_POLYNOMIAL * max_norm(grid.comm, gap)
    inside &= np.abs(gap).max(axis=0) > _STEEP * np.ptp(data, axis=0)
    if anywhere(grid.comm, inside.any() or at_nodes[nodes.max(axis=1) > 1 - 1e-9].any()):
        doubt = "the Dirichlet data jumps"
    uneven = at_nodes.any(axis=0)
    return _energy(restored, weights, facets[uneven], at_nodes[:, uneven]), doubt


def _data(restored: Restored, place: Place, kept: Term | Floats) -> Floats:
    grid = restored.grid
    if not isinstance(kept, np.ndarray):
        kept = probed(Datum("value", kept.in_form(restored.fields), grid.mesh), place)
    points = sum(map(len, probes(grid.cell.facet)))
    return np.broadcast_to(kept, (points, np.asarray(place.sides).size))


def _interpolation(facet: Cell) -> Floats:
    """From the nodes to the points between them."""
    element = basix.create_element(basix.ElementFamily.P, facet.type, LIFTING_DEGREE, _EQUISPACED)
    nodes, between = (element.tabulate(0, facet.reference(x))[0, ..., 0] for x in probes(facet))
    return between @ np.linalg.inv(nodes)


def _energy(restored: Restored, weights: Weights, facets: Indices, gap: Floats) -> Floats:
    """Of the Lagrange function that is `gap` at the nodes on these facets, and otherwise zero."""
    grid, cell, vertices = restored.grid, restored.grid.cell, restored.grid.facet_vertices(facets)
    around = grid.cells_around(grid.on_sides(grid.first[facets]))
    around = around[np.broadcast_to(grid.present_cells, grid.cells.local)[around]].astype(np.int32)
    layer, to_parent, *_ = create_submesh(grid.mesh, grid.dim, around)
    element = basix.ufl.element("Lagrange", cell.type, LIFTING_DEGREE, _EQUISPACED)
    space = fem.functionspace(layer, element)

    # A node is known by its reference coordinates, which are multiples of 1 / degree.
    digits = LIFTING_DEGREE * (LIFTING_DEGREE + 1) ** np.arange(grid.dim)
    number = np.zeros((LIFTING_DEGREE + 1) ** grid.dim, dtype=int)
    number[np.rint(element.basix_element.points @ digits).astype(int)] = np.arange(element.dim)
    cells = grid.split_sides(grid.first[facets])[1]
    corners = (grid.corners[:, None, cells] == vertices).argmax(axis=0)
    nodes = number[np.rint(probes(cell.facet)[0] @ (cell.vertices @ digits)[corners]).astype(int)]
    dofs = space.dofmap.list[to_parent.sub_topology_to_topology(cells, inverse=True), nodes]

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
    degree = chosen_degree(grid.dim, 2 * LIFTING_DEGREE + grid.mass_degree, None)
    owned = [(1, around[around < grid.cells.owned])]
    form = energy * v * ufl.dx(1, domain=grid.mesh, subdomain_data=owned, degree=degree)
    if grid.dim == 3:  # It reaches a Robin facet along their common edge.
        sides = grid.entities(grid.first[restored.record.natural])
        sides = sides[np.isin(sides[:, 0], around)].ravel()
        near = restored.data.ds(1, subdomain_data=[(1, sides)])
        form += robin_coefficient(restored) * w**2 * v * near
    return fem.assemble_vector(restored.compiled(form, to_parent)).array[grid.owned].copy()
