"""The polynomial that a rule's samples stand for, and how far a datum is from it."""

from dataclasses import dataclass
from functools import cache
from itertools import count, product
from math import comb

import basix
import numpy as np

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import TINY, Floats, Indices, Mask, anywhere, max_norm, total
from bpeg_dolfinx.sampling.quadrature import Rule, equal_weights, near_corners, rule
from bpeg_dolfinx.sampling.resolution import FEW, measure_of
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.topology.cell import Cell, cofactors
from bpeg_dolfinx.topology.grid import blocks

_FINEST, _FINER, _VERY_FEW = (0, 30, 24, 14), (0, 30, 12, 8), 2000
"""The degree of the second rule in each dimension: up to this many cells, and beyond."""

_BENT = 0.05
"""Among many cells, those are read again that leave a plane by this share of their range."""

_SPOT_CHECKS, _ROUND_OFF = 5000, 1e-10
"""So are this many of the others; and the share of a datum that is no surprise there."""


@dataclass(frozen=True)
class Misfit:
    """What a second, finer rule shows of a datum, on each cell or facet.

    Attributes:
        mean, doubt: What it adds to the mean; and how far its own mean may be off. That is
            infinite if the datum has no value at some points, or unread cells may hide more.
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
    grid, facets = place.grid, place.facets
    cell, measure = grid.cell if facets is None else grid.cell.facet, measure_of(grid, facets)
    size = grid.cells.local if facets is None else facets.size
    if cell.dim == 0:
        return Misfit()
    samples = np.broadcast_to(samples[..., : measure.size], (*samples.shape[:-1], measure.size))
    chosen, count = measure > 0, total(grid.comm, measure.size)
    spot_checks = np.zeros_like(chosen)
    if count > FEW and grid.dim > 1:
        bent = _bent(cell, place.rule, samples)
        spot_checks = ~bent & (np.random.default_rng(0).random(measure.size) < _SPOT_CHECKS / count)
        chosen &= bent | spot_checks
    some = np.flatnonzero(chosen)
    try:
        with np.errstate(all="ignore"):
            found = _read_again(datum, place, cell, some, samples[..., some])
    except ValueError:  # It has no value at some of the points.
        return Misfit(doubt=np.inf)

    if anywhere(grid.comm, spot_checks):
        # What they find stands for the unread cells too, and the others' margins have to cover it.
        noise = _ROUND_OFF * max_norm(grid.comm, samples[..., some])
        spread = np.ptp(samples[..., some], axis=-2).sum(axis=tuple(range(samples.ndim - 2)))
        surprise = spot_checks[some] & (found[3] > spread + noise)
        lost, margins = (
            total(grid.comm, (found[1] * measure[some])[m]) for m in (surprise, ~spot_checks[some])
        )
        if lost * count / _SPOT_CHECKS > margins:
            return Misfit(doubt=np.inf)
    everywhere = [np.zeros((*values.shape[:-1], size)) for values in found]
    for whole, values in zip(everywhere, found, strict=True):
        whole[..., some] = values
    return Misfit(*everywhere)


def _read_again(
    datum: Datum, place: Place, cell: Cell, some: Indices, first: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The entries of a `Misfit` on some cells or facets, given their `first` samples."""
    grid, coarse, facets, shape = place.grid, place.rule, place.facets, first.shape[:-2]
    least = (_FINEST if total(grid.comm, some.size) <= _VERY_FEW else _FINER)[cell.dim]
    fine = rule(cell, min(max(coarse.degree + 4, least), 30))

    # A layer along a side lies beyond all points of a rule, and so does an extreme in a corner.
    corners, n = near_corners(grid, cell), len(fine.weights)
    points = np.vstack([fine.points, corners[cell.on_side].mean(axis=1), corners])
    unread = 1 - fine.points[:, cell.on_side].sum(axis=2).max(axis=0)
    weights = np.concatenate([fine.weights, cell.height * unread, np.zeros(cell.corners)])[:, None]
    vertices = grid.corners[:, some] if facets is None else grid.facet_vertices(facets[some])
    weights = weights * grid.weight(points, vertices)
    if not cell.simplex:
        nodes = (
            grid.nodes[:, some] if facets is None else grid.facet_nodes(grid.first[facets[some]])
        )
        x = grid.node_x[:, nodes]
        weights = weights * np.abs([cofactors(cell.edges(x, point))[0] for point in points])
    weights = weights / (weights[:n].sum(axis=0) + TINY)

    where = (None, some) if facets is None else (grid.first[facets[some]], None)
    values = Sampler(datum, Place(grid, equal_weights(points), *where))()
    values = np.broadcast_to(values, (*shape, len(points), some.size))

    def off(quadrature: Rule, degree: int, samples: Floats) -> Floats:
        samples = np.broadcast_to(samples, (*shape, len(quadrature.weights), some.size))
        return values - legendre(cell, degree, points).T @ (
            moments(cell, quadrature, degree) @ samples
        )

    def sizes(rest: Floats) -> Floats:
        return np.sqrt((rest**2).sum(axis=tuple(range(len(shape))))) if shape else np.abs(rest)

    rest = off(coarse, resolved_degree(cell, coarse), first)
    mean = (weights[:n] * rest[..., :n, :]).sum(axis=-2)
    gap = sizes(rest - mean[..., None, :])
    # The rule is exact for such a polynomial, so its error is at most about twice the distance.
    doubt = 2 * (weights * sizes(off(fine, 2 * fine.degree // 5, values[..., :n, :]))).sum(axis=0)
    return mean, doubt, np.sqrt((weights * gap**2).sum(axis=0)), gap.max(axis=0)


def _bent(cell: Cell, quadrature: Rule, samples: Floats) -> Mask:
    if samples.shape[-2] == 1:
        return np.zeros(samples.shape[-1], dtype=bool)
    plane = legendre(cell, 1, quadrature.points).T @ moments(cell, quadrature, 1)
    bent = np.empty((*samples.shape[:-2], samples.shape[-1]), dtype=bool)
    for block in blocks(samples.shape[-1]):
        part = samples[..., block]
        off, spread = np.abs(part - plane @ part).max(axis=-2), np.ptp(part, axis=-2)
        bent[..., block] = (off > _BENT * spread) & (spread > 0)
    return np.asarray(bent.any(axis=tuple(range(samples.ndim - 2))))
