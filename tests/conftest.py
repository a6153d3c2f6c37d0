import gc

from mpi4py import MPI

import pytest
from dolfinx import jit

# The meshes are small, and compiling takes longer than assembling.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
# FFCx makes millions of small objects.
gc.set_threshold(100_000)


def pytest_addoption(parser):
    parser.addoption("--every-count", action="store_true", help="run every test on any ranks")
    parser.addoption("--slow", action="store_true", help="run the slow tests, and no others")


def pytest_collection_modifyitems(config, items):
    """Only a test's marks say where it runs, and none may leave it with nowhere."""
    size, everywhere = MPI.COMM_WORLD.size, config.getoption("--every-count")
    named = config.args_source.name == "ARGS" or config.getoption("keyword")
    kept = []
    for item in items:
        if not (counts := ranks_of(item) & {1, 2, 3}):
            raise pytest.UsageError(f"{item.nodeid} would run on none of 1, 2 and 3 ranks")
        if 3 in counts and not named and is_slow(item, 2) == is_slow(item, 3):
            counts -= {2}  # Three ranks have the borders that two have, and more.
        in_turn = is_slow(item, size) == config.getoption("--slow")
        anywhere = everywhere and not item.get_closest_marker("serial")
        if (in_turn or named or everywhere) and (size in counts or anywhere):
            kept.append(item)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = kept


def is_slow(item, size):
    mark = item.get_closest_marker("ranks")
    return bool(item.get_closest_marker("slow") or (mark and size in mark.kwargs.get("slow", ())))


def ranks_of(item):
    mark = item.get_closest_marker("ranks")
    if mark is None or item.get_closest_marker("serial"):
        return {1}
    chosen = mark.kwargs.get("only")
    return set(mark.args) if chosen is None or item.callspec.id in chosen else {1}


@pytest.fixture(autouse=True, scope="module")
def free_communicators():
    """Tracebacks and closures hold meshes in cycles, and the collector has been slowed."""
    yield
    gc.collect()


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
