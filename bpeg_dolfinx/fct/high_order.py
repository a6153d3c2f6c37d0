"""The accurate step, which may oscillate: Galerkin with SUPG, and the flux at the midpoint."""

import numpy as np

from bpeg_dolfinx.core.jacobian import Jacobians
from bpeg_dolfinx.core.model import Model, Residual
from bpeg_dolfinx.core.state import State, StepOneResult
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.linear.p1_solver import P1Solver
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.monotone.blend import Blend
from bpeg_dolfinx.parallel.collective import TINY, Floats, anywhere
from bpeg_dolfinx.sampling.snapshot import DIRICHLET, MEAN_REACTION, MIDWAY, STORES, THETA, Snapshot

_DIGITS = 1e3
"""The step differs from the low-order one by a small share of the solution, and what its solve
leaves touches neither bounds nor balance. So that may be this many times `rtol`."""

_REACTS = 1.0, 3.0
"""Between these Damkoehler numbers of a cell, finite volumes take over from Galerkin's method,
whose solution would oscillate as it decays."""

_NOISE = 1e-6
"""A reaction below this share of the time derivative may be the round-off of their difference."""


class HighOrder:
    """Keeps the matrix while the data stays the same. Collective."""

    def __init__(
        self, equations: Equations, blend: Blend, options: Options, monitor: Monitor
    ) -> None:
        self._equations, self._blend = equations, blend
        self._cells, self._theta = Memo[tuple[Floats, Floats | None]](), Memo[Floats]()
        self._model = Model([equations], open_parts=False)
        self._jacobians = Jacobians(self._model)
        self._solver = P1Solver(equations.grid.comm, options, monitor, closed=False)
        # A derivative is a difference of two corrections.
        self._rtol = 1e-13 if options.parameters else min(_DIGITS * options.rtol, 1 / _DIGITS)

    def data(self, low: StepOneResult, old: Floats) -> Snapshot:
        """Its snapshot, at `u_low`. A wall may have jumped, so its last value says nothing."""
        equations, at, previous = self._equations, low.at, old.copy()
        walls = 2 * at.get(MIDWAY, at[DIRICHLET]) - at[DIRICHLET]
        previous[equations.discretisation.boundary.fixed] = walls
        stores, reacts = self._cells([low.scales], lambda: self._on_cells(at, low.scales))
        usual = self._blend.needed(at, old)
        theta = self._theta(
            [usual, reacts], lambda: usual if reacts is None else np.maximum(usual, reacts)
        )
        previous = equations.grid.vertices.extend(previous)
        return {**at, equations.variable.previous: previous, THETA: theta, STORES: stores}

    def _on_cells(self, at: Snapshot, scales: Scales) -> tuple[Floats, Floats | None]:
        """What the time derivative adds to the reaction; and the share for `_REACTS`, if any."""
        grid, given = self._equations.grid, self._equations.discretisation
        stores = at[MEAN_REACTION] - given.mean(at, "reaction")
        if given.only_transports:
            return stores, None
        h, (slow, fast) = grid.cell_size, _REACTS
        reaction = grid.cells.extend(scales.uptake) / grid.measure - stores
        number = reaction / (scales.speed / h + scales.conductivity / h**2 + _NOISE * stores + TINY)
        share = np.clip((number - slow) / (fast - slow), 0.0, 1.0)
        return stores, share if anywhere(grid.comm, share) else None

    def __call__(self, low: StepOneResult, at: Snapshot, missing: Floats) -> Floats:
        """`u_high - u_low`, from what the equations in `at` miss at each vertex for `u_low`."""
        residual = Residual(State(low.u[None]), [low.task], [at], (), -missing[None])
        matrix = self._jacobians(residual, None, plain=True).matrix
        with self._solver.linear.suspected():
            rhs = missing * ~matrix.dirichlet
            return self._solver.solve(matrix, matrix.dirichlet, rhs, self._rtol)[0][0]

    @property
    def rescued(self) -> bool:
        """Whether its solver has given way to LU."""
        return self._solver.linear.rescued
