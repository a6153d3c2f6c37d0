"""Reductions, and errors that every rank raises together. Everything here is collective."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
    return float(reduce(comm, np.sum(np.asarray(values)))[0])


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The largest entry on any rank: -inf if there is none, +inf if one is NaN."""
    local = np.max(np.asarray(values, dtype=np.float64), initial=-np.inf)
    return float(reduce(comm, np.inf if np.isnan(local) else local, MPI.MAX)[0])


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The smallest entry on any rank: +inf if there is none, -inf if one is NaN."""
    return -largest(comm, -np.min(np.asarray(values, dtype=np.float64), initial=np.inf))


def max_norm(comm: MPI.Comm, values: Floats) -> float:
    """The largest magnitude on any rank: 0 if there is none, +inf if one is NaN."""
    return largest(comm, [np.max(values, initial=0.0), -np.min(values, initial=0.0)])


def anywhere(comm: MPI.Comm, condition: ArrayLike) -> bool:
    """Whether any entry is true on any rank."""
    return total(comm, np.any(condition)) > 0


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
