"""The `.pvd` format: an index of steps, each made of one `.vtu` piece a rank.

DOLFINx's `VTKFile` is not used: it writes text, includes ghost cells, and replaces its files in
place, so that an interrupted write loses the earlier ones.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

from dolfinx import fem

from bpeg_dolfinx.io.files import make_room, replacing, writing
from bpeg_dolfinx.io.output.corners import cell_values, corner_points
from bpeg_dolfinx.io.output.vtu import list_pieces, write_piece

_HEAD = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n<Collection>\n'
_TAIL = b"</Collection>\n</VTKFile>\n"
_PIECE = re.compile(r"run(\d+)_step\d+(?:\.pvtu|_rank\d+\.vtu)")
_PAGE = 4096


class Collection:
    """A `.pvd` file that is complete at every moment.

    Pieces get names that no earlier run has on disk, and enter the index only when all ranks have
    finished them. An earlier run's pieces are removed once the index no longer lists them.

    Args:
        path: The index.
        keep_until: The steps that it has up to this time stay; by default none.
    """

    def __init__(self, path: Path, keep_until: float | None = None) -> None:
        self._path, self._keep_until = path, keep_until
        self._folder = path.with_name(f"{path.stem}_data")
        self._run = 0
        self._steps = 0
        self._last_entry = b""
        self._kept: list[tuple[float, str]] = []

    def append(self, fields: Mapping[str, fem.Function], t: float) -> None:
        """Add a step; the first replaces the file. Collective."""
        mesh = next(iter(fields.values())).function_space.mesh
        comm = mesh.comm
        points = corner_points(mesh)
        arrays = {name: cell_values(u) for name, u in fields.items()}
        if self._steps == 0:
            self._start(comm)
        stem = f"run{self._run}_step{self._steps:06d}"
        piece = f"{stem}_rank{comm.rank}.vtu" if len(points) else None
        pieces = comm.gather(piece)
        entry = _entry(t, f"{self._folder.name}/{stem}.pvtu")
        try:
            with writing(comm, self._path):
                if piece is not None:
                    write_piece(self._file(piece), mesh.topology.cell_name(), points, arrays)
            with writing(comm, self._path):
                if pieces is not None:
                    with open(self._file(f"{stem}.pvtu"), "wb") as joined:
                        joined.write(list_pieces(pieces, arrays))
                    self._enter(entry)
        except Exception:
            # Give the space back: a full disk is the usual cause.
            for name in filter(None, [piece, f"{stem}.pvtu"]):
                with suppress(OSError):
                    os.unlink(self._file(name))
            raise
        self._steps += 1
        self._last_entry = entry
        if self._steps == 1:
            with writing(comm, self._path):
                if comm.rank == 0:
                    self._remove_earlier_runs()

    def _file(self, name: str) -> str:
        # Not a Path: in Python 3.12 the name of every Path stays in memory for good.
        return os.path.join(self._folder, name)

    def _start(self, comm: MPI.Comm) -> None:
        """Make the folder and number this run. Collective."""
        with writing(comm, self._path):
            if comm.rank == 0:
                make_room(self._path)
                self._kept = self._earlier_steps()
                self._folder.mkdir(exist_ok=True)
                self._run = 1 + max(self._runs_on_disk().values(), default=0)
        self._run = comm.bcast(self._run)

    def _earlier_steps(self) -> list[tuple[float, str]]:
        """The time and the file of each one that is to stay."""
        if self._keep_until is None or not self._path.exists():
            return []
        try:
            root = ElementTree.parse(self._path).getroot()
            steps = [(float(s.attrib["timestep"]), s.attrib["file"]) for s in root.iter("DataSet")]
        except (ElementTree.ParseError, KeyError, ValueError):
            root = None
        if root is None or root.get("type") != "Collection":
            raise OSError("it is no time series to append to")
        return [step for step in steps if step[0] <= self._keep_until]

    def _runs_on_disk(self) -> dict[str, int]:
        """The run that each piece belongs to. Other files in the folder are the user's."""
        matches = map(_PIECE.fullmatch, os.listdir(self._folder))
        return {match[0]: int(match[1]) for match in matches if match}

    def _remove_earlier_runs(self) -> None:
        listed = {os.path.basename(file).removesuffix(".pvtu") for _, file in self._kept}
        for name, run in self._runs_on_disk().items():
            if run != self._run and name.removesuffix(".pvtu").partition("_rank")[0] not in listed:
                (self._folder / name).unlink(missing_ok=True)

    def _enter(self, entry: bytes) -> None:
        """Add a line to the index, wholly or not at all."""
        if self._steps == 0:
            before = b"".join([_HEAD, *(_entry(*step) for step in self._kept)])
        else:
            with self._path.open("r+b", buffering=0) as index:
                size = index.seek(0, os.SEEK_END)
                ending = self._last_entry + _TAIL
                if os.pread(index.fileno(), len(ending), max(size - len(ending), 0)) != ending:
                    raise OSError("something else has changed it since the last step")
                start = size - len(_TAIL)
                # A kill can cut a write short only between two pages. Appending in place within
                # a page spares most steps a copy of the whole index.
                if start // _PAGE == (size + len(entry) - 1) // _PAGE:
                    os.pwrite(index.fileno(), entry + _TAIL, start)
                    return
            before = self._path.read_bytes()[:start]
        with replacing(self._path) as draft:
            draft.write_bytes(before + entry + _TAIL)


def _entry(t: float, file: str) -> bytes:
    return f'<DataSet timestep="{t!r}" part="0" file={quoteattr(file)}/>\n'.encode()
