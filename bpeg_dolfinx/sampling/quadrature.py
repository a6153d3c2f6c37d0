"""Quadrature rules, with their points as values of the hat functions."""

from dataclasses import dataclass
from functools import cache

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, max_norm, smallest
from bpeg_dolfinx.topology.cell import Cell, cell_of
from bpeg_dolfinx.topology.grid import Grid

_HIGHEST_DEGREE = (0, 30, 20, 14)
"""UFL's estimates for nested expressions grow without limit; we follow them this far."""


@dataclass(frozen=True, eq=False)
class Rule:
    """Points `(points, corners)` in a reference cell, and weights that add up to 1.

    Samples have shape `(..., points, cells)`; either axis has length 1 if they do not vary on it.
    """

    points: Floats
    weights: Floats
    degree: int

    def mean(self, samples: Floats) -> Floats:
        """The mean over each reference cell."""
        return samples[..., 0, :] if samples.shape[-2] == 1 else self.weights @ samples

    def moments(self, samples: Floats) -> Floats:
        """The mean of the samples times each hat function, `(corners, cells)`."""
        weights = self.points.T * self.weights
        return weights.sum(axis=1)[:, None] * samples if len(samples) == 1 else weights @ samples

    def lump(self, samples: Floats, weight: Floats) -> Floats:
        """The mean of the samples under `weight` times each hat function."""
        if len(samples) == 1:
            return samples
        return self.moments(weight * samples) / self.moments(weight)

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
def rule(cell: Cell, degree: int, *, as_dx: bool = False) -> Rule:
    """The rule that `dx` has at this degree, unless it has a negative weight or touches a facet.

    Then data within the bounds has moments within the bounds, and data that jumps across a facet
    is never read on the wrong side. With `as_dx` it is that of `dx` in any case.
    """
    if cell.dim == 0:
        return Rule(np.ones((1, 1)), np.ones(1), 0)
    for kind in (basix.QuadratureType.default, basix.QuadratureType.xiao_gimbutas):
        reference = basix.make_quadrature(cell.type, max(degree, 1), kind)
        found = _from_reference(cell, reference, degree)
        if as_dx or not cell.simplex or (found.weights.min() > 0 and found.points.min() > 1e-6):
            break
    return found


def equal_weights(points: Floats) -> Rule:
    """The rule at these points, such as a cell's corners or its middle."""
    return Rule(points, np.full(len(points), 1 / len(points)), 1)


def _from_reference(cell: Cell, reference: tuple[Floats, Floats], degree: int) -> Rule:
    x, weights = reference
    return Rule(cell.hats(x), weights / weights.sum(), degree)


def chosen_degree(dim: int, needed: int, given: int | None) -> int:
    """The degree that the user gave, or else the one that the data needs."""
    return min(needed, _HIGHEST_DEGREE[dim]) if given is None else given


def needed_degree(grid: Grid, datum: Datum, times: int) -> int:
    """The degree for a datum times a polynomial of degree `times`, and what UFL's `dx` adds."""
    if grid.cell.simplex or datum.function is not None or times == 0:
        return datum.degree(times)
    jacobian = apply_geometry_lowering(ufl.JacobianDeterminant(grid.mesh))
    return datum.degree(times + estimate_total_polynomial_degree(jacobian))


def rule_for(grid: Grid, datum: Datum, times: int, given: int | None) -> Rule:
    """The rule for a datum on the cells, where it multiplies a polynomial of degree `times`."""
    degree = chosen_degree(grid.dim, needed_degree(grid, datum, times), given)
    if datum.points is not None:
        return _from_reference(grid.cell, datum.points, degree)
    # A user's own integral of a smooth term then agrees with ours. A mean must stay positive.
    return rule(grid.cell, degree, as_dx=datum.smooth and times > 0)


def function_at_points(mesh: Mesh, quadrature: Rule, shape: tuple[int, ...] = ()) -> fem.Function:
    """A Function that has values at the rule's points alone. Collective."""
    cell = mesh.basix_cell()
    if mesh.topology.dim == 0:
        return fem.Function(fem.functionspace(mesh, basix.ufl.element("DG", cell, 0)))
    points = cell_of(cell).reference(quadrature.points)
    weights = quadrature.weights * basix.cell.volume(cell)
    element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
    return fem.Function(fem.functionspace(mesh, element))


def near_corners(grid: Grid, of: Cell | None = None) -> Floats:
    """Points just inside each corner of a cell or facet, where linear data peaks. Collective.

    Far from the origin they lie further in, so that round-off cannot carry them out of the cell.
    """
    lowest = smallest(grid.comm, grid.widths())
    round_off = 2e-15 * max_norm(grid.comm, grid.node_x) / lowest
    inset = 10 ** np.ceil(np.log10(np.clip(round_off, 1e-9, 1e-3)))
    n = (of or grid.cell).corners
    return np.full((n, n), inset) + (1 - n * inset) * np.eye(n)
