"""Finding the vertices that some shifts make one. This runs on one rank, on the boundary alone."""

from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Indices
from bpeg_dolfinx.topology.cell import Cell
from bpeg_dolfinx.topology.touching import where_touching
from bpeg_dolfinx.topology.validity import place

_MATCH = 1e-3
"""Vertices match if they miss each other by this share of their cell's width, as in a file of
single precision. They are then moved to match exactly."""

_TOUCH = 0.05
"""Facets that come this near each other, by the same measure, are meant to match."""


@dataclass(frozen=True)
class Walls:
    """Boundary facets, along the first axis of each array.

    Attributes:
        vertices, x: The global number and the position of each of their corners.
        normals: Outward.
        widths: The least width of their cells.
    """

    vertices: Indices
    x: Floats
    normals: Floats
    widths: Floats


def paired(facet: Cell, walls: Walls, shifts: Floats) -> tuple[Indices, Indices, Floats]:
    """The sorted vertices on seams, the one that each becomes, and how far each has to move."""
    twins = [
        _twins(walls, shift, f"shifts[{k}] = {place(shift)}") for k, shift in enumerate(shifts)
    ]
    left = np.ones(len(walls.x), dtype=bool)
    for facets, *_ in twins:
        left[facets] = False
    for k, (shift, (facets, *_)) in enumerate(zip(shifts, twins, strict=True)):
        name, slack = f"shifts[{k}] = {place(shift)}", _TOUCH * walls.widths[left]
        for step in (shift, -shift) if facet.dim else ():
            if (where := where_touching(facet, walls.x[left], step, slack)) is not None:
                raise ValueError(
                    f"The sides that {name} joins do not match: the facet at {place(where - step)} "
                    f"has no twin at {place(where)}. Mesh both sides alike; in Gmsh, with "
                    "Periodic Curve, Periodic Surface or setPeriodic"
                )
        if not facets.size:
            points = walls.x.reshape(-1, len(shift))
            raise ValueError(
                f"{name} takes no boundary facet onto another. The boundary reaches from "
                f"{place(points.min(axis=0))} to {place(points.max(axis=0))}"
            )
    _, pairs, misses = zip(*twins, strict=True)
    return _merged(np.hstack(pairs), np.vstack(misses))


def _twins(walls: Walls, shift: Floats, name: str) -> tuple[Indices, Indices, Floats]:
    """The facets that match, their vertices `(2, pairs)`, and by how much the second ones miss."""
    from scipy.spatial import KDTree

    middles = walls.x.mean(axis=1)
    # Two facets lie at the same place on a slit. The one that faces back is the twin.
    near = KDTree(middles).query(middles + shift, 2)[1]
    here, there = np.repeat(np.arange(len(middles)), 2), near.ravel()
    misses = (walls.x[here] + shift)[:, :, None] - walls.x[there][:, None]
    distances = np.linalg.norm(misses, axis=3)
    order, widths = distances.argmin(axis=2), np.minimum(walls.widths[here], walls.widths[there])
    match = distances.min(axis=2).max(axis=1) <= _MATCH * widths
    if (alike := match & ((walls.normals[here] * walls.normals[there]).sum(axis=1) > 0)).any():
        raise ValueError(
            f"{name} is shorter than the mesh, which would overlap its copy at "
            f"{place(middles[there[alike.argmax()]])}. Give whole periods"
        )
    here, there, order = here[match], there[match], order[match]
    pairs = walls.vertices[here], np.take_along_axis(walls.vertices[there], order, 1)
    misses = walls.x[here] + shift - np.take_along_axis(walls.x[there], order[..., None], 1)
    return np.append(here, there), np.reshape(pairs, (2, -1)), misses.reshape(-1, len(shift))


def _merged(pairs: Indices, misses: Floats) -> tuple[Indices, Indices, Floats]:
    """Each vertex takes the least number that it is linked to, and its position from that one."""
    vertices, ends = np.unique(pairs, return_inverse=True)
    source, target = np.hstack([ends, ends[::-1]])
    misses = np.vstack([misses, -misses])
    merged, moves = vertices.copy(), np.zeros((vertices.size, misses.shape[1]))
    while (links := np.flatnonzero(merged[source] < merged[target])).size:
        links = links[np.unique(target[links], return_index=True)[1]]
        merged[target[links]] = merged[source[links]]
        moves[target[links]] = moves[source[links]] + misses[links]
    return vertices, merged, moves


def check_long_enough(vertices: Indices, x: Floats, shortest: float) -> None:
    """Refuse cells whose merged vertices no longer tell their edges and facets apart.

    Args:
        vertices, x: At the corners of the cells along the seams, `(cells, corners)`.
        shortest: The length of the shortest shift.
    """
    pairs = np.stack(np.broadcast_arrays(vertices[:, :, None], vertices[:, None]), -1).reshape(
        -1, 2
    )
    steps = (x[:, :, None] - x[:, None]).reshape(len(pairs), -1)
    order = np.lexsort(pairs.T)
    same = (np.diff(pairs[order], axis=0) == 0).all(axis=1)
    apart = np.linalg.norm(np.diff(steps[order], axis=0), axis=1) > shortest / 2
    if (same & apart).any():
        cell = order[(same & apart).argmax()] // vertices.shape[1] ** 2
        raise ValueError(
            f"A period needs at least three cells, and has fewer at {place(x[cell].mean(axis=0))}. "
            "Refine the mesh, or take several periods"
        )
