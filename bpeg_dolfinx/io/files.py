"""Output paths: their checks, their errors, and replacing a file in one step."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from bpeg_dolfinx.parallel.collective import together

PathLike = str | os.PathLike[str]


class OutputError(OSError, ValueError):
    """A path cannot be written: a fault of the file system, and a bad argument too."""


def output_path(path: PathLike, suffixes: Collection[str] | None) -> Path:
    """The path, made absolute so that a later change of directory does not move it."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
    if suffixes is not None and Path(path).suffix not in suffixes:
        raise ValueError(f"path must end in {' or '.join(suffixes)}; got '{os.fspath(path)}'.")
    return Path(path).expanduser().absolute()


def shared_path(comm: MPI.Comm, path: PathLike, suffixes: Collection[str] | None) -> Path:
    """Rank 0's `output_path`, so that all ranks write to one place. Collective."""
    with together(comm):
        checked = output_path(path, suffixes)
    return comm.bcast(checked)


@contextmanager
def writing(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Like `together`, and turn a file system's error into one that names `path`. Collective."""
    with together(comm):
        try:
            yield
        except OSError as error:
            reason = error.strerror or str(error)
            if error.filename is not None and Path(error.filename) != path:
                reason += f" ('{error.filename}')"
            raise OutputError(f"Cannot write to path '{path}': {reason}.") from error


def make_room(path: Path, *, is_folder: bool = False) -> None:
    """Create the missing parents of `path`, and refuse to replace what should be left alone."""
    existing = next(parent for parent in path.parents if parent.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"'{existing}' is a file, not a folder")
    if path.is_dir() and not is_folder:
        raise IsADirectoryError("it is a folder")
    # Renaming over a file ignores its permissions.
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError("it is read-only")
    path.parent.mkdir(parents=True, exist_ok=True)


def draft_of(path: Path) -> Path:
    """Where `path` is prepared. The name is fixed so that killed runs do not pile up drafts."""
    return path.with_name(f".{path.stem}.draft{path.suffix}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which becomes `path` only if the block succeeds."""
    draft = draft_of(path)
    try:
        yield draft
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
