"""The paper's outer iteration: step 1 and step 2 alternate until the DG0 part settles."""

from dataclasses import replace
from functools import partial

import numpy as np

from bpeg_dolfinx.balance.cells import Balanced, CellSystem, CellTerms, balance
from bpeg_dolfinx.core.newton import Newton
from bpeg_dolfinx.core.state import State, StepOneResult, Task
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.linear.dg0_solver import DG0Solver
from bpeg_dolfinx.linear.ksp import LinearSolver
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.paper.anderson import Anderson
from bpeg_dolfinx.paper.equations import SplitEquations
from bpeg_dolfinx.paper.limiter import limits
from bpeg_dolfinx.parallel.collective import Floats, max_norm
from bpeg_dolfinx.progress import Progress
from bpeg_dolfinx.sampling.snapshot import MEAN_REACTION, U0, Snapshot

_PLATEAU = 100
"""Idle passes before we give up. On a wide plateau, 50 can pass before progress resumes."""


class PaperScheme:
    """`A11 P(w) + S (w - P(w)) = b1 - A10 u0`, then `A00 u0 = b0 - A01 P(w)`, with a KSP each.

    Attributes:
        linear: The second KSP. The first is that of `step_one`.
    """

    def __init__(self, equations: SplitEquations, step_one: Newton, options: Options) -> None:
        self._equations, self._step_one, self._options = equations, step_one, options
        self._grid, self._monitor = equations.grid, step_one.monitor
        self.linear = LinearSolver(self._grid.comm, "dg0", options, self._monitor)
        self._system = Memo[CellSystem]()

    def __call__(
        self, task: Task, state: State, u0: Floats | None
    ) -> tuple[StepOneResult, Balanced]:
        """From a guess at both parts. Collective."""
        grid, options, equations = self._grid, self._options, self._equations
        u0 = np.zeros(grid.cells.local) if u0 is None else u0
        accelerate, progress = Anderson(grid, options.anderson, self._stiffer), Progress(0.9)
        history = progress.history
        # Step 1 need be no more accurate than the change that u0 is about to make to it.
        rtol = options.inner_rtol or max(1e-4, options.rtol)
        while len(history) < options.max_outer_iterations and progress.idle < _PLATEAU:
            within = limits(grid, u0, *task.interval)
            task = replace(task, snapshot={**task.snapshot, U0: u0}, limits=within)
            (result,) = self._step_one([task], state, rtol, rtol * max(grid.cells_across, 10.0))
            inputs = [result.scales, task.snapshot[MEAN_REACTION]]
            system = self._system(inputs, partial(self._a00, result, self.linear))
            change = system.solve(-equations.cell_residual(result.at), 1e-6)
            size = max(max_norm(grid.comm, result.u), max_norm(grid.comm, u0 + change))
            progress.record(max_norm(grid.comm, change) / size if size else 0.0)
            self._monitor("outer", history[-1])
            if history[-1] <= options.outer_rtol and (options.inner_rtol or rtol <= options.rtol):
                return result, self._step_two(result, u0 + change, system)
            state, u0 = accelerate(result, u0, change, history[-1])
            if options.inner_rtol is None:
                rtol = max(min(rtol, 1e-3 * history[-1]), options.rtol)
        raise ConvergenceError(
            f"The outer iteration did not converge in {len(history)} passes (max_outer_iterations="
            f"{options.max_outer_iterations}): u0 still changes by {history[-1]:.1e} of the "
            "solution. Try a larger gamma or beta, or gamma=None",
            history,
        )

    def _step_two(self, result: StepOneResult, u0: Floats, system: CellSystem) -> Balanced:
        """The flux of `u1 + u0`, balanced to round-off."""
        at, consumed = {**result.at, U0: u0}, result.scales.consumed(result.u)
        budget, flux = budget_and_flux(self._equations, at, consumed, result.least)
        balanced = balance(self._grid, budget, flux, lambda: system, self._monitor)
        return replace(balanced, u0=u0 + balanced.u0)

    def _a00(self, result: StepOneResult, linear: LinearSolver) -> CellSystem:
        equations, given, at = self._equations, self._equations.discretisation, result.at
        solver = DG0Solver(
            self._grid,
            given.parts,
            linear,
            equations.block(at, 0, 0),
            symmetric=given.terms.velocity is None and not given.degrees.get("flux"),
            absorption=result.scales.absorption,
        )
        flux = partial(equations.constant_flux, at)
        return CellSystem(self._grid, solver, flux, result.scales.uptake)

    def _stiffer(self, result: StepOneResult, factor: float) -> tuple[CellSystem, Floats]:
        """Step 2 with a penalty that is larger by this factor, and the `M` in it."""
        linear = LinearSolver(self._grid.comm, "dg0", self._options, self._monitor)
        gamma, scales = self._equations.gamma, result.scales
        try:
            gamma.value = factor * gamma.value
            system = self._a00(result, linear)
        finally:
            gamma.value = self._options.gamma
        # A Robin wall acts like a reaction; what a flow carries in and out does not.
        still = self._equations.discretisation.terms.velocity is None
        # Nearly all of its flux is the penalty's.
        stiffer = replace(system, flux=lambda d: factor * system.flux(d))
        return stiffer, scales.absorption if still else scales.uptake


def budget_and_flux(
    equations: SplitEquations, at: Snapshot, consumed: Floats, least: float = 0.0
) -> tuple[CellTerms, Floats]:
    """What the cells have to give out, and the facet fluxes. Collective."""
    grid, flux = equations.grid, equations.facet_flux(at)
    natural = np.zeros_like(flux)
    facets = equations.discretisation.boundary.natural
    natural[facets] = flux[facets]
    net = grid.outflows(natural).sum(axis=0) - equations.residual(at).sum(axis=0)
    return CellTerms(net, consumed, least), flux
