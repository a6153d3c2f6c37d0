"""Choosing `theta`, the share of finite volumes in each local cell. Everything is collective."""

from dataclasses import replace

import numpy as np

from bpeg_dolfinx.core.state import StepOneResult, WarmStart
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import mean_eigenvalue
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.roles import SOURCES
from bpeg_dolfinx.monotone.detector import Detector
from bpeg_dolfinx.parallel.collective import TINY, Floats, Mask, anywhere, total
from bpeg_dolfinx.sampling.boundary import COEFFICIENT
from bpeg_dolfinx.sampling.divergence import against_gradients
from bpeg_dolfinx.sampling.materials import Materials
from bpeg_dolfinx.sampling.quadrature import equal_weights
from bpeg_dolfinx.sampling.snapshot import (
    BDF2,
    DIRICHLET,
    GAIN,
    LUMPING,
    MEAN_REACTION,
    NO_BLEND,
    THETA,
    Snapshot,
)
from bpeg_dolfinx.topology.grid import Grid

_SLOW = 0.1
"""A time step starts with finite volumes up to this cell Peclet number, without from twice it."""

_COURANT, _PILES = 2.0, 1e-2
"""A drift starts with finite volumes beyond this Courant number, and where its divergence changes
the solution by this share of its range in a step."""

_SHOCK = 0.1
"""A jump of this share of the range across one cell may be a shock."""

_STEADY_RISE = 1 / 3
"""What a pass adds in a steady problem, where all of it at once would smear the layers."""

_NEXT_RING = 0.5
"""What a pass adds in a time step to the cells next to a wiggle's, which it is about to enter."""

_FLANKS = 0.1
"""With a wiggle in a time step, lower ones are cured too: each pass goes down by this factor.
Otherwise a ridge would take a solve for each of its vertices."""


class Blend:
    """`theta` starts from what the data and the last solution suggest, and then only rises."""

    def __init__(self, equations: Equations, rtol: float) -> None:
        self._equations, self._grid, self._rtol = equations, equations.grid, rtol
        self._discretisation = given = equations.discretisation
        self.can_lump = given.monotone and bool(given.solution_dependent & {*SOURCES, "storage"})
        self._slow = Memo[Floats]()

    def start(self, at: Snapshot, u: Floats) -> Floats:
        """For a solve that starts from `u`."""
        given = self._discretisation
        if not given.monotone or given.finite_volumes:
            return NO_BLEND
        if given.waves:
            u = u.copy()
            u[given.boundary.fixed] = at[DIRICHLET]
            return self._at_shocks(u, given.materials(at))
        if given.flow is None and not given.drift:
            return NO_BLEND if given.nonlinear_flux else self._where_slow(at)
        theta, more = self._where_slow(at), self.needed(at, u)
        return theta if more is NO_BLEND else np.maximum(theta, more)

    def needed(self, at: Snapshot, u: Floats) -> Floats:
        """Where SUPG would get a drift or another unknown's flow wrong, without any wiggle."""
        given, grid = self._discretisation, self._grid
        # SUPG meets what a flow gains only in the mean, and so only where its weight is constant.
        constant = grid.cell.simplex and not (given.flow and given.flow.nonlinear_flux)
        more = self._near_rest(at, u) if given.drift and given.flow is None else NO_BLEND
        if GAIN in at and not constant:
            more = grid.cells.extend(1.0 * at[GAIN][:, grid.owned].any(axis=0))
        return np.atleast_2d(more) if anywhere(grid.comm, more) else NO_BLEND

    def _where_slow(self, at: Snapshot) -> Floats:
        """In a time step, the cells in which diffusion outweighs the flow by far."""
        grid, mean = self._grid, self._equations.mean
        if not self._discretisation.transient:
            return NO_BLEND

        def where_slow() -> Floats:
            k = mean_eigenvalue(mean(at, "diffusion"))
            flow = np.linalg.norm(np.atleast_2d(mean(at, "velocity")), axis=0) * grid.cell_size / 2
            ratio = flow / np.maximum(np.maximum(_SLOW * k, flow / 2), np.finfo(float).tiny)
            theta = np.minimum(2 - ratio, 1.0)[None]
            return theta if anywhere(grid.comm, theta) else NO_BLEND

        cells = (self._discretisation.cells[role] for role in ("velocity", "diffusion"))
        return self._slow(
            [object() if c.solution_dependent else c.mean(at) for c in cells], where_slow
        )

    def _near_rest(self, at: Snapshot, u: Floats) -> Floats:
        """Where a drift needs finite volumes in a time step, by the last solution `u`.

        Only they hold it at rest against diffusion. Only they know its divergence, too.
        """
        grid, given, mean = self._grid, self._discretisation, self._equations.mean
        b, k = np.atleast_2d(mean(at, "velocity")), mean_eigenvalue(mean(at, "diffusion"))
        brought = against_gradients(grid, equal_weights(grid.cell.centre), b[:, None])
        values, measure = grid.at_corners(u)[:, grid.owned], grid.measure[grid.owned]
        speed, k, stored = (
            np.broadcast_to(v, grid.cells.local)[grid.owned]
            for v in (np.linalg.norm(b, axis=0), k, at[MEAN_REACTION][0])
        )
        through = np.maximum(brought, 0).sum(axis=0) + TINY
        # The rise along the drift, as a share of that at rest.
        at_rest = 2 * values.mean(axis=0) * np.tanh(speed**2 * measure / (2 * k * through + TINY))
        rise = (brought * values).sum(axis=0) / through
        cancelled = rise * np.sign(at_rest) / (np.abs(at_rest) + TINY)
        # A long step can come to rest from anywhere.
        far = through > _COURANT * stored * measure
        # SUPG would take a divergence for a source, and err by about this much in a step.
        piles = np.abs(grid.add_corners(brought) * u) / (grid.vertex_measure + TINY)
        width = given.materials(at).range_of(u).width()
        errs = grid.at_corners(piles / (_PILES * width + TINY**0.5))[:, grid.owned].max(axis=0)
        theta = np.maximum(np.clip(4 * cancelled - 1, 0, 1), far | (errs > stored))
        return grid.cells.extend(theta)

    def share(self, theta: Floats) -> float:
        """The mean of `theta` over the cells."""
        grid = self._grid
        if theta is NO_BLEND:
            return float(self._discretisation.finite_volumes)
        present = np.broadcast_to(grid.present_cells, grid.cells.local)[grid.owned]
        return total(grid.comm, theta[0, grid.owned] * present) / total(grid.comm, present)

    def judge(
        self, result: StepOneResult, start: WarmStart, *, may_lump: bool, passes: int
    ) -> WarmStart:
        """Where the unknown stands after so many `passes` from this start.

        If its `theta` or `lumped` differs from the result's, it is to be solved for again.
        """
        at, comm, materials = result.at, self._grid.comm, result.scales.materials
        may_lump, may_raise = may_lump and self.can_lump, self._matters(at)
        end = replace(start, u=result.u, multiplier=result.multiplier, materials=materials)
        end = replace(end, theta=at[THETA], lumped=bool(at[LUMPING]), overshoots=False)
        if not (self._discretisation.monotone and (may_lump or may_raise or BDF2 in at)):
            return replace(end, data_range=materials.range_of(result.u, start.data_range))
        detector = Detector(self._equations, at, result.u, materials, self._rtol)
        beyond, data_range = detector.overshoot(start.data_range)
        end = replace(end, data_range=data_range, overshoots=anywhere(comm, beyond))
        height = np.where(beyond, np.inf, 0.0)
        if may_lump or may_raise:
            last = start.u if BDF2 in at else None
            height += detector.wiggles(result.scales.row_sums, last, excuse=not end.overshoots)
        if not anywhere(comm, height > 1):
            return end
        theta = self._raised(materials.joined, at[THETA], height > 1) if may_raise else None
        if theta is not None and self._discretisation.transient:
            theta = self._raised(materials.joined, at[THETA], height > _FLANKS**passes)
        if theta is None:
            return replace(end, lumped=end.lumped or may_lump)
        return replace(end, theta=theta)

    def _raised(self, grid: Grid, theta: Floats, flagged: Mask) -> Floats | None:
        cells, vertices = grid.widen(grid.vertices.extend(1.0 * flagged) > 0)
        rise = _STEADY_RISE * cells
        if self._discretisation.transient:
            rise = np.maximum(cells, _NEXT_RING * grid.widen(vertices)[0])
        raised = np.minimum(theta + grid.cells.extend(rise), 1.0)
        return raised if anywhere(grid.comm, raised > theta) else None

    def _matters(self, at: Snapshot) -> bool:
        """Whether there is a term that a larger `theta` would change."""
        given, grid = self._discretisation, self._grid
        if given.finite_volumes or not given.monotone:
            return False
        if "velocity" in given.cells or not grid.cell.simplex or given.boundary.solution_dependent:
            return True
        lumpable = given.mean(at, "reaction").any() or np.any(at.get(COEFFICIENT, 0))
        return anywhere(grid.comm, lumpable)

    def _at_shocks(self, u: Floats, materials: Materials) -> Floats:
        """A shock needs all of the upwinding to obey the entropy condition, wiggles or none."""
        grid, width = materials.joined, materials.range_of(u).width(self._rtol)
        jumps = grid.patch_max(np.ptp(grid.at_corners(u / materials.partition), axis=0))
        shares = np.minimum(jumps * materials.partition / (_SHOCK * width + TINY), 1.0)
        return grid.at_corners(np.where(grid.present_vertices, shares, 0.0)).max(axis=0)[None] ** 2
