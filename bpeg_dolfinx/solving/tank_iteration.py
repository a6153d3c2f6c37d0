"""The tanks' values, by Newton's method around the solve for all else. Everything is collective.

Each tank keeps, beyond its source, what is read off the problems' solutions. The slopes of its
own terms are cheap, and found anew each time. Those of the readings cost a solve each, so they are
kept from step to step and follow Broyden's update.

Lagging a tank by a step would oscillate. Putting it into the matrix would give that a dense row
and column, and Dirichlet values that move.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bpeg_dolfinx.core.accuracy import EPSILON
from bpeg_dolfinx.core.diagnosis import NoRoomError
from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.errors import ConvergenceError, warn
from bpeg_dolfinx.linear.few_numbers import is_singular, newton_step, searched, slope
from bpeg_dolfinx.parallel.collective import TINY, Floats, Mask
from bpeg_dolfinx.progress import Progress
from bpeg_dolfinx.solving.measuring import Meters, Readings
from bpeg_dolfinx.solving.tank_terms import TankTerms, TimeDerivative

Solved = list[WarmStart]
Solve = Callable[[Solved | None], Solved]
"""Solves for all else, perhaps from its last result."""

_AIM, _ENOUGH = 1e-11, 1e-9
"""A tank's imbalance over its terms: what is aimed at, and what will do once it stops falling."""

_MAGNIFIED = 1e-6
"""The most that a value is changed, so that its tank gets exactly what its walls have lost."""

_PROBE, _CHEAP_PROBE = 1e-4, 1e-7
"""The share by which a value is moved to find a slope: of a solve, and of a tank's own terms."""

_PATIENCE = 20
"""How many steps may pass without the imbalance being halved."""


@dataclass(frozen=True)
class Trial:
    """The problems' solutions for some `values` of the tanks and the measured numbers.

    Attributes:
        own, readings: The tanks' volumes or storages and their sources; and what is measured.
        missing, terms: Each one's imbalance, and the sum of the magnitudes in that.
        slopes: Those of the readings, if they are known.
        seen: The values that the data had, if the tanks have been given their exact amounts since.
    """

    values: Floats
    solved: Solved
    own: Floats
    readings: Readings
    missing: Floats
    terms: Floats
    slopes: Floats | None = None
    seen: Floats | None = None


class TankIteration:
    """The tanks' iteration in one solve or step."""

    def __init__(
        self, terms: TankTerms, meters: Meters, inputs: Mask, solve: Solve, d_dt: TimeDerivative
    ) -> None:
        self._terms, self._meters, self._solve, self._d_dt = terms, meters, solve, d_dt
        self._inputs, self._intervals = inputs, terms.intervals()
        self._names = [tank.unknown.name for tank in terms.system.tanks]
        self._measured = np.arange(inputs.size) >= len(self._names)
        self._doubts = np.zeros((inputs.size,) * 2)

    def first(self, starts: Sequence[Floats]) -> Trial:
        for values in starts[:-1]:
            with suppress(ValueError, ConvergenceError):
                return self._try(values, None)
        try:
            return self._try(starts[-1], None)
        except ValueError as failure:
            first = ", ".join(f"{value:g}" for value in starts[-1][: len(self._names)])
            hint = f". Tanks start from {first}: initial_guess sets that"
            failure.args = (f"{failure}{hint * bool(first and not self._d_dt.rate)}",)
            raise

    def run(self, trial: Trial) -> Trial:
        progress, slopes, far = Progress(), trial.slopes, False
        # Those of another solve will do for a step, but not as a measure of round-off.
        round_off, storing = np.zeros(trial.values.size), None
        while True:
            missing, noise = np.abs(trial.missing), trial.readings.noise
            aim = _AIM * trial.terms + round_off + noise * bool(progress.history)
            scale = trial.terms + (round_off + noise) / _AIM + TINY
            progress.record(error := float((missing / scale).max()))
            enough = (missing <= _ENOUGH * trial.terms + 1e3 * round_off + noise).all()
            if (missing <= aim).all() or (enough and progress.idle > 1):
                return replace(self._conserving(trial, storing), slopes=slopes)
            if slopes is None or progress.idle > 1 or far:
                slopes = self._probed(trial, far=far)
            storing, supplying = self._own_slopes(trial, far=far)
            jacobian = storing - supplying - slopes
            round_off = 50 * EPSILON * (np.abs(supplying) + np.abs(slopes)) @ np.abs(trial.values)
            newton = partial(newton_step, jacobian, trial.values)
            step = (trial.values + (free := newton(trial.missing))).clip(*self._intervals)
            step -= trial.values
            stuck = not step.any() and not (missing <= aim + round_off + noise).all()
            if (stuck and far and not enough) or progress.idle > _PATIENCE:
                raise self._failure(trial, free, error, progress.history, stuck=stuck)
            if (far := stuck) or not step.any():
                continue
            # A flux of zero is still as uncertain as the terms that cancel in it.
            sizes = np.abs(trial.values) + self._measured * (np.abs(slopes) @ np.abs(trial.values))
            new = self._searched(trial, step, free * (not enough), sizes, newton)
            slopes, trial = self._updated(slopes, trial, new, sizes), new

    def check_determined(self, trial: Trial) -> None:
        """Warn if other values would be as steady."""

        def singular(slopes: Floats) -> bool:
            own = self._own_slopes(trial, far=False)[1]
            doubts = self._doubts + _CHEAP_PROBE / 10 * (np.abs(own) + np.abs(slopes))
            return is_singular(own + slopes, doubts)

        suspect = trial.slopes is None or singular(trial.slopes)
        if suspect and singular(self._probed(trial, far=False)):
            warn(
                "The steady equations do not determine the tanks' values, as when nothing enters "
                "or leaves. This is one of many solutions, with an arbitrary total amount. Step "
                "in time from the amounts that you have, or replace one tank's equation by a "
                "constraint on the total",
                UserWarning,
            )

    def _try(self, values: Floats, last: Trial | None) -> Trial:
        own = self._terms.read(values)
        if last is not None and (values == last.values)[self._inputs].all():
            solved, readings = last.solved, last.readings
        else:
            solved = self._solve(last.solved if last else None)
            readings = self._meters(solved)
        kept, terms = self._terms.kept(values, own, self._d_dt)
        return Trial(values, solved, own, readings, kept - readings.values, terms + readings.terms)

    def _searched(
        self,
        old: Trial,
        step: Floats,
        free: Floats,
        usual: Floats,
        newton: Callable[[Floats], Floats],
    ) -> Trial:
        """Along the step. Measuring by Newton's next step leaves the equations' units out of it."""

        sizes = usual + np.abs(free) + TINY

        def left(new: Trial) -> float:
            following = newton(new.missing * (np.abs(new.missing) > new.readings.noise))
            return float(following @ (free / sizes / sizes) / (np.sum((free / sizes) ** 2) + TINY))

        return searched(partial(self._try, last=old), old.values, step, left)

    def _updated(self, slopes: Floats, old: Trial, new: Trial, usual: Floats) -> Floats:
        """Broyden's update, in units of each value's own size."""
        step = (new.values - old.values) * self._inputs
        shares = step / (sizes := usual + np.abs(step) + TINY)
        change = new.readings.values - old.readings.values - slopes @ step
        change *= np.abs(change) > old.readings.noise + new.readings.noise
        return slopes + np.outer(change, shares / sizes) / (shares @ shares + TINY)

    def _expected(self, trial: Trial) -> Floats:
        """About how far each value has to go, where a volume tells. An empty tank needs that."""
        holding = self._terms.storing(trial.values, trial.own, np.zeros(1), self._d_dt).diagonal()
        return np.abs(trial.missing) / np.where(holding > 0, holding, np.inf)

    def _probed(self, trial: Trial, *, far: bool) -> Floats:
        """The slopes of the readings."""
        slopes, expected = np.zeros(self._doubts.shape), self._expected(trial)

        def change(values: Floats) -> tuple[Floats, Floats]:
            new, old = self._try(values, trial).readings, trial.readings
            return new.values - old.values, new.noise + old.noise + _AIM * old.terms

        for k in np.flatnonzero(self._inputs):
            where = trial.values, k, self._intervals, expected[k]
            slopes[:, k], self._doubts[:, k] = slope(change, *where, _PROBE, far=far)
        return slopes

    def _own_slopes(self, trial: Trial, *, far: bool) -> tuple[Floats, Floats]:
        """Those of the time derivatives, and of the sources."""
        holds, expected = self._terms.holds, self._expected(trial)
        slopes = np.zeros(holds.shape)

        def change(rows: Mask, values: Floats) -> tuple[Floats, Floats]:
            old = trial.own[rows]
            return self._terms.read(values, rows)[rows] - old, 1e3 * EPSILON * np.abs(old)

        for k in np.flatnonzero(holds.any(axis=(0, 1))):
            where, rows = (trial.values, k, self._intervals, expected[k]), holds[..., k]
            found = slope(partial(change, rows), *where, _CHEAP_PROBE, far=far, every=True)
            slopes[rows, k] = found[0]
        return self._terms.storing(trial.values, trial.own, slopes[0], self._d_dt), slopes[1]

    def _conserving(self, trial: Trial, storing: Floats | None) -> Trial:
        """With the values at which each tank has got exactly what its walls have lost."""
        if not self._d_dt.rate:
            return trial
        if storing is None or self._terms.holds[0].any():
            storing = self._own_slopes(trial, far=False)[0]
        if (falls := storing.diagonal() < 0).any():
            name = self._names[falls.argmax()]
            raise ValueError(f"What the tank {name!r} stores must not fall as its value rises")
        holds = np.flatnonzero(storing.diagonal())
        change, values = np.zeros(trial.values.size), trial.values
        change[holds] = newton_step(
            storing[np.ix_(holds, holds)], values[holds], trial.missing[holds]
        )
        # A tank that is tiny beside its walls would magnify their round-off too much.
        close = np.abs(change) <= _MAGNIFIED * np.abs(values)
        return replace(trial, values=(values + change * close).clip(*self._intervals), seen=values)

    def _failure(
        self, trial: Trial, step: Floats, error: float, history: list[float], *, stuck: bool
    ) -> Exception:
        system, (lower, upper), values = self._terms.system, self._intervals, trial.values
        step = np.where(step == 0, -trial.missing, step)
        if (leaves := ((values == lower) & (step < 0)) | ((values == upper) & (step > 0))).any():
            tank = system.tanks[leaves.argmax()]
            return NoRoomError(
                f"The tank {tank.unknown.name!r} would have to leave its bounds {tank.bounds}. "
                "Check its source and its walls"
            )
        k = int(np.abs(trial.missing / (trial.terms + TINY)).argmax())
        if not stuck or not self._names:
            return ConvergenceError(
                f"The tanks, or the numbers from through and total, balance only to {error:.1e}. "
                "There may be no solution. Try a smaller time step or another initial_guess, and "
                "smooth any data that jumps with one of them, or end the run there with until",
                history,
            )
        kinds = self._terms.kinds
        k = k if k < len(kinds) else kinds.index("constraint") if "constraint" in kinds else 0
        if kinds[k] == "constraint":
            return _UnmetError(
                f"The constraint {self._names[k]!r} cannot be met: what it gains does not depend "
                "on its value here. Some datum has to hold it; if one does, try another start"
            )
        if self._d_dt.rate:
            return ConvergenceError(
                f"The balance of the tank {self._names[k]!r} is lost in the round-off of its "
                "terms. Make one tank of two that exchange so fast"
            )
        return ValueError(
            f"The tank {self._names[k]!r} has no steady state: what it gains does not depend on "
            "its value"
        )


class _UnmetError(ConvergenceError, ValueError):
    """A constraint has no effect: by a slip, or since the step asks for more than there is."""
