"""Finding the extremes that nothing feeds. Arrays hold the owned vertices; all is collective."""

from dataclasses import dataclass
from functools import cache, partial

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import Floats, Mask, anywhere, largest, smallest
from bpeg_dolfinx.sampling.snapshots import Snapshot
from bpeg_dolfinx.topology.grid import Grid

_WIGGLE = 1e-3
"""The wiggle that is tolerated, as a share of the solution's range."""

_OVERSHOOT = 3e-3
"""Likewise for how far the solution may leave the range of its data, in all steps together."""

_SMOOTH = 4.0
"""Around a smooth extreme, the curvature varies by less than this factor."""

_NOISE = 1e-8
"""Less than this share of a value, or of the terms of a sum, may be the solver's error."""

_FLAT = 1e-4
"""No range counts as less than this share of the values, or that error would be a wiggle."""

DataRange = tuple[float, float]
"""The least and the greatest value that the data has accounted for."""

NO_RANGE = np.inf, -np.inf


def range_of(comm: MPI.Comm, u: Floats, reach: DataRange = NO_RANGE) -> float:
    low, high = min(smallest(comm, u), reach[0]), max(largest(comm, u), reach[1])
    return max(high - low, _FLAT * max(high, -low))


@dataclass(frozen=True)
class Detector:
    """Judges the solution `u` in a snapshot. Minima are maxima of `-u`, by a `sign` of -1."""

    equations: Equations
    snapshot: Snapshot
    u: Floats

    @property
    def _given(self) -> Mask:
        """The vertices whose value comes from elsewhere: a wall, or across an interface."""
        own = self.equations.discretisation
        return own.boundary.fixed | own.interfaces.vertices | ~own.grid.alive

    def overshoot(self, reach: DataRange, *, check: bool) -> tuple[Mask, DataRange]:
        """The highest and lowest vertices if no data accounts for them, and the new reach.

        By the comparison principle, the solution passes a value only if the data would push a
        uniform state of that value further.
        """
        equations, grid, snapshot = self.equations, self.equations.grid, self.snapshot
        free, tolerance = (
            ~self._given,
            range_of(grid.comm, self.u, reach),
        )
        beyond, reached = np.zeros_like(free), []
        for sign, known in zip((-1, 1), reach, strict=True):
            known = max(sign * known, largest(grid.comm, sign * self.u[self._given]))
            top = largest(grid.comm, sign * self.u) - _OVERSHOOT * tolerance
            reached.append(sign * max(known, top))
            if check and top > known:
                terms = equations.level_residual({**snapshot, "rate": np.zeros((1, 1))}, sign * top)
                if not anywhere(grid.comm, self._pushes(terms)[sign][free] > 0):
                    beyond |= sign * self.u > top
        return beyond, (reached[0], reached[1])

    def wiggles(self, slope: Floats, last: Floats | None, *, excuse: bool) -> Floats:
        """How many tolerances each vertex stands out above the level to which its hill is fed.

        That level is where the terms without derivatives would balance.

        Args:
            slope: The derivative of those terms.
            last: The last solution, in a BDF2 step.
            excuse: Whether a smooth hill may rise, as it does when its top passes a vertex.
        """
        equations, grid, snapshot, u = self.equations, self.equations.grid, self.snapshot, self.u
        tolerance = _WIGGLE * range_of(grid.comm, u)
        at = {**snapshot, **{n: snapshot["last"] for n in ("old", "stored") if n in snapshot}}
        curvature, found = cache(partial(equations.curvature, at)), np.zeros(u.size)
        slope = np.maximum(
            slope, grid.add_corners(snapshot["mean_reaction"] * grid.hat_integrals())
        )
        for sign, push in self._pushes(equations.level_residual(at, u)).items():
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                fed = sign * u + np.where(
                    slope > 0, push / slope, np.where(push > 0, np.inf, -np.inf)
                )
            if last is not None:
                # With BDF2's rate and the last level, the sources give only part of their change.
                fed += np.maximum(fed - sign * last, 0.0)
            fed[self._given] = np.inf
            excess = _excess(grid, sign * u, fed)
            if excuse and anywhere(grid.comm, excess > tolerance):
                fed[_smooth(grid, sign * curvature())] = np.inf
                excess = _excess(grid, sign * u, fed)
            if anywhere(grid.comm, excess > tolerance):
                found = np.maximum(found, excess / tolerance)
        return found

    def _pushes(self, terms: Floats) -> dict[int, Floats]:
        """What the terms of a residual clearly add to each vertex, and what they take from it."""
        grid = self.equations.grid
        # At a corner of the domain, the terms cancel within one cell: look at all of its corners.
        sizes = np.broadcast_to(np.abs(terms).max(axis=0), terms.shape)
        taken, noise = grid.add_corners(terms), _NOISE * grid.add_corners(sizes)
        return {sign: -sign * taken - noise for sign in (1, -1)}


def _excess(grid: Grid, u: Floats, fed: Floats) -> Floats:
    """How far each value lies above the level up to which its hill is `fed`.

    A vertex is fed as high as any other from which a path leads down to it. So this finds ridges
    and plateaus, which a comparison of neighbours misses.
    """
    u_local = np.ascontiguousarray(grid.vertices.extend(u))
    level = np.minimum(u, np.maximum(fed, smallest(grid.comm, u)))
    while True:
        local = grid.vertices.extend(level.copy())
        kernels.flood(grid.cells.owned, grid.cell.corners, grid.corners.T, u_local, local)
        level, before = grid.vertices.collect(local, MPI.MAX), level
        if grid.comm.size == 1 or not anywhere(grid.comm, level > before):
            return u - level


def _smooth(grid: Grid, curvature: Floats) -> Mask:
    """Where the curvature is negative, and about the same, at a vertex and all its neighbours."""
    corners = grid.at_corners(curvature)
    return _SMOOTH * grid.patch_max(corners.max(axis=0)) < grid.patch_min(corners.min(axis=0))
