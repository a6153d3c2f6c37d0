"""The data of one solve as arrays, and the Constants and Functions through which forms see them."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.parallel.collective import TINY, Floats, Indices, largest
from bpeg_dolfinx.sampling.quadrature import Rule, function_at_points
from bpeg_dolfinx.topology.facets import facet_mesh
from bpeg_dolfinx.topology.grid import Grid

_UNIFORM, _CELLWISE, _POINTWISE = range(3)

ZERO, ONE, NOTHING = np.zeros(1), np.ones(1), np.zeros((1, 1))
"""The values of a uniform Function; and of data on the cells that is zero."""

HUGE = 1e300
_NARROW = 1e-12
"""Across a margin below this, the chord of a term that is not zero on the bound is round-off."""

Snapshot = Mapping["Entry", Floats]
"""All that a form depends on. The arrays never change, so a result can refer to them. What has not
changed between two snapshots is the very same array, on every rank."""


class Term(Protocol):
    """Anything that stands for a datum in a form."""

    def in_form(self, fields: "Fields") -> Expr:
        """As UFL, in which the unknowns are still symbols."""


class Entry:
    """The key of an array `(*value shape, points, cells)`, which gets the cheapest space for it.

    The points are those of the `rule`, or else the nodes of a DG space. An axis on which the values
    do not vary may have length 1.
    """

    def __init__(self, rule: Rule | None = None) -> None:
        self.rule = rule

    def in_form(self, fields: "Fields") -> Expr:
        return fields[self]

    def variation(self, grid: Grid, values: Floats) -> int:
        """Whether they are uniform, cellwise or pointwise, on any rank. Collective."""
        varies = values.shape[-1] != 1 or grid.cells.local == 1
        return int(largest(grid.comm, _POINTWISE if values.shape[-2] > 1 else varies))

    def made(self, fields: "Fields", values: Floats, variation: int) -> Expr:
        """A Constant or Function with room for such values. Collective."""
        grid, shape, degree = fields.grid, values.shape[:-2], variation - _CELLWISE
        if variation == _UNIFORM:
            return Constant(grid.mesh, np.zeros(shape))
        if degree and self.rule is not None:
            return function_at_points(grid.mesh, self.rule, shape)
        if shape:
            degree += values.shape[-2] > grid.cell.corners
            return fem.Function(fem.functionspace(grid.mesh, ("DG", degree, shape)))
        return grid.spaces.function(grid.spaces.dg1 if degree else grid.spaces.dg0, "datum")

    def fill(self, fields: "Fields", field: Expr, values: Floats) -> None:
        if isinstance(field, fem.Constant):
            field.value = values.reshape(field.ufl_shape)
        else:
            shape = *field.function_space.dofmap.list.shape, *field.ufl_shape
            field.x.array.reshape(shape)[:] = values.transpose(-1, -2, *range(values.ndim - 2))


class Dofs(Entry):
    """The key of the very values of a Constant or a Function, which `make` gives."""

    def __init__(self, make: Callable[[Grid], Expr]) -> None:
        self._make = make

    def variation(self, grid: Grid, values: Floats) -> int:
        return _POINTWISE

    def made(self, fields: "Fields", values: Floats, variation: int) -> Expr:
        return self._make(fields.grid)

    def fill(self, fields: "Fields", field: Expr, values: Floats) -> None:
        (field.value if isinstance(field, fem.Constant) else field.x.array)[...] = values


class OnWalls(Entry):
    """The key of an array `(points, natural facets)`."""

    variation = Dofs.variation  # type: ignore[assignment]

    def made(self, fields: "Fields", values: Floats, variation: int) -> Expr:
        return fields.on_walls(fields.natural, 0.0)

    def fill(self, fields: "Fields", field: Expr, values: Floats) -> None:
        fields.on_walls(fields.natural, values, field)


RATE, OLD, STORED, LAST = Entry(), Entry(), Entry(), Entry()
"""`du/dt` is `rate (u - old)`, and likewise for a storage. `LAST` is the last time level alone."""
MEAN_VELOCITY, MEAN_REACTION, STORES = Entry(), Entry(), Entry()
"""On each cell. The second includes the time derivative's share, and the third is that alone."""
THETA, LUMPING, BDF2 = Entry(), Entry(), Entry()
"""The share of finite volumes; whether the vertex rule is on; and whether the step is BDF2."""
BY_EDGES = Entry()
"""Present if a flow is to be upwinded along the edges, even on a sheared mesh."""
STRENGTH, VISCOSITY, SURPLUS = Entry(), Entry(), Entry()
"""A factor of the sources that hold an unknown; what Newton's method adds to the diffusion for a
while; and what is taken off the source so that a part with a given mean balances."""
GAIN, DELIVERED, CROSSING = Entry(), Entry(), Entry()
"""Of the flow that carries the unknown: its sources less its storage; what it has for an outlet at
each corner, beyond what its flux brings there; and its speed through an interface."""
IN_THE_FORM = {"rate": RATE, "old": OLD, "stored": STORED}
IN_THE_FORM |= {"mean_velocity": MEAN_VELOCITY, "mean_reaction": MEAN_REACTION}
"""The form's names for some of those."""
DIRICHLET, MIDWAY = Entry(), Entry()
"""The values at the Dirichlet vertices; and in the middle of a flux-corrected step."""
NO_BLEND = np.zeros((1, 1))
"""This very array is a `THETA` that the form can do without. It then takes half the time."""
U0 = Dofs(lambda grid: grid.spaces.function(grid.spaces.dg0, "u0"))


def from_the_last_level(at: Snapshot) -> Snapshot:
    """The snapshot of a step that starts from `LAST`, as lumped finite volumes take it."""
    return {**at, **{key: at[LAST] for key in (OLD, STORED) if key in at}}


class Variable:
    """An unknown's entries: its `values`, the digits below their round-off, and its `limits`.

    They are those of a P1 function on its grid, or if `broken` of a DG1 function. A snapshot with
    its `previous` values is that of a high-order step, which takes the flux midway between the two.
    """

    def __init__(self, grid: Grid, *, broken: bool = False) -> None:
        self.grid, space = grid, grid.spaces.dg1 if broken else grid.spaces.p1
        self.values = Dofs(lambda _: grid.spaces.function(space, "u"))
        self.remainder = Dofs(lambda _: grid.spaces.function(space, "remainder"))
        self.previous = Dofs(lambda _: grid.spaces.function(space, "previous"))
        self.limits = Dofs(lambda _: Constant(grid.mesh, np.zeros(5)))

    def entries(
        self,
        values: Floats,
        interval: tuple[float, float],
        margin: tuple[float, float] = (0.0, 0.0),
        remainder: Floats = ZERO,
    ) -> dict[Entry, Floats]:
        """For a snapshot, from arrays with their ghosts."""
        limits = with_margins(interval, *margin)
        return {self.values: values, self.limits: limits, self.remainder: remainder}


@lru_cache
def with_margins(bounds: tuple[float, float], margin: float, size: float) -> Floats:
    """The bounds, the points this share of `size` inside them, and whether that is `_NARROW`."""
    a, b = max(bounds[0], -HUGE), min(bounds[1], HUGE)
    low, high = (max(min(margin * size, (b - a) / 4), 1e-15 * abs(v), TINY) for v in (a, b))
    return np.array([a, b, a + low, b - high, margin < _NARROW])


class Fields:
    """The Constants and Functions of the entries that a form has asked for. All is collective.

    They are refilled from snapshots, which is why changing a number compiles nothing.

    Attributes:
        at: The snapshot that they hold.
        natural, wall_rule: The facets that have data, and the quadrature there.
        entity_maps: For the Functions that live on a mesh of those facets.
        layout: Changes when a field moves to a larger space, so that forms must be made anew.
    """

    def __init__(self, grid: Grid, natural: Indices, wall_rule: Rule) -> None:
        self.grid, self.natural, self.wall_rule = grid, natural, wall_rule
        self.at: Snapshot = {}
        self.entity_maps: list[object] = []
        self.layout = object()
        self._fields: dict[Entry, tuple[Expr, int]] = {}
        self._loaded: dict[Entry, Floats | None] = {}

    def load(self, at: Snapshot) -> None:
        """Fill the fields that do not hold this snapshot's arrays already."""
        if at is not self.at:
            self.at = {}
            for entry in [
                e for e, loaded in self._loaded.items() if at.get(e, loaded) is not loaded
            ]:
                self._fill(entry, at[entry])
            self.at = at

    def __getitem__(self, entry: Entry) -> Expr:
        if entry not in self._fields:
            self._fill(entry, self.at[entry])
        return self._fields[entry][0]

    def pointwise(self, entry: Entry) -> bool:
        """Whether its field varies within cells."""
        return self[entry] is not None and self._fields[entry][1] == _POINTWISE

    def entries_in(self, form: ufl.Form) -> list[Entry]:
        """The entries on which a form depends."""
        used = {*form.coefficients(), *form.constants()}
        return [entry for entry, (field, _) in self._fields.items() if field in used]

    def on_walls(self, facets: Indices, values: Floats | float, field: Expr = None) -> fem.Function:
        """A Function with these values on some natural facets. A new one is 0 on the others."""
        template, rows = self._walls
        field = template.copy() if field is None else field
        rows = rows[np.searchsorted(self.natural, facets)]
        field.x.array.reshape(-1, len(self.wall_rule.points))[rows] = np.transpose(values)
        return field

    @cached_property
    def _walls(self) -> tuple[fem.Function, Indices]:
        mesh, to_parent, rows = facet_mesh(self.grid.mesh, self.natural)
        self.entity_maps.append(to_parent)
        return function_at_points(mesh, self.wall_rule), rows

    def _fill(self, entry: Entry, values: Floats) -> None:
        field, room = self._fields.get(entry, (None, -1))
        if room < _POINTWISE and (variation := entry.variation(self.grid, values)) > room:
            self.layout = self.layout if field is None else object()
            self._fields[entry] = (field := entry.made(self, values, variation)), variation
        self._loaded[entry] = None
        entry.fill(self, field, values)
        self._loaded[entry] = values
