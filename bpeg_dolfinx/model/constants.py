"""Constants that let one compiled form serve every value."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag


class Constant(fem.Constant):
    """UFL orders operands by `repr`, where the 10th Constant would come before the 9th.

    The same form would then get another signature, and be compiled again.
    """

    def __init__(self, mesh: Mesh, value: ArrayLike) -> None:
        super().__init__(mesh, np.array(value, dtype=float))

    def __repr__(self) -> str:
        return f"Constant({self.count():012d})"


class Number(Constant):
    """Stands for a number in the user's expression, so it never changes."""


class Value(Constant):
    """Stands for a tank's unknown, a `through` or a `total`. The solver sets it."""


def with_constants(expression: Expr, mesh: Mesh) -> Expr:
    """The expression with a `Number` for each number that does not shape the form."""

    def replaced(node: Expr, *operands: Expr) -> Expr:
        new = [
            Number(mesh, float(operand))
            if isinstance(operand, ufl.classes.RealValue) and not _shapes_the_form(node, k)
            else operand
            for k, operand in enumerate(operands)
        ]
        same = all(a is b for a, b in zip(new, node.ufl_operands, strict=True))
        return node if same else node._ufl_expr_reconstruct_(*new)

    return map_expr_dag(replaced, expression)


def _shapes_the_form(node: Expr, k: int) -> bool:
    """Whether this operand is an exponent, a Bessel function's order, or a minus sign."""
    c, operand = ufl.classes, node.ufl_operands[k]
    if isinstance(node, c.Product):
        return isinstance(operand, c.IntValue) and int(operand) == -1
    return (isinstance(node, c.Power) and k == 1) or (isinstance(node, c.BesselFunction) and k == 0)
