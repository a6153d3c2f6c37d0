from mpi4py import MPI

import pytest


def pytest_addoption(parser):
    parser.addoption("--every-count", action="store_true", help="ignore the ranks marker")


def pytest_collection_modifyitems(config, items):
    size = MPI.COMM_WORLD.size
    for item in items:
        counts = item.get_closest_marker("ranks")
        if size > 1 and item.get_closest_marker("serial"):
            item.add_marker(pytest.mark.skip(reason="runs on one rank only"))
        elif counts and size not in counts.args and not config.getoption("--every-count"):
            item.add_marker(pytest.mark.skip(reason=f"runs on {counts.args} ranks, to save time"))


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
