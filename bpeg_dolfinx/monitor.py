"""Counting iterations, and showing progress on long solves and runs."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.parallel import interrupts
from bpeg_dolfinx.parallel.collective import smallest, together

MonitorOption = bool | Callable[[str, int, float], object] | None

_QUIET_SECONDS = 10.0
_SECONDS_BETWEEN_LINES = 2.0
_BAR_DELAY_SECONDS = 2.0


class Monitor:
    """Receives every iteration of a solve, and passes it on once, on rank 0.

    Attributes:
        counts: The iterations of each stage since `start`.
    """

    def __init__(self, comm: MPI.Comm, option: MonitorOption) -> None:
        self._comm, self._option = comm, option
        # A function may be given on one rank alone, and is then called there.
        self._caller = smallest(comm, comm.rank if callable(option) else np.inf)
        self.start()

    def start(self) -> Counter[str]:
        """Begin a solve, and return its counts."""
        self.counts: Counter[str] = Counter()
        self._started = time.monotonic()
        self._next_line = _QUIET_SECONDS
        return self.counts

    def __call__(self, stage: str, error: float) -> None:
        """Record an iteration and its relative error. Collective."""
        self.counts[stage] += 1
        interrupts.check(self._comm)
        if self._caller < np.inf:
            with together(self._comm):
                if self._comm.rank == self._caller and callable(self._option):
                    self._option(stage, self.counts[stage], error)
        elif self._comm.rank == 0 and self._option is not False:
            elapsed = time.monotonic() - self._started
            if self._option or elapsed > self._next_line:
                self._next_line = elapsed + _SECONDS_BETWEEN_LINES
                line = f"bpeg {elapsed:7.2f} s  {stage:<10} {self.counts[stage]:4d}  {error:.2e}"
                print(line, file=sys.stdout if self._option else sys.stderr, flush=True)


@contextmanager
def progress_bar(
    comm: MPI.Comm, start: float, end: float, *, show: bool
) -> Iterator[Callable[[float], object]]:
    """Yields a function that takes the time reached. The bar is for rank 0, on a terminal."""
    if not (show and comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda t: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}% |{bar}| {desc} [{elapsed}<{remaining}]"
    with tqdm(total=1.0, bar_format=layout, delay=_BAR_DELAY_SECONDS) as bar:

        def reach(t: float) -> None:
            bar.set_description_str(f"t = {t:.4g}", refresh=False)
            bar.update(min((t - start) / (end - start), 1 - 1e-12) - bar.n)

        yield reach
