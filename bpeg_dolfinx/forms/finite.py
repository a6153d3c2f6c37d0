"""Finding the datum that is NaN or infinite, or has such a derivative. All of it is collective."""

from dataclasses import replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.model.constants import Number
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import needing_bounds
from bpeg_dolfinx.sampling.coefficient import Coefficient
from bpeg_dolfinx.sampling.quadrature import equal_weights, rule
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.sampling.snapshot import HUGE, Snapshot

_DEGREE = 6
"""We look at the points of a rule of this degree, and at the corners."""


def first_not_finite(equations: Equations, at: Snapshot) -> str | None:
    """Which datum that holds an unknown is not finite, or has such a derivative, and where."""
    for k, prefix in enumerate(("", "the derivative of ")):
        for c in _with_values(equations):
            term = equations.value_and_slope(at, c, {})[k]
            if place := _where_not_finite(c, ufl.as_ufl(term)):
                return f"{prefix}{c.datum.name} is NaN or infinite{place}"
    return None


def check_absent_unknowns(equations: Equations, at: Snapshot) -> None:
    """Refuse a datum such as `1 / w`, where `w` is absent. Zero times that is taken for zero."""
    for c in _with_values(equations):
        for other in needing_bounds(c.datum.expression):
            if other is equations.unknown or not (grid := equations.variables[other].grid).partial:
                continue
            term = equations.value_and_slope(at, c, {other: Number(grid.mesh, 0.0)})[0]
            size = ufl.inner(term, term)
            present = grid.spaces.function(grid.spaces.dg0, "present", grid.present_cells)
            infinite = ufl.conditional(ufl.And(size > HUGE, present < 1), size, 0)
            if place := _where_not_finite(c, infinite):
                raise ValueError(
                    f"{c.datum.name} is infinite{place}, where {other.name!r} does not live and "
                    "reads as 0. Give it another value there, with ufl.conditional"
                )


def _with_values(equations: Equations) -> list[Coefficient]:
    """The coefficients that hold an unknown, and can be evaluated anywhere within a cell."""
    found = (c for c in equations.discretisation.coefficients if c.solution_dependent)
    return [c for c in found if c.datum.points is None and c.role != "flux"]


def _where_not_finite(coefficient: Coefficient, term: Expr) -> str:
    grid, place = coefficient.grid, coefficient.place
    cell = grid.cell if place.sides is None else grid.cell.facet
    points = equal_weights(np.vstack([rule(cell, _DEGREE).points, np.eye(cell.corners)]))
    try:
        Sampler(Datum("", term, grid.mesh), replace(place, rule=points))()
    except ValueError as error:
        return str(error).partition("infinite values")[2] or " everywhere"
    return ""
