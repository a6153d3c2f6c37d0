"""Keeping BLAS threads from competing with MPI ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_libraries = cache(lambda: ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread for a while. Our dense products are too thin to gain from more."""
    limited = [(blas, count) for blas in _libraries() if (count := blas.num_threads) != 1]
    try:
        for blas, _ in limited:
            blas.set_num_threads(1)
        yield
    finally:
        for blas, count in limited:
            blas.set_num_threads(count)
