"""What a run starts from: how each unknown is stored, and its first values. All is collective."""

from dataclasses import replace
from typing import Any

import numpy as np

from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.parallel.collective import together
from bpeg_dolfinx.sampling.resolution import check_resolution
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.starts import Initial, start_datum, vertex_means
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.solving.system_solver import SystemSolver
from bpeg_dolfinx.solving.tanks import tank_value
from bpeg_dolfinx.stepping.history import tank_at
from bpeg_dolfinx.stepping.time_levels import Interval, TimeLevels, levels_of

_HOW_TO_CLIP = (
    ". If that is only an interpolation's overshoot, clip it: np.clip(values, a, b) in a callable "
    "or on a Function's x.array, or ufl.max_value(a, ufl.min_value(expression, b))"
)


class Beginning:
    """Checks a stepper's `initial`, `capacity` and `storage`.

    Attributes:
        stored: Each problem's capacity or storage; `None` if it is steady within each step.
    """

    def __init__(self, system: ResolvedSystem, initial: Any, capacity: Any, storage: Any) -> None:
        self._system, mesh, count = system, system.mesh, len(system.problems)
        with together(mesh.comm):
            starts = system.each("initial", initial)
            capacities = system.each("capacity", capacity, 1.0)
            storages = system.each("storage", storage)
        self.stored: list[Datum | None] = []
        self._starts, self._values = list[Datum](), list[float]()
        for k, start in enumerate(starts[:count]):
            with system.naming(k):
                with together(mesh.comm):
                    how = map(system.resolved, (capacities[k], storages[k]))
                    self.stored.append(self._stored(k, *how))
                    if start is None and system.is_system:
                        start = self._missing(k, self.stored[-1])
                start = start.u if isinstance(start, Solution) else start
                self._starts.append(start_datum("initial", system.resolved(start), mesh))
        for k, tank in enumerate(system.tanks, count):
            with system.naming(k), together(mesh.comm):
                if starts[k] is None:
                    raise ValueError("its initial value is missing")
                self._values.append(value := tank_value("initial", starts[k]))
                admissible.check_within("initial", value, value, tank.bounds or (None, None))

    def first(self, solver: SystemSolver) -> tuple[list[TimeLevels], tuple[WarmStart, ...]]:
        """Each unknown's kind of levels, and its past before the first step."""
        if solver.tanks:
            solver.tanks.set(self._values)
        levels, starts = list[TimeLevels](), list[WarmStart]()
        for k, discretisation in enumerate(solver.discretisations):
            with self._system.naming(k):
                levels.append(levels_of(discretisation, self.stored[k], self._starts[k]))
                starts.append(self._first(k, solver, levels[k]))
        intervals = solver.tanks.intervals() if solver.tanks else ()
        for value, interval in zip(self._values, intervals, strict=True):
            levels.append(TimeLevels(levels[0].rule, "tank"))
            starts.append(tank_at(value, interval, solver.grid))
        return levels, tuple(starts)

    def _stored(self, k: int, capacity: Data, storage: Data | None) -> Datum | None:
        system = self._system
        number = Datum("capacity", capacity, system.mesh, "initial").number
        if storage is None:
            steady = system.is_system and number == 0
            return None if steady else Datum("capacity", capacity, system.mesh, "capacity")
        if number != 1:
            raise ValueError("give capacity or storage, not both")
        stored = Datum("storage", storage, system.mesh, "storage")
        terms = system.problems[k]._terms
        if terms.unknown not in stored.unknowns:
            terms.check_unknowns([stored], system.unknowns)
            raise ValueError("storage must be a UFL expression in the problem's Unknown")
        return stored

    def _missing(self, k: int, stored: Datum | None) -> float:
        """An unknown that is steady within each step needs no more than a guess."""
        if stored is not None:
            raise ValueError("its initial value is missing")
        return float(np.clip(0.0, *self._interval(k, (0.0, 0.0))))

    def _interval(self, k: int, span: Interval) -> Interval:
        return admissible.as_interval(self._system.problems[k].bounds or span)

    def _first(self, k: int, solver: SystemSolver, levels: TimeLevels) -> WarmStart:
        field, starts, unknowns = solver.fields[k], self._starts, self._system.unknowns
        grid = field.discretisation.grid
        data = Initial(grid, starts[k], levels.rule)
        check_resolution(starts[k], Place(grid, levels.rule), data.samples)
        span = data.span()
        with together(grid.comm):
            if (bounds := self._system.problems[k].bounds) is not None:
                admissible.check_within("initial data", *span, bounds, _HOW_TO_CLIP)
        initial = {unknowns[k]: (data, self._interval(k, span))}
        for j in map(unknowns.index, levels.unknowns[1:]):
            other = Initial(solver.discretisations[j].grid, starts[j], levels.rule)
            initial[unknowns[j]] = other, self._interval(j, (-np.inf, np.inf))
        first, guess = levels.first(initial), vertex_means(grid, data.corners)
        seen, units = data.around_vertices(), 1.0 if field.partition is None else field.partition
        start = WarmStart(guess, span=seen, time_levels=first)
        return replace(start, interval=data.span(units), data_range=seen) if first else start
