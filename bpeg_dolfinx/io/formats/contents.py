"""What a mesh file holds, in a form common to all formats."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Integers = NDArray[np.int64]

# meshio's names. At every order, and in every format, the vertices come before the other nodes.
_SIMPLICES = (
    "vertex",
    r"line\d*|VTK_LAGRANGE_CURVE",
    r"triangle\d*|VTK_LAGRANGE_TRIANGLE",
    r"tetra\d*|VTK_LAGRANGE_TETRAHEDRON",
)

# The names under which meshers and converters store groups as cell data, best first.
_GROUP_ARRAYS = ("gmsh:physical", "medit:ref", "MaterialIDs", "CellEntityIds")
_BOOKKEEPING = re.compile(r"gmsh:|vtk|bulk_|Global\w*Id|Pedigree")


class Group(NamedTuple):
    """A group of a mesh file.

    Attributes:
        dimension: 0 for points, 1 for lines, 2 for triangles, 3 for tetrahedra.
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
        notes: What the user must be warned of.
    """

    points: NDArray[np.floating]
    elements: list[tuple[str, Integers]] = field(default_factory=list)
    groups: dict[Group, list[Integers]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add_elements(self, kind: str, nodes: ArrayLike) -> None:
        """Add a block of elements, unless it is empty."""
        if np.size(nodes):
            self.elements.append((kind, np.asarray(nodes, dtype=np.int64)))

    def add_members(self, kind: str, nodes: NDArray, number: int | None, name: str | None) -> None:
        """Put elements of one type into a group."""
        dimension = simplex_dimension(kind)
        if dimension is not None and len(nodes):
            group = Group(dimension, number, normal_name(name) if name else None)
            vertices = np.asarray(nodes[:, : dimension + 1], dtype=np.int64)
            self.groups.setdefault(group, []).append(vertices)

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
        found = [(kind, nodes, _group_arrays(data)) for kind, nodes, data in blocks]
        labels: dict[int | None, set[str]] = {}
        for kind, _, arrays in found:
            labels.setdefault(simplex_dimension(kind), set()).update(arrays)
        for kind, nodes, arrays in found:
            dimension = simplex_dimension(kind)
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
        if block.type.startswith("polyhedron"):  # Its rows are ragged lists of faces
            raise ValueError("it has polyhedron cells, but only simplices are supported")
        contents.add_elements(block.type, block.data)
    contents.add_cell_data(
        [
            (block.type, block.data, {label: data[i] for label, data in mesh.cell_data.items()})
            for i, block in enumerate(mesh.cells)
        ],
        names={},
    )
    return contents


def simplex_dimension(kind: str) -> int | None:
    """The dimension of a meshio cell type, or None if it is not a simplex."""
    return next((d for d, names in enumerate(_SIMPLICES) if re.fullmatch(names, kind)), None)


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
    """The arrays that hold group numbers, as opposed to fields or the writer's own records."""
    scalars = {label: array.ravel() for label, array in data.items() if array.size == len(array)}
    for label in _GROUP_ARRAYS:
        if label in scalars and np.all(scalars[label] % 1 == 0):
            return {label: scalars[label]}
    return {
        label: array
        for label, array in scalars.items()
        if array.dtype.kind in "iu" and not _BOOKKEEPING.match(label)
    }
