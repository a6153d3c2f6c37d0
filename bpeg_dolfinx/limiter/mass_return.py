"""Returning the limiter's mass to the neighbours of the vertices that it holds.

Holding a vertex at its lower limit adds the mass `rho`. The vertices around give it back, in
proportion to their `room` above the limit:

    alpha = min(rho / (kappa room), 1),      R(u) = rho - room * (kappa alpha).

`kappa` is symmetric, so what is taken equals what is added. What this first ring cannot give is
offered in the same way to `kappa_r = kappa (D^-1 kappa)^(r-1)`, and on a closed part at last to
the whole part. The upper limit is the mirror image, and the two add.
"""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cache, cached_property
from types import EllipsisType

import numpy as np

from bpeg_dolfinx.limiter.band import STRENGTH, Band, Kernel
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.parts import Labels, Parts

RINGS = (1, 2, 4, 8, 16, 32)
_WHOLE = 0
"""Stands for the ring that is the whole part."""

_UNLIMITED = 1e8
"""The largest `alpha` of that last ring, which may take practically all the room there is."""


class _Offer:
    """One limit's mass, offered to ring after ring. Arrays are on the band; all is collective.

    Attributes:
        rest: What no ring could give.
        sink: `c`, the rate at which each vertex's room is taken.
        complete: False if rings were left to try, beyond the band.
    """

    def __init__(
        self,
        band: Band,
        parts: Parts,
        rho: Floats,
        room: Floats,
        ceiling: Floats,
        negligible: Floats,
        wide: bool,
    ) -> None:
        self._band, self.room, self.rest, self.complete = band, room, rho, True
        comm, labels = parts.vertices.comm, parts.vertices.labels[band.vertices]
        self._labels = Labels(comm, labels, parts.count)
        self._closed = self._labels.spread(parts.closed)
        self._alphas: dict[int, Floats] = {}
        self._gains: dict[int, Floats] = {}
        self.furthest = np.zeros_like(rho)
        for ring, capacity in self._capacities(room, (*RINGS, _WHOLE)):
            most = ceiling if ring == 1 else _UNLIMITED if ring == _WHOLE else 1.0
            enough = (self.rest > 0) & (most * capacity > self.rest) & (capacity > 1e-290)
            self._gains[ring] = enough / np.where(enough, capacity, 1.0)
            alpha = np.where(enough, self._gains[ring] * self.rest, most * (self.rest > 0))
            self._alphas[ring] = alpha
            self.rest = np.where(enough, 0.0, self.rest - alpha * capacity)
            if ring == 2:
                self.furthest = self.rest
            left = (self.rest > negligible) & (self._closed | (ring != RINGS[-1]))
            if not wide or ring == _WHOLE or not anywhere(comm, left):
                break
            if band.layers is not None and 2 * ring > band.layers:
                self.complete = False
                return
        self.sink = self._sink(self._alphas)

    def change(self, d_rho: Floats, d_room: Floats, trust: float) -> Floats:
        """The derivative of `room * sink`; a `trust` below 1 keeps `alpha` partly as it is."""
        for ring, d_capacity in self._capacities(d_room, tuple(self._alphas)):
            d_rho = d_rho - self._alphas[ring] * d_capacity
        d_sink = self._sink({ring: gain * d_rho for ring, gain in self._gains.items()})
        return self.sink * d_room + trust * self.room * d_sink

    def transfers(self) -> Floats:
        """What the corners of the band's cells get. The whole part's share has no path here."""
        band = self._band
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
                smooth, reached = self._band.kappa(smooth) / self._band.degree, ring
            yield ring, self._whole(room) if ring == _WHOLE else smooth * self._band.degree

    def _inwards(self, alphas: dict[int, Floats]) -> Iterator[tuple[Floats, Floats]]:
        """Horner's scheme for the sum of `kappa_r alpha_r`: each step's argument and result."""
        sink = np.zeros_like(self.room)
        for ring in range(max(alphas), 0, -1):
            asking = alphas.get(ring, 0.0) + sink / self._band.degree
            sink = self._band.kappa(asking)
            yield asking, sink

    def _sink(self, alphas: dict[int, Floats]) -> Floats:
        *_, (_, sink) = self._inwards(alphas)
        return sink + self._whole(alphas[_WHOLE]) if _WHOLE in alphas else sink

    def _whole(self, v: Floats) -> Floats:
        """The limit of `kappa_r v` on the closed parts."""
        degree = self._band.degree
        weighted, weight = self._labels.sums(degree * v, degree)
        return self._closed * degree * self._labels.spread(weighted / weight)


@dataclass(frozen=True)
class Returned:
    """Where the limiter's mass goes in one state. Arrays hold the owned vertices.

    `force` is `rho`: positive at the lower limit, negative at the upper. `at` is where the band's
    vertices are in them. Methods are collective.
    """

    force: Floats
    band: Band | None = None
    offers: tuple[tuple[int, _Offer], ...] = ()
    applies: Mask | None = None
    at: Indices | EllipsisType = ...

    @cached_property
    def gain(self) -> Floats:
        """What the limiter adds to each vertex's equation, all told."""
        return self.force - self._sum(lambda sign, offer: sign * offer.room * offer.sink)

    @property
    def sink(self) -> Floats | None:
        """What it adds to the diagonal."""
        return self._sum(lambda _, offer: offer.sink) if self.offers else None

    @property
    def rest(self) -> Floats:
        """The mass that has been offered in vain."""
        return self._sum(lambda sign, offer: sign * offer.rest)

    @property
    def unreturned(self) -> Floats:
        """That, and the mass that has not been offered."""
        return self.force if self.applies is None else self.rest + self.force * ~self.applies

    @property
    def distant(self) -> Floats:
        """The size of the mass that goes beyond the second ring."""
        return self._sum(lambda _, offer: offer.furthest)

    def add_change(self, total: Floats, d_force: Floats, d_u: Floats, trust: float) -> None:
        """Add the derivative of what is taken back."""
        for _, offer in self.offers:
            total[self.at] += offer.change(d_force[self.at], d_u[self.at], trust)

    def add_transfers(self, corners: Floats) -> None:
        """Add what each corner of each owned cell gets from the cell's other corners."""
        for sign, offer in self.offers:
            assert self.band is not None
            for row, transfers in zip(corners, offer.transfers(), strict=True):
                np.add.at(row, self.band.cells, sign * transfers)

    def _sum(self, part: Callable[[int, _Offer], Floats]) -> Floats:
        total = np.zeros(self.force.size)
        if self.band is not None:
            total[self.at] = sum(part(sign, offer) for sign, offer in self.offers)
        return total


class MassReturn:
    """Finds where the limiter's mass goes. Calling it is collective.

    Args:
        grid, parts: The mesh.
        kernel: Gives `kappa`, when it is first needed.
        open_parts: Whether it applies to parts with a Dirichlet facet too.
    """

    def __init__(
        self, grid: Grid, parts: Parts, kernel: Callable[[], Kernel], *, open_parts: bool
    ) -> None:
        self._grid, self._parts, self._kernel = grid, parts, cache(kernel)
        applies = parts.vertices.spread(parts.closed | open_parts)
        self._applies = np.broadcast_to(applies, grid.vertices.owned)
        self._band: Band | None = None
        self._diagonal: Floats | None = None
        self._ceilings = dict.fromkeys((1, -1), np.broadcast_to(1.0, grid.vertices.owned))

    def covering(
        self, pushed: Mapping[int, tuple[Floats, Floats]], diagonal: Floats | None
    ) -> "MassReturn":
        """One whose first ring can give twice what it has pushed, whatever `kappa` says.

        A steep sink takes far more from a held vertex than its slope elsewhere suggests.
        Collective.

        Args:
            pushed: For each limit's sign, what the residual has gained since all was at that
                limit, and the room that there is now.
            diagonal: That of a matrix which it is to keep up with, too.
        """
        band, raised = self._whole_mesh if pushed else None, copy(self)
        raised._ceilings, raised._diagonal = self._ceilings.copy(), diagonal
        for sign, (gained, room) in pushed.items():
            assert band is not None
            capacity = band.kappa(room)
            raised._ceilings[sign] = np.maximum(
                2 * gained / np.where(capacity > 1e-290, capacity, np.inf), 1.0
            )
        return raised

    @cached_property
    def _whole_mesh(self) -> Band:
        return self.band(self._applies, None)

    def __call__(
        self, force: Floats, rooms: Callable[[int], Floats], negligible: Floats, *, wide: bool
    ) -> Returned:
        """Offer `force` to the first ring, or to all.

        Args:
            force: `rho` at the owned vertices.
            rooms: Gives the room above the lower limit for +1, and below the upper one for -1.
            negligible: A rest for which no further ring is asked.
            wide: Whether rings beyond the first are.
        """
        comm, rho = self._grid.comm, force * self._applies
        signs = self._signs(rho)
        if not signs:
            return Returned(force)
        band = self._band
        if band is None or anywhere(comm, (rho != 0) & ~band.seeds):
            band = self.band(rho != 0, band.layers if band and wide else 1)
        while True:
            at = band.vertices
            offers = tuple(
                (sign, self._offer(band, sign, rho[at], rooms(sign)[at], negligible[at], wide=wide))
                for sign in signs
            )
            if all(offer.complete for _, offer in offers):
                self._band = band
                return Returned(force, band, offers, self._applies, at)
            assert band.layers is not None
            band = self.band(rho != 0, 2 * band.layers if band.layers < RINGS[-1] else None)

    def within(
        self, band: Band, force: Floats, rooms: Callable[[int], Floats], negligible: Floats
    ) -> Returned:
        """The same for the first ring, with arrays that hold just the vertices of this band."""
        applies = self._applies[band.vertices]
        rho = force * applies
        offers = tuple(
            (sign, self._offer(band, sign, rho, rooms(sign), negligible, wide=False))
            for sign in self._signs(rho)
        )
        return Returned(force, band, offers, applies) if offers else Returned(force)

    def _signs(self, rho: Floats) -> list[int]:
        comm = self._grid.comm
        return [sign for sign, some in ((1, rho > 0), (-1, rho < 0)) if anywhere(comm, some)]

    def _offer(
        self, band: Band, sign: int, rho: Floats, room: Floats, negligible: Floats, *, wide: bool
    ) -> _Offer:
        ceiling = self._ceilings[sign][band.vertices]
        if self._diagonal is not None:
            ceiling = np.maximum(ceiling, STRENGTH * self._diagonal[band.vertices] / band.degree)
        wanted = np.maximum(sign * rho, 0.0)
        return _Offer(band, self._parts, wanted, room, ceiling, negligible, wide)

    def band(self, seeds: Mask, layers: int | None) -> Band:
        """The cells within some layers of the `seeds`, with this `kappa`."""
        return Band(self._grid, self._kernel(), seeds, layers)
