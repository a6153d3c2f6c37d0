"""The function spaces of a mesh, and Functions made in them without communication."""

from functools import cached_property
from weakref import WeakValueDictionary

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from bpeg_dolfinx.parallel.collective import Floats, anywhere


class Spaces:
    """P1, DG0, DG1 and the flux space.

    Every space, and every Function made from scratch, takes MPI communicators, of which there
    are only about two thousand. So all solvers on a mesh share the spaces, and Functions are
    copies of one template a space: users can then keep any number of solutions. All but
    P1 are made, collectively, on first use.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self._templates: dict[int, fem.Function] = {}
        self.p1 = self._space(("Lagrange", 1))

    def _space(self, element: object) -> fem.FunctionSpace:
        space = fem.functionspace(self.mesh, element)
        self._templates[id(space)] = fem.Function(space)
        return space

    @staticmethod
    def _in_cell_order(space: fem.FunctionSpace) -> fem.FunctionSpace:
        """DOLFINx numbers a DG space cell by cell, and we rely on it."""
        assert np.array_equal(space.dofmap.list.ravel(), np.arange(space.dofmap.list.size))
        return space

    @cached_property
    def dg0(self) -> fem.FunctionSpace:
        return self._in_cell_order(self._space(("DG", 0)))

    @cached_property
    def dg1(self) -> fem.FunctionSpace:
        return self._in_cell_order(self._space(("DG", 1)))

    @cached_property
    def flux(self) -> fem.FunctionSpace:
        if self.mesh.comm.size > 1:
            # Otherwise the first evaluation of a flux does this, and hangs if on one rank alone.
            self.mesh.topology.create_entity_permutations()
        dim, space = self.mesh.topology.dim, self.mesh.geometry.dim
        family, shape = ("RT", None) if dim > 1 else ("Lagrange", (space,))
        cell = self.mesh.basix_cell()
        return self._space(
            basix.ufl.element(family, cell, 1, shape=shape, discontinuous=dim < space)
        )

    def complete(self) -> tuple[fem.FunctionSpace, ...]:
        """Make the spaces that are still missing, so that no later use communicates. Collective."""
        return self.dg0, self.dg1, self.flux

    def function(
        self, space: fem.FunctionSpace, name: str, values: Floats | None = None
    ) -> fem.Function:
        """A new Function, zero unless `values` are given. Does not communicate."""
        function = self._templates[id(space)].copy()
        function.name = name
        if values is not None:
            function.x.array[:] = values
        return function


_in_use: WeakValueDictionary[int, Spaces] = WeakValueDictionary()


def spaces_of(mesh: Mesh) -> Spaces:
    """The mesh's spaces, made anew if nobody holds them any more. Collective."""
    spaces = _in_use.get(id(mesh))
    if anywhere(mesh.comm, spaces is None) or spaces is None:
        spaces = _in_use[id(mesh)] = Spaces(mesh)
    return spaces
