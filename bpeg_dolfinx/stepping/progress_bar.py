"""Showing how far a run has come: as a bar on a terminal, and otherwise as a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from mpi4py import MPI

_FIRST_SECONDS, _LONGEST_SECONDS = 2.0, 120.0
"""The wait for the first output. Each next line waits twice as long, up to the second figure."""

DataRange = Callable[[float, float], object]


@contextmanager
def progress(comm: MPI.Comm, start: float, end: float, *, show: bool) -> Iterator[DataRange]:
    """Yields a function that takes the time reached and the step's size. Only rank 0 writes."""
    if not (show and comm.rank == 0 and sys.stderr is not None):
        yield lambda t, dt: None
    elif not sys.stderr.isatty():
        yield _Lines(end)
    else:
        from tqdm import tqdm

        layout = "{percentage:3.0f}% |{bar}| {desc} [{elapsed}<{remaining}]"
        with tqdm(total=1.0, bar_format=layout, delay=_FIRST_SECONDS) as bar:

            def reach(t: float, dt: float) -> None:
                bar.set_description_str(f"t = {t:.4g}, dt = {dt:.3g}", refresh=False)
                bar.update(min((t - start) / (end - start), 1 - 1e-12) - bar.n)

            yield reach


class _Lines:
    """For `mpirun` and for logs. The time left is at the pace since the last line.

    The first step sets no pace, because it compiles the forms.
    """

    def __init__(self, end: float) -> None:
        self._end, self._wait = end, _FIRST_SECONDS
        self._last: tuple[float, float] | None = None

    def __call__(self, t: float, dt: float) -> None:
        now = time.monotonic()
        then, before = self._last = self._last or (now, t)
        if t > before and now - then >= self._wait:
            seconds = min((self._end - t) * (now - then) / (t - before), 1e9)
            left = timedelta(seconds=round(seconds))
            line = f"bpeg  t = {t:.6g} of {self._end:.6g}, dt = {dt:.3g}, about {left} left"
            print(line, file=sys.stderr, flush=True)
            self._last, self._wait = (now, t), min(2 * self._wait, _LONGEST_SECONDS)
