"""The physics, as one UFL residual `R(u; v)`. To add a term, add it here.

Everything else follows from it: step 1 tests it with the hat functions and takes its derivative,
the patches test it with each cell's own hat functions, and the paper's scheme puts `u1 + u0` and
`v1 + v0` into it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import ufl
from ufl import div, dot, grad
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Exchange:
    """Robin and Neumann data, which is zero on the facets that it is not for."""

    coefficient: Expr
    ambient: Expr
    inflow: Expr


@dataclass(frozen=True)
class Well:
    """A point source's share in some of the cells around it, and where in them it acts."""

    share: Expr
    dx: ufl.Measure


@dataclass(frozen=True)
class Data:
    """The coefficients and measures of the form, at the `u` that goes into it.

    What a problem does not have is zero.

    Attributes:
        weight: 1, `2 pi r` or `4 pi r^2`.
        diffusion: A scalar or a matrix. Unless it depends on `u`, its mean on each cell.
        velocity: Times the weight. Unless it depends on `u`, it has a continuous normal
            component.
        lumped: The weighted sources, less reactions, that are integrated at the vertices.
        rate, old: `du/dt` is `rate (u - old)`.
        storage, stored: Or the weighted `d(storage)/dt` is `rate (weight storage - stored)`.
        carried: Zero on the facets whose total flux is given, else 1.
        mean_velocity, mean_reaction: For SUPG; the latter includes the time derivative's share.
        dx: The measure whose quadrature suits the datum of this name.
        ds: The boundary facets that are not Dirichlet.
    """

    mesh: ufl.Mesh
    weight: Expr
    diffusion: Expr
    velocity: Expr
    reaction: Expr
    source: Expr
    nonlinear_source: Expr
    lumped: Expr
    capacity: Expr
    rate: Expr
    old: Expr
    storage: Expr
    stored: Expr
    carried: Expr
    exchanges: Sequence[Exchange]
    wells: Sequence[Well]
    mean_velocity: Expr
    mean_reaction: Expr
    dx: Callable[[str], ufl.Measure]
    ds: ufl.Measure


def residual(u: Expr, v: Expr, data: Data) -> ufl.Form:
    """`R(u; v)`, which is zero for the solution if `v` vanishes on the Dirichlet facets."""
    dx, weight = data.dx, data.weight
    upwind = dot(streamline(data), grad(v))
    w = v + upwind
    form = (
        -dot(flux(u, data), grad(v)) * dx("flux")
        + div(data.velocity * u) * upwind * dx("flux")
        + data.rate * data.capacity * (u - data.old) * weight * w * dx("capacity")
        + data.rate * (weight * data.storage - data.stored) * w * dx("storage")
        + data.reaction * u * weight * w * dx("reaction")
        - data.source * weight * w * dx("source")
        - data.nonlinear_source * weight * w * dx("nonlinear_source")
        - data.lumped * w * dx("lumped")
        + natural_flux(u, data) * v * data.ds
    )
    for well in data.wells:
        form -= well.share * w / abs(ufl.JacobianDeterminant(data.mesh)) * well.dx
    return form


def flux(u: Expr, data: Data) -> Expr:
    """The total flux within a cell, times the weight."""
    return data.velocity * u - data.weight * data.diffusion * grad(u)


def natural_flux(u: Expr, data: Data) -> Expr:
    """The same out through a boundary facet that is not Dirichlet."""
    carried = data.carried * dot(data.velocity, ufl.FacetNormal(data.mesh)) * u
    return carried + data.weight * sum(
        e.coefficient * (u - e.ambient) - e.inflow for e in data.exchanges
    )


def diverges(velocity: Expr) -> Expr:
    """1 where the flow has a source or sink. A point source is then spread all over its cell.

    The velocity's divergence is spread like that. Were the two placed differently, a well that
    injects water of concentration 1 would not leave the value 1 alone.
    """
    h = ufl.CellDiameter(ufl.domain.extract_unique_domain(velocity))
    return ufl.conditional((div(velocity) * h) ** 2 > 1e-12 * dot(velocity, velocity), 1, 0)


def streamline(data: Data) -> Expr:
    """SUPG's `tau b`, with `tau = ((2 |b| / h)^2 + (12 k / h^2)^2 + mu^2)^(-1/2)`.

    `h` is the cell's length along the flow, and `k` the diffusion in that direction.
    """
    b = data.mean_velocity
    if isinstance(b, ufl.classes.Zero):
        return b
    direction = b / root_or_one(dot(b, b))
    slopes = list(ufl.JacobianInverse(data.mesh) * direction)
    over_h = (sum(map(abs, slopes)) + abs(sum(slopes))) / 2
    if not data.mesh.ufl_cell().is_simplex:
        over_h = reduce(ufl.max_value, map(abs, slopes))
    k = dot(direction, data.diffusion * direction)
    squares = 4 * dot(b, b) * over_h**2 + (12 * k * over_h**2) ** 2 + data.mean_reaction**2
    return b / root_or_one(squares)


def root_or_one(square: Expr) -> Expr:
    """A length to divide by, whose derivative is finite too."""
    return ufl.sqrt(ufl.conditional(square > 0, square, 1))
