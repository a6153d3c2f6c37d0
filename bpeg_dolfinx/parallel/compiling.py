"""Compiling UFL, even if an earlier run was killed while it did the same."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from bpeg_dolfinx.parallel.collective import anywhere

UNROUNDED = {"table_rtol": 1e-14, "table_atol": 1e-14}
"""FFCx would round basis values within 1e-6 of 1, and so read data just outside the cell."""

_ABANDONED_SECONDS = 30.0


def compiled[T](comm: MPI.Comm, make: Callable[[dict[str, float]], T]) -> T:
    """`make(form compiler options)`. Collective.

    FFCx locks a form in its cache while it compiles. If that process is killed, every later run
    waits for it in vain and then fails, so we remove a lock that has grown old.
    """
    while True:
        try:
            return make(dict(UNROUNDED))
        except (RuntimeError, TimeoutError) as error:
            lock = re.search(r"timed out.* remove (.*\.c)\)", str(error))
            if not anywhere(comm, lock is not None):
                raise
            if lock is not None:
                with suppress(FileNotFoundError):
                    if abs(time.time() - Path(lock[1]).stat().st_mtime) > _ABANDONED_SECONDS:
                        Path(lock[1]).unlink()
