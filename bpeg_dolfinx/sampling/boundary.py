"""Boundary conditions on the grid: Dirichlet values at vertices, the others' data on facets."""

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.admissible import check_not_negative
from bpeg_dolfinx.model.conditions import Dirichlet, Neumann
from bpeg_dolfinx.model.problem import PlacedCondition, Terms
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere
from bpeg_dolfinx.sampling.quadrature import chosen_degree, rule
from bpeg_dolfinx.sampling.resolution import check_resolution
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.topology.grid import Grid

FACET_DATA = ("coefficient", "ambient", "inflow")


class Boundary:
    """Where each condition holds, and its current data. Everything here is collective.

    Attributes:
        walls: The Dirichlet facets.
        fixed: Which of the owned vertices are Dirichlet.
        unset: The boundary facets with no condition.
        natural: The sorted facets whose flux the form gives: all with a Neumann or Robin
            condition, and with a velocity the unset ones too.
        rule: The quadrature on those.
    """

    def __init__(self, grid: Grid, terms: Terms, degree: int | None) -> None:
        self._grid = grid
        dirichlet = [c for c in terms.conditions if isinstance(c.given, Dirichlet)]
        others = [c for c in terms.conditions if not isinstance(c.given, Dirichlet)]
        self.walls = _all_facets(dirichlet)
        self.unset = np.setdiff1d(grid.exterior, _all_facets(dirichlet + others))
        self.natural = _all_facets(others)
        if terms.velocity is not None:
            self.natural = np.union1d(self.natural, self.unset)
        self.has_natural = anywhere(grid.comm, self.natural.size)

        # The last condition that reaches a vertex, from any rank, sets it.
        setter = np.full(grid.vertices.local, -1.0)
        for i, c in enumerate(dirichlet):
            setter[grid.facet_vertices(c.facets)] = i
        setter = grid.vertices.extend(grid.vertices.collect(setter, MPI.MAX))
        self.fixed = setter[: grid.vertices.owned] >= 0
        self._dirichlet = []
        for i, c in enumerate(dirichlet):
            vertices = grid.facet_vertices(c.facets)
            sampler = Sampler(grid, c.data["value"], np.eye(grid.dim), grid.first[c.facets])
            self._dirichlet.append((sampler, vertices, setter[vertices] == i))

        needed = [
            c.data["inflow"].degree(1)
            if isinstance(c.given, Neumann)
            else c.data["coefficient"].degree(2) + c.data["ambient"].degree(0)
            for c in others
        ]
        # The flow through a facet, times u and v, is cubic.
        self.rule = rule(
            grid.dim - 1, max(chosen_degree(grid.dim - 1, max([0, *needed]), degree), 3)
        )
        self._samplers: dict[str, list[tuple[Indices, Sampler]]] = {}
        for c in others:
            for name in FACET_DATA:
                samplers = self._samplers.setdefault(name, [])
                if name in c.data:
                    check = check_not_negative if name == "coefficient" else None
                    sides = grid.first[c.facets]
                    sampler = Sampler(grid, c.data[name], self.rule.points, sides, check)
                    samplers.append((np.searchsorted(self.natural, c.facets), sampler))
        self._inflows = [c for c in others if "inflow" in c.data]
        self._memos = {name: Memo[Floats]() for name in ("dirichlet", *FACET_DATA)}

    def dirichlet_values(self) -> Floats:
        """The data at the `fixed` vertices; the mid-range, if it differs between their facets."""
        samples = [sampler() for sampler, _, _ in self._dirichlet]

        def reach(sign: int) -> Floats:
            furthest = np.full(self._grid.vertices.local, -np.inf)
            for values, (_, vertices, sets) in zip(samples, self._dirichlet, strict=True):
                values = np.broadcast_to(values, vertices.shape)
                np.maximum.at(furthest, vertices[sets], sign * values[sets])
            return sign * self._grid.vertices.collect(furthest, MPI.MAX)[self.fixed]

        return self._memos["dirichlet"](samples, lambda: 0.5 * (reach(1) + reach(-1)))

    def facet_data(self) -> dict[str, Floats]:
        """Each of `FACET_DATA` as `(points, natural facets)`, if there is any such condition."""
        return {name: self._joined(name) for name in self._samplers}

    def _joined(self, name: str) -> Floats:
        samples = [sampler() for _, sampler in self._samplers[name]]

        def join() -> Floats:
            joined = np.zeros((self.rule.weights.size, self.natural.size))
            for values, (columns, _) in zip(samples, self._samplers[name], strict=True):
                joined[:, columns] += values
            for c, values in zip(self._inflows, samples, strict=True) if name == "inflow" else ():
                check_resolution(self._grid, c.data[name], self.rule, values, c.facets)
            return joined

        return self._memos[name](samples, join)


def _all_facets(conditions: list[PlacedCondition]) -> Indices:
    return np.unique(np.concatenate([np.empty(0, np.int32), *(c.facets for c in conditions)]))
