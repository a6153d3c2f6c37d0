"""Compiling an unknown's forms once for each variant of its scheme, and assembling them."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.affine import Affine
from bpeg_dolfinx.forms.measures import NATURAL, OUTLETS
from bpeg_dolfinx.forms.scheme import Scheme
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.parallel.compiling import compiled_form
from bpeg_dolfinx.sampling import snapshot as keys
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import ZERO, Snapshot, Variable
from bpeg_dolfinx.topology.assembler import Assembler, assembled

Kinds = tuple[str, ...]


class Assembly:
    """Knows the unknowns' entries, and no physics. All of it is collective.

    Attributes:
        variables, variable: The entries of all the unknowns in the forms, and of their own.
    """

    _enriched = False

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation, self.grid = discretisation, discretisation.grid
        self.unknown = discretisation.terms.unknown
        self.variable = Variable(self.grid)
        self.variables = {self.unknown: self.variable}
        for other in discretisation.others:
            self.variables[other] = Variable(discretisation.grids[other], broken=self._enriched)
        self.scheme = Scheme(discretisation, self.variables)
        self.fields = self.scheme.fields
        self._made: tuple[object, dict[object, Any]] = None, {}
        self._variant = False, False, False, False

    def _load(self, at: Snapshot) -> None:
        self.fields.load(at)
        blended = at.get(keys.THETA, keys.NO_BLEND) is not keys.NO_BLEND
        high_order = self.variable.previous in at
        self._variant = bool(at.get(keys.LUMPING)), blended, keys.BY_EDGES in at, high_order

    @property
    def _u(self) -> Expr:
        return self.fields[self.variable.values]

    def _with_remainders(self, at: Snapshot) -> list[Variable]:
        return [v for v in self.variables.values() if at[v.remainder] is not ZERO]

    def _by(self, variable: Variable, form: ufl.Form) -> ufl.Form:
        """The derivative along its remainder."""
        return self._derivative(form, self.fields[variable.remainder], self.fields[variable.values])

    def _along(
        self, variable: Variable, name: object, form: Callable[[], ufl.Form], kinds: Kinds
    ) -> Floats:
        """The derivative of a linear form along a remainder."""
        return self._by_kind((name, variable), lambda: self._by(variable, form()), kinds)

    def _in_full(
        self, at: Snapshot, name: object, form: Callable[[], ufl.Form], kinds: Kinds
    ) -> Floats:
        """A linear form, with what the remainders add to it."""
        self._load(at)
        values = self._by_kind(name, form, kinds)
        for variable in self._with_remainders(at):
            values += self._along(variable, name, form, kinds)
        return values

    def _by_kind(
        self, name: object, form: Callable[[], ufl.Form], kinds: Kinds, any_blend: bool = False
    ) -> Floats:
        def make() -> dict[str, Any]:
            found = defaultdict(list)
            for integral in self._where_any(form()).integrals():
                found[self._kind(integral)].append(integral)
            made: dict[str, Any] = {k: self._assembler(ufl.Form(found[k])) for k in sorted(found)}
            acts = name == ("residual", self.variable) and self._variant[3]
            if self.discretisation.corrected and (name == "residual" or acts):
                made["cell"] = self._affine(made["cell"], ufl.Form(found["cell"]), acts=acts)
            return made

        grid = self.grid
        tested = np.zeros((grid.cell.corners, grid.cells.owned))
        for kind, part in self._once(name, make, any_blend).items():
            if kinds and kind not in kinds:
                continue
            if kind == "interface":  # Only these reach the cells of other ranks
                vector = assembled(part.compiled, grid, grid.spaces.dg1)
                tested += vector.reshape(-1, grid.cell.corners)[grid.owned].T
            else:
                part.add_integrals(tested)
        return tested

    def _affine(self, whole: Assembler, form: ufl.Form, *, acts: bool) -> Affine:
        fields, v = self.fields, self.variable
        linear = [v.remainder] if acts else [v.values, v.previous, keys.OLD, keys.STORED]
        held = fields.entries_in(form)
        others = [entry for entry in held if entry not in linear]
        arguments = [fields[entry] for entry in linear if entry in held]
        return Affine(whole, self.grid, arguments, lambda: [fields.at[entry] for entry in others])

    def _where_any(self, form: ufl.Form) -> ufl.Form:
        """Without the terms of natural facets if there are none. Our own loop can then run it."""
        if self.discretisation.boundary.has_natural:
            return form
        walls = [i for i in form.integrals_by_type("exterior_facet") if i.subdomain_id() == NATURAL]
        return ufl.Form([i for i in form.integrals() if not any(i is wall for wall in walls)])

    def _kind(self, integral: ufl.Integral) -> str:
        if integral.integral_type() != "cell":
            return "wall" if integral.integral_type() == "exterior_facet" else "interface"
        return "outlet" if integral.subdomain_id() == OUTLETS else "cell"

    def _derivative(self, form: ufl.Form, direction: Expr, of: Expr | None = None) -> ufl.Form:
        form = ufl.derivative(form, self._u if of is None else of, direction)
        return expand_derivatives(form)

    def _compile(self, form: ufl.Form) -> fem.Form | None:
        form, maps = expand_derivatives(form), self.fields.entity_maps
        return compiled_form(self.grid.comm, form, maps) if form.integrals() else None

    def _assembler(self, form: ufl.Form) -> Assembler:
        return Assembler(compiled_form(self.grid.comm, form, self.fields.entity_maps), self.grid)

    def _once[T](self, name: object, make: Callable[[], T], any_blend: bool = False) -> T:
        """What `make` gives for the fields as they are, which `any_blend` shares with others."""
        if self._made[0] is not self.fields.layout:
            self._made = self.fields.layout, {}
        made, key = self._made[1], (name, None if any_blend else self._variant)
        if key not in made:
            made[key] = make()
        return made[key]
