"""A problem's interfaces on its grid, and their data. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.interface import PlacedInterface
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere, reduce
from bpeg_dolfinx.sampling.coefficient import Coefficient, Sampled, coefficient
from bpeg_dolfinx.sampling.quadrature import equal_weights, near_corners
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.snapshot import Entry
from bpeg_dolfinx.topology.grid import Grid


@dataclass(frozen=True)
class Joint:
    """The facets of an interface whose first cell is owned.

    Attributes:
        first, second: Their two sides.
        cells: The first ones' cells, each once.
        data: The interface's, by role.
    """

    given: PlacedInterface
    first: Indices
    second: Indices
    cells: Indices
    data: dict[str, Coefficient]


class _CornerValues(Sampled):
    """Its entry is 1 on the cells that it is not for."""

    def __init__(self, datum: Datum, place: Place) -> None:
        super().__init__(datum, place)
        self.entry = Entry()

    def _for_the_form(self, samples: Floats) -> Floats:
        single = np.asarray(self.place.cells).size == 1
        if not anywhere(self.grid.comm, samples.shape != (1, 1) or single):
            return samples
        whole = np.ones(self.grid.corners.shape)
        whole[:, self.place.cells] = samples
        return whole


class Interfaces:
    """They are integrated at the vertices, so their data is read at the corners of the first cells.

    Attributes:
        facets, sealed: All of their local facets, and those that nothing passes.
        vertices, tied: Mark the owned vertices on them, and on those in equilibrium.
        barriers, barrier_facets: The `Joint`s that have a law for their total flux, and their
            facets. A drift may cross those, but a flow would pile the solution up.
    """

    def __init__(self, grid: Grid, given: Sequence[PlacedInterface]) -> None:
        self._grid, self.joints = grid, [_joint(grid, interface) for interface in given]
        self.facets = np.concatenate([np.empty(0, np.int32), *(i.facets for i in given)])
        self.barriers = [joint for joint in self.joints if not joint.given.in_equilibrium]
        laws = (i.facets for i in given if not i.in_equilibrium)
        self.barrier_facets = np.concatenate([np.empty(0, np.int32), *laws])
        self.sealed = np.concatenate([self.facets[:0], *(i.facets for i in given if i.sealed)])
        self.vertices = self.vertices_of(self.joints)
        self.tied = self.vertices_of([j for j in self.joints if j.given.in_equilibrium])

    def vertices_of(self, joints: Sequence[Joint]) -> Mask:
        """Marks the owned vertices of some of them."""
        grid = self._grid
        if not joints:
            return np.broadcast_to(False, grid.vertices.owned)
        sides = np.concatenate([side for joint in joints for side in (joint.first, joint.second)])
        return grid.on_sides(sides)

    def ties(self, fixed: Mask) -> Floats:
        """0 at the corners where equilibrium has nothing to set.

        That is where both sides have a Dirichlet value, or the interface ends and they are one.
        """
        grid, marks = self._grid, np.ones(self._grid.corners.shape)
        held = grid.vertices.extend(1.0 * fixed) > 0
        for joint in self.joints:
            ours, theirs = grid.side_vertices(joint.first), grid.side_vertices(joint.second)
            order = grid.vertex_order
            places = (order[theirs][:, None] == order[ours]).argmax(axis=0)
            twins = np.take_along_axis(theirs, places, 0)
            side, cells = grid.split_sides(joint.first)
            loose = (ours == twins) | (held[ours] & held[twins])
            np.minimum.at(marks, (grid.cell.on_side[side].T, cells), 1.0 * ~loose)
        return marks

    def check_flow(self, crossing: Sequence[Floats], allowed: Sequence[Floats | float]) -> None:
        """Refuse more flow through one of the `barriers` than is allowed, each as a sum."""
        for joint, flows, most in zip(self.barriers, crossing, allowed, strict=True):
            found, limit = reduce(self._grid.comm, [np.abs(flows).sum(), np.sum(most)])
            if found > limit:
                raise ValueError(
                    f"velocity crosses {joint.given.name}, whose conductance or flux sets all that "
                    "passes it, so this flow would pile the solution up. Use an interface in "
                    "equilibrium. For a drift, give every wall that it leaves by a condition"
                )


def _joint(grid: Grid, given: PlacedInterface) -> Joint:
    sides = np.array([grid.first[given.facets], grid.second[given.facets]])
    first, second = np.where(given.first[grid.split_sides(sides[0])[1]], sides, sides[::-1])
    cells = grid.split_sides(first)[1]
    owned = cells < grid.cells.owned
    cells = np.unique(cells[owned]).astype(np.int32)
    place = Place(grid, equal_weights(near_corners(grid)), cells=cells)
    data = {role: coefficient(datum, place, _CornerValues) for role, datum in given.data.items()}
    return Joint(given, first[owned], second[owned], cells, data)
