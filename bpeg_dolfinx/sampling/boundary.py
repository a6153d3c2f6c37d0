"""Boundary conditions on the grid: Dirichlet values at vertices, the others' data on facets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.conditions import Dirichlet, TotalFlux
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.terms import Terms, facets_of
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere
from bpeg_dolfinx.sampling.coefficient import Coefficient, Sampled, coefficient
from bpeg_dolfinx.sampling.quadrature import chosen_degree, equal_weights, near_corners, rule
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.snapshot import DIRICHLET, Entry, OnWalls, Snapshot, Term
from bpeg_dolfinx.topology.grid import Grid

COEFFICIENT, AMBIENT, INFLOW = OnWalls(), OnWalls(), OnWalls()
"""The data of all conditions that hold no unknown, as one. Their number then shapes no form."""


@dataclass(frozen=True, eq=False)
class Wall[T: Term]:
    """A condition's data by role, and its facets; `None` stands for all natural ones."""

    facets: Indices | None
    data: Mapping[str, T]


class _OnWall(Sampled):
    """Its entry is zero on the natural facets that it is not for."""

    def __init__(self, datum: Datum, place: Place, natural: Indices) -> None:
        super().__init__(datum, place)
        self.entry, self._natural = OnWalls(), natural
        self.columns = np.searchsorted(natural, np.asarray(place.facets))

    def _for_the_form(self, samples: Floats) -> Floats:
        spread = np.zeros((len(self.place.rule.points), self._natural.size))
        spread[:, self.columns] = samples
        return spread


class Boundary:
    """Where each condition holds, and its current data. Everything here is collective.

    Attributes:
        fixed: Which of the owned vertices are Dirichlet.
        unset: The boundary facets with no condition.
        natural, rule: The sorted facets whose flux the form gives, and the quadrature there. Those
            are all with another condition than Dirichlet's, and with a velocity the unset ones too.
        closed: Those of them whose total flux is given, if there are any, and a velocity.
        carrying: Those through which the velocity carries the solution.
        inlets, sealed: Those with a total flux that need not be 0; and of each that has to be.
        dirichlet, conditions: The Dirichlet conditions, and the others.
        solution_dependent: Those of the others that hold an unknown.
        walls: The others as the form takes them.
    """

    def __init__(self, grid: Grid, terms: Terms, degree: int | None) -> None:
        self._grid, facet = grid, grid.cell.facet
        dirichlet = [c for c in terms.conditions if isinstance(c.given, Dirichlet)]
        others = [c for c in terms.conditions if not isinstance(c.given, Dirichlet)]
        self.dirichlet_facets, self.natural = facets_of(dirichlet), facets_of(others)
        self.unset = np.setdiff1d(grid.exterior, facets_of(terms.conditions))
        if terms.velocity is not None:
            self.natural = np.union1d(self.natural, self.unset)
        self.has_natural = anywhere(grid.comm, self.natural.size)
        closed = [c for c in others if isinstance(c.given, TotalFlux)]
        self.closed = facets_of(closed) if closed and terms.velocity is not None else None
        self.carrying = np.setdiff1d(self.natural, facets_of(closed))
        self.inlets = facets_of([c for c in closed if not c.closed])
        self.sealed = [c.facets for c in closed if c.closed]
        if grid.radial:
            weight = grid.weight(facet.centre, grid.facet_vertices(self.carrying))
            self.carrying = self.carrying[weight[0] > 0]

        # The last condition that reaches a vertex, from any rank, sets it.
        self._vertices = [grid.facet_vertices(c.facets) for c in dirichlet]
        setter = np.full(grid.vertices.local, -1.0)
        for k, vertices in enumerate(self._vertices):
            setter[vertices] = k
        setter = grid.vertices.extend(grid.vertices.collect(setter, MPI.MAX))
        self.fixed = setter[: grid.vertices.owned] >= 0
        self._sets = [setter[vertices] == k for k, vertices in enumerate(self._vertices)]

        needed = [
            c.data["inflow"].degree(1 + grid.radial)
            if "inflow" in c.data
            else c.data["coefficient"].degree(2 + grid.radial) + c.data["ambient"].degree(0)
            for c in others
        ]
        # The flow through a facet, times u and v, is cubic.
        degree = max(chosen_degree(facet.dim, max([0, *needed]) + (not facet.simplex), degree), 3)
        self.rule = rule(facet, degree)
        # Where an interface ends on a wall, each side has to read its own value.
        corners = near_corners(grid, facet) if terms.interfaces else np.eye(facet.corners)

        self.coefficients: list[Coefficient] = []
        self.dirichlet, self.conditions = list[Sampled](), list[Wall]()
        for condition in terms.conditions:
            place = Place(grid, self.rule, grid.first[condition.facets])
            if condition in dirichlet:
                place = replace(place, rule=equal_weights(corners))
                self.dirichlet.append(Sampled(condition.data["value"], place))
                self.coefficients.append(self.dirichlet[-1])
                continue
            kind = partial(_OnWall, natural=self.natural)
            data = {role: coefficient(datum, place, kind) for role, datum in condition.data.items()}
            self.conditions.append(Wall(condition.facets, data))
            self.coefficients += data.values()
        written = [any(c.solution_dependent for c in w.data.values()) for w in self.conditions]
        self.solution_dependent = list(compress(self.conditions, written))
        self._summed = [w.data for w in self.conditions if w not in self.solution_dependent]
        summed = Wall(None, {"coefficient": COEFFICIENT, "ambient": AMBIENT, "inflow": INFLOW})
        self.walls: list[Wall] = [summed, *self.solution_dependent] if others else []
        self._memos = {key: Memo[Floats]() for key in (DIRICHLET, COEFFICIENT, AMBIENT, INFLOW)}

    def combined(self, at: Snapshot) -> dict[Entry, Floats]:
        """The entries of all conditions together, from those of their coefficients."""
        values = [at[value.samples] for value in self.dirichlet]
        found = {DIRICHLET: self._memos[DIRICHLET](values, lambda: self.at_vertices(values))}
        if not self.conditions:
            return found
        coefficients, ambients, inflows = (
            [at[data[role].entry] for data in self._summed if role in data]
            for role in ("coefficient", "ambient", "inflow")
        )
        nothing = np.zeros((len(self.rule.points), self.natural.size))

        def weighted_mean() -> Floats:
            total, mean = nothing, nothing
            for weight, ambient in zip(coefficients, ambients, strict=True):
                total = total + weight
                mean = mean + weight / np.where(total > 0, total, 1.0) * (ambient - mean)
            return mean

        return found | {
            COEFFICIENT: self._memos[COEFFICIENT](coefficients, lambda: sum(coefficients, nothing)),
            AMBIENT: self._memos[AMBIENT](coefficients + ambients, weighted_mean),
            INFLOW: self._memos[INFLOW](inflows, lambda: sum(inflows, nothing)),
        }

    def at_vertices(self, samples: list[Floats]) -> Floats:
        """The data at the `fixed` vertices; the mid-range, if it differs between their facets."""

        def extreme(sign: int) -> Floats:
            furthest = np.full(self._grid.vertices.local, -np.inf)
            for values, vertices, sets in zip(samples, self._vertices, self._sets, strict=True):
                values = np.broadcast_to(values, vertices.shape)
                np.maximum.at(furthest, vertices[sets], sign * values[sets])
            return sign * self._grid.vertices.collect(furthest, MPI.MAX)[self.fixed]

        return 0.5 * (extreme(1) + extreme(-1))

    def values(
        self, at: Snapshot, partition: Floats | None = None, *, summed: bool = True
    ) -> Floats:
        """What the boundary pulls `u` towards: the Dirichlet data and the Robin ambient values.

        They are divided by each cell's `partition`. Those under `AMBIENT` count if `summed`.
        """
        grid, units = self._grid, self.in_cells(partition)
        at_vertices = 1 if partition is None else grid.patch_max(partition)[self.fixed]
        values: list[Floats] = [at[DIRICHLET] / at_vertices]
        if summed and self.conditions:
            values.append((at[AMBIENT] / units)[at[COEFFICIENT] > 0])
        for wall in self.solution_dependent:
            if isinstance(ambient := wall.data.get("ambient"), _OnWall):
                values.append((at[ambient.entry] / units)[:, ambient.columns])
        return np.concatenate(values, axis=None)

    def in_cells(self, values: Floats | None) -> Floats | float:
        """One value a cell, for the cell of each natural facet; `None` is 1."""
        grid = self._grid
        return 1.0 if values is None else values[grid.split_sides(grid.first[self.natural])[1]]
