"""Unknowns that depend on each other, or one alone, and the loop that raises their `theta`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from bpeg_dolfinx.balance.cells import Balanced
from bpeg_dolfinx.core.active_set import ActiveSet
from bpeg_dolfinx.core.jacobian import Jacobians
from bpeg_dolfinx.core.model import Model
from bpeg_dolfinx.core.newton import Newton
from bpeg_dolfinx.core.state import State, StepOneResult, Task, WarmStart
from bpeg_dolfinx.errors import ConvergenceError, warn
from bpeg_dolfinx.linear.p1_solver import P1Solver
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.paper.equations import SplitEquations
from bpeg_dolfinx.paper.richardson import Richardson
from bpeg_dolfinx.paper.scheme import PaperScheme
from bpeg_dolfinx.sampling.snapshot import BY_EDGES, LUMPING, ONE, THETA, Snapshot
from bpeg_dolfinx.solving.field_solver import FieldSolver

_BALANCE = 1e-2
"""The residual that a vertex may keep, relative to a cell's largest terms, over `rtol`."""

_A_CELL = 5
"""About the most iterations that a front of wetting or melting takes to cross a cell."""

_TOO_FAST = 1e7
"""Above this Damkoehler number an equilibrium cannot hold at all Gauss points, and a vertex on a
bound would be held against the rate itself. Such reactions are lumped even without `monotone`."""


class Group:
    """Builds their solvers once. Every method is collective."""

    def __init__(self, fields: Sequence[FieldSolver], options: Options, monitor: Monitor) -> None:
        self.fields, self.monitor, self._options = fields, monitor, options
        equations = [field.equations for field in fields]
        grid, returns = equations[0].grid, options.mass_correction
        if returns is None:
            returns = options.gamma is None or equations[0].discretisation.transient
        model = Model(equations, open_parts=returns)
        new_solver = partial(P1Solver, grid.comm, options, monitor)
        self.new_solver = partial(new_solver, closed=bool(model.closed.any()))
        self.solver = solver = self.new_solver()
        # A free boundary moves about one cell an iteration, and may have to cross the mesh.
        most = options.max_inner_iterations or 1000 + int(grid.cells_across)
        active_set = ActiveSet(solver, monitor, most, partial(new_solver, closed=False))
        inner = active_set if options.method == "newton" else Richardson(solver, monitor, options)
        written = {role for e in equations for role in e.discretisation.solution_dependent}
        fronts = bool(written & {"storage", "diffusion"})
        most = options.max_nonlinear_iterations or 100 + _A_CELL * fronts * int(grid.cells_across)
        plain = options.gamma is None and options.method == "newton"
        self.newton = Newton(model, Jacobians(model), inner, solver, monitor, most, plain)
        self.paper = None
        if isinstance(equations[0], SplitEquations):
            self.paper = PaperScheme(equations[0], self.newton, options)

    def solve(
        self,
        data: Sequence[Snapshot],
        tasks: list[Task],
        starts: Sequence[WarmStart],
        guesses: Sequence[WarmStart],
        t: float | None,
    ) -> list[WarmStart]:
        """Solve again and again with more finite volumes, until that would cure nothing.

        If the sources have to be lumped first, the results have no solution, and are guesses.
        """
        may_lump = self._options.lumping is None and not tasks[0].snapshot[LUMPING]
        for passes in count(1):
            try:
                results, balanced = self._by_corners_or_edges(tasks, guesses)
            except ConvergenceError:
                # Lumped, the terms are monotone, and the limiter has less to do.
                if may_lump and (len(tasks) > 1 or self.fields[0].blend.can_lump):
                    return [replace(guess, solution=None) for guess in guesses]
                raise
            ends = [
                field.blend.judge(result, start, may_lump=may_lump, passes=passes)
                for field, result, start in zip(self.fields, results, starts, strict=True)
            ]
            begun = [guess.u for guess in guesses]
            guesses = [WarmStart(result.u, result.multiplier, starts[0].u0) for result in results]
            if may_lump and (any(end.lumped for end in ends) or _too_fast(results)):
                return guesses
            pairs = list(zip(tasks, ends, strict=True))
            if all(end.theta is task.snapshot[THETA] for task, end in pairs):
                break
            tasks = [replace(x, snapshot={**x.snapshot, THETA: end.theta}) for x, end in pairs]
        rescued = self.solver.linear.rescued or bool(self.paper and self.paper.linear.rescued)
        each = zip(data, starts, begun, ends, results, strict=True)
        return [
            field.finish(*found, balanced, rescued, t)
            for field, found in zip(self.fields, each, strict=True)
        ]

    def _by_corners_or_edges(
        self, tasks: list[Task], guesses: Sequence[WarmStart]
    ) -> tuple[list[StepOneResult], Balanced | None]:
        """Where a flow all but rests, its direction can flip between iterates without end."""
        try:
            return self._once(tasks, guesses)
        except ConvergenceError:
            each = (field.discretisation for field in self.fields)
            if len(tasks) == 1 or not any(d.monotone and d.flow and d.by_corners for d in each):
                raise
        tasks = [replace(task, snapshot={**task.snapshot, BY_EDGES: ONE}) for task in tasks]
        found = self._once(tasks, guesses)
        warn(
            "Newton's method failed with the upwinding that suits sheared cells. This solution is "
            "upwinded along the edges, which mixes their layers. Shorter time steps may avoid that",
            UserWarning,
        )
        return found

    def _once(
        self, tasks: list[Task], guesses: Sequence[WarmStart]
    ) -> tuple[list[StepOneResult], Balanced | None]:
        known = [guess.multiplier for guess in guesses if guess.multiplier is not None]
        multiplier = np.array(known) if len(known) == len(guesses) else None
        guess = State(np.array([guess.u for guess in guesses]), multiplier)
        if self.paper is not None:
            result, balanced = self.paper(tasks[0], guess, guesses[0].u0)
            return [result], balanced
        rtol = self._options.inner_rtol or self._options.rtol
        outcomes = self.newton(tasks, guess, rtol, _BALANCE * rtol)
        self.monitor("outer", 0.0)
        return outcomes, None


def _too_fast(outcomes: Sequence[StepOneResult]) -> bool:
    return len(outcomes) > 1 and any(r.scales.damkoehler_number() > _TOO_FAST for r in outcomes)
