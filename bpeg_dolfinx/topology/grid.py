"""The mesh as arrays: cells, facets and their geometry."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from math import factorial

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.geometry import BoundingBoxTree
from dolfinx.mesh import Mesh, exterior_facet_indices

from bpeg_dolfinx.parallel.collective import Floats, Indices, reduce, together
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.parallel.petsc_objects import lasting_comm
from bpeg_dolfinx.topology.facets import with_their_cells
from bpeg_dolfinx.topology.spaces import spaces_of

_FLAT = 1e-14
"""A cell is degenerate if its height is below this fraction of its size or its coordinates."""


def blocks(count: int, size: int = 8192) -> Iterator[slice]:
    """Slices that cover `count` entries, short enough for temporaries to stay in the cache."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def _cofactors(x: Floats) -> Floats:
    """`det J grad lambda_i` for `i >= 1`, from corners `(d, d + 1, cells)`; row 0 is left open."""
    d = x.shape[0]
    edges = (x[:, 1:] - x[:, :1]).swapaxes(0, 1)
    cofactors = np.empty((d + 1, d, x.shape[2]))
    if d == 1:
        cofactors[1] = 1.0
    elif d == 2:
        cofactors[1] = edges[1, 1], -edges[1, 0]
        cofactors[2] = -edges[0, 1], edges[0, 0]
    else:
        for i, k in np.ndindex(3, 3):
            a, b = edges[i - 2], edges[i - 1]
            cofactors[i + 1, k] = a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2]
    return cofactors


def _check_not_periodic(mesh: Mesh, nodes: Indices) -> None:
    """`nodes` has one geometry node for each vertex, at each corner of each cell."""
    x, own = mesh.geometry.x, mesh.geometry.dofmaps[0]
    other = nodes != own
    if (x[nodes[other]] != x[own[other]]).any():
        raise ValueError(
            "mesh is periodic: its cells disagree on where a vertex lies. That is not supported"
        )


class Grid:
    """Geometry and connectivity of the local cells, ghosts included. Making one is collective.

    The cell is the last axis of every array, and vertices are numbered as the P1 space numbers
    them. Facet `i` of a cell lies opposite its corner `i`; the pair is a *side*, numbered
    `i * cells + cell`. Fluxes and jumps on a facet count out of its `first` side.

    Attributes:
        radial: The power of `x[0]` in the weight of integrals: 1, `2 pi r` or `4 pi r^2`.
        tree: For finding points, once that has been asked for.
        x: Coordinates, `(d, vertices)`.
        corners: The vertices of each cell, `(d + 1, cells)`.
        volume: Of each cell.
        mirrored: Whether the map from the reference cell turns it over.
        facets: The facet of each side, `(d + 1, cells)`.
        first, second: The two sides of each facet; the same where only one cell is local.
        outward: +1 on first sides and -1 on second sides, `(d + 1, cells)`.
        exterior: The boundary facets of the owned cells.
        others: The corners on side `i`, which are also the sides at corner `i`, `(d + 1, d)`.
    """

    def __init__(self, mesh: Mesh, radial: int = 0) -> None:
        self.mesh, self.radial = mesh, radial
        self.tree: BoundingBoxTree | None = None
        self.comm: MPI.Intracomm = lasting_comm(mesh.comm)
        self.dim: int = mesh.topology.dim
        d, topology = self.dim, mesh.topology
        topology.create_connectivity(d - 1, d)
        self.spaces = spaces_of(mesh)
        self.vertices = Ghosts(self.comm, self.spaces.p1.dofmap.index_map)
        self.cells = Ghosts(self.comm, topology.index_map(d))
        self.owned = slice(self.cells.owned)

        self.corners = self.spaces.p1.dofmap.list.T
        node = np.zeros(self.vertices.local, dtype=np.intp)
        node[self.spaces.p1.dofmap.list] = mesh.geometry.dofmaps[0]
        self.x = np.ascontiguousarray(mesh.geometry.x[node, :d].T)
        self.volume = np.empty(self.cells.local)
        self.mirrored = np.empty(self.cells.local, dtype=bool)
        with together(self.comm):
            _check_not_periodic(mesh, node[self.spaces.p1.dofmap.list])
            for block in blocks(self.cells.local):
                self._measure(block)

        facets = topology.connectivity(d, d - 1).array.reshape(-1, d + 1)
        # An interval's facet i is its corner i, not the one opposite.
        self.facets = np.ascontiguousarray((facets[:, ::-1] if d == 1 else facets).T)
        facet_map = topology.index_map(d - 1)
        sides = np.arange(self.facets.size, dtype=np.int32)
        self.first = np.empty(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
        self.second = np.empty_like(self.first)
        self.first[self.facets.ravel()[::-1]] = sides[::-1]
        self.second[self.facets.ravel()] = sides
        self.outward = np.full(self.facets.shape, -1, dtype=np.int8)
        self.outward.ravel()[self.first] = 1
        self.exterior = with_their_cells(mesh, exterior_facet_indices(topology))
        self.others = np.array(list(combinations(range(d + 1), d))[::-1])

    def _measure(self, block: slice) -> None:
        x = self.x.take(self.corners[:, block], axis=1)
        cofactors = _cofactors(x)
        determinant = np.einsum("kn,kn->n", cofactors[1], x[:, 1] - x[:, 0])
        widest = np.abs(cofactors[1:]).max(axis=(0, 1))
        flat = ~(np.abs(determinant) > _FLAT * widest * np.abs(x).max(axis=(0, 1)))
        if flat.any():
            corners = x[:, :, np.argmax(flat)].T.tolist()
            raise ValueError(f"mesh has a degenerate cell, without volume, with corners {corners}")
        self.mirrored[block] = determinant < 0
        self.volume[block] = np.abs(determinant) / factorial(self.dim)

    def weight(self, points: Floats, vertices: Indices) -> Floats:
        """The weight at barycentric points of the simplices with these vertices."""
        if not self.radial:
            return np.ones((1, 1))
        return 2 * np.pi * self.radial * np.abs(points @ self.x[0, vertices]) ** self.radial

    def hat_integrals(self) -> Floats:
        """The weighted integral of each hat function on each cell, `(d + 1, cells)`."""
        if not self.radial:
            return np.broadcast_to(self.volume / (self.dim + 1), self.corners.shape)
        x, weights = basix.make_quadrature(self.mesh.basix_cell(), 1 + self.radial)
        points = np.column_stack([1 - x.sum(axis=1), x])
        return (
            points.T * (weights / weights.sum()) @ self.weight(points, self.corners) * self.volume
        )

    @cached_property
    def measure(self) -> Floats:
        """The weighted volume of each cell."""
        return self.hat_integrals().sum(axis=0) if self.radial else self.volume

    def normals_of(self, cells: slice | Indices) -> Floats:
        """Outward normals as long as their facet is large, `(d + 1, d, cells)`."""
        normals = _cofactors(self.x.take(self.corners[:, cells], axis=1))
        normals[1:] *= np.where(self.mirrored[cells], 1.0, -1.0) / factorial(self.dim - 1)
        normals[0] = -normals[1:].sum(axis=0)
        return normals

    def facet_normals(self, facets: Indices | slice) -> Floats:
        """Those of the facets' first sides, `(d, facets)`."""
        opposite, cells = self.split_sides(self.first[facets])
        normals = np.empty((self.dim, cells.size))
        for block in blocks(cells.size):
            sides = self.normals_of(cells[block])
            normals[:, block] = sides[opposite[block], :, np.arange(sides.shape[-1])].T
        return normals

    def neighbours(self) -> tuple[Indices, Indices]:
        """The cells of each facet's first and second side."""
        count = max(self.cells.local, 1)
        return self.first % count, self.second % count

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

    @cached_property
    def vertex_order(self) -> Indices:
        """The mesh's global number of each vertex, by which DOLFINx orients facets."""
        topology = self.mesh.topology
        local = np.zeros(self.vertices.local, dtype=np.int32)
        local[self.spaces.p1.dofmap.list.ravel()] = topology.connectivity(self.dim, 0).array
        return topology.index_map(0).local_to_global(local)

    @property
    def cells_across(self) -> float:
        """About how many cells a line across the mesh meets."""
        return float(self.mesh.topology.index_map(0).size_global ** (1 / self.dim))

    def diameter(self) -> float:
        """The diagonal of the bounding box. Collective."""
        reach = np.max(np.concatenate([self.x, -self.x]), axis=1, initial=-np.inf)
        return float(np.linalg.norm(reduce(self.comm, reach, MPI.MAX).reshape(2, -1).sum(axis=0)))

    def split_sides(self, sides: Indices) -> tuple[Indices, Indices]:
        """The opposite corner and the cell of each side."""
        return np.divmod(sides, max(self.cells.local, 1))

    def entities(self, sides: Indices) -> Indices:
        """Sides as DOLFINx lists them: rows of a cell and its local facet."""
        opposite, cells = self.split_sides(sides)
        return np.stack(
            [cells, 1 - opposite if self.dim == 1 else opposite], axis=1, dtype=np.int32
        )

    def facet_vertices(self, facets: Indices | slice) -> Indices:
        """The vertices of facets, `(d, facets)`, in the order that both their cells agree on."""
        opposite, cells = self.split_sides(self.first[facets])
        vertices = self.corners[self.others[opposite].T, cells]
        return np.take_along_axis(vertices, np.argsort(self.vertex_order[vertices], axis=0), 0)

    def facet_mean(self, cell_values: Floats) -> Floats:
        """The mean over each facet's cells. One value for all cells stays one value."""
        if cell_values.size == 1:
            return cell_values
        a, b = self.neighbours()
        return 0.5 * (cell_values[a] + cell_values[b])

    def outflows(self, facet_flux: Floats, cells: slice | None = None) -> Floats:
        """What leaves cells (by default all owned ones) through each side, `(d + 1, cells)`."""
        cells = cells or self.owned
        return facet_flux.take(self.facets[:, cells]) * self.outward[:, cells]

    def add_up(self, vertices: Indices, values: Floats) -> Floats:
        """The sum, at each owned vertex, of what all ranks give to it. Collective."""
        sums = np.zeros(self.vertices.local)
        for where, what in zip(vertices, np.broadcast_to(values, vertices.shape), strict=True):
            np.add.at(sums, where, what)
        return self.vertices.collect(sums)

    def add_corners(self, values: Floats) -> Floats:
        """The sum over the cells around each owned vertex of corner values. Collective."""
        return self.add_up(self.corners[:, self.owned], values[..., self.owned])

    def patch_max(self, values: Floats) -> Floats:
        """The largest value on the cells, or corners, around each owned vertex. Collective.

        DOLFINx ghosts cells across facets only, so a rank does not see every cell around a vertex
        that it owns. Each rank reduces over its own cells, and the owner over the ranks.
        """
        extreme, corners = np.full(self.vertices.local, -np.inf), self.corners[:, self.owned]
        values = np.broadcast_to(values[..., self.owned], corners.shape)
        for where, what in zip(corners, values, strict=True):
            np.maximum.at(extreme, where, what)
        return self.vertices.collect(extreme, MPI.MAX)

    def patch_min(self, values: Floats) -> Floats:
        """Likewise the smallest. Collective."""
        return -self.patch_max(-values)

    def at_corners(self, values: Floats) -> Floats:
        """Values at the owned vertices, as each local cell sees them. Collective."""
        return self.vertices.extend(values)[self.corners]
