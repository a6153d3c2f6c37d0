"""Solving for all unknowns: together where they depend on each other, otherwise in turn."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from bpeg_dolfinx.core.state import WarmStart
from bpeg_dolfinx.errors import BoundsWarning, warn
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import potentials
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.sampling.discretisation import Discretisation, grids_of, share_quadrature
from bpeg_dolfinx.sampling.snapshot import LUMPING, Snapshot
from bpeg_dolfinx.solution import Solution, SystemSolution, TankSolution
from bpeg_dolfinx.solving.field_solver import FieldSolver
from bpeg_dolfinx.solving.group import Group
from bpeg_dolfinx.solving.resolved import ResolvedSystem
from bpeg_dolfinx.solving.tanks import Tanks
from bpeg_dolfinx.topology.parts import Parts


class SystemSolver:
    """Turns snapshots of the problems' data into solutions. Every method is collective.

    Args:
        problems, options: What to solve, and how.
        stored: Each problem's capacity or storage; `None` if it is steady.
    """

    def __init__(
        self, problems: ResolvedSystem, options: Options, stored: Sequence[Datum | None]
    ) -> None:
        self.problems, self._options, unknowns = problems, options, problems.unknowns
        grids = grids_of(problems.problems)
        self.grid = grids[unknowns[0]]
        velocities = [problem._terms.velocity for problem in problems.problems]
        driving = {u for b in velocities if b and b.unknowns for u in potentials(b.expression)}
        self.discretisations = []
        for k, problem in enumerate(problems.problems):
            with problems.naming(k):
                own = Discretisation(
                    problem, options.quadrature_degree, stored[k], grids,
                    monotone=options.monotone, potential=unknowns[k] in driving,
                )  # fmt: skip
            self.discretisations.append(own)
        for k, j in problems.flows:
            own, theirs = self.discretisations[k], self.discretisations[j]
            # The flux is free of divergence only by the quadrature of its own equation.
            if "flux" in own.degrees.keys() & theirs.degrees.keys():
                degree = max(own.degrees["flux"], theirs.degrees["flux"])
                own.degrees["flux"] = theirs.degrees["flux"] = degree
        for (j, name), field in problems.means.items():
            for k in {k for k, _ in problems.flows}:
                show = partial(self.discretisations[j].show_mean, name, field)
                self.discretisations[k].before.append(show)
        self.tanks = Tanks(problems, self.grid) if problems.tanks else None
        holds = np.eye(len(unknowns), dtype=bool)
        holds |= [[u in own.others for u in unknowns] for own in self.discretisations]
        # Through any number of other unknowns: who needs whom, and who is linked in any direction.
        needs, self._linked = (np.linalg.matrix_power(m, len(m)) for m in (holds, holds | holds.T))
        for row in self._linked:
            share_quadrature([self.discretisations[k] for k in np.flatnonzero(row)])
        order = np.argsort(needs.sum(axis=1), kind="stable")
        groups = dict.fromkeys(
            tuple(np.flatnonzero(needs[k] & needs[:, k]).tolist()) for k in order
        )
        self.members: dict[int, FieldSolver] = {}
        self.groups = {group: self._group(group) for group in groups}
        # These are lumped from the start; any other unknown only once it shows a wiggle.
        always = [
            k for g in groups for k in g if len(g) > 1 or self.discretisations[k].lumps_at_once
        ]
        self._lumped = self._linked[always].any(axis=0) & (options.monotone is not False)

    def _group(self, group: tuple[int, ...]) -> Group:
        options, monitor = self._options, Monitor(self.grid.comm, self._options.monitor)
        if len(group) > 1 and (options.gamma is not None or options.method != "newton"):
            names = " and ".join(repr(self.problems.unknowns[k].name) for k in group)
            raise ValueError(
                f"{names} depend on each other, but the paper's scheme is for one equation at a "
                'time: leave out gamma and method="richardson"'
            )
        for k in group:
            own = self.discretisations[k]
            if len(group) > 1 and own.grid.cut is not None:
                # Totals that a reaction ties together need the same parts for every unknown.
                own.parts = Parts(own.grid, own.boundary.dirichlet_facets)
            with self.problems.naming(k):
                self.members[k] = FieldSolver(
                    own, options, monitor, alone=len(self.problems.everyone) == 1
                )
        return Group([self.members[k] for k in group], options, monitor)

    def __call__(
        self,
        read: Callable[[int], tuple[Snapshot, WarmStart]],
        last: Sequence[WarmStart] | None = None,
        *,
        t: float | None = None,
        means: Sequence[float | None] | None = None,
        past: Callable[[int, bool], Snapshot] = lambda k, lumped: {},
    ) -> list[WarmStart]:
        """Where each problem's unknown stands after the solve, with its solution.

        Args:
            read: Gives a problem's data, and its start with the bounds for that data.
            last: The result for nearly the same data. It is a better guess, and its scheme is kept.
            t, means: The time reached; or if steady, the given means.
            past: Gives what a snapshot lacks in a time step, with lumping or without.
        """
        data, starts, naming = [], list[WarmStart](), self.problems.naming
        for k in range(len(self.members)):
            with naming(k):
                snapshot, start = read(k)
            data, starts = [*data, snapshot], [*starts, start]
        guesses = list(last or starts)
        lumped = self._lumped | [guess.lumped for guess in guesses]
        if self._options.lumping is not None:
            lumped[:] = self._options.lumping
        for group in self.groups.values():
            group.monitor.start()
        solved: dict[int, WarmStart] = {}
        while len(solved) < len(starts):
            keys, group = next(item for item in self.groups.items() if item[0][0] not in solved)
            tasks = []
            for k in keys:
                member, flag = self.members[k], bool(lumped[k])
                at = {**data[k], **past(k, flag), LUMPING: np.array(flag)}
                at |= member.discretisation.nodal(at, exchanged=flag and len(starts) > 1)
                for j in map(self.problems.unknowns.index, member.discretisation.others):
                    hull = self.members[j].hull(starts[j].interval)
                    variable = member.equations.variables[self.problems.unknowns[j]]
                    at |= variable.entries(self._seen(solved.get(j, starts[j]), hull), hull)
                with naming(k):
                    mean, theta = means[k] if means else None, last[k].theta if last else None
                    tasks.append(member.task(at, starts[k], mean, theta))
            given, begun, near = ([found[k] for k in keys] for found in (data, starts, guesses))
            with (
                group.solver.linear.suspected(),
                naming(keys[0]) if len(keys) == 1 else nullcontext(),
            ):
                ends = dict(zip(keys, group.solve(given, tasks, begun, near, t), strict=True))
            if ends[keys[0]].solution is None:
                # What one unknown loses, another must gain by the same rule: all start again.
                guesses, linked = (
                    [ends.get(k, g) for k, g in enumerate(guesses)],
                    self._linked[keys[0]],
                )
                lumped, solved = lumped | linked, {k: solved[k] for k in solved if not linked[k]}
            else:
                solved |= ends
        return [solved[k] for k in range(len(starts))]

    def _seen(self, other: WarmStart, interval: tuple[float, float]) -> Floats:
        """The array that stands for an unknown in the equations of the others."""
        if other.solution is None:
            return self.grid.vertices.extend(other.u).clip(*interval)
        return other.solution._u1 if other.u0 is None else other.solution._corner_values().T.ravel()

    def result(self, solutions: Sequence[Solution | TankSolution]) -> Any:
        """What the user gets, and is warned of. Steps that were only tried warn of nothing."""
        for message in (message for solution in solutions for message in solution._doubts):
            warn(message, BoundsWarning)
        problems = self.problems
        listed = [solutions[problems.everyone.index(unknown)] for unknown in problems.listed]
        return SystemSolution(problems.listed, listed) if problems.is_system else solutions[0]
