"""A record as the form's `Data`: the physics alone, without what stabilises the scheme."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from bpeg_dolfinx.estimate.kept import Formula, Kept
from bpeg_dolfinx.estimate.record import Record
from bpeg_dolfinx.forms import residual as physics
from bpeg_dolfinx.forms.binding import SCALARS, as_vector, piola
from bpeg_dolfinx.forms.fields import names_of
from bpeg_dolfinx.forms.within_bounds import guarded, with_flat_roots
from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import is_polynomial, needing_bounds, varies_in_cells
from bpeg_dolfinx.parallel.collective import Floats, Indices
from bpeg_dolfinx.parallel.compiling import compiled
from bpeg_dolfinx.sampling.boundary import FACET_DATA
from bpeg_dolfinx.sampling.quadrature import chosen_degree, function_at_points, near_corners, rule
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.topology.facets import facet_mesh

_LEAST_DEGREE = (0, 20, 8, 6)
"""For data that is no polynomial, in each dimension."""


class Restored:
    """The solution and its data as UFL that has a value at every point. All of it is collective.

    Attributes:
        u, u0: The continuous and the constant part. Slopes are taken with respect to the latter.
        weight, divisor: The radial weight; and the same, but 1 on the axis.
        degree, facet_rule: The quadrature for the square of a datum.
        entity_maps: For the data that lives on a mesh of the natural facets.
    """

    def __init__(self, record: Record, u1: Floats, u0: Floats | None) -> None:
        self.record, self.grid = record, (grid := record.grid)
        spaces, zero = grid.spaces, ufl.zero()
        self.u, self.u0 = spaces.function(spaces.p1, "u", u1), self.cellwise(u0)
        own, *others = record.grids
        self._values = {own: self.u + self.u0} | {other: self._other(other) for other in others}
        x = ufl.SpatialCoordinate(grid.mesh)
        self.weight = self.divisor = ufl.as_ufl(1)
        if grid.radial:
            self.weight = grid.weight_at(x[0])
            self.divisor = ufl.conditional(self.weight > 0, self.weight, 1)

        given = dict.fromkeys(SCALARS, zero)
        given |= dict.fromkeys(("velocity", "mean_velocity", "extra_flux"), ufl.zero(len(x)))
        given |= {name: self.expression(kept) for name, kept in record.cells.items()}
        self.degree = _degree(grid.dim, list(given.values()), grid.mass_degree)
        given["extra_flux"] = as_vector(given["extra_flux"])
        given["velocity"] = self.weight * as_vector(given["velocity"])
        if "velocity" in record.at:
            given["velocity"] = self._velocity(record.at["velocity"])
        given["rate"] = Constant(grid.mesh, record.at["rate"].item())
        if "old" in record.at:
            given["old"] = self._linear(record.at["old"])
        if "stored" in record.at:
            given["stored"] = self._stored(given["storage"])

        self.entity_maps: list[object] = []
        formulas = [
            {n: self.expression(kept) for n, kept in wall.data.items() if isinstance(kept, Formula)}
            for wall in record.walls
        ]
        products = [np.prod([ufl.as_ufl(1), *own.values()]) for own in formulas]
        self.facet_rule = rule(
            grid.cell.facet, _degree(grid.dim - 1, products, grid.mass_degree + 4)
        )
        exchanges, carried = self._walls(formulas)
        sides = grid.entities(grid.first[record.natural]).ravel()
        ds = ufl.ds(1, domain=grid.mesh, subdomain_data=[(1, sides)], degree=self.facet_rule.degree)
        self.dx = dx = ufl.dx(domain=grid.mesh, degree=self.degree)
        self.data = physics.Data(
            grid.mesh.ufl_domain(),
            self.weight,
            carried=carried,
            exchanges=exchanges,
            wells=[],
            laws=[],
            position=None,
            blend=physics.Blend(zero, zero, zero, {}, None, None),
            dx=lambda _: dx,  # With `self`, a cycle would hold its MPI communicators
            ds=ds,
            **given,
        )
        form = physics.residual(self._values[own], Constant(grid.mesh, 1.0), self.data)
        self._form = expand_derivatives(form)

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

    def expression(self, kept: Kept) -> Expr:
        """A datum on the cells, with the solutions for its unknowns."""
        expression, at = kept.restored(self.grid), self.record.at
        gradients = {ufl.grad(unknown): ufl.grad(value) for unknown, value in self._values.items()}
        limits = {
            unknown: Constant(self.grid.mesh, at[names_of(unknown.count())[1]])
            for unknown in needing_bounds(expression)
        }
        expression = with_flat_roots(expression) if limits else expression
        return guarded(lambda own: ufl.replace(expression, gradients | own), self._values, limits)

    def samples(self, expression: Expr, points: Floats | None = None) -> Floats:
        """On the local cells: at these points, or else at enough to find its extremes."""
        grid, expanded = self.grid, expand_derivatives(expression)
        # UFL's degree of a conditional is that of its two values, wherever it switches.
        jumps = any(map(varies_in_cells, extract_type(expanded, ufl.classes.BinaryCondition)))
        if estimate_total_polynomial_degree(expanded) == 0 and not jumps:
            points = grid.cell.centre
        elif points is None:
            points = np.vstack([rule(grid.cell, self.degree).points, near_corners(grid)])
        datum = Datum("the data", expression, grid.mesh, (expression.ufl_shape,))
        return Sampler(grid, datum, points)()

    def compiled(self, form: ufl.Form, *entity_maps: object) -> fem.Form:
        maps = [*self.entity_maps, *entity_maps]
        return compiled(
            self.grid.comm,
            lambda given: fem.form(form, form_compiler_options=given, entity_maps=maps),
        )

    def cellwise(self, values: Floats | None) -> fem.Function:
        return self.grid.spaces.function(self.grid.spaces.dg0, "cells", values)

    def _linear(self, corners: Floats) -> fem.Function:
        values = np.broadcast_to(corners, self.grid.corners.shape).T.ravel()
        return self.grid.spaces.function(self.grid.spaces.dg1, "corners", values)

    def _other(self, unknown: Expr) -> fem.Function:
        spaces, values = (
            self.record.grids[unknown].spaces,
            self.record.at[names_of(unknown.count())[0]],
        )
        whole = "u0" in self.record.at
        return spaces.function(spaces.dg1 if whole else spaces.p1, "other", values)

    def _velocity(self, values: Floats) -> Expr:
        grid = self.grid
        space = fem.functionspace(grid.mesh, ("DG", 1 if grid.cell.simplex else 2, (len(values),)))
        field = fem.Function(space)
        field.x.array.reshape(-1, *values.shape[1::-1])[:] = values.T
        return field if grid.cell.simplex else piola(grid.mesh, field)

    def _stored(self, storage: Expr) -> Expr:
        """The old level is kept as a linear function, so only that part of the new one counts."""
        grid, quadrature, old = self.grid, self.record.storage, self.record.at["stored"]
        now = self.weight * ufl.replace(storage, {self.u0: self.u0.copy()})
        if quadrature is None:
            return now - self.weight * self._linear(self.samples(storage, near_corners(grid)) - old)
        new = quadrature.project(
            self.samples(now, quadrature.points), grid.stretch(quadrature.points)
        )
        return now - self._linear(new - old)

    def _walls(self, formulas: list[dict[str, Expr]]) -> tuple[list[physics.Exchange], Expr]:
        exchanges, carried, zero = [], ufl.as_ufl(1), ufl.zero()
        for wall, own in zip(self.record.walls, formulas, strict=True):
            here, data = self._on_facets(wall.facets, 1.0), dict.fromkeys(FACET_DATA, zero)
            for name, kept in wall.data.items():
                if isinstance(kept, Formula):
                    data[name] = ufl.conditional(here > 0, own[name], 0)
                else:
                    values = kept.at(self.grid.cell.facet, self.facet_rule.points)
                    data[name] = self._on_facets(wall.facets, values)
            exchanges.append(physics.Exchange(**data))
            carried = carried * (1 - here) if wall.closed else carried
        return exchanges, carried

    def _on_facets(self, facets: Indices, values: Floats | float) -> fem.Function:
        template, rows = self._facets
        field, rows = template.copy(), rows[np.searchsorted(self.record.natural, facets)]
        field.x.array.reshape(-1, len(self.facet_rule.points))[rows] = np.transpose(values)
        return field

    @cached_property
    def _facets(self) -> tuple[fem.Function, Indices]:
        mesh, to_parent, rows = facet_mesh(self.grid.mesh, self.record.natural)
        self.entity_maps.append(to_parent)
        return function_at_points(mesh, self.facet_rule), rows


def _degree(dim: int, data: list[Expr], more: int) -> int:
    """Exact for the squares of polynomials, times a polynomial of degree `more`."""
    data = [expand_derivatives(datum) for datum in data]
    degree = max([0, *map(estimate_total_polynomial_degree, data)])
    if all(map(is_polynomial, data)):
        return chosen_degree(dim, 2 * degree + more, None)
    return chosen_degree(dim, max(degree + more, _LEAST_DEGREE[dim]), None)
