"""Figures about a function that are the same on every rank. All of it is collective."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem


def extremes(u: fem.Function) -> tuple[float, float]:
    """The minimum and maximum of a function that is linear on each cell."""
    comm, values = u.function_space.mesh.comm, u.x.array
    low, high = np.min(values, initial=np.inf), np.max(values, initial=-np.inf)
    return comm.allreduce(float(low), MPI.MIN), comm.allreduce(float(high), MPI.MAX)


def integral(u: fem.Function) -> float:
    """The integral over the whole mesh."""
    return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
