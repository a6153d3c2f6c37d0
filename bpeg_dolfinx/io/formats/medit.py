"""Medit files, text and binary, through meshio."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from bpeg_dolfinx.io.formats import access
from bpeg_dolfinx.io.formats.contents import Contents, from_meshio, split_by

_ELEMENTS = rb"Edges|Triangles|Quadrilaterals|Tetrahedra|Prisms|Pyramids|Hexah?edra"


def read_text(path: Path) -> Contents:
    """Read a .mesh file."""
    text = re.sub(rb"#.*", b"", access.read_bytes(path))
    _, *parts = re.split(rb"(?m)^[ \t]*([A-Z]\w+)", text)
    keywords = parts[::2]
    if keywords[:1] != [b"MeshVersionFormatted"]:
        raise ValueError("it is not a Medit mesh: it does not start with MeshVersionFormatted")
    if b"End" not in keywords:
        raise ValueError("it is truncated: it does not close with the keyword End")

    # meshio would round version 1 to single precision, needs each count on a line of its own,
    # and refuses many sections that do not matter here.
    kept = [b"MeshVersionFormatted 2"]
    for keyword, body in zip(keywords, parts[1::2], strict=True):
        if re.fullmatch(rb"(%b)[PQ]\d" % _ELEMENTS, keyword):
            raise ValueError(f"its {keyword.decode()} cannot be read: save it at first order")
        if re.fullmatch(rb"Dimension|Vertices|" + _ELEMENTS, keyword):
            kept += [keyword, *body.strip().split(maxsplit=1)]
    return _read(b"\n".join([*kept, b"End\n"]), ".mesh")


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
