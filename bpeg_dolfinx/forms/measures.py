"""Where each term of the form is integrated, and by which rule."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from bpeg_dolfinx.model.roles import FLUXES, SOURCES
from bpeg_dolfinx.sampling.coefficient import Sampled
from bpeg_dolfinx.sampling.corners import AT_VERTICES
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import Fields

NATURAL, DIRICHLET, OUTLETS = 1, 2, 3
"""The subdomains of `ds`. The last is also that of the outlets' cells in `dx`."""


class Measures:
    """The measures of one problem.

    Attributes:
        dx, ds: On the cells where the unknown lives, and on the boundary.
        dS: Its subdomains are the interfaces, from 1.
        wells: For each point source, the measure of all its cells, and that of each of its places.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        grid = discretisation.grid
        boundary = discretisation.boundary
        outlets = discretisation.outlets
        self._discretisation, cells = discretisation, list[tuple[int, Any]]()
        facets = [boundary.natural, boundary.dirichlet_facets]
        if outlets is not None:
            cells, facets = [(OUTLETS, outlets.cells)], [*facets, outlets.facets]

        def subdomain(chosen: np.ndarray) -> int:
            cells.append((OUTLETS + 1 + len(cells), chosen.astype(np.int32)))
            return cells[-1][0]

        wells = [
            [(subdomain(chosen), point) for point, chosen in ((None, well.cells), *well.places)]
            for well in discretisation.wells
        ]
        within: int | str = "everywhere"
        if grid.partial:
            within = subdomain(np.flatnonzero(grid.present_cells[grid.owned]))
        self.dx = ufl.Measure("dx", grid.mesh, within, subdomain_data=cells or None)
        self.wells = [[self.dx(k, metadata=_at(point)) for k, point in well] for well in wells]
        joints = discretisation.interfaces.joints
        pairs = (np.hstack([*map(grid.entities, (j.first, j.second))]).ravel() for j in joints)
        self.dS = ufl.Measure("dS", domain=grid.mesh, subdomain_data=list(enumerate(pairs, 1)))
        sides = (grid.entities(grid.first[chosen]).ravel() for chosen in facets)
        self.ds = ufl.Measure("ds", domain=grid.mesh, subdomain_data=list(enumerate(sides, 1)))

    def by_term(self, fields: Fields) -> Callable[[str], ufl.Measure]:
        """Gives the measure of a term, by its name."""
        discretisation, grid = self._discretisation, fields.grid
        degrees = discretisation.degrees.items()
        rules: dict[str, Any] = {name: {"quadrature_degree": degree} for name, degree in degrees}
        # UFL's estimate for SUPG with such data or such cells would be absurdly high.
        capped = "flux" in rules or not grid.cell.simplex
        usual = self.dx(metadata={"quadrature_degree": grid.mass_degree} if capped else {})
        on_simplices = (
            rules.get("edges") or rules.get("flux") or {"quadrature_degree": max(grid.radial, 1)}
        )
        rules["edges"] = on_simplices if grid.cell.simplex else AT_VERTICES
        rules["lumped"] = AT_VERTICES
        # No rule is exact for SUPG on a box. With two, an offset would not cancel between these.
        for role in () if grid.cell.simplex else [r for r in SOURCES if r in rules]:
            rules = dict.fromkeys(SOURCES, rules[role]) | rules
        for role, c in discretisation.cells.items():
            name = "flux" if role in discretisation.at_points else role
            if isinstance(c, Sampled) and name not in FLUXES and fields.pointwise(c.samples):
                # UFL merges integrals whose metadata agree, though their points may not.
                rules[name] = {"quadrature_degree": c.place.rule.degree, "samples of": name}
        measures = {name: self.dx(metadata=rule) for name, rule in rules.items()}
        return lambda name: measures.get(name, usual)


def _at(point: tuple[float, ...] | None) -> dict[str, object]:
    """The rule at one point of the reference cell, or else all over it."""
    if point is None:
        return {"quadrature_degree": 2}
    # UFL tells rules apart by their printed arrays, which lack digits.
    rule = {"quadrature_points": np.array([point]), "quadrature_weights": np.ones(1)}
    return rule | {"quadrature_rule": "custom", "at": repr(point)}
