"""Where a velocity depends on the solution, only the solution shows what it crosses."""

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.core.state import StepOneResult
from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import Floats, anywhere, max_norm, smallest
from bpeg_dolfinx.sampling.quadrature import equal_weights
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.snapshot import Snapshot
from bpeg_dolfinx.sampling.velocity import BACKFLOW, NOISE, check_inflow

_OBLIQUE = 0.3
"""A computed flow runs along an interface only to within this angle, in the mean."""

_MOVED = 1e-4
"""The limiter may move this share of the largest flow through a cell without a warning."""


def check_not_limited(comm: MPI.Comm, flow: StepOneResult) -> None:
    """Warn if the limiter moves much of a flow that carries a tracer. Collective."""
    if max_norm(comm, flow.multiplier) > _MOVED * flow.scale:
        warn(
            "The limiter holds a flow within its bounds, and so moves water that Unknown.flux does "
            "not show. A tracer in it piles up there. Give the flow bounds=(None, None)",
            UserWarning,
        )


class FlowCheck:
    """Refuses a flow through an interface's law, or into a wall with no condition. Collective."""

    def __init__(self, equations: Equations) -> None:
        self._equations, given, grid = equations, equations.discretisation, equations.grid
        middle = equal_weights(grid.cell.facet.centre)
        # Where the flow cannot cross either, its flux does so only by its error.
        sealed = given.flow.interfaces.sealed if given.flow else np.zeros(0)
        sides = (joint.first for joint in given.interfaces.barriers)
        self._barriers = [
            Place(grid, middle, s[~np.isin(grid.facets.take(s), sealed)]) for s in sides
        ]
        self._unset = Place(grid, middle, grid.first[given.boundary.unset])

    def __call__(self, at: Snapshot, scales: Scales) -> None:
        grid, given = self._equations.grid, self._equations.discretisation
        if "velocity" not in given.solution_dependent:
            return

        def flows(place: Place) -> tuple[Floats, Floats, Floats]:
            velocity = self._equations.sample(at, given.cells["velocity"], place)[..., 0, :]
            normals = grid.side_normals(np.asarray(place.sides))
            speeds, areas = (np.linalg.norm(np.atleast_2d(v), axis=0) for v in (velocity, normals))
            return (velocity * normals).sum(axis=0), speeds, areas

        leaves = False
        if anywhere(grid.comm, (unset := given.boundary.unset).size):
            weight = grid.weight(grid.cell.facet.centre, grid.facet_vertices(unset))
            through, _, areas = flows(self._unset)
            # Water at rest has nothing but round-off for a velocity. Diffusion then sets the scale.
            fastest = max_norm(grid.comm, self._equations.mean(at, "velocity"))
            diffusing = smallest(grid.comm, scales.conductivity) / grid.diameter()
            speeds, noise = through * (weight[0] > 0) / areas, NOISE * max(fastest, diffusing)
            check_inflow(grid, speeds, noise, BACKFLOW if given.flow else 0.0)
            leaves = anywhere(grid.comm, speeds > noise)
        if leaves or given.terms.flow is not None:
            found = list(map(flows, self._barriers))
            allowed = [_OBLIQUE * speeds * areas for _, speeds, areas in found]
            given.interfaces.check_flow([f[0] for f in found], allowed)
