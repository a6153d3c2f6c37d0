"""The outer iteration between the P1 part and the DG0 part."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.model.admissible import as_bounds, as_interval
from bpeg_dolfinx.parallel import Floats, largest, max_norm, reduce, smallest, total
from bpeg_dolfinx.scheme.blocks import Penalty
from bpeg_dolfinx.scheme.coefficients import Coefficients, Loads
from bpeg_dolfinx.scheme.derived_bounds import DerivedBounds
from bpeg_dolfinx.scheme.discretisation import Discretisation
from bpeg_dolfinx.scheme.limiter import limits
from bpeg_dolfinx.scheme.nonlinear_source import NonlinearSource
from bpeg_dolfinx.scheme.p1_block import P1Assembler, P1Matrix
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solution import LazyBalance, Report, Solution
from bpeg_dolfinx.solvers import diagnosis
from bpeg_dolfinx.solvers.anderson import Anderson
from bpeg_dolfinx.solvers.box import Box
from bpeg_dolfinx.solvers.mass import MassCorrection
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.nonlinear import NonlinearStepOne
from bpeg_dolfinx.solvers.options import Options
from bpeg_dolfinx.solvers.step_one import Limited, StepOne
from bpeg_dolfinx.solvers.step_two import CellProblem, StepTwo

_AUTOMATIC_GAMMA = 1e30
"""`u0` falls like `1 / gamma` while the flux stays put. This puts it below the round-off of `u1`
even across a contrast of 1e12, and costs nothing, since neither block's conditioning sees it."""


@dataclass(frozen=True)
class State:
    """Where the iteration starts or ends. `u0` has its ghosts; `None` means below round-off."""

    limited: Limited
    u0: Floats | None = None


@dataclass(frozen=True)
class TimeTerms:
    """A time step's additions, as moments on each cell: `inertia u` on the left, `old` right."""

    t: float
    inertia: Floats
    old: Floats
    defer_flux: bool


class Split:
    """Owns the two solvers and repeats step 1 and step 2. Every method is collective."""

    def __init__(self, discretisation: Discretisation, options: Options, *, steady: bool) -> None:
        grid, boundary = discretisation.grid, discretisation.boundary
        self.discretisation, self._grid, self._options = discretisation, grid, options
        self.parts = Parts(grid, boundary, separate=bool(options.mass_correction))
        self._monitor = Monitor(grid.comm, options.monitor)
        length = options.length_scale or grid.diameter()
        gamma = options.gamma
        if gamma is None:
            coarse = largest(grid.comm, grid.cell_size) / length if options.length_scale else 1.0
            gamma = _AUTOMATIC_GAMMA * max(coarse, 1.0) ** (options.beta - 1)
        self._penalty = Penalty(gamma, options.beta, length)
        self._assembler = P1Assembler(grid)
        self._matrix: P1Matrix | None = None
        mass = MassCorrection(
            grid,
            boundary,
            self.parts,
            open_parts=bool(options.mass_correction),
            spare_bounds=not steady and discretisation.terms.nonlinear_source is not None,
        )
        self._step_one = StepOne(grid, self.parts, mass, options, self._monitor)
        self._step_two = StepTwo(grid, self.parts, self._penalty, options, self._monitor)

        bounds = discretisation.problem.bounds
        self._derive = DerivedBounds(discretisation) if bounds is None else None
        self._source = self._nonlinear = None
        if discretisation.terms.nonlinear_source is not None and bounds is not None:
            self._source = NonlinearSource(discretisation, as_interval(bounds))
            self._nonlinear = NonlinearStepOne(
                self._source,
                self._step_one,
                self._assembler,
                self.parts,
                self._monitor,
                options.max_nonlinear_iterations,
            )

    def interval(self, c: Coefficients, loads: Loads) -> tuple[float, float]:
        """The bounds as given, once the Dirichlet data is found to obey them, or as derived."""
        bounds = self.discretisation.problem.bounds
        if bounds is None:
            assert self._derive is not None
            return self._derive(c, loads)
        self.discretisation.check_dirichlet(loads, bounds)
        return as_interval(bounds)

    def solve(
        self,
        c: Coefficients,
        loads: Loads,
        interval: tuple[float, float],
        start: State,
        time: TimeTerms | None = None,
    ) -> tuple[Solution, State]:
        """The solution, and the state from which to start a similar solve."""
        self._monitor.start()
        if self._matrix is None or self._matrix.coefficients is not c:
            self._matrix = self._assembler.assemble(c)
        full = loads if time is None else replace(loads, moments=loads.moments + time.old)
        rhs = full.at_vertices(c)
        if self.parts.closed.any() and self._source is None:
            diagnosis.check_room(self._matrix.column_sums, rhs, self.parts, interval)
        step_one = partial(self._limit, self._matrix, rhs, loads.dirichlet, interval)

        options = self._options
        if options.gamma is None:
            # u0 is too small to change step 1, so one pass is the whole iteration.
            state = State(step_one(start.limited, None, options.inner_rtol or options.rtol))
            self._monitor("outer", 0.0)
        else:
            state = self._iterate(step_one, c, full, start)

        if not state.limited.balanced:
            raise diagnosis.unbalanced(nonlinear=self._source is not None)
        cells = self._cell_problem(c, full, state)
        balance = LazyBalance(partial(self._step_two.balance, cells, state.u0))
        if state.u0 is not None:
            state = State(state.limited, balance.get().u0)
        elif time is None or not time.defer_flux:
            balance.get()

        limited = state.limited
        assert limited.box is not None
        push = limited.box.rhs - limited.box.matrix.apply(limited.final.u)
        push[c.boundary.fixed] = 0.0
        if self._derive is None:
            inertia = None if time is None else time.inertia
            diagnosis.warn_if_contradicted(
                c, loads, inertia, self._source, limited.final, push, interval
            )
        report = self._report(cells.u1, state, push, interval, balance)
        t = None if time is None else time.t
        return Solution(self._grid, cells.u1, state.u0, balance, report, t), state

    def _limit(
        self,
        matrix: P1Matrix,
        rhs: Floats,
        dirichlet: Floats,
        interval: tuple[float, float],
        start: Limited,
        u0: Floats | None,
        rtol: float,
    ) -> Limited:
        """Step 1."""
        c = matrix.coefficients
        lower, upper = limits(self._grid, u0, *interval)
        # The data has been checked; this only takes off round-off such as that of sin(pi).
        lower[c.boundary.fixed] = upper[c.boundary.fixed] = np.clip(dirichlet, *interval)
        if u0 is not None:
            rhs = rhs - self._step_two.blocks(c).apply_a10(u0)
        box = Box(matrix, rhs, lower, upper)
        if self._nonlinear is not None:
            return self._nonlinear(box, start, rtol, u0)
        return self._step_one(box, start, rtol)

    def _iterate(
        self, step_one: partial[Limited], c: Coefficients, loads: Loads, start: State
    ) -> State:
        """Alternate the two steps until `u0` settles."""
        grid, options = self._grid, self._options

        def stiffer(factor: float) -> StepTwo:
            penalty = replace(self._penalty, gamma=factor * self._penalty.gamma)
            return StepTwo(grid, self.parts, penalty, options, self._monitor)

        accelerate = Anderson(grid, options.anderson, stiffer)
        limited = start.limited
        u0 = np.zeros(grid.cells.local) if start.u0 is None else start.u0
        history: list[float] = []
        # Step 1 need be no more accurate than the change that u0 is about to make to it.
        tolerance = options.inner_rtol or max(1e-4, options.rtol)
        for _ in range(options.max_outer_iterations):
            limited = step_one(limited, u0, tolerance)
            cells = self._cell_problem(c, loads, State(limited, u0))
            change = self._step_two.update(cells, u0, 1e-6)
            size = max(max_norm(grid.comm, cells.u1), max_norm(grid.comm, u0 + change))
            history.append(max_norm(grid.comm, change) / size if size else 0.0)
            self._monitor("outer", history[-1])
            accurate = options.inner_rtol is not None or tolerance <= options.rtol
            if history[-1] <= options.outer_rtol and accurate:
                return State(limited, u0 + change)
            limited, u0 = accelerate(limited, u0, cells, change, history)
            if options.inner_rtol is None:
                tolerance = max(min(tolerance, 1e-3 * history[-1]), options.rtol)
            if len(history) > 60 and min(history[-50:]) > 0.9 * min(history[:-50]):
                break
        raise ConvergenceError(
            f"The outer iteration did not converge in {len(history)} passes (max_outer_iterations="
            f"{options.max_outer_iterations}): u0 still changes by {history[-1]:.1e} of the "
            "solution. Try a larger gamma or beta, or gamma=None",
            history,
        )

    def _cell_problem(self, c: Coefficients, loads: Loads, state: State) -> CellProblem:
        grid, limited = self._grid, state.limited
        u1 = grid.vertices.extend(limited.final.u)
        supplied = loads.moments[:, grid.owned].sum(axis=0)
        if self._source is not None:
            samples = self._source.value(u1[grid.corners] + (0.0 if state.u0 is None else state.u0))
            supplied += (self._source.rule.mean(samples) * grid.volume)[grid.owned]
        tail = None if limited.tail is None else grid.vertices.extend(limited.tail)
        return CellProblem(c, loads.exchange, supplied, u1, tail)

    def _report(
        self,
        u1: Floats,
        state: State,
        push: Floats,
        interval: tuple[float, float],
        balance: LazyBalance,
    ) -> Report:
        grid, counts = self._grid, self._monitor.counts
        values = u1 if state.u0 is None else u1[grid.corners] + state.u0
        held = int(reduce(grid.comm, np.count_nonzero(state.limited.final.side))[0])
        return Report(
            min=smallest(grid.comm, values),
            max=largest(grid.comm, values),
            bounds=as_bounds(*interval),
            limited_vertices=held,
            limited_mass=total(grid.comm, push) if held else 0.0,
            outer_iterations=counts["outer"],
            inner_iterations=counts["newton"] + counts["richardson"],
            nonlinear_iterations=counts["nonlinear"],
            linear_iterations=counts["linear"],
            gamma=self._penalty.gamma,
            _balance=balance.get().error if balance.ready else balance,
        )
