"""Counting iterations, and showing progress on long solves."""

import sys
import time
from collections import Counter
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.parallel import interrupts
from bpeg_dolfinx.parallel.collective import smallest, together

MonitorOption = bool | Callable[[str, int, float], object] | None

_QUIET_SECONDS = 10.0
_SECONDS_BETWEEN_LINES = 2.0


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

    def start(self) -> None:
        """Begin a solve."""
        self.counts: Counter[str] = Counter()
        self.restart_clock()

    def restart_clock(self) -> None:
        """Stay quiet for a while, as at the start of a solve."""
        self._started, self._next_line = time.monotonic(), _QUIET_SECONDS

    def __call__(self, stage: str, error: float) -> None:
        """Record an iteration and its relative error. Collective."""
        self.counts[stage] += 1
        interrupts.check(self._comm)
        if self._caller < np.inf:
            with together(self._comm):
                if self._comm.rank == self._caller and callable(option := self._option):
                    # It may ask for a deferred flux, whose iterations must not call it again.
                    self._option = False
                    try:
                        option(stage, self.counts[stage], error)
                    finally:
                        self._option = option
        elif self._comm.rank == 0 and self._option is not False:
            elapsed = time.monotonic() - self._started
            if self._option or elapsed > self._next_line:
                self._next_line = elapsed + _SECONDS_BETWEEN_LINES
                line = f"bpeg {elapsed:7.2f} s  {stage:<10} {self.counts[stage]:4d}  {error:.2e}"
                print(line, file=sys.stdout if self._option else sys.stderr, flush=True)
