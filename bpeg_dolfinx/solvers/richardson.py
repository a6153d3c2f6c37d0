"""Step 1 by the paper's damped Richardson iteration."""

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, Mask, anywhere, max_norm, total
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.limiter import stabilisation
from bpeg_dolfinx.solvers.box import Box, Iterate
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.options import Options
from bpeg_dolfinx.solvers.p1_solver import P1Solver

_LINEAR_RTOL = 1e-4
_REDUCTION = 1e-2
"""What an accelerated outer pass gains at least, whatever its tolerance. Acceleration takes each
pass for a function of `u0`, and a single damped step would mostly depend on the pass before."""

_SAFETY = 1.4
"""The automatic damping is this over `lambda_max`; the iteration is stable below 2."""


class Richardson:
    """`w += damping A11^-1 (rhs - A11 P(w) - S (w - P(w)))`."""

    def __init__(self, linear: P1Solver, monitor: Monitor, options: Options) -> None:
        self._linear, self._monitor, self._options = linear, monitor, options
        self._max_iterations = options.max_inner_iterations or 20000
        self._accelerated = options.gamma is not None and options.anderson > 0
        self._stabilisation: tuple[Coefficients, Floats] | None = None

    def __call__(self, box: Box, start: Iterate, rtol: float) -> Iterate:
        """Solve until the undamped update is `rtol` of the largest value. Collective."""
        matrix, comm, given = box.matrix, box.matrix.comm, self._options.damping
        if self._stabilisation is None or self._stabilisation[0] is not matrix.coefficients:
            S = stabilisation(matrix.coefficients, self._options.alpha)
            self._stabilisation = matrix.coefficients, S
        S, free, shift = self._stabilisation[1], ~box.pinned, start.shift

        def update(w: Floats, rtol: float = _LINEAR_RTOL) -> Floats:
            u = box.limit(w)
            residual = box.residual(u, shift) - S * (w - u)
            return self._linear.solve(matrix, box.pinned, residual, rtol)[0]

        w = box.limit(start.u)
        floor = 1e-8 * max_norm(comm, w)
        # Like the paper, start from the unlimited solution if there is nothing better.
        w = w + update(w, min(rtol, 1e-8)) if start.w is None else np.where(free, start.w, w)
        damping, caution = given or 1.0, 1.0
        seen, mode = np.zeros_like(free), np.zeros_like(w)
        history: list[float] = []
        best = 0

        for iteration in range(self._max_iterations):
            limited = w != box.limit(w)
            if given is None and anywhere(comm, limited & ~seen):
                seen |= limited
                mode, eigenvalue = self._largest_eigenvalue(box, S, seen, mode)
                damping = min(damping, caution * _SAFETY / eigenvalue)
            d = update(w)
            if box.mass is not None:
                y = box.mass.profile * free
                step = box.mass_step(w + damping * d, damping * y)
                d, shift = d - box.mass.labels.spread(step) * y, shift + step
            w = w + damping * d
            u = box.limit(w)
            size = max(max_norm(comm, u), floor)
            history.append(max_norm(comm, d) / size if size else float(anywhere(comm, d != 0)))
            self._monitor("richardson", history[-1])
            done = history[-1] <= rtol
            spare = self._accelerated and iteration + 1 < self._max_iterations
            if done and spare and history[-1] > max(_REDUCTION * history[0], 1e-15):
                # Go on while it pays: round-off may come first.
                done = iteration > 0 and history[-1] > (1 - 0.1 * damping) * history[-2]
            if done or (size == 0 and max_norm(comm, d) <= rtol * max_norm(comm, w)):
                return Iterate(u, np.sign(w - u).astype(np.int8), shift, w)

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
            f'is {history[-1]:.1e}, not {rtol:.1e}. Try {advice} or method="newton"',
            history,
        )

    def _largest_eigenvalue(
        self, box: Box, S: Floats, limited: Mask, mode: Floats
    ) -> tuple[Floats, float]:
        """The power method for `A11^-1 S` on the limited vertices.

        On the others the iteration matrix is the identity. Taking all vertices would be safe too,
        but where diffusion dominates it gives a damping of order `h^2` even if nothing is limited.
        """
        comm = box.matrix.comm
        noise = np.random.default_rng(comm.rank).random(mode.size)
        mode, estimate = (mode + 0.1 * noise) * limited, 0.0
        for _ in range(30):
            image = self._linear.solve(box.matrix, box.pinned, S * mode, 1e-2)[0] * limited
            growth = np.sqrt(total(comm, S * image**2) / total(comm, S * mode**2))
            mode, previous, estimate = image / max_norm(comm, image), estimate, float(growth)
            if abs(estimate - previous) < 0.02 * estimate:
                break
        return mode, estimate
