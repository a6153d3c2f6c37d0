"""What the tanks need of the problems' solutions: fluxes through walls, and integrals.

Everything here is collective.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from bpeg_dolfinx.balance.cells import AIM
from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.model.dependence import split_terms
from bpeg_dolfinx.model.roles import SOURCES
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, Indices, reduce, total
from bpeg_dolfinx.parallel.compiling import compiled_form
from bpeg_dolfinx.sampling.corners import AT_VERTICES, Corners
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.quadrature import chosen_degree, needed_degree
from bpeg_dolfinx.sampling.sampler import current
from bpeg_dolfinx.solving.resolved import PlacedTotal, ResolvedSystem
from bpeg_dolfinx.topology.assembler import Assembler
from bpeg_dolfinx.topology.grid import Grid


class Readings(NamedTuple):
    """Some numbers, the sum of the magnitudes of each one's terms, and about its error."""

    values: Floats
    terms: Floats
    noise: Floats


class Meters:
    """Reads what each tank gains through its walls, and then each `through` and `total`.

    Attributes:
        totals: The `total`s, by their place among those numbers.
        walls: For each of the others, the facets of each problem that it reads.
    """

    def __init__(self, system: ResolvedSystem, grid: Grid, given: Sequence[Discretisation]) -> None:
        self._system, self._given = system, given
        each = list(enumerate(system.measured, len(system.tanks)))
        self.totals = {
            k: _Integral(placed, system, grid, given)
            for k, placed in each
            if isinstance(placed, PlacedTotal)
        }
        self.walls = dict(enumerate(system.walls))
        self.walls |= {k: walls for k, walls in each if isinstance(walls, dict)}

    def __call__(self, solved: Sequence[WarmStart]) -> Readings:
        found = np.zeros((3, len(self._system.values)))
        for j, walls in self.walls.items():
            for k, facets in walls.items():
                lost = solved[k].solution._through(facets)
                found[:, j] += lost, abs(lost), _noise(solved[k], facets)
        if self.totals:
            each = zip(self._system.unknowns, solved, strict=True)
            corners = {unknown: end.solution._corner_values() for unknown, end in each}
        for j, integral in self.totals.items():
            value, size = integral(corners, [end.lumped for end in solved])
            found[:, j] = value, size, AIM * size
        return Readings(*found)

    def guess(self, values: Floats, corners: Mapping[Unknown, Floats], lumped: list[bool]) -> None:
        """Put in the totals that these corner values are enough for, and let the data see them."""
        for j, integral in self.totals.items():
            if corners.keys() >= integral.fields.keys():
                value = integral(corners, lumped, checked=False)[0]
                if np.isfinite(value):
                    values[j] = self._system.values[j].value = value


class _Integral:
    """One `total`. It has the rule of the sources, so what a problem loses a tank can gain.

    Attributes:
        fields: The Function that stands for each unknown in it.
        datum, sides: As placed; the latter unless it is over cells.
    """

    def __init__(
        self,
        placed: PlacedTotal,
        system: ResolvedSystem,
        grid: Grid,
        given: Sequence[Discretisation],
    ) -> None:
        self.datum, spaces = placed.datum, grid.spaces
        self.fields = {u: spaces.function(spaces.dg1, u.name) for u in placed.datum.unknowns}
        self._held = [system.unknowns.index(u) for u in self.fields]
        theirs = [given[k] for k in self._held]
        self._grid = grid = theirs[0].grid if theirs else grid.plain
        self._means = [(given[k], name, field) for (k, name), field in system.means.items()]
        self._forms: dict[bool, Assembler] = {}
        degree = max(needed_degree(grid, placed.datum, 1 + grid.radial), 2)
        degree = chosen_degree(grid.dim, degree, given[0].degree if given else None)
        self.sides = None if placed.facets is None else grid.first[placed.facets]
        entities: Indices
        if self.sides is None:
            degree = max([degree, *(d.degrees.get(role, 0) for d in theirs for role in SOURCES)])
            kind, entities = "dx", np.flatnonzero(placed.cells[grid.owned]).astype(np.int32)
        else:
            degree = max([degree, *(d.boundary.rule.degree for d in theirs)])
            kind, entities = "ds", grid.entities(self.sides).ravel()
        self._measure = ufl.Measure(kind, grid.mesh, 1, subdomain_data=[(1, entities)])
        self._degree = degree

    def __call__(
        self, corners: Mapping[Unknown, Floats], lumped: Sequence[bool], *, checked: bool = True
    ) -> Floats:
        """The integral, and the sum of the magnitudes of the cells' parts."""
        parts = self.parts(corners, lumped)
        found = reduce(self._grid.comm, [parts.sum(), np.abs(parts).sum()])
        self.datum.check_finite(found if checked else None)
        return found

    def parts(self, corners: Mapping[Unknown, Floats], lumped: Sequence[bool]) -> Floats:
        """Those of the owned cells."""
        grid = self._grid
        for unknown, field in self.fields.items():
            field.x.array.reshape(-1, grid.cell.corners)[:] = corners[unknown].T
        for given, name, field in self._means:
            given.show_mean(name, field)
        for field in self.datum.inputs:
            current(field)
        lumps = self.sides is None and self.datum.points is None
        lumps = lumps and any(lumped[k] for k in self._held)
        if lumps not in self._forms:
            self._forms[lumps] = Assembler(self._form(lumped=lumps), grid)
        self._forms[lumps].add_integrals(parts := np.zeros((1, grid.cells.owned)))
        return parts[0]

    def _form(self, *, lumped: bool) -> fem.Form:
        grid, v = self._grid, ufl.TestFunction(self._grid.spaces.dg0)
        x, smooth = ufl.SpatialCoordinate(grid.mesh), self.datum.as_ufl()
        fast, smooth = split_terms(smooth) if lumped else (ufl.zero(), smooth)
        weight = grid.weight_at(x[0]) if grid.radial else 1
        form = smooth * weight * v * self._measure(degree=self._degree)
        form += Corners(grid).lumped(fast) * v * self._measure(metadata=AT_VERTICES)
        return compiled_form(grid.comm, ufl.replace(form, self.fields), [])


def _noise(end: WarmStart, facets: Indices) -> float:
    """The error of the flux through these facets: the solver's, and the round-off of its terms."""
    grid = end.solution._grid
    return total(grid.comm, grid.vertices.extend(end.noise)[grid.side_vertices(grid.first[facets])])
