"""The physics, as one UFL residual `R(u; v)`. To add a term, add it here.

Everything else follows from it: step 1 tests it with the hat functions and takes its derivative,
the patches test it with each cell's own hat functions, and the paper's scheme puts `u1 + u0` and
`v1 + v0` into it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from ufl import div, dot, grad
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Data:
    """The coefficients and measures of the form. What a problem does not have is zero.

    Attributes:
        diffusion: Its mean on each cell, a scalar or a matrix.
        velocity: Linear on each cell, with a continuous normal component.
        rate, old: `du/dt` is `rate (u - old)`.
        nonlinear_source: Evaluates the user's function within the bounds.
        coefficient, ambient, inflow: The Robin and Neumann data.
        mean_velocity, mean_reaction: On each cell; the latter includes `rate * capacity`.
        dx: The measure whose quadrature suits the datum of this name.
        ds: The boundary facets that are not Dirichlet.
    """

    mesh: ufl.Mesh
    diffusion: Expr
    velocity: Expr
    reaction: Expr
    source: Expr
    capacity: Expr
    rate: Expr
    old: Expr
    nonlinear_source: Callable[[Expr], Expr]
    coefficient: Expr
    ambient: Expr
    inflow: Expr
    mean_velocity: Expr
    mean_reaction: Expr
    dx: Callable[[str], ufl.Measure]
    ds: ufl.Measure


def residual(u: Expr, v: Expr, data: Data) -> ufl.Form:
    """`R(u; v)`, which is zero for the solution if `v` vanishes on the Dirichlet facets."""
    dx = data.dx
    upwind = dot(streamline(data), grad(v))
    w = v + upwind
    return (
        -dot(flux(u, data), grad(v)) * dx("diffusion")
        + div(data.velocity * u) * upwind * dx("velocity")
        + data.capacity * data.rate * (u - data.old) * w * dx("capacity")
        + data.reaction * u * w * dx("reaction")
        - data.source * w * dx("source")
        - data.nonlinear_source(u) * w * dx("nonlinear_source")
        + natural_flux(u, data) * v * data.ds
    )


def flux(u: Expr, data: Data) -> Expr:
    """The total flux within a cell."""
    return data.velocity * u - data.diffusion * grad(u)


def natural_flux(u: Expr, data: Data) -> Expr:
    """The total flux out through a boundary facet that is not Dirichlet."""
    carried = dot(data.velocity, ufl.FacetNormal(data.mesh)) * u
    return carried + data.coefficient * (u - data.ambient) - data.inflow


def streamline(data: Data) -> Expr:
    """SUPG's `tau b`, with `tau = ((2 |b| / h)^2 + (12 k / h^2)^2 + mu^2)^(-1/2)`.

    `h` is the cell's length along the flow, and `k` the diffusion in that direction.
    """
    b = data.mean_velocity
    if isinstance(b, ufl.classes.Zero):
        return b
    speed = ufl.sqrt(dot(b, b))
    direction = b / _or_one(speed)
    slopes = list(ufl.JacobianInverse(data.mesh) * direction)
    over_h = (sum(map(abs, slopes)) + abs(sum(slopes))) / 2
    k = dot(direction, data.diffusion * direction)
    rates = (2 * speed * over_h, 12 * k * over_h**2, data.mean_reaction)
    return b / _or_one(ufl.sqrt(sum(rate**2 for rate in rates)))


def _or_one(size: Expr) -> Expr:
    return ufl.conditional(size > 0, size, 1)
