from mpi4py import MPI

import pytest


def pytest_collection_modifyitems(items):
    if MPI.COMM_WORLD.size > 1:
        for item in items:
            if item.get_closest_marker("serial"):
                item.add_marker(pytest.mark.skip(reason="runs on one rank only"))


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
