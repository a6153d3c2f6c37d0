"""The form's derivative at one state, as step 1 and step 2 use it."""

from dataclasses import dataclass

import numpy as np

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.limiter.band import Kernel
from bpeg_dolfinx.limiter.floating import Mean, check_not_singular
from bpeg_dolfinx.limiter.mass_return import MassReturn
from bpeg_dolfinx.linear.p1_matrix import P1Matrix
from bpeg_dolfinx.parallel.collective import Floats, anywhere, largest, max_norm, smallest
from bpeg_dolfinx.sampling.snapshots import Snapshot
from bpeg_dolfinx.topology.parts import Parts


@dataclass(frozen=True)
class Linearisation:
    """The matrix at one state, its scales, and the return of mass that goes with it.

    Attributes:
        definite: False if a growing source may have made the matrix indefinite.
    """

    parts: Parts
    matrix: P1Matrix
    scales: Scales
    mass_return: MassReturn
    definite: bool = True

    @staticmethod
    def constant(
        equations: Equations, snapshot: Snapshot, open_parts: bool, mean: Mean | None
    ) -> "Linearisation":
        """That of a linear form. Collective."""
        scales = Scales(equations, snapshot)
        mass_return = _mass_return(equations, scales, open_parts)
        parts = equations.discretisation.parts
        if not equations.discretisation.transient:
            check_not_singular(parts, scales, mean is not None)
        matrix = _matrix(equations, scales, _floating_shift(equations, scales, mean))
        return Linearisation(parts, matrix, scales, mass_return)


class Linearisations:
    """Those of a nonlinear form in one solve, which starts from `u`. All of it is collective.

    Where the source grows faster than the reaction removes, the derivative may be indefinite. It
    is then shifted towards a definite one, as in pseudo-time stepping, which leads to stable
    solutions.

    `kappa` is that of a uniform state in the middle of the range, so that the solution does not
    depend on the way to it. Among `coupled` unknowns it leaves out the reactions, which come and go
    with the other species; the ceiling of `alpha` rises to cover them instead.

    Attributes:
        size: How large the solution may be taken to be, even if `u` is zero.
        scales: Those behind `kappa`.
    """

    def __init__(
        self,
        equations: Equations,
        snapshot: Snapshot,
        interval: tuple[float, float],
        u: Floats,
        open_parts: bool,
        mean: Mean | None,
        *,
        coupled: bool = False,
    ) -> None:
        self._mean, self._interval, self._coupled = mean, interval, coupled
        self._equations, self._snapshot, grid = equations, snapshot, equations.grid
        a, b = interval
        equations.nonlinear.prepare(interval, 0.0)
        self.size = max_norm(grid.comm, u) or (b - a if b - a < np.inf else self._response())
        self._at_bounds = {} if coupled else self._residuals_at_bounds()
        middle = (
            np.clip(0.0, a + self.size / 2, b - self.size / 2) if b - a == np.inf else (a + b) / 2
        )
        equations.set_uniform(float(middle))
        with equations.sources_times(0.0 if coupled else 1.0):
            scales = Scales(equations, snapshot)
        if (
            coupled
            and not equations.discretisation.transient
            and anywhere(grid.comm, scales.inert())
        ):
            scales = Scales(equations, snapshot)
        self.scales, self._mass_return = scales, _mass_return(equations, scales, open_parts)

    def _residuals_at_bounds(self) -> dict[int, Floats]:
        equations, found = self._equations, {}
        for sign, bound in zip((1, -1), self._interval, strict=True):
            if np.isfinite(bound):
                equations.set_uniform(bound)
                found[sign] = equations.grid.add_corners(np.nan_to_num(equations.residual()))
        return found

    def _response(self) -> float:
        """About how far the data moves a vertex from the state zero, in the solution's units."""
        equations, grid = self._equations, self._equations.grid
        equations.set_uniform(0.0)
        push = grid.add_corners(np.nan_to_num(equations.residual()))
        with equations.sources_times(0.0):
            scales = Scales(equations, self._snapshot)
        resistance = Kernel(grid, scales.size, *scales.walls).degree
        return max_norm(grid.comm, push / np.where(resistance > 0, resistance, np.inf)) or 1.0

    def __call__(
        self, u: Floats, corners: Floats, caution: float, gain: Floats | float | None
    ) -> Linearisation:
        """The one at the equations' state `u`, whose residual is `corners`.

        `caution` is the share of the full shift to take. Given what the limiter last added to
        each equation as `gain`, no vertex is taken much beyond a bound: the tangent of a saturated
        sink does not know that the sink ends there. This is Patankar's device, on the residual.
        """
        equations = self._equations
        grid, parts = equations.grid, equations.discretisation.parts
        if self._coupled and not equations.linear:
            self._at_bounds = self._residuals_at_bounds()
            equations.set_state(u)
        scales, volume = Scales(equations, self._snapshot), grid.measure[grid.owned]
        growth = max(largest(grid.comm, -scales.uptake / volume), 0.0)
        rate = 2 * caution * growth
        absorbed, supplied, measure = parts.cells.sums(
            scales.absorption + rate * volume, np.abs(corners.sum(axis=0)), volume
        )
        # If nothing fixes a closed part's level, step as if the sources changed u by its own size.
        pace = np.where(supplied > 0, supplied, measure) / (max_norm(grid.comm, u) or self.size)
        lacking = parts.closed & (absorbed <= 1e-8 * pace * (supplied > 0))
        lacking = lacking if self._mean is None else lacking & ~self._mean.floating
        rates = rate + np.where(lacking, (pace - absorbed) / measure, 0.0)
        shift = parts.vertices.spread(rates) * grid.add_corners(grid.hat_integrals())
        shift += _floating_shift(equations, scales, self._mean)
        residual, fixed = grid.add_corners(corners), equations.discretisation.boundary.fixed
        immobile = self._coupled and not equations.discretisation.transient
        if "diffusion" in equations.discretisation.direct or immobile:
            # Likewise where a diffusion that depends on u has vanished, and nothing else acts.
            most = max_norm(grid.comm, residual[~fixed]) / self.size
            shift += (most or 1.0) * (grid.patch_max(scales.size) <= 1e-30 * most)
        rooms = {
            sign: np.maximum(sign * (u - bound), 0.0)
            for sign, bound in zip((1, -1), self._interval, strict=True)
        }
        if gain is not None:
            for sign, room in rooms.items():
                push = np.maximum(sign * (residual - gain), 0.0) * ~fixed
                shift += 0.9 * push / np.where(room > 1e-30 * self.size, room, np.inf)
        pushed = {
            sign: (sign * (residual - at_bound), rooms[sign])
            for sign, at_bound in self._at_bounds.items()
        }
        matrix = _matrix(equations, scales, shift)
        mass_return = self._mass_return.covering(pushed, matrix.diagonal if self._coupled else None)
        return Linearisation(parts, matrix, scales, mass_return, caution == 1 or growth == 0)


def _floating_shift(equations: Equations, scales: Scales, mean: Mean | None) -> Floats | float:
    """A reaction far too weak to slow the iteration, which makes floating parts regular."""
    if mean is None:
        return 0.0
    grid, parts = equations.grid, equations.discretisation.parts
    slowest = smallest(grid.comm, scales.size / grid.measure[grid.owned]) / grid.cells_across**2
    return 1e-5 * slowest * parts.vertices.spread(mean.floating) * mean.weights


def _matrix(equations: Equations, scales: Scales, shift: Floats | float = 0.0) -> P1Matrix:
    grid, fixed = equations.grid, equations.discretisation.boundary.fixed

    def exact(du: Floats) -> Floats:
        return grid.add_corners(equations.action(du))

    return P1Matrix(grid, equations.jacobian(), scales.row_sums, exact, fixed, shift)


def _mass_return(equations: Equations, scales: Scales, open_parts: bool) -> MassReturn:
    grid, parts = equations.grid, equations.discretisation.parts
    return MassReturn(
        grid, parts, lambda: Kernel(grid, scales.size, *scales.walls), open_parts=open_parts
    )
