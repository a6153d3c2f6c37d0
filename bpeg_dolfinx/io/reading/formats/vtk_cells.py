"""VTK's lists of cells, as its XML and its legacy files both hold them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bpeg_dolfinx.io.reading.formats import shapes
from bpeg_dolfinx.io.reading.formats.contents import Contents, split_by

_TYPES = {
    shapes.VERTEX: (1, 2),
    shapes.LINE: (3, 4, 21, 35, 68),
    shapes.TRIANGLE: (5, 6, 22, 34, 69),
    shapes.QUAD: (8, 9, 23, 28, 30, 70),
    shapes.TETRA: (10, 24, 71),
    shapes.HEXAHEDRON: (11, 12, 25, 29, 33, 72),
    shapes.WEDGE: (13, 26, 31, 32, 73),
    shapes.PYRAMID: (14, 27, 37, 74),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_CHAINS, _POLYGON, _IN_RASTER_ORDER = (2, 4, 6), 7, (8, 11)

POLY_DATA = {"vert": 2, "line": 4, "poly": _POLYGON, "strip": 6}
"""The types of the cells in each section of polygonal data, in the order of its cell data."""


@dataclass(frozen=True)
class Piece:
    """Points, and each cell's type, its number of nodes and, one cell after another, the nodes."""

    points: NDArray
    types: NDArray
    sizes: NDArray
    nodes: NDArray
    cell_data: Mapping[str, NDArray]


def contents_of(pieces: Sequence[Piece]) -> Contents:
    """Several pieces are joined wherever their points coincide."""
    points = np.concatenate([piece.points for piece in pieces])
    numbers = np.arange(len(points))
    if len(pieces) > 1:
        points, numbers = np.unique(points + 0.0, axis=0, return_inverse=True)
    contents, first = Contents(points), 0
    tagged: list[tuple[str, NDArray, Mapping[str, NDArray]]] = []
    for piece in pieces:
        nodes, sizes = piece.nodes.astype(np.int64), piece.sizes.astype(np.int64)
        if len(sizes) != len(piece.types) or sizes.sum() != len(nodes) or (sizes < 0).any():
            raise ValueError("its lists of cells, offsets and types do not agree")
        if ((nodes < 0) | (nodes >= len(piece.points))).any():
            raise ValueError("an element refers to a node that the file does not have")
        for label, values in piece.cell_data.items():
            if len(values) != len(sizes):
                raise ValueError(f"{label!r} has {len(values)} values for {len(sizes)} cells")
        nodes, starts = numbers.ravel()[first + nodes], np.cumsum(sizes) - sizes
        for key, cells in split_by(256 * sizes + piece.types, np.arange(len(sizes))):
            size, code = divmod(key, 256)
            kind, rows = _elements(code, nodes[starts[cells, None] + np.arange(size)])
            cells = np.repeat(cells, len(rows) // len(cells))
            contents.add_elements(kind, rows)
            tagged.append((kind, rows, {k: values[cells] for k, values in piece.cell_data.items()}))
        first += len(piece.points)
    contents.add_cell_data(tagged, names={})
    return contents


def _elements(code: int, rows: NDArray) -> tuple[str, NDArray]:
    """meshio's name for cells of one type and size, and their nodes in its order."""
    size = rows.shape[1]
    if code == _POLYGON:
        return {3: "triangle", 4: "quad"}.get(size, f"{size}-sided polygon"), rows
    if code not in _SHAPES:
        return "polyhedron" if code == 42 else f"VTK type {code}", rows
    shape = _SHAPES[code]
    if size < shape.size:
        raise ValueError(f"it has a {shape.name} with only {size} nodes")
    if code in _CHAINS:
        return shape.name, sliding_window_view(rows, shape.size, axis=1).reshape(-1, shape.size)
    if code in _IN_RASTER_ORDER:
        return shape.name, rows[:, [0, 1, 3, 2, 4, 5, 7, 6][: shape.size]]
    return shape.name + str(size) * (size > shape.size), rows
