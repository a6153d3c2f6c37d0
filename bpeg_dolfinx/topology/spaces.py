"""The function spaces of a mesh, and Functions made in them without communication."""

from copy import copy
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere

TAG = 1203
"""For the messages with which an index map finds its neighbours."""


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
        return self._kept(fem.functionspace(self.mesh, element))

    def _kept(self, space: fem.FunctionSpace) -> fem.FunctionSpace:
        self._templates[id(space)] = fem.Function(space)
        return space

    @cached_property
    def dg0(self) -> fem.FunctionSpace:
        return self._kept(broken_space(self.mesh, "DG", 0))

    @cached_property
    def dg1(self) -> fem.FunctionSpace:
        return self._kept(broken_space(self.mesh, "DG", 1))

    @cached_property
    def flux(self) -> fem.FunctionSpace:
        if self.mesh.comm.size > 1:
            # Otherwise the first evaluation of a flux makes the edges, and hangs if on one rank.
            self.mesh.topology.create_entities(1)
        dim, space = self.mesh.topology.dim, self.mesh.geometry.dim
        family, shape = ("RT", None) if dim > 1 else ("Lagrange", (space,))
        cell = self.mesh.basix_cell()
        element = basix.ufl.element(family, cell, 1, shape=shape, discontinuous=dim < space)
        return self._space(element)

    @cached_property
    def broken_flux(self) -> fem.FunctionSpace:
        """Raviart-Thomas, cell by cell. It needs no orientations, which are slow to find."""
        return self._kept(broken_space(self.mesh, "RT", 1))

    def complete(self) -> tuple[fem.FunctionSpace, ...]:
        """Make the spaces that are still missing, so that no later use communicates. Collective."""
        return self.dg0, self.dg1, self.flux

    def with_p1(self, index_map: IndexMap, corners: Indices) -> "Spaces":
        """A copy whose P1 space has these degrees of freedom on each cell. Collective."""
        self.complete()
        ours = copy(self)
        ours.p1 = _with_dofs(self.mesh, self.p1.ufl_element(), index_map, corners)
        ours._templates = self._templates | {id(ours.p1): fem.Function(ours.p1)}
        return ours

    def function(
        self, space: fem.FunctionSpace, name: str, values: Floats | None = None
    ) -> fem.Function:
        """A new Function, zero unless `values` are given. Does not communicate."""
        function = self._templates[id(space)].copy()
        function.name = name
        if values is not None:
            function.x.array[:] = values
        return function


def broken_space(mesh: Mesh, family: str, degree: int, **options: Any) -> fem.FunctionSpace:
    """A discontinuous space, numbered cell by cell. Collective.

    DOLFINx numbers it the same way, but only after reordering a graph that has no edges.
    """
    element = basix.ufl.element(family, mesh.basix_cell(), degree, discontinuous=True, **options)
    return _with_dofs(mesh, element, *cell_by_cell(mesh, element.dim // element.block_size))


def cell_by_cell(mesh: Mesh, n: int) -> tuple[IndexMap, Indices]:
    """`n` numbers for each cell that it shares with no other, and their index map. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    ghosts = np.add.outer(n * cells.ghosts, np.arange(n)).ravel()
    index_map = IndexMap(mesh.comm, n * cells.size_local, ghosts, np.repeat(cells.owners, n), TAG)
    return index_map, np.arange(n * cells.size_local + ghosts.size, dtype=np.int32).reshape(-1, n)


def _with_dofs(mesh: Mesh, element: Any, dofs: IndexMap, numbers: Indices) -> fem.FunctionSpace:
    compiled = fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    layout, block = cpp.fem.create_element_dof_layout(compiled, []), element.block_size
    cells = graph.adjacencylist(np.ascontiguousarray(numbers, np.int32))._cpp_object
    dofmap = cpp.fem.DofMap(layout, dofs, block, cells, block)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled, dofmap)
    return fem.FunctionSpace(mesh, element, space)


_in_use: WeakValueDictionary[int, Spaces] = WeakValueDictionary()


def spaces_of(mesh: Mesh) -> Spaces:
    """The mesh's spaces, made anew if nobody holds them any more. Collective."""
    spaces = _in_use.get(id(mesh))
    if anywhere(mesh.comm, spaces is None) or spaces is None:
        spaces = _in_use[id(mesh)] = Spaces(mesh)
    return spaces
