"""Runs pytest in serial and under mpirun, each run with a time limit.

Under mpirun only rank 0 prints, unless the run fails. The first failure on any rank ends that run,
because the other ranks would otherwise wait for it in their next collective call.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest


class AbortOnFailure:
    """A pytest plugin that reports a rank's first failure and then stops every rank."""

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            print(f"\nFAILED {report.nodeid}\n{report.longreprtext}")
            for title, text in report.sections:
                print(f"--- {title} ---\n{text}")
            abort()


def abort() -> None:
    """Stop all ranks, after a pause in which those that failed too can say so."""
    from mpi4py import MPI

    sys.stdout.flush()
    time.sleep(2)
    MPI.COMM_WORLD.Abort(1)


def run_as_rank(logs: Path, arguments: list[str]) -> None:
    """Be one rank of a parallel run."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank > 0:
        with (logs / f"rank {MPI.COMM_WORLD.rank}").open("w") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())
    # With pytest's shared default, the ranks would race to clear out old temporary folders.
    arguments = [f"--basetemp={logs}/tmp{MPI.COMM_WORLD.rank}", *arguments]
    if pytest.main(arguments, plugins=[AbortOnFailure()]) != 0:
        abort()


def launch(ranks: int, seconds: float, arguments: list[str]) -> bool:
    """Run the tests on that many ranks, and say whether they passed."""
    # The launcher must belong to the MPI that this interpreter's mpi4py uses.
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    environment = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}
    started = time.time()
    with tempfile.TemporaryDirectory() as logs:
        command = [sys.executable, "-m", "pytest", "--numprocesses=2", "--dist=worksteal"]
        if ranks > 1:
            command = [mpirun, "-n", str(ranks), sys.executable, "-u", __file__, "--logs", logs]
        with subprocess.Popen([*command, "-q", *arguments], env=environment) as process:
            try:
                if process.wait(seconds) == 0:
                    return True
            except subprocess.TimeoutExpired:
                print(f"\nStopped after the limit of {seconds:g} s.")
            finally:
                stop(process)
        for log in sorted(Path(logs).glob("rank *")):
            print(f"\n===== Output of {log.name} of {ranks} =====\n{log.read_text()}")
    forget_unfinished_forms(started, time.time())
    return False


def stop(process: subprocess.Popen[bytes]) -> None:
    """End a process, politely at first: mpirun passes SIGTERM on to its ranks."""
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()


def forget_unfinished_forms(since: float, until: float) -> None:
    """Remove the locks of compilations that were cut short, for which later runs would wait."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "fenics"
    for source in cache.glob("libffcx_*.c"):
        finished = source.with_suffix(".c.cached").exists()
        if not finished and since <= source.stat().st_mtime <= until:
            source.unlink(missing_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="Other arguments go to pytest.", allow_abbrev=False
    )
    parser.add_argument("--ranks", default="1,2,3", help="default: %(default)s")
    parser.add_argument("--limit", type=float, default=900, help="seconds a run; default: 900")
    parser.add_argument("--logs", type=Path, help=argparse.SUPPRESS)
    options, arguments = parser.parse_known_args()
    if options.logs is not None:
        run_as_rank(options.logs, arguments)
        return
    # Like `python -m pytest`, let the ranks import from the current folder.
    os.environ["PYTHONPATH"] = os.pathsep.join(
        filter(None, [os.getcwd(), os.environ.get("PYTHONPATH")])
    )
    forget_unfinished_forms(0.0, time.time() - 60)
    failed = []
    for ranks in options.ranks.split(","):
        print(f"\n===== Tests on {ranks} rank(s) =====", flush=True)
        if not launch(int(ranks), options.limit, arguments):
            failed.append(ranks)
    if failed:
        sys.exit(f"Tests failed on {' and '.join(failed)} rank(s).")


if __name__ == "__main__":
    main()
