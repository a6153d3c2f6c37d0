"""Reductions, and errors that every rank raises together. Everything here is collective."""

import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpeg_dolfinx.errors import warn

_PATIENCE_SECONDS = 20.0

TINY = 1e-290
"""Stands for zero in a divisor. It is no tolerance: any other number in any units is larger."""

Floats = NDArray[np.floating]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]


def reduce(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Floats:
    """Combine one short array a rank, entry by entry."""
    result = np.array(values, dtype=np.float64, ndmin=1)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    local = float(np.add.reduce(values, None))
    return local if comm.size == 1 else float(reduce(comm, local)[0])


def _greatest(comm: MPI.Comm, local: float) -> float:
    local = float(local) if local == local else np.inf
    return local if comm.size == 1 else float(reduce(comm, local, MPI.MAX)[0])


# On small arrays, finding the place of an extreme is several times faster than reducing to it.
def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest entry on any rank: -inf if there is none, +inf if one is NaN."""
    array = np.asarray(values)
    return _greatest(comm, array.item(array.argmax()) if array.size else -np.inf)


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The smallest entry on any rank: +inf if there is none, -inf if one is NaN."""
    array = np.asarray(values)
    return -_greatest(comm, -array.item(array.argmin()) if array.size else -np.inf)


def max_norm(comm: MPI.Comm, values: Floats) -> float:
    """The largest magnitude on any rank: 0 if there is none, +inf if one is NaN."""
    ends = (values.item(values.argmax()), -values.item(values.argmin())) if values.size else (0, 0)
    return _greatest(comm, max(ends))


def row_maxima(comm: MPI.Comm, values: Floats) -> Floats:
    """The largest entry of each row on any rank, as a column: at least 0, and +inf for a NaN."""
    found = [row.item(row.argmax()) if row.size else 0.0 for row in values]
    maxima = np.array([v if v > 0 else 0.0 if v == v else np.inf for v in found])[:, None]
    return maxima if comm.size == 1 else reduce(comm, maxima, MPI.MAX)


def anywhere(comm: MPI.Comm, condition: ArrayLike) -> bool:
    """Whether any entry is true on any rank."""
    found = condition if isinstance(condition, bool) else bool(np.count_nonzero(condition))
    return found if comm.size == 1 else total(comm, found) > 0


def meet(comm: MPI.Comm, complaint: str) -> None:
    """Wait for all ranks. If that takes long, say why it may be for ever, and go on waiting."""
    if comm.size > 1 and not _completes(request := comm.Ibarrier()):
        warn(complaint, RuntimeWarning)
        request.Wait()


def first_failure(comm: MPI.Comm, failure: str | None) -> str | None:
    """The lowest rank's failure, after a call that may fail while it communicates.

    The other ranks may then never return from that call, and nothing but an abort can end them.
    """
    if comm.size == 1:
        return failure
    first = np.array([comm.size if failure is None else comm.rank])
    request = comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
    if failure is not None and not _completes(request):
        message = f"Stopping all ranks: rank {comm.rank} failed, and others wait for it. {failure}"
        print(message, file=sys.stderr, flush=True)
        comm.Abort(1)
    request.Wait()
    return None if first[0] == comm.size else comm.bcast(failure, root=int(first[0]))


def _completes(request: MPI.Request) -> bool:
    started = time.monotonic()
    while not request.Test():
        if time.monotonic() - started > _PATIENCE_SECONDS:
            return False
        time.sleep(0)
    return True


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. It must not fail before it communicates."""
    error: BaseException | None = None
    try:
        yield
    except BaseException as caught:
        if comm.size == 1:
            raise
        error = caught
    first = smallest(comm, np.inf if error is None else comm.rank)
    if first < np.inf:
        shared = comm.bcast(_portable(error) if comm.rank == first else None, root=int(first))
        try:
            raise error if error is not None and comm.rank == first else shared
        finally:
            # The traceback holds this frame: without this, a cycle would leave the freeing of
            # MPI objects to the garbage collector, which runs at different times on each rank.
            del error, shared


def _portable(error: BaseException | None) -> object:
    """The error itself if it survives pickling, otherwise its text in a RuntimeError."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def check_same(comm: MPI.Comm, name: str, values: Floats) -> None:
    """Refuse an argument that differs between the ranks."""
    if anywhere(comm, not np.array_equal(comm.bcast(values), values)):
        raise ValueError(f"{name} must be the same on every rank")
