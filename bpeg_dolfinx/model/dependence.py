"""What an expression is like, and how it depends on its unknowns. Its derivatives are expanded."""

from collections.abc import Iterator
from math import inf
from typing import Any

import ufl
from ufl import classes as c
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from bpeg_dolfinx.model.unknown import OtherSide, Unknown

_POLYNOMIAL: tuple[type, ...] = (c.Sum, c.Product, c.IndexSum, c.Indexed, c.Grad, c.ListTensor)
_POLYNOMIAL += (c.ComponentTensor, c.Variable, c.Conj)
_POLYNOMIAL += (c.Conditional, c.AndCondition, c.OrCondition, c.NotCondition)
"""The operations that make polynomials of polynomials. Any that is not listed may not."""

_SWITCHES = (c.BinaryCondition, c.Abs, c.MinValue, c.MaxValue)
"""These choose between two polynomials."""


def _inside_functions(expression: Expr, whole: Any = c.IntValue) -> Iterator[tuple[Expr, Expr]]:
    """Each operation that is no polynomial in one of its operands, with that operand.

    A power is one only if its exponent is of the type `whole`: UFL guesses the degree of `x**6.0`.
    """
    for node in unique_pre_traversal(expression):
        operands: Any = () if isinstance(node, _POLYNOMIAL) else node.ufl_operands
        if isinstance(node, c.Power) and isinstance(power := operands[1], whole):
            operands = () if float(power) >= 0 and float(power) % 1 == 0 else operands
        yield from ((node, operand) for operand in operands[isinstance(node, c.Division) :])


def is_polynomial(expression: Expr, *, piecewise: bool = False) -> bool:
    """Whether quadrature of UFL's degree is exact; if `piecewise`, wherever nothing switches."""
    return not any(
        estimate_total_polynomial_degree(operand) > 0
        for node, operand in _inside_functions(expression)
        if not (piecewise and isinstance(node, _SWITCHES))
    )


def is_continuous(expression: Expr) -> bool:
    """Whether it plainly has the same value on both sides of a facet."""
    smooth = (c.SpatialCoordinate, c.ConstantValue, c.Constant, c.MultiIndex, c.Label)
    return not any(
        node.ufl_element().sobolev_space != ufl.H1
        if isinstance(node, c.Coefficient)
        else isinstance(node, c.Grad | c.Conditional)
        or not (node.ufl_operands or isinstance(node, smooth))
        for node in unique_pre_traversal(expression)
    )


def needing_bounds(expression: Expr) -> list[Unknown | OtherSide]:
    """The unknowns in which an expression is no polynomial, the oldest first."""
    inside = _inside_functions(expression, c.RealValue)
    found = {f for _, operand in inside for f in extract_coefficients(operand)}
    unknowns = (f for f in found if isinstance(f, Unknown | OtherSide))
    return sorted(unknowns, key=ufl.Coefficient.count)


def degree_in(expression: Expr, unknown: Expr) -> float:
    """As a polynomial in an unknown and its gradient, on either side; infinite if it is none."""
    degrees: dict[Expr, float] = {}
    for node in unique_post_traversal(expression):
        inside = [degrees[operand] for operand in node.ufl_operands]
        if isinstance(node, Unknown | OtherSide) or node is unknown:
            degrees[node] = getattr(node, "unknown", node) is unknown
        elif isinstance(node, c.Product):
            degrees[node] = sum(inside)
        elif isinstance(node, _POLYNOMIAL):
            degrees[node] = max(inside)
        elif isinstance(node, c.Division) and not inside[1]:
            degrees[node] = inside[0]
        else:
            degrees[node] = inf if any(inside) else 0
    return degrees[expression]


def holds_unknown(expression: Expr) -> bool:
    return any(isinstance(f, Unknown | OtherSide) for f in extract_coefficients(expression))


def split_terms(expression: Expr) -> tuple[Expr, Expr]:
    """The terms of a sum that hold an unknown, and the others."""
    if isinstance(expression, c.Sum):
        first, second = map(split_terms, expression.ufl_operands)
        return first[0] + second[0], first[1] + second[1]
    return (expression, ufl.zero()) if holds_unknown(expression) else (ufl.zero(), expression)


def varies_in_cells(expression: Expr) -> bool:
    """Whether it does so even where the unknowns are uniform."""
    fields = [f for f in extract_coefficients(expression) if not isinstance(f, Unknown)]
    varying = any(f.ufl_element().embedded_superdegree for f in fields)
    return varying or bool(extract_type(expression, c.SpatialCoordinate))


def potentials(expression: Expr) -> set[Unknown]:
    """The unknowns whose gradient it holds."""
    gradients = extract_type(expression, c.Grad)
    return {f for grad in gradients for f in extract_coefficients(grad) if isinstance(f, Unknown)}


def wave_speed(velocity: Expr, unknown: Unknown) -> list[Expr] | None:
    """The components of `d(velocity u)/du` at a fixed gradient; `None` if that is the velocity."""
    u, gradient = ufl.variable(unknown), ufl.grad(unknown)
    b = ufl.replace(velocity, {gradient: gradient, unknown: u})
    if u not in extract_type(b, c.Variable):
        return None
    parts = list(b) if b.ufl_shape else [b]
    return [strip_variables(expand_derivatives(ufl.diff(part * u, u))) for part in parts]
