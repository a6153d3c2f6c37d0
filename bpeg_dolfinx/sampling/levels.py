"""What a time step needs to know of the steps before it. Everything here is collective."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from bpeg_dolfinx.model.admissible import check_positive
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, anywhere, max_norm, smallest
from bpeg_dolfinx.sampling.quadrature import chosen_degree, function_at_points, rule, rule_for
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


class Capacity:
    """The levels of `capacity du/dt`.

    Attributes:
        name: Theirs in the form.
        rule: The quadrature for the initial data.
    """

    name = "old"

    def __init__(self, discretisation: Discretisation, capacity: Datum, initial: Datum) -> None:
        grid, degree = discretisation.grid, discretisation.degree
        needed = max(capacity.degree(2), initial.degree(1) + capacity.degree(0)) + grid.radial
        self._grid, self.rule = grid, rule(grid.dim, chosen_degree(grid.dim, needed, degree))
        for datum in (capacity, initial):
            self.rule = self.rule if datum.points is None else rule_for(datum, grid.dim, 2, degree)
        self._capacity = Sampler(grid, capacity, self.rule.points, check=check_positive)

    def first(self, samples: Floats, interval: tuple[float, float]) -> Level:
        """From the initial data at the rule's points."""
        grid = self._grid
        weight = self._capacity() * grid.weight(self.rule.points, grid.corners)
        del self._capacity
        return Level(np.broadcast_to(self.rule.project(samples, weight), grid.corners.shape))

    def after(self, corners: Floats, interval: tuple[float, float]) -> Level:
        """From a solution at the corners."""
        return Level(corners)

    def changed(self) -> bool:
        """Whether what a given solution stores has changed; a capacity only multiplies `du/dt`."""
        return False


class Storage:
    """Likewise those of `d(storage)/dt`, with the form's own quadrature."""

    name = "stored"

    def __init__(self, discretisation: Discretisation) -> None:
        grid, datum = discretisation.grid, discretisation.direct["storage"]
        if has_type(expand_derivatives(datum.expression), ufl.classes.Grad):
            raise ValueError("storage must not hold a gradient")
        self._grid, self.rule = grid, rule(grid.dim, discretisation.degrees["storage"], as_dx=True)
        self._u = function_at_points(grid.mesh, self.rule)
        u = ufl.variable(self._u)
        value = ufl.replace(datum.expression, {discretisation.terms.unknown: u})
        slope = ufl.diff(value, u)
        # A root has no slope at zero.
        slope = ufl.conditional(abs(slope) < 1e300, slope, 0)
        self._value, self._slope = (
            Sampler(grid, Datum("storage", e, grid.mesh), self.rule.points) for e in (value, slope)
        )
        self._inputs = {field: current(field).copy() for field in datum.inputs}

    def first(self, samples: Floats, interval: tuple[float, float]) -> Level:
        if np.isfinite(interval).all():
            for value in np.linspace(*interval, 9):
                self._slopes(np.full((1, 1), value))
        return self._level(np.clip(samples, *interval))

    def after(self, corners: Floats, interval: tuple[float, float]) -> Level:
        return self._level(np.clip(self.rule.points @ corners, *interval))

    def changed(self) -> bool:
        same = [np.array_equal(current(field), first) for field, first in self._inputs.items()]
        return anywhere(self._grid.comm, not all(same))

    def _level(self, samples: Floats) -> Level:
        grid, slope = self._grid, self._slopes(samples)
        stored = self._value() * grid.weight(self.rule.points, grid.corners)
        corners = np.broadcast_to(self.rule.project(stored, np.ones((1, 1))), grid.corners.shape)
        return Level(corners, np.maximum(slope, 0.0).mean(axis=0, keepdims=True))

    def _slopes(self, samples: Floats) -> Floats:
        self._u.x.array.reshape(-1, len(self.rule.points))[:] = samples.T
        comm, slope = self._grid.comm, self._slope()
        if (least := smallest(comm, slope)) < -1e-12 * max_norm(comm, slope):
            raise ValueError(
                f"storage must not fall as the solution rises, but its slope reaches {least:g}"
            )
        return slope
