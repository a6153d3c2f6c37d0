"""One datum as a solve saw it, and the way back from that to UFL.

What is kept holds none of the user's Functions or callables. They may change, and they hold MPI
communicators, of which a user who keeps thousands of solutions would run out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere
from bpeg_dolfinx.sampling.polynomials import (
    Misfit,
    legendre,
    moments,
    resolved_degree,
    to_bernstein,
)
from bpeg_dolfinx.sampling.quadrature import Rule
from bpeg_dolfinx.sampling.snapshot import Fields
from bpeg_dolfinx.topology.cell import Cell
from bpeg_dolfinx.topology.spaces import broken_space


@dataclass(frozen=True)
class Formula:
    """UFL with bare symbols for its inputs: for each, its dofs on the cells, and its values."""

    expression: Expr
    dofs: Mapping[Expr, Indices | None]
    values: Sequence[Floats]

    def in_form(self, fields: Fields) -> Expr:
        """With Constants and Functions of its own. Collective."""
        grid, made = fields.grid, {}
        for (symbol, dofs), values in zip(self.dofs.items(), self.values, strict=True):
            if dofs is None:
                made[symbol] = Constant(grid.mesh, values)
            elif (element := symbol.ufl_element()).is_quadrature:
                points, weights = element.custom_quadrature()
                rule = Rule(grid.cell.hats(points), weights / weights.sum(), 0)
                samples = values[dofs].reshape(len(dofs), len(points), *symbol.ufl_shape)
                made[symbol] = Samples(np.moveaxis(samples, (0, 1), (-1, -2)), rule).in_form(fields)
            else:
                function = made[symbol] = fem.Function(fem.functionspace(grid.mesh, element))
                function.x.array[_unrolled(function)] = values[dofs]
        return ufl.replace(self.expression, made)


@dataclass(frozen=True)
class Samples:
    """Values `(*shape, points, cells or facets)`: the same everywhere, or at a rule's points.

    They stand for the polynomial that the rule can tell, whose mean is that of the `misfit`.
    """

    values: Floats
    rule: Rule | None = None
    misfit: Misfit = field(default_factory=Misfit)
    facets: Indices | None = None

    def in_form(self, fields: Fields) -> Expr:
        """In the cheapest space that holds it. Collective."""
        grid, shape = fields.grid, self.values.shape[:-2]
        if self.facets is not None:
            return fields.on_walls(self.facets, self._at(grid.cell.facet, fields.wall_rule.points))
        if self.rule is None:
            return Constant(grid.mesh, self.values.reshape(shape))
        varies = anywhere(grid.comm, self.values.shape[-2] > 1)
        degree, coefficients = self._fit(grid.cell, varies)
        if degree or shape:
            variant = basix.LagrangeVariant.legendre
            options = {"lagrange_variant": variant, "shape": shape or None}
            function = fem.Function(broken_space(grid.mesh, "DG", degree, **options))
        else:
            function = grid.spaces.function(grid.spaces.dg0, "datum")
            coefficients = coefficients * legendre(grid.cell, 0, grid.cell.centre)
        dofs = function.x.array.reshape(-1, coefficients.shape[-2], *shape)
        dofs[:] = np.moveaxis(coefficients, (-1, -2), (0, 1))
        return function

    def _at(self, cell: Cell, points: Floats) -> Floats:
        if self.rule is None or cell.dim == 0:
            return self.values
        degree, coefficients = self._fit(cell, self.values.shape[-2] > 1)
        return legendre(cell, degree, points).T @ coefficients

    def hull(self, cell: Cell) -> tuple[int, Floats]:
        """The polynomial's degree, and values of which each of its own is a mean."""
        if self.rule is None or cell.dim == 0:
            return 0, self.values
        degree, coefficients = self._fit(cell, self.values.shape[-2] > 1)
        return degree, to_bernstein(cell, degree) @ coefficients

    def _fit(self, cell: Cell, varies: bool) -> tuple[int, Floats]:
        assert self.rule is not None
        degree = resolved_degree(cell, self.rule) if varies else 0
        project = moments(cell, self.rule, degree)
        if self.values.shape[-2] == 1:
            project = project.sum(axis=1, keepdims=True)
        return degree, project @ (self.values + np.atleast_1d(self.misfit.mean)[..., None, :])


def bare(datum: Datum) -> tuple[Expr, dict[Expr, Indices | None]]:
    """The expression and the dofs of a datum's `Formula`."""
    functions = [f for f in datum.inputs if isinstance(f, fem.Function)]
    spaces = (ufl.FunctionSpace(f.function_space.ufl_domain(), f.ufl_element()) for f in functions)
    symbols = dict(zip(functions, map(ufl.Coefficient, spaces), strict=True))
    dofs = {symbols.get(f, f): _unrolled(f) if f in symbols else None for f in datum.inputs}
    return ufl.replace(datum.expression, symbols), dofs


def _unrolled(function: fem.Function) -> Indices:
    dofmap = function.function_space.dofmap
    dofs = np.add.outer(dofmap.list * dofmap.bs, np.arange(dofmap.bs, dtype=np.int32))
    return dofs.reshape(len(dofs), dofmap.list.shape[1] * dofmap.bs)
