from collections import defaultdict
from zlib import crc32

from mpi4py import MPI

import pytest

SHARE = 5
"""Of a test's many parameters, every fifth runs on 2 ranks, and another fifth on 3."""


def pytest_addoption(parser):
    parser.addoption("--every-count", action="store_true", help="run every test on any ranks")


def pytest_collection_modifyitems(config, items):
    size, variants = MPI.COMM_WORLD.size, defaultdict(list)
    for item in items:
        variants[item.function].append(item)
    for item in items:
        counts, siblings = item.get_closest_marker("ranks"), variants[item.function]
        due = size in counts.args if counts else True
        if size > 1 and len(siblings) > 1 and not item.get_closest_marker("always"):
            turn = siblings.index(item) + crc32(item.function.__name__.encode())
            due &= turn % min(SHARE, len(siblings)) == size % 2
        if size > 1 and item.get_closest_marker("serial"):
            item.add_marker(pytest.mark.skip(reason="runs on one rank only"))
        elif not due and not config.getoption("--every-count"):
            item.add_marker(pytest.mark.skip(reason="runs on other numbers of ranks, to save time"))


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
