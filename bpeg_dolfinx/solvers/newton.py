"""Step 1 by the primal-dual active-set method, a semismooth Newton iteration."""

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, Mask, largest, max_norm, reduce
from bpeg_dolfinx.solvers.box import Box, Iterate
from bpeg_dolfinx.solvers.linear import FRAGILE_CONDITION
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.p1_solver import P1Solver

_ROUGH = 1e-2
"""The linear tolerance while the active set still moves."""

_MARGIN = 3.0
"""A vertex is caught only if it passes a limit by this many times the linear solver's error.
Otherwise noise would catch whole plateaus, which are then let go one layer an iteration."""

_PATIENCE = 12
"""Iterations without progress before we suspect a cycle."""


class Newton:
    """Holds the vertices that press on a limit, solves for the others, and repeats."""

    def __init__(self, linear: P1Solver, monitor: Monitor, max_iterations: int | None) -> None:
        self._linear, self._monitor = linear, monitor
        self._max_iterations = max_iterations or 1000

    def __call__(self, box: Box, start: Iterate, rtol: float) -> Iterate:
        """Solve to `rtol`, relative to the largest value. Collective.

        It stops on the size of what is left to correct, never on a settled active set: on a
        plateau that sits on a bound, round-off would change the set for ever.
        """
        matrix, comm = box.matrix, box.matrix.comm
        u, side, shift = box.limit(start.u), start.side * ~box.pinned, start.shift
        floor = 1e-8 * max_norm(comm, u)
        # Letting a vertex go moves its neighbours too, the more so the more diffusion dominates.
        leverage = min(1 + matrix.stiffness, 100.0)
        if matrix.condition > FRAGILE_CONDITION:
            leverage *= matrix.contrast
        y = 1.0 * ~box.pinned
        random = np.random.default_rng(comm.rank)
        history: list[float] = []
        tolerance, fewest, waited = _ROUGH, np.inf, 0

        for _ in range(self._max_iterations):
            at = np.flatnonzero(side)
            u[at] = np.where(side[at] < 0, box.lower[at], box.upper[at])
            held = box.pinned | (side != 0)
            if box.mass is not None:
                shift = np.where(box.floating(held), 0.0, shift)
            residual = box.residual(u, shift)
            d, reduction = self._linear.solve(matrix, held, residual, tolerance)
            noise = reduction * max_norm(comm, d)
            # The unlimited unknown: beyond its limit by as much as the residual pushes it there.
            w = u + d
            push = (residual[at] - matrix.multiply(d)[at]) / matrix.diagonal[at]
            w[at] += push
            size = max(max_norm(comm, box.limit(w)), floor)
            if box.mass is not None:
                step, y, error = self._meet_mass(box, w, y, held, max(noise, 0.1 * rtol * size))
                moved = box.mass.labels.spread(step) * y
                w, push, shift, noise = w - moved, push - moved[at], shift + step, noise + error

            u = box.limit(w)
            overshoot = np.where(held, 0.0, w - u)
            caught = np.flatnonzero(np.abs(overshoot) > max(_MARGIN * noise, rtol * size))
            letting_go = push * side[at] < 0
            freed = at[letting_go]
            error = largest(
                comm,
                [
                    noise,
                    np.abs(overshoot).max(initial=0.0),
                    leverage * np.abs(push[letting_go]).max(initial=0.0),
                ],
            )
            history.append(error / size if size else 0.0)
            self._monitor("newton", history[-1])

            changes = reduce(comm, caught.size + freed.size)[0]
            fewest, waited = (changes, 0) if changes < fewest else (fewest, waited + 1)
            if waited > _PATIENCE and history[-1] >= min(history[:-_PATIENCE]):
                # A11 need not be an M-matrix, so the sets can cycle. Taking each change with
                # probability 1/2 ends for any positive definite matrix.
                caught, freed = (v[random.random(v.size) < 0.5] for v in (caught, freed))
            side = side.copy()
            side[caught], side[freed] = np.sign(overshoot[caught]), 0
            if history[-1] <= rtol:
                return Iterate(u, side, shift)
            final = max(0.3 * rtol / history[-1], 1e-12)
            tolerance = _ROUGH if error > 10 * noise or changes else final
            tolerance = min(max(tolerance, final), 0.1) if final < 1e-4 else min(final, 0.1)

        raise ConvergenceError(
            f"The Newton (active-set) iteration reached max_inner_iterations="
            f"{self._max_iterations} with a relative error of {history[-1]:.1e}, not {rtol:.1e}. "
            'Raise max_inner_iterations, or try method="richardson"',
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
