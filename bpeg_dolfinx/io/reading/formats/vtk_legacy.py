"""VTK's legacy files.

meshio reads the structured grids. It knows no polygonal data, and not all of today's number types.
"""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.reading.formats import access
from bpeg_dolfinx.io.reading.formats.contents import Contents, from_meshio
from bpeg_dolfinx.io.reading.formats.vtk_cells import POLY_DATA, Piece, contents_of

_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"}
_TYPES |= {f"unsigned_{name}": f"u{code[1]}" for name, code in _TYPES.items()}
_TYPES |= {f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_TYPES |= {"signed_char": "i1", "float": "f4", "double": "f8"}
_TYPES |= {"vtktypefloat32": "f4", "vtktypefloat64": "f8"}
_LISTS = dict(
    zip(("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"), POLY_DATA.values(), strict=True)
)
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_WIDTHS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_WORD = re.compile(rb"(?mi)^[ \t]*(?!-?nan\b|-?inf)[^\s\d.+-]")


def read(path: Path) -> Contents:
    """Read a .vtk file."""
    data = access.read_bytes(path)
    header = re.match(rb"(?i)\s*# vtk[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", data)
    if header is None:
        raise ValueError("it is truncated, or does not start as a VTK file does")
    if header[2].upper() in (b"UNSTRUCTURED_GRID", b"POLYDATA"):
        contents = contents_of([_File(data, header.end(), header[1].upper() == b"BINARY").piece()])
    else:
        import meshio

        sizes = re.search(rb"DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", data)
        if sizes and np.prod([float(n) for n in sizes.groups()]) > 1e6 + 1000 * len(data):
            raise ValueError(
                "its grid has far more points than it has data: use dolfinx.mesh.create_box"
            )
        # meshio insists on a line ending after binary data. Version 5.1 has the same grids as 4.2.
        older = data.replace(b"Version 5.1", b"Version 4.2", 1) + b"\n"
        with access.scratch_copy(older, ".vtk") as copy:
            contents = from_meshio(access.run_meshio(meshio.vtk.read, copy)[0])
    if data[-1:].isdigit() and header[1].upper() == b"ASCII":
        contents.notes.append(access.NO_LAST_NEWLINE)
    return contents


class _File:
    def __init__(self, data: bytes, position: int, binary: bool) -> None:
        self._data, self._position, self._binary = data, position, binary

    def piece(self) -> Piece:
        points, types, count, on_cells = None, None, 0, False
        lists: dict[str, tuple[NDArray, NDArray]] = {}
        data: dict[str, NDArray] = {}
        while words := self._words():
            keyword = words[0].upper()
            if len(words) < 2:
                raise ValueError(f"it is truncated at {keyword}")
            if keyword == "POINTS":
                points = self._array(3 * int(words[1]), words[2]).reshape(-1, 3)
            elif keyword == "CELLS" or keyword in _LISTS:
                lists[keyword] = self._cells(int(words[1]), int(words[2]))
            elif keyword == "CELL_TYPES":
                types = self._array(int(words[1]), "int")
            elif keyword in ("CELL_DATA", "POINT_DATA"):
                count, on_cells = int(words[1]), keyword == "CELL_DATA"
            else:
                arrays = self._attributes(keyword, words[1:], count)
                data |= {unquote(k): v for k, v in arrays.items() if on_cells and len(v) == count}
        if points is None or not lists or ("CELLS" in lists and types is None):
            raise ValueError("it has no points or no cells: it is truncated, or holds no mesh")
        order = sorted(lists, key=["CELLS", *_LISTS].index)
        if types is None:
            types = np.concatenate([np.full(len(lists[name][0]), _LISTS[name]) for name in order])
        sizes, nodes = (np.concatenate([lists[name][k] for name in order]) for k in range(2))
        return Piece(points, types, sizes, nodes, data)

    def _cells(self, count: int, size: int) -> tuple[NDArray, NDArray]:
        """Each cell's number of nodes, and the nodes."""
        if self._next_is(b"OFFSETS"):
            offsets = self._array(count, self._words()[-1])
            return np.diff(offsets), self._array(size, ["", *self._words()][-1])
        runs = list(access.runs(self._array(size, "int").astype(np.int64), 1, lambda h: 1 + h[0]))
        runs = runs or [np.zeros((0, 1), dtype=np.int64)]
        return np.concatenate([r[:, 0] for r in runs]), np.concatenate(
            [r[:, 1:].ravel() for r in runs]
        )

    def _attributes(self, keyword: str, words: list[str], count: int) -> dict[str, NDArray]:
        """Read past a section of data, and return those of its arrays that might be groups."""
        name, *rest = words
        if keyword == "FIELD":
            arrays = {}
            for _ in range(int(rest[0])):
                if (line := self._words()) != ["NULL_ARRAY"]:
                    label, width, length, kind = line
                    arrays[label] = self._array(int(width) * int(length), kind)
            return arrays
        if keyword == "SCALARS":
            if self._next_is(b"LOOKUP_TABLE"):
                self._words()
            return {name: self._array(count * int([*rest, "1"][1]), rest[0])}
        colour = "unsigned_char" if self._binary else "float"
        if keyword in _WIDTHS:
            self._array(count * _WIDTHS[keyword], rest[0])
        elif keyword in ("TEXTURE_COORDINATES", "COLOR_SCALARS"):
            self._array(count * int(rest[0]), [*rest, colour][1])
        elif keyword == "LOOKUP_TABLE":
            self._array(4 * int(rest[0]), colour)
        else:
            raise ValueError(f"it is truncated, or has a section {keyword!r} that we do not know")
        return {}

    def _next_is(self, keyword: bytes) -> bool:
        return self._data[self._position : self._position + 99].lstrip().upper().startswith(keyword)

    def _words(self) -> list[str]:
        line = _LINE.match(self._data, self._position)
        assert line is not None
        self._position, words = line.end(), line[1].decode(errors="replace").split()
        if words == ["METADATA"]:
            end = re.compile(rb"\n\r?\n|\Z").search(self._data, self._position - 1)
            self._position = end.end() if end else len(self._data)
            return self._words()
        return words

    def _array(self, count: int, kind: str) -> NDArray:
        data, start = self._data, self._position
        if kind.lower() == "string":
            self._skip_strings(count)
            return np.zeros(0)
        if kind.lower() not in _TYPES:
            raise ValueError(f"it is truncated, or has numbers of the unknown type {kind!r}")
        dtype = np.dtype(_TYPES[kind.lower()]).newbyteorder(">")
        if self._binary:
            self._position += count * dtype.itemsize
            values = np.frombuffer(
                data, dtype, min(count, (len(data) - start) // dtype.itemsize), start
            )
        else:
            word = _WORD.search(data, start)
            self._position = word.start() if word else len(data)
            values = access.numbers(
                data[start : self._position], np.float64 if dtype.kind == "f" else np.int64
            )
        if len(values) != count:
            raise ValueError(
                f"it is truncated: a list announces {count} numbers but has {len(values)}"
            )
        return values

    def _skip_strings(self, count: int) -> None:
        for _ in range(count):
            if not self._binary:
                self._position = self._data.index(b"\n", self._position) + 1
                continue
            # The two highest bits say how many bytes give the length.
            size = 8 >> (self._data[self._position] >> 6)
            length = int.from_bytes(self._data[self._position : self._position + size])
            self._position += size + length % (1 << (8 * size - 2))
