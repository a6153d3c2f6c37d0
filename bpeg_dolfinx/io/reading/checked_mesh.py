"""From the contents of a file to a checked mesh of one kind of cell, on one rank."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import basix
import numpy as np

from bpeg_dolfinx.io.reading.formats import shapes
from bpeg_dolfinx.io.reading.formats.contents import FACETS_HINT, Block, Contents, Group
from bpeg_dolfinx.io.reading.formats.shapes import Integers, Shape
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.topology import grid
from bpeg_dolfinx.topology.cell import Cell, cell_of, cofactors
from bpeg_dolfinx.topology.touching import where_touching
from bpeg_dolfinx.topology.validity import not_convex

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The shapes that DOLFINx takes, with its order of their vertices.
_CELLS = {
    shapes.LINE: (basix.CellType.interval, [0, 1]),
    shapes.TRIANGLE: (basix.CellType.triangle, [0, 1, 2]),
    shapes.QUAD: (basix.CellType.quadrilateral, [0, 1, 3, 2]),
    shapes.TETRA: (basix.CellType.tetrahedron, [0, 1, 2, 3]),
    shapes.HEXAHEDRON: (basix.CellType.hexahedron, [0, 1, 3, 2, 4, 5, 7, 6]),
}

# A coordinate that varies by less than this part of the mesh's extent holds only rounding errors.
_FLAT = 1e-10
_ROUNDING = 4 * np.finfo(np.float64).eps

_FOLDED = 1e-10
"""Two cells lie on each other if the cosine of the angle between them is this close to 1."""

_STRAIGHTENED = (
    ". Straightening its higher-order cells may have caused that: refine the mesh there, or make "
    "it of first order"
)


@dataclass(frozen=True)
class CheckedMesh:
    """A mesh in which each cell occurs once and each point is a vertex.

    Attributes:
        points: One row of coordinates a vertex.
        cells: One row of vertex indices a cell, in Basix's order.
        groups: The groups that have members.
        aliases: Second names of groups.
        members: One row a cell, and for each group a column for each of the cell's facets and
            lastly one for the cell itself: whether that is in the group.
        notes: What the user must be warned of.
    """

    cell_type: basix.CellType
    points: Floats
    cells: Integers
    groups: tuple[Group, ...]
    aliases: dict[str, str]
    members: "csr_array"
    notes: list[str]


def build(contents: Contents) -> CheckedMesh:
    """Check the elements of a file, and keep those of the highest dimension as the cells."""
    notes = list(dict.fromkeys(contents.notes))
    blocks, hint = _cell_blocks(contents, notes)
    shape = _common_shape(blocks, notes)
    cell, order = cell_of(_CELLS[shape][0]), _CELLS[shape][1]
    is_vertex = np.zeros(len(contents.points), dtype=bool)
    for _, rows in blocks:
        is_vertex[rows] = True
    points = _drop_flat_axes(np.asarray(contents.points[is_vertex], dtype=np.float64), cell.dim)
    numbers = np.cumsum(is_vertex) - 1
    for kind, rows in blocks:
        _check_split(points, kind, numbers[rows], shape, hint)
    cells = _as(shape, blocks)[0][:, order]

    # Some formats repeat a cell for each of its groups.
    cell_groups = {g: _as(shape, b) for g, b in contents.groups.items() if g.dimension == cell.dim}
    ids, *cell_ids = _identify([cells, *(rows for rows, _ in cell_groups.values())])
    first = np.sort(np.unique(ids, return_index=True)[1])
    cells, row_of, width = cells[first], np.argsort(ids[first]), len(cell.on_side) + 1
    _check_cells(cell, points, numbers[cells], hint)

    # For each group, its members as cell * width + slot. A facet is listed for both its cells.
    slots = {g: row_of[i] * width + width - 1 for g, i in zip(cell_groups, cell_ids, strict=True)}
    facets = cells[:, cell.on_side].reshape(-1, cell.facet.corners)
    embedded = points.shape[1] > cell.dim
    sides, outer, inner = _facet_groups(contents, facets, cell.dim - 1, embedded, notes)
    _check_not_folded(cell, points, numbers[cells], inner, hint)
    slots |= {g: ids // (width - 1) * width + ids % (width - 1) for g, ids in sides.items()}
    if (where := where_touching(cell.facet, points[numbers[facets[outer]]])) is not None:
        notes.append(
            f"two bodies, or the two sides of a slit, touch at {_at(where)} but share no nodes "
            "there, so nothing flows between them. To join them, merge the nodes in the mesher"
        )
    groups = [g for g in {**contents.groups, **slots} if g not in slots or len(slots[g])]
    groups.sort(key=lambda g: (g.dimension, g.number or 0, g.name or ""))
    members = _membership([slots.get(group, ids[:0]) for group in groups], len(cells), width)
    return CheckedMesh(
        cell.type, points, numbers[cells], tuple(groups), contents.aliases, members, notes
    )


def describe(group: Group) -> str:
    """A group as messages show it."""
    if group.name is None:
        return str(group.number)
    return repr(group.name) if group.number is None else f"{group.name!r} ({group.number})"


def _cell_blocks(contents: Contents, notes: list[str]) -> tuple[list[Block], str]:
    """The vertices of the elements of the highest dimension, and a hint in case one is bad."""
    kinds = {kind: shapes.shape_of(kind) for kind, _ in contents.elements}
    if others := [kind for kind, shape in kinds.items() if shape is None]:
        raise ValueError(
            f"it has {' and '.join(others)} cells. We take intervals, triangles, quadrilaterals, "
            "tetrahedra, pyramids, prisms and hexahedra: mesh it with those"
        )
    if (tdim := contents.dimension) == 0:
        raise ValueError("it has no cells")
    blocks, curved = [], set()
    for kind, nodes in contents.elements:
        if nodes.min() < 0 or nodes.max() >= len(contents.points):
            raise ValueError("an element refers to a node that the file does not have")
        if (shape := kinds[kind]) is not None and shape.dimension == tdim:
            blocks.append((shape, nodes[:, : shape.size]))
            curved |= {kind} if nodes.shape[1] > shape.size else set()
    if curved:
        notes.append(
            f"its higher-order {' and '.join(sorted(curved))} cells were straightened: only their "
            "vertices are kept, so curved sides become flat"
        )
    return blocks, _STRAIGHTENED * bool(curved)


def _common_shape(blocks: list[Block], notes: list[str]) -> Shape:
    """The cells' own if they all have one that DOLFINx takes, or else the simplex."""
    found = list(dict.fromkeys(shape for shape, _ in blocks))
    collapsed = any(s not in shapes.SIMPLICES and shapes.repeats(rows).any() for s, rows in blocks)
    if len(found) == 1 and found[0] in _CELLS and not collapsed:
        return found[0]
    simplex = shapes.SIMPLICES[found[0].dimension]
    names = " and ".join(shape.name for shape in found) + ", some of them collapsed," * collapsed
    into = ("triangles", "tetrahedra")[simplex.dimension - 2]
    notes.append(f"its cells are {names} and were split into {into}, with their groups")
    return simplex


def _as(shape: Shape, blocks: list[Block]) -> tuple[Integers, int]:
    """The elements in this shape, and how many cannot be brought into it."""
    fitting = [
        rows if kind == shape else shapes.split(kind, rows)[0]
        for kind, rows in blocks
        if kind == shape or shape in shapes.SIMPLICES
    ]
    left_out = sum(len(rows) for kind, rows in blocks if kind != shape) * (
        shape not in shapes.SIMPLICES
    )
    return np.concatenate([np.empty((0, shape.size), dtype=np.int64), *fitting]), left_out


def _facet_groups(
    contents: Contents, facets: Integers, dimension: int, embedded: bool, notes: list[str]
) -> tuple[dict[Group, Integers], Integers, Integers]:
    """The rows of `facets` that are in each group, those on the boundary, and the others' pairs."""
    shape = shapes.face_shape(facets.shape[1])
    given = [(g, *_as(shape, b)) for g, b in contents.groups.items() if g.dimension == dimension]
    skins = [(g, *_as(shape, b)) for g, b in contents.skins.items() if g.dimension == dimension]
    ids, *wanted = _identify([facets, *(rows for _, rows, _ in given + skins)])
    sharing = np.bincount(ids, minlength=len(ids) + sum(map(len, wanted)))
    if sharing.max() > 2:
        where = contents.points[facets[np.argmax(sharing[ids] > 2)]].mean(axis=0)
        raise ValueError(
            f"its cells overlap or branch: over two share the facet at {_at(where)}"
            + f". {FACETS_HINT}" * embedded
        )
    order = np.argsort(ids)
    starts = np.cumsum(sharing) - sharing
    outer = np.flatnonzero(sharing[ids] == 1)
    sides: dict[Group, Integers] = {}
    for k, ((group, _, left_out), asked) in enumerate(zip(given + skins, wanted, strict=True)):
        found = asked[sharing[asked] > 0 if k < len(given) else sharing[asked] == 1]
        if k < len(given) and (left_out := left_out + len(asked) - len(found)):
            notes.append(
                f"{left_out} of the {len(found) + left_out} members of group {describe(group)} "
                "are not facets of any cell, and were left out"
            )
        both = order[np.concatenate([starts[found], starts[found] + sharing[found] - 1])]
        sides[group] = np.concatenate([sides.get(group, both[:0]), both])
    named = {group.name for group in sides}
    for group in contents.node_sets:
        if group.name not in named and group in contents.groups:
            nodes = np.concatenate([rows for _, rows in contents.groups[group]])
            inside = np.isin(facets[outer], nodes).all(axis=1)
            sides[Group(dimension, group.number, group.name)] = outer[inside]
    return sides, outer, order[starts[sharing == 2] + [[0], [1]]]


def _identify(blocks: list[Integers]) -> list[Integers]:
    """Number the rows of all blocks from 0, so that rows with the same vertices match."""
    rows = np.sort(np.concatenate(blocks), axis=1)
    base = int(rows.max()) + 1
    # One integer a row sorts many times faster than the rows themselves.
    keys = rows[:, 0]
    for column in rows.T[1:]:
        if (int(keys.max()) + 1) * base > np.iinfo(np.int64).max:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    ids = np.unique(keys, return_inverse=True)[1]
    return np.split(ids, np.cumsum([len(block) for block in blocks[:-1]], dtype=np.int64))


def _drop_flat_axes(points: Floats, tdim: int) -> Floats:
    """Drop z, then y, while it is constant. No coordinate ever takes the place of another."""
    if not np.isfinite(points).all():
        raise ValueError("a vertex is missing, or has a coordinate that is not finite")
    gdim = points.shape[1]
    if not tdim <= gdim <= 3:
        raise ValueError(f"its cells have dimension {tdim}, but its points have {gdim} coordinates")
    spread = np.ptp(points, axis=0)
    flat = spread <= _FLAT * spread.max() + _ROUNDING * np.abs(points).max(axis=0)
    while gdim > tdim and flat[gdim - 1]:
        gdim -= 1
    return np.ascontiguousarray(points[:, :gdim])


def _check_cells(cell: Cell, points: Floats, cells: Integers, hint: str) -> None:
    """Refuse cells whose measure is zero to rounding, compared with their own edges."""
    x = points[cells].T
    edges = cell.edges(x, cell.centre[0])
    scale = np.linalg.norm(edges, axis=1).prod(axis=0)
    _refuse(np.abs(cofactors(edges)[0]) <= _ROUNDING * scale, "have zero size", points, cells, hint)
    _refuse(not_convex(cell, x), "are inverted or not convex", points, cells, hint)


def _check_not_folded(
    cell: Cell, points: Floats, cells: Integers, inner: Integers, hint: str
) -> None:
    """Refuse a cell on the same side of a facet as its neighbour, whichever way each one turns."""
    sides = len(cell.on_side)
    normals = np.empty((points.shape[1], len(cells), sides))
    for block in grid.blocks(len(cells)):
        x = points[cells[block]].T
        for side, middle in enumerate(np.eye(cell.corners)[cell.on_side].mean(axis=1)):
            if side == 0 or not cell.simplex:
                size, areas = cofactors(cell.edges(x, middle))
            outward = np.einsum("k,kgn->gn", cell.normals[side], areas)
            normals[:, block, side] = outward * (np.sign(size) / np.linalg.norm(outward, axis=0))
    cosines = sum(n.take(inner[0]) * n.take(inner[1]) for n in normals)
    if (folds := inner[:, cosines > 1 - _FOLDED]).size:
        where = points[cells[np.bincount(folds.ravel() // sides).argmax()]].mean(axis=0)
        raise ValueError(
            f"it has an inverted cell at {_at(where)}, which overlaps its neighbours{hint}"
        )


def _check_split(points: Floats, shape: Shape, rows: Integers, simplex: Shape, hint: str) -> None:
    """Refuse an element whose simplices do not all turn the same way."""
    if shape == simplex:
        return
    pieces, parent = shapes.split(shape, rows)
    x = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])[pieces]
    turns = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
    if shape.dimension == 3:
        turns = (turns * (x[:, 3] - x[:, 0])).sum(axis=1, keepdims=True)
    against = (turns * turns[np.searchsorted(parent, parent)]).sum(axis=1) < 0
    bad = np.bincount(parent, against, len(rows)) > 0
    _refuse(bad, "are inverted or not convex", points, rows, hint)


def _refuse(bad: np.ndarray, fault: str, points: Floats, cells: Integers, hint: str) -> None:
    if bad.any():
        where = points[cells[bad.argmax()]].mean(axis=0)
        raise ValueError(f"{bad.sum()} of its cells {fault}, the first at {_at(where)}{hint}")


def _membership(slots: list[Integers], count: int, width: int) -> "csr_array":
    from scipy.sparse import csr_array

    rows, slot = np.divmod(np.concatenate([np.empty(0, dtype=np.int64), *slots]), width)
    columns = np.repeat(np.arange(len(slots)), [len(ids) for ids in slots]) * width + slot
    entries = np.ones(len(rows), dtype=bool)
    return csr_array((entries, (rows, columns)), shape=(count, len(slots) * width))


def _at(point: Floats) -> str:
    return f"({', '.join(f'{x:g}' for x in point)})"
