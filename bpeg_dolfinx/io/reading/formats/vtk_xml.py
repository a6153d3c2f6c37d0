"""VTK's XML files: .vtu and .vtp, their parallel forms, and the first step of a .pvd.

meshio reads no polygonal data and no file of DOLFINx's, and drops all pieces but the last.
"""

import lzma
import re
import zlib
from base64 import b64decode
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.reading.formats import access
from bpeg_dolfinx.io.reading.formats.contents import Contents
from bpeg_dolfinx.io.reading.formats.vtk_cells import POLY_DATA, Piece, contents_of

_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read(path: Path) -> Contents:
    """Read the file, and those that it lists."""
    pieces = list(_pieces(path, depth=0))
    if not pieces:
        raise ValueError("it has no cells")
    return contents_of(pieces)


def _pieces(path: Path, depth: int) -> Iterator[Piece]:
    file = _File(path)
    kind = file.root.get("type", "")
    if kind in ("UnstructuredGrid", "PolyData"):
        yield from (
            file.piece(tag) for tag in file.root.iter("Piece") if tag.get("NumberOfPoints") != "0"
        )
        return
    if kind not in ("PUnstructuredGrid", "PPolyData", "Collection") or depth > 1:
        raise ValueError(f"it holds VTK's {kind}, not an unstructured grid or polygonal data")
    steps = list(file.root.iter("DataSet"))
    names = [tag.get("file") for tag in steps if tag.get("timestep") == steps[0].get("timestep")]
    for name in dict.fromkeys(names + [tag.get("Source") for tag in file.root.iter("Piece")]):
        if not (other := path.parent / (name or "")).is_file():
            raise FileNotFoundError(f"its piece '{other}' does not exist")
        yield from _pieces(other, depth + 1)


class _File:
    def __init__(self, path: Path) -> None:
        data = access.read_bytes(path).strip()
        markup, appended, rest = data.partition(b"<AppendedData")
        try:
            whole = appended and data.endswith(b"</VTKFile>")
            self.root = ElementTree.fromstring(markup + b"</VTKFile>" if whole else data)
        except ElementTree.ParseError as error:
            raise ValueError(f"it is truncated or not XML ({error})") from error
        if self.root.tag != "VTKFile":
            raise ValueError(f"it is not a VTK file: its root element is <{self.root.tag}>")
        self._order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        opening, _, rest = rest.partition(b"_")
        self._appended, self._raw = rest.rpartition(b"</AppendedData")[0], b"base64" not in opening
        offsets = sorted(
            {int(a.attrib["offset"]) for a in self.root.iter() if "offset" in a.attrib}
        )
        self._ends = dict(zip(offsets, [*offsets[1:], None], strict=False))

    def piece(self, piece: Element) -> Piece:
        points = self._array(piece.find("Points/DataArray"))
        if len(points) != int(piece.get("NumberOfPoints", -1)) or points.ndim != 2:
            raise ValueError(
                f"it announces {piece.get('NumberOfPoints')} points but has {len(points)}"
            )
        sections = {f"{name.title()}s": code for name, code in POLY_DATA.items()}
        types, sizes, nodes = (list[NDArray]([np.zeros(0, dtype=np.int64)]) for _ in range(3))
        for name, code in (sections | {"Cells": 0}).items():
            arrays = {array.get("Name"): array for array in piece.findall(f"{name}/DataArray")}
            if count := int(piece.get(f"NumberOf{name}", 0)):
                sizes.append(
                    np.diff(self._array(arrays.get("offsets")).astype(np.int64), prepend=0)
                )
                if len(sizes[-1]) != count:
                    raise ValueError(f"it announces {count} cells but has {len(sizes[-1])}")
                nodes.append(self._array(arrays.get("connectivity")).astype(np.int64))
                kinds = np.full(count, code) if code else self._array(arrays.get("types"))
                types.append(kinds.astype(np.int64))
        data = {
            array.get("Name", ""): self._array(array)
            for array in piece.findall("CellData/DataArray")
            if array.get("NumberOfComponents", "1") == "1"
            and array.get("type") not in ("Bit", "String")
        }
        return Piece(
            points, np.concatenate(types), np.concatenate(sizes), np.concatenate(nodes), data
        )

    def _array(self, array: Element | None) -> NDArray:
        if array is None:
            raise ValueError("a piece lacks its points or a list of its cells")
        dtype = np.dtype(array.get("type", "").lower()).newbyteorder(self._order)
        if array.get("format", "ascii") == "ascii":
            values = access.numbers(array.text or "", np.float64 if dtype.kind == "f" else np.int64)
        else:
            values = np.frombuffer(self._unpacked(self._stored(array)), dtype)
        width = int(array.get("NumberOfComponents", 1))
        return values.reshape(-1, width) if width > 1 else values

    def _stored(self, array: Element) -> bytes:
        data = (array.text or "").encode()
        if array.get("format") == "appended":
            start = int(array.attrib["offset"])
            data = self._appended[start : self._ends[start]]
            if self._raw:
                return data
        # The header may have been encoded apart from the data.
        return b"".join(map(b64decode, re.findall(rb"[^=]+=*", b"".join(data.split()))))

    def _unpacked(self, data: bytes) -> bytes:
        word = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self._order)
        first, compressor = int(np.frombuffer(data, word, 1)[0]), self.root.get("compressor")
        if not compressor:
            return data[word.itemsize :][:first]
        if compressor not in _DECOMPRESS:
            raise ValueError(
                f"it is compressed by {compressor}, which we cannot undo: save it with ZLib or "
                "LZMA compression, or with none"
            )
        ends = np.cumsum(
            [(3 + first) * word.itemsize, *np.frombuffer(data, word, 3 + first)[3:].tolist()]
        )
        return b"".join(_DECOMPRESS[compressor](data[a:b]) for a, b in pairwise(ends))
