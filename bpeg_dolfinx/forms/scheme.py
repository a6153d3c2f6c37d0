"""The form's `Data` for a solve: the physics, with the finite volumes, lumping and SUPG."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import ufl
from ufl.core.expr import Expr

from bpeg_dolfinx.forms import sources
from bpeg_dolfinx.forms.binding import Binding, as_vector
from bpeg_dolfinx.forms.finite_volumes import Edges
from bpeg_dolfinx.forms.interfaces import Law
from bpeg_dolfinx.forms.measures import NATURAL, OUTLETS, Measures
from bpeg_dolfinx.forms.residual import ZERO, Blend, Data, Outlet, Well, diverges
from bpeg_dolfinx.model.dependence import wave_speed
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import TINY
from bpeg_dolfinx.sampling import snapshot as keys
from bpeg_dolfinx.sampling.coefficient import Lumpable, Sampled
from bpeg_dolfinx.sampling.corners import AT_VERTICES
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import Fields, Variable
from bpeg_dolfinx.sampling.velocity import AT_CORNERS


class Scheme(Binding):
    """Binds a discretisation's coefficients, for the snapshot that its `fields` hold."""

    def __init__(
        self, discretisation: Discretisation, variables: Mapping[Unknown, Variable]
    ) -> None:
        grid, boundary = discretisation.grid, discretisation.boundary
        super().__init__(Fields(grid, boundary.natural, boundary.rule), variables)
        self._discretisation, self._corners = discretisation, discretisation.corners
        self.measures = Measures(discretisation)
        self._on_facet_corners = dict(AT_VERTICES) if grid.dim > 1 else {}

    def data(self, u: Expr, *, lumped: bool, theta: Expr) -> Data:
        """All of it, for the solution `u` and this share of finite volumes."""
        fields, discretisation = self.fields, self._discretisation
        cells, boundary = discretisation.cells, discretisation.boundary
        written = {role: coefficient.in_form(fields) for role, coefficient in cells.items()}
        written |= {n: fields[key] for n, key in keys.IN_THE_FORM.items() if key in fields.at}
        roles = sources.lumped_roles(discretisation) if lumped else ()
        given = sources.on_cells(self, self._corners, written, u, roles)
        given["source"] -= fields[keys.SURPLUS]
        if discretisation.nonlinear_flux:
            isotropic = ufl.Identity(len(self.grid.x)) if given["diffusion"].ufl_shape else 1
            given["diffusion"] += fields[keys.VISCOSITY] * isotropic
        if "velocity" in discretisation.solution_dependent:
            given["mean_velocity"] = self._wave(u, u)
        if discretisation.drift or discretisation.flow:
            given["gain"] = self._multiple(u, u) * self._of_the_flow(keys.GAIN)
        if keys.CROSSING in discretisation.from_the_flow:
            given["crossing"] = self._multiple(u, u) * fields[keys.CROSSING]
        sampled = {r: c for r, c in cells.items() if isinstance(c, Sampled)}
        at_points = [r for r in discretisation.at_points if fields.pointwise(sampled[r].samples)]
        given["at_points"] = {role: fields[sampled[role].samples] for role in at_points}
        dx = self.measures.by_term(fields)
        return Data(
            dx=dx,
            ds=self.measures.ds(NATURAL, degree=boundary.rule.degree),
            wells=self._wells(u, given["velocity"]),
            laws=self._laws(u),
            position=self._corners.position if discretisation.interfaces.joints else None,
            blend=self._blend(u, theta, given, dx("edges"), lumped=lumped),
            **self.on_walls(boundary.walls, boundary.closed, u),
            **given,
        )

    def high_order(self, data: Data, u: Expr, previous: Expr, *, lumped: bool) -> Data:
        """The same for the midpoint rule. To SUPG, that is backward Euler over half the step."""
        data = replace(data, previous=previous, mean_reaction=2 * data.mean_reaction)
        if not lumped:
            return data
        # The sources have to stay as they are lumped, but a lumped mass would slow short waves.
        stored = (1 - data.blend.theta) * self.fields[keys.STORES] * (u - previous)
        return replace(data, unlumped=(self.weight * stored, self._corners.lumped(stored)))

    def _velocity(self, u: Expr, at: Expr) -> Expr:
        """A flux is free of divergence only at the values that its own equation sees."""
        velocity = self._discretisation.cells["velocity"].in_form(self.fields)
        return as_vector(self.bound(velocity, u, u if self._discretisation.terms.passive else at))

    def _multiple(self, u: Expr, at: Expr) -> Expr:
        """The velocity over the flux of the flow that carries."""
        multiple = self._discretisation.multiple
        return (
            self._corners.from_inside(self.bound(multiple.in_form(self.fields), u, at))
            if multiple
            else ZERO
        )

    def _of_the_flow(self, entry: keys.Entry) -> Expr:
        return self.fields[entry] if entry in self._discretisation.from_the_flow else ZERO

    def _wave(self, u: Expr, at: Expr) -> Expr:
        if not self._discretisation.waves:
            return self._velocity(u, at)
        wave = wave_speed(self._discretisation.cells["velocity"].in_form(self.fields), self.unknown)
        return ufl.as_vector([self.bound(part, u, at) for part in wave or ()])

    def _blend(
        self, u: Expr, theta: Expr, given: dict[str, Expr], dx: ufl.Measure, *, lumped: bool
    ) -> Blend:
        discretisation, fields, corners = self._discretisation, self.fields, self._corners
        nodal = {
            role: corners.lumped(fields[c.nodal])
            for role, c in discretisation.cells.items()
            if isinstance(c, Lumpable) and c.nodal in fields.at
        }
        mass = ufl.as_ufl(1) if lumped else theta
        # A drift is free of divergence only by its potential's rule: on a box, the corners.
        at_corners = discretisation.drift and not self.grid.cell.simplex
        if isinstance(theta, ufl.classes.Zero) and not (at_corners or discretisation.outlets):
            return Blend(mass=mass, nodal=nodal)
        flux = theta if discretisation.drift or discretisation.potential else theta * corners.exact
        flux = ufl.as_ufl(1) if at_corners else flux
        # On simplices the two are the same. And the corners would not make a tensor that turns
        # monotone, but only let far more across its strong direction.
        same = self.grid.cell.simplex or given["at_points"].get("diffusion", ZERO).ufl_shape
        flux = ZERO if same and discretisation.terms.velocity is None else flux
        outlet, spaces = None, self.grid.spaces
        if discretisation.outlets is not None:
            marks = spaces.function(spaces.p1, "outlets", discretisation.outlets.marks)
            ds = self.measures.ds(OUTLETS, metadata=self._on_facet_corners)
            multiple = partial(self._multiple, u)
            outlet = Outlet(marks, self._of_the_flow(keys.DELIVERED), multiple, dx(OUTLETS), ds)
        return Blend(
            theta, flux, mass, nodal, self.edges(u, given), outlet, discretisation.lumps_walls
        )

    def edges(self, u: Expr, given: dict[str, Expr]) -> Edges:
        """What the finite volumes need, from the arguments of `Data`."""
        discretisation = self._discretisation
        corners = self._corners
        simplex = self.grid.cell.simplex
        weight = self.weight if simplex else corners.weight

        def seen(term: Expr) -> Expr:
            return term if simplex else corners.from_inside(term)

        def weighted(vector: Callable[[Expr, Expr], Expr]) -> Callable[[Expr], Expr]:
            return lambda value: weight * seen(vector(u, value))

        def sampled(_: Expr) -> Expr:
            on_boxes = "velocity" in discretisation.cells and not simplex
            return AT_CORNERS.in_form(self.fields) if on_boxes else given["velocity"]

        written = "velocity" in discretisation.solution_dependent
        velocity = weighted(self._velocity) if written else sampled
        wave = weighted(self._wave) if discretisation.waves else None
        factors = weight, seen(given["diffusion"]), seen(given["extra_flux"])
        drift = discretisation.drift and not given["diffusion"].ufl_shape
        by_corners = discretisation.by_corners and keys.BY_EDGES not in self.fields.at
        return Edges(corners.position, *factors, velocity, wave, drift, by_corners)

    def _laws(self, u: Expr) -> list[Law]:
        # The slope of a ratio such as `1 / sqrt(u)` would overflow at the least values.
        laws, off_zero = [], ufl.conditional(abs(u) < TINY**0.5, TINY**0.5, u)
        for k, joint in enumerate(self._discretisation.interfaces.joints, 1):
            data = {}
            for role, coefficient in joint.data.items():
                bind = partial(self.bound, u=u, at=off_zero if role == "ratio" else u)
                law = _term_by_term(bind, coefficient.in_form(self.fields))
                data[role] = self._corners.from_inside(law)
            nonlinear = any(self.unknown in c.datum.unknowns for c in joint.data.values())
            dS = self.measures.dS(k, metadata=self._on_facet_corners)
            crosses = joint.given.in_equilibrium and self._discretisation.given_velocity
            exact = self.measures.dS(k, degree=3) if crosses else None
            laws.append(Law(dS, self._ties, nonlinear, exact, **data))
        return laws

    @cached_property
    def _ties(self) -> Expr:
        ties = self._discretisation.interfaces.ties(self._discretisation.boundary.fixed)
        return self.grid.spaces.function(self.grid.spaces.dg1, "ties", ties.T.ravel())

    def _wells(self, u: Expr, velocity: Expr) -> list[Well]:
        discretisation, wells = self._discretisation, []
        spread = diverges(velocity) if discretisation.given_velocity else ZERO
        for well, measures in zip(discretisation.wells, self.measures.wells, strict=True):
            rate = self.bound(well.rate.in_form(self.fields), u)
            wells += sources.well(self, rate, well.count, spread, measures)
        return wells


def _term_by_term(bind: Callable[[Expr], Expr], law: Expr) -> Expr:
    """A law such as `k (u1 - sqrt(u2))` is not zero on a bound, and would get no chord whole."""
    splits = isinstance(law, ufl.classes.Sum | ufl.classes.Product)
    if splits and not any(term.ufl_free_indices for term in law.ufl_operands):
        return law._ufl_expr_reconstruct_(*(_term_by_term(bind, term) for term in law.ufl_operands))
    return bind(law)
