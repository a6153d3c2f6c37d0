"""Assembling the paper's form: its blocks, and the equations of its two steps."""

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.measures import DIRICHLET
from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.paper import form as enriched
from bpeg_dolfinx.parallel.collective import Floats, largest
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import U0, ZERO, Snapshot
from bpeg_dolfinx.topology.assembler import assembled
from bpeg_dolfinx.topology.raviart_thomas import facet_values, on_own_facet

_OVER_PENALTY_RANGE = 1e8
"""How much `(L / h_F)^(beta-1)` may vary over a mesh. More would leave `A00` singular to
round-off, and `u0` on the finest cells is negligible long before."""


class SplitEquations(Equations):
    """The equations of `u1 + u0`. What it inherits is step 1: `u0` is fixed and `v0` is zero.

    A snapshot holds `U0`. Cell arrays that go in include their ghosts.
    All of it is collective.

    Attributes:
        gamma: The penalty's factor, a Constant.
    """

    _enriched = True

    def __init__(
        self, discretisation: Discretisation, gamma: float, beta: float, length: float | None
    ) -> None:
        if "extra_flux" in discretisation.cells or discretisation.grid.cut is not None:
            raise ValueError(
                "the paper's scheme has no extra_flux, interfaces or cells, in this problem or "
                "another of its System: leave out gamma"
            )
        super().__init__(discretisation)
        grid, spaces = self.grid, self.grid.spaces
        self._du0, self._du1 = (spaces.function(V, "direction") for V in (spaces.dg0, spaces.p1))
        shortest = _OVER_PENALTY_RANGE ** (1 / (1 - beta)) if beta > 1 else 0.0
        h_floor = shortest * largest(grid.comm, grid.cell_size)
        numbers = (gamma, beta, length or grid.diameter(), h_floor)
        self.gamma, *rest = (Constant(grid.mesh, float(number)) for number in numbers)
        degree = None if grid.cell.simplex else grid.mass_degree
        measures = ufl.dS(degree=degree), self.scheme.measures.ds(DIRICHLET, degree=degree)
        self._penalty = enriched.Penalty(*measures, self.gamma, *rest)

    def uniform(self, at: Snapshot, value: float) -> Snapshot:
        return {**super().uniform(at, value), U0: ZERO}

    def cell_residual(self, at: Snapshot) -> Floats:
        """`A01 u1 + A00 u0 - b0` on the owned cells."""
        self._load(at)
        dg0 = self.grid.spaces.dg0
        form = self._once("cells", lambda: self._compile(self._with(0, ufl.TestFunction(dg0))))
        return assembled(form, self.grid, dg0)[self.grid.owned]

    def constant_flux(self, at: Snapshot, du0: Floats) -> Floats:
        """The facet fluxes of a change of `u0`."""
        self._load(at)
        self._du0.x.array[:] = du0

        def make() -> fem.Form:
            form = self._facet_form(on_own_facet(self.grid))
            return self._compile(self._derivative(form, self._du0, self._u0))

        tested = assembled(self._once("constant flux", make), self.grid, self.grid.spaces.flux)
        return facet_values(self.grid, tested, slice(None))

    def block(self, at: Snapshot, test: int, trial: int) -> PETSc.Mat:
        """`A11`, `A10`, `A01` or `A00`, with the Dirichlet vertices."""
        spaces = self.grid.spaces.dg0, self.grid.spaces.p1

        def make() -> fem.Form:
            form = self._with(test, ufl.TestFunction(spaces[test]))
            w, unknowns = ufl.TrialFunction(spaces[trial]), (self._u0, self._u)
            return self._compile(self._derivative(form, w, unknowns[trial]))

        self._load(at)
        matrix = assemble_matrix(self._once(f"A{test}{trial}", make))
        matrix.assemble()
        return matrix

    def _with(self, part: int, v: Expr) -> ufl.Form:
        """The form with `v` as its `v0` or its `v1`, and zero as the other."""
        v0, v1 = self._du0, self._du1
        both = enriched.enriched(self._u, self._u0, v1, v0, self._data(), self._penalty)
        return expand_derivatives(ufl.derivative(both, (v0, v1)[part], v))

    @property
    def _u0(self) -> Expr:
        return self.fields[U0]

    def _solution(self) -> Expr:
        return self._u + self._u0

    def _form(self, v: Expr) -> ufl.Form:
        return self._with(1, v)

    def _facet_form(self, v: Expr) -> ufl.Form:
        return enriched.facet_fluxes(self._u, self._u0, v, self._data(), self._penalty)

    def _facets(self) -> slice:
        return slice(None)
