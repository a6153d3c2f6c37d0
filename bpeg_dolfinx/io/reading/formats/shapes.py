"""The shapes of elements, with their vertices in VTK's order, and their split into simplices."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Shape:
    """`faces` are in Abaqus's order, and all turn the same way."""

    name: str
    dimension: int
    size: int
    faces: tuple[tuple[int, ...], ...]


def _shape(name: str, dimension: int, size: int, faces: str) -> Shape:
    return Shape(name, dimension, size, tuple(tuple(map(int, face)) for face in faces.split()))


VERTEX = _shape("vertex", 0, 1, "")
LINE = _shape("line", 1, 2, "0 1")
TRIANGLE = _shape("triangle", 2, 3, "01 12 20")
QUAD = _shape("quad", 2, 4, "01 12 23 30")
TETRA = _shape("tetra", 3, 4, "012 031 132 230")
PYRAMID = _shape("pyramid", 3, 5, "0123 041 142 243 340")
WEDGE = _shape("wedge", 3, 6, "012 354 0341 1452 2530")
HEXAHEDRON = _shape("hexahedron", 3, 8, "0123 4765 0451 1562 2673 3740")

SIMPLICES = (VERTEX, LINE, TRIANGLE, TETRA)
_BY_NAME = {shape.name: shape for shape in (*SIMPLICES, QUAD, PYRAMID, WEDGE, HEXAHEDRON)}


def shape_of(kind: str) -> Shape | None:
    """The shape of one of meshio's cell types. At every order, its vertices come first."""
    return _BY_NAME.get(re.sub(r"\d+$", "", kind))


def face_shape(size: int) -> Shape:
    """The shape of a face with so many vertices."""
    return (VERTEX, LINE, TRIANGLE, QUAD)[size - 1]


def split(shape: Shape, rows: Integers) -> tuple[Integers, Integers]:
    """Simplices that fill the elements, all turned like their element, and the element of each.

    Each is a cone from the element's lowest vertex over a face that is split in the same way. Two
    elements that share a face therefore split it alike. A vertex may be repeated, as it is in a
    hexahedron that stands for a wedge.
    """
    if shape in SIMPLICES:
        return rows, np.arange(len(rows))
    cones, parents, lowest = [], [], rows.min(axis=1)
    for face in shape.faces:
        away = np.flatnonzero((rows[:, face] != lowest[:, None]).all(axis=1))
        bases, of = split(face_shape(len(face)), rows[away][:, face])
        cones.append(np.column_stack([lowest[away[of]], bases]))
        parents.append(away[of])
    simplices, parent = np.concatenate(cones), np.concatenate(parents)
    order = np.argsort(parent, kind="stable")
    order = order[~repeats(simplices[order])]
    return simplices[order], parent[order]


def repeats(rows: Integers) -> NDArray[np.bool_]:
    """Whether an element has one vertex twice."""
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)
