"""What a run starts from: how each unknown is stored, and its first values. All is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.derivatives.result import Derivative
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.model.system import check_only_tanks
from bpeg_dolfinx.model.tank import one_number
from bpeg_dolfinx.parallel.collective import Floats, together
from bpeg_dolfinx.sampling.quadrature import rule_for
from bpeg_dolfinx.sampling.resolution import check_resolution
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.starts import Initial, start_datum, vertex_means
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.solving.resolved import ResolvedSystem, measured_in
from bpeg_dolfinx.solving.system_solver import SystemSolver
from bpeg_dolfinx.solving.tanks import Tanks, tank_value
from bpeg_dolfinx.stepping.history import History, Recent, tank_at
from bpeg_dolfinx.stepping.time_levels import Interval, TimeLevels, levels_of

_HOW_TO_CLIP = (
    ". If that is only an interpolation's overshoot, clip it: np.clip(values, a, b) in a callable "
    "or on a Function's x.array, or ufl.max_value(a, ufl.min_value(expression, b))"
)


@dataclass(frozen=True)
class Starts:
    """A stepper's `initial`, checked.

    Attributes:
        data, tanks: Each problem's, and each tank's as given.
        lumped: For a problem that starts from a step with a storage, whether that was lumped.
        slopes: For each unknown that starts from a result, that one's derivatives.
    """

    data: list[Datum]
    tanks: list[Any]
    lumped: list[bool | None]
    slopes: list[dict[fem.Constant, Any]]

    def depend_on(self, parameter: fem.Constant) -> bool:
        """Whether they come from a stage that has the derivative by it."""
        return any(parameter in slopes for slopes in self.slopes)

    def moved(self, parameter: fem.Constant, offset: float) -> "Starts":
        """With such results as they would be, if the parameter had been larger by this."""
        data, tanks = list(self.data), list(self.tanks)
        for k, slope in enumerate(slopes.get(parameter) for slopes in self.slopes):
            if isinstance(slope, fem.Function):
                (moved := slope.copy()).x.array[:] = (
                    data[k].as_ufl().x.array + offset * slope.x.array
                )
                data[k] = Datum(data[k].name, moved, slope.function_space.mesh, "initial")
            elif slope is not None:
                tanks[k - len(data)] = tanks[k - len(data)].value + offset * slope
        return replace(self, data=data, tanks=tanks)


class Beginning:
    """Checks a stepper's `capacity` and `storage`, and makes first histories.

    Attributes:
        stored: Each problem's capacity or storage, and each tank's storage; `None` if it has none.
    """

    def __init__(self, system: ResolvedSystem, capacity: Any, storage: Any) -> None:
        self._system, count = system, len(system.problems)
        with together(system.mesh.comm):
            capacities = system.each("capacity", capacity, 1.0)
            storages = system.each("storage", storage)
        self.stored: list[Datum | None] = []
        for k, given in enumerate(storages):
            with system.naming(k):
                if k >= count:
                    self.stored.append(self._in_a_tank(k, given))
                    continue
                how = [system.resolved(value) for value in (capacities[k], given)]
                with together(system.mesh.comm):
                    self.stored.append(self._stored(k, *how))
        with together(system.mesh.comm):
            stores = [d for d in self.stored if d and d.role.name == "storage"]
            for value, placed in zip(
                system.values[len(system.tanks) :], system.measured, strict=True
            ):
                if isinstance(placed, dict) and any(datum.holds(value) for datum in stores):
                    raise ValueError("storage must not hold a through, which has no initial value")

    def starts(self, initial: Any) -> Starts:
        system, found = self._system, Starts([], [], [], [])
        with together(system.mesh.comm):
            given = system.each("initial", initial)
        for k, start in enumerate(given[: len(system.problems)]):
            with system.naming(k):
                if start is None and system.is_system:
                    start = self._missing(k)
                if measured_in(start):
                    raise ValueError("initial must not hold a through or a total")
                found.lumped.append(start._lumped_storage if isinstance(start, Solution) else None)
                start = start.u if isinstance(start, Solution) else start
                found.data.append(start_datum("initial", system.resolved(start), system.mesh))
        found.tanks.extend(given[len(system.problems) :])
        for known in (getattr(start, "_derivatives", {}).items() for start in given):
            slopes = ((p, d) for p, d in known if not isinstance(d, str))
            found.slopes.append(
                {p: d.u if isinstance(d, Derivative) else d.value for p, d in slopes}
            )
        self._values(found)
        return found

    def first(
        self, solver: SystemSolver, starts: Starts, t: float, known: list[TimeLevels]
    ) -> tuple[list[TimeLevels], History]:
        """Each problem's kind of levels, and the past. What is `known` is not built again."""
        levels, unknowns, values = list[TimeLevels](), list[WarmStart](), self._values(starts)
        if solver.tanks is not None:
            self._measure(solver.tanks, solver, starts, values)
        for k, discretisation in enumerate(solver.discretisations):
            with self._system.naming(k):
                made = levels_of(discretisation, self.stored[k], starts.data[k], *known[k : k + 1])
                levels.append(made)
                unknowns.append(self._first(k, solver, starts, made))
        if solver.tanks is None:
            return levels, History(t, tuple(unknowns))
        terms, seen = solver.tanks.terms, np.nan_to_num(values)
        each = zip(terms.kinds, seen, terms.level(seen), terms.intervals().T, strict=False)
        for kind, value, level, interval in each:
            stored = None if kind == "constraint" else level
            unknowns.append(tank_at(value, stored, interval, solver.grid))
        return levels, History(t, tuple(unknowns), recent=Recent(values[None]))

    def _values(self, starts: Starts) -> Floats:
        """Those of the tanks as they are now, and NaN for what is not given."""
        system, count = self._system, len(starts.data)
        values = np.full(len(system.values), np.nan)
        for k, (tank, given) in enumerate(zip(system.tanks, starts.tanks, strict=True)):
            with system.naming(count + k), together(system.mesh.comm):
                if given is None and (self.stored[count + k] or not tank._data[0].absent):
                    raise ValueError("its initial value is missing")
                values[k] = value = tank_value("initial", given)
                admissible.check_within("initial", value, value, tank.bounds or (None, None))
        return values

    def _measure(self, tanks: Tanks, solver: SystemSolver, starts: Starts, values: Floats) -> None:
        """Add the totals of the initial data to the first `values`, and let the data see all."""
        tanks.terms.set(np.nan_to_num(values))
        if tanks.meters.totals:
            each = zip(self._system.unknowns, solver.discretisations, starts.data, strict=True)
            corners = {}
            for unknown, given, datum in each:
                rule = rule_for(given.grid, datum, 2 + given.grid.radial, given.degree)
                corners[unknown] = Initial(given.grid, datum, rule).linear(
                    given.grid.density(rule.points)
                )
            tanks.meters.guess(values, corners, [bool(lumped) for lumped in starts.lumped])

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

    def _in_a_tank(self, k: int, storage: Data | None) -> Datum | None:
        if storage is None:
            return None
        system, unknown = self._system, self._system.everyone[k]
        with together(system.mesh.comm):
            stored = one_number("storage", storage, unknown)
            check_only_tanks(stored, system.tanks)
            if unknown not in stored.unknowns:
                raise ValueError("storage must be a UFL expression in the tank's Unknown")
        return system.resolved(stored)

    def _missing(self, k: int) -> float:
        """An unknown that is steady within each step needs no more than a guess."""
        if self.stored[k] is not None:
            raise ValueError("its initial value is missing")
        return float(np.clip(0.0, *self._interval(k, (0.0, 0.0))))

    def _interval(self, k: int, span: Interval) -> Interval:
        return admissible.as_interval(self._system.problems[k].bounds or span)

    def _first(self, k: int, solver: SystemSolver, starts: Starts, levels: TimeLevels) -> WarmStart:
        field, unknowns = solver.fields[k], self._system.unknowns
        grid = field.discretisation.grid
        data = Initial(grid, starts.data[k], levels.rule)
        check_resolution(starts.data[k], Place(grid, levels.rule), data.samples)
        span = data.span()
        with together(grid.comm):
            if (bounds := self._system.problems[k].bounds) is not None:
                admissible.check_within("initial data", *span, bounds, _HOW_TO_CLIP)
        initial = {unknowns[k]: (data, self._interval(k, span))}
        for j in map(unknowns.index, levels.unknowns[1:]):
            other = Initial(solver.discretisations[j].grid, starts.data[j], levels.rule)
            initial[unknowns[j]] = other, self._interval(j, (-np.inf, np.inf))
        first = levels.first(initial, starts.lumped[k])
        lumped = bool(starts.lumped[k] and field.discretisation.lumps_storage)
        seen, units = data.around_vertices(), 1.0 if field.partition is None else field.partition
        start = WarmStart(
            vertex_means(grid, data.corners), lumped=lumped, span=seen, time_levels=first
        )
        return replace(start, interval=data.span(units), data_range=seen) if first else start
