"""The flux through an interface, in UFL. Its first side is "+"."""

from dataclasses import dataclass, replace
from functools import cache

import ufl
from ufl import conditional, dot
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.conductance import conductance
from bpeg_dolfinx.model.unknown import OtherSide

_STIFFER = 1e5
"""Equilibrium conducts this many times better than the worse of the two cells."""


@dataclass(frozen=True)
class Side:
    """What the cell on one side has: `u`, its total flux, and the terms that carry or hold it."""

    u: Expr
    flux: Expr
    diffusion: Expr
    velocity: Expr
    reaction: Expr
    crossing: Expr = None

    def on(self, side: str) -> tuple[Expr, Expr, Expr]:
        """`u`, its flux from "+" to "-", and the cell's conductance, on that side.

        A drift follows an interface only in the mean. Unless its `crossing` is known, it carries
        nothing across where the two sides disagree on its direction.
        """
        mesh = ufl.domain.extract_unique_domain(self.u)
        normal = ufl.FacetNormal(mesh)
        slopes = ufl.JacobianInverse(mesh) * normal
        height = 1 / ufl.sqrt(dot(slopes, slopes))
        k, speed = dot(normal, self.diffusion * normal), dot(self.velocity, normal)
        through = dot(self.flux, normal)(side)
        if self.crossing is not None:
            through += ((self.crossing - speed) * self.u)(side)
        elif not isinstance(speed, ufl.classes.Zero):
            through -= conditional(speed("+") * speed("-") < 0, 0, (speed * self.u)(side))
        conducts = conductance(k, abs(speed), self.reaction, height)
        return self.u(side), through * (1 if side == "+" else -1), conducts(side)


@dataclass(frozen=True)
class Law:
    """An interface: a given `flux`; or a `ratio`, and a `conductance` or equilibrium.

    Attributes:
        tied: Zero where equilibrium has no value to set.
        nonlinear: Whether the ratio holds `u`. It may then be infinite at `u = 0`, where a tie
            that slackens as the ratio grows would pass nothing, for ever.
        dS: Has the vertex rule, so that only the copies of one vertex are coupled.
        exact: The measure for what a given velocity carries through an equilibrium. With the vertex
            rule, one side would not give out what its cells bring.
    """

    dS: ufl.Measure
    tied: Expr
    nonlinear: bool
    exact: ufl.Measure | None
    ratio: Expr = None
    conductance: Expr = None
    flux: Expr = None


def crossing(law: Law, cell: Side) -> Expr:
    """The flux from the first side to the second.

    Equilibrium is Nitsche's: the cells' own flux, and a stiff conductance for what that misses.
    Both lean on the cell that conducts worse. So it is exact where the solution is linear.
    """
    if law.flux is not None:
        return _on_first_side(law.flux, cell.u)
    cell = cell if law.exact is None else replace(cell, crossing=ufl.zero())
    (u1, q1, c1), (u2, q2, c2) = cell.on("+"), cell.on("-")
    ratio = _on_first_side(law.ratio, cell.u)
    if law.conductance is not None:
        return _on_first_side(law.conductance, cell.u) * (u1 - u2 / ratio)
    both = conditional(c1 + ratio * c2 > 0, c1 + ratio * c2, 1)
    stiff = _STIFFER * law.tied("+") * (c2 if law.nonlinear else c1 * (c2 / both))
    return ratio * c2 / both * q1 + c1 / both * q2 + stiff * (ratio * u1 - u2)


def carried(law: Law, cell: Side) -> Expr:
    """What `crossing` leaves to the `exact` measure."""
    moving = replace(cell, flux=cell.velocity * cell.u, crossing=None)
    return crossing(replace(law, tied=ufl.zero(), exact=None), moving)


def vertex_weight(weight: Expr, position: Expr) -> Expr:
    """A radial weight for which the vertex rule gives each hat function's integral on an edge."""
    mesh = ufl.domain.extract_unique_domain(position)
    if isinstance(weight, ufl.classes.RealValue) or mesh.topological_dimension == 1:
        return weight
    centre = 1 / 3 if mesh.ufl_cell().is_simplex else 1 / 2
    edge = ufl.classes.CellFacetJacobian(mesh)[:, 0]
    inwards = ufl.sign(dot(ufl.as_vector([centre, centre]) - position, edge))
    return (weight + dot(ufl.grad(weight), inwards * ufl.Jacobian(mesh) * edge) / 3)("+")


def _on_first_side(expression: Expr, u: Expr) -> Expr:
    """Restricted to "+", but for an `OtherSide`, which is `u` on the other side."""

    @cache
    def restricted(node: Expr) -> Expr:
        c = ufl.classes
        if isinstance(node, OtherSide):
            return u("-")
        if isinstance(node, c.Grad) and isinstance(node.ufl_operands[0], OtherSide):
            return ufl.grad(u)("-")
        if isinstance(node, c.Coefficient | c.Grad | c.GeometricQuantity):
            return node("+")
        operands = map(restricted, node.ufl_operands)
        return node._ufl_expr_reconstruct_(*operands) if node.ufl_operands else node

    return restricted(expand_derivatives(expression))
