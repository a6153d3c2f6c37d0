"""Putting fields and the solution into the form's `Data`."""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.fields import Fields
from bpeg_dolfinx.forms.lumping import AT_VERTICES, Lumping, split_terms
from bpeg_dolfinx.forms.residual import Data, Exchange, Well, diverges
from bpeg_dolfinx.forms.within_bounds import WithinBounds, guarded
from bpeg_dolfinx.model.data import Datum, needing_bounds
from bpeg_dolfinx.sampling.boundary import FACET_DATA
from bpeg_dolfinx.sampling.snapshots import SOURCES, Discretisation

_SCALARS = (
    "reaction",
    "source",
    "nonlinear_source",
    "lumped",
    "capacity",
    "rate",
    "old",
    "storage",
    "stored",
)


class Binding:
    """Sampled data comes from the fields; data that holds the unknown goes in as it was written.

    Attributes:
        nonlinear: Keeps the latter within the bounds.
        has_chords: Whether any of the data that has been asked for needs that.
        strength: A Constant that multiplies the sources and reactions among it; normally 1.
    """

    def __init__(self, discretisation: Discretisation, fields: Fields) -> None:
        self._discretisation, self._fields = discretisation, fields
        self._grid, self._unknown = discretisation.grid, discretisation.terms.unknown
        self.nonlinear = WithinBounds(fem.Constant(self._grid.mesh, np.zeros(4)))
        self._guards = {self._unknown: self.nonlinear} | {
            other: WithinBounds(fields.other(other)[1]) for other in discretisation.others
        }
        self.has_chords, self._lumping = False, Lumping(self._grid)
        self.strength = fem.Constant(self._grid.mesh, 1.0)

    def data(self, u: Expr) -> Data:
        """All of it, for the solution `u`."""
        grid, fields, direct = self._grid, self._fields, self._discretisation.direct
        x = ufl.SpatialCoordinate(grid.mesh)
        weight = grid.weight_at(x[0]) if grid.radial else ufl.as_ufl(1)
        given = {
            name: fields.get(name, ufl.zero()) for name in (*_SCALARS, "diffusion", "mean_reaction")
        }
        for name in ("velocity", "mean_velocity"):
            given[name] = fields.get(name, ufl.zero(len(grid.x)))
        if fields.pointwise("velocity") and not grid.cell.simplex:
            jacobian = ufl.Jacobian(grid.mesh) / abs(ufl.JacobianDeterminant(grid.mesh))
            given["velocity"] = jacobian * given["velocity"]
        spread = diverges(given["velocity"]) if fields.pointwise("velocity") else ufl.zero()
        for name, datum in direct.items():
            expression = datum.expression
            if name in SOURCES and fields.lumped and datum.points is None:
                fast, expression = split_terms(expand_derivatives(expression))
                fast = self.expression(datum, u, part=fast) * (-u if name == "reaction" else 1)
                given["lumped"] += self.strength * self._lumping(fast)
            value = self.expression(datum, u, part=expression)
            if name == "velocity":
                given["mean_velocity"] = value if value.ufl_shape else ufl.as_vector([value])
                value = weight * given["mean_velocity"]
            elif name in SOURCES:
                value = self.strength * value
            given[name] = given[name] + value if name == "source" else value
        return Data(
            grid.mesh.ufl_domain(),
            weight,
            carried=fields.get("carried", ufl.as_ufl(1)),
            exchanges=self._exchanges(u),
            wells=self._wells(u, spread),
            dx=partial(_measure, fields.dx, self._metadata()),
            ds=fields.ds(1)(degree=self._discretisation.boundary.rule.degree),
            **given,
        )

    def expression(self, datum: Datum, u: Expr, part: Expr | None = None) -> Expr:
        """The datum, or a `part`, with `u` for the unknown."""
        assert datum.expression is not None
        expression = expand_derivatives(datum.expression if part is None else part)
        symbols = {given: self._fields.copy_of(given) for given in datum.inputs}
        values = {other: self._fields.other(other)[0] for other in self._discretisation.others}
        values[self._unknown] = u
        symbols |= {ufl.grad(unknown): ufl.grad(value) for unknown, value in values.items()}
        guards = {unknown: self._guards[unknown] for unknown in needing_bounds(expression)}
        self.has_chords |= bool(guards)
        return guarded(lambda values: ufl.replace(expression, symbols | values), values, guards)

    def _exchanges(self, u: Expr) -> list[Exchange]:
        fields, zero = self._fields, ufl.zero()
        exchanges = [Exchange(*(fields.get(name, zero) for name in FACET_DATA))]
        for k, condition in enumerate(self._discretisation.boundary.direct):
            data = {name: fields.get(f"{name} {k}", zero) for name in FACET_DATA}
            for name, datum in condition.data.items():
                if datum.unknowns:
                    data[name] = ufl.conditional(
                        fields.get(f"on {k}", zero) > 0, self.expression(datum, u), 0
                    )
            exchanges.append(Exchange(**data))
        return exchanges

    def _wells(self, u: Expr, spread: Expr) -> list[Well]:
        wells, grid, fields = [], self._grid, self._fields
        for k, well in enumerate(self._discretisation.wells):
            rate = fields.get(f"well {k}", None)
            rate = self.expression(well.rate, u) if rate is None else rate
            share, (whole, *places) = (
                fem.Constant(grid.mesh, 1 / well.count) * rate,
                fields.well_subdomains[k],
            )
            wells.append(Well(spread * share / grid.cell.volume, fields.dx(whole, degree=2)))
            for subdomain, (point, _) in zip(places, well.places, strict=True):
                # UFL tells rules apart by their printed arrays, which lack digits.
                rule = {"quadrature_points": np.array([point]), "quadrature_weights": np.ones(1)}
                metadata = rule | {"quadrature_rule": "custom", "at": repr(point)}
                wells.append(Well((1 - spread) * share, fields.dx(subdomain, metadata=metadata)))
        return wells

    def _metadata(self) -> dict[str | None, dict[str, object]]:
        """The quadrature of each term; under `None`, that of all the others."""
        discretisation = self._discretisation
        metadata: dict[str | None, dict[str, object]] = {None: {}, "lumped": dict(AT_VERTICES)}
        metadata |= {name: {"quadrature_degree": n} for name, n in discretisation.degrees.items()}
        if "flux" in metadata or not self._grid.cell.simplex:
            # UFL's estimate for SUPG with such data or such cells would be absurdly high.
            metadata[None] = {"quadrature_degree": self._grid.mass_degree}
        for name, quadrature in discretisation.rules.items():
            if self._fields.pointwise(name):
                # UFL merges integrals whose metadata agree, though their points may not.
                metadata[name] = {"quadrature_degree": quadrature.degree, "samples of": name}
        return metadata


def _measure(
    dx: ufl.Measure, metadata: dict[str | None, dict[str, object]], name: str
) -> ufl.Measure:
    return dx(metadata=metadata.get(name, metadata[None]))
