"""The reference cells, and the map from one to a cell of the mesh."""

from functools import cache

import basix
import numpy as np

from bpeg_dolfinx.parallel.collective import Floats

_T = basix.CellType
_FACETS = {
    _T.interval: _T.point,
    _T.triangle: _T.interval,
    _T.quadrilateral: _T.interval,
    _T.tetrahedron: _T.triangle,
    _T.hexahedron: _T.quadrilateral,
}


class Cell:
    """A simplex, a square or a cube, numbered as Basix numbers it.

    A point in it is given by the values of its hat functions, which on a simplex are the
    barycentric coordinates. Those weights then give its position in any cell.

    Attributes:
        vertices: Their reference coordinates, `(corners, d)`.
        centre: The middle, as one point.
        on_side: The corners on each side.
        at_corner: The `d` sides at each corner.
        normals: Of each side, outward and as long as the side is large.
        height: The distance across a side is this times the cell's volume over the side's area.
    """

    def __init__(self, kind: basix.CellType) -> None:
        self.type, self.simplex = kind, kind not in (_T.quadrilateral, _T.hexahedron)
        self.vertices = np.zeros((1, 0)) if kind == _T.point else np.array(basix.geometry(kind))
        self.corners, self.dim = self.vertices.shape
        self.centre = np.full((1, self.corners), 1 / self.corners)
        if kind == _T.point:
            return
        self.facet = cell_of(_FACETS[kind])
        self.volume: float = basix.cell.volume(kind)
        self.height = self.dim if self.simplex else 1
        self.on_side = np.array(basix.topology(kind)[self.dim - 1])
        holds = (self.on_side[:, :, None] == np.arange(self.corners)).any(axis=1)
        self.at_corner = np.nonzero(holds.T)[1].reshape(self.corners, self.dim)
        # A side's hat functions rise towards it, by 1 over the height.
        self.normals = holds @ self.slopes(self.centre[0]).T * (self.height * self.volume)

    def reference(self, points: Floats) -> Floats:
        """The reference coordinates of points."""
        return np.ascontiguousarray(points @ self.vertices)

    def hats(self, reference: Floats) -> Floats:
        """The hat functions' values at reference coordinates."""
        if self.simplex:
            return np.column_stack([1 - reference.sum(axis=1), reference])
        return np.where(self.vertices, reference[:, None], 1 - reference[:, None]).prod(axis=2)

    def slopes(self, point: Floats) -> Floats:
        """The hat functions' reference gradients, `(d, corners)`, at one point or at `(..., n)`."""
        if self.simplex:
            return np.column_stack([-np.ones(self.dim), np.eye(self.dim)])
        signs = (2 * self.vertices - 1).T
        # Along an edge, a hat function and its neighbour's add up to what the other factors give.
        across = np.arange(self.corners) ^ (1 << np.arange(self.dim))[:, None]
        return ((point + point[across]).T * signs.T).T

    def edges(self, x: Floats, point: Floats) -> Floats:
        """The columns of the Jacobian, `(d, space, cells)`, from `(space, corners, cells)`."""
        if self.simplex:
            return (x[:, 1:] - x[:, :1]).swapaxes(0, 1)
        slopes, x = self.slopes(point), x - x[:, :1]
        if point.ndim == 1:
            return (slopes @ x).swapaxes(0, 1)
        return np.einsum("kin,gin->kgn", slopes, x)

    def mass(self) -> Floats:
        """The means of the products of its hat functions."""
        if self.simplex:
            return (1 + np.eye(self.corners)) / (self.corners * (self.corners + 1))
        return np.where(self.vertices[:, None] == self.vertices, 1 / 3, 1 / 6).prod(axis=2)


@cache
def cell_of(kind: basix.CellType) -> Cell:
    return Cell(kind)


def cofactors(edges: Floats) -> tuple[Floats, Floats]:
    """`det J`, and that times the gradient of each reference coordinate, from the columns of `J`.

    On a curve or surface the determinant is the positive root of that of `J^T J`.
    """
    d, space = edges.shape[:2]
    result = np.empty(edges.shape)
    if d < space:
        gram = np.einsum("ign,jgn->ijn", edges, edges)
        # The cross product keeps the digits that the Gram determinant of a sliver would lose.
        size = np.linalg.norm(edges[0] if d == 1 else np.cross(edges[0], edges[1], axis=0), axis=0)
        areas = np.einsum("ijn,jgn->ign", cofactors(gram)[1], edges)
        return size, areas / np.where(size > 0, size, 1)
    if d == 1:
        result[0] = 1.0
    elif d == 2:
        result[0] = edges[1, 1], -edges[1, 0]
        result[1] = -edges[0, 1], edges[0, 0]
    else:
        for i, k in np.ndindex(3, 3):
            a, b = edges[i - 2], edges[i - 1]
            result[i, k] = a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2]
    return np.einsum("kn,kn->n", result[0], edges[0]), result
