"""A ParaView time series that can be opened while the run goes on, or after it was killed."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Protocol, Self

from bpeg_dolfinx.io.files import PathLike, output_path
from bpeg_dolfinx.io.output.paraview import fields_of
from bpeg_dolfinx.io.output.pvd import Collection
from bpeg_dolfinx.parallel.collective import together


class _Step(Protocol):
    """What a series reads of a solution."""

    @property
    def t(self) -> float | None: ...


class TimeSeries:
    """Writes solutions to a `.pvd` file, one step at a time.

    The file is complete after every `write` and nothing is held open, so `with` is optional. The
    first `write` replaces earlier output at that path, unless it is to `append`.

    Args:
        path: Ends in `.pvd`. Missing folders are created.
        flux: Also write the flux.
        append: Keep the file's steps from before the first one that is written now.

    Example::

        with TimeSeries("results/heat.pvd") as series:
            for solution in stepper.run(1.0):
                series.write(solution)
    """

    def __init__(self, path: PathLike, *, flux: bool = False, append: bool = False) -> None:
        self._path = output_path(path, (".pvd",))
        self._flux, self._append = flux, append
        self._collection: Collection | None = None
        self._last_time = -math.inf

    def write(self, solution: _Step, t: float | None = None) -> None:
        """Append a step. If that fails the series stays as it was. Collective.

        Args:
            solution: The result of a solve or of a time step.
            t: Its time, later than the last one written. The default is `solution.t`, which a
                steady solution does not have.

        Raises:
            ValueError: The time is missing or out of order, or the path cannot be written (then
                also an OSError).
        """
        comm = next(iter(fields_of(solution, flux=False).values())).function_space.mesh.comm
        with together(comm):
            time = self._checked(solution.t if t is None else t)
        fields = fields_of(solution, flux=self._flux)
        if self._collection is None or self._last_time == -math.inf:
            keep_until = _resumed_time(solution, time) if self._append else None
            self._collection = Collection(comm.bcast(self._path), keep_until)
        self._collection.append(fields, time)
        self._last_time = time

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Nothing is left to write or to close."""

    def _checked(self, t: object) -> float:
        if t is None:
            raise ValueError("A steady solution has no time: call write(solution, t=...).")
        if not isinstance(t, Real):
            raise TypeError(f"t must be a number, not {type(t).__name__}.")
        time = float(t)
        if not math.isfinite(time):
            raise ValueError(f"t must be finite; got {time}.")
        # ParaView would draw two steps with one time on top of each other.
        if time <= self._last_time:
            raise ValueError(f"t must increase; got {time} after {self._last_time}.")
        return time


def _resumed_time(solution: _Step, t: float) -> float:
    """Where the step to `t` began, give or take round-off; or else just before `t`."""
    first = next(iter(solution.values())) if isinstance(solution, Mapping) else solution
    since = getattr(first, "_since", None) if solution.t == t else None
    return t - 4 * math.ulp(t) if since is None else since + 1e-6 * (t - since)
