"""Writes functions for ParaView, in the format that the path's suffix names."""

from collections.abc import Mapping
from typing import Any

from dolfinx import fem

from bpeg_dolfinx.io.files import PathLike, shared_path
from bpeg_dolfinx.io.output.pvd import Collection
from bpeg_dolfinx.io.output.vtx import write_bp
from bpeg_dolfinx.topology.spaces import spaces_of


def fields_of(result: Any, *, flux: bool) -> dict[str, fem.Function]:
    """A solution's `u`, or each unknown of a system under its name, and perhaps their fluxes."""
    if not isinstance(result, Mapping):
        if not isinstance(getattr(result, "u", None), fem.Function):
            raise TypeError(f"solution must be a Solution, not {type(result).__name__}.")
        return {"u": result.u} | ({"flux": result.flux} if flux else {})
    on_mesh = {unknown: part for unknown, part in result.items() if not hasattr(part, "value")}
    fields = {str(unknown): fields_of(part, flux=False)["u"] for unknown, part in on_mesh.items()}
    for unknown in [unknown for unknown in result if unknown not in on_mesh]:
        # A tank's value stands in every cell.
        spaces = spaces_of(unknown.mesh)
        fields[str(unknown)] = spaces.function(spaces.dg0, "tank", result[unknown].value)
    for unknown, part in on_mesh.items() if flux else ():
        name = f"{unknown} flux"
        while name in fields:
            name += "_"
        fields[name] = part.flux
    return fields


def write_fields(path: PathLike, fields: Mapping[str, fem.Function], t: float = 0.0) -> None:
    """Write functions on one mesh, replacing earlier output at that path. Collective.

    Args:
        path: Ends in `.pvd` or `.bp`. Missing folders are created.
        fields: Scalar or vector functions, at most linear in each cell, by their names in the
            file. DG0 functions become cell data, the others point data that keeps its jumps.
        t: The time that ParaView shows.

    Raises:
        ValueError: The suffix is unknown, or the path cannot be written (then also an OSError).
    """
    meshes = [u.function_space.mesh for u in fields.values()]
    if not meshes or any(mesh is not meshes[0] for mesh in meshes):
        raise ValueError("fields must hold at least one function, and all on the same mesh.")
    target = shared_path(meshes[0].comm, path, (".pvd", ".bp"))
    if target.suffix == ".pvd":
        Collection(target).append(fields, float(t))
    else:
        write_bp(target, fields, float(t))
