"""The definition of the scheme: the bilinear form `a_h` on CG1 + DG0, in UFL.

The P1 block is assembled from `cell_terms`, and `standard_eg` assembles all of `bilinear_form`.
`blocks.py` applies the other blocks facet by facet, and the tests hold it equal to this file.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import ufl
from ufl import avg, div, dot, dS, dx, grad, jump
from ufl.core.expr import Expr


@dataclass(frozen=True)
class FormData:
    """The coefficients of `a_h`.

    Attributes:
        K: The diffusion's mean on each cell, a scalar or a matrix.
        mu: The reaction.
        b: The velocity, linear on each cell, with continuous normal component.
        s: The streamline weight `tau * mean(b)`, constant on each cell.
    """

    K: Expr
    mu: Expr
    b: Expr | None = None
    s: Expr | None = None


@dataclass(frozen=True)
class PenaltyData:
    """What the penalty is made of; `mu` and `speed` are constant on each cell."""

    gamma: Expr
    beta: Expr
    length: Expr
    h_floor: Expr
    mu: Expr
    speed: Expr


def reaction_term(mu: Expr, s: Expr | None, w: Expr, v: Expr) -> ufl.Form:
    """`(mu w, v)`, tested along the streamlines too if there is a velocity."""
    return mu * w * (v if s is None else v + dot(s, grad(v))) * dx


def cell_terms(data: FormData, w: Expr, v: Expr) -> ufl.Form:
    """The integrals over cells."""
    form = dot(data.K * grad(w), grad(v)) * dx + reaction_term(data.mu, data.s, w, v)
    if data.b is not None:
        form += div(data.b * w) * (v + dot(data.s, grad(v))) * dx
    return form


def penalty(p: PenaltyData, k_F: Expr, mu_F: Expr, speed_F: Expr, h_F: Expr) -> Expr:
    """`eta = gamma L^(beta-1) (k_F + |b|_F h_F + mu_F h_F^2) / h_F^beta`.

    On very strongly graded meshes the factor `(L / h_F)^(beta-1)` stops growing at `h_floor`.
    """
    over_penalty = (p.length / ufl.max_value(h_F, p.h_floor)) ** (p.beta - 1)
    return p.gamma * over_penalty * (k_F + speed_F * h_F + mu_F * h_F**2) / h_F


def bilinear_form(
    data: FormData,
    p: PenaltyData,
    trial: tuple[Expr, Expr],
    test: tuple[Expr, Expr],
    ds_dirichlet: ufl.Measure,
    robin: Iterable[tuple[Expr, ufl.Measure]] = (),
) -> ufl.Form:
    """`a_h(w1 + w0, v1 + v0)`.

    Jumps act on the DG0 parts alone. The jump of a P1 part is zero on paper, but its round-off
    times `eta` would destroy the P1 block.
    """
    (w1, w0), (v1, v0) = trial, test
    mesh = ufl.domain.extract_unique_domain(w1)
    n, K = ufl.FacetNormal(mesh), data.K
    h = _facet_size(mesh)
    k = dot(n, K * n)

    def mean_flux(u: Expr) -> Expr:
        """`{K grad u}`, each side weighted by `1 / k`."""
        return (k("-") * (K * grad(u))("+") + k("+") * (K * grad(u))("-")) / (k("+") + k("-"))

    eta = penalty(p, k("+") * k("-") / avg(k), avg(p.mu), avg(p.speed), avg(h))
    interior = (
        -dot(mean_flux(w1), jump(v0, n))
        - dot(mean_flux(v1), jump(w0, n))
        + eta * jump(w0) * jump(v0)
    )
    dirichlet = (
        -dot(K * grad(w1), n) * v0
        - dot(K * grad(v1), n) * w0
        + penalty(p, k, p.mu, p.speed, h) * w0 * v0
    )
    form = cell_terms(data, w1 + w0, v1 + v0) + interior * dS + dirichlet * ds_dirichlet
    for coefficient, ds_robin in robin:
        form += coefficient * (w1 + w0) * (v1 + v0) * ds_robin
    if data.b is not None:
        # Upwinding of w0. The midpoint rule takes the direction from the facet's mean flow.
        inflow = ufl.min_value(dot(data.b, n), 0)
        form -= dot(data.b("+"), jump(w0, n)) * avg(v1) * dS
        form -= jump(inflow * v0) * jump(w0) * dS(degree=1)
        form -= inflow * w0 * v0 * ds_dirichlet(degree=1)
    return form


def _facet_size(mesh: ufl.Mesh) -> Expr:
    sizes = (ufl.CellDiameter, ufl.FacetArea, ufl.MaxFacetEdgeLength)
    return sizes[mesh.topological_dimension - 1](mesh)
