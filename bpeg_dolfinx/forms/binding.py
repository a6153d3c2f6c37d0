"""Putting coefficients and solutions into the form's `Data`, for a solve or an error estimate."""

from collections.abc import Mapping, Sequence

import ufl
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.residual import Exchange
from bpeg_dolfinx.forms.within_bounds import guarded, with_flat_roots
from bpeg_dolfinx.model.dependence import holds_unknown, needing_bounds
from bpeg_dolfinx.model.unknown import OtherSide, Unknown
from bpeg_dolfinx.parallel.collective import TINY, Indices
from bpeg_dolfinx.sampling.boundary import Wall
from bpeg_dolfinx.sampling.snapshot import HUGE, Fields, Variable


class Binding:
    """The physics alone. `variables` has the unknown that is solved for first, then the others.

    Attributes:
        weight: 1, `2 pi r` or `4 pi r^2`.
        has_chords: Whether any of the data that has been asked for is kept within the bounds.
    """

    def __init__(self, fields: Fields, variables: Mapping[Unknown, Variable]) -> None:
        self.fields, self.grid, self._variables = fields, fields.grid, variables
        self.unknown, *self._others = variables
        x, self.has_chords = ufl.SpatialCoordinate(self.grid.mesh), False
        self.weight = self.grid.weight_at(x[0]) if self.grid.radial else ufl.as_ufl(1)

    def bound(self, written: Expr, u: Expr, at: Expr | None = None) -> Expr:
        """An expression with `u` for the unknown; or with its gradient, `at` another value."""
        if not holds_unknown(written):  # UFL's replacing would hold the mesh in a cycle.
            return written
        values = {other: self.fields[self._variables[other].values] for other in self._others}
        values[self.unknown] = u
        gradients = {ufl.grad(unknown): ufl.grad(value) for unknown, value in values.items()}
        values[self.unknown], limits = u if at is None else at, {}
        for symbol in needing_bounds(written):
            values.setdefault(symbol, symbol)  # The other side of an interface is put in later.
            unknown = symbol.unknown if isinstance(symbol, OtherSide) else symbol
            limits[symbol] = self._limits(unknown)
        self.has_chords |= bool(limits)
        written = with_flat_roots(written) if limits else written
        return guarded(lambda values: ufl.replace(written, gradients | values), values, limits)

    def on_cells(self, written: Mapping[str, Expr], u: Expr) -> dict[str, Expr]:
        """The arguments of `Data` from the terms on the cells, by role."""
        still = ufl.zero(len(self.grid.x))
        given = {"velocity": still, "mean_velocity": still, "extra_flux": still}
        given |= {role: self.bound(term, u) for role, term in written.items()}
        if holds_unknown(written.get("velocity", ufl.zero())):  # A sampled one has the weight.
            given["velocity"] = self.weight * as_vector(given["velocity"])
        given["extra_flux"] = as_vector(given["extra_flux"])
        return given | {"mesh": self.grid.mesh.ufl_domain(), "weight": self.weight}

    def on_walls(self, walls: Sequence[Wall], closed: Indices | None, u: Expr) -> dict[str, Expr]:
        """The arguments of `Data` from the conditions, and the facets with a given total flux."""
        fields, exchanges = self.fields, [Exchange()]
        for wall in walls:
            data = {role: self.bound(term.in_form(fields), u) for role, term in wall.data.items()}
            if wall.facets is not None:
                here = fields.on_walls(wall.facets, 1.0) > 0
                data = {role: ufl.conditional(here, term, 0) for role, term in data.items()}
            exchanges.append(Exchange(**data))
        carried = ufl.as_ufl(1) if closed is None else 1 - fields.on_walls(closed, 1.0)
        return {"exchanges": exchanges, "carried": carried}

    def _limits(self, unknown: Unknown) -> Expr:
        """Where an unknown is absent it reads as 0, whatever its bounds."""
        variable, grid = self._variables[unknown], self._variables[unknown].grid
        limits = self.fields[variable.limits]
        if unknown is self.unknown or not grid.partial:
            return limits
        present = grid.spaces.function(grid.spaces.dg0, "present", grid.present_cells)
        return ufl.conditional(present > 0, limits, ufl.as_vector([0, HUGE, TINY, HUGE / 2, 1]))


def as_vector(velocity: Expr) -> Expr:
    return velocity if velocity.ufl_shape else ufl.as_vector([velocity])
