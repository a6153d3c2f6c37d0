"""Step 1 by the paper's damped Richardson iteration."""

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.limiter.box import Box, Trial
from bpeg_dolfinx.linear.p1_solver import P1Solver
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, anywhere, max_norm, total

_LINEAR_RTOL = 1e-4
_REDUCTION = 1e-2
"""What an accelerated outer pass gains at least, whatever its tolerance. Acceleration takes each
pass for a function of `u0`, and a single damped step would mostly depend on the pass before."""

_SAFETY = 1.4
"""The automatic damping is this over `lambda_max`; the iteration is stable below 2."""


class Richardson:
    """`w += damping A11^-1 (b1 - A11 P(w) - S (w - P(w)))`, less the mass that is taken back."""

    def __init__(
        self, linear: P1Solver, monitor: Monitor, options: Options, *, accelerated: bool
    ) -> None:
        self._linear, self._monitor, self._options = linear, monitor, options
        self._max_iterations = options.max_inner_iterations or 20000
        self._accelerated = accelerated

    def __call__(self, box: Box, force: Floats | None, *, wide: bool) -> tuple[Trial, bool]:
        """Solve until the undamped update is `rtol` of the largest value. Collective."""
        comm, given = box.matrix.comm, self._options.damping
        S = box.model.scales.stabilisation(self._options.alpha)
        wide = box.wide and box.has_room

        def at(w: Floats) -> Trial:
            x = box.limit(w)
            return box.trial(x, np.where(box.pinned, 0.0, S * (x - w)), box.unlimited(x), wide=wide)

        w = box.limit(np.zeros_like(S))
        if force is None:
            # Like the paper, start from the unlimited solution if there is nothing better.
            w -= self._solve(box, at(w).residual, min(box.rtol, 1e-8))
        else:
            w -= force / S
        trial, damping, caution = at(w), given or 1.0, 1.0
        stiff, mode = np.zeros_like(w), np.zeros_like(w)
        history: list[float] = []
        best = 0
        for iteration in range(self._max_iterations):
            sink = trial.returned.sink
            needed = S * (trial.returned.force != 0) + (0.0 if sink is None else sink)
            if given is None and anywhere(comm, needed > 1.2 * stiff + 0.05 * box.matrix.diagonal):
                stiff = np.maximum(stiff, needed)
                mode, eigenvalue = self._largest_eigenvalue(box, stiff, mode)
                damping = min(damping, caution * _SAFETY / eigenvalue)
            d = self._solve(box, trial.residual, _LINEAR_RTOL)
            trial = at(w := w - damping * d)
            history.append(max_norm(comm, d) / (trial.size or max_norm(comm, w) or 1.0))
            self._monitor("richardson", history[-1])
            if history[-1] <= box.rtol and not self._pays(box, trial, history, damping):
                return trial, wide
            if history[-1] < 0.99 * history[best]:
                best = iteration
            stalled = iteration - best > 50 + 20 / damping or history[-1] > 1e6 * max(history[0], 1)
            if stalled and (given is not None or caution < 0.1):
                break
            if stalled:
                damping, caution, best = damping / 2, caution / 2, iteration

        outcome = "stalled" if stalled else f"reached max_inner_iterations={self._max_iterations}"
        advice = "a smaller damping, damping=None" if stalled else "more max_inner_iterations"
        raise ConvergenceError(
            f"The Richardson iteration with damping {damping:.3g} {outcome}: its relative update "
            f'is {history[-1]:.1e}, not {box.rtol:.1e}. Try {advice} or method="newton"',
            history,
        )

    def _pays(self, box: Box, trial: Trial, history: list[float], damping: float) -> bool:
        """Whether to go on beyond `rtol`: if more is wanted, and round-off has not come first."""
        wanted = box.excess(trial.residual, trial) > 1 and bool(np.isfinite(box.allowed))
        wanted |= self._accelerated and history[-1] > max(_REDUCTION * history[0], 1e-15)
        gains = len(history) == 1 or history[-1] <= (1 - 0.1 * damping) * history[-2]
        return wanted and gains and len(history) < self._max_iterations

    def _solve(self, box: Box, residual: Floats, rtol: float) -> Floats:
        d = self._linear.solve(box.matrix, box.pinned, np.where(box.pinned, 0.0, residual), rtol)[0]
        return np.where(box.pinned, 0.0, d)

    def _largest_eigenvalue(self, box: Box, S: Floats, mode: Floats) -> tuple[Floats, float]:
        """The power method for `A11^-1 S`, where `S` is zero away from the limited vertices.

        There the iteration matrix is the identity. Taking all vertices would be safe too, but
        where diffusion dominates it gives a damping of order `h^2` even if nothing is limited.
        """
        comm = box.matrix.comm
        mode, estimate = mode + 0.1 * np.random.default_rng(comm.rank).random(mode.size), 0.0
        for _ in range(30):
            image = self._solve(box, S * mode, 1e-2) * (S > 0)
            growth = np.sqrt(total(comm, S * image**2) / total(comm, S * mode**2))
            mode, previous, estimate = image / max_norm(comm, image), estimate, float(growth)
            if abs(estimate - previous) < 0.02 * estimate:
                break
        return mode, estimate
