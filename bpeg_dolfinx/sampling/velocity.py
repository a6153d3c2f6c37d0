"""The velocity as the scheme sees it."""

from functools import cache
from itertools import chain, combinations

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, largest, total
from bpeg_dolfinx.sampling.boundary import Boundary
from bpeg_dolfinx.sampling.coefficient import Coefficient
from bpeg_dolfinx.sampling.interfaces import Interfaces
from bpeg_dolfinx.sampling.quadrature import rule
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.sampling.snapshot import MEAN_VELOCITY, Entry, Fields, Snapshot, Term
from bpeg_dolfinx.topology.cell import Cell, cofactors
from bpeg_dolfinx.topology.grid import Grid

NOISE = 1e-8
"""Flow below this fraction of the largest is taken for the round-off of whatever produced it."""

_BACKFLOW = 0.5
"""The flux of another solve on a rough field can run backwards through single facets of an outlet.
Up to this share of the outflow it carries the local value back in."""


class _Field(Entry):
    """The key of a velocity at nodes. On boxes it is that of the reference cell."""

    def in_form(self, fields: Fields) -> Expr:
        mesh, field = fields.grid.mesh, fields[self]
        if fields.grid.cell.simplex:
            return field
        return ufl.Jacobian(mesh) / abs(ufl.JacobianDeterminant(mesh)) * field


FIELD, AT_CORNERS, DIVERGENCE, OUTWARD, CROSSED = _Field(), _Field(), Entry(), Entry(), Entry()
"""The weighted velocity; the same for the edges of the finite volumes; its divergence without
noise; its weighted outward speed on the natural facets; the interfaces' facets that it crosses."""


class Velocity(Coefficient):
    """Reduces a velocity to its linear normal flux on each facet (its BDM1 interpolant).

    That field has one flux a facet whatever the user gave, and is free of divergence if the given
    one is. So all its integrals are exact, and a uniform state stays uniform. DOLFINx's own
    interpolation has too low a quadrature for that.

    On a simplex it is linear, and given at the corners. On other cells it is the Piola map of a
    reference field, which is given at the nodes of the quadratic element.
    """

    def __init__(
        self, datum: Datum, place: Place, boundary: Boundary, interfaces: Interfaces
    ) -> None:
        super().__init__(datum, place)
        grid, self._boundary, self._interfaces = self.grid, boundary, interfaces
        fields = [] if datum.expression is None else extract_coefficients(datum.expression)
        elements = [f.ufl_element() for f in fields]
        computed = any(e.family_name == "RT" or e.sobolev_space == ufl.HDiv for e in elements)
        self._backflow = _BACKFLOW if computed else 0.0
        exact = datum.uniform is not None or isinstance(datum.expression, fem.Function)
        # Quadrature errors show up as divergence, so general data gets a very accurate rule.
        degree = datum.degree(1 + grid.radial + (not grid.cell.facet.simplex))
        self._rule = rule(grid.cell.facet, degree if exact else 11)
        # An expression may jump across facets, and so do a surface's normals. The mean counts.
        both = datum.expression is not None or grid.embedded
        self._sides = (grid.first, grid.second)[: 1 + both]
        self._samplers = [Sampler(datum, Place(grid, self._rule, s)) for s in self._sides]
        self._memo, self._unchanged = Memo[Snapshot](), Memo[Snapshot]()

    def refresh(self) -> Snapshot:
        def sampled() -> Snapshot:
            return self._memo([sampler() for sampler in self._samplers], self._interpolate)

        if self.datum.expression is None:
            return sampled()
        return self._unchanged([super().refresh()], sampled)

    def in_form(self, fields: Fields) -> Expr:
        return FIELD.in_form(fields)

    def kept(self, *, steady: bool) -> Term:
        return FIELD

    def mean(self, at: Snapshot) -> Floats:
        return at[MEAN_VELOCITY]

    def _interpolate(self) -> Snapshot:
        grid, cell, natural = self.grid, self.grid.cell, self._boundary.natural
        samples = [sampler.last for sampler in self._samplers]
        vertices = grid.facet_vertices(slice(None))
        through = sum(map(self._through, samples, self._sides), np.zeros(1)) / len(samples)
        moments = self._rule.moments(through * grid.weight(self._rule.points, vertices))
        net, nodal = moments.sum(axis=0), np.linalg.inv(cell.facet.mass()) @ moments
        leaving = np.empty((*cell.on_side.shape, grid.cells.local))
        numbers, order = grid.vertex_order[vertices], grid.vertex_order[grid.corners]
        for (side, k), corner in np.ndenumerate(cell.on_side):
            position = np.argmax(numbers[:, grid.facets[side]] == order[corner], axis=0)
            leaving[side, k] = nodal[position, grid.facets[side]] * grid.outward[side]
        outflows = net[grid.facets] * grid.outward
        # Of a ghost cell's outer facets we see one side only, which does not give their mean.
        for row in (*outflows, *chain(*leaving)):
            row[:] = grid.cells.update(row.copy())
        outflows *= grid.present_cells
        noise = NOISE * largest(grid.comm, np.abs(outflows).sum(axis=0))
        crossing = [net[grid.facets.ravel()[joint.first]] for joint in self._interfaces.barriers]
        self._interfaces.check_flow(crossing, [noise * flows.size for flows in crossing])
        check_inflow(grid, net[self._boundary.unset], noise, self._backflow)
        values, mean = (_on_simplices if cell.simplex else _on_boxes)(grid, leaving)
        gained, joined = outflows.sum(axis=0), self._interfaces.facets
        areas = np.linalg.norm(grid.side_normals(grid.first[natural]), axis=0)
        return {
            FIELD: values,
            AT_CORNERS: values if cell.simplex else _corner_rule(cell) @ values,
            MEAN_VELOCITY: mean[:, None] * (grid.volume / grid.measure),
            DIVERGENCE: np.where(np.abs(gained) > noise, gained / grid.measure, 0.0),
            CROSSED: joined[np.abs(net[joined]) > noise],
            OUTWARD: nodal[:, natural] / areas,
        }

    def _through(self, values: Floats, sides: Indices) -> Floats:
        """`b . n` times the facet's Jacobian, from its first side to its second."""
        grid, facet = self.grid, self.grid.cell.facet
        normals = grid.side_normals(sides) * grid.outward.ravel()[sides]
        if facet.simplex:
            return (values * normals[:, None]).sum(axis=0)
        x = grid.x[:, grid.facet_vertices(slice(None))]
        edges = (facet.edges(x, at) for at in np.eye(facet.corners))
        corners = np.array([np.cross(a, b, axis=0) for a, b in edges])
        corners *= np.sign((corners.sum(axis=0) * normals).sum(axis=0))
        a, b, c = (values[k] * (self._rule.points @ corners[:, k]) for k in range(3))
        return a + b + c


def _on_simplices(grid: Grid, leaving: Floats) -> tuple[Floats, Floats]:
    """The field and its mean, from the flow out of each side at each of its corners."""
    x, cell = grid.x[:, grid.corners], grid.cell
    values = np.zeros(x.shape)
    for (side, k), corner in np.ndenumerate(cell.on_side):
        (opposite,) = set(range(cell.corners)) - set(cell.on_side[side])
        edge = x[:, corner] - x[:, opposite]
        values[:, corner] += leaving[side, k] / (cell.dim * grid.volume) * edge
    return values, values.mean(axis=1)


def _on_boxes(grid: Grid, leaving: Floats) -> tuple[Floats, Floats]:
    cell = grid.cell
    values = np.tensordot(_quadratic_field(cell), leaving, 2)
    edges = cell.edges(grid.x[:, grid.corners], cell.centre[0])
    # The element's last node is the middle.
    return values, np.einsum("kgn,kn->gn", edges, values[:, -1]) / np.abs(cofactors(edges)[0])


@cache
def _quadratic_field(cell: Cell) -> Floats:
    """The reference field `(d, nodes)` for a flow of 1 out of each side at each of its corners.

    It falls linearly to the opposite side. Bubbles then make its divergence constant.
    """
    nodes = basix.ufl.element("DG", cell.type, 2).basix_element.points
    field, s = np.zeros((cell.dim, len(nodes), *cell.on_side.shape)), 2 * nodes - 1
    for (side, k), corner in np.ndenumerate(cell.on_side):
        normal, signs = cell.normals[side], 2 * cell.vertices[corner] - 1
        field[:, :, side, k] = np.outer(normal, cell.hats(nodes)[:, corner])
        along = np.flatnonzero(normal == 0)
        for axes in (list(c) for n in range(1, cell.dim) for c in combinations(along, n)):
            amount = signs[axes].prod() / cell.facet.corners / len(axes)
            for axis in axes:
                others = s[:, [other for other in axes if other != axis]].prod(axis=1)
                field[axis, :, side, k] += amount * (1 - s[:, axis] ** 2) / 4 * others
    return field


@cache
def _corner_rule(cell: Cell) -> Floats:
    """From a reference field to corner values whose vertex rule has its integral against gradients.

    That is Simpson's rule along each component, and the same times the hat function across it.
    """
    nodes = basix.ufl.element("DG", cell.type, 2).basix_element.points
    steps = np.rint(2 * np.abs(cell.vertices[:, None] - nodes)).astype(int)
    along, across = (np.array(thirds)[steps] / 3 for thirds in ((2, 2, -1), (1, 2, 0)))
    return np.array([np.where(axis, along, across).prod(axis=2) for axis in np.eye(cell.dim)])


def check_inflow(grid: Grid, outflows: Floats, noise: float, backflow: float = 0.0) -> None:
    """Refuse flow into facets with no condition, beyond a share of that out of them. Collective."""
    leaving = total(grid.comm, outflows[outflows > 0])
    entering = -total(grid.comm, outflows[outflows < -noise])
    if entering > backflow * leaving:
        raise ValueError(
            "velocity enters the domain through boundary facets that have no condition. For a "
            "closed wall give TotalFlux(0, where), and for an inlet give inflow data, with "
            "Dirichlet(value, where) or TotalFlux(inflow, where)"
        )
