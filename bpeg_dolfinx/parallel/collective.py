"""Reductions, and errors that every rank raises together. Everything here is collective."""

import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpeg_dolfinx.errors import warn

_PATIENCE_SECONDS = 20.0

Floats = NDArray[np.floating]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]


def reduce(comm: MPI.Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Floats:
    """Combine one short array a rank, entry by entry."""
    result = np.array(values, dtype=np.float64, ndmin=1)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def _combined(comm: MPI.Comm, value: float, op: MPI.Op) -> float:
    return value if comm.size == 1 else float(reduce(comm, value, op)[0])


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    return _combined(comm, float(np.asarray(values).sum()), MPI.SUM)


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest entry on any rank: -inf if there is none, +inf if one is NaN."""
    local = float(np.maximum.reduce(np.asarray(values, np.float64), None, initial=-np.inf))
    return _combined(comm, local if local == local else np.inf, MPI.MAX)


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The smallest entry on any rank: +inf if there is none, -inf if one is NaN."""
    local = float(np.minimum.reduce(np.asarray(values, np.float64), None, initial=np.inf))
    return _combined(comm, local if local == local else -np.inf, MPI.MIN)


def max_norm(comm: MPI.Comm, values: Floats) -> float:
    """The largest magnitude on any rank: 0 if there is none, +inf if one is NaN."""
    high = float(np.maximum.reduce(values, None, initial=0.0))
    local = max(high, -float(np.minimum.reduce(values, None, initial=0.0)))
    return _combined(comm, local if local == local else np.inf, MPI.MAX)


def anywhere(comm: MPI.Comm, condition: ArrayLike) -> bool:
    """Whether any entry is true on any rank."""
    return _combined(comm, float(np.asarray(condition).any()), MPI.SUM) > 0


def meet(comm: MPI.Comm, complaint: str) -> None:
    """Wait for all ranks. If that takes long, say why it may be for ever, and go on waiting."""
    if comm.size > 1:
        request, started = comm.Ibarrier(), time.monotonic()
        while not request.Test():
            if time.monotonic() - started > _PATIENCE_SECONDS:
                warn(complaint, RuntimeWarning)
                request.Wait()
            time.sleep(0)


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
