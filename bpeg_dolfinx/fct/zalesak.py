"""Accepting as much of the correction as the vertices have room for. Collective."""

from collections.abc import Sequence

import numpy as np

from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import TINY, Floats
from bpeg_dolfinx.sampling.materials import Materials

_ROUNDS = 2
"""A vertex that gains on one side has more to give on the other, which a second round uses."""


def accepted(
    materials: Materials, offered: Floats, mass: Floats, room: Sequence[Floats], corners: Floats
) -> Floats:
    """How far each owned vertex moves. Each cell gives out just what it takes.

    Args:
        materials: The grid, on which the two sides of an equilibrium share their vertices.
        offered: To each corner of each owned cell. What is accepted is taken off it.
        mass: What moves a vertex by 1. It is infinite where a wall takes anything.
        room: How far each vertex may rise, and fall.
        corners: The residual of the owned cells. What is accepted is taken off this too.
    """
    grid, unit = materials.joined, materials.partition
    mass, vertices, gain = grid.gathered(mass * unit), grid.vertices, np.zeros(mass.size)
    room = [grid.least_of_copies(values / unit) for values in room]
    room = [values * np.where(values > 0, mass, 0.0) for values in room]
    cells = grid.cells.owned, grid.cell.corners, grid.corners.T
    for _ in range(_ROUNDS):
        sums, added = np.zeros((2, vertices.local)), np.zeros(vertices.local)
        kernels.add_by_sign(*cells, offered, *sums)
        left = np.maximum(room[0] - gain, 0.0), np.maximum(room[1] + gain, 0.0)
        each = zip(left, map(vertices.collect, sums), strict=True)
        ratios = (
            vertices.extend(np.minimum(free, wanted) / (wanted + TINY)) for free, wanted in each
        )
        kernels.accept_transfers(*cells, *ratios, offered, corners, added)
        gain += vertices.collect(added)
    return unit * grid.to_copies(gain / np.where(mass > 0, mass, np.inf))
