"""Abaqus input files.

These are read here: meshio knows none of the heat-transfer elements, keeps only the last *NODE
block, skips surfaces, and can attach an element set to the wrong elements.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.formats import access
from bpeg_dolfinx.io.formats.contents import Contents, simplex_dimension

# A pattern for Abaqus's names without their letters for variants, meshio's name, and the nodes.
_PLANE = "(?:CPS|CPE|CPEG|CAX|DC2D|DCAX|AC2D|M3D|R3D|DS|S)"
_TYPES = (
    ("(?:T[23]D|DC1D|R2D)2|B[23][13]", "line", 2),
    ("(?:T[23]D|DC1D)3|B[23]2", "line3", 3),
    (f"{_PLANE}3|STRI3", "triangle", 3),
    (f"{_PLANE}6|STRI65", "triangle6", 6),
    ("[AD]?C3D4", "tetra", 4),
    ("[AD]?C3D10", "tetra10", 10),
)
# The vertices of the faces S1, S2, ... of a cell, by the dimension of the cell.
_FACES = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]}
# These make or move nodes and elements, so skipping them would give another mesh.
_UNSUPPORTED = (b"NGEN", b"NFILL", b"NCOPY", b"NMAP", b"ELGEN", b"ELCOPY", b"SYSTEM")


def read(path: Path) -> Contents:
    """Read an .inp file with one part."""
    text = _text(path, ())
    deck = _Deck()
    keywords = []
    for keyword, options, body in _blocks(text):
        deck.add(keyword, options, body)
        keywords.append(keyword)
    if not deck.nodes or not deck.elements:
        raise ValueError("it has no *NODE or no *ELEMENT: it is truncated or not an Abaqus mesh")
    for keyword in (b"PART", b"INSTANCE", b"ASSEMBLY"):
        if keywords.count(keyword) > 1:
            raise ValueError("it has several parts or instances: write it without parts")
        if keyword in keywords and b"END" + keyword not in keywords:
            raise ValueError(f"it is truncated: *{keyword.decode()} has no *END")
    contents = deck.contents()

    # The format has neither counts nor an end mark, so a cut can only be suspected.
    if keywords[-1].startswith(b"END"):
        return contents
    used = np.concatenate([nodes.ravel() for _, nodes in contents.elements])
    if not text.rstrip(b" \t").endswith(b"\n"):
        contents.notes.append(access.NO_LAST_NEWLINE)
    elif unused := len(contents.points) - np.count_nonzero(np.bincount(used)):
        contents.notes.append(f"no element uses {unused} of its nodes, so it may be truncated")
    elif keywords[-1] == b"ELEMENT":
        contents.notes.append(
            "it ends with a list of elements, and the format has no end mark, so nothing shows "
            "whether it is truncated (an *ELSET after the elements would)"
        )
    return contents


def _text(path: Path, parents: tuple[Path, ...]) -> bytes:
    """The file without comments, and with the files it includes in place."""
    if path.resolve() in parents:
        raise ValueError(f"'{path}' includes itself")

    def included(match: re.Match[bytes]) -> bytes:
        other = path.parent / match[1].strip().strip(b'"').decode()
        if not other.is_file():
            raise FileNotFoundError(f"the file '{other}' that it includes does not exist")
        return _text(other, (*parents, path.resolve())) + b"\n"

    text = re.sub(rb"(?m)^[ \t]*\*\*.*", b"", access.read_bytes(path))
    return re.sub(rb"(?im)^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)", included, text)


def _blocks(text: bytes) -> Iterator[tuple[bytes, dict[bytes, bytes], bytes]]:
    """Each keyword, with its options and its data lines."""
    _, *parts = re.split(rb"(?m)^[ \t]*\*((?:.*,[ \t\r]*\n(?=[ \t]*\w+[ \t]*=))*.*)", text)
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        keyword, _, rest = line.partition(b",")
        pairs = (option.partition(b"=") for option in re.findall(rb'(?:"[^"]*"|[^,])+', rest))
        options = {key.strip().upper(): value.strip().strip(b'"') for key, _, value in pairs}
        yield b"".join(keyword.upper().split()), options, body.strip()


def _table(body: bytes, width: int, dtype: type) -> NDArray:
    values = access.numbers(body.replace(b",", b" "), dtype)
    if len(values) % width:
        raise ValueError("it is truncated, or a line of nodes or elements has the wrong length")
    return values.reshape(-1, width)


class _Deck:
    """The mesh keywords of a file. Nodes and elements go by their labels until the end."""

    def __init__(self) -> None:
        self.nodes: list[NDArray] = []
        self.elements: list[tuple[str, NDArray]] = []
        # Names are not case-sensitive: each upper-case key holds the first spelling too.
        self.sets: dict[tuple[bytes, bytes], tuple[bytes, list[NDArray]]] = {}
        self.faces: list[tuple[bytes, int, NDArray]] = []

    def add(self, keyword: bytes, options: dict[bytes, bytes], body: bytes) -> None:
        if keyword in (b"NODE", b"ELEMENT", b"NSET", b"ELSET") and b"INPUT" in options:
            raise ValueError(f"*{keyword.decode()} with INPUT is not supported: use *INCLUDE")
        if body and (keyword in _UNSUPPORTED or keyword == b"INSTANCE"):
            raise ValueError(f"its *{keyword.decode()} makes or moves nodes or elements")
        if keyword == b"NODE" and body:
            if options.get(b"SYSTEM", b"R").upper() != b"R":
                raise ValueError("its nodes are not in Cartesian coordinates")
            width = len(body.partition(b"\n")[0].replace(b",", b" ").split())
            rows = _table(body, width, np.float64)[:, :4]  # A normal may follow
            self.nodes.append(np.pad(rows, [(0, 0), (0, 4 - rows.shape[1])]))
            self._extend(b"NSET", options, rows[:, 0].astype(np.int64))
        elif keyword == b"ELEMENT":
            name = options.get(b"TYPE", b"").decode(errors="replace").upper()
            known = [entry for entry in _TYPES if re.fullmatch(f"(?:{entry[0]})[A-Z]*", name)]
            if not known:
                raise ValueError(f"it has {name!r} elements, but only simplices are supported")
            if not body:
                raise ValueError("it is truncated: an *ELEMENT keyword has no data")
            first, width = body.partition(b"\n")[0].strip(), known[0][2] + 1
            if not first.endswith(b",") and first.count(b",") + 1 != width:
                raise ValueError(f"it is truncated, or its {name} elements are mislabelled")
            rows = _table(body, width, np.int64)
            self.elements.append((known[0][1], rows))
            self._extend(b"ELSET", options, rows[:, 0])
        elif keyword == b"NSET" and b"ELSET" in options:
            return
        elif keyword in (b"NSET", b"ELSET") and b"GENERATE" in options:
            for line in filter(bytes.strip, body.splitlines()):
                start, stop, step = [*_table(line, 1, np.int64).ravel(), 1][:3]
                self._extend(keyword, options, np.arange(start, stop + 1, step))
        elif keyword in (b"NSET", b"ELSET"):
            self._extend(keyword, options, self._labels(keyword, body))
        elif keyword == b"SURFACE":
            for target, face in re.findall(rb"(?im)^(.+?),\s*S(\d)\s*,?\s*$", body):
                self.faces.append((options[b"NAME"], int(face) - 1, self._labels(b"ELSET", target)))

    def _extend(self, keyword: bytes, options: dict[bytes, bytes], labels: NDArray) -> None:
        if name := options.get(keyword):
            self.sets.setdefault((keyword, name.upper()), (name, []))[1].append(labels)

    def _labels(self, keyword: bytes, body: bytes) -> NDArray:
        """The members of a list of labels and of names of earlier sets."""
        word = rb'"[^"]*"|[^\s,]*[^\s,\d][^\s,]*'
        if not re.search(rb"[^\s,\d]", body):
            return _table(body, 1, np.int64).ravel()
        labels = [_table(re.sub(word, b"", body), 1, np.int64).ravel()]
        for name in re.findall(word, body):
            # In an assembly, the name of the instance comes first.
            key = name.strip(b'"').upper()
            key = key if (keyword, key) in self.sets else key.rpartition(b".")[2]
            if key.isdigit():
                labels.append(np.array([int(key)]))
            elif (keyword, key) in self.sets:
                labels += self.sets[keyword, key][1]
            else:
                raise ValueError(f"it uses the undefined set {name.decode(errors='replace')}")
        return np.concatenate(labels)

    def contents(self) -> Contents:
        table = np.concatenate(self.nodes)
        table = table[np.argsort(table[:, 0])]
        labels = table[:, 0].astype(np.int64)
        if np.any(labels[1:] == labels[:-1]):
            raise ValueError("it uses one label for two nodes")
        contents = Contents(table[:, 1:])
        blocks = []
        for kind, rows in self.elements:
            if not np.isin(rows[:, 1:], labels).all():
                raise ValueError("an element refers to a node that the file does not have")
            nodes = np.searchsorted(labels, rows[:, 1:])
            nodes = nodes[:, [0, 2, 1]] if kind == "line3" else nodes  # Abaqus goes along the line
            contents.add_elements(kind, nodes)
            blocks.append((kind, nodes, rows[:, 0]))

        points = [("vertex", np.arange(len(labels))[:, None], labels)]
        for (keyword, _), (spelling, members) in self.sets.items():
            name = access.decode_name(spelling, contents.notes)
            for kind, nodes, own in points if keyword == b"NSET" else blocks:
                contents.add_members(kind, nodes[np.isin(own, np.concatenate(members))], None, name)
        for spelling, face, cells in self.faces:
            name = access.decode_name(spelling, contents.notes)
            for kind, nodes, own in blocks:
                dimension, chosen = simplex_dimension(kind), nodes[np.isin(own, cells)]
                if len(chosen) and dimension in _FACES:
                    facet = "line" if dimension == 2 else "triangle"
                    contents.add_members(facet, chosen[:, _FACES[dimension][face]], None, name)
        return contents
