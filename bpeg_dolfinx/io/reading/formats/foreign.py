"""What to tell a user whose file is in a format that we do not read."""

from pathlib import Path

_CONVERTED = {
    ".bdf": "Nastran",
    ".nas": "Nastran",
    ".su2": "SU2",
    ".xml": "legacy DOLFIN",
    ".vol": "Netgen",
    ".avs": "AVS-UCD",
    ".stl": "STL",
    ".off": "OFF",
    ".obj": "Wavefront",
    ".ply": "PLY",
}
_EXPORTED = {".mphtxt": "COMSOL", ".mphbin": "COMSOL", ".cas": "Fluent", ".unv": "I-DEAS universal"}
_STRUCTURED = (".vti", ".vtr", ".vts")

EXPORT = "Neither we nor meshio can read that: export it from its mesher in one of our formats"


def advice(path: Path) -> str:
    """A sentence or two, or nothing if we do not know the suffix."""
    suffix, convert = path.suffix.lower(), f"`meshio convert {path.name} {path.stem}.vtu`"
    if suffix in _CONVERTED:
        return f"For a {_CONVERTED[suffix]} mesh, {convert} gives the cells; check the groups"
    if suffix in _EXPORTED:
        return f"It looks like a {_EXPORTED[suffix]} file. {EXPORT}"
    if suffix in (".e", ".exo", ".ex2", ".g"):
        return (
            "It looks like an Exodus file. meshio would lose its side sets, so export it from its "
            "mesher in one of our formats"
        )
    if suffix in _STRUCTURED:
        return "It is a structured VTK grid: pass it through vtkAppendFilter, and save a .vtu"
    return {
        ".gz": "It is compressed: unpack it first",
        ".geo": "It is a Gmsh script: mesh it first",
    }.get(suffix, "")
