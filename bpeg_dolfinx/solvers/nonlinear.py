"""Step 1 with a nonlinear source: a safeguarded Newton iteration over box problems."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, anywhere, max_norm, total
from bpeg_dolfinx.scheme.nonlinear_source import NonlinearSource
from bpeg_dolfinx.scheme.p1_block import P1Assembler
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solvers.box import Box
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.step_one import Limited, StepOne


class NonlinearStepOne:
    """Linearises the source, solves that box problem, and searches along the step.

    Every iterate is a convex combination of limited functions, so it stays within the bounds.
    Where the source grows faster than the reaction removes, the Jacobian may be indefinite.
    There it starts out shifted to be definite, as in pseudo-time stepping, which leads towards
    stable solutions; the shift fades while the steps shrink, leaving Newton's method.
    """

    def __init__(
        self,
        source: NonlinearSource,
        step_one: StepOne,
        assembler: P1Assembler,
        parts: Parts,
        monitor: Monitor,
        max_iterations: int,
    ) -> None:
        self._source, self._step_one, self._assembler = source, step_one, assembler
        self._parts, self._monitor, self._max_iterations = parts, monitor, max_iterations

    def __call__(self, box: Box, start: Limited, rtol: float, u0: Floats | None) -> Limited:
        """Solve `box` with the source at `u + u0` added to its right-hand side. Collective."""
        c, source = box.matrix.coefficients, self._source
        grid, rule, comm = c.grid, source.rule, c.grid.comm
        offset = 0.0 if u0 is None else u0

        def corners(u: Floats) -> Floats:
            return grid.vertices.extend(u)[grid.corners]

        def load(samples: Floats) -> Floats:
            return grid.add_corners(c.stabilised(rule.moments(samples, grid.volume)))

        def source_load(u: Floats) -> Floats:
            with np.errstate(invalid="ignore", over="ignore"):
                return load(source.value(corners(u) + offset))

        state, u = start, box.limit(start.final.u)
        g = source_load(u)
        if max_norm(comm, g) == np.inf:
            raise ValueError("nonlinear_source is NaN or infinite at values within the bounds")
        floor = 1e-8 * max_norm(comm, u)
        caution, history = 1.0, [np.inf]

        for _ in range(self._max_iterations):
            values, size = corners(u), max(max_norm(comm, u), floor)
            slope = source.slope(values + offset, size)
            slope[~np.isfinite(slope)] = 0.0
            growth = np.maximum(slope - c.mean_reaction, 0.0)
            extra = self._definite(box, 2 * caution * growth - slope, g, size)
            matrix = self._assembler.with_reaction(box.matrix, extra, rule)
            linear = replace(
                box, matrix=matrix, rhs=box.rhs + g + load(extra * (rule.points @ values))
            )
            tolerance = max(min(1e-4, 1e-2 * history[-1] ** 2), 1e-3 * rtol)
            try:
                state = self._step_one(linear, state, tolerance)
            except ConvergenceError:
                if caution == 1 or not anywhere(comm, growth > 0):
                    raise
                caution = min(16 * caution + 0.01, 1.0)
                continue
            d = state.final.u - u
            g_new = source_load(state.final.u)
            size = max(max_norm(comm, state.final.u), floor)
            # A steep source makes small steps long before its own value has settled.
            mismatch = (g_new - g + load(extra * (rule.points @ corners(d)))) * ~box.pinned
            terms = max_norm(comm, box.matrix.terms(u) + np.abs(box.rhs) + np.abs(g))
            error = max(
                _ratio(max_norm(comm, d), size), 1e-2 * _ratio(max_norm(comm, mismatch), terms)
            )
            self._monitor("nonlinear", error)
            if error <= rtol and tolerance <= rtol:
                return state
            caution = caution / 4 if error < history[-1] else min(2 * caution, 1.0)
            history.append(error)

            assert state.box is not None
            fixed = box.rhs + (state.box.load(state.final.shift) - state.box.rhs)
            before, after = (total(comm, (fixed - box.matrix.apply(v)) * d) for v in (u, u + d))

            def descent(
                t: float, g: Floats, d: Floats = d, a: float = before, b: float = after
            ) -> float:
                with np.errstate(invalid="ignore", over="ignore"):
                    return (1 - t) * a + t * b + total(comm, g * d)

            t, g = _search(descent, lambda t, u=u, d=d: source_load(u + t * d), g, g_new)
            u = state.final.u if t == 1 else box.limit(u + t * d)
            if max_norm(comm, g) == np.inf:
                break

        raise ConvergenceError(
            f"The iteration for the nonlinear_source did not converge in {len(history) - 1} steps "
            f"(max_nonlinear_iterations={self._max_iterations}): its relative change is "
            f"{history[-1]:.1e}. There may be no solution within the bounds; try another "
            "initial_guess, or time stepping with a smaller step",
            history[1:],
        )

    def _definite(self, box: Box, extra: Floats, g: Floats, size: float) -> Floats:
        """`extra`, raised on closed parts where nothing at all would fix the solution's level."""
        parts, grid = self._parts, box.matrix.coefficients.grid
        if not parts.closed.any():
            return extra
        volume = grid.volume[grid.owned]
        absorbed, supplied = parts.vertices.sums(box.matrix.row_sums, np.abs(g) + np.abs(box.rhs))
        added, measure = parts.cells.sums(
            self._source.rule.mean(extra)[grid.owned] * volume, volume
        )
        # As if a time step were taken in which the sources change u by its own size.
        rate = np.where(supplied > 0, supplied, measure) / (size or 1.0)
        lacking = parts.closed & (absorbed + added <= 1e-8 * rate * (absorbed == 0))
        raised = np.where(lacking, (rate - absorbed - added) / measure, 0.0)
        return extra + grid.cells.extend(raised[parts.cells.labels])


def _ratio(error: float, size: float) -> float:
    return error / size if size else float(error > 0)


def _search(
    descent: Callable[[float, Floats], float],
    source_at: Callable[[float], Floats],
    g_old: Floats,
    g_new: Floats,
) -> tuple[float, Floats]:
    """A step length at which the residual has stopped pushing along the step, and the source there.

    Without a velocity, that is a minimum of the energy along the step. It needs no norm of the
    residual, which would weigh diffusion and source differently on every mesh.
    """
    initial, t, g = descent(0.0, g_old), 1.0, g_new
    short, long = 0.0, 1.0
    for _ in range(40):
        current = descent(t, g)
        if np.isfinite(current) and (initial <= 0 or current >= -0.5 * initial):
            if t == 1 or current <= 0.5 * initial:
                break
            short = t
        else:
            long = t
        t = 0.5 * (short + long)
        g = source_at(t)
    return t, g
