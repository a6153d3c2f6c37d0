"""Quadrature rules on simplices, in barycentric coordinates."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from bpeg_dolfinx.parallel import Floats

_CELLS = (None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
_HIGHEST_DEGREE = (0, 20, 14, 9)
"""UFL's estimates for nested expressions grow without limit; we follow them this far."""


@dataclass(frozen=True, eq=False)
class Rule:
    """Points `(points, d + 1)` inside the simplex, and positive weights that add up to 1.

    Samples have shape `(..., points, cells)`; either axis has length 1 if they do not vary on it.
    """

    points: Floats
    weights: Floats

    def mean(self, samples: Floats) -> Floats:
        """The mean over each simplex."""
        return samples[..., 0, :] if samples.shape[-2] == 1 else self.weights @ samples

    def moments(self, samples: Floats, measure: Floats) -> Floats:
        """The integral of the samples times each hat function, `(d + 1, cells)`."""
        if samples.shape[0] == 1:
            # All rows are the same, and are stored once.
            count = self.points.shape[1]
            share = samples[0] / count * measure
            return np.broadcast_to(share, (count, share.size))
        return (self.points.T * self.weights @ samples) * measure

    def product_moments(
        self, samples: Floats, basis: Floats, values: Floats, measure: Floats
    ) -> Floats:
        """The moments of `samples` times `basis @ values`, without that array if possible."""
        if samples.shape[0] > 1:
            return self.moments(samples * (basis @ values), measure)
        return ((self.points.T * self.weights @ basis) @ values) * (samples * measure)


@cache
def rule(dim: int, degree: int) -> Rule:
    """The rule that `dx` has at this degree, unless it has a negative weight or touches a facet.

    Then data within the bounds has moments within the bounds, and data that jumps across a facet
    is never read on the wrong side.
    """
    if dim == 0:
        return Rule(np.ones((1, 1)), np.ones(1))
    for kind in (basix.QuadratureType.default, basix.QuadratureType.xiao_gimbutas):
        x, weights = basix.make_quadrature(_CELLS[dim], max(degree, 1), kind)
        points = np.column_stack([1 - x.sum(axis=1), x])
        if weights.min() > 0 and points.min() > 1e-6:
            break
    return Rule(points, weights / weights.sum())


def chosen_rule(dim: int, needed: int, given: int | None) -> Rule:
    """The rule of the degree that the user gave, or else of the degree that the data needs."""
    return rule(dim, min(needed, _HIGHEST_DEGREE[dim]) if given is None else given)


def near_corners(dim: int) -> Floats:
    """Points just inside each corner, where linear data has its extremes."""
    inset = 1e-9
    return np.full((dim + 1, dim + 1), inset) + (1 - (dim + 1) * inset) * np.eye(dim + 1)
