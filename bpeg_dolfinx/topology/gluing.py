"""A periodic mesh: its topology is glued, and each cell keeps its corners where they were."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import cpp
from dolfinx.mesh import Mesh, create_geometry, create_mesh

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.parallel.collective import Floats, Indices, together
from bpeg_dolfinx.parallel.ghosts import Fetch
from bpeg_dolfinx.topology.facets import agreed
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.pairing import Pairing, Walls, check_long_enough, paired
from bpeg_dolfinx.topology.refinement import Remeshing
from bpeg_dolfinx.topology.spaces import cell_by_cell


class Gluing(Remeshing):
    """Makes one facet of the boundary facets that differ by a shift. All of it is collective.

    Args:
        grid: The mesh.
        shifts: `(count, space)`.
        partitioner: Distributes the result anew, with ghost cells across the seams too.
    """

    def __init__(self, grid: Grid, shifts: Floats, partitioner: Callable) -> None:
        self._grid, old, comm = grid, grid.mesh, grid.comm
        vertices, x = _merged_corners(grid, shifts)
        element = old.ufl_domain().ufl_coordinate_element()
        nowhere = np.zeros((grid.vertices.owned, len(x)))
        glued = create_mesh(old.comm, vertices.T, ufl.Mesh(element), nowhere, partitioner)
        self._from_parents = Fetch(comm, grid.cells.owned, glued.topology.original_cell_index)

        # The numbers of the input stay, so that they do not depend on the number of ranks.
        cells = self.inherited(old.topology.original_cell_index).astype(np.int64)
        glued.topology._cpp_object.original_cell_index = cells
        nodes = self.inherited(old.geometry.input_global_indices[old.geometry.dofmaps[0].T])
        geometry = create_geometry(
            *cell_by_cell(glued, grid.cell.corners),
            old.geometry.cmaps[0],
            np.ascontiguousarray(self._from_parents(x).T).reshape(-1, len(x)),
            nodes.T.astype(np.int64).ravel(),
        )
        whole = cpp.mesh.Mesh_float64(old.comm, glued.topology._cpp_object, geometry._cpp_object)
        self.mesh = Mesh(whole, ufl.Mesh(element))

    def facets(self, facets: Indices) -> Indices:
        # On a seam, the side that is listed may be one that this rank does not have.
        listed = agreed(self.mesh, self._grid.dim - 1, self._sides()[self._marked(facets)])
        return np.flatnonzero(listed).astype(np.int32)


def _merged_corners(grid: Grid, shifts: Floats) -> tuple[Indices, Floats]:
    """The new vertex at each corner of the owned cells, and its position in that cell."""
    comm, pairing = grid.comm, None
    walls = comm.gather(_walls(grid))
    with together(comm):
        if walls is not None:
            whole = Walls(*map(np.concatenate, zip(*walls, strict=True)))
            if not whole.widths.size:
                raise ValueError("mesh has no boundary that could be joined")
            pairing = paired(grid.cell.facet, whole, shifts)
    found: Pairing = comm.bcast(pairing)
    with together(comm):  # A filter can turn a warning into an error on some ranks only.
        if found.warning:
            warn(found.warning, UserWarning)

    vertices, x = grid.vertex_order[grid.corners[:, grid.owned]], grid.corner_points(grid.owned)
    which = np.searchsorted(found.vertices, vertices[glued := np.isin(vertices, found.vertices)])
    vertices[glued] = found.merged[which]
    x[:, glued] += found.moves[which].T
    along = comm.gather((vertices.T[glued.any(axis=0)], x.T[glued.any(axis=0)]))
    with together(comm):
        if along is not None:
            numbers, points = map(np.concatenate, zip(*along, strict=True))
            check_long_enough(numbers, points, float(np.linalg.norm(shifts, axis=1).min()))
    return vertices, x


def _walls(grid: Grid) -> tuple[np.ndarray, ...]:
    """The fields of `Walls`, on this rank."""
    sides, geometry = grid.first[grid.exterior], grid.mesh.geometry
    (side, cells), normals = grid.split_sides(sides), grid.side_normals(sides).T
    nodes = np.take_along_axis(geometry.dofmaps[0][cells], grid.cell.on_side[side], 1)
    return (
        grid.vertex_order[grid.side_vertices(sides)].T,
        geometry.input_global_indices[nodes],
        grid.side_points(sides).T,
        normals,
        grid.widths()[cells],
        grid.volume[cells] * grid.cell.height / np.linalg.norm(normals, axis=1),
    )
