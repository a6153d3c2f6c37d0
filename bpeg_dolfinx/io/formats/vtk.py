"""VTU and legacy VTK files, through meshio."""

import re
from pathlib import Path

from bpeg_dolfinx.io.formats import access
from bpeg_dolfinx.io.formats.contents import Contents, from_meshio


def read_vtu(path: Path) -> Contents:
    """Read a .vtu file."""
    import meshio

    mesh, _ = access.run_meshio(meshio.vtu.read, path)
    markup = access.read_bytes(path).partition(b"<AppendedData")[0]
    pieces = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", markup)
    # Without raising, meshio drops all pieces but the last, and the cells of types it lacks.
    if len(pieces) > 1:
        raise ValueError(f"it has {len(pieces)} pieces: merge them into one")
    missing = sum(map(int, pieces)) - sum(len(block) for block in mesh.cells)
    if missing:
        raise ValueError(f"{missing} of its cells are missing or of a type that meshio cannot read")
    return from_meshio(mesh)


def read_legacy(path: Path) -> Contents:
    """Read a .vtk file."""
    import meshio

    data = access.read_bytes(path)
    # meshio insists on a line ending after binary data, and Gmsh writes none after the last.
    with access.scratch_copy(data + b"\n", ".vtk") as copy:
        mesh, _ = access.run_meshio(meshio.vtk.read, copy)
    announced = re.search(rb"\nCELLS\s+\d+\s+(\d+)\s+(OFFSETS)?", data)
    if announced:
        # Before version 5.1, each cell's nodes follow their count.
        size = sum(block.data.size + (0 if announced[2] else len(block)) for block in mesh.cells)
        if size != int(announced[1]):
            raise ValueError("it is truncated, or has cells of a type that meshio cannot read")
    contents = from_meshio(mesh)
    if data[-1:].isdigit() and data.split(b"\n", 3)[2].strip().upper() == b"ASCII":
        contents.notes.append(access.NO_LAST_NEWLINE)
    return contents
