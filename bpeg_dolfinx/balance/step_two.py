"""Step 2 of our scheme: the whole flux, or only its total through some of the boundary."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bpeg_dolfinx.balance.cells import (
    AIM,
    Balanced,
    CellSystem,
    CellTerms,
    balance,
    laplacian,
    two_point,
)
from bpeg_dolfinx.balance.guess import mean_flux
from bpeg_dolfinx.balance.patches import alike, equilibrate
from bpeg_dolfinx.core.state import StepOneResult
from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.linear.ksp import LinearSolver
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import (
    TINY,
    Floats,
    Indices,
    Mask,
    anywhere,
    largest,
    max_norm,
    total,
)
from bpeg_dolfinx.parallel.interrupts import held_back
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.topology.validity import place

GAMMA = 1e30
"""This puts `u0` below the round-off of `u1` even across a contrast of 1e12."""

_REPAIRED = 0.1
"""The share of the flux that the global solve may change without a warning."""

_PROMISED = 1e-10
"""The cell imbalance of a derivative."""

_CANCELLED = 1e-4
"""The round-off of a term is a balance of about `AIM`, when measured against this share of it."""


class StepTwo:
    """The flux of a finished step 1, which may have been followed by others. Collective."""

    def __init__(self, equations: Equations, options: Options, monitor: Monitor) -> None:
        self._equations, self._grid, self._monitor = equations, equations.grid, monitor
        self._boundary, self.comm = equations.discretisation.boundary, equations.grid.comm
        self._interfaces = equations.discretisation.interfaces
        natural = np.setdiff1d(self._grid.exterior, self._boundary.dirichlet_facets)
        self._given = np.append(natural, self._interfaces.facets)
        self.patches, self.cells = (
            LinearSolver(self._grid.comm, block, options, monitor) for block in ("patch", "dg0")
        )
        self._system, self._pinched, self._warned = Memo[CellSystem](), Memo[bool](), False
        self._weights = Memo[tuple[Floats, Floats, tuple[Floats, Floats] | None]]()

    def __call__(self, result: StepOneResult) -> Balanced:
        grid, scales = self._grid, result.scales
        self._monitor.restart_clock()
        with held_back(grid.comm), one_thread():
            flux, net, pinched = self._locally(result)
            consumed = scales.consumed(result.u)
            budget = CellTerms(net, consumed, result.least, partial(self._at_rest, result))
            system = partial(self._system, [scales], partial(self._laplacian, scales))
            balanced = balance(grid, budget, flux, system, self._monitor)
            if pinched and not self._warned:
                leaks = budget.imbalance(grid, flux)[0]
                if max_norm(grid.comm, leaks) > self._cancelled(result):
                    self._check_repair(leaks, flux, balanced.facet_flux)
            limited = balanced.facet_flux - flux if anywhere(grid.comm, result.unreturned) else None
            return replace(balanced, u0=balanced.u0 / GAMMA, limited=limited)

    @one_thread()
    def change(
        self,
        sides: Sequence[StepOneResult],
        derivative: Callable[[Sequence[Floats]], Floats],
        result: StepOneResult,
        balanced: Balanced,
    ) -> Floats:
        """The derivative of a result's flux, from those at some `sides`. It balances the cells."""
        grid, fluxes, nets = self._grid, [], []
        for side in sides:
            flux, net, _ = self._locally(side)
            fluxes.append(
                flux + two_point(grid, self._weights_of(side.scales)[0], GAMMA * balanced.u0)
            )
            nets.append(net)
        flux, net = derivative(fluxes), derivative(nets)
        residual, error = CellTerms(net, 0 * net, TINY).imbalance(grid, flux)
        if error <= _PROMISED:
            return flux
        cells = self._system([result.scales], partial(self._laplacian, result.scales))
        return flux + cells.flux(cells.solve(residual, _PROMISED))

    @one_thread()
    def through(self, result: StepOneResult, facets: Indices) -> float | None:
        """The total through some boundary facets; `None` if that needs the whole flux."""
        grid, walls = self._grid, self._boundary.dirichlet_facets
        found: Floats = np.zeros(0)
        is_wall = np.isin(facets, walls)
        if anywhere(grid.comm, is_wall):
            if anywhere(grid.comm, result.unreturned) or self._has_pinches(result):
                return None
            ours, others = (
                grid.on_sides(grid.first[f]) for f in (facets[is_wall], np.setdiff1d(walls, facets))
            )
            if anywhere(grid.comm, ours & others):
                # Where two walls meet, only the patch knows each one's share.
                found = self._on_patches(result, self._defect(result), ours)[0][facets]
            else:
                found = (result.returned.gain[result.row] - result.residual)[ours]
                # The patches, too, carry nothing that is only the error of step 1.
                found = found[np.abs(found) > self._negligible(result)[ours]]
        if anywhere(grid.comm, np.isin(facets, self._boundary.natural)):
            found = np.append(found, self._equations.facet_flux(result.at)[facets])
        return total(grid.comm, found)

    @property
    def rescued(self) -> bool:
        """Whether one of its solvers has given way to LU."""
        return self.patches.rescued or self.cells.rescued

    def may_leak(self, result: StepOneResult) -> bool:
        """Whether a contrast pinches a vertex, and there has been no warning of that yet."""
        even = self._warned or alike(self._grid.comm, result.scales.conductivity)
        return not even and self._has_pinches(result)

    def _locally(self, result: StepOneResult) -> tuple[Floats, Floats, bool]:
        """The flux by the patches alone, what each cell has to give out, and if one is pinched."""
        defect, natural = self._defect(result), self._equations.facet_flux(result.at)
        if result.crossing is not None:
            natural[self._interfaces.facets] = result.crossing
        net = defect.sum(axis=0)
        if self._boundary.has_natural or self._interfaces.joints:
            net += self._grid.outflows(natural).sum(axis=0)
        flux, pinched = self._on_patches(result, defect, None)
        flux += natural
        return flux, net, pinched

    def _check_repair(self, leaks: Floats, before: Floats, after: Floats) -> None:
        """Warn if much of the flux has passed pinched vertices, whose cells keep the `leaks`."""
        grid, comm = self._grid, self._grid.comm
        change, size = (total(comm, np.abs(grid.outflows(v))) for v in (after - before, after))
        if change > _REPAIRED * size:
            self._warned, worst = True, np.abs(leaks) == largest(comm, np.abs(leaks))
            middles = grid.corner_points(np.flatnonzero(worst)[:1]).mean(axis=1)
            x = np.hstack(comm.allgather(middles))[:, 0]
            warn(
                f"Good conductors touch only in a vertex or an edge, as near x = {place(x)}. The "
                "solution leaks through there, where no flux can pass, and mending that has "
                f"changed the flux by {100 * change / size:.0f} %. Solution.flux is the better "
                "one: the solution and Unknown.flux are that far off, or further. Make thin "
                "barriers two cells thick, let the mesh follow them, or refine it there",
                UserWarning,
            )

    def _negligible(self, result: StepOneResult) -> Floats:
        """The defect at each vertex that is not worth a correction."""
        size = max_norm(self._grid.comm, result.u)
        return 0.05 * AIM * np.minimum(result.scale, size * result.diagonal)

    def _at_rest(self, result: StepOneResult) -> float:
        """The round-off of terms that cancel stays in a closed region: no flux can carry it out."""
        closed = self._equations.discretisation.regions.closed.any()
        return self._cancelled(result) if closed else 0.0

    def _cancelled(self, result: StepOneResult) -> float:
        """A share of the terms that cancel in a flux, as gravity and pressure do at rest."""
        grid = self._grid
        remainder = result.at[self._equations.variable.remainder]
        differences = np.ptp(grid.at_corners(result.u), axis=0) * grid.present_cells
        digits = grid.patch_max(differences) + np.abs(remainder[: grid.vertices.owned])
        return _CANCELLED * largest(grid.comm, result.diagonal * digits)

    def _defect(self, result: StepOneResult) -> Floats:
        """What each corner of each owned cell has to give out, before the limiter's transfers."""
        known = result.corners
        corners = self._equations.residual(result.at) if known is None else known.copy()
        if self._equations.discretisation.outlets is not None:
            corners += self._equations.at_outlets(result.at)[0]
        return np.negative(corners, out=corners)

    def _on_patches(
        self, result: StepOneResult, defect: Floats, only: Mask | None
    ) -> tuple[Floats, bool]:
        """The flux through interior and Dirichlet facets, or those with `only` these vertices.

        Also whether a patch is pinched.
        """
        grid, (weights, shares, conductors) = self._grid, self._weights_of(result.scales)
        result.returned.add_transfers(result.row, defect)
        cells = None if only is None else grid.cells_around(only)
        cell_flux = partial(self._equations.cell_flux, result.high or result.at)
        walls = self._boundary.dirichlet_facets
        flux = mean_flux(grid, cell_flux, shares, walls, self._given, defect, cells)
        active = grid.patch_max(np.abs(defect)) > self._negligible(result)
        active = active if only is None else active & only
        return flux, equilibrate(grid, self.patches, defect, active, weights, conductors, flux)

    def _weights_of(self, scales: Scales) -> tuple[Floats, Floats, tuple[Floats, Floats] | None]:
        def compute() -> tuple[Floats, Floats, tuple[Floats, Floats] | None]:
            grid, (weights, shares) = self._grid, scales.facet_weights()
            if grid.partial:  # Nothing is to be carried there, but the solver needs a matrix.
                outside = ~grid.present_cells[grid.neighbours()[0]]
                weights[outside] = largest(grid.comm, weights[~outside])
            weights[self._given] = 0.0
            even = alike(grid.comm, scales.conductivity)
            return weights, shares, None if even else scales.conductors()

        return self._weights([scales], compute)

    def _has_pinches(self, result: StepOneResult) -> bool:
        """Whether the diffusion alone would pinch a vertex. Other terms only make that rarer."""
        grid, scales = self._grid, result.scales

        def compute() -> bool:
            weights = np.ones(grid.first.size)
            weights[self._given] = 0.0
            suspect, conductors = grid.on_sides(grid.first[grid.exterior]), None
            if not alike(grid.comm, scales.conductivity):
                k = scales.conductors()[0]
                suspect, conductors = suspect | (grid.patch_max(k) > grid.patch_min(k)), (k, 0 * k)
            return equilibrate(
                grid, self.patches, None, suspect & grid.present_vertices, weights, conductors, None
            )

        diffusion = self._equations.discretisation.cells["diffusion"]
        inputs = [scales if diffusion.solution_dependent else diffusion.mean(result.at)]
        return self._pinched(inputs, compute)

    def _laplacian(self, scales: Scales) -> CellSystem:
        """`A00` as the penalty alone makes it, for what the patches cannot carry."""
        regions = self._equations.discretisation.regions
        return laplacian(self._grid, self._weights_of(scales)[0], regions, self.cells)
