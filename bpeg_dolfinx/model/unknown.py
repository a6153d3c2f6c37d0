"""The solution as a symbol, for data that depends on it."""

from functools import cached_property
from typing import Any

import basix.ufl
import ufl
from dolfinx.mesh import Mesh

from bpeg_dolfinx.model.numbers import Through


class Unknown(ufl.Coefficient):
    """A scalar UFL expression that stands for a solution. Making one does not communicate.

    Any UFL datum but a Dirichlet value or `capacity` may hold it or its gradient. The `Problem`
    that is given it as `unknown` solves for it. That of a `Tank` is one number, which any datum
    may hold.

    Attributes:
        mesh, name: As given.
    """

    def __init__(self, mesh: Mesh, name: str = "u") -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
        if not isinstance(name, str) or not name:
            raise TypeError(
                f"the name of an Unknown must be a string that is not empty, not {name!r}"
            )
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.mesh, self.name = mesh, name

    @cached_property
    def flux(self) -> "Flux":
        """Its total flux, as a UFL vector for the data of its `System`."""
        return Flux(self)

    def through(self, where: Any = None) -> ufl.core.expr.Expr:
        """What `Solution.boundary_flux(where)` will give, as one number that any datum may hold."""
        return Through(self, where)

    def __str__(self) -> str:
        return self.name


class Flux(ufl.Coefficient):
    """Stands for an unknown's flux until a solver knows that unknown's problem."""

    def __init__(self, unknown: Unknown) -> None:
        mesh = unknown.mesh
        element = basix.ufl.element("DG", mesh.basix_cell(), 1, shape=(mesh.geometry.dim,))
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.unknown = unknown

    def __str__(self) -> str:
        return f"{self.unknown}.flux"


class OtherSide(ufl.Coefficient):
    """Stands for an unknown on the second side of an interface."""

    def __init__(self, unknown: Unknown) -> None:
        super().__init__(unknown.ufl_function_space())
        self.unknown = unknown
