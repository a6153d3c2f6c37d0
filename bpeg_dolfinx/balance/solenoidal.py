"""Taking a flow's divergence away, by the least change of its flux through the facets.

That is step 2 for a flow: the patches do it if they can, and the global DG0 solve does the rest.
"""

import numpy as np

from bpeg_dolfinx.balance.cells import CellSystem, CellTerms, balance, laplacian
from bpeg_dolfinx.balance.patches import equilibrate
from bpeg_dolfinx.linear.ksp import LinearSolver
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere, largest
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.parts import Parts

_ROUND_OFF = 1e-10
"""A region without an outlet may gain this share of the largest flow through a facet."""

_STILL = 1e-14
"""A cell through which less than this share of the largest flow passes is taken for a solid."""


class Solenoidal:
    """It changes no flux through the boundary but at outlets, and none through the `barriers`.

    Nor does it set anything in motion that is still, such as a solid. Every method is collective.
    """

    def __init__(self, grid: Grid, barriers: Indices) -> None:
        self._grid, self._monitor = grid, Monitor(grid.comm, False)
        self._patches, self._cells = (
            LinearSolver(grid.comm, block, Options(), self._monitor) for block in ("patch", "dg0")
        )
        self._cut = np.zeros(grid.first.size, dtype=bool) if grid.rim is None else grid.rim.copy()
        self._cut[barriers] = True
        self._weights = grid.facet_areas() ** 2 / grid.facet_mean(grid.volume)
        self._weights *= grid.facet_mean(grid.measure / grid.volume)
        self._last: tuple[Indices, Mask, Parts, CellSystem] | None = None

    def __call__(self, flux: Floats, corners: Floats | None, outlets: Indices) -> Floats:
        """The facets' `flux` without its divergence.

        `corners` has that divergence against each owned cell's hat functions, if their sums around
        the vertices vanish. The patches can then carry it.
        """
        grid, flux, nothing = self._grid, flux.copy(), np.zeros(self._grid.cells.owned)
        through = np.abs(grid.outflows(flux)).max(axis=0)
        moves = grid.cells.extend(1.0 * (through > _STILL * largest(grid.comm, through))) > 0
        first, second = (moves[cells] for cells in grid.neighbours())
        cut = self._cut | (first != second)
        if corners is not None and grid.cut is None:
            everywhere, weights = np.ones(grid.vertices.owned, dtype=bool), self._open(cut) * first
            defect = np.ascontiguousarray(-corners)
            equilibrate(grid, self._patches, defect, everywhere, weights, None, flux)

        def system() -> CellSystem:
            parts, cells = self._system(outlets, cut)
            gained = parts.cells.sums(grid.outflows(flux).sum(axis=0))[0] * parts.closed
            if np.abs(gained).max() > _ROUND_OFF * largest(grid.comm, np.abs(flux)):
                raise ValueError(
                    f"velocity cannot be made incompressible: {-gained.min():.3g} flows into a "
                    "region that has no outlet. Check the flow, or give incompressible=False"
                )
            return cells

        return balance(grid, CellTerms(nothing, nothing), flux, system, self._monitor).facet_flux

    def _open(self, cut: Mask) -> Floats:
        """The weights of the inner facets that are not `cut`, and 0 on the others."""
        weights = self._weights * ~cut
        weights[self._grid.exterior] = 0.0
        return weights

    def _system(self, outlets: Indices, cut: Mask) -> tuple[Parts, CellSystem]:
        """It is kept while the outlets and the cut stay the same."""
        grid, last = self._grid, self._last
        same = last is not None and np.array_equal(outlets, last[0]) and (cut == last[1]).all()
        if anywhere(grid.comm, not same) or last is None:
            weights = self._open(cut)
            weights[outlets] = self._weights[outlets]
            parts = Parts(grid, outlets, cut, cells_only=True)
            last = self._last = outlets, cut, parts, laplacian(grid, weights, parts, self._cells)
        return last[2:]
