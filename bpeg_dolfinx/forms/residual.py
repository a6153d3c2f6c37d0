"""The physics, as one UFL residual `R(u; v)`. To add a term, add it here.

Everything else follows from it: step 1 tests it with the hat functions and takes its derivative,
the patches test it with each cell's own hat functions, and the paper's scheme puts `u1 + u0` and
`v1 + v0` into it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import ufl
from ufl import div, dot, grad
from ufl.core.expr import Expr

from bpeg_dolfinx.forms import finite_volumes
from bpeg_dolfinx.forms.finite_volumes import Edges
from bpeg_dolfinx.forms.interfaces import Law, Side, carried, crossing, vertex_weight

ZERO = ufl.zero()


@dataclass(frozen=True)
class Exchange:
    """Robin and Neumann data, which is zero on the facets that it is not for."""

    coefficient: Expr = ZERO
    ambient: Expr = ZERO
    inflow: Expr = ZERO

    def outflow(self, u: Expr) -> Expr:
        return self.coefficient * (u - self.ambient) - self.inflow


@dataclass(frozen=True)
class Well:
    """A point source's share in some of the cells around it, and where in them it acts."""

    share: Expr
    dx: ufl.Measure


@dataclass(frozen=True)
class Outlet:
    """The vertices that are marked carry out what a drift delivers there; see `outflow`.

    A flow delivers `more` than its flux brings. The velocity is a `multiple` of that flux, which
    may depend on the value of `u`.
    """

    marks: Expr
    more: Expr
    multiple: Callable[[Expr], Expr]
    dx: ufl.Measure
    ds: ufl.Measure


@dataclass(frozen=True)
class Blend:
    """Finite volumes, and their shares in each cell.

    Attributes:
        theta: Their share in the upwinding, and on the `walls` if those are lumped.
        flux: That in the rest of the flux.
        mass: That in the terms of `nodal`.
        nodal: The capacity and a sampled reaction, weighted for the vertex rule.
    """

    theta: Expr = ZERO
    flux: Expr = ZERO
    mass: Expr = ZERO
    nodal: Mapping[str, Expr] = field(default_factory=dict)
    edges: Edges | None = None
    outlet: Outlet | None = None
    walls: bool = True


@dataclass(frozen=True)
class Data:
    """The coefficients and measures of the form, at the `u` that goes into it.

    What a problem does not have is zero.

    Attributes:
        weight: 1, `2 pi r` or `4 pi r^2`.
        diffusion, extra_flux: A scalar or a matrix, and a vector. Unless they depend on an unknown,
            their means on each cell.
        at_points: Those of the two that vary within a box, at the points of the flux's quadrature.
        velocity: Times the weight. Unless it depends on `u`, it has a continuous normal
            component.
        lumped: The weighted sources, less reactions and what is stored, that are integrated at the
            vertices.
        previous: If given, the flux within the cells is that midway between this and `u`.
        unlumped: A term for the usual rule and for the vertex rule, by which to undo its lumping.
        rate, old: `du/dt` is `rate (u - old)`.
        storage, stored: Or the weighted `d(storage)/dt` is `rate (weight storage - stored)`.
        carried: Zero on the facets whose total flux is given, else 1.
        laws, position: The interfaces; and with them, the coordinates in the reference cell.
        mean_velocity, mean_reaction: For SUPG: the speed of waves, and the reaction with the time
            derivative's share.
        gain, crossing: A drift's divergence, as far as that is known; and a flow's speed out of
            each side of an interface.
        dx: The measure whose quadrature suits the datum of this name.
        ds: The boundary facets that are not Dirichlet.
    """

    mesh: ufl.Mesh
    weight: Expr
    dx: Callable[[str], ufl.Measure]
    ds: ufl.Measure
    carried: Expr
    exchanges: Sequence[Exchange]
    diffusion: Expr
    velocity: Expr
    extra_flux: Expr
    mean_velocity: Expr
    reaction: Expr = ZERO
    source: Expr = ZERO
    nonlinear_source: Expr = ZERO
    lumped: Expr = ZERO
    capacity: Expr = ZERO
    rate: Expr = ZERO
    old: Expr = ZERO
    storage: Expr = ZERO
    stored: Expr = ZERO
    mean_reaction: Expr = ZERO
    previous: Expr = None
    unlumped: tuple[Expr, Expr] = ZERO, ZERO
    gain: Expr = None
    crossing: Expr = None
    at_points: Mapping[str, Expr] = field(default_factory=dict)
    wells: Sequence[Well] = ()
    laws: Sequence[Law] = ()
    position: Expr = None
    blend: Blend = field(default_factory=Blend)


def residual(u: Expr, v: Expr, data: Data) -> ufl.Form:
    """`R(u; v)`, which is zero for the solution if `v` vanishes on the Dirichlet facets."""
    dx, weight, blend = data.dx, data.weight, data.blend
    upwind = (1 - blend.theta) * dot(streamline(data), grad(v))
    w, moving = v + upwind, _moving(u, data)

    def blended(name: str, coefficient: Expr, value: Expr) -> ufl.Form:
        """`(coefficient value, w)`, partly lumped. Each cell keeps its total."""
        share = blend.mass if name in blend.nodal else 0
        return coefficient * value * weight * ((1 - share) * v + upwind) * dx(name) + (
            share * blend.nodal.get(name, 0) * value * v * dx("lumped")
        )

    form = (
        -dot(_galerkin_flux(moving, replace(data, **data.at_points)), grad(v)) * dx("flux")
        - dot(_edge_flux(moving, data), grad(v)) * dx("edges")
        + _convection(moving, data) * upwind * dx("flux")
        + blended("capacity", data.capacity, data.rate * (u - data.old))
        + data.rate * (weight * data.storage - data.stored) * w * dx("storage")
        + blended("reaction", data.reaction, u)
        - data.source * weight * w * dx("source")
        - data.nonlinear_source * weight * w * dx("nonlinear_source")
        - data.lumped * w * dx("lumped")
        + data.unlumped[0] * v * dx("unlumped")
        - data.unlumped[1] * v * dx("lumped")
        + outflow(u, v, data)
        + _lumped_walls(u, v, data) * data.ds
        + through_interfaces(u, v("+") - v("-"), data)
    )
    if blend.outlet is not None and blend.edges is not None:
        outlet = blend.outlet
        form += (
            finite_volumes.delivered(u, v, outlet.marks, outlet.more, outlet.multiple, blend.edges)
            * outlet.dx
        )
    for well in data.wells:
        form -= well.share * w / abs(ufl.JacobianDeterminant(data.mesh)) * well.dx
    return form


def flux(u: Expr, data: Data) -> Expr:
    """The total flux within a cell, times the weight."""
    return _galerkin_flux(_moving(u, data), data) + _edge_flux(_moving(u, data), data)


def _moving(u: Expr, data: Data) -> Expr:
    return u if data.previous is None else (u + data.previous) / 2


def total_flux(u: Expr, velocity: Expr, diffusion: Expr, extra: Expr, weight: Expr = 1) -> Expr:
    """In the cells, at interfaces and as `Unknown.flux`. The velocity holds the `weight`."""
    return velocity * u + weight * (extra - diffusion * grad(u))


def _convection(u: Expr, data: Data) -> Expr:
    """`div(velocity u)`. The divergence of a drift lies between the cells, and not within them."""
    if data.gain is None:
        return div(data.velocity * u)
    return data.weight * (dot(data.mean_velocity, grad(u)) + data.gain * u)


def _galerkin_flux(u: Expr, data: Data) -> Expr:
    q = total_flux(u, data.velocity, data.diffusion, data.extra_flux, data.weight)
    return (1 - data.blend.flux) * q


def _edge_flux(u: Expr, data: Data) -> Expr:
    blend, edges = data.blend, data.blend.edges
    if edges is None:
        return 0 * grad(u)
    q = blend.flux * finite_volumes.central_flux(u, edges)
    if isinstance(data.velocity, ufl.classes.Zero):
        return q
    return q + blend.theta * finite_volumes.upwinding(u, edges)


def outflow(u: Expr, v: Expr, data: Data) -> ufl.Form:
    """The flux out through the boundary facets that are not Dirichlet, times `v`.

    A velocity such as `-K grad p` is free of divergence against the hat functions, but its normal
    component on a facet does not fit that. At an `Outlet`, `residual` has a term in its place.
    """
    outlet, normal = data.blend.outlet, ufl.FacetNormal(data.mesh)
    form = data.weight * sum(e.outflow(u) for e in data.exchanges)
    if outlet is None or data.blend.edges is None:
        return (form + data.carried * dot(data.velocity, normal) * u) * v * data.ds
    leaving = (1 - outlet.marks) * dot(data.blend.edges.velocity(u), normal) * u
    return form * v * data.ds + leaving * v * outlet.ds


def through_interfaces(u: Expr, v: Expr, data: Data) -> ufl.Form | int:
    """The flux from their first sides to their second, times a `v` that is restricted."""
    if not data.laws:
        return 0
    b = data.velocity / ufl.conditional(ufl.gt(data.weight, 0), data.weight, 1)
    q = total_flux(u, b, data.diffusion, data.extra_flux)
    cell = Side(u, q, data.diffusion, b, data.mean_reaction, data.crossing)
    weight = vertex_weight(data.weight, data.position)
    form = sum(weight * crossing(law, cell) * v * law.dS for law in data.laws)
    for law in (law for law in data.laws if law.exact is not None):
        form += ufl.as_ufl(data.weight)("+") * carried(law, cell) * v * law.exact
    return form


def _lumped_walls(u: Expr, v: Expr, data: Data) -> Expr:
    """Lumps what leaves in proportion to `u`. Each facet keeps its total."""
    blend, edges = data.blend, data.blend.edges
    if edges is None or not blend.walls or data.mesh.topological_dimension == 1:
        return ufl.zero()
    slope = data.weight * sum(e.coefficient for e in data.exchanges)
    if blend.outlet is None:
        waves = data.velocity if edges.wave is None else data.weight * data.mean_velocity
        slope += data.carried * dot(waves, ufl.FacetNormal(data.mesh))
    if isinstance(slope, ufl.classes.Zero):
        return slope
    lumped = finite_volumes.lumped_on_facets(u, v, edges.position)
    return blend.theta * ufl.max_value(slope, 0) * lumped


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
