"""What a time step needs to know of the steps before it. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from bpeg_dolfinx.model.admissible import check_positive
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, anywhere, max_norm, smallest
from bpeg_dolfinx.sampling.quadrature import Rule, chosen_degree, function_at_points, rule, rule_for
from bpeg_dolfinx.sampling.sampler import Sampler, current
from bpeg_dolfinx.sampling.snapshots import Discretisation


@dataclass(frozen=True)
class Level:
    """The solution, or the storage, at one time.

    Attributes:
        values: At the corners of each cell, of the linear function that has the same moments.
            The form sees no more than those, so the initial mass is kept exactly.
        slope: The mean slope of a storage on each cell.
    """

    values: Floats
    slope: Floats | None = None


class Levels:
    """The levels of an equation that is steady within each step: there are none.

    Attributes:
        name: Theirs in the form.
        rule: The quadrature for the initial data.
        others: The other unknowns on which they depend.
    """

    name = "steady"
    others: Sequence[Unknown] = ()

    def __init__(self, quadrature: Rule) -> None:
        self.rule = quadrature

    def first(self, samples: Floats, interval: tuple[float, float]) -> tuple[Level, ...]:
        """From the initial data at the rule's points."""
        return ()

    def after(self, corners: Floats, interval: tuple[float, float]) -> Level:
        """From a solution at the corners."""
        return Level(corners)

    def set_other(self, unknown: Unknown, samples: Floats) -> None:
        """Give one of the `others` at the rule's points, for the next level."""
        raise NotImplementedError

    def changed(self) -> bool:
        """Whether what a given solution stores has changed; a capacity only multiplies `du/dt`."""
        return False


def levels_of(discretisation: Discretisation, stored: Datum | None, initial: Datum) -> Levels:
    """Those for a capacity, a storage or neither."""
    if stored is None:
        return Levels(rule_for(discretisation.grid, initial, 1, discretisation.degree))
    if stored.name == "storage":
        return _Storage(discretisation)
    return _Capacity(discretisation, stored, initial)


class _Capacity(Levels):
    """The levels of `capacity du/dt`."""

    name = "old"

    def __init__(self, discretisation: Discretisation, capacity: Datum, initial: Datum) -> None:
        grid, degree = discretisation.grid, discretisation.degree
        needed = (
            max(capacity.degree(2), initial.degree(1) + capacity.degree(0)) + grid.mass_degree - 2
        )
        self._grid, self.rule = grid, rule(grid.cell, chosen_degree(grid.dim, needed, degree))
        for datum in (capacity, initial):
            self.rule = self.rule if datum.points is None else rule_for(grid, datum, 2, degree)
        self._capacity = Sampler(grid, capacity, self.rule.points, check=check_positive)

    def first(self, samples: Floats, interval: tuple[float, float]) -> tuple[Level, ...]:
        grid = self._grid
        weight = self._capacity() * grid.weight(self.rule.points, grid.corners)
        weight = weight * grid.stretch(self.rule.points)
        del self._capacity
        return (Level(np.broadcast_to(self.rule.project(samples, weight), grid.corners.shape)),)


class _Storage(Levels):
    """Likewise those of `d(storage)/dt`, with the form's own quadrature."""

    name = "stored"

    def __init__(self, discretisation: Discretisation) -> None:
        grid, datum = discretisation.grid, discretisation.direct["storage"]
        if has_type(expand_derivatives(datum.expression), ufl.classes.Grad):
            raise ValueError("storage must not hold a gradient")
        self._grid, self.rule = grid, rule(grid.cell, discretisation.degrees["storage"], as_dx=True)
        self._unknown = discretisation.terms.unknown
        self.others = [other for other in discretisation.others if other in datum.unknowns]
        self._at_points = {
            unknown: function_at_points(grid.mesh, self.rule)
            for unknown in (self._unknown, *self.others)
        }
        u = ufl.variable(self._at_points[self._unknown])
        value = ufl.replace(datum.expression, self._at_points | {self._unknown: u})
        slope = ufl.diff(value, u)
        # A root has no slope at zero.
        slope = ufl.conditional(abs(slope) < 1e300, slope, 0)
        self._value, self._slope = (
            Sampler(grid, Datum("storage", e, grid.mesh), self.rule.points) for e in (value, slope)
        )
        self._inputs = {field: current(field).copy() for field in datum.inputs}

    def first(self, samples: Floats, interval: tuple[float, float]) -> tuple[Level, ...]:
        if np.isfinite(interval).all():
            for value in np.linspace(*interval, 9):
                self._slopes(np.full((1, 1), value))
        return (self._level(np.clip(samples, *interval)),)

    def after(self, corners: Floats, interval: tuple[float, float]) -> Level:
        return self._level(np.clip(self.rule.points @ corners, *interval))

    def set_other(self, unknown: Unknown, samples: Floats) -> None:
        self._at_points[unknown].x.array.reshape(-1, len(self.rule.points))[:] = samples.T

    def changed(self) -> bool:
        same = [np.array_equal(current(field), first) for field, first in self._inputs.items()]
        return anywhere(self._grid.comm, bool(self.others) or not all(same))

    def _level(self, samples: Floats) -> Level:
        grid, slope = self._grid, self._slopes(samples)
        stored = self._value() * grid.weight(self.rule.points, grid.corners)
        corners = np.broadcast_to(
            self.rule.project(stored, grid.stretch(self.rule.points)), grid.corners.shape
        )
        return Level(corners, np.maximum(slope, 0.0).mean(axis=0, keepdims=True))

    def _slopes(self, samples: Floats) -> Floats:
        self.set_other(self._unknown, samples)
        comm, slope = self._grid.comm, self._slope()
        if (least := smallest(comm, slope)) < -1e-12 * max_norm(comm, slope):
            raise ValueError(
                f"storage must not fall as the solution rises, but its slope reaches {least:g}"
            )
        return slope
