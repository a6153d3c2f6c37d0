"""Handing snapshots to UFL, each datum in the cheapest space that holds it."""

from collections.abc import Callable
from dataclasses import fields

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_submesh
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.residual import Data
from bpeg_dolfinx.parallel.collective import Floats, Indices, largest
from bpeg_dolfinx.sampling.boundary import FACET_DATA
from bpeg_dolfinx.sampling.quadrature import Rule
from bpeg_dolfinx.sampling.snapshots import Discretisation, Snapshot

_UNIFORM, _CELLWISE, _POINTWISE = range(3)
_NAMES = [field.name for field in fields(Data) if field.type is Expr]


class Fields:
    """The Constants and Functions that the forms see. Every method is collective.

    They are refilled from snapshots, which is why changing a number compiles nothing.

    Attributes:
        entity_maps: For the data that lives on a mesh of the natural facets.
        layout: Changes when a field moves to a larger space, so that forms must be made anew.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._grid = discretisation, discretisation.grid
        self._fields: dict[str, tuple[int, Expr]] = {}
        self._loaded: dict[str, Floats] = {}
        self.entity_maps: list[object] = []
        self.layout = object()
        self._facet_mesh: Mesh | None = None

    def load(self, snapshot: Snapshot) -> None:
        """Fill the fields that do not hold this snapshot's arrays already."""
        for name in _NAMES:
            if name in snapshot and snapshot[name] is not self._loaded.get(name):
                self._loaded.pop(name, None)
                self._fill(name, snapshot[name])
                self._loaded[name] = snapshot[name]

    def inputs(self, form: ufl.Form) -> list[object]:
        """The arrays on which a form depends just now."""
        used = {*form.coefficients(), *form.constants()}
        return [self._loaded[name] for name, (_, field) in self._fields.items() if field in used]

    def data(self, nonlinear_source: Callable[[Expr], Expr], degrees: dict[str, int]) -> Data:
        """The fields as they are now, with the terms that go into the form unsampled."""
        mesh, boundary = self._grid.mesh, self._discretisation.boundary
        rules, dx = self._discretisation.rules, ufl.dx(mesh)
        given = dict.fromkeys(_NAMES, ufl.zero())
        given["velocity"] = given["mean_velocity"] = ufl.zero(self._grid.dim)
        given |= {name: field for name, (_, field) in self._fields.items()}

        def measure(name: str) -> ufl.Measure:
            if name in degrees:
                return dx(degree=degrees[name])
            if name in rules and name in self._fields and self._fields[name][0] == _POINTWISE:
                # UFL merges integrals whose metadata agree, though their points may not.
                return dx(metadata={"quadrature_degree": rules[name].degree, "samples of": name})
            return dx

        ds = self.facet_measure(1)(degree=boundary.rule.degree)
        return Data(
            mesh.ufl_domain(), nonlinear_source=nonlinear_source, dx=measure, ds=ds, **given
        )

    def facet_measure(self, which: int) -> ufl.Measure:
        """`ds` on the natural facets (1) or on the Dirichlet facets (2)."""
        if not hasattr(self, "_ds"):
            boundary = self._discretisation.boundary
            domains = [(1, self._entities(boundary.natural)), (2, self._entities(boundary.walls))]
            self._ds = ufl.Measure("ds", domain=self._grid.mesh, subdomain_data=domains)
        return self._ds(which)

    def _entities(self, facets: Indices) -> Indices:
        return self._grid.entities(self._grid.first[facets]).ravel()

    def _fill(self, name: str, values: Floats) -> None:
        grid = self._grid
        varies = values.shape[-1] != 1 or grid.cells.local == 1
        kind = _POINTWISE if values.shape[-2] > 1 or name in FACET_DATA else int(varies)
        kind = int(largest(grid.comm, kind))
        if name not in self._fields or kind > self._fields[name][0]:
            self._fields[name] = kind, self._make(name, kind, values.shape[:-2])
            self.layout = object()
        field = self._fields[name][1]
        if isinstance(field, fem.Constant):
            field.value = values[..., 0, 0]
        else:
            layout = (*field.function_space.dofmap.list.shape, *field.ufl_shape)
            field.x.array.reshape(layout)[:] = np.moveaxis(values, (-1, -2), (0, 1))

    def _make(self, name: str, kind: int, shape: tuple[int, ...]) -> Expr:
        grid, discretisation = self._grid, self._discretisation
        if kind == _UNIFORM:
            return fem.Constant(grid.mesh, np.zeros(shape))
        if name in FACET_DATA:
            if self._facet_mesh is None:
                natural = discretisation.boundary.natural
                self._facet_mesh, to_parent, *_ = create_submesh(grid.mesh, grid.dim - 1, natural)
                self.entity_maps.append(to_parent)
            return _at_points(self._facet_mesh, discretisation.boundary.rule)
        if kind == _POINTWISE and name in discretisation.rules:
            return _at_points(grid.mesh, discretisation.rules[name])
        # What has no quadrature rule is given at the corners.
        if shape:
            return fem.Function(fem.functionspace(grid.mesh, ("DG", kind - _CELLWISE, shape)))
        return grid.spaces.function(grid.spaces.dg0 if kind == _CELLWISE else grid.spaces.dg1, name)


def _at_points(mesh: Mesh, rule: Rule) -> fem.Function:
    cell = mesh.basix_cell()
    if mesh.topology.dim == 0:
        return fem.Function(fem.functionspace(mesh, basix.ufl.element("DG", cell, 0)))
    points, weights = (
        np.ascontiguousarray(rule.points[:, 1:]),
        rule.weights * basix.cell.volume(cell),
    )
    element = basix.ufl.quadrature_element(cell, points=points, weights=weights)
    return fem.Function(fem.functionspace(mesh, element))
