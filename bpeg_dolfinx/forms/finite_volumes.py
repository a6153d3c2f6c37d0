"""Vertex-centred finite volumes in UFL: fluxes along edges, and lumped walls.

A point's *simplex* is its cell, or at the corner of a box that corner and its neighbours along the
edges. P1 and Q1 functions are linear along those, so a value and a gradient give the values at all
of its vertices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import ufl
from ufl import conditional, dot, grad, max_value
from ufl.core.expr import Expr

_UPWIND = 20.0
"""From this Peclet number of an edge on, `coth` is 1 to round-off."""

_CENTRAL = 1e-2
"""Below this one, `z coth z - 1` has lost digits that its series keeps."""

_DISTINCT = 1e-6
"""Two values that differ by less than this share of their size have no secant worth the name."""


@dataclass(frozen=True)
class Edges:
    """What the flux along the edges needs. Velocities include the weight.

    Attributes:
        position: The coordinates in the reference cell.
        weight, diffusion, extra_flux: As the edges' quadrature sees them.
        velocity: At a given value of `u`.
        wave: The same for `d(velocity u)/du`; `None` if that is the velocity.
        drift: Whether the velocity derives from a potential, against which `u` can come to rest.
        by_corners: Whether to upwind by `_CornerFlows`, and not along each edge.
    """

    position: Expr
    weight: Expr
    diffusion: Expr
    extra_flux: Expr
    velocity: Callable[[Expr], Expr]
    wave: Callable[[Expr], Expr] | None
    drift: bool
    by_corners: bool


class _Simplex:
    """The simplex of a point: where its vertices are, and their hat functions' gradients."""

    def __init__(self, position: Expr) -> None:
        mesh = ufl.domain.extract_unique_domain(position)
        J, K = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
        self._position, self._box = position, not mesh.ufl_cell().is_simplex
        signs = [1 - 2 * X if self._box else 1 for X in position]
        self._legs = [sign * J[:, k] for k, sign in enumerate(signs)]
        slopes = [sign * K[k, :] for k, sign in enumerate(signs)]
        self.points = [0 * self._legs[0], *self._legs]
        self.slopes = [-sum(slopes[1:], slopes[0]), *slopes]
        self.hats = [1, *[0] * len(signs)] if self._box else [1 - sum(position), *position]
        self.edges = list(combinations(range(len(self.points)), 2))

    def rises(self, u: Expr) -> list[Expr]:
        """From the first vertex to each."""
        return [dot(point, grad(u)) for point in self.points]

    def values(self, u: Expr) -> list[Expr]:
        rises = self.rises(u)
        if not self._box:
            u -= sum(X * rise for X, rise in zip(self._position, rises[1:], strict=True))
        return [u + rise for rise in rises]


class _CornerFlows:
    """The N scheme: each corner that the flow leaves sends to those it goes to, in proportion.

    That is monotone at any angle, and adds nothing across a flow that follows an edge.

    Attributes:
        speed, shares: Of the flow; and what passes along each edge, for a speed of 1.
        conductance: The diffusion along the flow, over the cell's length in that direction.
    """

    def __init__(self, simplex: _Simplex, edges: Edges, b: Expr) -> None:
        along = b / ufl.sqrt(_or_one(dot(b, b)))
        k = [dot(along, slope) for slope in simplex.slopes]
        to, away = ([max_value(sign * each, 0) for each in k] for sign in (1, -1))
        self.speed, over_h = dot(b, along), sum(to)
        self.shares = [
            (away[i] * to[j] - away[j] * to[i]) / _or_one(over_h) for i, j in simplex.edges
        ]
        self.conductance = edges.weight * dot(along, edges.diffusion * along) * over_h


def central_flux(u: Expr, edges: Edges) -> Expr:
    """The total flux, with the mean of its two ends on each edge."""
    simplex = _Simplex(edges.position)
    q, values = edges.weight * (edges.extra_flux - edges.diffusion * grad(u)), simplex.values(u)
    carried, each = [edges.velocity(value) * value for value in values], []
    for i, j in simplex.edges:
        t, area = simplex.points[j] - simplex.points[i], -dot(simplex.slopes[i], simplex.slopes[j])
        each.append((area * dot(carried[i] + carried[j], t) / 2, (values[i] + values[j]) / 2, t))
    if not edges.by_corners:
        return sum((flow * t for flow, _, t in each), q)
    # The corners' flows have a kink at rest, so they take over only as the Peclet number nears 1.
    corners = _CornerFlows(simplex, edges, edges.velocity(u))
    weight = ufl.min_value(_peclet(corners.speed, corners.conductance), 1) ** 2
    for (flow, value, t), share in zip(each, corners.shares, strict=True):
        q += ((1 - weight) * flow + weight * corners.speed * share * value) * t
    return q


def upwinding(u: Expr, edges: Edges) -> Expr:
    """What turns that into Scharfetter and Gummel's flux, by diffusion along each edge."""
    simplex, q = _Simplex(edges.position), 0 * grad(u)
    values, rises = simplex.values(u), simplex.rises(u)
    if edges.by_corners:
        corners = _CornerFlows(simplex, edges, edges.velocity(u))
        added = [
            abs(share) * _added(corners.speed, corners.conductance) for share in corners.shares
        ]
    else:
        added = [_along_edge(simplex, edges, values, i, j) for i, j in simplex.edges]
    for (i, j), diffusion in zip(simplex.edges, added, strict=True):
        q -= diffusion * (rises[j] - rises[i]) * (simplex.points[j] - simplex.points[i])
    return q


def _along_edge(simplex: _Simplex, edges: Edges, values: list[Expr], i: int, j: int) -> Expr:
    """An edge across an obtuse angle conducts negatively, and so would its fitted diffusion.

    That keeps `exp(-potential)` at rest on any mesh, but is unstable for pure transport. So it
    counts positively, unless the velocity is a drift that diffusion can stand up to.
    """
    t, a, b = simplex.points[j] - simplex.points[i], simplex.slopes[i], simplex.slopes[j]
    flow = abs(dot(a, b)) * _speed(edges, t, values[i], values[j], sum(values) / len(values))
    k = -edges.weight * dot(a, edges.diffusion * b)
    if not edges.drift:
        return _added(flow, abs(k))
    sign = conditional(k < 0, max_value(2 * _peclet(flow, abs(k)) / _UPWIND - 3, -1), 1)
    return sign * _added(flow, abs(k))


def _peclet(flow: Expr, k: Expr) -> Expr:
    return conditional(flow < 4 * _UPWIND * k, flow / _or_one(2 * k), 2 * _UPWIND)


def _added(flow: Expr, k: Expr) -> Expr:
    """`k (z coth z - 1)`, with the Peclet number `z`."""
    z = _peclet(flow, k)
    large = max_value(z, _CENTRAL)
    fitted = conditional(z < _CENTRAL, z**2 / 3 - z**4 / 45, large / ufl.tanh(large) - 1)
    return conditional(z < _UPWIND, k * fitted, flow / 2 - k)


def _speed(edges: Edges, t: Expr, first: Expr, second: Expr, mean: Expr) -> Expr:
    """About the largest wave speed along an edge between two values, times its length.

    It is never below the speed of a shock between them, so the edge makes no new extreme.
    """
    if edges.wave is None:
        return abs(dot(edges.velocity(mean), t))
    a, b, c = (abs(dot(edges.wave(value), t)) for value in (first, second, mean))
    jump = abs(dot(edges.velocity(second) * second - edges.velocity(first) * first, t))
    gap = abs(second - first) + _DISTINCT * (abs(first) + abs(second))
    fastest = max_value(max_value(a, b), c)
    return conditional(jump > fastest * gap, jump / _or_one(gap), fastest)


def _or_one(size: Expr) -> Expr:
    return conditional(size > 0, size, 1)


def delivered(
    u: Expr, v: Expr, marks: Expr, more: Expr, multiple: Callable[[Expr], Expr], edges: Edges
) -> Expr:
    """`v` at each marked vertex, times the flow that its cells have for it, with its `u`."""
    simplex, total = _Simplex(edges.position), ufl.zero()
    more = (
        [more] * len(simplex.hats) if isinstance(more, ufl.classes.Zero) else simplex.values(more)
    )
    each = *map(simplex.values, (u, v, marks)), more, simplex.slopes, simplex.hats
    for at, test, mark, added, slope, hat in zip(*each, strict=True):
        flow = dot(edges.velocity(at), slope) + multiple(at) * added * hat
        total += conditional(mark > 0.5, flow, 0) * (at * test)
    return total


def lumped_on_facets(u: Expr, v: Expr, position: Expr) -> Expr:
    """What lumping adds to `u v` on a facet. It vanishes for a constant `v`.

    On a hexahedron's it is doubled, in place of the term with mixed derivatives.
    """
    mesh = ufl.domain.extract_unique_domain(position)
    du, dv = (ufl.Jacobian(mesh).T * grad(f) for f in (u, v))
    if not mesh.ufl_cell().is_simplex:
        each = zip(position, du, dv, strict=True)
        return (len(position) - 1) * sum(X * (1 - X) * a * b for X, a, b in each)
    # The vertex off the facet gets no round-off from it, which could exceed its own terms.
    hats = [conditional(X > _DISTINCT, X, 0) for X in (1 - sum(position), *position)]
    corners = zip(hats, (0, *du), (0, *dv), strict=True)
    return sum(X * Y * (a - c) * (b - d) for (X, a, b), (Y, c, d) in combinations(corners, 2))
