"""Gmsh files.

meshio reads the nodes and elements. The groups are read here, because meshio keeps one group an
entity and one dimension a name, and fails when only some entities are in a group.
"""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.formats import access
from bpeg_dolfinx.io.formats.contents import Contents, split_by

Sections = list[tuple[bytes, bytes]]

_OPENING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_MESH_SECTIONS = (
    *(b"MeshFormat", b"PhysicalNames", b"Entities", b"PartitionedEntities"),
    *(b"Nodes", b"ParametricNodes", b"Elements", b"NOD", b"ELM"),
)

_CONVERT = """
import sys
sys.path.append(sys.argv[1])
import gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.open(sys.argv[2])
if gmsh.model.getNumberOfPartitions():
    gmsh.model.mesh.unpartition()
gmsh.model.mesh.renumberNodes()
for option, value in dict(MshFileVersion=4.1, Binary=1, SaveAll=1, SaveParametric=0).items():
    gmsh.option.setNumber("Mesh." + option, value)
gmsh.write(sys.argv[2])
"""


def read(path: Path) -> Contents:
    """Read a .msh file with meshio or, failing that, through the gmsh module."""
    sections = _split(access.read_bytes(path))
    try:
        return _read_sections(sections)
    except ValueError as error:
        return _read_sections(_split(_convert(sections, str(error))))


def _split(data: bytes) -> Sections:
    """The sections that describe the mesh. A file that is not whole goes no further."""
    sections: Sections = []
    position, size = 0, len(data.rstrip())
    while position < size:
        opening = _OPENING.match(data, position)
        if opening is None:
            text = data[position : position + 80].strip()[:40].decode(errors="replace")
            problem = "it is truncated or damaged" if sections else "it is not a Gmsh mesh"
            raise ValueError(f"{problem}: found {text!r} where a $Section should start")
        name = opening[1]
        closing = (b"$END" if name in (b"NOD", b"ELM") else b"$End") + name
        end = data.find(closing, opening.end())
        if end < 0:
            raise ValueError(f"it is truncated: ${name.decode()} has no {closing.decode()}")
        if name in _MESH_SECTIONS:
            sections.append((name, data[opening.end() : end]))
        position = end + len(closing)

    names = [name for name, _ in sections]
    if names[:1] not in ([b"MeshFormat"], [b"NOD"]):
        raise ValueError("it is not a Gmsh mesh: it does not start with $MeshFormat")
    if not {b"Elements", b"ELM"} & set(names):
        raise ValueError("it has no $Elements: it is truncated, or was saved before meshing")
    bodies = dict(sections)
    header = bodies.get(b"MeshFormat", b"1 0").split()
    if len(header) < 2 or not re.fullmatch(rb"\d(\.\d+)? [01]", b" ".join(header[:2])):
        raise ValueError("its $MeshFormat gives no version and file type")
    if header[1] == b"0":
        sections = [(name, _tidy(body)) for name, body in sections]
        if float(header[0]) < 3:
            _check_line_counts(sections)
    return sections


def _tidy(body: bytes) -> bytes:
    """A text section without the blank lines that meshio stumbles over."""
    return re.sub(rb"\n\s*\n", b"\n", body).strip() + b"\n"


def _check_line_counts(sections: Sections) -> None:
    """Both meshio and Gmsh would skip the lines beyond the number that a section announces."""
    for name, body in sections:
        if name in (b"Nodes", b"Elements"):
            announced, lines = body[: body.index(b"\n")].strip(), body.count(b"\n") - 1
            if not announced.isdigit() or int(announced) != lines:
                count = announced.decode(errors="replace")
                raise ValueError(f"${name.decode()} announces {count} lines but has {lines}")


def _join(sections: Sections) -> bytes:
    return b"".join(
        b"$%b\n%b$%b%b\n" % (name, body, b"END" if name.isupper() else b"End", name)
        for name, body in sections
    )


def _read_sections(sections: Sections) -> Contents:
    import meshio

    bodies = dict(sections)
    version, mode, width = [*bodies.get(b"MeshFormat", b"1 0").split(), b"8"][:3]
    old, binary = version.startswith(b"2"), mode == b"1"
    if not old and version != b"4.1":
        raise ValueError(f"it is in version {version.decode()} of Gmsh's format")
    if b"PartitionedEntities" in bodies:
        raise ValueError("it is partitioned")
    if b"Nodes" not in bodies or len(bodies) < len(sections):
        raise ValueError("it does not have exactly one $Nodes and one $Elements section")
    if old and binary:
        bodies[b"Nodes"] = _fill_gaps(bodies[b"Nodes"])
    elif _has_node_zero(bodies[b"Nodes"], old, binary, int(width)):
        raise ValueError("it numbers its nodes from 0")

    bare = _join([(name, bodies[name]) for name in (b"MeshFormat", b"Nodes", b"Elements")])
    with access.scratch_copy(bare, ".msh") as copy:
        mesh, _ = access.run_meshio(meshio.gmsh.read, copy)

    contents = Contents(mesh.points)
    names = _names(bodies.get(b"PhysicalNames", b""), contents.notes)
    entities = {}
    if not old and b"Entities" in bodies:
        entities = _entities(bodies[b"Entities"], binary, int(width))
    labels = mesh.cell_data.get("gmsh:physical" if old else "gmsh:geometrical")
    for index, block in enumerate(mesh.cells):
        contents.add_elements(block.type, block.data)
        for label, members in split_by(labels[index], block.data) if labels else ():
            # A sign gives an orientation, and 0 stands for no group.
            for number in map(abs, [label] if old else entities.get((block.dim, label), [])):
                if number:
                    name = names.get((block.dim, number))
                    contents.add_members(block.type, members, number, name)
    if old and names and not contents.groups:
        contents.notes.append(
            "it names groups, but no element is in one: in version 2 of Gmsh's format, the option "
            "Mesh.SaveAll discards them"
        )
    return contents


def _has_node_zero(body: bytes, old: bool, binary: bool, width: int) -> bool:
    """Whether a node has the number 0, which meshio would take for the last node."""
    if old:
        return re.search(rb"\n[ \t]*0\s", body) is not None
    header = np.frombuffer(body, f"u{width}", 4) if binary else body.split(maxsplit=4)
    return len(header) > 3 and int(header[1]) > 0 and int(header[2]) == 0


def _fill_gaps(body: bytes) -> bytes:
    """Binary 2.2 nodes numbered 1 to n, as meshio needs them. No cell uses the fillers."""
    count, _, data = body.partition(b"\n")
    nodes = np.frombuffer(data, [("number", "i4"), ("x", "f8", 3)], int(count))
    if nodes["number"].min() < 1 or nodes["number"].max() > 1000 * len(nodes):
        raise ValueError("its node numbers are below 1 or very sparse")
    filled = np.empty(nodes["number"].max(), nodes.dtype)
    filled["number"], filled["x"] = np.arange(1, len(filled) + 1), np.nan
    filled[nodes["number"] - 1] = nodes
    return b"%d\n%b\n" % (len(filled), filled.tobytes())


def _names(body: bytes, notes: list[str]) -> dict[tuple[int, int], str]:
    """The names of the physical groups, by dimension and number."""
    names = {}
    for line in body.strip().splitlines()[1:]:
        match = re.fullmatch(rb'\s*(\d)\s+-?(\d+)\s+"?(.*?)"?\s*', line)
        if match is None:
            raise ValueError(f"{line!r} in $PhysicalNames is not a dimension, number and name")
        names[int(match[1]), int(match[2])] = access.decode_name(match[3], notes)
    return names


def _entities(body: bytes, binary: bool, width: int) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each entity of a 4.1 file, by its dimension and tag."""
    data, position, size = body if binary else access.numbers(body).tobytes(), 0, f"u{width}"

    def take(dtype: str, count: int) -> NDArray:
        nonlocal position
        values = np.frombuffer(data, dtype if binary else "f8", int(count), position)
        position += values.nbytes
        return values

    groups = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(int(count)):
            tag = int(take("i4", 1)[0])
            take("f8", 6 if dimension else 3)  # The bounding box
            groups[dimension, tag] = [int(number) for number in take("i4", take(size, 1)[0])]
            if dimension:
                take("i4", take(size, 1)[0])  # The entities that bound it
    return groups


def _convert(sections: Sections, cause: str) -> bytes:
    """Have Gmsh write the mesh again as a plain 4.1 file.

    Gmsh runs any text that it does not take for a mesh as a script, and also a `.opt` file beside
    the one it opens. So it sees only a copy of the mesh sections, alone in a folder. It gets a
    process of its own, where it can neither crash this rank nor disturb the caller's Gmsh models.
    """
    module = importlib.util.find_spec("gmsh")
    if module is None or module.origin is None:
        raise ValueError(
            f"{cause}. If Gmsh opens it, save it unpartitioned in version 4.1 without parametric "
            "coordinates, or run `pip install gmsh` to have it converted as it is read"
        )
    with access.scratch_copy(_join(sections), ".msh") as copy:
        command = [sys.executable, "-P", "-c", _CONVERT, Path(module.origin).parent, copy]
        run = subprocess.run(
            [str(part) for part in command], stdin=subprocess.DEVNULL, capture_output=True
        )
        if run.returncode:
            lines = run.stderr.decode(errors="replace").strip().splitlines()
            detail = lines[-1] if lines else f"exit status {run.returncode}"
            raise ValueError(f"{cause}. The gmsh module failed on it too ({detail})")
        return copy.read_bytes()
