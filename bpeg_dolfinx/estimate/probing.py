"""Dirichlet data between the vertices: a polynomial on each facet, and what that leaves."""

from dataclasses import dataclass, replace
from functools import cache

import basix
import numpy as np
from ufl.algorithms import estimate_total_polynomial_degree

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, total
from bpeg_dolfinx.sampling.quadrature import equal_weights
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.topology.cell import Cell

DEGREE = 4
EQUISPACED = basix.LagrangeVariant.equispaced

ROUND_OFF = 1e-10
"""A jump of this share of the largest value is taken for round-off."""

_POINTS, _FEWER, _MANY = (0, 32, 16), 12, 5000
"""The intervals along an edge of a facet, by its dimension; and beyond this many facets."""

_CLOSER = (0, 256, 40)
"""Those for a closer look."""

_SHIFT = np.array([0.031, 0.017])
"""That of the inner points, in their spacing."""

_SMOOTH, _CONTINUOUS = 0.5, 0.85
"""At half the spacing, a second difference falls to 1/4 if the data is smooth, to 1/2 at a kink,
to 0.71 at a square root, and not at all at a jump. Above the first share we look closer, and above
the second we cannot tell the data from a jump."""


@dataclass(frozen=True)
class Probed:
    """The last axis is that of the facets.

    Attributes:
        values: At the `nodes`; NaN if the data has none at some point.
        rest, slope: The root mean squares of the data less the polynomial through those values, and
            of that rest's slope along edges of length 1.
        jump: The size of a jump, or of what looks like one.
    """

    values: Floats
    rest: Floats
    slope: Floats
    jump: Floats


def nodes(facet: Cell) -> Floats:
    return facet.hats(_lattice(facet, DEGREE) / DEGREE)


def probed(datum: Datum, place: Place) -> Probed:
    """Collective.

    The solve needs the data at the vertices alone. They may lie on a circle, off which it has none.
    """
    grid, sides, dim = place.grid, np.asarray(place.sides), place.grid.dim - 1
    n, given = _FEWER if total(grid.comm, sides.size) > _MANY else _POINTS[dim], datum.expression
    if datum.integrated_exactly and (
        given is None or estimate_total_polynomial_degree(given) <= DEGREE
    ):
        n = DEGREE
    found = _on_lattice(datum, place, n, _SMOOTH)
    if anywhere(grid.comm, steep := found.jump > ROUND_OFF * np.abs(found.values).max(axis=0)):
        closer = _on_lattice(datum, replace(place, sides=sides[steep]), _CLOSER[dim], _CONTINUOUS)
        for whole, part in zip(vars(found).values(), vars(closer).values(), strict=True):
            whole[..., steep] = part
    return found


def _on_lattice(datum: Datum, place: Place, n: int, falls: float) -> Probed:
    facet, count = place.grid.cell.facet, np.asarray(place.sides).size
    points = nodes(facet)
    if n > DEGREE:
        points = np.vstack([points, facet.hats(_between(facet, n))])
    try:
        with np.errstate(all="ignore"):
            data = Sampler(datum, replace(place, rule=equal_weights(points)))()
    except ValueError:
        data = np.full((1, 1), np.nan)
    if n == DEGREE or len(data) == 1:
        return Probed(data + np.zeros((len(nodes(facet)), count)), *np.zeros((3, count)))

    values, data = np.split(data, [len(nodes(facet))])
    rest = data - _interpolation(facet, n) @ values
    (a, b, c), (left, middle, right) = (rest[_triples(facet, n, stride)] for stride in (1, 2))
    near, far = np.abs(a - 2 * b + c).max(axis=0), np.abs(left - 2 * middle + right).max(axis=0)
    slope = n * np.sqrt(facet.dim * ((b - a) ** 2 + (c - b) ** 2).mean(axis=0) / 2)
    return Probed(
        values.copy(), np.sqrt((rest**2).mean(axis=0)), slope, near * (near > falls * far)
    )


@cache
def _lattice(facet: Cell, n: int) -> Indices:
    points = basix.create_lattice(facet.type, n, basix.LatticeType.equispaced, True)
    return np.rint(n * np.asarray(points)).astype(int)


def _between(facet: Cell, n: int) -> Floats:
    """Off the round numbers, where a jump such as `sign` has a value between its two sides."""
    points = _lattice(facet, n) / n
    return points + (facet.hats(points).min(axis=1, keepdims=True) > 1e-9) * _SHIFT[: facet.dim] / n


def _numbers(facet: Cell, n: int, points: Indices) -> Indices:
    """Those of some points in a lattice; -1 for one that is up to 2 outside it."""
    numbers, lattice = np.full((n + 3,) * facet.dim, -1), _lattice(facet, n)
    numbers[tuple(lattice.T)] = np.arange(len(lattice))
    return numbers[tuple(points.T)]


@cache
def _triples(facet: Cell, n: int, stride: int) -> Indices:
    """Three points in a row, along each edge's direction."""
    edges = [*np.eye(facet.dim, dtype=int), *[np.array([1, -1])] * (facet.corners == 3)]
    lattice = _lattice(facet, n)
    rows = np.hstack(
        [[_numbers(facet, n, lattice + k * stride * edge) for k in (-1, 0, 1)] for edge in edges]
    )
    return rows[:, rows.min(axis=0) >= 0]


@cache
def _interpolation(facet: Cell, n: int) -> Floats:
    """From the nodes to a lattice."""
    element = basix.create_element(basix.ElementFamily.P, facet.type, DEGREE, EQUISPACED)
    coarse, fine = (
        element.tabulate(0, x)[0, ..., 0]
        for x in (facet.reference(nodes(facet)), _between(facet, n))
    )
    return fine @ np.linalg.inv(coarse)
