"""Telling the user when the data and the bounds do not fit together. All of it is collective."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bpeg_dolfinx.core.state import StepOneResult
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.roles import SOURCES
from bpeg_dolfinx.parallel.collective import (
    Floats,
    Mask,
    anywhere,
    largest,
    max_norm,
    smallest,
    total,
)
from bpeg_dolfinx.sampling.snapshot import MEAN_VELOCITY, NOTHING, RATE, Snapshot

_SPREAD = (*SOURCES, "diffusion", "velocity", "capacity", "storage", "value")
"""The roles of data that puts no mass on a surface or a point."""

_LOST, _CUT_OFF = 1e-2, 0.5
"""The shares of the throughput beyond which the limiter's mass shows a contradiction: that for
which the neighbours have no room; and all of it, where it is not to be returned."""


class Contradictions:
    """Says if the limiter holds vertices against the data, not just against oscillations.

    That is where it loses mass. It is also where the sources exceed what the reaction takes at the
    bound, and diffusion and convection carry next to none of the excess away. The data alone
    cannot tell: a source far above `reaction * b` is harmless where diffusion is strong.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._grid = equations, equations.grid
        self._memos = {sign: Memo[tuple[Floats, Mask]]() for sign in (1, -1)}

    def __call__(self, result: StepOneResult, data: Snapshot) -> Iterator[str]:
        """A message for each bound that is contradicted. `data` is the snapshot with no past."""
        comm, rho = self._grid.comm, result.multiplier
        # At a root of a nonlinear source, its round-off is all there is to compare with.
        least = max(1e-8 * max_norm(comm, rho), 1e-10 * result.scale)
        for sign, name, bound in zip(
            (1, -1), ("lower", "upper"), result.task.interval, strict=True
        ):
            if not anywhere(comm, sign * rho > least) or self._harmless(result.at, sign, bound):
                continue
            if self._loses_mass(result, sign) or self._held_back(result, data, sign, bound, least):
                yield (
                    f"The data contradicts the {name} bound {bound:g}: it drives the solution "
                    "through it. The result is held at the bound, so it does not solve the "
                    "equation there. Check the bounds and the data"
                )

    def _held_back(
        self, result: StepOneResult, data: Snapshot, sign: int, bound: float, least: float
    ) -> bool:
        """Whether the limiter takes much of what the data would add to a state on the bound."""
        grid, given, rho = self._grid, self._equations.discretisation, sign * result.multiplier
        # On a smooth crest the excess and the discretisation error are equally small, so only a
        # vertex with no free neighbour counts.
        free = grid.vertices.extend(1.0 * ~((rho > least) | given.boundary.fixed)) > 0
        enclosed = (rho > least) & ~grid.widen(free)[1][: rho.size]
        if all(c.role in _SPREAD for c in given.coefficients) and not anywhere(grid.comm, enclosed):
            return False
        inputs = [*data.values(), bound, not given.others or object()]
        excess, at_wall = self._memos[sign](inputs, lambda: self._excess(result.at, sign, bound))
        if given.interfaces.joints:  # A uniform state would strain an equilibrium without limit.
            crossing = grid.add_corners(self._equations.residual(result.at, "interface"))
            joined = given.interfaces.vertices
            excess = np.where(joined, np.minimum(excess, sign * crossing), excess)
        # Diffusion carries off much of what enters at a wall or point, even if it is too much.
        against = (enclosed & (rho > 0.9 * excess)) | (at_wall & (rho > 0.25 * excess))
        # A smooth source that touches the bound exceeds it by its quadrature's error.
        reaction = grid.add_corners(given.mean(result.at, "reaction") * grid.hat_integrals())
        touching = 2e-3 * reaction * result.scales.materials.range_of(result.u).width()
        return anywhere(grid.comm, against & (excess > least + touching))

    def _loses_mass(self, result: StepOneResult, sign: int) -> bool:
        """Whether a real share of all that enters and leaves goes through this bound."""
        grid, given, at = self._grid, self._equations.discretisation, result.at
        lost = np.maximum(sign * result.unreturned, 0.0)
        if not anywhere(grid.comm, lost):
            return False
        asked = np.broadcast_to(result.returned.applies, result.returned.multiplier.shape)
        source = given.mean(at, "source")[0]
        terms = [self._equations.residual(at).sum(axis=0), result.residual[given.boundary.fixed]]
        terms.append((source * grid.measure)[grid.owned])
        throughput = sum(total(grid.comm, np.abs(term)) for term in terms)
        return total(grid.comm, lost / np.where(asked[result.row], _LOST, _CUT_OFF)) > throughput

    def _harmless(self, snapshot: Snapshot, sign: int, bound: float) -> bool:
        """Whether there is only a source and a reaction, whose samples plainly fit the bound."""
        discretisation, comm = self._equations.discretisation, self._grid.comm
        if not discretisation.has_only("diffusion", "capacity", "value", "source", "reaction"):
            return False
        cells: dict[str, Any] = discretisation.cells
        source, reaction = snapshot[cells["source"].samples], snapshot[cells["reaction"].samples]
        return smallest(comm, sign * source) >= largest(comm, sign * bound * reaction)

    def _excess(self, snapshot: Snapshot, sign: int, bound: float) -> tuple[Floats, Mask]:
        """How hard the data pushes a uniform state on the bound through it, if clearly at all.

        Also whether a wall, an interface or a point source does most of that.
        """
        equations, grid = self._equations, self._grid
        # With no time derivative, and no SUPG to give a jump of the source both signs.
        still = {RATE: NOTHING, MEAN_VELOCITY: np.zeros((len(grid.x), 1, 1))}
        at = equations.uniform({key: still.get(key, v) for key, v in snapshot.items()}, bound)
        corners = sign * np.nan_to_num(equations.residual(at))
        excess = grid.add_corners(corners)
        given = equations.discretisation
        at_wall = given.interfaces.vertices.copy()
        if "extra_flux" in given.cells:  # It ends at the boundary.
            at_wall |= grid.on_sides(grid.first[grid.exterior])
        for well in given.wells:
            # A flow spreads evenly over a cell what a point source puts at one corner.
            marks = np.zeros(grid.cells.owned)
            marks[well.cells] = 1.0
            around = grid.patch_max(marks) > 0
            net, size = total(grid.comm, excess[around]), total(grid.comm, np.abs(excess[around]))
            excess[around] *= net > 1e-3 * size
            at_wall |= around
        # A term that vanishes on the bound leaves its slope times the round-off of that value.
        slopes = np.nan_to_num(bound * equations.row_sums(at, "cell", "wall"))
        noise = grid.add_corners(1e-8 * np.abs(corners) + 1e-12 * np.abs(slopes))
        if given.boundary.conditions:
            walls = sign * np.nan_to_num(equations.residual(at, "wall"))
            at_wall |= grid.add_corners(walls) > 0.5 * excess
        return excess * (excess > noise), at_wall
