"""A record as the form's `Data`: the physics alone, without what stabilises the scheme."""

from math import prod

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from bpeg_dolfinx.estimate.record import Record
from bpeg_dolfinx.forms import residual as physics
from bpeg_dolfinx.forms.binding import Binding
from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import is_polynomial, varies_in_cells
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.parallel.compiling import compiled_form
from bpeg_dolfinx.sampling.kept import Formula
from bpeg_dolfinx.sampling.quadrature import chosen_degree, equal_weights, near_corners, rule
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.sampling.snapshot import STORED, Entry, Fields

_LEAST_DEGREE = (0, 20, 8, 6)
"""For data that is no polynomial, in each dimension."""


class Restored(Binding):
    """The solution and its data as UFL that has a value at every point. All of it is collective.

    Attributes:
        u, u0: The continuous and the constant part. Slopes are taken with respect to the latter.
        written: The terms on the cells, with symbols for the unknowns.
        divisor: The radial weight, but 1 on the axis.
        degree: The quadrature for the square of a datum.
    """

    def __init__(self, record: Record, u1: Floats, u0: Floats | None) -> None:
        self.record, grid, one = record, record.materials.grid, ufl.as_ufl(1)
        formulas = [
            prod((t.expression for t in wall.data.values() if isinstance(t, Formula)), start=one)
            for wall in record.walls
        ]
        on_walls = rule(grid.cell.facet, _degree(grid.dim - 1, formulas, grid.mass_degree + 4))
        super().__init__(Fields(grid, record.natural, on_walls), record.variables)
        self.fields.load(record.at)
        self.u, self.u0 = grid.spaces.function(grid.spaces.p1, "u", u1), self.cellwise(u0)
        self.divisor = ufl.conditional(self.weight > 0, self.weight, 1) if grid.radial else one
        self.written = {role: term.in_form(self.fields) for role, term in record.cells.items()}
        given = self.on_cells(self.written, u := self.u + self.u0)
        data = [given[role] for role, term in record.cells.items() if not isinstance(term, Entry)]
        self.degree = _degree(grid.dim, data, grid.mass_degree)
        if "stored" in given:
            given["stored"] = self._stored(given["storage"])
        sides = grid.entities(grid.first[record.natural]).ravel()
        self.dx = dx = ufl.dx(domain=grid.mesh, degree=self.degree)
        self.data = physics.Data(
            dx=lambda _: dx,  # With `self`, a cycle would hold its MPI communicators
            ds=ufl.ds(1, domain=grid.mesh, subdomain_data=[(1, sides)], degree=on_walls.degree),
            **self.on_walls(record.walls, record.closed, u),
            **given,
        )
        self._form = expand_derivatives(physics.residual(u, Constant(grid.mesh, 1.0), self.data))

    def loss(self, integral_type: str) -> Expr:
        """What the equation takes out in the cells, or on the facets, times the weight."""
        integrals = self._form.integrals_by_type(integral_type)
        return sum((integral.integrand() for integral in integrals), ufl.zero())

    def slope(self, term: Expr) -> Expr:
        """How a term rises with the solution; zero where it falls or has no slope."""
        slope = expand_derivatives(ufl.diff(term, self.u0))
        if isinstance(slope, ufl.classes.Zero | fem.Constant):
            return slope
        return ufl.conditional(ufl.And(slope > 0, slope < 1e300), slope, 0)

    def samples(self, expression: Expr, points: Floats | None = None) -> Floats:
        """On the local cells: at these points, or else at enough to find its extremes."""
        grid, expanded = self.grid, expand_derivatives(expression)
        # UFL's degree of a conditional is that of its two values, wherever it switches.
        jumps = any(map(varies_in_cells, extract_type(expanded, ufl.classes.BinaryCondition)))
        if estimate_total_polynomial_degree(expanded) == 0 and not jumps:
            points = grid.cell.centre
        elif points is None:
            points = np.vstack([rule(grid.cell, self.degree).points, near_corners(grid)])
        datum = Datum("the data", expression, grid.mesh)
        return Sampler(datum, Place(grid, equal_weights(points)))()

    def compiled(self, form: ufl.Form, *entity_maps: object) -> fem.Form:
        return compiled_form(self.grid.comm, form, [*self.fields.entity_maps, *entity_maps])

    def cellwise(self, values: Floats | None) -> fem.Function:
        return self.grid.spaces.function(self.grid.spaces.dg0, "cells", values)

    def _linear(self, corners: Floats) -> fem.Function:
        values = np.broadcast_to(corners, self.grid.corners.shape).T.ravel()
        return self.grid.spaces.function(self.grid.spaces.dg1, "corners", values)

    def _stored(self, storage: Expr) -> Expr:
        """The old level is kept as a linear function, so only that part of the new one counts."""
        grid, quadrature, old = self.grid, self.record.storage, self.record.at[STORED]
        now = self.weight * ufl.replace(storage, {self.u0: self.u0.copy()})
        if quadrature is None:
            return now - self.weight * self._linear(self.samples(storage, near_corners(grid)) - old)
        points = quadrature.points
        new = quadrature.project(self.samples(now, points), grid.stretch(points))
        return now - self._linear(new - old)


def _degree(dim: int, data: list[Expr], more: int) -> int:
    """Exact for the squares of polynomials, times a polynomial of degree `more`."""
    data = [expand_derivatives(datum) for datum in data]
    degree = max([0, *map(estimate_total_polynomial_degree, data)])
    if all(map(is_polynomial, data)):
        # On an interval that costs little, and `1 / K` is no polynomial.
        return chosen_degree(dim, max(2 * degree + more, _LEAST_DEGREE[1] * (dim == 1)), None)
    return chosen_degree(dim, max(degree + more, _LEAST_DEGREE[dim]), None)
