"""The seams of a periodic mesh: the facets whose two cells see them in different places."""

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, max_norm, together
from bpeg_dolfinx.topology.grid import Grid, blocks
from bpeg_dolfinx.topology.validity import place

_SAME, _ROUND_OFF = 1e-9, 1e-14
"""Shifts are the same if they differ by these shares of the mesh's size and of its coordinates."""


def periods(grid: Grid) -> Floats:
    """Shifts, `(count, space)`, that take a point to itself and to its images. Collective.

    Raises:
        ValueError: If a seam is no shift, or runs across the radius.
    """
    if grid.periods is None:
        grid.periods = np.zeros((1, len(grid.x)))
        if grid.periodic:
            round_off = _SAME * grid.diameter() + _ROUND_OFF * max_norm(grid.comm, grid.node_x)
            with together(grid.comm):
                shifts = _distinct(_across_seams(grid.plain, round_off), round_off)
            shifts = np.vstack([grid.periods, *grid.comm.allgather(np.vstack([shifts, -shifts]))])
            shifts = _distinct(shifts, round_off)
            # The images of a corner are up to one seam away in each direction.
            for _ in range(grid.dim):
                grid.periods = _distinct(np.vstack(grid.periods[:, None] + shifts), round_off)
    return np.asarray(grid.periods)


def _across_seams(grid: Grid, round_off: float) -> Floats:
    """The shift across each local facet of a seam."""
    found = [np.empty((0, len(grid.x)))]
    for block in blocks(grid.first.size, 32768):
        here, there = (
            grid.node_x[:, grid.facet_nodes(s[block])] for s in (grid.first, grid.second)
        )
        shifts = there - here
        if (turned := np.ptp(shifts, axis=1).max(axis=0) > round_off).any():
            ends = (place(x[..., turned.argmax()].mean(axis=1)) for x in (here, there))
            raise ValueError(
                f"mesh is periodic, but joins the facets at {' and '.join(ends)}, which differ by "
                "more than a shift. Seams that turn or mirror are not supported, and a period "
                "needs at least three cells"
            )
        if grid.radial and (np.abs(shifts[0]) > round_off).any():
            raise ValueError(
                "mesh is periodic along x[0], which these coordinates take as a radius"
            )
        found.append(shifts[:, 0, np.abs(shifts[:, 0]).max(axis=0) > round_off].T)
    return np.vstack(found)


def _distinct(shifts: Floats, round_off: float) -> Floats:
    found = [shifts[:0]]
    while len(shifts):
        found.append(shifts[:1])
        shifts = shifts[np.abs(shifts - shifts[0]).max(axis=1) > round_off]
    return np.vstack(found)
