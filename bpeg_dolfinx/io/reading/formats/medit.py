"""Medit files, text and binary, through meshio."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from bpeg_dolfinx.io.reading.formats import access
from bpeg_dolfinx.io.reading.formats.contents import Contents, from_meshio, split_by

_ELEMENTS = rb"Edges|Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexah?edra"
_NODES = {"Ed": 2, "Tr": 3, "Qu": 4, "Te": 4, "Py": 5, "Pr": 6, "He": 8}


def read_text(path: Path) -> Contents:
    """Read a .mesh file."""
    text = re.sub(rb"#.*", b"", access.read_bytes(path))
    _, *parts = re.split(rb"(?m)^[ \t]*([A-Z]\w+)", text)
    keywords = parts[::2]
    if keywords[:1] != [b"MeshVersionFormatted"]:
        raise ValueError("it is not a Medit mesh: it does not start with MeshVersionFormatted")
    if b"End" not in keywords and len(parts[-1].split()) < 2:
        raise ValueError(f"it is truncated at {keywords[-1].decode()}")

    # meshio would round version 1 to single precision, needs each count on a line of its own,
    # and refuses many sections that do not matter here.
    kept = [b"MeshVersionFormatted 2"]
    for keyword, body in zip(keywords, parts[1::2], strict=True):
        if re.fullmatch(rb"(%b)[PQ]\d" % _ELEMENTS, keyword):
            raise ValueError(f"its {keyword.decode()} cannot be read: save it at first order")
        if re.fullmatch(rb"Dimension|Vertices|" + _ELEMENTS, keyword):
            kept += [keyword, *body.strip().split(maxsplit=1)]
        if keyword == b"Vertices" or re.fullmatch(_ELEMENTS, keyword):
            _check_count(keyword.decode(), access.numbers(body), kept)
    contents = _read(b"\n".join([*kept, b"End\n"]), ".mesh")
    if b"End" not in keywords:
        if not text.rstrip(b" \t").endswith(b"\n"):
            contents.notes.append(access.NO_LAST_NEWLINE)
        elif contents.unused_nodes() or contents.dimension < contents.points.shape[1]:
            contents.notes.append(
                "it does not close with the keyword End, and its elements do not fill its space or "
                "do not use all its nodes, so it may be truncated"
            )
    return contents


def _check_count(keyword: str, values: np.ndarray, kept: list[bytes]) -> None:
    dimension = int(kept[kept.index(b"Dimension") + 1]) if b"Dimension" in kept else 3
    width = 1 + _NODES.get(keyword[:2], dimension)
    if not values.size or values.size != 1 + values[0] * width:
        raise ValueError(f"it is truncated, or its {keyword} are not as many as their count says")


def read_binary(path: Path) -> Contents:
    """Read a .meshb file."""
    return _read(path.read_bytes(), ".meshb")


def _read(data: bytes, suffix: str) -> Contents:
    import meshio

    with access.scratch_copy(data, suffix) as copy:
        mesh, complaints = access.run_meshio(meshio.medit.read, copy)
    if "GmfEnd" in complaints:
        raise ValueError("it is truncated: it does not close with the keyword End")
    if curved := re.search(rf"Gmf(({_ELEMENTS.decode()})[PQ]\d)", complaints):
        raise ValueError(f"its {curved[1]} cannot be read: save it at first order")
    contents = from_meshio(mesh)
    if all(block.type == "line" for block in mesh.cells):
        _add_point_groups(contents, mesh)
    return contents


def _add_point_groups(contents: Contents, mesh: Any) -> None:
    """The format has no point elements, so the facets of a 1D mesh are marked on the vertices."""
    vertices = np.arange(len(mesh.points))[:, None]
    for number, members in split_by(mesh.point_data["medit:ref"], vertices):
        if number:
            contents.add_members("vertex", members, number, None)
