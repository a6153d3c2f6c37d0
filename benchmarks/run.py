"""Measures us against our peers, and prints tables for docs/performance.md.

Every figure is a median over fresh processes, taken in turns so that all see the same machine.
The whole set takes about 40 minutes on two cores; `--quick` shrinks the meshes tenfold.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from subprocess import PIPE
from typing import Any

HERE = Path(__file__).parent
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
ONCE_SECONDS = 40
"""A method that takes longer than this is run once only."""

Result = dict[str, float]
Job = tuple[str, str, int, int]
"""The case, the method, the cells a side and the ranks."""

PLAIN, BOUNDED = ([f"{peer} {name}" for name in ("tuned", "hypre")] for peer in "AB")
BOTH_WAYS = ["A tuned", "A jacobi", "B tuned", "B jacobi"]
UNBLENDED, ASKING = "monotone=False", ["ours, flux", "ours, all walls", "ours, one wall"]
COMPARISONS = {
    "layer 1e-7": (708, [*BOTH_WAYS, "C", "FiPy"]),
    "layer 1e-3": (708, [*PLAIN, "A gamg", *BOUNDED]),
    "layer 3D": (56, BOTH_WAYS),
    "layer quads": (1000, [*BOTH_WAYS, "FiPy"]),
    "convection": (354, ["A ilu", "B ilu"]),
    "hollow 100": (360, [*PLAIN, "A icc", "B hypre"]),
    "hollow 1000": (360, [*PLAIN, "A icc", "B hypre"]),
    "pulse 1e-2": (354, [*PLAIN, "A jacobi", UNBLENDED]),
    "pulse 1e-4": (354, [*PLAIN, "A jacobi", UNBLENDED, *ASKING]),
    "pulse, carried": (354, ["A ilu", "A gmres", UNBLENDED, "fct", "fct, flux"]),
    "pulse, new velocity": (354, ["A ilu", "A gmres", "fct"]),
}


FASTEST_PLAIN = {"layer 1e-7": "A jacobi", "layer 1e-3": "A hypre", "layer 3D": "A jacobi"}
FASTEST_PLAIN["pulse, carried"] = "A gmres"


class Bench:
    """Runs jobs, each in a process of its own."""

    def __init__(self, repeats: int, limit: float, quick: bool, case: str) -> None:
        self.repeats, self.limit, self.quick, self.case = repeats, limit, quick, case

    def size(self, case: str, n: int) -> int:
        if not self.quick:
            return n
        step = 9 if case.startswith("hollow") else 8
        return step * round(n / 10 ** (1 / 3 if "3D" in case else 1 / 2) / step)

    def medians(self, jobs: list[Job], repeats: int = 0, check: bool = False) -> list[Result]:
        """With `check`, a job's first run measures bounds and balance after taking its time."""
        runs: list[list[Result]] = [[] for _ in jobs]
        for repeat in range(repeats or self.repeats):
            for job, results in zip(jobs, runs, strict=True):
                if repeat == 0 or results[0]["seconds"] < ONCE_SECONDS:
                    results.append(self._run(job, check=check and repeat == 0))
        return [
            {key: median(r[key] for r in results if key in r) for key in results[0]}
            for results in runs
        ]

    def _run(self, job: Job, *, check: bool) -> Result:
        case, method, n, ranks = job
        command = [MPIRUN, "-n", str(ranks), sys.executable, str(HERE / "measure.py")]
        command += [case, method, str(self.size(case, n)), *["--check"] * check]
        with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True) as process:
            try:
                output, errors = process.communicate(timeout=self.limit)
            except subprocess.TimeoutExpired:
                process.terminate()
                process.communicate()
                # The mesh and the imports are not part of the method's time.
                return {"seconds": 0.9 * self.limit, "stopped": 1}
        if "SNESSolve has not converged" in errors:
            return {"seconds": self.limit, "diverged": 1}
        if "requested PC type hypre" in errors:
            return {"seconds": self.limit, "missing": 1}
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{errors}")
        return json.loads(output.splitlines()[-1])


def script(name: str, *arguments: str, **environment: str) -> Any:
    """The JSON that one of the scripts beside this one prints."""
    command, variables = [sys.executable, str(HERE / name), *arguments], os.environ | environment
    output = subprocess.run(command, check=True, stdout=PIPE, text=True, env=variables).stdout
    return json.loads(output.splitlines()[-1])


def row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def unfinished(result: Result) -> str:
    """Why a run has no figures, or nothing if it has."""
    if "missing" in result:
        return "not in this PETSc"
    if "diverged" in result:
        return "does not converge"
    return f"over {result['seconds']:.0f}" if "stopped" in result else ""


def header(*cells: str) -> str:
    return f"{row(*cells)}\n{'|---' * len(cells)}|"


def compare(bench: Bench, _: Path) -> Iterator[str]:
    """Us and our peers on one rank."""
    names = ("Seconds", "Ours / it", "MB", "Ours / it", "Iterations", "Out of bounds", "Imbalance")
    yield header("Case", "Method", *names)
    for case, (n, peers) in COMPARISONS.items():
        if bench.case not in case:
            continue
        methods = ["ours", *(peer for peer in peers if peer != "FiPy" or find_spec("fipy"))]
        medians = bench.medians([(case, method, n, 1) for method in methods], check=True)
        results = dict(zip(methods, medians, strict=True))
        ours = results["ours"]
        for method, r in results.items():
            label = f"{case}, {ours['cells']:,.0f} cells" if r is ours else ""
            ratio = f"{ours['seconds'] / r['seconds']:.2f}"
            if unfinished(r):
                yield row(label, method, unfinished(r), *[""] * 6)
                continue
            yield row(
                label,
                method,
                f"{r['seconds']:.3g}",
                "" if r is ours else ratio,
                f"{r['megabytes']:.0f}",
                "" if r is ours else f"{ours['megabytes'] / r['megabytes']:.2f}",
                f"{r['nonlinear']:.0f} / {r['linear']:.0f}" if r["linear"] else "",
                *(_small(r.get(key)) for key in ("violation", "imbalance")),
            )


def _small(value: float | None) -> str:
    return "" if value is None else f"{value:.0e}" if value else "0"


def species(bench: Bench, _: Path) -> Iterator[str]:
    """Three steps of three coupled species, against DOLFINx's NonlinearProblem without bounds."""
    names = ("Seconds", "Ours / it", "MB", "Ours / it", "Iterations", "On a 16th of the cells")
    yield header("Case", "Method", *names)
    methods = ["ours", "N ilu", "N gamg", "N lu"]
    for case in ("species 1e2", "species 1e5"):
        results = bench.medians([(case, method, 354, 1) for method in methods])
        coarse = bench.medians([(case, method, 88, 1) for method in methods], repeats=1)
        for method, r, small in zip(methods, results, coarse, strict=True):
            label, ours = case if r is results[0] else "", results[0]
            if unfinished(r):
                yield row(label, method, unfinished(r), *[""] * 5)
                continue
            figures = [
                text
                for key, digits in (("seconds", ".3g"), ("megabytes", ".0f"))
                for text in (
                    format(r[key], digits),
                    "" if r is ours or unfinished(ours) else f"{ours[key] / r[key]:.2f}",
                )
            ]
            counts = (
                unfinished(v) or f"{v['nonlinear']:.0f} / {v['linear']:.0f}" for v in (r, small)
            )
            yield row(label, method, *figures, *counts)


def steps(bench: Bench, _: Path) -> Iterator[str]:
    """One nonlinear step on a small mesh: the fastest of several batches, taken in turns."""
    yield header("Case", "Method", "Milliseconds", "Ours / it", "Newton steps", "Mobile amount")
    for case, results in script("small.py", *["--quick"] * bench.quick).items():
        for method, (seconds, count, amount) in results.items():
            ratio = "" if method == "ours" else f"{results['ours'][0] / seconds:.2f}"
            label = case if method == "ours" else ""
            yield row(label, method, f"{1e3 * seconds:.3g}", ratio, f"{count:.1f}", f"{amount:.5f}")


def flows(bench: Bench, _: Path) -> Iterator[str]:
    """Computed flows: a nonlinear flux, and taking the divergence away on 250,000 triangles."""
    return _ratios(bench, "flows.py")


def derivatives(bench: Bench, _: Path) -> Iterator[str]:
    """What a parameter adds to a nonlinear step, and a gradient to a solve."""
    return _ratios(bench, "derivatives.py")


def _ratios(bench: Bench, name: str) -> Iterator[str]:
    yield header("Ours; its peer", "Seconds", "The peer's", "Ratio")
    for case, (ours, peer) in script(name, *["--quick"] * bench.quick).items():
        yield row(case, f"{ours:.3g}", f"{peer:.3g}", f"{ours / peer:.2f}")


def errors(bench: Bench, _: Path) -> Iterator[str]:
    """The time to an L1 error of 0.03, and to 0.1 % of an outflow."""
    yield header("Case; method", "Seconds", "Cells a side", "Steps' setting", "Error", "Range")
    for name, found in script("to_error.py", *["--quick"] * bench.quick).items():
        if len(found) == 1:
            yield row(name, "not reached", *[""] * 4)
        else:
            yield row(name, *(f"{v:.3g}" for v in found[:4]), "{:.2g} to {:.3g}".format(*found[4:]))


def scale(bench: Bench, output: Path) -> Iterator[str]:
    """From 400 thousand to 4 million triangles."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panels = figure.subplots(1, 2)
    yield header("Case", "Method", "Seconds", "MB", "Time ratio", "Memory ratio")
    for case, colour in (("layer 1e-7", "C0"), ("layer 1e-3", "C1")):
        for method, name, style in ("ours", "ours", "o-"), (FASTEST_PLAIN[case], "plain P1", "s--"):
            results = bench.medians([(case, method, n, 1) for n in (448, 796, 1416)])
            for axes, key in zip(panels, ("seconds", "megabytes"), strict=True):
                points = [r["cells"] / 1e6 for r in results], [r[key] for r in results]
                axes.loglog(*points, style, color=colour, label=f"{name}, {case}")
                axes.set(xlabel="million triangles", ylabel=key)
            keys, (first, _, last) = ("seconds", "megabytes"), results
            figures = (f"{first[key]:.4g} to {last[key]:.4g}" for key in keys)
            yield row(case, method, *figures, *(f"{last[key] / first[key]:.1f}" for key in keys))
    for axes in panels:
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    panels[0].legend(frameon=False, fontsize="small")
    figure.savefig(output / "scaling.png", dpi=110)


def ranks(bench: Bench, _: Path) -> Iterator[str]:
    """The speed on two ranks, and the iterations on more ranks than there may be cores."""
    counts = (1, 2, 4, 8)
    names = "1 rank, s", "2 ranks, s", "Speed-up", "That of A", "Iterations on 1, 2, 4 and 8"
    yield header("Case", *names)
    for case, ours, n, small in (
        ("layer 1e-7", "ours", 708, 128),
        ("layer 1e-3", "ours", 708, 128),
        ("layer 3D", "ours", 56, 20),
        ("pulse, carried", "fct", 354, 128),
    ):
        jobs = [(case, method, n, k) for method in (ours, FASTEST_PLAIN[case]) for k in (1, 2)]
        one, two, *plain = (r["seconds"] for r in bench.medians(jobs))
        results = bench.medians([(case, ours, small, k) for k in counts], repeats=1)
        iterations = ", ".join(f"{r['nonlinear']:.0f} / {r['linear']:.0f}" for r in results)
        gains = (f"{a / b:.2f}" for a, b in ((one, two), plain))
        yield row(case, f"{one:.3g}", f"{two:.3g}", *gains, iterations)


def estimate(bench: Bench, _: Path) -> Iterator[str]:
    """The error estimate on a million cells, beside the solve."""
    yield header("Case", "Solving, s", "Estimating, s", "Ratio")
    for case in ("layer 1e-7", "layer 3D"):
        jobs = [(case, method, COMPARISONS[case][0], 1) for method in ("ours", "estimate")]
        solving, estimating = (r["seconds"] for r in bench.medians(jobs))
        yield row(case, f"{solving:.3g}", f"{estimating:.3g}", f"{estimating / solving:.2f}")


def adapt(bench: Bench, _: Path) -> Iterator[str]:
    """The time to one true error on the interior layer with diffusion 1e-5."""
    results = script("accuracy.py", "0.04" if bench.quick else "0.012")
    yield header("Meshes", "Cells", "Error", "The last mesh, s", "All meshes, s")
    for name, (cells, error, *seconds) in results.items():
        yield row(name, f"{cells:,}", f"{error:.3g}", *(f"{own:.3g}" for own in seconds))


def write(bench: Bench, _: Path) -> Iterator[str]:
    """Writing a solution on a million triangles, beside the time that it took to solve."""
    methods = ["ours", "write .pvd", "write .bp"]
    results = bench.medians([("layer 1e-7", method, 708, 1) for method in methods])
    yield header("Solving, s", "Writing .pvd, s", "Writing .bp, s")
    yield row(*(f"{r['seconds']:.3g}" for r in results))


def start(bench: Bench, _: Path) -> Iterator[str]:
    """The README's example as a whole process, starting from an empty cache of forms."""
    example = re.findall(r"```python\n(.*?)```", (HERE.parent / "README.md").read_text(), re.S)[0]
    with tempfile.TemporaryDirectory() as folder:

        def run(code: str) -> float:
            started, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": folder}
            command = [sys.executable, "-c", code]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            return time.perf_counter() - started

        first, later = run(example), median(run(example) for _ in range(bench.repeats))
        before = set(Path(folder).glob("fenics/*.so"))
        run(example.replace("1e-3", "3e-3"))
        compiled = len(set(Path(folder).glob("fenics/*.so")) - before)
    yield header("First run, s", "Later runs, s", "Compiling, s", "Forms compiled for a new number")
    yield row(f"{first:.2f}", f"{later:.2f}", f"{first - later:.2f}", compiled)


def first(bench: Bench, _: Path) -> Iterator[str]:
    """The first step of permeation with one trap, as a whole process with an empty cache."""
    runs: dict[str, list[float]] = {"ours": [], "N lu": []}
    runs |= {"FESTIM": []} if find_spec("festim") else {}
    compiled = {}
    for method in [*runs] * bench.repeats:
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            script("small.py", "--first", method, XDG_CACHE_HOME=folder)
            runs[method].append(time.perf_counter() - started)
            compiled[method] = len(list(Path(folder).glob("fenics/*.so")))
    yield header("Method", "Seconds", "Ours / it", "Compilations")
    for method, seconds in runs.items():
        ratio = f"{median(runs['ours']) / median(seconds):.2f}" * (method != "ours")
        yield row(method, f"{median(seconds):.3g}", ratio, compiled[method])


def main() -> None:
    every = (
        compare,
        species,
        steps,
        flows,
        derivatives,
        errors,
        estimate,
        adapt,
        scale,
        ranks,
        write,
        start,
        first,
    )
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--case", default="", help="compare only cases with this in their name")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=130, help="seconds for one run")
    parser.add_argument("--output", type=Path, default=Path("results/bench"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}")
    # We keep to one thread a rank by ourselves, and the peers would lose by more.
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    arguments.output.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.repeats, arguments.limit, arguments.quick, arguments.case)
    for name in arguments.parts or parts:
        print(f"\n{parts[name].__doc__}\n", flush=True)
        lines = []
        for line in parts[name](bench, arguments.output):
            print(line, flush=True)
            lines.append(line)
        (arguments.output / f"{name}.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
