"""Step 1: the limited P1 part for a given DG0 part, with the mass correction."""

from dataclasses import dataclass, replace

import numpy as np

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, Mask, anywhere, max_norm
from bpeg_dolfinx.scheme.boundary import Boundary
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.limiter import patch_max
from bpeg_dolfinx.scheme.parts import Parts
from bpeg_dolfinx.solvers.box import Box, Iterate, MassConstraint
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
    """

    plain: Iterate
    final: Iterate
    box: Box | None = None
    tail: Floats | None = None

    @staticmethod
    def guess(u: Floats, parts: Parts) -> "Limited":
        start = Iterate(u, np.zeros(u.size, dtype=np.int8), np.zeros(parts.count))
        return Limited(start, start)


class StepOne:
    """Solves the box problem by the chosen method. Every method is collective.

    With `spare_bounds`, the mass correction fades out towards the bounds instead of being uniform.
    A bound is often an unstable state of a nonlinear source, where any shift would grow.
    """

    def __init__(
        self,
        grid: Grid,
        boundary: Boundary,
        parts: Parts,
        options: Options,
        monitor: Monitor,
        *,
        spare_bounds: bool,
    ) -> None:
        self._grid, self._parts, self._monitor = grid, parts, monitor
        self._spare_bounds = spare_bounds
        self._linear = P1Solver(grid.comm, options, monitor, closed=bool(parts.closed.any()))
        self._inner: Newton | Richardson = (
            Newton(self._linear, monitor, options.max_inner_iterations)
            if options.method == "newton"
            else Richardson(self._linear, monitor, options)
        )
        self._beside_wall: Mask | None = None
        if options.mass_correction and not parts.closed.all():
            wall = np.zeros(grid.vertices.owned)
            wall[boundary.fixed] = 1.0
            touching = grid.vertices.extend(wall)[grid.corners].max(axis=0)
            self._beside_wall = patch_max(grid, touching) > 0

    def __call__(self, box: Box, start: Limited, rtol: float) -> Limited:
        parts, unconstrained = self._parts, box
        # Constants are test functions on a closed part, so its total balance is known at once.
        applies, target = parts.closed, np.zeros(parts.count)
        if applies.any():
            target = parts.vertices.sums(box.rhs)[0]
            if not self._spare_bounds:
                box = self._constrained(box, applies, target)
        plain = final = self._inner(box, start.plain, rtol)

        if self._beside_wall is not None:
            room, mass = self._open_targets(box, plain)
            applies, target = parts.closed | room, np.where(parts.closed, target, mass)
        if (applies & ~parts.closed).any() or (self._spare_bounds and applies.any()):
            profile = self._fading(box, plain, target) if self._spare_bounds else None
            box = self._constrained(unconstrained, applies, target, profile)
            final = box.settle(plain)
            if np.abs(final.shift - plain.shift).max() > rtol * max_norm(self._grid.comm, plain.u):
                final = self._inner(box, plain, rtol)
        final, tail = self._refine(box, final, rtol)
        return Limited(plain, final, box, tail)

    def _constrained(
        self, box: Box, applies: Mask, target: Floats, profile: Floats | None = None
    ) -> Box:
        direction, weights = box.matrix.free_sums
        if profile is None:
            profile = np.ones(1)
        else:
            direction = box.matrix.apply(profile)
        mass = MassConstraint(self._parts.vertices, applies, weights, profile, direction, target)
        return replace(box, mass=mass)

    def _open_targets(self, box: Box, plain: Iterate) -> tuple[Mask, Floats]:
        """Whether each part's bounds leave room for its right mass, and that mass.

        It is the one with which the limiter adds nothing away from the Dirichlet boundary.
        """
        matrix, weights = box.matrix, box.matrix.free_sums[1]
        added = matrix.apply(plain.u) - box.rhs
        added[matrix.coefficients.boundary.fixed] = 0.0
        # What is cut off beside a wall may leave through it: that is an unresolved boundary layer.
        added[self._beside_wall & (plain.side != 0)] = 0.0
        with np.errstate(invalid="ignore"):
            ends = [np.where(weights != 0, weights * end, 0.0) for end in (box.lower, box.upper)]
        held, defect, least, most, pivot = self._parts.vertices.sums(
            weights * plain.u, added, np.minimum(*ends), np.maximum(*ends), weights
        )
        target = held - defect
        return (least < target) & (target < most) & (pivot > 0), target

    def _fading(self, box: Box, plain: Iterate, target: Floats) -> Floats:
        """The distance from the limits, scaled to 1; uniform on parts where that lacks room."""
        labels, weights = self._parts.vertices, box.matrix.free_sums[1]
        leeway = np.minimum(plain.u - box.lower, box.upper - plain.u)
        leeway = np.where(np.isfinite(leeway), leeway, np.abs(plain.u))
        room, held = labels.sums(weights * leeway, weights * plain.u)
        enough = labels.spread(np.abs(target - held) <= 0.5 * room)
        return np.where(enough, leeway / (max_norm(labels.comm, leeway) or 1.0), ~box.pinned)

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
