"""What a tracer needs of the flow that carries it, from that flow's own residual.

`p.flux` is free of divergence only against the hat functions, and only but for what the flow gains.
So its normal component on a facet does not tell what passes there. The flow's equation does, vertex
by vertex. With that, a uniform tracer solves its equations exactly. Everything here is collective.
"""

from functools import cached_property

import numpy as np

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.parallel.collective import TINY, Floats
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import CROSSING, DELIVERED, GAIN, Entry, Snapshot


class Carrier:
    """Turns the state of a `flow` into entries of the snapshot of its tracer."""

    def __init__(self, tracer: Discretisation, flow: Equations) -> None:
        self.flow, self._tracer, self._grid = flow, tracer, tracer.grid
        natural = flow.discretisation.boundary.natural
        self._inlets = np.setdiff1d(natural, tracer.boundary.carrying)

    def __call__(self, at: Snapshot) -> dict[Entry, Floats]:
        flow, needed, found = self.flow, self._tracer.from_the_flow, {}
        if GAIN in needed:
            found[GAIN] = self._linear(flow.gains(at))
        if needed & {DELIVERED, CROSSING}:
            # What each cell brings to each of its corners, and does not lose through an inlet.
            brought = -flow.residual(at, "cell") - flow.through_walls(at, self._inlets)
            if DELIVERED in needed:
                found[DELIVERED] = (brought - flow.corner_flows(at)) / self._vertex_rule
            if CROSSING in needed:
                found[CROSSING] = self._speeds(brought)
        # Only an interface reaches the cells of other ranks.
        cells = self._grid.cells.local
        return {key: np.pad(v, ((0, 0), (0, cells - v.shape[1]))) for key, v in found.items()}

    def _linear(self, moments: Floats) -> Floats:
        """The corner values of about the function with these moments; a constant is exact."""
        grid = self._grid
        measure, hats = grid.measure[grid.owned], grid.hat_integrals()[:, grid.owned]
        mean = moments.sum(axis=0) / measure
        if grid.cell.simplex:
            return np.broadcast_to(mean, moments.shape)
        return mean + np.linalg.solve(grid.cell.mass(), moments - mean * hats) / measure

    @cached_property
    def _vertex_rule(self) -> Floats:
        """The weight of each corner in it."""
        grid, n = self._grid, self._grid.cell.corners
        return (grid.volume * grid.stretch(np.eye(n)) / n)[:, grid.owned]

    def _speeds(self, brought: Floats) -> Floats:
        """Out of each copy of a vertex, through its interfaces in equilibrium."""
        grid, outlets = self._grid, self._tracer.outlets
        flows = grid.add_corners(brought * (grid.present_measure > 0))
        if outlets is not None:  # All of it leaves there already.
            flows *= outlets.marks[: flows.size] == 0
        return grid.at_corners(flows / (self._areas + TINY) * (self._areas > 0))

    @cached_property
    def _areas(self) -> Floats:
        """The weighted area of those interfaces that belongs to each owned vertex."""
        grid, facet = self._grid, self._grid.cell.facet
        joints = [joint for joint in self._tracer.interfaces.joints if joint.given.in_equilibrium]
        sides = np.concatenate([side for joint in joints for side in (joint.first, joint.second)])
        side, cells = grid.split_sides(sides)
        normals = grid.corner_normals(cells)[side, :, :, np.arange(cells.size)]
        vertices = grid.side_vertices(sides)
        weight = grid.weight(facet.corners * facet.mass(), vertices)
        return grid.add_up(vertices, np.linalg.norm(normals, axis=2).T * weight / facet.corners)
