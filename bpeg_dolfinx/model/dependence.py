"""How an expression depends on the unknowns in it."""

import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

from bpeg_dolfinx.model.unknown import Unknown


def split_terms(expression: Expr) -> tuple[Expr, Expr]:
    """The terms of a sum that hold an unknown, and the others."""
    if isinstance(expression, ufl.classes.Sum):
        (a, b), (c, d) = map(split_terms, expression.ufl_operands)
        return a + c, b + d
    holds = any(isinstance(f, Unknown) for f in extract_coefficients(expression))
    return (expression, ufl.zero()) if holds else (ufl.zero(), expression)


def has_gradient(expression: Expr) -> bool:
    return bool(extract_type(expand_derivatives(expression), ufl.classes.Grad))


def varies_in_cells(expression: Expr) -> bool:
    """Whether it does so even where the unknowns are uniform."""
    fields = [f for f in extract_coefficients(expression) if not isinstance(f, Unknown)]
    varying = any(f.ufl_element().embedded_superdegree for f in fields)
    return varying or bool(extract_type(expression, ufl.classes.SpatialCoordinate))


def potentials(expression: Expr) -> set[Unknown]:
    """The unknowns whose gradient it holds."""
    gradients = extract_type(expand_derivatives(expression), ufl.classes.Grad)
    return {f for grad in gradients for f in extract_coefficients(grad) if isinstance(f, Unknown)}


def wave_speed(velocity: Expr, unknown: Unknown) -> list[Expr] | None:
    """The components of `d(velocity u)/du` at a fixed gradient; `None` if that is the velocity."""
    u, gradient = ufl.variable(unknown), ufl.grad(unknown)
    b = ufl.replace(expand_derivatives(velocity), {gradient: gradient, unknown: u})
    if u not in extract_type(b, ufl.classes.Variable):
        return None
    parts = list(b) if b.ufl_shape else [b]
    return [strip_variables(expand_derivatives(ufl.diff(part * u, u))) for part in parts]
