"""Putting fields and the solution into the form's `Data`."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.fields import Fields
from bpeg_dolfinx.forms.finite_volumes import Edges
from bpeg_dolfinx.forms.interfaces import Law
from bpeg_dolfinx.forms.residual import Blend, Data, Exchange, Outlet, Well, diverges
from bpeg_dolfinx.forms.within_bounds import guarded, with_flat_roots
from bpeg_dolfinx.model.constants import Number
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import needing_bounds, split_terms
from bpeg_dolfinx.model.terms import CELL_DATA
from bpeg_dolfinx.model.unknown import Beyond
from bpeg_dolfinx.parallel.collective import TINY
from bpeg_dolfinx.sampling.boundary import FACET_DATA
from bpeg_dolfinx.sampling.corners import AT_VERTICES
from bpeg_dolfinx.sampling.snapshots import SOURCES, Discretisation

SCALARS = (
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
        self._on_facet_corners = dict(AT_VERTICES) if self._grid.dim > 1 else {}
        x = ufl.SpatialCoordinate(self._grid.mesh)
        self._weight = self._grid.weight_at(x[0]) if self._grid.radial else ufl.as_ufl(1)

    def data(self, u: Expr, *, finite_volumes: bool = False) -> Data:
        """All of it, for the solution `u`; perhaps for lumped `finite_volumes` in every cell."""
        grid, fields, discretisation = self._grid, self._fields, self._discretisation
        lumped, lump = fields.lumped or finite_volumes, self._corners.lumped
        given = {name: fields.get(name, ufl.zero()) for name in SCALARS}
        for name in ("velocity", "mean_velocity", "extra_flux"):
            given[name] = fields.get(name, ufl.zero(len(grid.x)))
        if fields.pointwise("velocity") and not grid.cell.simplex:
            given["velocity"] = piola(grid.mesh, given["velocity"])
        spread = diverges(given["velocity"]) if fields.pointwise("velocity") else ufl.zero()
        for name, datum in discretisation.direct.items():
            expression = datum.expression
            if name in SOURCES and lumped and datum.points is None:
                fast, expression = split_terms(expand_derivatives(expression))
                fast = self.expression(datum, u, part=fast) * (-u if name == "reaction" else 1)
                given["lumped"] += fields.get("strength") * lump(fast)
            value = self.expression(datum, u, part=expression)
            if name == "velocity":
                value = self._weight * as_vector(value)
                given["mean_velocity"] = self._wave(u, u)
            elif name in SOURCES:
                value = fields.get("strength") * value
            elif name == "storage" and lumped and discretisation.lumps_storage:
                given["lumped"] -= given["rate"] * lump(value - given["stored"])
                value = given["stored"] = ufl.zero()
            given[name] = given[name] + value if name == "source" else value
        given["extra_flux"] = as_vector(given["extra_flux"])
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
            laws=[] if finite_volumes else self._laws(u),
            position=self._corners.position if discretisation.interfaces.joints else None,
            blend=self._blend(u, theta, given, lumped=lumped),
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
        values: dict[Expr, Expr] = {
            other: self._fields.of(other)[0] for other in self._discretisation.others
        }
        values[self._unknown] = u
        symbols |= {ufl.grad(unknown): ufl.grad(value) for unknown, value in values.items()}
        values[self._unknown] = u if at is None else at
        guards = {}
        for own in needing_bounds(expression):
            values.setdefault(own, own)  # The other side of an interface is put in later.
            guards[own] = self._fields.of(own.unknown if isinstance(own, Beyond) else own)[1]
        self.has_chords |= bool(guards)
        expression = with_flat_roots(expression) if guards else expression
        return guarded(lambda values: ufl.replace(expression, symbols | values), values, guards)

    def _velocity(self, u: Expr, at: Expr) -> Expr:
        """A flux is free of divergence only at the values that its own equation sees."""
        own = self._discretisation
        at = u if own.terms.passive else at
        return as_vector(self.expression(own.direct["velocity"], u, at=at))

    def _wave(self, u: Expr, at: Expr) -> Expr:
        datum, wave = self._discretisation.direct["velocity"], self._discretisation.wave
        if wave is None:
            return self._velocity(u, at)
        return ufl.as_vector([self.expression(datum, u, part, at) for part in wave])

    def _blend(self, u: Expr, theta: Expr, given: dict[str, Expr], *, lumped: bool) -> Blend:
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
        return Blend(
            theta,
            flux,
            mass,
            nodal,
            self._edges(u, given["diffusion"], given["extra_flux"]),
            self._outlet,
        )

    def _edges(self, u: Expr, diffusion: Expr, extra_flux: Expr) -> Edges:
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
            return field if simplex else piola(self._grid.mesh, field)

        def spreading(value: Expr) -> Expr:
            if (datum := discretisation.terms.spreading) is None:
                return ufl.zero()
            gain = self.expression(datum, u, at=value)
            return weight * gain if simplex else corners.lumped(gain)

        return Edges(
            corners.position,
            weight,
            seen(diffusion),
            seen(extra_flux),
            weighted(self._velocity) if "velocity" in discretisation.direct else sampled,
            None if discretisation.wave is None else weighted(self._wave),
            spreading,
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
            fields.ds(3, metadata=self._on_facet_corners),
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

    def _laws(self, u: Expr) -> list[Law]:
        laws, fields = [], self._fields
        for k, joint in enumerate(self._discretisation.interfaces.joints):
            data = {name: fields.get(f"{name} {k}", None) for name in joint.given.data}
            for name, datum in joint.given.data.items():
                if data[name] is None and datum.expression is None:
                    data[name] = Number(self._grid.mesh, np.asarray(datum.uniform))
                elif data[name] is None:
                    # The slope of a ratio such as `1 / sqrt(u)` would overflow at the least values.
                    at = ufl.conditional(abs(u) < TINY**0.5, TINY**0.5, u) if name == "ratio" else u
                    bind = partial(self.expression, datum, u, at=at)
                    law = _term_by_term(bind, expand_derivatives(datum.expression))
                    data[name] = self._corners.from_inside(law)
            dS = fields.dS(k + 1, metadata=self._on_facet_corners)
            nonlinear = any(self._unknown in own.unknowns for own in joint.given.data.values())
            laws.append(Law(dS, fields.get("tied"), nonlinear, **data))
        return laws

    def _wells(self, u: Expr, spread: Expr) -> list[Well]:
        wells, grid, fields = [], self._grid, self._fields
        for k, well in enumerate(self._discretisation.wells):
            rate = fields.get(f"well {k}", None)
            rate = self.expression(well.rate, u) if rate is None else rate
            share, (whole, *places) = (
                Number(grid.mesh, 1 / well.count) * rate,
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


def _term_by_term(bind: Callable[[Expr], Expr], law: Expr) -> Expr:
    """A law such as `k (u1 - sqrt(u2))` is not zero on a bound, and would get no chord whole."""
    splits = isinstance(law, ufl.classes.Sum | ufl.classes.Product)
    if splits and not any(own.ufl_free_indices for own in law.ufl_operands):
        return law._ufl_expr_reconstruct_(*(_term_by_term(bind, own) for own in law.ufl_operands))
    return bind(law)


def as_vector(velocity: Expr) -> Expr:
    return velocity if velocity.ufl_shape else ufl.as_vector([velocity])


def piola(mesh: ufl.Mesh, reference: Expr) -> Expr:
    return ufl.Jacobian(mesh) / abs(ufl.JacobianDeterminant(mesh)) * reference
