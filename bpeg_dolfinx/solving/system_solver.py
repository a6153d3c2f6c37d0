"""Solving for all unknowns: together where they depend on each other, otherwise in turn."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bpeg_dolfinx.core.state import Task, WarmStart
from bpeg_dolfinx.errors import BoundsWarning, warn
from bpeg_dolfinx.fct.scope import check_unknown
from bpeg_dolfinx.forms.carrier import Carrier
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
from bpeg_dolfinx.solving.tank_terms import STEADY, TimeDerivative
from bpeg_dolfinx.solving.tanks import Tanks
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.parts import Parts


@dataclass(frozen=True)
class Inputs:
    """What one solve or step is given.

    Attributes:
        read: Gives a problem's data, and its start with the bounds for that data.
        means, t: The given means; and the time reached, unless it is steady.
        past: Gives what a problem's snapshot lacks in a time step, with lumping or without.
        d_dt: The tanks' time derivative.
    """

    read: Callable[[int], tuple[Snapshot, WarmStart]]
    means: Sequence[float | None]
    t: float | None = None
    past: Callable[[int, bool], Snapshot] = lambda k, lumped: {}
    d_dt: TimeDerivative = STEADY


class SystemSolver:
    """Turns snapshots of the problems' data into solutions. Every method is collective.

    Args:
        system, options: What to solve, and how.
        stored: Each problem's capacity or storage, and each tank's storage; `None` if it has none.
        fct: Whether the time steps of those with a velocity are flux-corrected.
    """

    def __init__(
        self,
        system: ResolvedSystem,
        options: Options,
        stored: Sequence[Datum | None],
        *,
        fct: bool = False,
    ) -> None:
        self.system, self._options, unknowns = system, options, system.unknowns
        grids = grids_of(system.problems) if unknowns else {}
        self.grid = grids[unknowns[0]] if unknowns else Grid(system.mesh)
        velocities = [problem._terms.velocity for problem in system.problems]
        driving = {u for b in velocities if b and b.unknowns for u in potentials(b.expression)}
        self.discretisations = list[Discretisation]()
        for k, problem in enumerate(system.problems):
            # A correction would move water that the flux of a flow does not show.
            carries = any(other._terms.flow is unknowns[k] for other in system.problems)
            corrected = fct and bool(velocities[k] and stored[k]) and not carries
            scheme = options.monotone, unknowns[k] in driving, corrected
            with system.naming(k):
                made = Discretisation(problem, options.quadrature_degree, stored[k], grids, *scheme)
            self.discretisations.append(made)
        for k, j in system.flows:
            ours, theirs = self.discretisations[k], self.discretisations[j]
            # The flux is free of divergence only by the quadrature of its own equation.
            if (
                "flux" in ours.degrees.keys() & theirs.degrees.keys()
                and "edges" not in ours.degrees
            ):
                degree = max(ours.degrees["flux"], theirs.degrees["flux"])
                ours.degrees["flux"] = theirs.degrees["flux"] = degree
        for (j, name), field in system.means.items():
            for k in {k for pair in system.flows for k in pair}:
                show = partial(self.discretisations[j].show_mean, name, field)
                self.discretisations[k].before.append(show)
        self.tanks = None
        if system.values:
            self.tanks = Tanks(system, self.grid, self.discretisations, stored[len(unknowns) :])
        holds = np.eye(len(unknowns), dtype=bool)
        for row, given in zip(holds, self.discretisations, strict=True):
            row |= [u in given.others for u in unknowns]
        # Through any number of other unknowns: who needs whom, and who is linked in any direction.
        needs, self._linked = (np.linalg.matrix_power(m, len(m)) for m in (holds, holds | holds.T))
        for row in self._linked:
            share_quadrature([self.discretisations[k] for k in np.flatnonzero(row)])
        order = np.argsort(needs.sum(axis=1), kind="stable")
        mutual = needs & needs.T
        groups = dict.fromkeys(tuple(np.flatnonzero(mutual[k]).tolist()) for k in order)
        flows = {k: p._terms.flow for k, p in enumerate(system.problems) if options.gamma is None}
        self.flows = {k: unknowns.index(flow) for k, flow in flows.items() if flow is not None}
        for k, j in self.flows.items():
            self.discretisations[k].follow(self.discretisations[j], coupled=bool(mutual[k, j]))
        self.fields: dict[int, FieldSolver] = {}
        self.groups = {group: self._group(group) for group in groups}
        for k, j in self.flows.items():
            carrier = Carrier(self.discretisations[k], self.fields[j].equations)
            self.fields[k].equations.carrier = carrier
        # These are lumped from the start; any other unknown only once it shows a wiggle.
        always = np.logical_or(
            mutual.sum(axis=1) > 1, [d.lumps_at_once for d in self.discretisations]
        )
        self._lumped = self._linked[always].any(axis=0) & (options.monotone is not False)

    def _group(self, group: tuple[int, ...]) -> Group:
        options, monitor = self._options, Monitor(self.grid.comm, self._options.monitor)
        if len(group) > 1 and (options.gamma is not None or options.method != "newton"):
            names = " and ".join(repr(self.system.unknowns[k].name) for k in group)
            raise ValueError(
                f"{names} depend on each other, but the paper's scheme is for one equation at a "
                'time: leave out gamma and method="richardson"'
            )
        alone = len(self.system.unknowns) == 1 and not self.system.values
        for k in group:
            given = self.discretisations[k]
            if len(group) > 1 and given.grid.cut is not None:
                # Totals that a reaction ties together need the same parts for every unknown.
                given.parts = Parts(given.grid, given.boundary.dirichlet_facets)
            with self.system.naming(k):
                if given.corrected:
                    check_unknown(given, [self.system.unknowns[j].name for j in group if j != k])
                self.fields[k] = FieldSolver(given, options, monitor, alone=alone)
        return Group([self.fields[k] for k in group], options, monitor)

    @property
    def data(self) -> list[Datum]:
        """Every datum of the problems, the tanks and the totals."""
        data = [c.datum for given in self.discretisations for c in given.coefficients]
        if self.tanks is not None:
            data += [datum for pair in self.tanks.terms.data for datum in pair]
            data += [integral.datum for integral in self.tanks.meters.totals.values()]
        return data

    def start_counting(self) -> None:
        """Begin a solve or step. Its reports count the iterations of all the tanks' trials."""
        for group in self.groups.values():
            group.monitor.start()

    def read(self, inputs: Inputs) -> tuple[list[Snapshot], list[WarmStart]]:
        """Each problem's data and start."""
        data, starts = list[Snapshot](), list[WarmStart]()
        for k in range(len(self.fields)):
            with self.system.naming(k):
                snapshot, start = inputs.read(k)
            data, starts = [*data, snapshot], [*starts, start]
        return data, starts

    def task(
        self,
        k: int,
        inputs: Inputs,
        data: Snapshot,
        starts: Sequence[WarmStart],
        solved: Mapping[int, WarmStart],
        *,
        lumped: bool,
        theta: Floats | None,
    ) -> Task:
        """A problem's, with the other unknowns as far as they are `solved` for."""
        field, at = self.fields[k], {**data, **inputs.past(k, lumped), LUMPING: np.array(lumped)}
        at |= field.discretisation.nodal(at, exchanged=lumped and len(starts) > 1)
        for j in map(self.system.unknowns.index, field.discretisation.others):
            hull = self.fields[j].hull(starts[j].interval)
            variable = field.equations.variables[self.system.unknowns[j]]
            at |= variable.entries(self._seen(solved.get(j, starts[j]), hull), hull)
        if self.flows.get(k) in solved:
            at |= field.equations.carrier(solved[self.flows[k]].at)
        with self.system.naming(k):
            return field.task(at, starts[k], inputs.means[k], theta)

    def __call__(self, inputs: Inputs, last: Sequence[WarmStart] | None = None) -> list[WarmStart]:
        """Where each problem's unknown stands after the solve, with its solution.

        `last` is the result for nearly the same data. It is a better guess, and its scheme is kept.
        """
        (data, starts), naming = self.read(inputs), self.system.naming
        guesses = list(last or starts)
        lumped = np.logical_or(self._lumped, [guess.lumped for guess in guesses])
        if self._options.lumping is not None:
            lumped[:] = self._options.lumping
        solved: dict[int, WarmStart] = {}
        while len(solved) < len(starts):
            keys, group = next(item for item in self.groups.items() if item[0][0] not in solved)
            task = partial(self.task, inputs=inputs, starts=starts, solved=solved)
            thetas = {k: last[k].theta if last else None for k in keys}
            tasks = [task(k, data=data[k], lumped=bool(lumped[k]), theta=thetas[k]) for k in keys]
            begun, near = [starts[k] for k in keys], [guesses[k] for k in keys]
            named = naming(keys[0]) if len(keys) == 1 else nullcontext()
            with group.solver.linear.suspected(), named:
                found = group.solve([data[k] for k in keys], tasks, begun, near, inputs.t)
            ends = dict(zip(keys, found, strict=True))
            if ends[keys[0]].solution is None:
                # What one unknown loses, another must gain by the same rule: all start again.
                guesses = [ends.get(k, g) for k, g in enumerate(guesses)]
                linked = self._linked[keys[0]]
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
        return self.listed(solutions)

    def listed(self, solutions: Sequence[Solution | TankSolution]) -> Any:
        """The result without its warnings."""
        system = self.system
        listed = [solutions[system.everyone.index(unknown)] for unknown in system.listed]
        return SystemSolution(system.listed, listed) if system.is_system else solutions[0]
