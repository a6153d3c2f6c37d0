"""Refining a mesh until the solution is accurate enough."""

import sys
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.io.reading.meshes import TaggedMesh, partitioner, plain_mesh
from bpeg_dolfinx.model.admissible import positive_number
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.system import System
from bpeg_dolfinx.monitor import MonitorOption
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, largest, together, total
from bpeg_dolfinx.parallel.interrupts import held_back
from bpeg_dolfinx.parallel.petsc_objects import lasting_comm
from bpeg_dolfinx.progress import Progress
from bpeg_dolfinx.sampling.numbering import STALE, ByNumber
from bpeg_dolfinx.solution import Solution, SystemSolution
from bpeg_dolfinx.steady import solve
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.refinement import Refinement
from bpeg_dolfinx.topology.spaces import spaces_of
from bpeg_dolfinx.topology.validity import check_kind

_BULK = 0.5
"""The cells with the largest errors are refined, until they hold this share of the square."""

_PATIENCE = 40
"""So many meshes may pass without the estimate falling by a tenth."""

_FINEST = 1e-10
"""A cell is not refined below this share of its coordinates, whose round-off would distort it."""

_QUIET_SECONDS = 2.0


def adapt(
    build: Callable[[Any], Problem | System],
    mesh: Mesh | TaggedMesh,
    *,
    tolerance: float,
    max_cells: int = 1_000_000,
    **options: Any,
) -> Iterator[Any]:
    """Yield the solution of `build(mesh)` on finer and finer meshes. Collective.

    Args:
        build: Makes the steady `Problem` or `System`, with all its data, on the mesh it is given.
        mesh: The first one, of intervals, triangles or tetrahedra. A `TaggedMesh` keeps its groups.
        tolerance: The most that `error_estimate().relative` may be in the end, for each unknown.
        max_cells: No mesh is refined beyond this.
        **options: As for `solve`. An `initial_guess` is for the first mesh.

    Raises:
        ConvergenceError: The tolerance is out of reach. All solutions so far have been yielded.
    """
    plain = plain_mesh(mesh)
    with together(plain.comm):
        if not callable(build):
            raise TypeError(
                f"build must be a function from a mesh to a Problem, not {type(build).__name__}"
            )
        tolerance = positive_number("tolerance", tolerance)
        if isinstance(max_cells, bool) or not isinstance(max_cells, Integral | float):
            raise TypeError(f"max_cells must be a number, not {type(max_cells).__name__}")
        positive_number("max_cells", max_cells)
        if not plain.ufl_cell().is_simplex:
            raise ValueError(
                f"DOLFINx cannot refine {plain.topology.cell_name()} cells locally. Mesh with "
                "triangles or tetrahedra, or use error_estimate() on meshes of your own"
            )
    check_kind(plain)
    if Grid(plain).periodic:
        raise ValueError(
            "adapt cannot refine a periodic mesh. Refine the mesh before periodic() joins it, and "
            "use error_estimate() to see where"
        )
    return _uninterrupted(plain, _solutions(build, mesh, tolerance, max_cells, options))


def _uninterrupted(mesh: Mesh, results: Iterator[Any]) -> Iterator[Any]:
    """Ctrl-C waits until all ranks can take it."""
    comm, yielded = lasting_comm(mesh.comm), list[weakref.ref[Any]]()
    try:
        while True:
            with held_back(comm):
                result = next(results, None)
            if result is None:
                return
            yielded.append(weakref.ref(result))
            yield result
    except (Exception, KeyboardInterrupt):
        # `list` drops its results while the error is under way, and mpi4py then cannot free their
        # communicators. The traceback holds this frame, and so them, until it has been handled.
        _kept = [reference() for reference in yielded]
        raise


def _solutions(
    build: Callable[[Any], Problem | System],
    mesh: Any,
    tolerance: float,
    max_cells: int,
    options: dict[str, Any],
) -> Iterator[Any]:
    guess, history, started = options.pop("initial_guess", None), list[float](), time.monotonic()
    progress, first, numbered = Progress(0.9), None, ByNumber()
    while True:
        try:
            problem = _built(build, mesh)
        except ValueError as error:
            if history:
                error.add_note(f"That was on a refined mesh. {STALE}")
            raise
        numbered.check(problem)
        result = solve(problem, initial_guess=guess, **options)
        each = result.values() if isinstance(result, SystemSolution) else [result]
        fields = [s for s in each if isinstance(s, Solution)]
        grid, estimates = fields[0]._grid.plain, [s.error_estimate() for s in fields]
        history.append(max(e.relative for e in estimates))
        _show(grid, history, options.get("monitor"), time.monotonic() - started)
        yield result
        if history[-1] <= tolerance:
            return

        shares = [estimate._shares for estimate in estimates if estimate.relative > tolerance]
        marked = _bulk(grid.comm, np.array(shares).sum(axis=0))
        totals = np.array([e.total for e in estimates])
        first = np.where(totals > 0, totals, np.inf) if first is None else first
        progress.record(float((totals / first).sum()))
        missed = f"The error estimate is {history[-1]:.3g} on {_count(grid.mesh):,} cells"
        missed += f", not {tolerance:g}"
        if progress.idle >= _PATIENCE or _too_fine(grid, marked):
            raise ConvergenceError(
                f"{missed}, and refining no longer helps. The error has no finite energy at a "
                "point source, or where Dirichlet data jumps: spread those over a small distance",
                history,
            )
        finer = Refinement(grid, marked, partitioner())
        if (count := _count(finer.mesh)) > max_cells:
            raise ConvergenceError(
                f"{missed}. The next mesh has {count:,} cells (max_cells={max_cells:,})", history
            )
        guess = _carried(result, finer)
        numbered.carry(finer)
        mesh = mesh._carried(finer) if isinstance(mesh, TaggedMesh) else finer.mesh


def _built(build: Callable[[Any], Problem | System], mesh: Any) -> Problem | System:
    problem, plain = build(mesh), plain_mesh(mesh)
    if not isinstance(problem, Problem | System):
        raise TypeError(f"build must return a Problem or a System, not {type(problem).__name__}")
    if problem.mesh._cpp_object is not plain._cpp_object:
        raise ValueError("build must make its problem on the mesh that it is given")
    return problem


def _count(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_global)


def _show(grid: Grid, history: list[float], monitor: MonitorOption, elapsed: float) -> None:
    with together(grid.comm):
        if grid.comm.rank == 0 and callable(monitor):
            monitor("adapt", len(history), history[-1])
        elif grid.comm.rank == 0 and (monitor or (monitor is None and elapsed > _QUIET_SECONDS)):
            line = f"mesh {len(history)}: {_count(grid.mesh):,} cells, error {history[-1]:.3g}"
            stream = sys.stdout if monitor else sys.stderr
            print(f"bpeg {elapsed:7.2f} s  {line}", file=stream, flush=True)


def _bulk(comm: MPI.Comm, squares: Floats) -> Mask:
    """Doerfler's marking. Bisection finds its threshold, so no rank needs the others' cells."""
    low, high, wanted = 0.0, largest(comm, squares), _BULK * total(comm, squares)
    while high - low > 1e-3 * high:
        middle = (low + high) / 2
        enough = total(comm, squares[squares >= middle]) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return squares >= low


def _too_fine(grid: Grid, marked: Mask) -> bool:
    distance = np.abs(grid.corner_points(np.flatnonzero(marked))[:, 0]).max(axis=0)
    return anywhere(grid.comm, grid.cell_size[grid.owned][marked] < _FINEST * distance)


def _carried(result: Any, finer: Refinement) -> Any:
    """A result as the `initial_guess` on the new mesh."""
    if isinstance(result, Mapping):
        return {unknown.name: _carried(part, finer) for unknown, part in result.items()}
    if not isinstance(result, Solution):
        return result.value
    spaces, values = spaces_of(finer.mesh), finer.corner_values(result._corner_values())
    guess = spaces.function(spaces.dg1, "guess", values.T.ravel())
    guess.spaces = spaces  # Keeps them for the solve
    return guess
