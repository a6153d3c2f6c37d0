"""The `.bp` format: a folder written by ADIOS2 through DOLFINx's `VTXWriter`."""

import re
import shutil
from collections.abc import Mapping
from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem

from bpeg_dolfinx.io.files import draft_of, make_room, writing
from bpeg_dolfinx.io.output.corners import cell_values, owned_cells
from bpeg_dolfinx.parallel.collective import total

# Coordinates, connectivity and numbering take under this many bytes for each corner of a cell.
_MESH_BYTES = 48


def write_bp(path: Path, fields: Mapping[str, fem.Function], t: float) -> None:
    """Write one step, replacing an earlier `.bp` folder only once it is complete. Collective."""
    if not dolfinx.has_adios2:
        raise ValueError(f"This DOLFINx has no ADIOS2 to write path '{path}' with: use .pvd.")
    copies = _without_ghosts(fields)
    mesh = copies[0].function_space.mesh
    comm = mesh.comm
    sizes = [u.x.array.nbytes for u in copies]
    needed = total(comm, [*sizes, _MESH_BYTES * owned_cells(mesh) * mesh.ufl_cell().num_vertices])
    draft = draft_of(path)
    with writing(comm, path):
        if comm.rank == 0:
            # Replacing a folder deletes all that is in it, so it must be one that ADIOS2 wrote.
            make_room(path, is_folder=(path / "md.idx").is_file())
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
    try:
        # ADIOS2 can hang if only some ranks fail, so each first shows that it can write here.
        with writing(comm, path):
            probe = draft / f"rank{comm.rank}"
            probe.write_bytes(b"\0")
            probe.unlink()
            if shutil.disk_usage(draft).free < needed:
                raise OSError(f"no space left for its {needed / 1e6:.3g} MB")
        failure = None
        try:
            with dolfinx.io.VTXWriter(comm, draft, copies) as writer:
                writer.write(t)
        except (RuntimeError, ValueError, OSError) as error:
            # ADIOS2 colours its messages with terminal escapes.
            failure = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split())
        with writing(comm, path):
            if failure is not None:
                raise OSError(failure)
        with writing(comm, path):
            if comm.rank == 0:
                _swap(draft, path)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _without_ghosts(fields: Mapping[str, fem.Function]) -> list[fem.Function]:
    """DG1 and DG0 copies on the owned cells alone. Collective.

    `VTXWriter` would write ghost cells unmarked, and cannot mix P1 with DG1.
    """
    mesh = next(iter(fields.values())).function_space.mesh
    cells = np.arange(owned_cells(mesh), dtype=np.int32)
    owned, to_parent, *_ = dolfinx.mesh.create_submesh(mesh, mesh.topology.dim, cells)
    parents = to_parent.sub_topology_to_topology(cells, inverse=False)
    copies = []
    for name, u in fields.items():
        values = cell_values(u)
        space = fem.functionspace(owned, ("DG", int(values.shape[1] > 1), values.shape[2:]))
        copy = fem.Function(space, name=name, dtype=mesh.geometry.x.dtype)
        copy.x.array.reshape(-1, *values.shape[2:])[space.dofmap.list] = values[parents]
        copies.append(copy)
    return copies


def _swap(draft: Path, path: Path) -> None:
    """Put the draft in place. One rename cannot replace a folder, so the old one steps aside."""
    old = path.with_name(f".{path.stem}.old{path.suffix}")
    if path.is_symlink() or path.is_file():
        path.unlink()
    elif path.exists():
        shutil.rmtree(old, ignore_errors=True)
        path.rename(old)
    draft.rename(path)
    shutil.rmtree(old, ignore_errors=True)
