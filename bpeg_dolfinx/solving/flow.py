"""Where a velocity depends on the solution, only the solution shows what it crosses."""

import numpy as np

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.parallel.collective import Floats, anywhere, max_norm, smallest
from bpeg_dolfinx.sampling.quadrature import equal_weights
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.snapshot import Snapshot
from bpeg_dolfinx.sampling.velocity import NOISE, check_inflow

_OBLIQUE = 0.3
"""A computed flow runs along an interface only to within this angle, in the mean."""


class FlowCheck:
    """Refuses a flow through an interface's law, or into a wall with no condition. Collective."""

    def __init__(self, equations: Equations) -> None:
        self._equations, given, grid = equations, equations.discretisation, equations.grid
        middle = equal_weights(grid.cell.facet.centre)
        self._barriers = [Place(grid, middle, joint.first) for joint in given.interfaces.barriers]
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

        found = list(map(flows, self._barriers))
        given.interfaces.check_flow([f[0] for f in found], [_OBLIQUE * f[1] * f[2] for f in found])
        if anywhere(grid.comm, (unset := given.boundary.unset).size):
            weight = grid.weight(grid.cell.facet.centre, grid.facet_vertices(unset))
            through, _, areas = flows(self._unset)
            # Water at rest has nothing but round-off for a velocity. Diffusion then sets the scale.
            fastest = max_norm(grid.comm, self._equations.mean(at, "velocity"))
            diffusing = smallest(grid.comm, scales.conductivity) / grid.diameter()
            check_inflow(grid, through * (weight[0] > 0) / areas, NOISE * max(fastest, diffusing))
