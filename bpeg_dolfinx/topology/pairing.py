"""Finding the vertices that some shifts make one. This runs on one rank, on the boundary alone."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask
from bpeg_dolfinx.topology.cell import Cell
from bpeg_dolfinx.topology.touching import where_touching
from bpeg_dolfinx.topology.validity import place

_MATCH = 1e-3
"""Vertices match if they miss each other by this share of their cell's width, as in a file of
single precision. They are then moved to match exactly."""

_TOUCH, _NARROW = 0.05, 0.3
"""Facets that come within the first share of their cells' height are meant to match. Within the
second they are either the chords of one curve, or the sides of a narrow gap that is meant."""


@dataclass(frozen=True)
class Walls:
    """Boundary facets, along the first axis of each array.

    Attributes:
        vertices, labels, x: At each of their corners: the global number, one that does not depend
            on the ranks, and the position.
        normals: Outward.
        widths, heights: Of their cells: in the narrowest direction, and across the facet.
    """

    vertices: Indices
    labels: Indices
    x: Floats
    normals: Floats
    widths: Floats
    heights: Floats


@dataclass(frozen=True)
class Pairing:
    """The sorted `vertices` on seams, the one that each becomes, and how far each has to move."""

    vertices: Indices
    merged: Indices
    moves: Floats
    warning: str


def paired(facet: Cell, walls: Walls, shifts: Floats) -> Pairing:
    """Sums and differences of the shifts are periods too, as a hexagon's third pair of sides is."""
    basis = _generators(shifts, _MATCH * float(walls.widths.min()))
    multiples = _multiples(len(basis))
    steps = multiples @ basis
    twins = [_twins(walls, step) for step in steps]
    counts, pairs = [found.shape[1] for found in twins], np.hstack(twins)
    left = np.bincount(pairs.ravel() // facet.corners, minlength=len(walls.x)) == 0
    unused = ~multiples[np.nonzero(counts)].any(axis=0)
    if gap := _near_miss(facet, walls, left, steps, _NARROW if unused.any() else _TOUCH):
        raise ValueError(
            f"{gap}. Check the shift, and give both sides the same facets; in Gmsh, with "
            "Periodic Curve, Periodic Surface or setPeriodic"
        )
    points = walls.x.reshape(-1, basis.shape[1])
    if unused.any():
        raise ValueError(
            f"The shift {place(basis[unused.argmax()])} takes no boundary facet onto another. The "
            f"boundary reaches from {place(points.min(axis=0))} to {place(points.max(axis=0))}"
        )
    if gap := _near_miss(facet, walls, left, steps, _NARROW):
        gap += ". Unless a narrow gap is meant there, give both sides the same facets"

    # The mesh knows its periods to more digits than the user may have typed.
    each = np.repeat(multiples, counts, axis=0)
    misses = points[pairs[0]] + each @ basis - points[pairs[1]]
    misses -= each @ np.linalg.lstsq(each, misses)[0]
    return Pairing(*_merged(walls, pairs, misses), gap)


def _multiples(count: int) -> Floats:
    """Each way to add and subtract so many vectors, but for its negative; the simplest first."""
    every = np.array(list(product((1.0, 0.0, -1.0), repeat=count)))[: 3**count // 2]
    return every[np.argsort(np.abs(every).sum(axis=1), kind="stable")]


def _generators(shifts: Floats, slack: float) -> Floats:
    """Without those that the earlier ones give."""
    basis = shifts[:1]
    for shift in shifts[1:]:
        steps = _multiples(len(basis)) @ basis
        if np.linalg.norm(np.vstack([steps, -steps]) - shift, axis=1).min() > slack:
            basis = np.vstack([basis, shift])
        if len(basis) > len(shift) + 1:  # Their sums would soon be too many to try.
            raise ValueError(f"shifts has more periods than a mesh in {len(shift)}D can have")
    return basis


def _twins(walls: Walls, shift: Floats) -> Indices:
    """The corners that the shift takes onto each other, `(2, pairs)`, numbered facet by facet."""
    from scipy.spatial import KDTree

    middles, n = walls.x.mean(axis=1), walls.x.shape[1]
    there = KDTree(middles).query(middles + shift)[1]
    distances = np.linalg.norm((walls.x + shift)[:, :, None] - walls.x[there][:, None], axis=3)
    widths = np.minimum(walls.widths, walls.widths[there])
    match = distances.min(axis=2).max(axis=1) <= _MATCH * widths
    if (alike := match & ((walls.normals * walls.normals[there]).sum(axis=1) > 0)).any():
        raise ValueError(
            f"The shift {place(shift)} is shorter than the mesh, which would overlap its copy at "
            f"{place(middles[there[alike.argmax()]])}. Give whole periods"
        )
    corners = np.arange(n * len(middles)).reshape(-1, n)
    twins = n * there[:, None] + distances.argmin(axis=2)
    return np.array([corners[match].ravel(), twins[match].ravel()])


def _near_miss(facet: Cell, walls: Walls, left: Mask, steps: Floats, share: float) -> str:
    """Where one of the facets that are `left` comes that near another, if anywhere."""
    for step, sign in product(steps, (1, -1)) if facet.dim else ():
        where = where_touching(facet, walls.x[left], sign * step, share * walls.heights[left])
        if where is not None:
            return (
                f"The sides that the shift {place(step)} joins do not match: the facet at "
                f"{place(where - sign * step)} has no twin at {place(where)}"
            )
    return ""


def _merged(walls: Walls, pairs: Indices, misses: Floats) -> tuple[Indices, Indices, Floats]:
    """Of the vertices that are linked, the one with the least label stays, and places the rest."""
    vertices, first, ends = np.unique(walls.vertices.take(pairs), True, True)
    labels, stays = walls.labels.take(pairs.take(first)), np.arange(vertices.size)
    source, target = np.hstack([ends, ends[::-1]])
    misses, moves = np.vstack([misses, -misses]), np.zeros((vertices.size, misses.shape[1]))
    order = np.argsort(np.argsort(labels))
    while (links := np.flatnonzero(order[stays[source]] < order[stays[target]])).size:
        links = links[np.unique(target[links], return_index=True)[1]]
        stays[target[links]] = stays[source[links]]
        moves[target[links]] = moves[source[links]] + misses[links]
    return vertices, vertices[stays], moves


def check_long_enough(vertices: Indices, x: Floats, shortest: float) -> None:
    """Refuse cells whose merged vertices no longer tell their edges and facets apart.

    Args:
        vertices, x: At the corners of the cells along the seams, `(cells, corners)`.
        shortest: The length of the shortest shift.
    """
    ends = np.broadcast_arrays(vertices[:, :, None], vertices[:, None])
    pairs = np.stack(ends, axis=-1).reshape(-1, 2)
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
