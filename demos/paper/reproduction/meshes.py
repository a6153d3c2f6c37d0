"""The paper's meshes of (-1, 1) x (0, 1): three from files, and two from Netgen if it is there."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from toolbox.console import say

from reproduction import DATA, FOLDER

CELLS = (496, 1984, 7936, 31744, 126976)
COMMITTED = 3

Arrays = tuple[np.ndarray, np.ndarray]


def paper_meshes(levels: int) -> list[mesh.Mesh]:
    """The coarsest `levels` meshes; if some cannot be made, it says so. Collective."""
    comm = MPI.COMM_WORLD
    arrays: list[Arrays] = []
    if comm.rank == 0:
        arrays = [_load(DATA, cells) for cells in CELLS[: min(levels, COMMITTED)]]
        if levels > COMMITTED:
            arrays += _regenerated(CELLS[COMMITTED:levels])
    count = comm.bcast(len(arrays))
    nothing = np.zeros((0, 2)), np.zeros((0, 3))
    return [_distribute(comm, *(arrays[i] if arrays else nothing)) for i in range(count)]


def _load(folder: Path, cells: int) -> Arrays:
    with np.load(folder / f"smooth_{cells}.npz") as file:
        return file["x"], file["cells"]


def _regenerated(sizes: tuple[int, ...]) -> list[Arrays]:
    with TemporaryDirectory() as name:
        # A process of its own keeps NGSolve's BLAS and threads apart from PETSc's.
        command = [sys.executable, str(FOLDER / "netgen_meshes.py"), "--output", name]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            reason = result.stderr.strip().rpartition("\n")[2] or "NGSolve failed"
        elif not _agrees(Path(name)):
            reason = "this version of Netgen makes other meshes"
        else:
            return [_load(Path(name), cells) for cells in sizes]
    say(
        f"SKIPPED: the meshes of {' and '.join(map(str, sizes))} cells ({reason}).\n"
        'They need the optional extra: pip install -e ".[paper]"'
    )
    return []


def _agrees(folder: Path) -> bool:
    """Whether the finest committed mesh has come out the same."""
    size = CELLS[COMMITTED - 1]
    if not (folder / f"smooth_{size}.npz").exists():
        return False
    (x, cells), (known_x, known_cells) = _load(folder, size), _load(DATA, size)
    return np.array_equal(cells, known_cells) and np.allclose(x, known_x, rtol=0, atol=1e-9)


def _distribute(comm: MPI.Comm, x: np.ndarray, cells: np.ndarray) -> mesh.Mesh:
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells.astype(np.int64), element, x, partitioner=partitioner)
