"""The text of an Abaqus deck: its keywords, its tables of numbers and its types of element."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.reading.formats import access

# A pattern for Abaqus's names up to their number of nodes, and meshio's name for each such number.
_LINES = {2: "line", 3: "line3"}
_PLANE = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SOLID = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge15"}
_SOLID |= {20: "hexahedron20", 27: "hexahedron27"}
_SHELLS = "S|DS|M3D|R3D|SFM3D|STRI"
_FAMILIES = {
    "T[23]D|DCC?1D|R2D|RB[23]D|AC1D|RAX|MG?AX|SFMG?AX": _LINES,
    f"CPS|CPE|CPEG|CG?AX|DCC?(?:2D|AX)|AC(?:2D|AX)|EMC2D|COH(?:2D|AX)|{_SHELLS}": _PLANE,
    "(?:[ADQ]|DC|EM|E)?C3D|F3D|COH3D|SC|CSS": _SOLID,
}
# These do not end in their number of nodes.
_OTHERS = {
    "(?:B|PIPE)[23][13]|D?SAX1|FRAME[23]D": ("line", 2),
    "(?:B|PIPE)[23]2|D?SAX2": ("line3", 3),
}
_OTHERS |= {
    "STRI65": ("triangle6", 6),
    "S4R5": ("quad", 4),
    "S8R5": ("quad8", 8),
    "S9R5": ("quad9", 9),
}
_NO_CELLS = "MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT|DINTER|ITS|ITT|CIN|ASI|GK"
_NO_CELLS += "|D$"  # The pipes and channels of CalculiX's networks


@dataclass(frozen=True)
class ElementType:
    """meshio's name and the number of nodes; a shell's faces are its two sides, not its edges."""

    kind: str
    nodes: int
    shell: bool


def element_type(name: str) -> ElementType | None:
    """None for what is no cell, such as a spring or a point mass."""
    shell = re.match(rf"(?:{_SHELLS})\d", name) is not None
    for pattern, known in _OTHERS.items():
        if re.fullmatch(f"(?:{pattern})[A-Z]*", name):
            return ElementType(*known, shell)
    for pattern, kinds in _FAMILIES.items():
        if (match := re.fullmatch(rf"(?:{pattern})(\d+)[A-Z]*", name)) and int(match[1]) in kinds:
            return ElementType(kinds[int(match[1])], int(match[1]), shell)
    if re.match(_NO_CELLS, name):
        return None
    raise ValueError(f"it has elements of type {name!r}, whose shape we do not know")


def whole_text(path: Path, parents: tuple[Path, ...] = ()) -> bytes:
    """The file without comments, and with the files it includes in place."""
    if path.resolve() in parents:
        raise ValueError(f"'{path}' includes itself")

    def included(name: bytes) -> bytes:
        spelled = name.strip().strip(b'"').decode().replace("\\", "/")
        found = [p.parent / spelled for p in (path, *parents[:1]) if (p.parent / spelled).is_file()]
        if not found:
            raise FileNotFoundError(
                f"the file '{path.parent / spelled}' that it includes does not exist"
            )
        return whole_text(found[0], (*parents, path.resolve())) + b"\n"

    text = re.sub(rb"(?m)^[ \t]*\*\*.*", b"", access.read_bytes(path))
    data = rb'(?im)^([ \t]*\*(?:NODE|ELEMENT)[ \t]*(?:,.*?)??),\s*INPUT\s*=\s*("[^"]*"|[^,\n]*)(.*)'
    text = re.sub(data, lambda m: m[1] + m[3] + b"\n" + included(m[2]), text)
    return re.sub(rb"(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", lambda m: included(m[1]), text)


def blocks(text: bytes) -> Iterator[tuple[bytes, dict[bytes, bytes], bytes]]:
    """Each keyword, with its options and its data lines."""
    _, *parts = re.split(rb"(?m)^[ \t]*\*((?:.*,[ \t\r]*\n(?=[ \t]*\w+[ \t]*=))*.*)", text)
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        keyword, _, rest = line.partition(b",")
        pairs = (option.partition(b"=") for option in re.findall(rb'(?:"[^"]*"|[^,])+', rest))
        options = {key.strip().upper(): value.strip().strip(b'"') for key, _, value in pairs}
        yield b"".join(keyword.upper().split()), options, body.strip()


def reals(body: bytes, width: int) -> NDArray:
    """The first numbers of each line, in Fortran's spellings too. What is left out is zero."""
    text = body.replace(b"D", b"e").replace(b"d", b"e")
    text = re.sub(rb"(?<=[\d.])(?=[+-]\d)", b"e", text) if re.search(rb"[\d.][+-]", text) else text
    values, lengths = access.lines_of_numbers(
        re.sub(rb",(?=[ \t]*,)", b",0", text).replace(b",", b" ")
    )
    columns = np.arange(width)
    present = columns < lengths[:, None]
    table = np.zeros(present.shape)
    table[present] = values[((np.cumsum(lengths) - lengths)[:, None] + columns)[present]]
    return table


def integers(body: bytes) -> NDArray:
    """All the numbers of some lines."""
    return access.numbers(body.replace(b",", b" "), np.int64)
