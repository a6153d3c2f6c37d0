"""The solution as a symbol, for data that depends on it."""

import basix.ufl
import ufl
from dolfinx.mesh import Mesh


class Unknown(ufl.Coefficient):
    """A scalar UFL expression that stands for a solution. Making one does not communicate.

    Any UFL datum but a Dirichlet value or `capacity` may hold it or its gradient. The `Problem`
    that is given it as `unknown` solves for it.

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

    def __str__(self) -> str:
        return self.name
