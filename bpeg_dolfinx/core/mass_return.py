"""Returning the limiter's mass to the neighbours of the vertices that it holds.

Holding a vertex at its lower limit adds the mass `rho`. The vertices around give it back, in
proportion to their `room` above the limit:

    alpha = min(rho / (kappa room), 1),      R(u) = rho - room * (kappa alpha).

`kappa` is symmetric, so what is taken equals what is added. What this first ring cannot give is
asked in the same way of `kappa_r = kappa (D^-1 kappa)^(r-1)`, and on a closed part at last of
the whole part. The upper limit is the mirror image, and the two add.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpeg_dolfinx.core.band import Band, Kernel
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import TINY, Floats, Indices, Mask, anywhere
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.topology.parts import Labels, Parts

RINGS = (1, 2, 4, 8, 16, 32)
_WHOLE = 0
"""Stands for the ring that is the whole part."""

_FOLLOWED = 1 - 1e-6
"""The share of the change of `alpha` that a step follows. With all of it the derivative could be
singular, since two vertices on opposite limits can pass any amount between them."""

_UNLIMITED = 1e8
"""The largest `alpha` of that last ring, which may take practically all the room there is."""


class Rings:
    """One limit's mass, asked of ring after ring. Arrays are on the `band`; all is collective.

    Attributes:
        at: Where the band's vertices are in the arrays that it was given.
        rest: What no ring could give.
        distant: What the first two could not.
        sink: `c`, the rate at which each vertex's room is taken.
        complete: False if rings are left to ask beyond the band, and there is no `sink`.
    """

    complete = False

    def __init__(
        self,
        band: Band,
        at: Indices | slice,
        parts: Parts,
        rho: Floats,
        room: Floats,
        negligible: Floats | None,
    ) -> None:
        self.band, self.at = band, at
        comm, labels = parts.vertices.comm, parts.vertices.labels[band.vertices]
        self._labels = Labels(comm, labels, parts.count)
        self._closed = self._labels.spread(parts.closed)
        for ring in self._ask(rho[at], room[at], (*RINGS, _WHOLE)):
            if negligible is None or ring == _WHOLE:
                break
            left = self.rest > negligible[at]
            if not anywhere(comm, left & (self._closed | (ring != RINGS[-1]))):
                break
            if band.layers is not None and 2 * ring > band.layers:
                return
        self.sink, self.complete = self._sink(self._alphas), True

    def moved(self, kernel: Kernel, d_rho: Floats | float, d_room: Floats | float) -> "Rings":
        """The same rings, for a slightly different kernel and state."""
        other, band = copy(self), self.band
        other.band = Band(band.grid, kernel, band.seeds, band.layers)
        for _ in other._ask(
            self._rho + d_rho * (self._rho > 0), self.room + d_room, tuple(self._alphas)
        ):
            pass
        other.sink = other._sink(other._alphas)
        return other

    def _ask(self, rho: Floats, room: Floats, rings: tuple[int, ...]) -> Iterator[int]:
        """Yields each ring once it has given what it can."""
        self._rho, self.room, self.rest, self.distant = rho, room, rho, 0 * room
        self._alphas: dict[int, Floats] = {}
        self._gains: dict[int, Floats] = {}
        for ring, capacity in self._capacities(room, rings):
            most = _UNLIMITED if ring == _WHOLE else 1.0
            enough = (self.rest > 0) & (most * capacity > self.rest) & (capacity > TINY)
            self._gains[ring] = enough / np.where(enough, capacity, 1.0)
            alpha = np.where(enough, self._gains[ring] * self.rest, most * (self.rest > 0))
            self._alphas[ring] = alpha
            self.rest = np.where(enough, 0.0, self.rest - alpha * capacity)
            self.distant = self.rest if ring == 2 else self.distant
            yield ring

    def change(self, d_rho: Floats, d_room: Floats) -> Floats:
        """The derivative of `room * sink`."""
        for ring, d_capacity in self._capacities(d_room, tuple(self._alphas)):
            d_rho = d_rho - self._alphas[ring] * d_capacity
        d_sink = self._sink({ring: gain * d_rho for ring, gain in self._gains.items()})
        return self.sink * d_room + _FOLLOWED * self.room * d_sink

    def pulled_back(self, weights: Floats) -> tuple[Floats, Floats]:
        """The transpose of `change`, by `rho` and by the room: its sweeps in the other order."""
        by_rho = self._by_rho(weights)
        asking = {ring: alpha * by_rho for ring, alpha in self._alphas.items()}
        return by_rho, self.sink * weights - self._sink(asking)

    def by_kernel(self, weights: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Pairs whose `x . d(kappa) y` add up to the change of `weights . (room * sink)`."""
        band, by_rho, ones = self.band, self._by_rho(weights), np.ones(weights.size)
        asked = {ring: -alpha * by_rho for ring, alpha in self._alphas.items()}
        for alphas, giving in ((self._alphas, self.room * weights), (asked, self.room)):
            if _WHOLE in alphas:
                a, b = (self._whole(v) / band.degree for v in (alphas[_WHOLE], giving))
                yield a * giving + b * alphas[_WHOLE] - a * b, ones
            for k, (asking, sink) in enumerate([*self._inwards(alphas)][::-1]):
                yield asking, giving
                if k:  # `D` is `kappa 1`, and divides between the rings.
                    yield -sink / band.degree * giving, ones
                giving = band.kappa(giving) / band.degree

    def _by_rho(self, weights: Floats) -> Floats:
        each = self._capacities(_FOLLOWED * self.room * weights, tuple(self._alphas))
        return sum((self._gains[ring] * capacity for ring, capacity in each), 0 * weights)

    def transfers(self) -> Floats:
        """What the corners of the band's cells get. The whole part's share has no path here."""
        band = self.band
        asking = [a for a, _ in self._inwards(self._alphas)][::-1]
        giving, total = self.room, np.zeros(1)
        for a in asking:
            total, giving = total + band.exchange(a, giving), band.kappa(giving) / band.degree
        return total

    def _capacities(self, room: Floats, rings: tuple[int, ...]) -> Iterator[tuple[int, Floats]]:
        """`kappa_r room` for each ring in turn."""
        smooth, reached = room, 0
        for ring in rings:
            for _ in range(reached, ring):
                smooth, reached = self.band.kappa(smooth) / self.band.degree, ring
            yield ring, self._whole(room) if ring == _WHOLE else smooth * self.band.degree

    def _inwards(self, alphas: Mapping[int, Floats]) -> Iterator[tuple[Floats, Floats]]:
        """Horner's scheme for the sum of `kappa_r alpha_r`: each step's argument and result."""
        sink = np.zeros_like(self.room)
        for ring in range(max(alphas), 0, -1):
            asking = alphas.get(ring, 0.0) + sink / self.band.degree
            sink = self.band.kappa(asking)
            yield asking, sink

    def _sink(self, alphas: Mapping[int, Floats]) -> Floats:
        *_, (_, sink) = self._inwards(alphas)
        return sink + self._whole(alphas[_WHOLE]) if _WHOLE in alphas else sink

    def _whole(self, v: Floats) -> Floats:
        """The limit of `kappa_r v` on the closed parts."""
        degree = self.band.degree
        weighted, weight = self._labels.sums(degree * v, degree)
        return self._closed * degree * self._labels.spread(weighted / weight)


@dataclass(frozen=True)
class Returned:
    """Where the limiter's mass goes in one state. Methods are collective.

    Attributes:
        multiplier: `rho`, `(unknowns, owned vertices)` like all that follows from it.
        applies: Where it is to be returned.
        rings: For each unknown and limit that has such mass: its row, its sign and its rings.
    """

    multiplier: Floats
    applies: Mask | np.bool_
    rings: tuple[tuple[int, int, Rings], ...]

    @cached_property
    def gain(self) -> Floats:
        """What the limiter adds to each vertex's equation, all told."""
        if not self.rings:
            return self.multiplier
        return self.multiplier - self._sum(lambda sign, rings: sign * rings.room * rings.sink)

    @cached_property
    def rest(self) -> Floats:
        """The mass that the rings could not give."""
        return self._sum(lambda sign, rings: sign * rings.rest)

    @cached_property
    def unreturned(self) -> Floats:
        """The mass that the rings could not give, or were not asked for."""
        return self.rest + self.multiplier * ~self.applies

    @property
    def sink(self) -> Floats:
        """What it adds to the diagonal."""
        return self._sum(lambda _, rings: rings.sink)

    @property
    def distant(self) -> Floats:
        """The size of the mass that goes beyond the second ring."""
        return self._sum(lambda _, rings: rings.distant)

    def add_change(
        self,
        total: Floats,
        d_rho: Floats,
        d_u: Floats,
        d_limits: Mapping[int, Floats] | None = None,
    ) -> None:
        """Add the derivative of what is taken back. The limits, by their sign, may move too."""
        for k, sign, rings in self.rings:
            d_room = d_u[k, rings.at] - (d_limits[sign][k, rings.at] if d_limits else 0.0)
            total[k, rings.at] += rings.change(d_rho[k, rings.at], d_room)

    def pulled_back(self, weights: Floats) -> Floats:
        """The transpose of `add_change`: by `rho`, and by `u`."""
        total = np.zeros((2, *weights.shape))
        for k, _, rings in self.rings:
            for row, values in zip(total, rings.pulled_back(weights[k, rings.at]), strict=True):
                row[k, rings.at] += values
        return total

    def moved(
        self,
        kernels: Sequence[Kernel],
        d_rho: Floats | None = None,
        d_rooms: Mapping[int, Floats] | None = None,
    ) -> "Returned":
        """For each unknown's slightly different kernel, and perhaps another `rho` and rooms."""
        found = []
        for k, sign, rings in self.rings:
            more = 0.0 if d_rho is None else sign * d_rho[k, rings.at]
            room = d_rooms[sign][k, rings.at] if d_rooms else 0.0
            found.append((k, sign, rings.moved(kernels[k], more, room)))
        multiplier = self.multiplier if d_rho is None else self.multiplier + d_rho
        return Returned(multiplier, self.applies, tuple(found))

    def add_transfers(self, unknown: int, corners: Floats) -> None:
        """Add what each corner of each owned cell gets from the cell's other corners."""
        for _, sign, rings in (found for found in self.rings if found[0] == unknown):
            for row, transfers in zip(corners, rings.transfers(), strict=True):
                np.add.at(row, rings.band.cells, sign * transfers)

    def _sum(self, part: Callable[[int, Rings], Floats]) -> Floats:
        total = np.zeros(self.multiplier.shape)
        for k, sign, rings in self.rings:
            total[k, rings.at] += part(sign, rings)
        return total


class MassReturn:
    """Finds one unknown's rings. `scales` gives those behind `kappa`. All is collective."""

    def __init__(self, given: Discretisation, scales: Callable[[], Sequence[Scales]]) -> None:
        self._grid, self._parts, self._scales = given.grid, given.regions, scales
        self._bands: dict[int, Band] = {}

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self._grid, *self._scales())

    def rings(self, sign: int, rho: Floats, room: Floats, negligible: Floats | None) -> Rings:
        """On the last band, or on a new one that is wide enough.

        Args:
            sign: +1 for the lower limit, and -1 for the upper.
            rho, room: That limit's, at the owned vertices. Neither is negative.
            negligible: A rest for which no further ring is asked; `None` asks only the first.
        """
        grid, band = self._grid, self._bands.get(sign)
        if band is None or anywhere(grid.comm, (rho > 0) & ~band.seeds):
            layers = band.layers if band and negligible is not None else 1
            band = Band(grid, self.kernel, rho > 0, layers)
        while True:
            rings = Rings(band, band.vertices, self._parts, rho, room, negligible)
            if rings.complete or band.layers is None:
                break
            wider = 2 * band.layers if band.layers < RINGS[-1] else None
            band = Band(grid, self.kernel, rho > 0, wider)
        self._bands[sign] = band
        return rings

    def within(self, seeds: Mask, layers: int) -> "ReturnWithin":
        return ReturnWithin(Band(self._grid, self.kernel, seeds, layers), self._parts)


@dataclass(frozen=True)
class ReturnWithin:
    """A `MassReturn` on one band, for arrays that hold just its vertices."""

    band: Band
    parts: Parts

    def rings(self, _: int, rho: Floats, room: Floats, negligible: Floats | None) -> Rings:
        return Rings(self.band, slice(None), self.parts, rho, room, negligible)
