"""Keeping BLAS threads from competing with MPI ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread for a while. Our dense products are too thin to gain from more."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
