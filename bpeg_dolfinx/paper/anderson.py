"""Acceleration of the outer iteration: Anderson mixing, preconditioned where that is too slow.

A smooth change of `u0` is almost a P1 function, so the next step 1 takes it back out of `u1`, and
the reaction never feels it. Step 2 counts on that reaction all the same. Where it outweighs the
penalty, with little diffusion and `beta` near 1, step 2 therefore moves the smooth modes by a
fraction of order `gamma (k + mu h^2) / (mu L^2)` of their error, and even Anderson mixing needs
of order `1 / h` passes. With `A00 = J + M`, the penalty `J` alone is close to the Schur complement
on every mesh, so the better step is `J^-1 A00 change = change + J^-1 M change`.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.balance.cells import CellSystem
from bpeg_dolfinx.core.state import State, StepOneResult
from bpeg_dolfinx.parallel.collective import Floats, reduce
from bpeg_dolfinx.progress import Progress
from bpeg_dolfinx.sampling.starts import vertex_means
from bpeg_dolfinx.topology.grid import Grid

_SLOW = 0.1
"""A pass that leaves more than this of the change makes a second DG0 matrix worth its set-up."""

_FACTORS = (1e8, 300.0, 30.0, 3.0)
"""`J + M / factor` stands for `J`, and is regular whenever `A00` is. The later ones take shorter
steps: on a wide plateau the limiter's `max u0` is too nonlinear for the full one."""

_TRIAL = 8
"""The passes in which a factor has to halve the change, or give way to the next."""


class Anderson:
    """Chooses where the next outer pass starts. Calling it is collective.

    Args:
        grid: The mesh.
        depth: How many passes are combined; zero gives the plain iteration.
        stiffer: Makes a solver of step 2 whose penalty is larger by a given factor, and its `M`.
    """

    def __init__(
        self,
        grid: Grid,
        depth: int,
        stiffer: Callable[[StepOneResult, float], tuple[CellSystem, Floats]],
    ) -> None:
        self._grid, self._depth, self._stiffer = grid, depth, stiffer
        self._mix = _Mixing(grid.comm, depth, grid.cells.owned)
        self._factors, self._factor = list(_FACTORS), 1.0
        self._solver: CellSystem | None = None
        self._progress = Progress(_SLOW)

    def __call__(
        self, result: StepOneResult, u0: Floats, change: Floats, error: float
    ) -> tuple[State, Floats]:
        """The guess for step 1 and the next `u0`, given step 2's `change` and its relative size."""
        grid, state = self._grid, State(result.u[None], result.multiplier[None])
        if self._depth == 0:
            return state, u0 + change
        self._progress.record(error)
        if self._factors and self._progress.idle >= (_TRIAL if self._solver else 1):
            self._factor, self._progress = self._factors.pop(0), Progress()
            self._solver, self._uptake = self._stiffer(result, self._factor)
            self._mix = _Mixing(grid.comm, self._depth, grid.cells.owned)
        if self._solver is None:
            return state, self._mix(u0, change)
        # `(J + M / factor)^-1 A00 change - change`
        held_back = (self._factor - 1) * self._solver.solve(self._uptake * change[grid.owned], 1e-3)
        following = self._mix(u0, change + held_back)
        # The step is far larger than the error it leaves, so an inexact step 1 would drown that
        # error unless it starts with the step already taken out.
        step = vertex_means(grid, np.broadcast_to(following - u0, grid.corners.shape))
        return State(state.u - step, state.multiplier), following


class _Mixing:
    """Combines the last `depth` steps so that their changes cancel as far as possible.

    PETSc's SNESANDERSON cannot be used, as the passes change their tolerance and preconditioner.

    Args:
        comm: The ranks that share the vectors.
        depth: How many steps are kept before it starts afresh.
        owned: How many leading entries of a vector are this rank's own.
    """

    def __init__(self, comm: MPI.Comm, depth: int, owned: int) -> None:
        self._comm, self._depth, self._owned = comm, depth, owned
        self._last: tuple[Floats, Floats] | None = None
        # Differences of the changes, made orthonormal, and of the images, combined likewise.
        self._changes: list[Floats] = []
        self._images: list[Floats] = []

    def __call__(self, x: Floats, change: Floats) -> Floats:
        """The next iterate, given that the plain one is `x + change`. Collective."""
        image, change = x + change, change[: self._owned]
        if self._last is not None:
            if self._norm(change) > self._norm(self._last[0]):
                # The limiter is only piecewise linear: older steps may be from another piece.
                self._changes, self._images = [], []
            self._remember(change - self._last[0], image - self._last[1])
        self._last = change, image
        for weight, direction in zip(self._project(change), self._images, strict=True):
            image = image - weight * direction
        return image

    def _project(self, vector: Floats) -> Floats:
        return reduce(self._comm, [basis @ vector for basis in self._changes])

    def _norm(self, vector: Floats) -> float:
        return float(np.sqrt(reduce(self._comm, vector @ vector)[0]))

    def _remember(self, change: Floats, image: Floats) -> None:
        if len(self._changes) == self._depth:
            self._changes, self._images = [], []
        before = self._norm(change)
        for weight, basis, direction in zip(
            self._project(change), self._changes, self._images, strict=True
        ):
            change, image = change - weight * basis, image - weight * direction
        norm = self._norm(change)
        if norm > 1e-6 * before:
            self._changes.append(change / norm)
            self._images.append(image / norm)
        else:
            self._changes, self._images = [], []
