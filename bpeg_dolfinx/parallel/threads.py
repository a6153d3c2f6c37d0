"""Keeping the threads of BLAS and OpenMP from competing with MPI ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_libraries = cache(lambda: ThreadpoolController().lib_controllers)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit them to one thread for a while.

    Our dense products are too thin to gain from more. The OpenMP threads of PETSc's packages would
    spin on the other ranks' cores, which makes small solves twenty times slower.
    """
    limited = [(pool, count) for pool in _libraries() if (count := pool.num_threads) != 1]
    try:
        for pool, _ in limited:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in limited:
            pool.set_num_threads(count)
