"""A flow's `extra_flux`, taken by its integrals along the edges.

Within a cell the pressure's gradient is constant, while the density is not. Taken point by point,
their difference would stir water that is at rest. The integrals of a layered density along the
edges are those of a discrete gradient, which the pressure can cancel.
"""

from collections.abc import Sequence
from itertools import combinations

import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from bpeg_dolfinx.model.dependence import holds_unknown
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import TINY
from bpeg_dolfinx.sampling.corners import reference_position

_INVERTIBLE = 1e-12
"""This share of its trace makes a tensor invertible."""


def by_edges(flux: Expr, diffusion: Expr, unknowns: Sequence[Unknown], mesh: Mesh) -> Expr:
    """A vector that the diffusion's flux equals if their integrals along the edges agree.

    Those are taken by the midpoint rule. On a simplex it is the finite volumes' flux. On a box each
    component is read in the middle of the coordinate line through the point.
    """
    X, dim = reference_position(mesh), mesh.topology.dim
    J, slopes = ufl.Jacobian(mesh), [ufl.JacobianInverse(mesh)[k, :] for k in range(dim)]
    gradients = {ufl.grad(u): ufl.grad(u) for u in unknowns}
    # What has to be a gradient is the flux over the diffusion.
    K: Expr = 1
    if diffusion.ufl_shape:
        K = diffusion + (_INVERTIBLE * ufl.tr(diffusion) + TINY**0.25) * ufl.Identity(len(flux))
        flux = ufl.inv(K) * flux
    elif holds_unknown(diffusion):
        K = diffusion + TINY**0.25
        flux = flux / K

    def integral(edge: Expr, to_middle: Expr) -> Expr:
        middle = {u: u + ufl.dot(ufl.grad(u), to_middle) for u in unknowns}
        return ufl.dot(ufl.replace(flux, gradients | middle), edge)

    total = 0 * flux
    if not mesh.ufl_cell().is_simplex:
        terms = (integral(J[:, k], (0.5 - X[k]) * J[:, k]) * slopes[k] for k in range(dim))
        return K * sum(terms, total)
    points, slopes = [total, *(J[:, k] for k in range(dim))], [-sum(slopes, total), *slopes]
    for i, j in combinations(range(dim + 1), 2):
        edge, middle = points[j] - points[i], (points[i] + points[j]) / 2
        total -= ufl.dot(slopes[i], K * slopes[j]) * integral(edge, middle - J * X) * edge
    return total
