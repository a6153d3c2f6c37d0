"""Finding the extremes that nothing feeds. Arrays hold the owned vertices; all is collective."""

from functools import cache, partial

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import TINY, Floats, Mask, anywhere
from bpeg_dolfinx.sampling.coefficient import Sampled
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.materials import DataRange, Materials
from bpeg_dolfinx.sampling.snapshot import (
    MEAN_REACTION,
    NOTHING,
    RATE,
    Snapshot,
    from_the_last_level,
)
from bpeg_dolfinx.topology.grid import Grid, corner_sums

_WIGGLE = 1e-3
"""The wiggle that is tolerated, as a share of the solution's range."""

_OVERSHOOT = 3e-3
"""The share of that range by which it may leave the range of its data, in all steps together."""

_SMOOTH = 4.0
"""Around a smooth extreme, the curvature varies by less than this factor."""

_NOISE, _ROUND_OFF = 1e-8, 1e-12
"""Less than this share of the terms of a sum may be the error of a computed flow. Terms that an
offset inflates count without it, but their round-off does not."""

_ERROR = 10.0
"""The solver's error may be this many times `rtol`, and is no wiggle."""


class Detector:
    """Judges the solution `u` in a snapshot. Minima are maxima of `-u`, by a `sign` of -1.

    Across an equilibrium it sees one continuous function: `u` over the materials' partition.
    """

    def __init__(
        self, equations: Equations, at: Snapshot, u: Floats, materials: Materials, rtol: float
    ) -> None:
        self._equations, self._at, self._u, self._materials = equations, at, u, materials
        self._grid, self._error = (grid := materials.joined), _ERROR * rtol
        self.range, discretisation = materials.range_of(u), equations.discretisation
        fixed = grid.gathered(1.0 * discretisation.boundary.fixed) > 0
        self._given = fixed | ~grid.present_vertices
        self._peaks = _peaks(discretisation, at)
        self._crossing = equations.residual(at, "interface") if materials.groups else None

    def overshoot(self, known: DataRange) -> tuple[Mask, DataRange]:
        """The highest and lowest vertices if no data accounts for them; and what it now does.

        By the comparison principle, the solution passes a value only if the data would push a
        uniform state of that value further.
        """
        equations, at, u, largest = self._equations, self._at, self._u, self._materials.largest
        low, high = self._materials.range_of(u, known)
        tolerance = _OVERSHOOT * DataRange(low, high).width(self._error / _OVERSHOOT)
        beyond, reached = np.zeros(u.shape, dtype=bool), []
        for sign, old, extreme in zip((-1, 1), known, self.range, strict=True):
            given = equations.discretisation.boundary.fixed
            if self._crossing is not None:  # What an interface's law brings in is data too.
                given = given | (self._pushes(self._crossing, {})[sign] > 0)
            old = largest(np.where(given, np.maximum(sign * u, sign * old), sign * old))
            top = sign * extreme - tolerance
            reached.append(sign * np.maximum(old, top))
            if anywhere(self._grid.comm, top > old):
                still = {**at, RATE: NOTHING} if equations.discretisation.transient else at
                terms = equations.uniform_residual(still, sign * top)
                push = self._pushes(terms, self._peaks)[sign]
                unfed = largest(1.0 * ((push > 0) & ~self._given)) == 0
                beyond |= (sign * u > top) & (top > old) & unfed & self._grid.present_vertices
        return beyond, DataRange(*reached)

    def wiggles(self, slope: Floats, last: Floats | None, *, excuse: bool) -> Floats:
        """How many tolerances each vertex stands out above the value up to which its hill is fed.

        That value is where the terms without derivatives would balance.

        Args:
            slope: The derivative of those terms.
            last: The last solution, in a BDF2 step.
            excuse: Whether a smooth hill may rise, as it does when its top passes a vertex.
        """
        equations, grid, unit = self._equations, self._grid, self._materials.partition
        u, tolerance = self._u / unit, _WIGGLE * self.range.width(self._error / _WIGGLE) / unit
        at = from_the_last_level(self._at)
        curvature, found = cache(partial(self._curvature, at)), np.zeros(u.size)
        units = self._materials.units
        least = grid.add_corners((at[MEAN_REACTION] * grid.hat_integrals())[:, grid.owned] * units)
        slope = np.maximum(grid.gathered(unit * slope), least)
        terms = equations.uniform_residual(at, self._u)
        terms = terms if self._crossing is None else terms + self._crossing
        pushes = self._pushes(terms, self._peaks)
        for (sign, push), bottom in zip(pushes.items(), self.range, strict=True):
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                rise = np.where(slope > 0, push / slope, np.where(push > 0, np.inf, -np.inf))
                fed = sign * u + rise
            if last is not None:
                # With BDF2's rate and the last level, the sources give only part of their change.
                fed += np.maximum(fed - sign * last / unit, 0.0)
            fed = np.where(self._given, np.inf, np.maximum(fed, sign * bottom / unit))
            excess = _excess(grid, sign * u, fed)
            if excuse and anywhere(grid.comm, excess > tolerance):
                fed[_smooth(grid, sign * curvature())] = np.inf
                excess = _excess(grid, sign * u, fed)
            if anywhere(grid.comm, excess > tolerance):
                found = np.maximum(found, excess / (tolerance + TINY))
        return found

    def _curvature(self, at: Snapshot) -> Floats:
        """The discrete Laplacian."""
        grid, tested = self._grid, self._equations.curvature(at) / self._materials.units
        return grid.add_corners(tested) / (grid.add_corners(grid.volume) + TINY)

    def _pushes(self, terms: Floats, peaks: dict[int, Floats]) -> dict[int, Floats]:
        """What the terms of a residual clearly add to each vertex, and what they take from it."""
        grid, size = self._grid, np.maximum(self.range.high, -self.range.low) + TINY
        share = np.clip(_NOISE * self.range.width() / size, _ROUND_OFF, _NOISE)
        # At a corner of the domain, the terms cancel within one cell: look at all of its corners.
        taken, noise = grid.add_corners(terms), share / 2 * grid.add_corners(corner_sums(terms)[1])
        added = {s: grid.add_corners(peak) for s, peak in peaks.items()}
        return {s: -s * taken - noise + added.get(s, 0) for s in (1, -1)}


def _peaks(discretisation: Discretisation, at: Snapshot) -> dict[int, Floats]:
    """What a source would add at each corner if it had its extreme value all over the cell.

    The top of a smooth source lies above its mean around any vertex, and the solution may follow.
    """
    grid, source = discretisation.grid, discretisation.cells["source"]
    reaction = discretisation.cells["reaction"]
    if not isinstance(source, Sampled) or not anywhere(grid.comm, len(at[source.samples]) > 1):
        return {}
    # Where the reaction varies too, the source may only be making up for it.
    even = np.ptp(at[reaction.samples], axis=0) == 0 if isinstance(reaction, Sampled) else False
    excess = at[source.samples] - source.mean(at)
    return {s: even * (s * excess).max(axis=0) * grid.hat_integrals() for s in (1, -1)}


def _excess(grid: Grid, u: Floats, fed: Floats) -> Floats:
    """How far each value lies above the height up to which its hill is `fed`.

    A vertex is fed as high as any other from which a path leads down to it. So this finds ridges
    and plateaus, which a comparison of neighbours misses.
    """
    u_local = np.ascontiguousarray(grid.vertices.extend(u))
    height = np.minimum(u, fed)
    while True:
        local = grid.vertices.extend(height.copy())
        kernels.flood(grid.cells.owned, grid.cell.corners, grid.corners.T, u_local, local)
        height, before = grid.vertices.collect(local, MPI.MAX), height
        if grid.comm.size == 1 or not anywhere(grid.comm, height > before):
            return u - height


def _smooth(grid: Grid, curvature: Floats) -> Mask:
    """Where the curvature is negative, and about the same, at a vertex and all its neighbours."""
    corners = grid.at_corners(curvature)
    return _SMOOTH * grid.patch_max(corners.max(axis=0)) < grid.patch_min(corners.min(axis=0))
