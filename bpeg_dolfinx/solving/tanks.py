"""The tanks' values, by Broyden's method around the solve for all else. Everything is collective.

Lagging a tank by a step would oscillate. Putting it into the matrix would give that a dense row
and column, and Dirichlet values that move.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.model.admissible import as_interval, real_number
from bpeg_dolfinx.parallel.collective import TINY, Floats, Indices, largest, total
from bpeg_dolfinx.progress import Progress
from bpeg_dolfinx.sampling.sampler import on_one_cell
from bpeg_dolfinx.solution import TankSolution
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.topology.grid import Grid

Solved = list[WarmStart]
Solve = Callable[[Solved | None], Solved]
"""Solves for all else, perhaps from its last result."""

_AIM, _ENOUGH = 1e-13, 1e-9
"""A tank's imbalance over its terms: what is aimed at, and what will do once it stops falling."""

_MAGNIFIED = 1e-6
"""The most that a value is changed, so that its tank gets exactly what its walls have lost."""

_SIMILAR = 4.0
"""Slopes are kept for a step that is within this factor of the last."""

_PROBE = 1e-4
"""The share by which a value is moved to find a slope."""

_OVERSHOOT = 0.5
"""A step is halved while it turns the imbalance into more than this share of its opposite."""

_HALVINGS, _PATIENCE = 30, 12
"""How often a step is shortened, and how many may pass without the imbalance being halved."""


@dataclass(frozen=True)
class _Trial:
    """The problems' solutions for some `values` of the tanks, and what these then gain.

    Attributes:
        terms: The sum of the magnitudes in that.
        noise: What the solutions' own error may add to it, however little passes the walls.
    """

    values: Floats
    solved: Solved
    volumes: Floats
    gains: Floats
    terms: Floats
    noise: Floats


class Tanks:
    """Finds the values at which `volume rate (value - old)` is what each tank gains.

    Attributes:
        data: Each tank's volume and source.
    """

    def __init__(self, system: ResolvedSystem, grid: Grid) -> None:
        self._system, self._comm = system, grid.comm
        self.data = [[system.resolved(datum) for datum in tank._data] for tank in system.tanks]
        self._samplers = [
            [on_one_cell(grid, volume), on_one_cell(grid, source)] for volume, source in self.data
        ]
        self._slopes: Floats | None = None
        self._rate = 0.0

    def intervals(self) -> Floats:
        ends = [as_interval(tank.bounds or (None, None)) for tank in self._system.tanks]
        return np.reshape(ends, (-1, 2))

    def set(self, values: Sequence[float] | Floats) -> None:
        """Let the data see these."""
        for constant, value in zip(self._system.values, values, strict=True):
            constant.value = value

    def settle(
        self,
        solve: Solve,
        guess: Floats,
        t: float | None = None,
        rate: float = 0.0,
        old: Floats | float = 0.0,
    ) -> tuple[Solved, list[TankSolution]]:
        """What `solve` gives for the right values, and those. It may start from its last result."""
        lower, upper = self.intervals().T
        trial, progress = self._first(solve, guess, steady=t is None), Progress()

        def missing(tried: _Trial) -> Floats:
            return tried.volumes * rate * (tried.values - old) - tried.gains

        # Those of the last solve will do for a similar step, but not as a measure of round-off.
        similar = self._rate / _SIMILAR <= rate <= self._rate * _SIMILAR
        slopes, moved = self._slopes if similar else None, np.zeros(guess.size)
        while True:
            stored = trial.volumes * rate * (np.abs(trial.values) + np.abs(old))
            scale = stored + trial.terms + moved + TINY
            progress.record(error := float(np.abs(missing(trial) / scale).max()))
            enough = (np.abs(missing(trial)) <= _ENOUGH * scale + trial.noise).all()
            if error <= _AIM or (enough and progress.idle):
                break
            if progress.idle > _PATIENCE:
                raise ConvergenceError(
                    f"The tanks balance only to {error:.1e}. Try a smaller time step or another "
                    "initial_guess, and smooth any data that jumps with a tank's value",
                    progress.history,
                )
            if fresh := slopes is None or progress.idle > 1:
                slopes = self._probed(solve, trial, missing(trial), rate)
                moved = np.abs(slopes) @ np.abs(trial.values)
            assert slopes is not None
            step = self._step(trial, np.diag(trial.volumes * rate) - slopes, missing(trial), scale)
            if not step.any() and not enough:
                if fresh:
                    raise self._stuck(trial, np.abs(missing(trial) / scale).argmax(), rate)
                slopes = None
                continue
            new, before = self._along(solve, trial, step), missing(trial) / scale
            for _ in range(0 if enough else _HALVINGS):
                if missing(new) / scale @ before > -_OVERSHOOT * before @ before:
                    break
                new = self._along(solve, trial, (new.values - trial.values) / 2)
            # Broyden's update, in units of each tank's own size
            step, sizes = new.values - trial.values, np.abs(new.values) + np.abs(trial.values)
            if not enough:
                along = step / (sizes + TINY) / (sizes + TINY)
                change = new.gains - trial.gains - slopes @ step
                slopes = slopes + np.outer(change, along) / (along @ step)
            trial = new
        self._slopes, self._rate, values = slopes, rate, trial.values
        if rate:
            # A tank that is tiny beside its walls would magnify their round-off too much.
            exact = old + trial.gains / (trial.volumes * rate)
            close = np.abs(exact - values) <= _MAGNIFIED * np.abs(values)
            values = np.where(close, exact.clip(lower, upper), values)
        return trial.solved, [TankSolution(float(value), t) for value in values]

    def _first(self, solve: Solve, guess: Floats, *, steady: bool) -> _Trial:
        """A guess of NaN is 0, or if that works, the nearest value that its walls can have."""
        near = np.nan_to_num(guess)
        for k in np.flatnonzero(np.isnan(guess)):
            for j in self._system.walls[k]:
                bounds = self._system.problems[j].bounds or (None, None)
                near[k] = near[k].clip(*as_interval(bounds))
        near, plain = (values.clip(*self.intervals().T) for values in (near, np.nan_to_num(guess)))
        if (near != plain).any():
            with suppress(ValueError, ConvergenceError):
                return self._try(solve, near, None)
        try:
            return self._try(solve, plain, None)
        except ValueError as failure:
            first = ", ".join(f"{value:g}" for value in plain)
            hint = f". Tanks start from {first}: initial_guess sets that"
            failure.args = (f"{failure}{hint * steady}",)
            raise

    def _try(self, solve: Solve, values: Floats, last: Solved | None) -> _Trial:
        self.set(values)
        volumes, sources = np.array(
            [[largest(self._comm, sampler()) for sampler in pair] for pair in self._samplers]
        ).T
        solved = solve(last)
        gains, terms, noise = sources.copy(), np.abs(sources), np.zeros(sources.size)
        for j, walls in enumerate(self._system.walls):
            for k, facets in walls.items():
                gains[j] += (lost := solved[k].solution._through(facets))
                terms[j], noise[j] = terms[j] + abs(lost), noise[j] + _noise(solved[k], facets)
        return _Trial(values, solved, volumes, gains, terms, noise)

    def _along(self, solve: Solve, old: _Trial, step: Floats) -> _Trial:
        """As far along the step as the data allows: it may leave the bounds, or take a root."""
        for _ in range(_HALVINGS):
            try:
                return self._try(solve, old.values + step, old.solved)
            except (ValueError, ConvergenceError):
                step = step / 2
        return self._try(solve, old.values + step, old.solved)

    def _probed(self, solve: Solve, trial: _Trial, missing: Floats, rate: float) -> Floats:
        """The derivative of the gains, by differences."""
        (lower, upper), columns = self.intervals().T, []
        for k, value in enumerate(trial.values):
            # A tank that is all but empty is probed further, up to what it is about to get.
            most = abs(missing[k]) / (trial.volumes[k] * rate) if rate else 1 / TINY
            size = _PROBE * (abs(value) or (most if rate else 0) or 1.0)
            step = np.zeros(missing.size)
            most = min(most, half := (upper[k] - lower[k]) / 2)
            while True:
                step[k] = min(size, half) * (1 if value + min(size, half) <= upper[k] else -1)
                new = self._along(solve, trial, step)
                change = new.gains - trial.gains
                size = max(size / _PROBE, _PROBE * most * bool(rate))
                clear = np.abs(change) > trial.noise + new.noise
                if (clear & (np.abs(change) > _ENOUGH * trial.terms)).any() or not size < most:
                    break
            columns.append(clear * change / (new.values[k] - value))
        return np.transpose(columns)

    def _step(self, trial: _Trial, jacobian: Floats, missing: Floats, scale: Floats) -> Floats:
        """Newton's, within the bounds. Where nothing sets a tank's value, it stays."""
        jacobian = jacobian / scale[:, None]
        sizes = np.abs(jacobian).max(axis=0) + TINY
        step = -np.linalg.lstsq(jacobian / sizes, missing / scale)[0] / sizes
        return (trial.values + step).clip(*self.intervals().T) - trial.values

    def _stuck(self, trial: _Trial, k: np.intp, rate: float) -> Exception:
        tank = self._system.tanks[k]
        if trial.values[k] in self.intervals()[k]:
            return NoRoomError(
                f"The tank {tank.unknown.name!r} would have to leave its bounds {tank.bounds}. "
                "Check its source and its walls"
            )
        if rate:
            return ConvergenceError(
                f"The balance of the tank {tank.unknown.name!r} is lost in the round-off of its "
                "terms. Make one tank of two that exchange so fast"
            )
        return ValueError(
            f"The tank {tank.unknown.name!r} has no steady state: what it gains does not depend on "
            "its value"
        )


def _noise(end: WarmStart, facets: Indices) -> float:
    """The error of the flux through these facets: the solver's, and the round-off of its terms."""
    grid = end.solution._grid
    return total(grid.comm, grid.vertices.extend(end.noise)[grid.side_vertices(grid.first[facets])])


def tank_value(name: str, given: object) -> float:
    """From a number, or from an earlier result."""
    value = given.value if isinstance(given, TankSolution) else real_number(name, given)
    if not np.isfinite(value):
        raise ValueError(f"{name} must be finite")
    return value
