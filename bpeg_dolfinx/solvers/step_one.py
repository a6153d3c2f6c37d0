"""Step 1: the limited P1 part for a given DG0 part, with the mass correction."""

from dataclasses import dataclass, replace

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, anywhere, max_norm
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solvers.box import Box, Iterate
from bpeg_dolfinx.solvers.mass import MassCorrection
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.newton import Newton
from bpeg_dolfinx.solvers.options import Options
from bpeg_dolfinx.solvers.p1_solver import P1Solver
from bpeg_dolfinx.solvers.richardson import Richardson


@dataclass(frozen=True)
class Limited:
    """The outcome of step 1.

    Attributes:
        plain: The solution with the mass constraint on closed parts alone.
        final: The solution with the correction on open parts too, if that is on.
        box: The problem that `final` solves.
        tail: Digits of `final.u` below its round-off, if the flux needs them.
        balanced: False if `final` misses the total balance of a closed part.
    """

    plain: Iterate
    final: Iterate
    box: Box | None = None
    tail: Floats | None = None
    balanced: bool = True

    @staticmethod
    def guess(u: Floats, parts: Parts) -> "Limited":
        start = Iterate(u, np.zeros(u.size, dtype=np.int8), np.zeros(parts.count))
        return Limited(start, start)


class StepOne:
    """Solves the box problem by the chosen method. Every method is collective."""

    def __init__(
        self, grid: Grid, parts: Parts, mass: MassCorrection, options: Options, monitor: Monitor
    ) -> None:
        self._grid, self._parts, self._mass, self._monitor = grid, parts, mass, monitor
        self._linear = P1Solver(grid.comm, options, monitor, closed=bool(parts.closed.any()))
        self._inner: Newton | Richardson = (
            Newton(self._linear, monitor, options.max_inner_iterations)
            if options.method == "newton"
            else Richardson(self._linear, monitor, options)
        )

    def __call__(self, box: Box, start: Limited, rtol: float) -> Limited:
        closed, box = self._parts.closed, replace(box, mass=self._mass.first(box))
        guess = start.plain if start.balanced else Limited.guess(start.plain.u, self._parts).plain
        plain = final = self._solve(box, guess, rtol)
        mass = self._mass.second(box, plain)
        if mass is not None:
            box, final = self._correct(replace(box, mass=mass), plain, rtol)
        missed = self._mass.missed(box, final.u)
        if mass is not None and (missed & ~closed).any():
            # With convection the mass need not be monotone in the shift, and may be out of reach.
            mass = replace(mass, applies=mass.applies & (closed | ~missed))
            box, final = self._correct(replace(box, mass=mass), plain, rtol)
            missed = self._mass.missed(box, final.u)
        if missed.any():
            return Limited(plain, final, box, balanced=False)
        final, tail = self._refine(box, final, rtol)
        return Limited(plain, final, box, tail)

    def _solve(self, box: Box, guess: Iterate, rtol: float) -> Iterate:
        applies = box.mass is not None and box.mass.applies
        return self._inner(box, replace(guess, shift=guess.shift * applies), rtol)

    def _correct(self, box: Box, plain: Iterate, rtol: float) -> tuple[Box, Iterate]:
        """Solve again under a further constraint, unless the shift is below the tolerance."""
        final = box.settle(plain)
        if np.abs(final.shift - plain.shift).max() > rtol * max_norm(self._grid.comm, plain.u):
            final = self._solve(box, plain, rtol)
        return box, final

    def _refine(self, box: Box, state: Iterate, rtol: float) -> tuple[Iterate, Floats | None]:
        """Make the differences of `u` accurate too, where its values alone are not enough.

        In a layer that conducts 1e12 times better than the rest, the whole flux is in the last
        digits of `u` and beyond. Iterative refinement finds those digits as a second array.
        """
        matrix, comm = box.matrix, self._grid.comm
        held, mass = box.pinned | (state.side != 0), box.mass
        if mass is not None:
            floating = box.floating(held)
            state = replace(state, shift=np.where(floating, 0.0, state.shift))
        load, allowed = box.load(state.shift), rtol * max(self._grid.cells_across, 10.0)
        residual = np.where(held, 0.0, load - matrix.apply(state.u))
        error = max_norm(comm, residual)
        if error <= allowed * max_norm(comm, np.where(held, 0.0, load)):
            return state, None

        u, tail = state.u, np.zeros_like(state.u)
        size = max_norm(comm, u)
        history: list[float] = []
        while error > allowed * (scale := max_norm(comm, matrix.terms(u) + np.abs(load))):
            history.append(error / scale)
            self._monitor("refinement", history[-1])
            d = self._linear.solve(matrix, held, residual, 1e-6)[0]
            if mass is not None and floating.any():
                added, weight = mass.labels.sums(mass.weights * d, mass.weights)
                d -= mass.labels.spread(floating * added / np.where(floating, weight, 1.0))
            tail += d
            u, tail = u + tail, tail - ((u + tail) - u)
            residual = np.where(held, 0.0, load - matrix.apply(u) - matrix.apply(tail))
            error, previous, allowed = max_norm(comm, residual), error, rtol
            change = max_norm(comm, d)
            slow = error > 0.5 * previous and len(history) > 2
            if change <= 1e-28 * size or (slow and change <= rtol * size):
                break
            if len(history) % 20 == 0 and not self._linear.rescue():
                raise ConvergenceError(
                    "The P1 equations are too ill-conditioned for double precision: iterative "
                    "refinement does not converge. Reduce the contrast of the diffusion",
                    history,
                )
        if not history:
            return state, None
        state = replace(state, u=box.limit(u))
        if box.mass is not None:
            state = box.settle(state)
        tail += u - state.u
        return state, tail if anywhere(comm, tail != 0) else None
