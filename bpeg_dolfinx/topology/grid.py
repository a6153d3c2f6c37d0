"""The mesh as arrays: cells, facets and their geometry."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.geometry import BoundingBoxTree
from dolfinx.mesh import Mesh, exterior_facet_indices

from bpeg_dolfinx.native.library import kernels, prepare
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere, reduce, together
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.parallel.petsc_objects import lasting_comm
from bpeg_dolfinx.topology import validity
from bpeg_dolfinx.topology.cell import cell_of, cofactors
from bpeg_dolfinx.topology.facets import with_their_cells
from bpeg_dolfinx.topology.incidence import Incidence
from bpeg_dolfinx.topology.spaces import spaces_of


def blocks(count: int, size: int = 8192) -> Iterator[slice]:
    """Slices that cover `count` entries, short enough for temporaries to stay in the cache."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def listed(cells: slice | Indices) -> Indices:
    """A block or a list of cells, as the compiled loops take it."""
    if isinstance(cells, slice):
        return np.arange(cells.start or 0, cells.stop, dtype=np.int32)
    return np.ascontiguousarray(cells, np.int32)


def corner_sums(values: Floats) -> tuple[Floats, Floats]:
    """The sum over each cell's corners, and that of the magnitudes."""
    sums, magnitudes = np.empty(values.shape[1]), np.empty(values.shape[1])
    values = np.ascontiguousarray(values)
    kernels.corner_sums(sums.size, len(values), values, sums, magnitudes)
    return sums, magnitudes


class Grid(Incidence):
    """Geometry and connectivity of the local cells, ghosts included. Making one is collective.

    The cell is the last axis of every array, and vertices are numbered as the P1 space numbers
    them. A cell's facet `i` is a *side*, numbered `i * cells + cell`.
    Fluxes and jumps on a facet count out of its `first` side.

    Attributes:
        radial: The power of `x[0]` in the weight of integrals: 1, `2 pi r` or `4 pi r^2`.
        tree, flux_basis: For finding points and for making fluxes, once those are asked for.
        periods: The shifts between a point on a seam and its images, once those are asked for.
        embedded: Whether the mesh is a curve or surface in a space of more dimensions.
        periodic: Whether cells disagree on where some vertex lies, as across a seam they do.
        x: Coordinates, `(space, vertices)`; on a seam, one of the vertex's positions.
        nodes, node_x: The node at each corner of each cell, and their coordinates. Unless the mesh
            is periodic, those are the `plain` grid's vertices.
        volume: Of each cell.
        mirrored: Whether the map from the reference cell turns it over.
        facets: The facet of each side, `(sides, cells)`.
        first, second: The two sides of each facet; the same where only one cell is local.
        outward: +1 on first sides and -1 on second sides.
        exterior: The boundary facets of the owned cells.
        cut, rim: On a `CutGrid`, the facets that P1 may jump across; and those of them at which
            the unknown ends.
        partial, present_cells, present_vertices: Whether it does; its local cells; and the owned
            vertices of those.
    """

    cut: Any = None
    rim: Any = None
    periods: Any = None
    _kept: Any = None
    partial: bool = False
    present_cells: Any = np.True_
    present_vertices: Any = np.True_

    def __init__(self, mesh: Mesh, radial: int = 0) -> None:
        self.mesh, self.radial = mesh, radial
        self.tree: BoundingBoxTree | None = None
        self.flux_basis: list[tuple[int, slice, Indices, Floats]] = []
        self.comm = lasting_comm(mesh.comm)
        prepare(self.comm)
        self.dim: int = mesh.topology.dim
        self.cell, self.embedded = cell_of(mesh.basix_cell()), mesh.geometry.dim > self.dim
        d, topology = self.dim, mesh.topology
        topology.create_connectivity(d - 1, d)
        self.spaces = spaces_of(mesh)
        self.vertices = Ghosts(self.comm, self.spaces.p1.dofmap.index_map)
        self.cells = Ghosts(self.comm, topology.index_map(d))
        self.owned = slice(self.cells.owned)

        self.corners = self.spaces.p1.dofmap.list.T
        node = np.zeros(self.vertices.local, dtype=np.int32)
        node[self.corners.T] = nodes = mesh.geometry.dofmaps[0]
        self.x = np.ascontiguousarray(mesh.geometry.x.take(node, axis=0).T[: mesh.geometry.dim])
        self._geometry = mesh.geometry.x, mesh.geometry.x.copy()
        other = nodes != (chosen := node.take(self.corners.T))
        apart = mesh.geometry.x[nodes[other]] != mesh.geometry.x[chosen[other]]
        self.periodic = anywhere(self.comm, apart)
        self.nodes, self.node_x = self.corners, self.x
        if self.periodic:
            self.nodes = nodes.T
            self.node_x = np.ascontiguousarray(mesh.geometry.x.T[: mesh.geometry.dim])
        self.volume = np.empty(self.cells.local)
        self.mirrored = np.empty(self.cells.local, dtype=bool)
        with together(self.comm):
            validity.check_connections(mesh)
            for block in blocks(self.cells.local):
                self._measure(block)

        facets = topology.connectivity(d, d - 1).array.reshape(-1, len(self.cell.on_side))
        self.facets = np.ascontiguousarray(facets.T)
        facet_map = topology.index_map(d - 1)
        sides = np.arange(self.facets.size, dtype=np.int32)
        self.first = np.empty(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
        self.second = np.empty_like(self.first)
        self.first[self.facets.ravel()[::-1]] = sides[::-1]
        self.second[self.facets.ravel()] = sides
        self.outward = np.full(self.facets.shape, -1, dtype=np.int8)
        self.outward.ravel()[self.first] = 1
        self.exterior = with_their_cells(mesh, exterior_facet_indices(topology))

    def check_not_moved(self) -> None:
        """Refuse a mesh whose nodes have been changed in place. Collective."""
        if anywhere(self.comm, np.not_equal(*self._geometry)):
            raise ValueError(
                "mesh has been moved since the solver was made. Make a new solver on the moved "
                "mesh; for a body that deforms, state the problem on its fixed reference shape"
            )

    def _measure(self, block: slice) -> None:
        x, cell = self.corner_points(block), self.cell
        determinant, areas = cofactors(cell.edges(x, cell.centre[0]))
        validity.check_cells(cell, x, determinant, areas)
        self.mirrored[block] = determinant < 0
        self.volume[block] = np.abs(determinant) * cell.volume
        if not cell.simplex and (self.dim == 3 or self.embedded):
            points, weights = self._quadrature()
            self.volume[block] = weights @ self._determinants(points, x)

    def corner_points(self, cells: slice | Indices = slice(None)) -> Floats:
        """Where cells have their corners, `(space, corners, cells)`."""
        return self.node_x.take(self.nodes[:, cells], axis=1)

    def _determinants(self, points: Floats, x: Floats) -> Floats:
        return np.abs([cofactors(self.cell.edges(x, point))[0] for point in points])

    @property
    def plain(self) -> "Grid":
        """The grid without cuts."""
        return self

    def from_plain(self, values: np.ndarray) -> np.ndarray:
        """Values at its owned vertices, at each of their copies."""
        return values

    def mean_of_copies(self, values: Floats, chosen: Mask) -> Floats:
        """At the `chosen` owned vertices, the mean over the chosen copies of the same one."""
        return values

    def joined(self, chosen: Mask) -> "Grid":
        """With the `chosen` copies of each owned vertex as one. Collective."""
        return self

    def gathered(self, values: Floats) -> Floats:
        """On a `joined` grid, the sum over the copies that have become one."""
        return values if self._kept is None else np.bincount(self._kept, values, values.size)

    def to_copies(self, values: Floats) -> Floats:
        """On a `joined` grid, each copy gets the value of the vertex that it has become."""
        return values if self._kept is None else values[self._kept]

    def least_of_copies(self, values: Floats) -> Floats:
        """On a `joined` grid, the least over the copies that have become one."""
        if self._kept is not None:
            np.minimum.at(values := values.copy(), self._kept, values.copy())
        return values

    def filled(self, samples: Floats) -> Floats:
        """With a present cell's samples on the others, so that they pass any check. Collective."""
        return samples

    @property
    def mass_degree(self) -> int:
        """The quadrature degree for a product of two hat functions, with weight and Jacobian."""
        if self.embedded and not self.cell.simplex:
            return 7  # No rule is exact on a warped cell. This is the one that `u * dx` gets.
        return 2 + self.radial + (0 if self.cell.simplex else self.dim - 1)

    def _quadrature(self) -> tuple[Floats, Floats]:
        reference, weights = basix.make_quadrature(self.cell.type, self.mass_degree)
        return self.cell.hats(reference), weights / weights.sum()

    def weight_at(self, radius: Floats) -> Floats:
        """The weight of integrals under radial symmetry, for numbers or for UFL."""
        return 2 * np.pi * self.radial * radius**self.radial

    def weight(self, points: Floats, vertices: Indices) -> Floats:
        """The weight at points of the cells or facets with these vertices."""
        if not self.radial:
            return np.ones((1, 1))
        return self.weight_at(np.abs(points @ self.x[0, vertices]))

    def stretch(self, points: Floats) -> Floats:
        """The Jacobian at points of each cell, over its mean."""
        if self.cell.simplex:
            return np.ones((1, 1))
        stretch = np.empty((len(points), self.cells.local))
        for block in blocks(self.cells.local):
            stretch[:, block] = self._determinants(points, self.corner_points(block))
        return stretch / self.volume

    def density(self, points: Floats) -> Floats:
        """The radial weight times the `stretch`."""
        return self.weight(points, self.corners) * self.stretch(points)

    def hat_integrals(self) -> Floats:
        """The weighted integral of each hat function on each cell, `(corners, cells)`."""
        if self.cell.simplex and not self.radial:
            return np.broadcast_to(self.volume / self.cell.corners, self.corners.shape)
        return self._hat_integrals

    @cached_property
    def _hat_integrals(self) -> Floats:
        points, weights = self._quadrature()
        return points.T * weights @ self.density(points) * self.volume

    @cached_property
    def measure(self) -> Floats:
        """The weighted volume of each cell."""
        return self.hat_integrals().sum(axis=0) if self.radial else self.volume

    @property
    def present_measure(self) -> Floats:
        """The weighted volume of each owned cell, and 0 where the unknown is absent."""
        return (self.measure * self.present_cells)[self.owned]

    @cached_property
    def vertex_measure(self) -> Floats:
        """The weighted integral of each owned vertex's hat function. Collective."""
        return self.add_corners(self.hat_integrals())

    def normals_of(self, cells: slice | Indices) -> Floats:
        """Outward normals as long as their facet is large, `(sides, space, cells)`.

        On a curve or surface they are tangent to the cell.
        """
        if self.cell.simplex and self.dim > 1 and not self.embedded:
            chosen = listed(cells)
            normals = np.empty((self.dim + 1, self.dim, chosen.size))
            kernels.simplex_normals(
                chosen.size, chosen, self.dim, self.nodes.T,
                self.mirrored, self.node_x.shape[1], self.node_x, normals,
            )  # fmt: skip
            return normals
        cell, x = self.cell, self.corner_points(cells)
        sign = np.where(self.mirrored[cells], -1.0, 1.0)
        if cell.simplex:
            return np.tensordot(cell.normals, cofactors(cell.edges(x, cell.centre[0]))[1] * sign, 1)
        middles = np.eye(cell.corners)[cell.on_side].mean(axis=1)
        areas = (cofactors(cell.edges(x, middle))[1] for middle in middles)
        pairs = zip(cell.normals, areas, strict=True)
        return np.array([np.tensordot(*pair, 1) for pair in pairs]) * sign

    def corner_normals(self, cells: slice | Indices) -> Floats:
        """The normals at each corner of each side, `(sides, its corners, space, cells)`."""
        cell = self.cell
        if cell.facet.simplex and (cell.simplex or not self.embedded):
            normals = self.normals_of(cells)
            return np.broadcast_to(normals[:, None], (*cell.on_side.shape, *normals.shape[1:]))
        x, sign = self.corner_points(cells), np.where(self.mirrored[cells], -1.0, 1.0)
        areas = np.array([cofactors(cell.edges(x, corner))[1] for corner in np.eye(cell.corners)])
        return np.einsum("sk,sikgn->sign", cell.normals, areas[cell.on_side]) * sign

    def side_normals(self, sides: Indices) -> Floats:
        """The normals of some sides, `(space, sides)`."""
        side, cells = self.split_sides(sides)
        normals = np.empty((len(self.x), cells.size))
        for block in blocks(cells.size):
            every = self.normals_of(cells[block])
            normals[:, block] = every[side[block], :, np.arange(every.shape[-1])].T
        return normals

    def neighbours(self, facets: slice = slice(None)) -> tuple[Indices, Indices]:
        """The cells of each facet's first and second side."""
        return self.split_sides(self.first[facets])[1], self.split_sides(self.second[facets])[1]

    def across(self) -> Indices:
        """The cell beyond each side of the owned cells; on the boundary, the cell itself."""
        cells = np.arange(self.cells.owned, dtype=np.int32)
        return np.add(*self.neighbours())[self.facets[:, self.owned]] - cells

    def facet_areas(self) -> Floats:
        """The measure of each facet."""
        if self.dim == 2:
            return self.mesh.h(1, np.arange(self.first.size, dtype=np.int32))
        area = np.empty(self.first.size)
        for block in blocks(self.cells.local):
            normals = self.normals_of(block)
            area[self.facets[:, block]] = np.sqrt(np.einsum("ikn,ikn->in", normals, normals))
        return area

    @cached_property
    def cell_size(self) -> Floats:
        """`h_T`: the diameter of each cell."""
        return self.mesh.h(self.dim, np.arange(self.cells.local, dtype=np.int32))

    def widths(self) -> Floats:
        """About how wide each cell is in its narrowest direction."""
        return self.volume / self.cell_size ** (self.dim - 1)

    @cached_property
    def vertex_order(self) -> Indices:
        """The mesh's global number of each vertex, by which DOLFINx orients facets."""
        topology = self.mesh.topology
        local = np.zeros(self.vertices.local, dtype=np.int32)
        local[self.spaces.p1.dofmap.list.ravel()] = topology.connectivity(self.dim, 0).array
        return topology.index_map(0).local_to_global(local)

    @cached_property
    def cells_across(self) -> float:
        """About how many cells a line across the mesh meets."""
        return float(self.mesh.topology.index_map(0).size_global ** (1 / self.dim))

    def diameter(self) -> float:
        """The diagonal of the bounding box. Collective."""
        x = self.node_x
        ends = [*x.max(axis=1, initial=-np.inf), *-x.min(axis=1, initial=np.inf)]
        return float(np.linalg.norm(reduce(self.comm, ends, MPI.MAX).reshape(2, -1).sum(axis=0)))

    def split_sides(self, sides: Indices) -> tuple[Indices, Indices]:
        """The number within its cell, and the cell, of each side."""
        side = sides // max(self.cells.local, 1)  # Several times faster than a remainder
        return side, sides - side * self.cells.local

    def entities(self, sides: Indices) -> Indices:
        """Sides as DOLFINx lists them: rows of a cell and its local facet."""
        return np.stack(self.split_sides(sides)[::-1], axis=1, dtype=np.int32)

    def _side_corners(self, sides: Indices) -> Indices:
        """The corners of sides, numbered one cell after another."""
        side, cells = self.split_sides(sides)
        return self.cell.on_side.T.take(side, axis=1) + self.cell.corners * cells.astype(np.intp)

    def side_vertices(self, sides: Indices) -> Indices:
        """The vertices of sides, `(their corners, sides)`, in their cell's order."""
        return self.corners.T.take(self._side_corners(sides))

    def side_points(self, sides: Indices) -> Floats:
        """Where their cells have those vertices, `(space, their corners, sides)`."""
        return self.node_x.take(self.nodes.T.take(self._side_corners(sides)), axis=1)

    def on_sides(self, sides: Indices) -> Mask:
        """Marks the owned vertices of the sides that any rank gives. Collective."""
        return self.add_up(self.side_vertices(sides), np.ones(1)) > 0

    def facet_vertices(self, facets: Indices | slice) -> Indices:
        """The vertices of facets, in the order that both their cells agree on."""
        return self.corners.T.take(self._agreed_corners(self.first[facets]))

    def facet_nodes(self, sides: Indices) -> Indices:
        """The nodes that sides have at their `facet_vertices`."""
        return self.nodes.T.take(self._agreed_corners(sides))

    def _agreed_corners(self, sides: Indices) -> Indices:
        corners = self._side_corners(sides)
        numbers = self.vertex_order[self.corners.T.take(corners)]
        if self.cell.facet.simplex:
            return np.take_along_axis(corners, np.argsort(numbers, axis=0), 0)
        # The lowest, its lower neighbour, its other neighbour, and the one opposite.
        order = numbers.argmin(axis=0) ^ np.arange(4)[:, None]
        swapped = np.greater(*np.take_along_axis(numbers, order[1:3], 0))
        return np.take_along_axis(corners, np.where(swapped, order[[0, 2, 1, 3]], order), 0)

    def facet_mean(self, cell_values: Floats) -> Floats:
        """The mean over each facet's cells. One value for all cells stays one value."""
        if cell_values.size == 1:
            return cell_values
        mean = np.empty(self.first.size)
        for block in blocks(mean.size, 32768):
            a, b = self.neighbours(block)
            mean[block] = 0.5 * (cell_values.take(a) + cell_values.take(b))
        return mean

    def outflows(self, facet_flux: Floats, cells: slice | Indices | None = None) -> Floats:
        """What leaves cells (by default all owned ones) through each side, `(sides, cells)`."""
        cells = self.owned if cells is None else cells
        return facet_flux.take(self.facets[:, cells]) * self.outward[:, cells]
