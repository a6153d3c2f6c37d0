"""The equations of the unknowns that are solved together, and their residual."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpeg_dolfinx.core.band import Kernel
from bpeg_dolfinx.core.homotopy import Homotopy
from bpeg_dolfinx.core.state import State, Task
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import Floats, largest, max_norm, row_maxima, smallest
from bpeg_dolfinx.sampling.snapshot import NOTHING, STRENGTH, ZERO, Entry, Snapshot


@dataclass(frozen=True)
class Residual:
    """`R(u; phi)` of each unknown at a state.

    Attributes:
        at: All that each equation saw.
        corners: For each owned cell's own hat functions; empty if only their sums are known.
        at_vertices: Those sums.
    """

    state: State
    tasks: Sequence[Task]
    at: Sequence[Snapshot]
    corners: Sequence[Floats]
    at_vertices: Floats


class Model:
    """One unknown is a system of one. Arrays are `(unknowns, owned vertices)`; all is collective.

    Attributes:
        parts, closed: The connected parts of the mesh, and whether each is closed to each unknown.
        returning: The vertices whose mass is returned: those of closed regions, or of `open_parts`.
        fixed, dirichlet: The Dirichlet vertices; and with them those where an unknown is absent.
    """

    def __init__(self, equations: Sequence[Equations], *, open_parts: bool) -> None:
        self.equations, self.grid = equations, equations[0].grid
        given = [each.discretisation for each in equations]
        self.fixed = np.array([each.boundary.fixed for each in given])
        self.dirichlet = np.array([d.boundary.fixed | ~d.grid.present_vertices for d in given])
        self.parts = max((each.parts for each in given), key=lambda parts: parts.count)
        self.closed = np.array([np.resize(each.parts.closed, self.parts.count) for each in given])
        returning = (d.regions.vertices.spread(d.regions.closed | open_parts) for d in given)
        self.returning = np.array([np.broadcast_to(v, self.grid.vertices.owned) for v in returning])

    @cached_property
    def weights(self) -> Floats:
        """The integral of each hat function, where its unknown lives."""
        return np.array([e.grid.vertex_measure * e.grid.present_vertices for e in self.equations])

    @property
    def has_flow(self) -> bool:
        """Whether one of the unknowns carries another."""
        return any(e.carrier and e.carrier.flow in self.equations for e in self.equations)

    @property
    def lacks_carrier(self) -> bool:
        """Whether a tracer takes more than the flux from such a flow. No Jacobian has that."""
        carried = (e for e in self.equations if e.carrier and e.carrier.flow in self.equations)
        return any(equations.discretisation.from_the_flow for equations in carried)

    def at(self, state: State, tasks: Sequence[Task], eased: Homotopy | None) -> list[Snapshot]:
        """Each equation's data with the unknowns in it: of the true problem, or an `eased` one."""
        extend, entries, found = self.grid.vertices.extend, {}, list[dict[Entry, Floats]]()
        for k, (equations, task) in enumerate(zip(self.equations, tasks, strict=True)):
            margin = (eased.margin, eased.sizes[k, 0]) if eased and eased.margin else (0.0, 0.0)
            remainder = ZERO if state.remainder is None else extend(state.remainder[k])
            values, unknown = extend(state.u[k]), equations.unknown
            entries[unknown] = values, task.interval, margin, remainder
        for k, (equations, task) in enumerate(zip(self.equations, tasks, strict=True)):
            at = {**task.snapshot, **(eased.entries(k) if eased else {})}
            for unknown, variable in equations.variables.items():
                at |= variable.entries(*entries[unknown]) if unknown in entries else {}
            found.append(at)
        for equations, at in zip(self.equations, found, strict=True):
            if equations.carrier is not None and equations.carrier.flow in self.equations:
                at |= equations.carrier(found[self.equations.index(equations.carrier.flow)])
        return list(found)

    def residual(
        self, state: State, tasks: Sequence[Task], eased: Homotopy | None = None
    ) -> Residual:
        at = self.at(state, tasks, eased)
        corners = [each.residual(data) for each, data in zip(self.equations, at, strict=True)]
        sums = [e.grid.add_corners(v) for e, v in zip(self.equations, corners, strict=True)]
        return Residual(state, tasks, at, corners, np.array(sums))

    def homotopy(self, first: Residual) -> Homotopy | None:
        """The one to start with, from this residual; a linear form has none."""
        if len(first.tasks) == 1 and self.equations[0].is_linear(first.at[0]):
            return None
        sizes = self.sizes(first)
        for k in np.flatnonzero(sizes == 0).tolist():
            span = float(np.ptp(first.tasks[k].interval))
            sizes[k] = span if span < np.inf else self._response(first, k)
        return Homotopy(sizes)

    def sizes(self, residual: Residual) -> Floats:
        """How far each unknown gets from its nearer bound, whatever its offset; as a column."""
        ends = np.array([task.interval for task in residual.tasks]).T[:, :, None]
        ends[0, np.isinf(ends).all(axis=0)] = 0.0
        present = self.fixed | ~self.dirichlet
        distances = (np.where(present, abs(residual.state.u - end), 0) for end in ends)
        return np.minimum(*(row_maxima(self.grid.comm, distance) for distance in distances))

    def easable(self, residual: Residual) -> bool:
        """Whether a margin would change anything."""
        each = zip(self.equations, residual.at, strict=True)
        return any(e.has_chords(at) or e.discretisation.nonlinear_flux for e, at in each)

    def _response(self, first: Residual, k: int) -> float:
        """About how far the data moves a vertex of an unknown that is zero."""
        scales = Scales(self.equations[k], {**first.at[k], STRENGTH: NOTHING})
        degree = Kernel(self.equations[k].grid, scales).degree
        response = first.at_vertices[k] / np.where(degree > 0, degree, np.inf)
        return max_norm(self.grid.comm, response) or 1.0

    def viscosities(self, residual: Residual) -> list[float]:
        """The most that each nonlinear flux conducts, at the state or at one of its extremes."""
        comm, found = self.grid.comm, [0.0] * len(residual.at)
        for k, (equations, at) in enumerate(zip(self.equations, residual.at, strict=True)):
            if equations.discretisation.nonlinear_flux:
                ends = (f(comm, residual.state.u[k]) for f in (smallest, largest))
                states = [at, *(equations.uniform(at, end) for end in ends)]
                found[k] = max(Scales(equations, state).largest_diffusion() for state in states)
        return found
