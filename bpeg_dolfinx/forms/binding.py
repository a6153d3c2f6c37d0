"""Putting fields and the solution into the form's `Data`."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.fields import Fields
from bpeg_dolfinx.forms.finite_volumes import Edges
from bpeg_dolfinx.forms.residual import Blend, Data, Exchange, Outlet, Well, diverges
from bpeg_dolfinx.forms.within_bounds import guarded, with_flat_roots
from bpeg_dolfinx.model.data import Datum, needing_bounds
from bpeg_dolfinx.model.dependence import split_terms
from bpeg_dolfinx.model.terms import CELL_DATA
from bpeg_dolfinx.sampling.boundary import FACET_DATA
from bpeg_dolfinx.sampling.corners import AT_VERTICES
from bpeg_dolfinx.sampling.snapshots import SOURCES, Discretisation

_SCALARS = (
    *(name for name, kind in CELL_DATA.items() if 0 in kind.ranks),
    *(
        "mean_reaction",
        "nonlinear_source",
        "lumped",
        "capacity",
        "rate",
        "old",
        "storage",
        "stored",
    ),
)


class Binding:
    """Sampled data comes from the fields; data that holds the unknown goes in as it was written.

    Attributes:
        has_chords: Whether any of the data that has been asked for is kept within the bounds.
    """

    def __init__(self, discretisation: Discretisation, fields: Fields) -> None:
        self._discretisation, self._fields = discretisation, fields
        self._grid, self._unknown = discretisation.grid, discretisation.terms.unknown
        self.has_chords, self._corners = False, discretisation.corners
        x = ufl.SpatialCoordinate(self._grid.mesh)
        self._weight = self._grid.weight_at(x[0]) if self._grid.radial else ufl.as_ufl(1)

    def data(self, u: Expr, *, finite_volumes: bool = False) -> Data:
        """All of it, for the solution `u`; perhaps for lumped `finite_volumes` in every cell."""
        grid, fields, discretisation = self._grid, self._fields, self._discretisation
        lumped, lump = fields.lumped or finite_volumes, self._corners.lumped
        given = {name: fields.get(name, ufl.zero()) for name in _SCALARS}
        for name in ("velocity", "mean_velocity"):
            given[name] = fields.get(name, ufl.zero(len(grid.x)))
        if fields.pointwise("velocity") and not grid.cell.simplex:
            given["velocity"] = self._piola(given["velocity"])
        spread = diverges(given["velocity"]) if fields.pointwise("velocity") else ufl.zero()
        for name, datum in discretisation.direct.items():
            expression = datum.expression
            if name in SOURCES and lumped and datum.points is None:
                fast, expression = split_terms(expand_derivatives(expression))
                fast = self.expression(datum, u, part=fast) * (-u if name == "reaction" else 1)
                given["lumped"] += fields.get("strength") * lump(fast)
            value = self.expression(datum, u, part=expression)
            if name == "velocity":
                value = self._weight * _vector(value)
                given["mean_velocity"] = self._wave(u, u)
            elif name in SOURCES:
                value = fields.get("strength") * value
            elif name == "storage" and lumped and discretisation.lumps_storage:
                given["lumped"] -= given["rate"] * lump(value - given["stored"])
                value = given["stored"] = ufl.zero()
            given[name] = given[name] + value if name == "source" else value
        isotropic = ufl.Identity(len(grid.x)) if given["diffusion"].ufl_shape else 1
        given["diffusion"] += fields.get("viscosity", 0) * isotropic
        theta = fields.get("theta", ufl.zero()) if fields.blended else ufl.zero()
        if finite_volumes or discretisation.finite_volumes:
            theta = ufl.as_ufl(1)
        return Data(
            grid.mesh.ufl_domain(),
            self._weight,
            carried=fields.get("carried", ufl.as_ufl(1)),
            exchanges=self._exchanges(u),
            wells=self._wells(u, spread),
            blend=self._blend(u, theta, given["diffusion"], lumped=lumped),
            dx=partial(_measure, fields.dx, self._metadata()),
            ds=fields.ds(1)(degree=discretisation.boundary.rule.degree),
            **given,
        )

    def expression(
        self, datum: Datum, u: Expr, part: Expr | None = None, at: Expr | None = None
    ) -> Expr:
        """The datum, or a `part`, with `u` for the unknown; or with its gradient, `at` a value."""
        assert datum.expression is not None
        expression = expand_derivatives(datum.expression if part is None else part)
        symbols = {given: self._fields.copy_of(given) for given in datum.inputs}
        values = {other: self._fields.of(other)[0] for other in self._discretisation.others}
        values[self._unknown] = u
        symbols |= {ufl.grad(unknown): ufl.grad(value) for unknown, value in values.items()}
        values[self._unknown] = u if at is None else at
        guards = {unknown: self._fields.of(unknown)[1] for unknown in needing_bounds(expression)}
        self.has_chords |= bool(guards)
        expression = with_flat_roots(expression) if guards else expression
        return guarded(lambda values: ufl.replace(expression, symbols | values), values, guards)

    def _velocity(self, u: Expr, at: Expr) -> Expr:
        return _vector(self.expression(self._discretisation.direct["velocity"], u, at=at))

    def _wave(self, u: Expr, at: Expr) -> Expr:
        datum, wave = self._discretisation.direct["velocity"], self._discretisation.wave
        if wave is None:
            return self._velocity(u, at)
        return ufl.as_vector([self.expression(datum, u, part, at) for part in wave])

    def _piola(self, reference: Expr) -> Expr:
        mesh = self._grid.mesh
        return ufl.Jacobian(mesh) / abs(ufl.JacobianDeterminant(mesh)) * reference

    def _blend(self, u: Expr, theta: Expr, diffusion: Expr, *, lumped: bool) -> Blend:
        discretisation, fields, corners = self._discretisation, self._fields, self._corners
        nodal = {
            name: corners.lumped(field)
            for name in ("capacity", "reaction")
            if (field := fields.get(f"nodal {name}", None)) is not None
        }
        mass = ufl.as_ufl(1) if lumped else theta
        if isinstance(theta, ufl.classes.Zero):
            return Blend(theta, theta, mass, nodal, None, None)
        flux = theta if discretisation.drift or discretisation.potential else theta * corners.exact
        if self._grid.cell.simplex and discretisation.terms.velocity is None:
            flux = ufl.zero()  # The two are the same
        return Blend(theta, flux, mass, nodal, self._edges(u, diffusion), self._outlet)

    def _edges(self, u: Expr, diffusion: Expr) -> Edges:
        discretisation, corners, simplex = (
            self._discretisation,
            self._corners,
            self._grid.cell.simplex,
        )
        weight = self._weight if simplex else corners.weight

        def seen(term: Expr) -> Expr:
            return term if simplex else corners.from_inside(term)

        def weighted(vector: Callable[[Expr, Expr], Expr]) -> Callable[[Expr], Expr]:
            return lambda value: weight * seen(vector(u, value))

        def sampled(_: Expr) -> Expr:
            field = self._fields.get("velocity" if simplex else "nodal velocity", None)
            if field is None:
                return ufl.zero(len(self._grid.x))
            return field if simplex else self._piola(field)

        return Edges(
            corners.position,
            weight,
            seen(diffusion),
            weighted(self._velocity) if "velocity" in discretisation.direct else sampled,
            None if discretisation.wave is None else weighted(self._wave),
            drift=discretisation.drift and not diffusion.ufl_shape,
        )

    @cached_property
    def _outlet(self) -> Outlet | None:
        if (outlets := self._discretisation.outlets) is None:
            return None
        spaces, fields = self._grid.spaces, self._fields
        return Outlet(
            spaces.function(spaces.p1, "outlets", outlets.marks),
            fields.dx(fields.outlet_subdomain, metadata=self._metadata()["edges"]),
            fields.ds(3, metadata=dict(AT_VERTICES)),
        )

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
        on_simplices = metadata.get("flux", {"quadrature_degree": max(self._grid.radial, 1)})
        metadata["edges"] = on_simplices if self._grid.cell.simplex else dict(AT_VERTICES)
        for name, quadrature in discretisation.rules.items():
            if self._fields.pointwise(name):
                # UFL merges integrals whose metadata agree, though their points may not.
                metadata[name] = {"quadrature_degree": quadrature.degree, "samples of": name}
        return metadata


def _measure(
    dx: ufl.Measure, metadata: dict[str | None, dict[str, object]], name: str
) -> ufl.Measure:
    return dx(metadata=metadata.get(name, metadata[None]))


def _vector(velocity: Expr) -> Expr:
    return velocity if velocity.ufl_shape else ufl.as_vector([velocity])
