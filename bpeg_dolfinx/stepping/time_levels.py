"""What a time step needs to know of the steps before it. Everything here is collective."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import ufl
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, anywhere, max_norm, smallest
from bpeg_dolfinx.sampling import quadrature as rules
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.quadrature import Rule, chosen_degree, rule, rule_for
from bpeg_dolfinx.sampling.sampler import Place, Sampler, current
from bpeg_dolfinx.sampling.snapshot import OLD, STORED
from bpeg_dolfinx.sampling.starts import Initial, limited_projection
from bpeg_dolfinx.topology.grid import Grid

Interval = tuple[float, float]
Others = Mapping[Unknown, tuple[Floats, Interval]]
"""Unknowns at the corners of the cells, each with its bounds."""

Initials = Mapping[Unknown, tuple[Initial, Interval]]
"""Their initial data, likewise."""


@dataclass(frozen=True)
class TimeLevel:
    """The solution, or the storage, at one time.

    Attributes:
        values: At the corners of each cell, of the linear function that has the same moments.
            The form sees no more than those, so the initial mass is kept exactly.
        slope: The mean slope of a storage on each cell.
        nodal: A storage at the corners, without the weight, for the vertex rule.
    """

    values: Floats
    slope: Floats | None = None
    nodal: Floats | None = None


class TimeLevels:
    """The levels of an equation that is steady within each step: there are none.

    Attributes:
        name, key: What a checkpoint calls their kind, and their entry in a snapshot.
        rule: The quadrature for the initial data.
        unknowns: Those on which they depend.
    """

    key = OLD
    unknowns: Sequence[Unknown] = ()

    def __init__(self, quadrature: Rule, name: str = "steady") -> None:
        self.rule, self.name = quadrature, name

    def first(self, initial: Initials, lumped: bool | None) -> tuple[TimeLevel, ...]:
        """The first time level. If it is a step's result, `lumped` says how that was stored."""
        return ()

    def after(self, solutions: Others, *, lumped: bool) -> TimeLevel:
        """The time level of these solutions."""
        return TimeLevel(solutions[self.unknowns[0]][0])

    def seen(self, level: TimeLevel, *, lumped: bool) -> Floats:
        """What the form takes of a level."""
        return level.values

    def lumped(self, level: TimeLevel, *, keep_mass: bool) -> TimeLevel:
        """A time level of the usual quadrature, converted for the vertex rule."""
        return level

    def changed(self) -> bool:
        """Whether what a given solution stores has changed; a capacity only multiplies `du/dt`."""
        return False


def levels_of(
    discretisation: Discretisation,
    stored: Datum | None,
    initial: Datum,
    known: TimeLevels | None = None,
) -> TimeLevels:
    """The time levels for a capacity, a storage or neither. Those of an earlier run are `known`."""
    if stored is None:
        return TimeLevels(rule_for(discretisation.grid, initial, 1, discretisation.degree))
    if stored.name == "storage":
        return copy(known) if known else _Storage(discretisation)
    return _Capacity(discretisation, stored, initial)


class _Capacity(TimeLevels):
    """The levels of `capacity du/dt`."""

    name = "capacity"

    def __init__(self, discretisation: Discretisation, capacity: Datum, initial: Datum) -> None:
        grid, degree = discretisation.grid, discretisation.degree
        needed = max(capacity.degree(2), initial.degree(1) + capacity.degree(0))
        needed += grid.mass_degree - 2
        self._grid, self.rule = grid, rule(grid.cell, chosen_degree(grid.dim, needed, degree))
        for datum in (capacity, initial):
            self.rule = self.rule if datum.points is None else rule_for(grid, datum, 2, degree)
        self._capacity = Sampler(capacity, Place(grid, self.rule), capacity.role.check)
        self.unknowns, self._monotone = [discretisation.terms.unknown], discretisation.monotone

    def first(self, initial: Initials, lumped: bool | None) -> tuple[TimeLevel, ...]:
        grid, (data, _) = self._grid, initial[self.unknowns[0]]
        weight = self._capacity() * grid.density(self.rule.points)
        del self._capacity
        values = data.linear(weight) if self._monotone else self.rule.project(data.samples, weight)
        return (TimeLevel(np.broadcast_to(values, grid.corners.shape)),)


class _Storage(TimeLevels):
    """The levels of `d(storage)/dt`, with the form's own quadrature."""

    name, key = "storage", STORED

    def __init__(self, discretisation: Discretisation) -> None:
        grid, datum = discretisation.grid, discretisation.cells["storage"].datum
        if has_type(datum.expression, ufl.classes.Grad):
            raise ValueError("storage must not hold a gradient")
        self._grid, self.rule = grid, rule(grid.cell, discretisation.degrees["storage"], as_dx=True)
        first, n = discretisation.terms.unknown, grid.cell.corners
        self.unknowns = [first, *(u for u in discretisation.others if u in datum.unknowns)]
        self._at_points = _Samples(grid, datum.expression, self.unknowns, self.rule)
        seen = discretisation.corners.from_inside(datum.expression)
        make = partial(_Samples, grid, seen, self.unknowns, rules.equal_weights(np.eye(n)))
        self._corners, self._datum = cache(make), datum
        self._at_corners = self._corners() if discretisation.lumps_storage else None

    def first(self, initial: Initials, lumped: bool | None) -> tuple[TimeLevel, ...]:
        self._inputs = {field: current(field).copy() for field in self._datum.inputs}
        samples = {u: (data.samples, interval) for u, (data, interval) in initial.items()}
        interval, nodal = initial[self.unknowns[0]][1], None
        for value in np.linspace(*interval, 9) if np.isfinite(interval).all() else ():
            self._at_points.slope(samples | {self.unknowns[0]: (np.full((1, 1), value), interval)})
        if lumped is not None:
            return (self._as_stored(initial, lumped=lumped),)
        if self._at_corners is not None:
            weight = self._grid.density(self.rule.points)
            nodal = self._at_corners.value(
                {u: (data.linear(weight), interval) for u, (data, interval) in initial.items()}
            )
        return (self._level(samples, nodal),)

    def after(self, solutions: Others, *, lumped: bool) -> TimeLevel:
        corners = self._at_corners
        if corners is not None and lumped:
            return self._of_nodal(corners.value(solutions), corners.slope(solutions))
        samples = {u: (self.rule.points @ v, interval) for u, (v, interval) in solutions.items()}
        return self._level(samples, None if corners is None else corners.value(solutions))

    def seen(self, level: TimeLevel, *, lumped: bool) -> Floats:
        if self._at_corners is None or not lumped:
            return level.values
        return self._with_same_mass(level) if level.nodal is None else level.nodal

    def lumped(self, level: TimeLevel, *, keep_mass: bool) -> TimeLevel:
        if self._at_corners is None:
            return level
        nodal = self._with_same_mass(level) if keep_mass else self.seen(level, lumped=True)
        return self._of_nodal(nodal, level.slope)

    def changed(self) -> bool:
        same = [np.array_equal(current(field), first) for field, first in self._inputs.items()]
        return anywhere(self._grid.comm, len(self.unknowns) > 1 or not all(same))

    def _as_stored(self, results: Initials, *, lumped: bool) -> TimeLevel:
        """With the amount that each cell had in their own run, whichever rule this one takes."""
        shape = self._grid.corners.shape
        values = {
            u: (np.broadcast_to(data.corners, shape), ends) for u, (data, ends) in results.items()
        }
        if lumped:
            return self._of_nodal(self._corners().value(values), self._corners().slope(values))
        level = self.after(values, lumped=False)
        return level if level.nodal is None else replace(level, nodal=self._with_same_mass(level))

    def _level(self, samples: Others, nodal: Floats | None) -> TimeLevel:
        grid, slope, points = self._grid, self._at_points.slope(samples), self.rule.points
        stored = self._at_points.value(samples) * grid.weight(points, grid.corners)
        values = self.rule.project(stored, grid.stretch(points))
        return TimeLevel(np.broadcast_to(values, grid.corners.shape), slope, nodal)

    def _of_nodal(self, nodal: Floats, slope: Floats | None) -> TimeLevel:
        grid, points = self._grid, self.rule.points
        if not grid.radial:
            return TimeLevel(nodal, slope, nodal)
        weight = self.rule.lump(grid.weight(points, grid.corners), grid.stretch(points))
        return TimeLevel(nodal * weight, slope, nodal)

    def _with_same_mass(self, level: TimeLevel) -> Floats:
        grid, points = self._grid, self.rule.points
        samples = points @ level.values / grid.weight(points, grid.corners)
        return limited_projection(grid, self.rule, samples, grid.density(points), level.nodal)


class _Samples:
    """A storage at the points of one rule, given its unknowns there. The first is its own."""

    def __init__(self, grid: Grid, storage: Expr, unknowns: Sequence[Unknown], at: Rule) -> None:
        self._grid = grid
        self._fields = {unknown: rules.function_at_points(grid.mesh, at) for unknown in unknowns}
        u, self._count = ufl.variable(self._fields[unknowns[0]]), len(at.points)
        value = ufl.replace(storage, self._fields | {unknowns[0]: u})
        slope = ufl.diff(value, u)
        # A root has no slope at zero.
        slope = ufl.conditional(abs(slope) < 1e300, slope, 0)
        self._value, self._slope = (
            Sampler(Datum("storage", e, grid.mesh), Place(grid, at)) for e in (value, slope)
        )

    def value(self, samples: Others) -> Floats:
        self._set(samples)
        return np.broadcast_to(self._value(), (self._count, self._grid.cells.local))

    def slope(self, samples: Others) -> Floats:
        """The mean of the storage's slope on each cell."""
        self._set(samples)
        comm, slope = self._grid.comm, self._slope()
        if (least := smallest(comm, slope)) < -1e-12 * max_norm(comm, slope):
            raise ValueError(
                f"storage must not fall as the solution rises, but its slope reaches {least:g}"
            )
        return np.maximum(slope, 0.0).mean(axis=0, keepdims=True)

    def _set(self, samples: Others) -> None:
        for unknown, (values, interval) in samples.items():
            self._fields[unknown].x.array.reshape(-1, self._count)[:] = np.clip(values, *interval).T
