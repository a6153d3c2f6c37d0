"""From the contents of a file to a checked simplex mesh, on one rank."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import basix
import numpy as np

from bpeg_dolfinx.io.formats.contents import Contents, Group, Integers, simplex_dimension
from bpeg_dolfinx.parallel.collective import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array

CELL_TYPES = {
    1: basix.CellType.interval,
    2: basix.CellType.triangle,
    3: basix.CellType.tetrahedron,
}

# A coordinate that varies by less than this part of the mesh's extent holds only rounding errors.
_FLAT = 1e-10
_ROUNDING = 4 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Simplices:
    """A mesh in which each cell occurs once and each point is a vertex.

    Attributes:
        points: One row of coordinates a vertex.
        cells: One row of vertex indices a cell.
        groups: The groups that have members.
        members: One row a cell, and `tdim + 2` columns a group: whether the cell's facets, in
            Basix's order, and lastly the cell itself are in the group.
        notes: What the user must be warned of.
    """

    points: Floats
    cells: Integers
    groups: tuple[Group, ...]
    members: "csr_array"
    notes: list[str]


def build(contents: Contents) -> Simplices:
    """Check the elements of a file, and keep those of the highest dimension as the cells."""
    notes = list(dict.fromkeys(contents.notes))
    cells = _cells(contents, notes)
    tdim = cells.shape[1] - 1
    groups = sorted(contents.groups, key=lambda g: (g.dimension, g.number or 0, g.name or ""))
    tagged = {group: np.concatenate(contents.groups[group]) for group in groups}

    # Some formats repeat a cell for each of its groups.
    cell_groups = [group for group in groups if group.dimension == tdim]
    ids, *cell_ids = _identify([cells, *(tagged[group] for group in cell_groups)])
    first = np.sort(np.unique(ids, return_index=True)[1])
    cells, row_of = cells[first], np.argsort(ids[first])

    is_vertex = np.zeros(len(contents.points), dtype=bool)
    is_vertex[cells] = True
    renumbered = (np.cumsum(is_vertex) - 1)[cells]
    points = _drop_flat_axes(np.asarray(contents.points[is_vertex], dtype=np.float64), tdim)
    _check_measures(points, renumbered)

    facet_groups = [group for group in groups if group.dimension == tdim - 1]
    facets = cells[:, basix.topology(CELL_TYPES[tdim])[tdim - 1]].reshape(-1, tdim)
    ids, *facet_ids = _identify([facets, *(tagged[group] for group in facet_groups)])
    sharing = np.bincount(ids, minlength=len(ids) + sum(map(len, facet_ids)))
    if sharing.max() > 2:
        where = contents.points[facets[np.argmax(sharing[ids] > 2)]].mean(axis=0)
        raise ValueError(f"its cells overlap or branch: over two share the facet at {_at(where)}")

    # For each group, its members as cell * width + slot. A facet is listed for both its cells.
    width = tdim + 2
    slots = {
        g: row_of[own] * width + tdim + 1 for g, own in zip(cell_groups, cell_ids, strict=True)
    }
    order, starts = np.argsort(ids), np.cumsum(sharing) - sharing
    for group, own in zip(facet_groups, facet_ids, strict=True):
        found = own[sharing[own] > 0]
        if len(found) < len(own):
            notes.append(
                f"{len(own) - len(found)} of the {len(own)} members of group {describe(group)} "
                "are not facets of any cell, and were left out"
            )
        sides = order[np.concatenate([starts[found], starts[found] + sharing[found] - 1])]
        slots[group] = sides // (tdim + 1) * width + sides % (tdim + 1)

    groups = [group for group in groups if group not in slots or len(slots[group])]
    members = _membership([slots.get(group, ids[:0]) for group in groups], len(cells), width)
    return Simplices(points, renumbered, tuple(groups), members, notes)


def describe(group: Group) -> str:
    """A group as messages show it."""
    if group.name is None:
        return str(group.number)
    return repr(group.name) if group.number is None else f"{group.name!r} ({group.number})"


def _cells(contents: Contents, notes: list[str]) -> Integers:
    """The vertices of the elements of the highest dimension."""
    dimensions = {kind: simplex_dimension(kind) for kind, _ in contents.elements}
    if None in dimensions.values():
        others = " and ".join(kind for kind, d in dimensions.items() if d is None)
        simplices = " and ".join(kind for kind, d in dimensions.items() if d and d > 1)
        raise ValueError(
            f"it has {others} cells{f' mixed with {simplices} cells' if simplices else ''}, "
            "but a mesh must be all intervals, all triangles or all tetrahedra"
        )
    tdim = max((d or 0 for d in dimensions.values()), default=0)
    if tdim == 0:
        raise ValueError("it has no cells")
    for _, nodes in contents.elements:
        if nodes.min() < 0 or nodes.max() >= len(contents.points):
            raise ValueError("an element refers to a node that the file does not have")

    blocks = [(kind, nodes) for kind, nodes in contents.elements if dimensions[kind] == tdim]
    if curved := sorted({kind for kind, nodes in blocks if nodes.shape[1] > tdim + 1}):
        notes.append(
            f"its higher-order {' and '.join(curved)} cells were straightened: only their "
            "vertices are kept, so curved sides become flat"
        )
    return np.concatenate([nodes[:, : tdim + 1] for _, nodes in blocks])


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


def _check_measures(points: Floats, cells: Integers) -> None:
    """Refuse cells whose measure is zero to rounding, compared with their own edges."""
    padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    edges = [padded[vertex] - padded[cells[:, 0]] for vertex in cells.T[1:]]
    spanned = edges[0] if len(edges) == 1 else np.cross(edges[0], edges[1])
    if len(edges) == 3:
        spanned = np.sum(spanned * edges[2], axis=1, keepdims=True)
    scale = np.prod([np.linalg.norm(edge, axis=1) for edge in edges], axis=0)
    collapsed = np.linalg.norm(spanned, axis=1) <= _ROUNDING * scale
    if collapsed.any():
        where = points[cells[collapsed.argmax()]].mean(axis=0)
        raise ValueError(
            f"{collapsed.sum()} of its cells have zero size, the first at {_at(where)}"
        )


def _membership(slots: list[Integers], count: int, width: int) -> "csr_array":
    from scipy.sparse import csr_array

    rows, slot = np.divmod(np.concatenate([np.empty(0, dtype=np.int64), *slots]), width)
    columns = np.repeat(np.arange(len(slots)), [len(own) for own in slots]) * width + slot
    entries = np.ones(len(rows), dtype=bool)
    return csr_array((entries, (rows, columns)), shape=(count, len(slots) * width))


def _at(point: Floats) -> str:
    return f"({', '.join(f'{x:g}' for x in point)})"
