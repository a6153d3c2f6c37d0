"""The velocity as the scheme sees it."""

from functools import cache, cached_property
from itertools import chain, combinations

import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from bpeg_dolfinx.balance.solenoidal import Solenoidal
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import is_continuous, is_polynomial
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, largest, total
from bpeg_dolfinx.sampling.boundary import Boundary
from bpeg_dolfinx.sampling.coefficient import Coefficient, Sampled
from bpeg_dolfinx.sampling.divergence import against_gradients, check_sealed, is_error, only_leaks
from bpeg_dolfinx.sampling.interfaces import Interfaces
from bpeg_dolfinx.sampling.quadrature import chosen_degree, rule
from bpeg_dolfinx.sampling.sampler import Place, Sampler
from bpeg_dolfinx.sampling.snapshot import MEAN_VELOCITY, Entry, Fields, Snapshot, Term
from bpeg_dolfinx.topology.cell import Cell, cofactors
from bpeg_dolfinx.topology.grid import Grid, blocks

NOISE = 1e-8
"""Flow below this fraction of the largest is taken for the round-off of whatever produced it."""

BACKFLOW = 0.5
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
        self,
        datum: Datum,
        place: Place,
        boundary: Boundary,
        interfaces: Interfaces,
        incompressible: bool | None,
    ) -> None:
        super().__init__(datum, place)
        grid, self._boundary, self._interfaces = self.grid, boundary, interfaces
        fields = [] if datum.expression is None else extract_coefficients(datum.expression)
        elements = [f.ufl_element() for f in fields]
        computed = any(e.family_name == "RT" or e.sobolev_space == ufl.HDiv for e in elements)
        self._backflow = BACKFLOW if computed else 0.0
        self._is_flow = computed or bool(incompressible)
        # A formula has no error of its own, so its divergence is meant.
        self._incompressible = False if incompressible is None and not fields else incompressible
        expression = datum.expression
        exact = datum.uniform is not None or (expression is not None and is_polynomial(expression))
        # Quadrature errors show up as divergence, so general data gets a very accurate rule.
        degree = datum.degree(1 + grid.radial + (not grid.cell.facet.simplex))
        self._rule = rule(grid.cell.facet, degree if exact else 11)
        # An expression may jump across facets, any data across a seam, and so do a surface's
        # normals. The mean counts.
        jumps = expression is not None and not is_continuous(expression)
        both = jumps or grid.embedded or grid.periodic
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
        through = sum(map(self._through, samples, self._normals), np.zeros(1)) / len(samples)
        if grid.radial:
            through = through * grid.weight(self._rule.points, grid.facet_vertices(slice(None)))
        moments = self._rule.moments(through)
        net, nodal = moments.sum(axis=0), np.linalg.inv(cell.facet.mass()) @ moments
        outflows = grid.outflows(net) * (grid.present_measure > 0)
        noise = NOISE * largest(grid.comm, np.abs(outflows).sum(axis=0))
        gained, corners, error = outflows.sum(axis=0), None, False
        if self._incompressible is not False and anywhere(grid.comm, np.abs(gained) > noise):
            corners = self._divergence(moments)
            error = is_error(grid, corners, speak=not self._incompressible)
        if (corrects := error or self._incompressible) and only_leaks(grid, nodal, noise):
            net[grid.exterior], nodal[:, grid.exterior] = 0.0, 0.0
        if self._is_flow or anywhere(grid.comm, net[self._boundary.unset] > noise):
            crossing = [net[grid.facets.take(joint.first)] for joint in self._interfaces.barriers]
            self._interfaces.check_flow(crossing, [noise * flows.size for flows in crossing])
        check_inflow(grid, net[self._boundary.unset], noise, self._backflow)
        if corrects:
            for wall in self._boundary.sealed:
                check_sealed(grid, net[wall], noise)
            nodal -= net
            net, gained = self._corrected(net, corners if error else None, noise), 0 * gained
            nodal += net
        leaving = nodal.take(self._places) * grid.outward[:, None]
        # Of a ghost cell's outer facets we see one side only, which does not give their mean.
        for row in chain(*leaving):
            row[:] = grid.cells.update(row.copy())
        values, mean = (_on_simplices if cell.simplex else _on_boxes)(grid, leaving)
        gained, joined = grid.cells.extend(gained), self._interfaces.facets
        areas = np.linalg.norm(grid.side_normals(grid.first[natural]), axis=0)
        return {
            FIELD: values,
            AT_CORNERS: values if cell.simplex else _corner_rule(cell) @ values,
            MEAN_VELOCITY: mean[:, None] * (grid.volume / grid.measure),
            DIVERGENCE: np.where(np.abs(gained) > noise, gained / grid.measure, 0.0),
            CROSSED: joined[np.abs(net[joined]) > noise],
            OUTWARD: nodal[:, natural] / areas,
        }

    @cached_property
    def _places(self) -> Indices:
        """Where each corner of each side of each cell is, among the vertices of all facets."""
        grid, on_side = self.grid, self.grid.cell.on_side
        numbers, order = (
            grid.vertex_order[v] for v in (grid.facet_vertices(slice(None)), grid.corners)
        )
        places = np.empty((*on_side.shape, grid.cells.local), dtype=np.intp)
        for (side, k), corner in np.ndenumerate(on_side):
            position = np.argmax(numbers[:, grid.facets[side]] == order[corner], axis=0)
            places[side, k] = position * grid.first.size + grid.facets[side]
        return places

    def _divergence(self, moments: Floats) -> Floats:
        """That of the given velocity against each owned cell's hat functions, by parts."""
        grid, inside = self.grid, self._inside
        corners = -against_gradients(grid, inside.place.rule, inside.read())
        present, outward = grid.present_measure > 0, grid.outward[:, grid.owned]
        for (side, k), corner in np.ndenumerate(grid.cell.on_side):
            corners[corner] += (
                moments.take(self._places[side, k, grid.owned]) * outward[side] * present
            )
        return corners

    @cached_property
    def _inside(self) -> Sampled:
        grid = self.grid
        degree = self.datum.degree(grid.radial + (0 if grid.cell.simplex else grid.dim))
        return self.at_points(rule(grid.cell, chosen_degree(grid.dim, degree, None)))

    def _corrected(self, net: Floats, corners: Floats | None, noise: float) -> Floats:
        """The flows through the facets without their divergence. Round-off passes no wall."""
        grid, net = self.grid, net.copy()
        walls = np.append(grid.exterior, self._interfaces.barrier_facets)
        net[walls] *= np.abs(net[walls]) > noise
        return self._solenoidal(net, corners, grid.exterior[net[grid.exterior] > 0])

    @cached_property
    def _solenoidal(self) -> Solenoidal:
        return Solenoidal(self.grid, self._interfaces.barrier_facets)

    @cached_property
    def _normals(self) -> list[Floats]:
        """Those of the sides that are read, from each facet's first side to its second."""
        grid = self.grid
        return [grid.side_normals(sides) * grid.outward.ravel()[sides] for sides in self._sides]

    def _through(self, values: Floats, normals: Floats) -> Floats:
        """`b . n` times the facet's Jacobian."""
        grid, facet = self.grid, self.grid.cell.facet
        if facet.simplex:
            return np.einsum(
                "kp...,k...->p...", values.reshape(len(normals), *values.shape[-2:]), normals
            )
        x = grid.node_x[:, grid.facet_nodes(grid.first)]
        edges = (facet.edges(x, at) for at in np.eye(facet.corners))
        corners = np.array([np.cross(a, b, axis=0) for a, b in edges])
        corners *= np.sign((corners.sum(axis=0) * normals).sum(axis=0))
        a, b, c = (values[k] * (self._rule.points @ corners[:, k]) for k in range(3))
        return a + b + c


def _on_simplices(grid: Grid, leaving: Floats) -> tuple[Floats, Floats]:
    """The field and its mean, from the flow out of each side at each of its corners."""
    values, cell = np.zeros((len(grid.x), *grid.corners.shape)), grid.cell
    for block in blocks(grid.cells.local):
        x, scale = grid.corner_points(block), 1 / (cell.dim * grid.volume[block])
        for (side, k), corner in np.ndenumerate(cell.on_side):
            # Side i of a triangle or tetrahedron lies opposite corner i.
            edge = x[:, corner] - x[:, side if cell.dim > 1 else 1 - side]
            values[:, corner, block] += leaving[side, k, block] * scale * edge
    return values, values.mean(axis=1)


def _on_boxes(grid: Grid, leaving: Floats) -> tuple[Floats, Floats]:
    cell = grid.cell
    values = np.tensordot(_quadratic_field(cell), leaving, 2)
    edges = cell.edges(grid.corner_points(), cell.centre[0])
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
