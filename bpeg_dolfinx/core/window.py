"""The obstacle problem on just the vertices near those that have not settled.

Where storage or reaction dominates, a change dies out within a few cells, and a window around a
front does all the work. Its result is judged on the whole mesh, like any other iterate.
Everything here is collective.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np

from bpeg_dolfinx.core.mass_return import MassReturn
from bpeg_dolfinx.core.obstacle import Iterate, ObstacleProblem, ReturnRadius
from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.linear.p1_matrix import DIFFUSIVE
from bpeg_dolfinx.linear.recipes import CONVECTIVE
from bpeg_dolfinx.parallel.collective import Floats, total

_SMALL_MESH = 10_000
"""On fewer vertices, making a window costs more than it saves."""

_LAYERS = 6
"""A window's margin, in the lengths over which a change decays: the root of the stiffness."""

_SEEDS, _SHARE = 0.1, 0.4
"""The most of the mesh that may be unsettled, and that a window may hold."""

_INSIDE, _OUTSIDE = 0.5, 0.25
"""The shares of the tolerance that may be left in a window, and beyond it."""


def suits(problem: ObstacleProblem) -> bool:
    """Whether changes stay local in this problem, and it is large enough to gain by that."""
    matrix, totals = problem.matrix, problem.totals
    if matrix.petsc.size[0] < _SMALL_MESH or len(problem.u) > 1 or matrix.interfaces:
        return False
    if problem.return_radius == ReturnRadius.ALL_RINGS:
        return False
    singular = totals is not None and totals.nearly_singular
    return not singular and matrix.stiffness <= DIFFUSIVE and matrix.skewness <= CONVECTIVE


def plateaus(problem: ObstacleProblem, old: Iterate) -> Iterate:
    """A first guess by the row sums alone, which settles all that is far from a front."""
    sums = np.where(problem.dirichlet, 1.0, problem.matrix.row_sums)
    return problem.iterate(problem.project(-problem.residual / sums), old.multiplier)


def solved(
    problem: ObstacleProblem, old: Iterate, solve: Callable[[ObstacleProblem, Floats], Iterate]
) -> Iterate | None:
    """The iterate after `solve` on a window whose rim stands still; `None` if that is no use."""
    matrix, (whole,) = problem.matrix, problem.returns
    assert isinstance(whole, MassReturn)
    comm, vertices = matrix.grid.comm, matrix.petsc.size[0]
    unsettled = (np.abs(old.residual) > _OUTSIDE * old.tolerance) | (old.multiplier != 0)
    if not 0 < total(comm, unsettled) < _SEEDS * vertices:
        return None
    window = whole.within(unsettled[0], ceil(_LAYERS * max(matrix.stiffness, 1.0) ** 0.5))
    if total(comm, (at := window.band.vertices).size) > _SHARE * vertices:
        return None
    x, rho, tolerance = old.x[:, at], old.multiplier.copy(), _INSIDE * old.tolerance[:, at]
    below, above = problem.below[:, at], problem.above[:, at]
    part = replace(
        problem,
        matrix=matrix.part(at, window.band.rim),
        u=problem.u[:, at] + x,
        residual=old.unlimited[:, at],
        below=below - x,
        above=above - x,
        returns=[window],
        returning=problem.returning[:, at],
        totals=None,
        allowed=tolerance,
        floor=tolerance,
        least_size=old.size,
    )
    try:
        found = solve(part, rho[:, at])
    except ConvergenceError:
        return None
    moved, rho[:, at] = old.x.copy(), found.multiplier
    moved[:, at] = np.select([rho[:, at] > 0, rho[:, at] < 0], [below, above], x + found.x)
    return problem.iterate(problem.project(moved), rho)
