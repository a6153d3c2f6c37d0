"""The budget: the terms of the form tested with 1, and the flux through walls and interfaces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from bpeg_dolfinx.balance.cells import Balanced
from bpeg_dolfinx.budget.accounts import Accounts
from bpeg_dolfinx.forms import residual as physics
from bpeg_dolfinx.forms import sources
from bpeg_dolfinx.forms.binding import Binding
from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, total
from bpeg_dolfinx.parallel.compiling import compiled_form
from bpeg_dolfinx.sampling import snapshot as keys
from bpeg_dolfinx.sampling.boundary import Wall
from bpeg_dolfinx.sampling.corners import Corners
from bpeg_dolfinx.sampling.snapshot import Fields
from bpeg_dolfinx.sampling.velocity import FIELD
from bpeg_dolfinx.topology.grid import Grid


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Where the amount comes from and where it goes, per time. It prints as a table.

    Each entry is a gain, and `storage` is the sum of all others but `interfaces`.

    Attributes:
        storage: The rate of change of what is stored, by the step's own formula; 0 if steady.
        source, reaction: What these give; the first includes a `nonlinear_source`.
        open_boundary: What a velocity brings through the facets that have no condition.
        limiter: What the limiter adds, and does not take back from the neighbours.
        bcs, point_sources: What each gives, in their order.
        interfaces: What crosses each, from its first side to its second.
    """

    storage: float
    source: float
    reaction: float
    open_boundary: float
    limiter: float
    bcs: tuple[float, ...]
    point_sources: tuple[float, ...]
    interfaces: tuple[float, ...]

    def __str__(self) -> str:
        def listed(name: str, label: str = "") -> list[tuple[str, float]]:
            return [(f"{label}{name}[{k}]", value) for k, value in enumerate(getattr(self, name))]

        gains = [("source", self.source), ("reaction", self.reaction), *listed("bcs")]
        gains += [*listed("point_sources"), ("open_boundary", self.open_boundary)]
        rows = [*gains, ("limiter", self.limiter), ("= storage", self.storage)]
        rows += listed("interfaces", "across ")
        lines = (f"{name:<22}{value:>15.6g}" for name, value in rows)
        return "\n".join([f"{'':<22}{'gain per time':>15}", *lines])


def budget(grid: Grid, accounts: Accounts, u0: Floats | None, balanced: Balanced) -> Budget:
    """Collective."""
    terms, flux, lost = _Terms(grid, accounts, u0), balanced.facet_flux, 0.0
    if balanced.limited is not None:
        flux, lost = flux - balanced.limited, total(grid.comm, balanced.limited[grid.exterior])
    bcs, claimed, rest = list[float](), list[Indices](), grid.exterior
    for wall in accounts.conditions:
        assert wall.facets is not None
        # A facet's flux goes to its first condition, which hands the later ones their own terms.
        bcs.append(0.0 - total(grid.comm, flux[ours := np.intersect1d(rest, wall.facets)]))
        for k, theirs in enumerate(claimed):
            if anywhere(grid.comm, (shared := np.intersect1d(theirs, wall.facets)).size):
                gain = terms.on_wall(replace(wall, facets=shared))
                bcs[k], bcs[-1] = bcs[k] - gain, bcs[-1] + gain
        claimed, rest = [*claimed, ours], np.setdiff1d(rest, ours)
    flux = balanced.facet_flux
    crossing = (flux[grid.facets.take(s)] * grid.outward.take(s) for s in accounts.joints)
    return Budget(
        storage=0.0 - terms.in_cells("capacity", "storage"),
        source=terms.in_cells(*accounts.cells.keys() - {"capacity", "storage", "reaction"}),
        reaction=terms.in_cells("reaction"),
        open_boundary=0.0 - total(grid.comm, flux[rest]),
        limiter=0.0 - lost,
        bcs=tuple(bcs),
        point_sources=tuple(map(terms.of_well, range(len(accounts.wells)))),
        interfaces=tuple(total(grid.comm, values) for values in crossing),
    )


class _Terms(Binding):
    """What the equation gains by one kind of term, with all others left out."""

    def __init__(self, grid: Grid, accounts: Accounts, u0: Floats | None) -> None:
        super().__init__(Fields(grid, accounts.natural, accounts.wall_rule), accounts.variables)
        self.fields.load(accounts.at)
        self._accounts, self._corners = accounts, Corners(grid)
        self._u = self.fields[accounts.variables[self.unknown].values]
        if u0 is not None:
            self._u += grid.spaces.function(grid.spaces.dg0, "u0", u0)

    def in_cells(self, *roles: str) -> float:
        accounts, fields = self._accounts, self.fields
        written = {r: term.in_form(fields) for r, term in accounts.cells.items() if r in roles}
        if written.keys() & {"capacity", "storage"}:
            past = {name: keys.IN_THE_FORM[name] for name in ("rate", "old", "stored")}
            written |= {name: fields[key] for name, key in past.items() if key in accounts.at}
        given = sources.on_cells(self, self._corners, written, self._u, accounts.lumped)
        if "source" in given:
            given["source"] -= fields[keys.SURPLUS]
        nodal = {
            r: self._corners.lumped(fields[e]) for r, e in accounts.nodal.items() if r in roles
        }
        return self._gain(given | {"blend": physics.Blend(mass=ufl.as_ufl(1), nodal=nodal)})

    def of_well(self, k: int) -> float:
        rate, count, measures = self._accounts.wells[k]
        flows = FIELD in self._accounts.at
        spread = physics.diverges(FIELD.in_form(self.fields)) if flows else physics.ZERO
        wells = sources.well(
            self, self.bound(rate.in_form(self.fields), self._u), count, spread, measures
        )
        return self._gain(self.on_cells({}, self._u) | {"wells": wells})

    def on_wall(self, wall: Wall) -> float:
        return self._gain(self.on_cells({}, self._u), [wall])

    def _gain(self, given: dict[str, ufl.core.expr.Expr], walls: Sequence[Wall] = ()) -> float:
        grid, accounts, fields = self.grid, self._accounts, self.fields
        sides = [(1, grid.entities(grid.first[accounts.natural]).ravel())]
        ds = ufl.ds(1, domain=grid.mesh, subdomain_data=sides, degree=accounts.wall_rule.degree)
        given = {"diffusion": physics.ZERO, **given, **self.on_walls(walls, None, self._u)}
        data = physics.Data(dx=accounts.dx, ds=ds, **given)
        form = whole = physics.residual(self._u, Constant(grid.mesh, 1.0), data)
        for v in accounts.variables.values():
            if accounts.at[v.remainder] is not keys.ZERO:
                whole += ufl.derivative(form, fields[v.values], fields[v.remainder])
        if not (whole := expand_derivatives(whole)).integrals():
            return 0.0
        compiled = compiled_form(grid.comm, whole, fields.entity_maps)
        return 0.0 - total(grid.comm, fem.assemble_scalar(compiled))
