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
from bpeg_dolfinx.limiter.state import Iterate
from bpeg_dolfinx.limiter.step_one import Limited
from bpeg_dolfinx.parallel.collective import Floats, reduce
from bpeg_dolfinx.sampling.starts import vertex_means
from bpeg_dolfinx.topology.grid import Grid

_SLOW = 0.1
"""A pass that leaves more than this of the change makes a second DG0 matrix worth its set-up."""

_FACTORS = (1e8, 300.0, 30.0, 3.0)
"""`J + M / factor` stands for `J`, and is regular whenever `A00` is. The later ones take shorter
steps: on a wide plateau the limiter's `max u0` is too nonlinear for the full one."""

_PATIENCE = 8
"""The passes in which a factor has to halve the change, or give way to the next."""


class Anderson:
    """Chooses where the next outer pass starts. Calling it is collective.

    Args:
        grid: The mesh.
        depth: How many passes are combined; zero gives the plain iteration.
        stiffer: Makes a solver of step 2 whose penalty is larger by a given factor.
    """

    def __init__(
        self, grid: Grid, depth: int, stiffer: Callable[[Limited, float], CellSystem]
    ) -> None:
        self._grid, self._depth, self._stiffer = grid, depth, stiffer
        self._mix = _Mixing(grid.comm, depth, grid.cells.owned)
        self._factors, self._factor = list(_FACTORS), 1.0
        self._solver: CellSystem | None = None
        self._since = 0

    def __call__(
        self, limited: Limited, u0: Floats, change: Floats, history: list[float]
    ) -> tuple[Iterate, Floats]:
        """The guess for step 1 and the next `u0`, given step 2's `change` and its sizes so far."""
        grid, iterate = self._grid, limited.iterate
        if self._depth == 0:
            return iterate, u0 + change
        if self._factors and self._too_slow(history[self._since :]):
            self._factor, self._since = self._factors.pop(0), len(history)
            self._solver = self._stiffer(limited, self._factor)
            self._mix = _Mixing(grid.comm, self._depth, grid.cells.owned)
        if self._solver is None:
            return iterate, self._mix(u0, change)
        # `(J + M / factor)^-1 A00 change - change`. A Robin wall acts like a reaction; what a flow
        # carries in and out does not.
        model = limited.linearisation
        uptake = model.scales.uptake if model.matrix.skewness else model.scales.absorption
        held_back = (self._factor - 1) * self._solver.solve(uptake * change[grid.owned], 1e-3)
        following = self._mix(u0, change + held_back)
        # The step is far larger than the error it leaves, so an inexact step 1 would drown that
        # error unless it starts with the step already taken out.
        step = vertex_means(grid, np.broadcast_to(following - u0, grid.corners.shape))
        return Iterate(iterate.u - step, iterate.force), following

    def _too_slow(self, history: list[float]) -> bool:
        if self._solver is None:
            return len(history) > 1 and history[-1] > _SLOW * history[-2]
        return min(history[-_PATIENCE:]) > 0.5 * min(history[:-_PATIENCE], default=np.inf)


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
