"""The polynomial that a rule's samples stand for, and how far a datum is from it."""

from dataclasses import dataclass
from functools import cache
from itertools import count, product
from math import comb

import basix
import numpy as np

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, total
from bpeg_dolfinx.sampling.quadrature import Rule, equal_weights, near_corners, rule
from bpeg_dolfinx.sampling.resolution import FEW, measure_of
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.topology.cell import Cell

_FINEST, _FINER, _VERY_FEW = (0, 30, 24, 14), (0, 30, 12, 8), 2000
"""The degree of the second rule in each dimension: up to this many cells, and beyond."""

_BENT = 0.05
"""Among many cells, those are read again that leave a plane by this share of their range."""


@dataclass(frozen=True)
class Misfit:
    """What a second, finer rule shows of a datum, on each cell or facet.

    Attributes:
        mean, doubt: What it adds to the mean; and how far its own mean may be off.
        rms, largest: How far the datum is from the first rule's polynomial with that mean.
    """

    mean: Floats | float = 0.0
    doubt: Floats | float = 0.0
    rms: Floats | float = 0.0
    largest: Floats | float = 0.0


def legendre(cell: Cell, degree: int, points: Floats) -> Floats:
    """The orthonormal polynomials on the reference cell, `(polynomials, points)`."""
    kind = basix.PolynomialType.legendre
    return basix.polynomials.tabulate_polynomials(kind, cell.type, degree, cell.reference(points))


def moments(cell: Cell, quadrature: Rule, degree: int) -> Floats:
    """From samples to their coefficients in those."""
    return legendre(cell, degree, quadrature.points) * quadrature.weights * cell.volume


def resolved_degree(cell: Cell, quadrature: Rule) -> int:
    """The highest degree of the polynomials whose products a rule integrates."""

    def orthonormal(degree: int) -> bool:
        products = moments(cell, quadrature, degree) @ legendre(cell, degree, quadrature.points).T
        return np.allclose(products, np.eye(len(products)))

    return next(k for k in count() if not orthonormal(k + 1))


@cache
def to_bernstein(cell: Cell, degree: int) -> Floats:
    """From Legendre coefficients to those of Bernstein, of which each value is a mean."""
    points = rule(cell, 2 * degree).points
    x, basis, choose = cell.reference(points), [], np.vectorize(comb)
    for powers in map(np.array, product(range(degree + 1), repeat=cell.dim)):
        if not cell.simplex:
            basis.append(
                (choose(degree, powers) * x**powers * (1 - x) ** (degree - powers)).prod(1)
            )
        elif (rest := degree - powers.sum()) >= 0:
            ways = choose(rest + powers.cumsum(), powers).prod()
            basis.append(ways * (x**powers).prod(axis=1) * points[:, 0] ** rest)
    return np.linalg.lstsq(np.transpose(basis), legendre(cell, degree, points).T)[0]


def misfit_of(datum: Datum, place: Place, samples: Floats) -> Misfit:
    """Given the samples at the place's own rule. Collective."""
    grid, coarse, facets = place.grid, place.rule, place.facets
    cell, measure = grid.cell if facets is None else grid.cell.facet, measure_of(grid, facets)
    if cell.dim == 0:
        return Misfit()
    chosen, shape = measure > 0, samples.shape[:-2]
    if total(grid.comm, measure.size) > FEW:
        chosen &= _bent(cell, coarse, samples[..., : measure.size])
    if not anywhere(grid.comm, chosen):
        return Misfit()
    some = np.flatnonzero(chosen)
    least = (_FINEST if total(grid.comm, some.size) <= _VERY_FEW else _FINER)[cell.dim]
    fine = rule(cell, min(max(coarse.degree + 4, least), 30))

    # A layer along a side lies beyond all points of a rule, and so does an extreme in a corner.
    corners, n = near_corners(grid, cell), len(fine.weights)
    points = np.vstack([fine.points, corners[cell.on_side].mean(axis=1), corners])
    unread = 1 - fine.points[:, cell.on_side].sum(axis=2).max(axis=0)
    weights = np.append(fine.weights, cell.height * unread)
    where = (None, some) if facets is None else (grid.first[facets[some]], None)
    with np.errstate(all="ignore"):
        try:
            values = Sampler(datum, Place(grid, equal_weights(points), *where))()
        except ValueError:  # It has no value at some of them.
            return Misfit(0.0, np.inf, np.inf, np.inf)
    values = np.broadcast_to(values, (*shape, len(points), some.size))
    first = np.broadcast_to(samples, (*samples.shape[:-1], max(measure.size, samples.shape[-1])))
    first = np.broadcast_to(first[..., some], (*shape, len(coarse.weights), some.size))
    mean = fine.mean(values[..., :n, :]) - coarse.weights @ first

    def distance(polynomial: Floats) -> Floats:
        return np.sqrt(((values - polynomial) ** 2).sum(axis=tuple(range(len(shape)))))

    degree = resolved_degree(cell, coarse)
    ours = legendre(cell, degree, points).T @ moments(cell, coarse, degree) @ first
    gap, degree = distance(ours + mean[..., None, :]), 2 * fine.degree // 5
    best = legendre(cell, degree, points).T @ moments(cell, fine, degree) @ values[..., :n, :]
    # A rule is exact for that polynomial, so its error is at most about twice the distance.
    doubt, rms = 2 * weights @ distance(best)[: weights.size], weights @ gap[: weights.size] ** 2

    def spread(found: Floats) -> Floats:
        everywhere = np.zeros(
            (*found.shape[:-1], grid.cells.local if facets is None else facets.size)
        )
        everywhere[..., some] = found
        return everywhere

    return Misfit(*map(spread, (mean, doubt, np.sqrt(rms), gap.max(axis=0))))


def _bent(cell: Cell, quadrature: Rule, samples: Floats) -> Mask | np.bool_:
    if samples.shape[-2] == 1:
        return np.False_
    plane = legendre(cell, 1, quadrature.points).T @ moments(cell, quadrature, 1)
    off, spread = np.abs(samples - plane @ samples).max(axis=-2), np.ptp(samples, axis=-2)
    bent = (off > _BENT * spread) & (spread > 0)
    return bent.any(axis=tuple(range(samples.ndim - 2)))
