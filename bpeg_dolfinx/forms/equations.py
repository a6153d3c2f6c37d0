"""Assembling the residual, its derivative and its fluxes."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from bpeg_dolfinx.forms import residual as physics
from bpeg_dolfinx.forms.assembly import Assembly, Kinds
from bpeg_dolfinx.forms.finite_volumes import central_flux
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.admissible import check_not_negative, check_positive
from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, Indices
from bpeg_dolfinx.parallel.compiling import compiled
from bpeg_dolfinx.sampling import snapshot as keys
from bpeg_dolfinx.sampling.coefficient import Coefficient
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.sampling.snapshot import ONE, ZERO, Entry, Snapshot, Variable
from bpeg_dolfinx.topology.assembler import Assembler, assembled
from bpeg_dolfinx.topology.raviart_thomas import facet_values, on_own_facet


class Equations(Assembly):
    """`R(u; v)` for a P1 `u`. All of it is collective.

    Each method is a function of its arguments alone. `at` is a snapshot with the entries of the
    unknowns, among them the remainders: digits below their round-off, which enter through the
    derivative. Residuals are tested with each owned cell's own hat functions, `(corners, cells)`:
    their sums around the vertices are the P1 equations. `kinds` keeps only the terms in a "cell",
    on a "wall", at an "outlet" or on an "interface".

    Attributes:
        carrier: The `Carrier`, if another unknown's flux carries this one.
    """

    carrier: Any = None

    def __init__(self, discretisation: Discretisation) -> None:
        super().__init__(discretisation)
        self._uniform: dict[str, Memo[Floats]] = defaultdict(Memo)

    def uniform(self, at: Snapshot, value: float) -> Snapshot:
        """The snapshot with this constant for its own unknown."""
        return {**at, self.variable.values: np.full(1, value), self.variable.remainder: ZERO}

    def residual(self, at: Snapshot, *kinds: str) -> Floats:
        """`R(u + remainder; phi)`."""
        return self._in_full(at, "residual", self._tested, kinds)

    def action(self, at: Snapshot, du: Floats, *kinds: str) -> Floats:
        """`R'(u)[du; phi]`. Unlike a product with the matrix, it works from differences of `du`."""
        self._load({**at, self.variable.remainder: self.grid.vertices.extend(du).copy()})
        return self._along(self.variable, "residual", self._tested, kinds)

    def row_sums(self, at: Snapshot, *kinds: str) -> Floats:
        """`R'(u)[1; phi]`."""
        self._load({**at, self.variable.remainder: ONE})
        return self._along(self.variable, "residual", self._tested, kinds)

    def uptakes(self, at: Snapshot, kinds: Kinds = ("cell",)) -> Floats:
        """`R'(u)[phi; 1]`: what each cell takes out of each corner's value."""

        def make() -> ufl.Form:
            one, data = Constant(self.grid.mesh, 1.0), replace(self._data(), laws=())
            return self._derivative(physics.residual(self._u, one, data), self._hats())

        self._load(at)
        return self._by_kind("uptakes", make, kinds)

    def sample(self, at: Snapshot, coefficient: Coefficient, place: Place | None = None) -> Floats:
        """A datum that holds an unknown, checked, in its own place or in another."""

        def make() -> Sampler:
            given, check = coefficient.datum, coefficient.datum.role.check
            term = self.scheme.bound(coefficient.in_form(self.fields), self._u)
            # Such a ratio may be 0 where the unknown is.
            check = check_not_negative if check is check_positive else check
            datum = Datum(given.name, term, self.grid.mesh)
            return Sampler(datum, place or coefficient.place, check)

        self._load(at)
        return self._once((coefficient, place), make, any_blend=True)()

    def mean(self, at: Snapshot, role: str) -> Floats:
        """A datum's mean on each cell, or its value in the middle if it holds an unknown."""
        if role in self.discretisation.solution_dependent:
            return self.sample(at, self.discretisation.cells[role])[..., 0, :]
        return self.discretisation.mean(at, role)[..., 0, :]

    def value_and_slope(
        self, at: Snapshot, coefficient: Coefficient, fixed: dict[Unknown, Expr]
    ) -> tuple[Expr, Expr]:
        """A datum, with some unknowns `fixed`, and its derivative: UFL until the next call."""
        self._load({**at, **{variable.remainder: ONE for variable in self.variables.values()}})
        value = self.scheme.bound(ufl.replace(coefficient.in_form(self.fields), fixed), self._u)
        return value, sum(self._by(v, value) for v in self.variables.values())

    def is_linear(self, at: Snapshot) -> bool:
        """Whether the derivative is the same at every `u`."""
        given = "nonlinear_source" in self.discretisation.cells
        return not given and self.variable.values not in self._entries_in_jacobian(at)

    def measures(self, at: Snapshot) -> Callable[[str], ufl.Measure]:
        """Gives the measure of each term."""
        self._load(at)
        return self._data().dx

    def has_chords(self, at: Snapshot) -> bool:
        """Whether the unknowns' margins change anything."""
        self._load(at)
        self._data()
        return self.scheme.has_chords

    def jacobian_inputs(self, at: Snapshot) -> list[object]:
        """The derivative stays the same while these do."""
        return [*(at[entry] for entry in self._entries_in_jacobian(at)), self._variant[0]]

    def jacobian(self, at: Snapshot, unknown: Unknown) -> Assembler | None:
        """`R'(u)[phi_j; phi_i]` with respect to an unknown, to assemble before the next call."""

        def make() -> Assembler | None:
            form = self._where_any(self._jacobian(unknown))
            return self._assembler(form) if form.integrals() or unknown is self.unknown else None

        self._load(at)
        return self._once(("matrix", unknown.count()), make)

    def cell_flux(self, at: Snapshot, cells: slice | Indices) -> Floats:
        """The flux on local cells: `(space, 1, cells)` if constant, else at their corners."""
        grid = self.grid

        def make() -> Assembler:
            q = physics.flux(self._u, self._data())
            q = expand_derivatives(q + self._by(self.variable, q))
            varies = ufl.algorithms.estimate_total_polynomial_degree(q) > 0
            reference = grid.cell.vertices if varies else grid.cell.reference(grid.cell.centre)
            made = compiled(grid.comm, partial(fem.Expression, q, reference, grid.comm))
            return Assembler(made, grid)

        self._load(at)
        if isinstance(cells, slice):
            cells = np.arange(*cells.indices(grid.cells.local))
        flux = self._once("cell flux", make).values(cells.astype(np.int32))
        return np.where(grid.present_cells[cells], flux, 0.0) if grid.partial else flux

    def facet_flux(self, at: Snapshot) -> Floats:
        """The flux through the facets for which the form gives one, and zero on the others."""
        self._load(at)
        flux = np.zeros(self.grid.first.size)
        if (facets := self._facets()) is not None:
            flux[facets] = self._on_facets(facets)
            for variable in self._with_remainders(at):
                flux[facets] += self._on_facets(facets, variable)
        if self.discretisation.boundary.has_natural:
            self._match_step_one(at, flux)
        if (outlets := self.discretisation.outlets) is not None:
            flux[outlets.facets] += self.at_outlets(at)[1]
        return flux

    def at_outlets(self, at: Snapshot) -> tuple[Floats, Floats]:
        """What moving the outlets' term to their facets adds to the residual; and their flux."""
        outlets, delivered = self.discretisation.outlets, self.residual(at, "outlet")
        assert outlets is not None
        velocity = self.sample(at, self.discretisation.cells["velocity"], outlets.place)[..., 0, :]
        corners, flux = outlets.spread(delivered, velocity)
        return corners - delivered, flux

    def gains(self, at: Snapshot) -> Floats:
        """The sources less the reactions and what is stored: the residual without any flux."""

        def make() -> ufl.Form:
            data = self._data()
            still = {"diffusion": ufl.zero(), "extra_flux": 0 * data.extra_flux, "at_points": {}}
            data = replace(data, blend=replace(data.blend, edges=None), laws=(), **still)
            return expand_derivatives(physics.residual(self._u, self._hats(), data))

        return -self._in_full(at, "gains", make, ("cell",))

    def corner_flows(self, at: Snapshot) -> Floats:
        """What the flux brings to each corner, as the finite volumes of a tracer see it."""

        def make() -> ufl.Form:
            data = self._data()
            q = central_flux(self._u, self.scheme.edges(self._u, vars(data)))
            return expand_derivatives(ufl.dot(q, ufl.grad(self._hats())) * data.dx("edges"))

        return self._in_full(at, "corner flows", make, ())

    def through_walls(self, at: Snapshot, facets: Indices) -> Floats:
        """The residual's terms on some natural facets."""

        def make() -> ufl.Form:
            walls = self._tested().integrals_by_type("exterior_facet")
            return ufl.Form([wall.reconstruct(here * wall.integrand()) for wall in walls])

        self._load(at)
        here = self._once("here", lambda: self.fields.on_walls(facets, 1.0), any_blend=True)
        here.x.array[:] = 0.0
        self.fields.on_walls(facets, 1.0, here)
        return self._in_full(at, "walls", make, ())

    def uniform_residual(self, at: Snapshot, u: Floats | float) -> Floats:
        """The residual of lumped finite volumes at each corner, if its cell had that one value.

        The interfaces are left out.
        """
        grid, once = self.grid, partial(self._once, any_blend=True)
        self._load(at)
        value = once("value", lambda: grid.spaces.function(grid.spaces.dg0, "value"))

        def make() -> ufl.Form:
            data = replace(self.scheme.data(value, lumped=True, theta=ufl.as_ufl(1)), laws=())
            return expand_derivatives(physics.residual(value, self._hats(), data))

        def tested(values: Floats | float, name: str, form: ufl.Form) -> Floats:
            value.x.array[:] = values
            return self._by_kind(name, lambda: form, (), any_blend=True)

        def kept(constant: float, name: str, form: ufl.Form) -> Floats:
            inputs = [at[e] for e in once((name, "inputs"), lambda: self.fields.entries_in(form))]
            return self._uniform[name](inputs, partial(tested, constant, name, form))

        form, linear = once("uniform form", make), self.is_linear(at)
        if isinstance(u, float) and (self.discretisation.transient or not linear):
            return tested(u, "uniform", form)
        corners = np.full((1, 1), u) if isinstance(u, float) else grid.at_corners(u)
        if not linear:
            return np.array([tested(row, "uniform", form)[k] for k, row in enumerate(corners)])
        slope = once("slope form", lambda: self._derivative(form, value, value))
        values = kept(1.0, "slopes", slope) * (
            u if isinstance(u, float) else corners[:, grid.owned]
        )
        return np.add(values, kept(0.0, "uniform", form), out=values)

    def curvature(self, at: Snapshot) -> Floats:
        """The Laplacian of `u`, tested with the hat functions."""

        def make() -> ufl.Form:
            dx = self.scheme.measures.dx(degree=2)
            return -ufl.dot(ufl.grad(self._u), ufl.grad(self._hats())) * dx

        self._load(at)
        return self._by_kind("curvature", make, (), any_blend=True)

    def _match_step_one(self, at: Snapshot, flux: Floats) -> None:
        """Give the natural facets the very round-off that step 1 saw, which a closed part needs."""
        grid, natural = self.grid, self.discretisation.boundary.natural
        cells = grid.split_sides(grid.first[natural])[1]
        sizes = np.abs(flux[natural]) + np.finfo(float).tiny
        seen = self.residual(at, "wall").sum(axis=0)
        ours = np.bincount(cells, flux[natural], grid.cells.owned)[cells]
        size = np.bincount(cells, sizes, grid.cells.owned)[cells]
        flux[natural] += (seen[cells] - ours) * (sizes / size)

    def _form(self, v: Expr) -> ufl.Form:
        return physics.residual(self._u, v, self._data())

    def _facet_form(self, v: Expr) -> ufl.Form:
        through = physics.through_interfaces(self._u, v("+"), self._data())
        return physics.outflow(self._u, v, self._data()) + through

    def _facets(self) -> Indices | slice | None:
        problem = self.discretisation
        given = problem.boundary.has_natural or problem.interfaces.joints
        return np.append(problem.boundary.natural, problem.interfaces.facets) if given else None

    def _on_facets(self, facets: Indices | slice, along: Variable | None = None) -> Floats:
        """The facet fluxes, or their derivative along a remainder."""

        def make() -> fem.Form | None:
            form = self._facet_form(on_own_facet(self.grid))
            return self._compile(form if along is None else self._by(along, form))

        if (form := self._once(("facets", along), make)) is None:
            return np.zeros(self.grid.first.size)[facets]
        return facet_values(self.grid, assembled(form, self.grid, self.grid.spaces.flux), facets)

    def _tested(self) -> ufl.Form:
        return self._once("tested", lambda: expand_derivatives(self._form(self._hats())))

    def _jacobian(self, unknown: Unknown) -> ufl.Form:
        def make() -> ufl.Form:
            w = ufl.TrialFunction(self.discretisation.grids[unknown].spaces.p1)
            v = ufl.TestFunction(self.grid.spaces.p1)
            return self._derivative(self._form(v), w, self.fields[self.variables[unknown].values])

        return self._once(("jacobian", unknown.count()), make)

    def _entries_in_jacobian(self, at: Snapshot) -> list[Entry]:
        self._load(at)
        return self._once("entries", lambda: self.fields.entries_in(self._jacobian(self.unknown)))

    def _hats(self) -> Expr:
        return ufl.TestFunction(self.grid.spaces.dg1)

    def _data(self) -> physics.Data:
        def make() -> physics.Data:
            lumped, blended, _, high_order = self._variant
            theta = int(self.discretisation.finite_volumes and not high_order)
            theta = self.fields[keys.THETA] if blended else ufl.as_ufl(theta)
            data = self.scheme.data(self._solution(), lumped=lumped, theta=theta)
            if not high_order:
                return data
            previous = self.fields[self.variable.previous]
            return self.scheme.high_order(data, self._u, previous, lumped=lumped)

        return self._once("data", make)

    def _solution(self) -> Expr:
        return self._u
