"""Gmsh files.

meshio is not used: it keeps one group an entity and one dimension a name, and fails when only some
entities are in a group. Versions that are not read here go through the gmsh module.
"""

import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from bpeg_dolfinx.io.reading.formats import access, foreign, msh_tables, shapes
from bpeg_dolfinx.io.reading.formats.contents import Contents, split_by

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
    """Read a .msh file, if need be after the gmsh module has converted it."""
    sections = _split(access.read_bytes(path))
    if cause := _needs_converting(sections):
        sections = _split(_convert(sections, cause))
    return _read_sections(dict(sections))


def _split(data: bytes) -> Sections:
    """The sections that describe the mesh. A file that is not whole goes no further."""
    sections: Sections = []
    position, size = 0, len(data.rstrip())
    while position < size:
        opening = _OPENING.match(data, position)
        if opening is None:
            text = data[position : position + 80].strip()[:40].decode(errors="replace")
            if data.lstrip().startswith(b"("):
                raise ValueError(f"it looks like a Fluent mesh, not one of Gmsh. {foreign.EXPORT}")
            problem = "it is truncated" if sections else "it is not a Gmsh mesh"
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
    """A text section without blank lines."""
    return re.sub(rb"\n\s*\n", b"\n", body).strip() + b"\n"


def _check_line_counts(sections: Sections) -> None:
    """Gmsh itself would skip the lines beyond the number that a section announces."""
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


def _needs_converting(sections: Sections) -> str:
    """Why we cannot read these sections as they are, if we cannot."""
    bodies = dict(sections)
    version = bodies.get(b"MeshFormat", b"1 0").split()[0]
    if not version.startswith(b"2") and version != b"4.1":
        return f"it is in version {version.decode()} of Gmsh's format"
    if b"PartitionedEntities" in bodies:
        return "it is partitioned"
    if b"Nodes" not in bodies or len(bodies) < len(sections):
        return "it does not have exactly one $Nodes and one $Elements section"
    return "it is big-endian" * (b"\0\0\0\1" in bodies[b"MeshFormat"])


def _read_sections(bodies: dict[bytes, bytes]) -> Contents:
    version, mode, width = [*bodies[b"MeshFormat"].split(), b"8"][:3]
    old, binary, entities = version.startswith(b"2"), mode == b"1", {}

    def cursor(name: str) -> msh_tables.Cursor:
        return msh_tables.Cursor(name, bodies[name.encode()], binary, int(width))

    if old:
        labels, points = msh_tables.nodes_2(bodies[b"Nodes"], binary)
        elements = msh_tables.elements_2(bodies[b"Elements"], binary)
    else:
        labels, points = msh_tables.nodes_4(cursor("Nodes"))
        elements = msh_tables.elements_4(cursor("Elements"))
        entities = msh_tables.entities_4(cursor("Entities")) if b"Entities" in bodies else {}
    contents, order = Contents(points), np.argsort(labels)
    labels = labels[order]
    if (labels[1:] == labels[:-1]).any():
        raise ValueError("it uses one label for two nodes")
    names = _names(bodies.get(b"PhysicalNames", b""), contents.notes)
    for kind, tags, rows in elements:
        found, shape = np.searchsorted(labels, rows), shapes.shape_of(kind)
        if (found == len(labels)).any() or (labels[found] != rows).any():
            raise ValueError("an element refers to a node that the file does not have")
        assert shape is not None
        contents.add_elements(kind, order[found])
        for tag, members in split_by(tags, order[found]):
            # A sign gives an orientation, and 0 stands for no group.
            for number in map(abs, [tag] if old else entities.get((shape.dimension, tag), [])):
                if number:
                    contents.add_members(
                        kind, members, number, names.get((shape.dimension, number))
                    )
    if old and names and not contents.groups:
        contents.notes.append(
            "it names groups, but no element is in one: in version 2 of Gmsh's format, the option "
            "Mesh.SaveAll discards them"
        )
    _note_missing_cells(contents, max((d for d, _ in [*entities, *names]), default=0), old)
    return contents


def _note_missing_cells(contents: Contents, modelled: int, old: bool) -> None:
    """Once a model has a physical group, Gmsh saves only the elements that are in one."""
    dimension = contents.dimension
    if not contents.groups or dimension not in (1, 2):
        return
    # Version 2 does not list the model's entities. Lines that span a plane are most likely its rim.
    planar = (
        old and dimension == 1 and np.linalg.matrix_rank(contents.points - contents.points[0]) == 2
    )
    if modelled > dimension or planar:
        held, missing = (("curves", "surface"), ("surfaces", "volume"))[dimension - 1]
        contents.notes.append(
            f"it holds only {held}, because no {missing} is in a physical group or none was "
            f"meshed. Unless that is meant, put each {missing} into a group"
        )


def _names(body: bytes, notes: list[str]) -> dict[tuple[int, int], str]:
    """The names of the physical groups, by dimension and number."""
    names = {}
    for line in body.strip().splitlines()[1:]:
        # A quoted name ends at its last quote. libMesh writes a word after that.
        match = re.fullmatch(rb'\s*(\d)\s+-?(\d+)\s+(?:"(.*)"[^"]*|"?(.*?)"?\s*)', line)
        if match is None:
            raise ValueError(f"{line!r} in $PhysicalNames is not a dimension, number and name")
        names[int(match[1]), int(match[2])] = access.decode_name(match[3] or match[4] or b"", notes)
    return names


def _convert(sections: Sections, cause: str) -> bytes:
    """Have Gmsh write the mesh again as a plain 4.1 file.

    Gmsh runs any text that it does not take for a mesh as a script, and also a `.opt` file beside
    the one it opens. So it sees only a copy of the mesh sections, alone in a folder. It gets a
    process of its own, where it can neither crash this rank nor disturb the caller's Gmsh models.
    """
    module = importlib.util.find_spec("gmsh")
    if module is None or module.origin is None:
        raise ValueError(
            f"{cause}. If Gmsh opens it, save it unpartitioned in version 4.1, or "
            "run `pip install gmsh` to have it converted as it is read"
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
