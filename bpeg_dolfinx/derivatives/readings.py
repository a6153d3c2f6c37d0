"""What the tanks read off the solutions, weighted, as a sum over the cells. All is collective.

The gradient of `J` with the tanks' values free is that of `J` plus this with them held fixed.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from bpeg_dolfinx.derivatives.forward import Forward
from bpeg_dolfinx.linear.few_numbers import newton_step
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, total
from bpeg_dolfinx.sampling.snapshot import Snapshot
from bpeg_dolfinx.solving.system_solver import SystemSolver


class WeightedReadings:
    """`by_solutions` and `by_values` are the gradient of `J` by each unknown and each value."""

    def __init__(
        self,
        solver: SystemSolver,
        forward: Forward,
        by_solutions: Sequence[Floats],
        by_values: Floats,
    ) -> None:
        assert solver.tanks is not None
        self._solver, self._forward, self._meters = solver, forward, solver.tanks.meters
        slopes = by_values.copy()
        for k, (tangent, _) in enumerate(forward.by_tanks):
            for gradient, change in zip(by_solutions, tangent.fields, strict=True):
                slopes[k] += total(solver.grid.comm, gradient * change._u1[: gradient.size])
        self._weights = -newton_step(forward.tanks_jacobian.T, 0 * slopes, slopes)
        walls = self._meters.walls.items()
        self._walls = [(j, k, *self._wall(k, f)) for j, each in walls for k, f in each.items()]

    def __call__(self, at: Mapping[int, Snapshot]) -> Floats:
        """Each owned cell's part, if the problems' forms saw these snapshots."""
        solver, found = self._solver, np.zeros(self._solver.grid.cells.owned)
        for j, k, marks, natural in self._walls:
            equations = solver.fields[k].equations
            found -= self._weights[j] * (marks * equations.residual(at[k])).sum(axis=0)
            if natural is not None:
                found += self._weights[j] * equations.through_walls(at[k], natural).sum(axis=0)
        each = ((field.equations, at[k]) for k, field in solver.fields.items())
        corners = {e.unknown: e.grid.on_corners(seen[e.variable.values]) for e, seen in each}
        lumped = [end.lumped for end in self._forward.ends]
        for j, integral in self._meters.totals.items():
            found += self._weights[j] * integral.parts(corners, lumped)
        return found

    def _wall(self, k: int, facets: Indices) -> tuple[Floats, Indices | None]:
        """Marks the corners on its Dirichlet facets; and its natural facets, if it has any."""
        given, low = self._solver.discretisations[k], self._forward.ends[k].trace.low
        grid, walls = given.grid, given.boundary.dirichlet_facets
        ours, others = (
            grid.on_sides(grid.first[split(walls, facets)])
            for split in (np.intersect1d, np.setdiff1d)
        )
        natural = np.intersect1d(facets, given.boundary.natural)
        has_natural = anywhere(grid.comm, natural.size)
        reasons = {
            "meets another Dirichlet wall": anywhere(grid.comm, ours & others),
            "is Dirichlet, and the limiter is active": anywhere(grid.comm, ours)
            and anywhere(grid.comm, low.multiplier),
            "is the outlet of a computed flow": has_natural and given.outlets is not None,
        }
        for reason in (reason for reason, holds in reasons.items() if holds):
            raise ValueError(
                "gradients by a field are not supported if the wall of a tank or of a through "
                f"{reason}. Those by Constants are"
            )
        return grid.at_corners(1.0 * ours)[:, grid.owned], natural if has_natural else None
