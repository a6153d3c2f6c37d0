"""One unknown in a solve: its bounds, its task, and its result. Everything here is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from bpeg_dolfinx.balance.cells import AIM, Balanced
from bpeg_dolfinx.balance.step_two import GAMMA, StepTwo
from bpeg_dolfinx.budget.accounts import accounts_of
from bpeg_dolfinx.core.accuracy import EPSILON
from bpeg_dolfinx.core.state import StepOneResult, Task, Trace, WarmStart
from bpeg_dolfinx.core.totals import confines, fix_mean
from bpeg_dolfinx.estimate.record import record_of
from bpeg_dolfinx.fct.step import FluxCorrection
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.finite import check_absent_unknowns
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.model.admissible import as_bounds, as_interval, check_within
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.monotone.blend import Blend
from bpeg_dolfinx.paper.equations import SplitEquations
from bpeg_dolfinx.parallel.collective import Floats, largest, smallest, together, total
from bpeg_dolfinx.report import LazyBalance, Report
from bpeg_dolfinx.sampling.derived_bounds import DerivedBounds
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import DIRICHLET, LUMPING, SURPLUS, THETA, ZERO, Snapshot
from bpeg_dolfinx.solution import Solution
from bpeg_dolfinx.solving.contradictions import Contradictions
from bpeg_dolfinx.solving.flow import FlowCheck, check_not_limited


class FieldSolver:
    """Has the paper's equations if `gamma` is given.

    Ours are their limit for a very large penalty. `u0` falls like `1 / gamma` while the flux stays
    put, so it ends below the round-off of `u1`: one pass through the two steps is then the whole
    iteration, and step 2 serves only the flux.

    Attributes:
        partition: Each local cell's bounds are the `interval` times this, if they differ.
    """

    def __init__(
        self, given: Discretisation, options: Options, monitor: Monitor, *, alone: bool
    ) -> None:
        self.discretisation, self._grid, self._monitor = given, given.grid, monitor
        self._options, self._alone, self._checked = options, alone, not given.others
        if options.gamma is None:
            self.equations = Equations(given)
            self.step_two = StepTwo(self.equations, options, monitor)
        else:
            penalty = options.gamma, options.beta, options.length_scale
            self.equations = SplitEquations(given, *penalty)
        self.blend, self._solves = Blend(self.equations, options.rtol), 0
        self._correction = None
        if given.corrected:
            self._correction = FluxCorrection(self.equations, self.blend, options, monitor)
        self._contradictions = Contradictions(self.equations)
        self._check_flow = FlowCheck(self.equations)
        self._derive = DerivedBounds(given) if given.problem.bounds is None else None
        self.partition = self._derive.partition if self._derive else None

    @contextmanager
    def with_new_units(self, *, keep: bool) -> Iterator[None]:
        """Read the interfaces' ratios again for the derived bounds; perhaps `keep` them after."""
        before = self._derive, self.partition
        if self._derive is not None and self.discretisation.interfaces.joints:
            self._derive = self._derive.afresh()
            self.partition = self._derive.partition
        try:
            yield
            before = (self._derive, self.partition) if keep else before
        finally:
            self._derive, self.partition = before

    def interval(
        self, snapshot: Snapshot, seen: tuple[float, float], mean: float | None
    ) -> tuple[float, float]:
        """The bounds as given, if the Dirichlet data obeys them, or as derived around `seen`."""
        if self._derive is not None:
            return self._derive(snapshot, seen if mean is None else self.hull((mean, mean), -1))
        with together(self._grid.comm):
            bounds = self.discretisation.problem.bounds
        assert bounds is not None
        low, high = (f(self._grid.comm, snapshot[DIRICHLET]) for f in (smallest, largest))
        check_within("Dirichlet data", low, high, bounds)
        return as_interval(bounds)

    def hull(self, interval: tuple[float, float], power: int = 1) -> tuple[float, float]:
        """The bounds of all cells together; with the `power` -1, the interval that covers them."""
        if self.partition is None:
            return interval
        comm, factors = self._grid.comm, self.partition**power
        return smallest(comm, interval[0] * factors), largest(comm, interval[1] * factors)

    def task(
        self, snapshot: Snapshot, start: WarmStart, mean: float | None, theta: Floats | None
    ) -> Task:
        """What step 1 has to do for this data; perhaps with the `theta` of a similar solve."""
        interval, guess = self.hull(start.interval), snapshot
        if self.discretisation.drift or not self._checked:
            values = self._grid.vertices.extend(start.u).clip(*interval)
            guess = {**snapshot, **self.equations.variable.entries(values, interval)}
        if not self._checked:
            check_absent_unknowns(self.equations, guess)
            self._checked = True
        theta = self.blend.start(guess, start.u) if theta is None else theta
        task = Task(snapshot := {**snapshot, THETA: theta}, interval)
        if self.partition is not None:
            units = np.where(self._grid.present_vertices, self._grid.patch_max(self.partition), 1.0)
            task = replace(task, limits=(start.interval[0] * units, start.interval[1] * units))
        if mean is None:
            return task
        at = snapshot | self.equations.variable.entries(ZERO, task.interval)
        surplus, means = fix_mean(self.equations, at, mean)
        given = self.discretisation
        blends = given.monotone and not given.finite_volumes and "velocity" in given.cells
        if blends and confines(
            given.parts, Scales(self.equations, self.equations.uniform(at, mean))
        ):
            # Only finite volumes hold the tails of a confined density at rest, and above zero.
            snapshot = snapshot | {THETA: np.ones((1, self._grid.cells.local))}
        return replace(task, snapshot=snapshot | {SURPLUS: surplus}, mean=means)

    def corrected(self, low: StepOneResult, start: WarmStart) -> tuple[StepOneResult, WarmStart]:
        """The flux correction of a step whose scheme is settled, and where that ends."""
        assert self._correction is not None
        may_lump = self._options.lumping is None and not low.at[LUMPING]
        return self._correction(
            low, start.u, self.blend.judge(low, start, may_lump=may_lump, passes=1)
        )

    def finish(
        self,
        data: Snapshot,
        start: WarmStart,
        guess: Floats,
        end: WarmStart,
        result: StepOneResult,
        balanced: Balanced | None,
        rescued: bool,
        t: float | None,
    ) -> WarmStart:
        """Add the solution to where the unknown stands now. A time step's flux waits."""
        grid, comm, u0 = self._grid, self._grid.comm, balanced.u0 if balanced else None
        self._check_flow(result.at, result.scales)
        if self.discretisation.carries:
            check_not_limited(comm, result)
        limited = result
        if self._correction is not None:
            result, end = self._correction(result, start.u, end)
            rescued |= self._correction.high.rescued
        if balanced is None:
            through = partial(self.step_two.through, result)
            balance = LazyBalance(partial(self.step_two, result), through, comm)
            # Only the flux shows a leak, so now and then a run looks at it without being asked.
            self._solves += 1
            if t is None or (self._solves.bit_count() == 1 and self.step_two.may_leak(result)):
                balance.get()
            rescued |= self.step_two.rescued
        else:
            balance = LazyBalance(balanced)
        u1, materials = grid.vertices.extend(result.u), result.scales.materials
        values = u1 if u0 is None else u1[grid.corners] + u0
        values = values if grid.cut is None else result.u[grid.present_vertices]
        held, counts = int(total(comm, result.multiplier != 0)), self._monitor.counts
        report = Report(
            min=smallest(comm, values),
            max=largest(comm, values),
            bounds=as_bounds(*result.task.interval),
            limited_vertices=held,
            limited_mass=0.0 - total(comm, result.unreturned),
            outer_iterations=counts["outer"],
            inner_iterations=counts["newton"] + counts["richardson"],
            nonlinear_iterations=counts["nonlinear"],
            linear_iterations=counts["linear"],
            gamma=self._options.gamma or GAMMA,
            lumped=end.lumped,
            monotone_share=self.blend.share(end.theta),
            fell_back_to_lu=rescued,
            balance=balance,
        )
        steady, rtol, at = t is None, self._options.rtol, result.at
        record = record_of(self.equations, at, materials, rtol, alone=self._alone, steady=steady)
        kept = record, accounts_of(self.equations, at)
        solution, distant = Solution(grid, u1, u0, balance, report, *kept, t), 0.0
        if held and self._derive is None:
            solution._doubts = list(self._contradictions(limited, data))
        if held and not steady:
            capacities = grid.add_corners(np.abs(result.scales.uptake)) / grid.cell.corners
            room = total(comm, capacities * materials.range_of(result.u).width())
            distant = total(comm, result.returned.distant[result.row]) / (room or np.inf)
        noise = None
        if not self._alone:
            noise = AIM * result.scale + EPSILON * result.diagonal * np.abs(result.u)
        end = replace(end, u0=u0, solution=solution, at=result.at, distant=distant, noise=noise)
        return replace(end, trace=Trace(data, start, guess, limited, result))
