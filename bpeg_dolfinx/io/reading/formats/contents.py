"""What a mesh file holds, in a form common to all formats."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bpeg_dolfinx.io.reading.formats.shapes import Integers, Shape, shape_of

Block = tuple[Shape, Integers]

FACETS_HINT = "If it holds the facets of another mesh, use read_mesh(that mesh, facets=this file)"

# The names under which meshers and converters store groups as cell data, best first.
_GROUP_ARRAYS = ("gmsh:physical", "medit:ref", "MaterialIDs", "CellEntityIds")
_MATERIAL = re.compile(r"(?i)\bmat(erial|_?id|\b)")
_BOOKKEEPING = re.compile(r"gmsh:|vtk|bulk_|Global\w*Id|Pedigree")


class Group(NamedTuple):
    """A group of a mesh file.

    Attributes:
        dimension: 0 for points, 1 for lines, 2 for faces, 3 for solids.
        number: Its number, or None if the file gives it none.
        name: Its name, or None if the file gives it none.
    """

    dimension: int
    number: int | None
    name: str | None


@dataclass
class Contents:
    """The nodes, elements and groups of a file, before any checks of the mesh they make.

    Attributes:
        points: One row of coordinates a node.
        elements: Blocks of a meshio cell type and one row of node indices an element.
        groups: For each group, blocks of one row of vertex indices a member.
        skins: Likewise faces of which only those on the boundary are members.
        node_sets: The groups of nodes that also stand for the boundary facets between them.
        aliases: Second names of groups.
        notes: What the user must be warned of.
    """

    points: NDArray[np.floating]
    elements: list[tuple[str, Integers]] = field(default_factory=list)
    groups: dict[Group, list[Block]] = field(default_factory=dict)
    skins: dict[Group, list[Block]] = field(default_factory=dict)
    node_sets: set[Group] = field(default_factory=set)
    aliases: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        """The highest of any element."""
        return max((_dimension(kind) or 0 for kind in {k for k, _ in self.elements}), default=0)

    def unused_nodes(self) -> int:
        """How many nodes no element has."""
        used = np.unique(np.concatenate([np.zeros(0), *(n.ravel() for _, n in self.elements)]))
        return len(self.points) - len(used)

    def add_elements(self, kind: str, nodes: ArrayLike) -> None:
        """Add a block of elements, unless it is empty."""
        if np.size(nodes):
            self.elements.append((kind, np.asarray(nodes, dtype=np.int64)))

    def add_members(self, kind: str, nodes: NDArray, number: int | None, name: str | None) -> None:
        """Put elements of one type into a group."""
        shape = shape_of(kind)
        if shape is not None and len(nodes):
            group = Group(shape.dimension, number, normal_name(name) if name else None)
            vertices = np.asarray(nodes[:, : shape.size], dtype=np.int64)
            self.groups.setdefault(group, []).append((shape, vertices))

    def add_cell_data(
        self,
        blocks: list[tuple[str, NDArray, Mapping[str, NDArray]]],
        names: Mapping[tuple[int | None, int], str],
    ) -> None:
        """Make groups from the values of cell data.

        Args:
            blocks: The type, nodes and named cell data of each block of elements.
            names: The names of groups, by dimension and number.
        """
        # A field is no list of groups just because it is whole on some of the elements.
        fields = {
            (_dimension(kind), label)
            for kind, _, data in blocks
            for label, values in data.items()
            if values.dtype.kind == "f"
            and not np.all((np.abs(values) < 2**31) & (np.rint(values) == values))
        }
        found = []
        for kind, nodes, data in blocks:
            others = {k: v for k, v in data.items() if (_dimension(kind), k) not in fields}
            found.append((kind, nodes, _group_arrays(others)))
        labels: dict[int | None, set[str]] = {}
        for kind, _, arrays in found:
            labels.setdefault(_dimension(kind), set()).update(arrays)
        for kind, nodes, arrays in found:
            dimension = _dimension(kind)
            for label, values in arrays.items():
                for number, members in split_by(values, nodes):
                    if number == 0 and label == "gmsh:physical":  # Gmsh's way to say "no group"
                        continue
                    several = len(labels[dimension]) > 1
                    name = f"{label}={number}" if several else names.get((dimension, number))
                    self.add_members(kind, members, number, name)


def from_meshio(mesh: Any) -> Contents:
    """The contents of a `meshio.Mesh` whose groups are the values of its cell data."""
    contents = Contents(mesh.points)
    for block in mesh.cells:
        contents.add_elements(block.type, block.data)
    contents.add_cell_data(
        [
            (block.type, block.data, {label: data[i] for label, data in mesh.cell_data.items()})
            for i, block in enumerate(mesh.cells)
        ],
        names={},
    )
    return contents


def _dimension(kind: str) -> int | None:
    return shape.dimension if (shape := shape_of(kind)) else None


def normal_name(name: str) -> str:
    """One spelling for names that look the same: an accent can be stored in two ways."""
    return unicodedata.normalize("NFC", name)


def split_by(values: NDArray, rows: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Each distinct value, with the rows that have it."""
    if len(values) != len(rows):
        raise ValueError(f"it gives {len(values)} group numbers for {len(rows)} elements")
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(map(int, distinct), np.split(rows[order], starts[1:]), strict=False)


def _group_arrays(data: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Of arrays of whole numbers, those that hold groups, and not the writer's own records."""
    scalars = {label: array.ravel() for label, array in data.items() if array.size == len(array)}
    for label in _GROUP_ARRAYS:
        if label in scalars:
            return {label: scalars[label]}
    scalars = {label: array for label, array in scalars.items() if not _BOOKKEEPING.match(label)}
    likely = {k: v for k, v in scalars.items() if v.dtype.kind in "iu" or _MATERIAL.search(k)}
    return likely or scalars
