"""A system's tanks: where their iteration starts, and what it gives. All of it is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bpeg_dolfinx.model.admissible import as_interval, real_number
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import NO_BLEND
from bpeg_dolfinx.solution import TankSolution
from bpeg_dolfinx.solving.measuring import Meters
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.solving.tank_iteration import Solve, TankIteration, Trial
from bpeg_dolfinx.solving.tank_terms import TankTerms, TimeDerivative
from bpeg_dolfinx.topology.grid import Grid


class Tanks:
    """The tanks of a system, with each `through` and `total` after them.

    Attributes:
        inputs: Marks the values on which the readings depend.
    """

    def __init__(
        self,
        system: ResolvedSystem,
        grid: Grid,
        given: Sequence[Discretisation],
        storages: Sequence[Datum | None],
    ) -> None:
        self.system, self._given = system, given
        self.terms, self.meters = TankTerms(system, grid, storages), Meters(system, grid, given)
        data = [c.datum for problem in given for c in problem.coefficients]
        data += [integral.datum for integral in self.meters.totals.values()]
        self.inputs = np.array([any(d.holds(value) for d in data) for value in system.values])

    def settle(
        self,
        solve: Solve,
        guesses: Sequence[Floats],
        d_dt: TimeDerivative,
        slopes: Floats | None = None,
    ) -> Trial:
        """The right values and their solutions, from the first of the `guesses` that can be solved.

        A guess of NaN says nothing. The `slopes` are those of a similar solve.
        """
        iteration = TankIteration(self.terms, self.meters, self.inputs, solve, d_dt)
        trial = iteration.run(replace(iteration.first(self._starts(guesses)), slopes=slopes))
        blind = np.isnan(guesses[-1][self.inputs]).any()
        if blind and any(end.lumped or end.theta is not NO_BLEND for end in trial.solved):
            # A wild guess may have called for finite volumes that the solution does not need.
            trial = iteration.run(replace(iteration.first([trial.values]), slopes=trial.slopes))
        if not d_dt.rate:
            iteration.check_determined(trial)
        self.terms.set(trial.values)
        return trial

    def solutions(self, values: Floats, t: float | None) -> list[TankSolution]:
        return [TankSolution(float(value), t) for value in values[: len(self.system.tanks)]]

    def _starts(self, guesses: Sequence[Floats]) -> list[Floats]:
        """In place of NaN: the nearest value that its walls can have, 0, or 1 for a divisor."""
        *better, guess = guesses
        near, system, unset = np.nan_to_num(guess), self.system, np.isnan(guess)
        for k in np.flatnonzero(unset[: len(system.tanks)]):
            for j, given in enumerate(self._given):
                sets = any(c.datum.holds(system.values[k]) for c in given.boundary.dirichlet)
                if sets or j in system.walls[k]:
                    near[k] = near[k].clip(*as_interval(given.problem.bounds or (None, None)))
        measured = (np.arange(guess.size) >= len(system.tanks)) & (near == 0)
        starts = [*better, near, np.nan_to_num(guess), np.where(measured, 1.0, near)]
        starts = [np.nan_to_num(values).clip(*self.terms.intervals()) for values in starts]
        for values in starts if self.meters.totals else ():
            self.terms.set(values)
            self.meters.guess(values, {}, [])
        return list({values.tobytes(): values for values in starts}.values())


def tank_value(name: str, given: object) -> float:
    """From a number, or from an earlier result; NaN if there is none."""
    if given is None:
        return np.nan
    value = given.value if isinstance(given, TankSolution) else real_number(name, given)
    if not np.isfinite(value):
        raise ValueError(f"{name} must be finite")
    return value
