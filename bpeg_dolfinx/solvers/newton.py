"""Step 1 by the primal-dual active-set method, a semismooth Newton iteration."""

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, Indices, Mask, anywhere, max_norm, total
from bpeg_dolfinx.solvers.box import Box, Iterate
from bpeg_dolfinx.solvers.linear import FRAGILE_CONDITION
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.p1_solver import P1Solver

_ROUGH = 1e-2
"""The linear tolerance while the active set still moves."""

_MARGIN = 3.0
"""A vertex is caught only if it passes a limit by this many times the linear solver's error.
Otherwise noise would catch whole plateaus, which are then let go one layer an iteration."""

_DIFFUSIVE = 30.0
"""Above this stiffness, a wrongly caught region takes many iterations to let go."""

_PATIENCE = 12
"""Iterations without progress before we suspect a cycle."""


class Newton:
    """Holds the vertices that press on a limit, solves for the others, and repeats."""

    def __init__(self, linear: P1Solver, monitor: Monitor, max_iterations: int | None) -> None:
        self._linear, self._monitor = linear, monitor
        self._max_iterations = max_iterations

    def __call__(self, box: Box, start: Iterate, rtol: float) -> Iterate:
        """Solve to `rtol`, relative to the largest value. Collective.

        It stops on the size of what is left to correct, never on a settled active set: on a
        plateau that sits on a bound, round-off would change the set for ever.
        """
        matrix, comm = box.matrix, box.matrix.comm
        u, side, shift = box.limit(start.u), start.side * ~box.pinned, start.shift
        at = np.flatnonzero(side)
        u[at] = np.where(side[at] < 0, box.lower[at], box.upper[at])
        residual, floor = box.residual(u, shift), 1e-8 * max_norm(comm, u)
        # Letting a vertex go moves its neighbours too, the more so the more diffusion dominates.
        leverage = min(1 + matrix.stiffness, 100.0)
        if matrix.condition > FRAGILE_CONDITION:
            leverage *= matrix.contrast
        # Aim straight for the end if the limiter was idle last time, or a wrong catch is costly.
        idle = start.stride is not None and not anywhere(comm, at.size)
        direct = idle or matrix.stiffness > _DIFFUSIVE
        tolerance = _enough(rtol, start.stride or 1.0) if direct else _ROUGH
        y, stride = np.zeros(0) if box.mass is None else box.mass.profile * ~box.pinned, None
        guard = _CycleGuard(comm.rank)
        history: list[float] = []

        # A free boundary moves about one cell an iteration, and may have to cross the mesh.
        most = self._max_iterations or 1000 + int(matrix.coefficients.grid.cells_across)
        for _ in range(most):
            at, held = np.flatnonzero(side), box.pinned | (side != 0)
            if box.mass is not None and shift[floating := box.floating(held)].any():
                shift = np.where(floating, 0.0, shift)
                residual = box.residual(u, shift)
            d, reduction = self._linear.solve(matrix, held, residual, tolerance)
            update = max_norm(comm, d)
            # The unlimited unknown: beyond its limit by as much as the residual pushes it there.
            w, noise = u + d, reduction * update
            push = residual[at]
            if anywhere(comm, at.size):
                push = (push - matrix.multiply(d)[at]) / matrix.diagonal[at]
            w[at] += push
            u = box.limit(w)
            size = max(max_norm(comm, u), floor) or max_norm(comm, w)
            if box.mass is not None:
                step, y, error = self._meet_mass(box, w, y, held, max(noise, 0.1 * rtol * size))
                moved = box.mass.labels.spread(step) * y
                w, push, shift, noise = w - moved, push - moved[at], shift + step, noise + error
                u = box.limit(w)

            overshoot = np.where(held, 0.0, w - u)
            letting_go = push * side[at] < 0
            freed, pull = at[letting_go], leverage * max_norm(comm, push[letting_go])
            history.append(max(noise, pull, max_norm(comm, overshoot)) / size if size else 0.0)
            self._monitor("newton", history[-1])
            stride = stride or (update / size if size else 0.0)
            if history[-1] <= rtol:
                side[freed] = 0
                return Iterate(u, side, shift, stride=stride)

            residual = box.residual(u, shift)
            caught = _catch(comm, overshoot, residual, max(_MARGIN * noise, rtol * size))
            changes = total(comm, caught.size + freed.size)
            hold, release = guard(caught, freed, changes, history)
            side[hold], side[release] = np.sign(overshoot[hold]), 0
            tolerance = max(_ROUGH if changes else 0.0, _enough(rtol, history[-1]))

        raise ConvergenceError(
            f"The Newton (active-set) iteration reached max_inner_iterations={most} with a "
            f"relative error of {history[-1]:.1e}, not {rtol:.1e}. Raise that limit, or try "
            'method="richardson"',
            history,
        )

    def _meet_mass(
        self, box: Box, w: Floats, y: Floats, held: Mask, negligible: float
    ) -> tuple[Floats, Floats, float]:
        """The bordered step: the change of the multipliers, `y = -dw/dshift`, and the error."""
        matrix, mass = box.matrix, box.mass
        assert mass is not None
        step = box.mass_step(w, y)
        size = float(np.abs(step).max())
        if size <= negligible:
            return step, y, size
        y = np.where(held, 0.0, y)
        d, reduction = self._linear.solve(matrix, held, mass.direction - matrix.multiply(y), _ROUGH)
        y += d
        at = np.flatnonzero(held & ~box.pinned)
        y[at] = (mass.direction[at] - matrix.multiply(y)[at]) / matrix.diagonal[at]
        step = box.mass_step(w, y)
        return step, y, float(np.abs(step).max()) * reduction * max_norm(matrix.comm, d)


def _enough(rtol: float, error: float) -> float:
    """The linear tolerance that should take a relative error down to `rtol`."""
    return min(max(0.3 * rtol / error, 1e-12), 0.1)


def _catch(comm: MPI.Comm, overshoot: Floats, residual: Floats, threshold: float) -> Indices:
    """The vertices to hold from now on, given the residual of the limited iterate. Collective.

    Where diffusion dominates, a few vertices drag a whole region past a limit. Only those still
    press on it once the region is cut off; the others would be let go one layer an iteration.
    """
    beyond = np.flatnonzero(overshoot)
    clear = np.abs(overshoot[beyond]) > threshold
    pressing = np.sign(residual[beyond]) == np.sign(overshoot[beyond])
    if anywhere(comm, clear & pressing) or not anywhere(comm, clear):
        return beyond[clear & pressing]
    return beyond[pressing]


class _CycleGuard:
    """`A11` need not be an M-matrix, so the active sets can cycle.

    When progress stops, each change is taken with probability 1/2 only. That ends for any
    positive definite matrix, and the solution is the same whichever way it is reached.
    """

    def __init__(self, seed: int) -> None:
        self._seed, self._fewest, self._waited = seed, np.inf, 0

    def __call__(
        self, caught: Indices, freed: Indices, changes: float, history: list[float]
    ) -> tuple[Indices, Indices]:
        self._waited = 0 if changes < self._fewest else self._waited + 1
        self._fewest = min(self._fewest, changes)
        if self._waited <= _PATIENCE or history[-1] < min(history[:-_PATIENCE]):
            return caught, freed
        if self._waited > 8 * _PATIENCE and min(history[-8 * _PATIENCE :]) >= min(
            history[: -8 * _PATIENCE]
        ):
            raise ConvergenceError(
                f"The Newton (active-set) iteration goes round in circles, at a relative error of "
                f'{history[-1]:.1e}. Try a larger rtol, a smaller time step or method="richardson"',
                history,
            )
        random = np.random.default_rng([self._seed, len(history)])
        return caught[random.random(caught.size) < 0.5], freed[random.random(freed.size) < 0.5]
