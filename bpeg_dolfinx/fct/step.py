"""One flux-corrected step. `R` is a cell's residual against its own hat functions.

1. `u_low` is backward Euler's step with finite volumes, which makes no new extreme.
2. `u_high` is Galerkin's step with SUPG, and with the flux at the midpoint in time.
3. Each cell offers its corners `f = m (u_high - u_low) + R_low(u_low) - R_high(u_high)`. That
   sums to zero on the cell, and all of it would turn `u_low` into `u_high`.
4. A vertex may move within the range of `u_low` and the last solution around it.
5. A smooth extreme may go a little further, but not beyond what the data accounts for.
6. What is accepted goes to the patches, as transfers within each cell.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bpeg_dolfinx.core.state import StepOneResult, WarmStart
from bpeg_dolfinx.fct.damping import Damping
from bpeg_dolfinx.fct.high_order import HighOrder
from bpeg_dolfinx.fct.room import permitted
from bpeg_dolfinx.fct.ties import held, pass_through
from bpeg_dolfinx.fct.zalesak import accepted
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.monotone.blend import Blend
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.sampling.snapshot import ZERO, Snapshot


class FluxCorrection:
    """Turns the low-order step of one unknown into the corrected one. Collective."""

    def __init__(
        self, equations: Equations, blend: Blend, options: Options, monitor: Monitor
    ) -> None:
        self._equations, self._grid = equations, equations.grid
        self.high = HighOrder(equations, blend, options, monitor)
        self._masses, self._damping = Memo[tuple[Floats, Floats]](), Damping(equations)

    def __call__(
        self, low: StepOneResult, old: Floats, end: WarmStart
    ) -> tuple[StepOneResult, WarmStart]:
        """The result and the `end` of step 1, corrected. `old` is the last solution."""
        equations, grid, given = self._equations, self._grid, self._equations.discretisation
        materials, fixed, interfaces = low.scales.materials, given.boundary.fixed, given.interfaces

        if interfaces.joints and materials.exact:  # A start need not be in equilibrium.
            unit = materials.partition
            old = unit * grid.mean_of_copies(old / unit, interfaces.tied)

        # Step 2, for the difference from u_low
        at = self.high.data(low, old)
        corners = equations.residual(low.at) if low.corners is None else low.corners.copy()
        offered = corners - equations.residual(at)
        change = self.high(low, at, grid.add_corners(offered))

        # Step 3. The interfaces' terms move mass between cells, and are no part of it.
        m, mass = self._masses([low.scales], partial(self._mass, low.at))
        offered += m * grid.at_corners(change)[:, grid.owned] - equations.action(at, change)
        if interfaces.joints:
            offered += equations.residual(at, "interface") - equations.residual(low.at, "interface")
            offered += equations.action(at, change, "interface")

        # Steps 4 and 5
        mass = mass * ((mass > 0) & ~held(interfaces, materials) & ~fixed)
        least, greatest, data_range = permitted(equations, low, old, mass, end.data_range)
        if (share := self._damping(low, at, mass)) is not None:
            offered *= share
        room = [np.where(fixed, 1.0, v * (mass > 0)) for v in (greatest - low.u, low.u - least)]
        before = grid.add_corners(corners) if interfaces.joints else 0.0
        change = accepted(materials, offered, np.where(fixed, np.inf, mass), room, corners)
        u = np.clip(low.u + change, least, greatest)  # That takes off round-off alone.

        # Step 6
        corners += m * grid.at_corners(change)[:, grid.owned]
        crossing = None
        if interfaces.joints:
            crossing = equations.facet_flux(low.at)[interfaces.facets]
            gained = (before - grid.add_corners(corners)) * ~fixed
            crossing += pass_through(grid, interfaces, corners, gained)
        moved = self._moved(low, u, change)
        result = replace(low, u=u, at={**low.at, **moved}, high={**at, **moved}, crossing=crossing)
        result = replace(result, corners=corners, residual=grid.add_corners(corners))
        courant = low.diagonal / np.where((mass > 0) & ~interfaces.vertices, mass, np.inf) - 1
        return result, replace(end, u=u, courant=np.maximum(courant, 0.0), data_range=data_range)

    def _mass(self, at: Snapshot) -> tuple[Floats, Floats]:
        """`m`: what each cell stores, uses and lets out through walls for 1 more at a corner."""
        m = self._equations.uptakes(at, ("cell", "wall", "outlet"))
        return m, self._grid.add_corners(m)

    def _moved(self, low: StepOneResult, u: Floats, change: Floats) -> Snapshot:
        """The entries of `u`. If it has a remainder, that keeps the digits that `u` does not."""
        variable, extend = self._equations.variable, self._grid.vertices.extend
        values, remainder = extend(u), low.at[variable.remainder]
        if remainder is not ZERO:
            remainder = low.at[variable.values] - values + extend(change) + remainder
        return {variable.values: values, variable.remainder: remainder}
