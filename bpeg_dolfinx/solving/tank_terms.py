"""The terms of the tanks' equations that need no solve: what they store, and their sources.

A `through` or a `total` is a tank with no volume, whose source is minus its value. Everything
here is collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.model.admissible import as_interval
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Mask, largest
from bpeg_dolfinx.sampling.sampler import on_one_cell
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.topology.grid import Grid


class TimeDerivative(NamedTuple):
    """It is `rate (value - old)` times each tank's volume, or `rate (storage - old)`."""

    rate: float = 0.0
    old: Floats | float = 0.0


STEADY = TimeDerivative()


class TankTerms:
    """Arrays have the tanks, and then the measured numbers.

    Attributes:
        data: For each tank, its volume or its storage, and its source.
        kinds: What a checkpoint calls each tank's equation.
        holds: Whether the first or the second of a row's `data` holds each value.
    """

    def __init__(
        self, system: ResolvedSystem, grid: Grid, storages: Sequence[Datum | None]
    ) -> None:
        self.system, self._comm, count = system, grid.comm, len(system.values)
        pairs = zip(system.tank_data, storages, strict=True)
        self.data = [[storage or volume, source] for (volume, source), storage in pairs]
        self.kinds = [_kind(first) for first, _ in self.data]
        self._samplers = [[on_one_cell(grid, datum) for datum in pair] for pair in self.data]
        self._stores = np.zeros(count, dtype=bool)
        self._stores[: len(storages)] = [storage is not None for storage in storages]
        self.holds = np.zeros((2, count, count), dtype=bool)
        self.holds[1] = np.eye(count)
        for k, pair in enumerate(self.data):
            self.holds[:, k] = [[datum.holds(v) for v in system.values] for datum in pair]
        self._volumes: list[list[float]] = []

    def intervals(self) -> Floats:
        """The lower bounds and the upper bounds."""
        ends = [tank.bounds for tank in self.system.tanks] + [None] * len(self.system.measured)
        return np.array([as_interval(bounds or (None, None)) for bounds in ends]).T

    def set(self, values: Floats) -> None:
        """Let the data see these."""
        for constant, value in zip(self.system.values, values, strict=True):
            constant.value = value

    def read(self, values: Floats, only: Mask | None = None) -> Floats:
        """The volumes or storages, and the sources: all of them, or `only` some."""
        self.set(values)
        found = np.array([0 * values, -values])
        for k, pair in enumerate(self._samplers):
            for j, sampler in enumerate(pair):
                if only is None or only[j, k]:
                    found[j, k] = largest(self._comm, sampler())
        return found

    def level(self, values: Floats) -> Floats:
        """What the time derivative is of, for each tank: its value, or its storage."""
        stored = self.read(values, np.array([self._stores, 0 * self._stores]))[0]
        return np.where(self._stores, stored, values)

    def kept(self, values: Floats, read: Floats, d_dt: TimeDerivative) -> tuple[Floats, Floats]:
        """What each tank keeps beyond its source, and the sum of the magnitudes in that."""
        factor = d_dt.rate * np.where(self._stores, 1.0, read[0])
        level = np.where(self._stores, read[0], values)
        sizes = factor * (np.abs(level) + np.abs(d_dt.old)) + np.abs(read[1])
        return factor * (level - d_dt.old) - read[1], sizes

    def storing(self, values: Floats, read: Floats, slopes: Floats, d_dt: TimeDerivative) -> Floats:
        """The derivative of the time derivative, from the `slopes` of the volumes or storages."""
        factors = np.where(self._stores, 1.0, values - d_dt.old)
        return d_dt.rate * (np.diag(read[0] * ~self._stores) + factors[:, None] * slopes)

    def note_volumes(self) -> None:
        """Remember what the volumes are made of at the start of a run."""
        self._volumes = self._volume_inputs()

    def check_volumes(self) -> None:
        """Warn of one that has changed since, other than with its own tank's value."""
        for tank, then, now in zip(
            self.system.tanks, self._volumes, self._volume_inputs(), strict=True
        ):
            if then != now:
                name = tank.unknown.name
                warn(
                    f"The volume of the tank {name!r} has changed. It multiplies d({name})/dt, so "
                    f"the amount volume * {name} is not conserved. To conserve it, give the "
                    f"TimeStepper storage={{{name}: volume * {name}}}",
                    UserWarning,
                )

    def _volume_inputs(self) -> list[list[float]]:
        found = []
        for (volume, _), value in zip(self.data, self.system.values, strict=False):
            inputs = [volume.constant] if volume.constant is not None else volume.inputs
            others = [c for c in inputs if c is not value and volume.role.name == "volume"]
            found.append([float(c.value.sum()) for c in others])
        return found


def _kind(stored: Datum) -> str:
    if stored.role.name == "storage":
        return "tank with a storage"
    return "constraint" if stored.absent else "tank"
