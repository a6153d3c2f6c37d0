"""Our default: the limit of a very large penalty, with mass and flux that stay local.

`u0` falls like `1 / gamma` while the flux stays put. Here it is below the round-off of `u1`, so one
pass through the two steps is the whole iteration, and step 2 serves only the flux.
"""

from functools import partial
from typing import Any

import numpy as np

from bpeg_dolfinx.balance.cells import AIM, Balanced, Budget, CellSystem, balance
from bpeg_dolfinx.balance.guess import mean_flux
from bpeg_dolfinx.balance.patches import alike, equilibrate
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.limiter.mass_return import Returned
from bpeg_dolfinx.limiter.state import Iterate, Residual
from bpeg_dolfinx.limiter.step_one import Limited, Task
from bpeg_dolfinx.linear.dg0_solver import DG0Solver
from bpeg_dolfinx.linear.ksp import LinearSolver
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, max_norm
from bpeg_dolfinx.parallel.interrupts import held_back
from bpeg_dolfinx.parallel.petsc_objects import graph_matrix
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.sampling.snapshots import Discretisation
from bpeg_dolfinx.schemes.scheme import Scheme, State
from bpeg_dolfinx.solution import LazyBalance

_GAMMA = 1e30
"""This puts `u0` below the round-off of `u1` even across a contrast of 1e12."""


class LocalScheme(Scheme):
    """Returns the limiter's mass to its neighbours, and balances the flux patch by patch."""

    def __init__(self, discretisation: Discretisation, options: Options) -> None:
        equations = Equations(discretisation)
        super().__init__(
            equations, options, _GAMMA, open_parts=options.mass_correction is not False
        )
        self._step_two = _StepTwo(equations, options, self.monitor)

    def _solve(self, task: Task, start: State) -> tuple[Limited, None, LazyBalance]:
        limited = self._step_one(task, start.iterate)
        self.monitor("outer", 0.0)
        return limited, None, self.step_two(task, limited)

    def step_two(self, task: Task, limited: Limited) -> LazyBalance:
        """The flux that goes with an outcome of step 1, for when it is needed."""
        model = limited.linearisation
        size = max_norm(self._grid.comm, limited.u)
        negligible = 0.05 * AIM * np.minimum(limited.residual.scale, size * model.matrix.diagonal)
        # A deferred flux holds on to these, and not to the step's matrix.
        arguments = limited.iterate, limited.residual, limited.returned, model.scales, negligible
        step_two = partial(self._step_two, task, *arguments)
        return LazyBalance(step_two, serial=self._grid.comm.size == 1)


class _StepTwo:
    """The flux of a finished step 1, which may have been followed by others. Collective."""

    def __init__(self, equations: Equations, options: Options, monitor: Monitor) -> None:
        self._equations, self._grid, self._monitor = equations, equations.grid, monitor
        self._boundary = equations.discretisation.boundary
        self.patches, self.cells = (
            LinearSolver(self._grid.comm, block, options, monitor) for block in ("patch", "dg0")
        )
        self._system = Memo[CellSystem]()

    def __call__(self, *arguments: Any) -> Balanced:
        self._monitor.restart_clock()
        with held_back(self._grid.comm), one_thread():
            return self._balance(*arguments)

    def _balance(
        self,
        task: Task,
        iterate: Iterate,
        residual: Residual,
        returned: Returned,
        scales: Scales,
        negligible: Floats,
    ) -> Balanced:
        grid, equations, walls = self._grid, self._equations, self._boundary.walls
        equations.fields.load(task.snapshot)
        equations.nonlinear.prepare(task.interval, 0.0)
        equations.set_state(iterate.u)
        defect = -(equations.residual() if residual.corners is None else residual.corners)
        natural = equations.facet_flux(iterate.tail)
        weights, shares = scales.facet_weights()
        weights[np.setdiff1d(grid.exterior, walls)] = 0.0
        net = defect.sum(axis=0)
        if self._boundary.has_natural:
            net += grid.outflows(natural).sum(axis=0)
        returned.add_transfers(defect)
        flux = mean_flux(grid, equations.cell_flux(iterate.tail), shares, walls, defect)
        active = grid.patch_max(np.abs(defect)) > negligible
        conductors = None if alike(grid.comm, scales.conductivity) else scales.conductors()
        equilibrate(grid, self.patches, defect, active, weights, conductors, flux)
        del defect
        budget = Budget(net, scales.consumed(iterate.u), residual.least)
        system = partial(self._system, [scales], partial(self._laplacian, weights))
        balanced = balance(grid, budget, flux + natural, system, self._monitor)
        return Balanced(balanced.u0 / _GAMMA, balanced.facet_flux, balanced.error)

    def _laplacian(self, weights: Floats) -> CellSystem:
        """`A00` as the penalty alone makes it, for what the patches cannot carry."""
        grid = self._grid
        links, across = weights[grid.facets[:, grid.owned]], grid.across()
        inner = across != np.arange(grid.cells.owned)
        matrix = graph_matrix(
            grid.comm, links.sum(axis=0), grid.cells.global_indices()[across], links * inner
        )

        def flux(p: Floats) -> Floats:
            a, b = grid.neighbours()
            return weights * (p[a] - np.where(a != b, p[b], 0.0))

        parts = self._equations.discretisation.parts
        return CellSystem(grid, DG0Solver(grid, parts, self.cells, matrix), flux)
