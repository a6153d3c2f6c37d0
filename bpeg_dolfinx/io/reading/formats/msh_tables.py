"""The nodes, elements and entities of Gmsh files of versions 2 and 4.1.

They are read here because meshio takes memory in proportion to the largest label, and to counts
that it has not checked.
"""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.reading.formats import access
from bpeg_dolfinx.io.reading.formats.shapes import shape_of

Elements = Iterator[tuple[str, NDArray, NDArray]]
"""Blocks of a meshio cell type, each element's physical group or entity, and its nodes' labels."""


class Cursor:
    """Reads numbers from a section, text or binary, and never more than there are."""

    def __init__(self, name: str, body: bytes, binary: bool, width: int) -> None:
        self._data = body if binary else access.numbers(body).tobytes()
        self._name, self._binary, self._size, self._position = name, binary, f"u{width}", 0

    def take(self, dtype: str, count: int = 1) -> NDArray:
        """So many numbers; the type `size` is the file's own for counts and labels."""
        stored = np.dtype((self._size if dtype == "size" else dtype) if self._binary else "f8")
        if not 0 <= int(count) * stored.itemsize <= len(self._data) - self._position:
            raise ValueError(f"${self._name} announces more than it holds")
        values = np.frombuffer(self._data, stored, int(count), self._position)
        self._position += values.nbytes
        return values.astype(np.float64 if dtype == "f8" else np.int64)

    def check_count(self, announced: int, found: int) -> None:
        if announced != found:
            what = self._name.lower().removesuffix("s")
            raise ValueError(f"${self._name} gives a {what} count of {announced}, but has {found}")
        if self._data[self._position :].strip(b"\r\n" * self._binary):
            raise ValueError(f"${self._name} holds more than it announces")


def nodes_4(cursor: Cursor) -> tuple[NDArray, NDArray]:
    """The labels and the coordinates."""
    blocks, count, _, _ = cursor.take("size", 4)
    labels, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    for _ in range(blocks):
        (dimension, _, parametric), (size,) = cursor.take("i4", 3), cursor.take("size")
        labels.append(cursor.take("size", size))
        width = 3 + dimension * (parametric != 0)
        points.append(cursor.take("f8", size * width).reshape(-1, width)[:, :3])
    cursor.check_count(count, sum(map(len, labels)))
    return np.concatenate(labels), np.concatenate(points)


def elements_4(cursor: Cursor) -> Elements:
    (blocks, count, _, _), found = cursor.take("size", 4), 0
    for _ in range(blocks):
        (_, entity, code), (size,) = cursor.take("i4", 3), cursor.take("size")
        kind, nodes = _kind(code)
        rows = cursor.take("size", int(size) * (nodes + 1)).reshape(-1, nodes + 1)
        found = found + size
        yield kind, np.full(size, entity), rows[:, 1:]
    cursor.check_count(count, found)


def entities_4(cursor: Cursor) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity, by its dimension and tag."""
    groups = {}
    for dimension, count in enumerate(cursor.take("size", 4)):
        for _ in range(count):
            (tag,) = cursor.take("i4")
            cursor.take("f8", 6 if dimension else 3)  # The bounding box
            groups[dimension, int(tag)] = cursor.take("i4", cursor.take("size")[0]).tolist()
            if dimension:
                cursor.take("i4", cursor.take("size")[0])  # The entities that bound it
    return groups


def nodes_2(body: bytes, binary: bool) -> tuple[NDArray, NDArray]:
    count, _, data = body.partition(b"\n")
    record = np.dtype([("label", "i4"), ("x", "f8", 3)])
    if binary:
        if len(data) // record.itemsize != int(count):
            raise ValueError(f"$Nodes gives a node count of {int(count)}, but has another")
        nodes = np.frombuffer(data, record, int(count))
        return nodes["label"].astype(np.int64), nodes["x"]
    values = access.numbers(data)
    if len(values) != 4 * int(count):
        raise ValueError("a line of $Nodes does not have four numbers")
    return values[::4].astype(np.int64), values.reshape(-1, 4)[:, 1:]


def elements_2(body: bytes, binary: bool) -> Elements:
    count, _, data = body.partition(b"\n")
    if binary:
        values, found = np.frombuffer(data, "i4", len(data) // 4).astype(np.int64), 0
        # A header gives the type, the count and the number of tags. Often the count is 1.
        for run in access.runs(values, 3, lambda h: 3 + h[1] * (1 + h[2] + _kind(h[0])[1])):
            (kind, nodes), tags = _kind(run[0, 0]), run[0, 2]
            rows = run[:, 3:].reshape(-1, 1 + tags + nodes)
            found += len(rows)
            yield kind, rows[:, 1] * (tags > 0), rows[:, 1 + tags :]
        if found != int(count):
            raise ValueError(f"$Elements gives an element count of {int(count)}, but has {found}")
        return
    values, lengths = access.lines_of_numbers(data, np.int64)
    starts = np.cumsum(lengths) - lengths
    if (lengths < 4).any():
        raise ValueError("a line of $Elements is too short")
    for code in dict.fromkeys(values[starts + 1].tolist()):
        (kind, nodes), chosen = _kind(code), values[starts + 1] == code
        first, tags = starts[chosen], values[starts[chosen] + 2]
        if (lengths[chosen] != 3 + tags + nodes).any():
            raise ValueError(f"a {kind} in $Elements does not have {nodes} nodes")
        nodes_at = (first + 3 + tags)[:, None] + np.arange(nodes)
        yield kind, values[first + 3] * (tags > 0), values[nodes_at]


def _kind(code: int) -> tuple[str, int]:
    """meshio's name for one of Gmsh's types of element, and its number of nodes."""
    from meshio.gmsh import gmsh_to_meshio_type

    kind = (gmsh_to_meshio_type | _MORE).get(int(code), "")
    if (shape := shape_of(kind)) is None:
        raise ValueError(f"it has elements of Gmsh's type {code}: mesh it at first or second order")
    return kind, int(re.sub(r"\D", "", kind) or shape.size)


_MORE = {18: "wedge15", 19: "pyramid13", 20: "triangle9", 22: "triangle12", 24: "triangle15"}
