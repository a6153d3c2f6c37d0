"""Quadrature rules on simplices, in barycentric coordinates."""

from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from bpeg_dolfinx.parallel.collective import Floats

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
    degree: int

    def mean(self, samples: Floats) -> Floats:
        """The mean over each simplex."""
        return samples[..., 0, :] if samples.shape[-2] == 1 else self.weights @ samples

    def moments(self, samples: Floats) -> Floats:
        """The mean of the samples times each hat function, `(d + 1, cells)`."""
        weights = self.points.T * self.weights
        return weights.sum(axis=1)[:, None] * samples if len(samples) == 1 else weights @ samples

    def project(self, samples: Floats, weight: Floats) -> Floats:
        """The corner values of the linear function that has the same moments under `weight`."""
        if len(samples) == 1:
            return samples
        products = self.points[:, :, None] * self.points[:, None] * self.weights[:, None, None]
        if len(weight) == 1:
            return np.linalg.solve(products.sum(axis=0), self.moments(samples))
        masses = np.einsum("qij,qn->nij", products, weight)
        return np.linalg.solve(masses, self.moments(weight * samples).T[..., None])[..., 0].T


@cache
def rule(dim: int, degree: int) -> Rule:
    """The rule that `dx` has at this degree, unless it has a negative weight or touches a facet.

    Then data within the bounds has moments within the bounds, and data that jumps across a facet
    is never read on the wrong side.
    """
    if dim == 0:
        return Rule(np.ones((1, 1)), np.ones(1), 0)
    for kind in (basix.QuadratureType.default, basix.QuadratureType.xiao_gimbutas):
        x, weights = basix.make_quadrature(_CELLS[dim], max(degree, 1), kind)
        points = np.column_stack([1 - x.sum(axis=1), x])
        if weights.min() > 0 and points.min() > 1e-6:
            break
    return Rule(points, weights / weights.sum(), degree)


def chosen_degree(dim: int, needed: int, given: int | None) -> int:
    """The degree that the user gave, or else the one that the data needs."""
    return min(needed, _HIGHEST_DEGREE[dim]) if given is None else given


def near_corners(dim: int) -> Floats:
    """Points just inside each corner, where linear data has its extremes."""
    inset = 1e-9
    return np.full((dim + 1, dim + 1), inset) + (1 - (dim + 1) * inset) * np.eye(dim + 1)
