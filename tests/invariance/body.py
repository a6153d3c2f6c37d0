"""The mesh of a drawn problem, and its parts."""

from mpi4py import MPI

import numpy as np
import support
from dolfinx import mesh

from invariance.frames import GAP

COUNTS = {
    "interval": [24],
    "triangle": [12, 4],
    "quadrilateral": [12, 4],
    "tetrahedron": [8, 2, 2],
    "hexahedron": [8, 2, 2],
}

FIRST, SECOND = 0, 1
"""The materials. The first has the inlet."""


class Body:
    """A bar from the inlet at x = 0 to the outlet, in one or two materials.

    The second lies "across" the bar beyond x = 1/2, or "along" it in the lower half. The mesh may
    go on beyond the outlet. Its vertices are jittered, so that no two values tie by symmetry.
    """

    def __init__(self, draws, frame):
        self.frame = frame
        cell = draws.feature("cell", ["interval"] * 3 + ["triangle"] * 2 + list(COUNTS))
        counts = np.array(COUNTS[cell])
        self.dim, self.h = len(counts), 1 / counts[0]
        self.layout = draws.feature("layout", [None, "across", *["along"] * 2 * (self.dim > 1)])
        self.materials = [FIRST, SECOND] if self.layout else [FIRST]
        self.end = draws.feature("outlet at", [1.0, 1.0, 0.75])
        self.width, self.section = counts[-1] * self.h, np.prod(counts[1:] * self.h)

        x, cells = jittered(cell, counts, draws.random("jitter"))
        corners = x[cells][x[cells].mean(axis=1)[:, 0] < self.end]
        # Each cell is probed towards each of its corners, where wiggles are largest.
        probes = 0.8 * corners + 0.2 * corners.mean(axis=1, keepdims=True)
        self.probes = probes.reshape(-1, self.dim)
        if frame.renumbered:
            random = draws.random("numbering")
            order = random.permutation(len(x))
            x, cells = x[order], random.permutation(np.argsort(order)[cells])
        if frame.torn < np.inf:
            self.mesh = support.torn(x, cells, cell, frame.torn, GAP)
        else:
            self.mesh = support.mesh_from(frame.placed(x), cells, frame.comm, name=cell)

    def material(self, x):
        """At drawn points, of shape `(dim, n)`."""
        if self.layout == "along":
            return np.where(x[1] < self.width / 2 - 1e-9, SECOND, FIRST)
        return np.where((x[0] > 0.5) & bool(self.layout), SECOND, FIRST)

    def located(self, function):
        """A function of drawn points, as one of the mesh's points."""
        return lambda x: function(self.frame.drawn(x[: self.dim].T).T)

    def cells(self, *materials, start=0.0, end=None):
        """A locator of the cells in those materials, from x = `start` to `end` or the outlet."""
        end = end or self.end
        return self.located(
            lambda x: np.isin(self.material(x), materials) & (start < x[0]) & (x[0] < end)
        )

    def wall(self, position):
        """A locator of the facets at that x, and their material. They leave out one `along`."""
        material = SECOND if self.layout == "across" and position > 0.5 else FIRST
        where = self.located(
            lambda x: (abs(x[0] - position) < 1e-9) & (self.material(x) == material)
        )
        return where, material

    @property
    def wall_area(self):
        return self.section / (2 if self.layout == "along" else 1)

    def volume(self, material):
        if self.layout == "across":
            return self.section * (0.5, self.end - 0.5)[material]
        return self.wall_area * self.end

    def field(self, by_material, shape=lambda x: 1.0):
        """A DG0 Function: a number for each material, times a function of the drawn points."""
        table = np.broadcast_to(by_material, 2)
        return support.cellwise(
            self.mesh, self.located(lambda x: table[self.material(x)] * shape(x))
        )

    def constant(self, value):
        return support.constant(self.mesh, value)


def jittered(cell, counts, random):
    """The points and cells of a bar of length 1. The planes between its parts stay flat."""
    dim = len(counts)
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    x, cells = support.arrays(create(MPI.COMM_SELF, *counts, *[mesh.CellType[cell]] * (dim > 1)))
    parts = x * [4, 2, 1][:dim]
    moves = random.uniform(-0.15, 0.15, x.shape) * ~np.isclose(parts, np.round(parts))
    return (x * counts + moves) / counts[0], cells
