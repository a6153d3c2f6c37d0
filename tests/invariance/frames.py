"""The ways to state one problem."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

GAP = 4.0


class Inexpressible(Exception):
    """The problem has no equivalent in this frame."""


@dataclass(frozen=True)
class Frame:
    """The default states a problem as it was drawn: about 1 long, with values from 0 to 1.

    Attributes:
        length, period: What a drawn length and a drawn time of 1 become.
        unit, zero: From an unknown's name to what a drawn difference of 1, and a drawn 0, become.
        materials: A further factor on the values in each material. Amounts stay as they are.
        turn, shift: An orthogonal matrix and a vector, in drawn lengths, that move the mesh.
        renumbered: Whether the mesh's vertices and cells come in another order.
        seam: Whether an interface of ratio 1 cuts the first material in two.
        torn: From this drawn x on, the bar lies `GAP` further on, and is joined by `periodic`.
        order: From the members of a system to the same in another order.
        alone: Whether each rank solves the whole problem by itself.
        resumed: Whether each stage of a run is taken by a new stepper, from a checkpoint.
    """

    length: float = 1.0
    period: float = 1.0
    unit: Callable = lambda name: 1.0
    zero: Callable = lambda name: 0.0
    materials: tuple = (1.0, 1.0)
    turn: np.ndarray | None = None
    shift: np.ndarray | float = 0.0
    renumbered: bool = False
    seam: bool = False
    torn: float = np.inf
    order: Callable = list
    alone: bool = False
    resumed: bool = False

    @property
    def comm(self):
        return MPI.COMM_SELF if self.alone else MPI.COMM_WORLD

    def turned(self, vectors):
        """One vector, or one in each row."""
        return vectors if self.turn is None else vectors @ self.turn.T

    def placed(self, points):
        """Where the drawn points, one in each row, lie in this frame."""
        points = points + GAP * (points[:, :1] > self.torn) * np.eye(points.shape[1])[0]
        return self.length * (self.turned(points) + self.shift)

    def drawn(self, points):
        """The inverse of `placed`."""
        points = points / self.length - self.shift
        points = points if self.turn is None else points @ self.turn
        return points - GAP * (points[:, :1] > GAP) * np.eye(points.shape[1])[0]
