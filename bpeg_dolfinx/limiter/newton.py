"""Step 1 by a semismooth Newton iteration, the primal-dual active-set method."""

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.limiter.box import LimitedSystem, Trial
from bpeg_dolfinx.limiter.window import Windows
from bpeg_dolfinx.linear.p1_matrix import Operator
from bpeg_dolfinx.linear.p1_solver import P1Solver
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, anywhere, max_norm, reduce, total
from bpeg_dolfinx.topology.grid import Grid

_ROUGH = 1e-2
"""The linear tolerance while the active set still moves."""

_MARGIN = 3.0
"""A vertex is held only if it passes a limit by this many times the linear solver's error.
Otherwise noise would catch whole plateaus, which are then let go one layer an iteration."""

_DIFFUSIVE = 30.0
"""Above this stiffness, a wrongly caught region takes many iterations to let go."""

_PATIENCE = 12
"""Iterations without progress before we suspect a cycle."""


def most_iterations(options: Options, grid: Grid) -> int:
    """A free boundary moves about one cell an iteration, and may have to cross the mesh."""
    return options.max_inner_iterations or 1000 + int(grid.cells_across)


class _Safeguard:
    """Decides how boldly the next step is taken. The solution does not depend on it.

    Far from the solution the Jacobian can be all but singular, under strong anisotropy above all.
    So `alpha` follows its derivative fully only as the residual vanishes, and a step is at most
    twice as long as the last, unless it is tiny. Active sets can also cycle; steps that keep
    `alpha` as it is, and steps of random length, then take turns with Newton's.

    Attributes:
        waited: Iterations since the last progress.
        trust: How far the next step follows the change of `alpha`.
        best: The iterate with the smallest residual.
    """

    def __init__(self, box: LimitedSystem, start: Trial) -> None:
        self._box, self.waited, self.best = box, 0, start
        self._least = self._fewest = self._radius = np.inf
        self._random = np.random.default_rng(0)
        self._choose_trust(start)

    def length(self, trial: Trial, step: float) -> float:
        """The share to take of a step whose largest entry is `step`."""
        length = min(1.0, self._radius / step) if step and trial.returned.offers else 1.0
        self._radius = max(2 * length * step, 1e-6 * trial.size) or np.inf
        return length * (self._random.uniform(0.3, 1) if self.waited > 2 * _PATIENCE else 1.0)

    def watch(self, trial: Trial, excess: float, changes: float) -> None:
        """Record an iterate, its residual over the tolerance, and the changes of its active set."""
        progress = excess < 0.9 * self._least or 0 < changes < self._fewest
        self.waited = 0 if progress else self.waited + 1
        self.best = trial if excess < self._least else self.best
        self._least, self._fewest = min(self._least, excess), min(self._fewest, changes or np.inf)
        self._choose_trust(trial)

    def _choose_trust(self, trial: Trial) -> None:
        self.trust = 0.0
        if trial.returned.offers and (self.waited < _PATIENCE or self.waited % _PATIENCE > 4):
            matrix = self._box.matrix
            scaled = (
                v / matrix.diagonal / (trial.size or 1.0)
                for v in (trial.residual, trial.returned.force)
            )
            left, held = np.sqrt(reduce(matrix.comm, [v @ v for v in scaled]))
            # Never quite 1, since two vertices on opposite limits can pass any amount between them.
            self.trust = 1 - max(0.1 * left / max(left, held, 1e-300), 1e-6)


class Newton:
    """Holds the vertices that press on a limit, solves for the others, and repeats.

    PETSc's SNESVI would not do: the return of mass depends on the multipliers `rho`.
    """

    def __init__(
        self,
        linear: P1Solver,
        monitor: Monitor,
        max_iterations: int,
        for_windows: P1Solver | None = None,
    ) -> None:
        self._linear, self._monitor, self._max_iterations = linear, monitor, max_iterations
        self._windows = for_windows and Windows(Newton(for_windows, monitor, max_iterations)._anew)
        self._last: Operator | None = None

    def _anew(self, box: LimitedSystem, force: Floats) -> Trial:
        """Solve on a window, which may be another than last time."""
        if box.matrix is not self._last:
            self._linear.forget()
            self._last = box.matrix
        return self(box, force, wide=False)[0]

    def __call__(
        self, box: LimitedSystem, force: Floats | None, *, wide: bool
    ) -> tuple[Trial, bool]:
        """The solution from a guess at `rho`, and whether it uses the wider rings. Collective.

        It stops on what is left to correct, never on a settled active set: on a plateau that sits
        on a bound, round-off would change the set for ever.
        """
        comm, trial = box.matrix.comm, _first(box, force, wide)
        # Aim straight for the end if the limiter was idle last time, or a wrong catch is costly.
        direct = (
            box.matrix.stiffness > _DIFFUSIVE if force is None else not anywhere(comm, force != 0)
        )
        tolerance = _enough(box.excess(trial.residual, trial)) if direct else _ROUGH
        windows = self._windows if self._windows and self._windows.suit(box) else None
        history: list[float] = []
        guard, stepped = _Safeguard(box, trial), False
        for _ in range(self._max_iterations):
            previous, noise, nearby = trial, 0.0, None
            windows = None if wide or guard.waited > 2 else windows
            if windows and not stepped:
                nearby = windows.instead(box, trial, guess=force is None and not history)
            if nearby is None:
                d, d_force, noise = self._direction(box, trial, tolerance, guard)
                trial = _advance(box, trial, d, d_force, noise, guard, wide)
                nearby, stepped = windows.after(box, trial) if windows and stepped else None, True
            trial = nearby or trial
            changes = total(comm, np.sign(trial.returned.force) != np.sign(previous.returned.force))
            excess = max(box.excess(trial.residual, trial), noise / (box.rtol * trial.size or 1.0))
            history.append(excess * box.rtol)
            self._monitor("newton", history[-1])
            settled = excess <= 1 or (guard.waited > 2 and box.accurate(trial, noise))
            if not wide and _needs_wider_rings(box, trial, 0.0 if settled else excess):
                trial = box.trial(trial.x, trial.returned.force, trial.unlimited, wide=True)
                wide, guard, tolerance = True, _Safeguard(box, trial), _ROUGH
                continue
            guard.watch(trial, excess, changes)
            if settled or (box.provisional and guard.waited > 2 * _PATIENCE):
                return trial if settled else guard.best, wide
            if guard.waited > 10 * _PATIENCE:
                raise ConvergenceError(
                    "The Newton (active-set) iteration goes round in circles, at a relative error "
                    f'of {history[-1]:.1e}. Try a smaller time step or method="richardson"',
                    history,
                )
            # With the return of mass the problem is nonlinear even for a fixed set.
            limit = _ROUGH if changes else min(history[-1], _ROUGH) * bool(trial.returned.offers)
            if windows and trial.returned.offers and box.matrix.stiffness > _DIFFUSIVE:
                limit = max(limit, _ROUGH / 10)  # GMRES would take long over more
            tolerance = max(_enough(excess), limit)
        raise ConvergenceError(
            f"The Newton (active-set) iteration reached max_inner_iterations={len(history)} with a "
            f"relative error of {history[-1]:.1e}, not {box.rtol:.1e}. Raise that limit, or try "
            'method="richardson"',
            history,
        )

    def _direction(
        self, box: LimitedSystem, trial: Trial, tolerance: float, guard: _Safeguard
    ) -> tuple[Floats, Floats, float]:
        """Newton's change of `x` and of `rho`, and the linear solver's error in the former.

        The unknown at a held vertex is what `rho` changes by beyond `A d`, over the diagonal. That
        leaves `A + diag(c)` on the free vertices as a good preconditioner.
        """
        matrix, returned, rhs = box.matrix, trial.returned, -trial.residual
        still = (returned.force != 0) | box.pinned
        held, fixed, pinned = map(np.flatnonzero, (returned.force, still, box.pinned))
        if guard.waited and box.accurate(trial, 0.0):
            # The round-off of the rows that are done can hide the others from the linear solver.
            rhs[np.abs(rhs) < 1e-3 * box.excess(rhs, trial) * trial.tolerance] = 0.0

        def split(z: Floats) -> tuple[Floats, Floats, Floats]:
            d, d_force = z.copy(), np.zeros_like(z)
            d[fixed] = 0.0
            pushed = matrix.apply(d)
            d_force[held] = pushed[held] - matrix.diagonal[held] * z[held]
            return d, pushed, d_force

        def jacobian(z: Floats) -> Floats:
            d, product, d_force = split(z)
            product[fixed] = matrix.diagonal[fixed] * z[fixed]
            returned.add_change(product, d_force, d, guard.trust)
            product[pinned] = matrix.diagonal[pinned] * z[pinned]
            return product

        if returned.offers:
            z, error = self._linear.solve(matrix, still, rhs, tolerance, returned.sink, jacobian)
        else:
            z, error = self._linear.solve(matrix, still, np.where(still, 0.0, rhs), tolerance)
            z[fixed] = rhs[fixed] / matrix.diagonal[fixed]
        d, _, d_force = split(z) if anywhere(matrix.comm, held.size) else (z, z, np.zeros_like(z))
        return d, d_force, error * max_norm(matrix.comm, d)


def _first(box: LimitedSystem, force: Floats | None, wide: bool) -> Trial:
    """The iterate that holds the vertices which `force` holds, where they still have a limit."""
    x = np.zeros_like(box.u)
    if force is not None:
        limits = np.where(force > 0, box.below, box.above)
        force = force * (np.isfinite(limits) & ~box.pinned)
        x = box.limit(np.where(force != 0, limits, x))
    unlimited = box.unlimited(x) if anywhere(box.matrix.comm, x != 0) else box.residual
    return box.trial(x, np.zeros_like(x) if force is None else force, unlimited, wide=wide)


def _advance(
    box: LimitedSystem,
    old: Trial,
    d: Floats,
    d_force: Floats,
    noise: float,
    guard: _Safeguard,
    wide: bool,
) -> Trial:
    """Take the step in the paper's unknown `w`, with the matrix's diagonal for `S`."""
    S, force = box.matrix.diagonal, old.returned.force
    length = guard.length(old, max_norm(box.matrix.comm, d))
    following = force + length * d_force
    stays = np.sign(following) * np.sign(force) > 0
    # Where the vertex stays held, rho is kept apart from x, which would take its digits.
    w = old.x + length * d - np.where(stays, 0.0, following / S)
    x = box.limit(w)
    pressure = S * (x - w)
    caught = np.abs(pressure) > np.maximum(
        _MARGIN * noise * (guard.waited < 2) * S, 0.1 * old.tolerance
    )
    force = np.where(stays, following, pressure * (caught & ~box.pinned))
    trial = box.trial(x, force, box.unlimited(x), wide=wide)
    closed = box.close(trial, box.closed) if box.nearly_singular else None
    return trial if closed is None else box.trial(closed, force, box.unlimited(closed), wide=wide)


def _needs_wider_rings(box: LimitedSystem, trial: Trial, excess: float) -> bool:
    """Only once the first ring's rest is far above the residual is it more than Newton's error."""
    if not (box.wide and trial.returned.offers):
        return False
    return box.excess(trial.returned.rest, trial) > max(1.0, 100 * excess) and box.has_room


def _enough(excess: float) -> float:
    """The linear tolerance that should take the residual down to what is tolerated."""
    return min(max(0.3 / (excess or 1.0), 1e-13), 0.1)
