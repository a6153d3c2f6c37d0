"""A resumed run equals an unbroken one, and nothing is lost on the way."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
import xml.etree.ElementTree as ET
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import support
from mesh_files import held_open, write
from resumable import CHOSEN, TIMES, carried, heated, mixture, vessel
from run_tests import ENVIRONMENT, MPIRUN
from support import COMM, integral

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.slow, pytest.mark.ranks(1, 2)]

HERE = Path(__file__).parent
POINTS = np.random.default_rng(0).random((30, 2))


def figures(result):
    solutions = result.values() if isinstance(result, bpeg.SystemSolution) else [result]
    points = POINTS[:, : next(iter(solutions)).u.function_space.mesh.geometry.dim]
    return [
        result.t,
        *(
            v
            for s in solutions
            for v in (*s.at(points), s.boundary_flux(), s.report.bounds[1] or 0)
        ),
    ]


@pytest.fixture(scope="module")
def others():
    """All ranks but the last; `None` on that one, unless it is the only one."""
    comm = COMM.Split(COMM.rank == COMM.size - 1 and COMM.size > 1)
    return comm if COMM.rank < max(COMM.size - 1, 1) else None


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (heated, CHOSEN),
        (mixture, CHOSEN),
        (heated, {"scheme": "bdf2"}),
        (carried, {"scheme": "bdf2"}),
    ],
    ids=["chosen", "system", "bdf2", "blended"],
)
def test_a_resumed_run_equals_an_unbroken_one_on_other_ranks(make, options, others, folder):
    """From n - 1 ranks to n, and from there to 1."""
    unbroken = make(MPI.COMM_SELF, **options)
    for t, comm in ((0.1, others), (0.4, COMM), (0.5, MPI.COMM_SELF)):
        expected = [figures(result) for result in unbroken.run(t)]
        if comm is not None:
            stepper = make(comm, **options)
            if t > 0.1:
                stepper.load(folder / "state.h5")
            found = [figures(result) for result in stepper.run(t)]
            assert np.array(found) == pytest.approx(np.array(expected), abs=1e-9)
            assert stepper.dt == unbroken.dt
            if t < 0.5:
                stepper.save(folder / "state.h5")
        COMM.barrier()


@pytest.mark.parametrize("options", [{"gamma": 10}, {}], ids=["paper", "ours"])
def test_saving_before_the_first_step_and_changing_the_scheme(options, folder):
    first, second = heated(**options), heated(**options)
    first.save(folder / "start.h5")
    expected = figures(first.step())
    first.save(folder / "later.h5")
    second.load(folder / "later.h5")
    assert figures(second.step()) == pytest.approx(figures(first.step()), abs=1e-9)
    second.load(folder / "start.h5")
    assert figures(second.step()) == pytest.approx(expected, abs=1e-9)
    other = heated(scheme="bdf2", **options)
    other.load(folder / "later.h5")
    assert [other.order for _ in other.run(0.06)] == [1, 2]


def test_version_1_still_loads():
    """The file holds `mixture(**CHOSEN)` at t = 0.1, saved on two ranks. Never write it again."""
    stepper = mixture(**CHOSEN)
    stepper.load(HERE / "checkpoints/version1.h5")
    assert (stepper.t, stepper.order) == (0.1, 2)
    result = stepper.step()
    a, b = (result[name].u for name in ("a", "b/β"))
    assert stepper.order == 2 and result["a"].report.lumped
    stored = integral(a + b + b**2, a.function_space.mesh, support.AT_VERTICES)
    assert stored == pytest.approx(0.5, rel=1e-10)
    # That run had no finite volumes, and the first steps leave their mark on so coarse a mesh.
    (unbroken,) = mixture(**CHOSEN, monotone=False).run(result.t, times=[result.t])
    assert figures(result) == pytest.approx(figures(unbroken), abs=0.01)


@pytest.mark.ranks(1, 2, 3)
def test_version_1_with_its_optional_datasets_still_loads():
    """The file holds `vessel(**CHOSEN)` at t = 0.3, on the way to 0.6. Never write it again."""
    stepper = vessel(**CHOSEN)
    stepper.load(HERE / "checkpoints/version1_materials.h5")
    assert stepper.t == 0.3
    (result,), (unbroken,) = (s.run(0.6, times=[0.6]) for s in (stepper, vessel(**CHOSEN)))
    c, held = result["c"].u, result["held"].u
    stored = integral(c + held + held**2, c.function_space.mesh, support.AT_VERTICES)
    assert stored + result["gas"].value == pytest.approx(1 + 0.6**2, rel=2e-3)
    for name in ("c", "held"):
        expected = unbroken[name].at([0.2, 0.6, 1.0])
        assert result[name].at([0.2, 0.6, 1.0]) == pytest.approx(expected, rel=0.02)


@pytest.mark.ranks(1, 2, 3)
def test_a_file_that_does_not_fit_leaves_the_stepper_as_it_was(folder):
    stepper, twin, good = heated(), heated(), folder / "good.h5"
    for each in (stepper, twin):
        each.step()
    heated().save(good)
    heated(n=5).save(folder / "coarser.h5")
    mixture().save(folder / "system.h5")
    data = good.read_bytes()

    def edited(change):
        def save(path):
            shutil.copy(good, path)
            with h5py.File(path, "r+") as file:
                change(file)

        return save

    middle = data.index(np.float64(1 / 6).tobytes())
    for name, content, cause in [
        ("absent.h5", None, "does not exist"),
        ("coarser.h5", None, "another mesh, of 50 cells"),
        ("system.h5", None, r"has the unknowns \['a'"),
        ("cut.h5", data[: len(data) // 2], "cut short"),
        ("empty.h5", b"", "no checkpoint"),
        ("flipped.h5", data[:middle] + b"?" + data[middle + 1 :], "damaged"),
        ("foreign.h5", edited(lambda file: file.attrs.pop("format")), "no checkpoint"),
        ("later.h5", edited(lambda file: file.attrs.update(version=2)), "version 2.*update"),
        ("lacking.h5", edited(lambda file: file.pop("dt")), "lacks 'dt'"),
        ("moved.h5", edited(lambda file: file["mesh/points"].__setitem__(0, 0.01)), "another mesh"),
    ]:
        with pytest.raises(ValueError, match=f"{name}': .*{cause}"):
            stepper.load(folder / name if content is None else write(folder / name, content))
    assert figures(stepper.step()) == figures(twin.step())


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("where", ["this", "another"])
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_checkpoint_that_is_open_elsewhere_is_loaded_and_replaced(mode, where, folder):
    first, second, path = heated(), heated(), folder / "state.h5"
    first.step()
    first.save(path)
    with held_open(path, mode, where):
        second.load(path)
        assert figures(second.step()) == pytest.approx(figures(first.step()), abs=1e-9)
        second.save(path)
        first.load(path)
    assert first.t == 0.04


def test_a_full_disk_leaves_the_last_checkpoint_whole(folder, monkeypatch):
    stepper, path = heated(), folder / "state.h5"
    stepper.save(path)
    before = path.read_bytes()
    stepper.step()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"state\.h5': No space left"):
        stepper.save(path)
    assert path.read_bytes() == before and not list(folder.glob(".*"))


def read_series(path):
    """Each time, with the values at each point of each cell in a fixed order."""
    steps = {}
    for entry in ET.parse(path).iter("DataSet"):
        joined = path.parent / entry.get("file")
        pieces = [
            meshio.read(joined.parent / p.get("Source")) for p in ET.parse(joined).iter("Piece")
        ]
        rows = np.vstack([np.column_stack([p.points, p.point_data["u"]]) for p in pieces])
        assert float(entry.get("timestep")) not in steps
        steps[float(entry.get("timestep"))] = rows[np.lexsort(rows.T[:3])][:, 3]
    return steps


def test_appending_keeps_the_past_and_replaces_the_rest(folder):
    stepper, path = heated(), folder / "series.pvd"
    with bpeg.TimeSeries(path, append=True) as series:
        for solution in stepper.run(0.1):
            series.write(solution)
            if solution.t == 0.04:
                stepper.save(folder / "state.h5")
    before = read_series(path)
    stepper.load(folder / "state.h5")
    bpeg.TimeSeries(path, append=True).write(stepper.step(0.05))
    after = read_series(path)
    assert list(after) == [0.02, 0.04, 0.09] and np.array_equal(after[0.04], before[0.04])
    assert len(list(folder.glob("series_data/*.pvtu"))) == 3
    with pytest.raises(OSError, match="no time series"):
        bpeg.TimeSeries(write(folder / "notes.pvd", "notes"), append=True).write(solution)
    assert (folder / "notes.pvd").read_text() == "notes"


def descendants(pid):
    children = [
        int(c)
        for task in Path(f"/proc/{pid}/task").iterdir()
        for c in (task / "children").read_text().split()
    ]
    return [pid, *(own for child in children for own in descendants(child))]


@pytest.mark.serial
@pytest.mark.skipif(not Path("/proc/thread-self/children").exists(), reason="needs Linux's /proc")
def test_a_run_that_is_killed_again_and_again_writes_the_same_series(folder):
    command, random = (
        [MPIRUN, "-n", "2", sys.executable, HERE / "resumable.py", folder],
        np.random.default_rng(1),
    )
    for lines in random.integers(3, 8, size=3):
        with subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE) as process:
            assert all(process.stdout.readline() for _ in range(lines))
            victims = descendants(process.pid)
            time.sleep(random.uniform(0, 0.03))
            for pid in victims:
                os.kill(pid, signal.SIGKILL)
        assert 0 < len(read_series(folder / "series.pvd")) < len(TIMES) - 1
    subprocess.run(command, env=ENVIRONMENT, check=True, timeout=120, stdout=subprocess.DEVNULL)
    with bpeg.TimeSeries(folder / "unbroken.pvd") as series:
        for solution in heated(**CHOSEN).run(TIMES[-1], times=TIMES):
            series.write(solution)
    resumed, unbroken = read_series(folder / "series.pvd"), read_series(folder / "unbroken.pvd")
    assert list(resumed) == list(unbroken) == list(TIMES[1:])
    assert max(abs(resumed[t] - unbroken[t]).max() for t in resumed) < 1e-9
