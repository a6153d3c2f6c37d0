"""Boundary conditions on the grid: Dirichlet values at vertices, Neumann and Robin on facets."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.model.admissible import check_not_negative
from bpeg_dolfinx.model.conditions import Dirichlet, Neumann
from bpeg_dolfinx.model.problem import PlacedCondition
from bpeg_dolfinx.parallel import Floats, Indices, anywhere
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.quadrature import chosen_rule
from bpeg_dolfinx.scheme.sampling import Sampler, unchanged


@dataclass(frozen=True)
class Exchange:
    """The outward diffusive flux `coefficient (u - ambient) - inflow`, as `(points, facets)`."""

    coefficient: Floats
    ambient: Floats
    inflow: Floats


class Boundary:
    """Where each condition holds, and its current data. Everything here is collective.

    Attributes:
        dirichlet_facets: Of the owned cells.
        free_facets: The boundary facets with no condition.
        fixed: The owned Dirichlet vertices.
        facets: The Neumann and Robin facets, with their `cells`, `vertices` and `area`.
        rule: The quadrature on those.
    """

    def __init__(
        self, grid: Grid, conditions: tuple[PlacedCondition, ...], degree: int | None
    ) -> None:
        self._grid = grid
        dirichlet = [c for c in conditions if isinstance(c.given, Dirichlet)]
        natural = [c for c in conditions if not isinstance(c.given, Dirichlet)]
        self.dirichlet_facets = _all_facets(dirichlet)
        self.facets = _all_facets(natural)
        self.free_facets = np.setdiff1d(grid.exterior, _all_facets(list(conditions)))
        self.all_dirichlet = not anywhere(
            grid.comm, self.dirichlet_facets.size < grid.exterior.size
        )
        self.has_natural = bool(natural)

        # The last condition that reaches a vertex, from any rank, sets it.
        self._dirichlet = []
        setter = np.full(grid.vertices.local, -1.0)
        for i, c in enumerate(dirichlet):
            setter[grid.facet_vertices(c.facets)] = i
        setter = grid.vertices.extend(grid.vertices.collect(setter, MPI.MAX))
        self.fixed = np.flatnonzero(setter[: grid.vertices.owned] >= 0)
        for i, c in enumerate(dirichlet):
            vertices = grid.facet_vertices(c.facets)
            sampler = Sampler(grid, c.data["value"], np.eye(grid.dim), grid.first[c.facets])
            self._dirichlet.append((sampler, vertices, setter[vertices] == i))
        self._values: tuple[list[Floats], Floats] | None = None

        self.vertices = grid.facet_vertices(self.facets)
        opposite, self.cells = grid.split_sides(grid.first[self.facets])
        normals = grid.normals_of(self.cells)[opposite, :, np.arange(opposite.size)]
        self.area = np.linalg.norm(normals, axis=1)
        needed = [
            c.data["inflow"].degree(1)
            if isinstance(c.given, Neumann)
            else c.data["coefficient"].degree(2) + c.data["ambient"].degree(0)
            for c in natural
        ]
        self.rule = chosen_rule(grid.dim - 1, max([2, *needed]), degree)
        self._natural = []
        start = 0
        for c in natural:
            block = slice(start, start := start + c.facets.size)
            for name, datum in c.data.items():
                check = check_not_negative if name == "coefficient" else None
                sampler = Sampler(grid, datum, self.rule.points, grid.first[c.facets], check)
                self._natural.append((name, block, sampler))

    def dirichlet_values(self) -> Floats:
        """The data at the `fixed` vertices; the mid-range, if it differs between their facets."""
        samples = [sampler() for sampler, _, _ in self._dirichlet]
        if self._values is None or not unchanged(samples, self._values[0]):
            extremes = []
            for sign in (1, -1):
                reach = np.full(self._grid.vertices.local, -np.inf)
                for values, (_, vertices, sets) in zip(samples, self._dirichlet, strict=True):
                    values = np.broadcast_to(values, vertices.shape)
                    np.maximum.at(reach, vertices[sets], sign * values[sets])
                extremes.append(sign * self._grid.vertices.collect(reach, MPI.MAX)[self.fixed])
            self._values = samples, 0.5 * (extremes[0] + extremes[1])
        return self._values[1]

    def exchange(self) -> Exchange:
        """The current Neumann and Robin data."""
        shape = (self.rule.weights.size, self.facets.size)
        data = {name: np.zeros(shape) for name in ("coefficient", "ambient", "inflow")}
        for name, block, sampler in self._natural:
            data[name][:, block] = sampler()
        return Exchange(**data)

    def robin_matrices(self, coefficient: Floats) -> Floats:
        """`<coefficient phi_i, phi_j>` on each facet, `(d, d, facets)`. Does not communicate."""
        points, weights = self.rule.points, self.rule.weights
        return np.einsum("q,qi,qj,qn->ijn", weights, points, points, coefficient) * self.area


def _all_facets(conditions: list[PlacedCondition]) -> Indices:
    return np.concatenate([np.empty(0, dtype=np.int32), *(c.facets for c in conditions)])
