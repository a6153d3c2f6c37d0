"""Step 1 with a nonlinear source: a safeguarded Newton iteration over box problems."""

from dataclasses import dataclass, replace

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, largest, max_norm, total
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.nonlinear_source import NonlinearSource
from bpeg_dolfinx.scheme.p1_block import P1Assembler
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solvers.box import Box
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.step_one import Limited, StepOne

_STRIDE, _CLOSE = 0.3, 0.03
"""The relative step that the shift aims at, and the one below which a solution is near."""

_RUNAWAY = 1e20
"""Terms that have grown by this factor belong to no solution."""

_ROUND = 20
"""How often we look whether the iteration is getting anywhere."""


@dataclass(frozen=True)
class _AtVertices:
    """The source's share of the P1 equations, for a fixed DG0 part. Collective."""

    source: NonlinearSource
    c: Coefficients
    u0: Floats | float

    def value(self, u: Floats) -> Floats:
        return self._tested(self.source.value(self._corners(u) + self.u0))

    def slope(self, u: Floats, inset: float) -> Floats:
        """`g'` at the quadrature points."""
        slope = self.source.slope(self._corners(u) + self.u0, inset)
        return np.where(np.isfinite(slope), slope, 0.0)

    def reaction(self, samples: Floats, u: Floats) -> Floats:
        """What a reaction with these samples does to `u`."""
        return self._tested(samples * (self.source.rule.points @ self._corners(u)))

    def _corners(self, u: Floats) -> Floats:
        return self.c.grid.vertices.extend(u)[self.c.grid.corners]

    def _tested(self, samples: Floats) -> Floats:
        grid = self.c.grid
        return grid.add_corners(self.c.stabilised(self.source.rule.moments(samples, grid.volume)))


class NonlinearStepOne:
    """Linearises the source, solves that box problem, and searches along the step.

    Every iterate is a convex combination of limited functions, so it stays within the bounds.
    Where the source grows faster than the reaction removes, the Jacobian may be indefinite.
    Then it starts out shifted to be definite, as in pseudo-time stepping, which leads towards
    stable solutions; the shift fades while the steps are small, leaving Newton's method.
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

    @np.errstate(invalid="ignore", over="ignore")
    def __call__(self, box: Box, start: Limited, rtol: float, u0: Floats | None) -> Limited:
        """Solve `box` with the source at `u + u0` added to its right-hand side. Collective."""
        c, comm = box.matrix.coefficients, box.matrix.comm
        source = _AtVertices(self._source, c, 0.0 if u0 is None else u0)
        state, u = start, box.limit(start.final.u)
        g = source.value(u)
        if max_norm(comm, g) == np.inf:
            raise ValueError("nonlinear_source is NaN or infinite at values within the bounds")
        floor = 1e-8 * max_norm(comm, u)
        caution, error = 1.0, np.inf
        history: list[float] = []
        landmark, travelled, calm = u, 0.0, np.inf
        reason = f"reached max_nonlinear_iterations={self._max_iterations}"

        for _ in range(self._max_iterations):
            size = max(max_norm(comm, u), floor)
            # A sink that is steep at a bound would hold back all of the first step but one layer
            # of cells, and so on. Its slope further in lets the solution come down from above.
            slope = source.slope(u, (1e-14 if history else 1e-2) * size)
            growth = max(largest(comm, slope - c.mean_reaction), 0.0)
            extra = self._definite(box, 2 * caution * growth - slope, g, size)
            matrix = self._assembler.with_reaction(box.matrix, extra, self._source.rule)
            definite = caution == 1 or growth == 0
            # Close to a solution, Newton's method is right even if the Jacobian is indefinite.
            matrix.must_solve = definite or error < _CLOSE
            linear = replace(box, matrix=matrix, rhs=box.rhs + g + source.reaction(extra, u))
            tolerance = max(min(1e-4, 1e-2 * min(error, 1.0) ** 2), 1e-3 * rtol)
            try:
                state = self._step_one(linear, state, tolerance)
            except ConvergenceError as failure:
                if definite:
                    reason = f"could not solve its linearisation ({failure})"
                    break
                caution = min(6 * caution, 1.0)
                continue

            d, g_new = state.final.u - u, source.value(state.final.u)
            size = max(max_norm(comm, state.final.u), floor)
            # A steep source makes small steps long before its own value has settled.
            mismatch = np.where(box.pinned, 0.0, g_new - g + source.reaction(extra, d))
            terms = max_norm(comm, box.matrix.terms(u) + np.abs(box.rhs) + np.abs(g))
            error = _ratio(max_norm(comm, d), size)
            error = max(error, 1e-2 * _ratio(max_norm(comm, mismatch), terms))
            history.append(error)
            self._monitor("nonlinear", error)
            calm = min(calm, terms or np.inf)
            if terms > _RUNAWAY * calm and len(history) > 2:
                reason = "ran away"
                break
            if error <= rtol and tolerance <= rtol:
                # A runaway's steps are small too, next to what it has grown to.
                free = (state.final.side == 0) & ~box.pinned
                residual = (_load(box, state) + g_new - box.matrix.apply(state.final.u))[free]
                if max_norm(comm, residual) <= 1e-3 * terms + 1e-13 * box.matrix.largest * size:
                    return state
                reason = "ran away"
                break
            old, u = u, state.final.u
            # The first step is taken whole, if it can be: its slope was not the true one.
            if len(history) == 1 and max_norm(comm, g_new) < np.inf:
                g = g_new
            else:
                u, g = _search(box, source, state, old, g, g_new)
            # As in pseudo-time stepping, aim at steps of a fixed share of the solution.
            factor = np.clip(error / _STRIDE, 0.25, 3.0) if u is state.final.u else 3.0
            caution = min(factor * caution, 1.0)
            travelled += total(comm, np.abs(u - old))
            if len(history) % _ROUND == 0:
                # A slow front keeps its error too, but it gets somewhere.
                circling = total(comm, np.abs(u - landmark)) < 0.2 * travelled
                if circling and min(history[-_ROUND // 2 :]) > 0.5 * min(history[: -_ROUND // 2]):
                    reason = "goes round in circles"
                    break
                landmark, travelled = u, 0.0
            if max_norm(comm, g) == np.inf:
                reason = "ran into values where the source is not finite"
                break

        raise ConvergenceError(
            f"The iteration for the nonlinear_source {reason}; its relative change is {error:.1e}. "
            "There may be no solution within the bounds. Try another initial_guess, or time "
            "stepping with a smaller step",
            history,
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
    return error / size if 0 < size < np.inf else float(error > 0)


def _load(box: Box, state: Limited) -> Floats:
    """The linear right-hand side, with the mass correction that this state has."""
    assert state.box is not None
    return box.rhs + (state.box.load(state.final.shift) - state.box.rhs)


def _search(
    box: Box, source: _AtVertices, goal: Limited, u: Floats, g: Floats, g_goal: Floats
) -> tuple[Floats, Floats]:
    """The point between `u` and the goal where the residual stops pushing, and the source there.

    Without a velocity, that is a minimum of the energy along the step. It needs no norm of the
    residual, which would weigh diffusion and source differently on every mesh. Collective.
    """
    comm, end = box.matrix.comm, goal.final.u
    d = end - u
    load = _load(box, goal)
    first, last = (total(comm, (load - box.matrix.apply(v)) * d) for v in (u, end))
    initial = first + total(comm, g * d)
    t, short, long, trial, g = 1.0, 0.0, 1.0, end, g_goal
    for _ in range(40):
        push = (1 - t) * first + t * last + total(comm, g * d)
        if not np.isfinite(push) or push < -0.5 * initial < 0:
            long = t
        elif t < 1 and push > 0.5 * initial > 0:
            short = t
        else:
            break
        t = 0.5 * (short + long)
        trial = box.limit(u + t * d)
        g = source.value(trial)
    return trial, g
