"""Ctrl-C, delivered on all ranks at once and at a point where nothing is half done."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from types import FrameType

from mpi4py import MPI

from bpeg_dolfinx.parallel.collective import anywhere

_pending: list[int] = []


def _note(number: int, _: FrameType | None) -> None:
    if _pending:
        _pending.clear()
        raise KeyboardInterrupt
    _pending.append(number)


def check(comm: MPI.Comm) -> None:
    """Raise `KeyboardInterrupt` on all ranks if one has been held back on any. Collective."""
    if anywhere(comm, bool(_pending)):
        _pending.clear()
        raise KeyboardInterrupt


@contextmanager
def held_back(comm: MPI.Comm) -> Iterator[None]:
    """Keep Ctrl-C for the next `check`, or for the block's end. A second one arrives at once.

    Inside PETSc it would pass for a solver's failure, and on several ranks it would catch each in
    another collective call. A handler that the user has set is left alone. Collective.
    """
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, _note)
    try:
        yield
        check(comm)
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            if _pending:
                _pending.clear()
                raise KeyboardInterrupt


def made_whole[**P](init: Callable[P, None]) -> Callable[P, None]:
    """Hold Ctrl-C back in an `__init__` whose first argument is a mesh, or has one."""

    @wraps(init)
    def held(*arguments: P.args, **named: P.kwargs) -> None:
        first = arguments[1] if len(arguments) > 1 else named.get("problem", named.get("mesh"))
        comm = getattr(getattr(first, "mesh", first), "comm", None)
        with held_back(comm) if isinstance(comm, MPI.Comm) else nullcontext():
            init(*arguments, **named)

    return held
