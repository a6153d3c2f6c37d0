"""Anderson acceleration of a fixed-point iteration."""

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.parallel import Floats, reduce


class Anderson:
    """Combines the last `depth` steps so that their changes cancel as far as possible.

    Args:
        comm: The ranks that share the vectors.
        depth: Zero gives the plain iteration.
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
        if self._depth == 0:
            return image
        if self._last is not None:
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
