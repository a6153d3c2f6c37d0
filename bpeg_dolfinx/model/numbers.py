"""Numbers that the solution sets, as symbols that any datum may hold. None of it communicates."""

from numbers import Real
from typing import Any

import basix.ufl
import ufl
from ufl.core.expr import Expr


class Measured(ufl.Coefficient):
    """Stands for one number that a solver measures on its solution."""

    def __init__(self, domain: ufl.Mesh | None, name: str) -> None:
        cell = "interval" if domain is None else domain.ufl_cell().cellname
        super().__init__(ufl.FunctionSpace(domain, basix.ufl.element("DG", cell, 0)))
        self.name = name

    def __str__(self) -> str:
        return self.name


class Through(Measured):
    """The flux of an `Unknown` out through some boundary facets."""

    def __init__(self, unknown: Any, where: Any) -> None:
        super().__init__(unknown.mesh.ufl_domain(), f"{unknown.name}.through(...)")
        self.unknown, self.where = unknown, where


class Total(Measured):
    """The integral of an expression over some cells, or over some boundary facets."""

    def __init__(self, integrand: Expr, cells: Any, where: Any) -> None:
        super().__init__(next(iter(ufl.domain.extract_domains(integrand)), None), "total(...)")
        self.integrand, self.cells, self.where = integrand, cells, where


def total(expression: Any, cells: Any = None, *, where: Any = None) -> Expr:
    """The integral of an expression, as one number that any datum may hold.

    It includes the weight of radial coordinates, and takes the quadrature of the sources.

    Args:
        expression: A number or scalar UFL. It may hold unknowns.
        cells: Local indices, or a function that marks the cells' midpoints; by default all.
        where: Integrate over these boundary facets instead: a locator or indices.
    """
    if not isinstance(expression, Expr | Real):
        hint = ": pass the integrand, without a measure" * isinstance(expression, ufl.Form)
        raise TypeError(
            f"total takes a number or a UFL expression, not {type(expression).__name__}{hint}"
        )
    if (integrand := ufl.as_ufl(expression)).ufl_shape:
        raise ValueError(f"total takes a scalar, not an expression of shape {integrand.ufl_shape}")
    if cells is not None and where is not None:
        raise ValueError("total takes cells or where, not both")
    return Total(integrand, cells, where)
