"""Bounds that follow from the data by the comparison principle."""

from copy import copy
from typing import Any

import numpy as np

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.terms import facets_of
from bpeg_dolfinx.parallel.collective import Floats, anywhere, largest, max_norm
from bpeg_dolfinx.sampling.boundary import AMBIENT, COEFFICIENT, INFLOW
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.quadrature import equal_weights, near_corners
from bpeg_dolfinx.sampling.snapshot import MEAN_VELOCITY, Snapshot
from bpeg_dolfinx.sampling.velocity import CROSSED, DIVERGENCE, OUTWARD

GIVE_BOUNDS = "give bounds=(a, b), with None for a side that is open"

_ANY = ("diffusion", "capacity", "storage", "coefficient", "conductance")
_GIVEN = ("source", "reaction", "velocity", "value", "ambient", "inflow", "ratio", "rate")
"""The roles that the principle covers: however they depend on the solution, and if they do not."""


class DerivedBounds:
    """Finds the smallest constant supersolution and the largest constant subsolution.

    `b` is an upper bound if it is at least the Dirichlet data and, everywhere, what the equation
    takes out of the constant `b` is at least what the sources put in. Likewise `a`. That holds
    however the diffusion, the storage or a Robin coefficient depend on the solution.

    Attributes:
        partition: Across a ratio, no constant is at rest. The bounds of each local cell are then
            `(a, b)` times this.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._grid = discretisation, (grid := discretisation.grid)
        passed = ("velocity", "multiple") if _solenoidal(discretisation) else ()
        for c in (c for c in discretisation.coefficients if c.role not in passed):
            if c.role not in (*_ANY, *_GIVEN):
                word = "for" if c.role == "flux" else "with"
                raise ValueError(f"bounds cannot be derived {word} {c.datum.name}; {GIVE_BOUNDS}")
            if c.solution_dependent and c.role in _GIVEN:
                raise ValueError(
                    f"bounds cannot be derived, because {c.datum.name} depends on the solution; "
                    f"{GIVE_BOUNDS}"
                )
        both = [discretisation.cells[role] for role in ("source", "reaction")]
        rules = [c.place.rule for c in both if c.datum.points is not None]
        rules.append(equal_weights(np.vstack([near_corners(grid), both[0].place.rule.points])))
        self._source, self._reaction = (c.at_points(rules[0]) for c in both)
        self._wells = [well.rate.at_points(well.rate.place.rule) for well in discretisation.wells]
        self._read_ratios()

    def afresh(self) -> "DerivedBounds":
        """A copy with the `partition` of the ratios as they are now. Collective."""
        (other := copy(self))._read_ratios()
        return other

    def _read_ratios(self) -> None:
        self._memo, self._bounds = Memo[list[float]](), Memo[tuple[float, float]]()
        discretisation = self._discretisation
        ratios = (c.refresh() for c in discretisation.coefficients if c.role == "ratio")
        materials = discretisation.materials({k: v for at in ratios for k, v in at.items()})
        self.partition = materials.in_cells if materials.exact else None

    def __call__(self, at: Snapshot, seen: tuple[float, float]) -> tuple[float, float]:
        """`(a, b)` around the range `seen`, and infinite where there is no bound. Collective."""
        in_cells = self._source.read(), self._reaction.read(), at.get(DIVERGENCE)
        wells = [well.read() for well in self._wells]
        inputs = [*at.values(), *wells, *in_cells, *seen]
        return self._bounds(inputs, lambda: self._found(at, seen, in_cells, wells))

    def _found(
        self, at: Snapshot, seen: tuple[float, float], inputs: tuple[Any, ...], wells: list[Floats]
    ) -> tuple[float, float]:
        comm = self._grid.comm
        in_cells = self._memo(inputs, lambda: self._from_cells(*inputs))
        ends = []
        taken, given, values = self._at_walls(at)
        added = np.concatenate([given[taken == 0], *wells], axis=None)
        for sign, inside, known in zip((-1, 1), in_cells, seen, strict=True):
            bound = max(inside, sign * known, largest(comm, sign * values))
            # Where drift piles the solution up against a wall, only a bound beyond zero can hold.
            piles = (taken < 0) & (taken * bound < sign * given) if abs(bound) < np.inf else False
            ends.append(np.inf if anywhere(comm, np.append(piles, sign * added > 0)) else bound)
        if self._discretisation.interfaces.joints and not self._at_rest(at):
            ends = [0.0 if bound <= 0 else np.inf for bound in ends]  # Zero is, at any interface.
        return 0.0 - ends[0], ends[1] + 0.0

    def _at_rest(self, at: Snapshot) -> bool:
        """Whether a multiple of the `partition` is at rest at every interface."""
        grid, materials = self._grid, self._discretisation.materials(at)
        ones = np.ones(grid.cells.local)
        now, first = (ones if p is None else p for p in (materials.in_cells, self.partition))
        # A flow that crosses a ratio or a law would pile the solution up, or thin it out.
        interfaces, flow = self._discretisation.interfaces, self._discretisation.flow
        anywhere_open = np.setdiff1d(interfaces.facets, flow.interfaces.sealed) if flow else ()
        crossed = np.asarray(at.get(CROSSED, anywhere_open), dtype=int)
        jumps = np.not_equal(*(first[cells[crossed]] for cells in grid.neighbours()))
        jumps |= np.isin(crossed, interfaces.barrier_facets)
        changed = ~np.isclose(now, first, 1e-12, 0)
        return materials.exact and not anywhere(grid.comm, jumps.any() or changed.any())

    def _at_walls(self, at: Snapshot) -> tuple[Floats, Floats, Floats]:
        """A constant `k` loses `taken k - given` at each point; and where that is zero."""
        grid, boundary = self._grid, self._discretisation.boundary
        values = boundary.values(at, self.partition, summed=False)
        if not boundary.conditions:
            return np.zeros(0), np.zeros(0), values
        taken, units = at[COEFFICIENT], boundary.in_cells(self.partition)
        ambient, inflow = at[AMBIENT] / units, at[INFLOW] / units
        given, entering = inflow + taken * ambient, np.zeros_like(taken)
        if boundary.closed is not None and OUTWARD in at:
            weight = grid.weight(boundary.rule.points, grid.facet_vertices(boundary.natural))
            outward = boundary.rule.points @ at[OUTWARD] / np.where(weight > 0, weight, np.inf)
            noise = 1e-8 * max_norm(grid.comm, at[MEAN_VELOCITY])
            closed = np.isin(boundary.natural, boundary.closed)
            entering = -outward * (np.abs(outward) > noise) * closed
        taken = taken + entering
        balanced = ambient + (inflow - entering * ambient) / np.where(taken > 0, taken, 1.0)
        return taken, given, np.append(balanced[taken > 0], values)

    def _from_cells(
        self, source: Floats, reaction: Floats, divergence: Floats | None
    ) -> list[float]:
        comm = self._grid.comm
        if divergence is not None:
            if anywhere(comm, divergence < 0):
                raise ValueError(
                    "bounds cannot be derived, because the velocity compresses (its divergence "
                    f"is negative somewhere); {GIVE_BOUNDS}. If that is only the error of a "
                    "computed flow, give incompressible=True"
                )
            reaction = reaction + divergence
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            units = 1.0 if self.partition is None else self.partition
            balanced = source / np.abs(reaction) / units
        # Where there is neither source nor reaction, every constant will do.
        balanced = balanced[~np.isnan(balanced)]
        return [largest(comm, -balanced), largest(comm, balanced)]


def _solenoidal(discretisation: Discretisation) -> bool:
    """Whether the velocity is a flux without sources, which passes no wall with a `TotalFlux`."""
    flow, terms, closed = discretisation.flow, discretisation.terms, discretisation.boundary.closed
    if flow is None or terms.multiple is None or flow.gains or not terms.multiple.same_everywhere:
        return False
    grid, crossed = discretisation.grid, facets_of(c for c in flow.terms.conditions if not c.closed)
    # A wall of the flow's own cells is a source, if it lies within those of the tracer.
    inside = (
        np.setdiff1d(crossed[flow.grid.rim[crossed]], grid.exterior) if flow.grid.partial else ()
    )
    return not anywhere(
        grid.comm, len(inside) or (closed is not None and np.isin(closed, crossed).any())
    )
