"""Reduces a distributed function to segments or triangles on rank 0, ready to be drawn."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from bpeg_dolfinx.io.output.corners import cell_values, corner_points
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, largest, smallest
from bpeg_dolfinx.topology.cell import cell_of

# With corners sorted by height, the edges that a plane crosses when 1, 2 or 3 of them are on or
# below it: three edges for each triangle of the cross-section.
_CROSSED_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Samples:
    """A function that is linear on each of some segments or triangles.

    Attributes:
        points: Their corners, with shape (cells, 2, 1) or (cells, 3, 2); those of a curve or
            surface in space have three coordinates.
        values: The values there, with shape (cells, 2) or (cells, 3).
        labels: The name of each coordinate.
        plane: Where a 3D mesh was cut, such as "z = 0.5"; otherwise empty.
    """

    points: Floats
    values: Floats
    labels: str
    plane: str = ""

    def select(self, cells: Mask) -> "Samples":
        """The segments or triangles that a mask marks, for instance to look inside a surface."""
        return Samples(self.points[cells], self.values[cells], self.labels, self.plane)


def gather(u: fem.Function, normal: int | None = None) -> Samples | None:
    """Collect a scalar P1, DG1 or DG0 function on rank 0, for `draw`; others get None. Collective.

    Args:
        u: The function. In 3D only a cut through the middle is collected.
        normal: The axis across that cut. By default, the one whose cut shows most of `u`'s range.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a fem.Function, such as solution.u, not {type(u).__name__}")
    if normal not in (None, 0, 1, 2):
        raise ValueError(f"normal must be 0, 1, 2 or None, not {normal!r}")
    mesh = u.function_space.mesh
    comm, dim = mesh.comm, mesh.topology.dim
    if u.ufl_shape:
        raise ValueError("Only a scalar function can be drawn.")
    points = corner_points(mesh)
    values = np.broadcast_to(cell_values(u), points.shape[:2])
    if anywhere(comm, ~np.isfinite(values)):
        raise ValueError("Cannot draw a function with NaN or infinite values.")
    extents = np.array([_spread(comm, points[..., axis]) for axis in range(3)])
    space = 3 if np.any(extents[dim:] > 1e-10 * extents.max()) else dim
    cells = np.concatenate([points[..., :space], values[..., None]], axis=2)
    if mesh.topology.cell_name() == "quadrilateral":
        cells = _fan(cells).reshape(-1, 3, space + 1)
    labels, plane = "xyz"[:space], ""
    if dim == 3:
        # Of equally telling cuts the widest is best, and of equally wide ones the x-y plane.
        normals = sorted([2, 1, 0], key=lambda axis: round(extents[axis] / extents.max(), 2))
        cuts = [_middle_cut(comm, cells, axis) for axis in normals if normal in (None, axis)]
        spreads = np.array([_spread(comm, cut[0][..., -1]) for cut in cuts])
        rounding = 1e-10 * largest(comm, np.abs(values))
        cells, labels, plane = cuts[np.argmax(spreads >= 0.9 * spreads.max() - rounding)]
    parts = comm.gather(cells)
    if parts is None:
        return None
    cells = np.concatenate(parts)
    return Samples(cells[..., :-1], cells[..., -1], labels, plane)


def _fan(quadrilaterals: Floats) -> Floats:
    """Four triangles around the middle of each. Unlike two, they are the same from both sides."""
    nodes = np.concatenate([quadrilaterals, quadrilaterals.mean(axis=1, keepdims=True)], axis=1)
    return nodes[:, [[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]]]


def _spread(comm: MPI.Comm, values: Floats) -> float:
    return largest(comm, values) - smallest(comm, values)


def _middle_cut(comm: MPI.Comm, cells: Floats, axis: int) -> tuple[Floats, str, str]:
    """Triangles, labels and plane of the cut across `axis`. Collective."""
    heights = cells[..., axis]
    level = (smallest(comm, heights) + largest(comm, heights)) / 2
    if not anywhere(comm, (heights.min(axis=1) <= level) & (level < heights.max(axis=1))):
        # The middle lies in a gap between bodies: move into the next one.
        centres = heights.mean(axis=1)
        level = smallest(comm, centres[centres > level])
    triangles = np.delete(_cut(cells, axis, level), axis, axis=2)
    name = "xyz"[axis]
    return triangles, "xyz".replace(name, ""), f"{name} = {level:.6g}"


def _cut(cells: Floats, axis: int, level: float) -> Floats:
    """The cross-section of cells whose corners are rows (x, y, z, value)."""
    if cells.shape[1] == 8:
        cells = cells[
            (cells[..., axis].min(axis=1) <= level) & (level < cells[..., axis].max(axis=1))
        ]
        faces = cells[:, cell_of(basix.CellType.hexahedron).on_side].reshape(-1, 4, 4)
        middles = np.repeat(cells.mean(axis=1, keepdims=True), 24, axis=0)
        cells = np.concatenate([_fan(faces).reshape(-1, 3, 4), middles], axis=1)
    below = np.sum(cells[..., axis] <= level, axis=1)
    triangles = []
    for count, edges in _CROSSED_EDGES.items():
        crossed = cells[below == count]
        order = np.argsort(crossed[..., axis], axis=1)
        crossed = np.take_along_axis(crossed, order[..., None], axis=1)
        low, high = (crossed[:, ends] for ends in np.moveaxis(np.array(edges), 2, 0))
        share = (level - low[..., axis]) / (high[..., axis] - low[..., axis])
        triangles.append((low + share[..., None] * (high - low)).reshape(-1, 3, 4))
    return np.concatenate(triangles)
