"""Guarded access to text, to meshio and to HDF5."""

import codecs
import io
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

NO_LAST_NEWLINE = (
    "its last line has no line ending, and the format has no end mark, so it may be truncated"
)


def read_bytes(path: Path) -> bytes:
    """A file without its byte-order mark, in UTF-8 if the mark said UTF-16, and with lines."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    if b"\n" not in data:  # Even the binary forms have a line feed in their headers
        data = data.replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8)


def decode_name(name: bytes, notes: list[str]) -> str:
    """A group's name, with a note if its encoding had to be guessed."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        guess = name.decode("cp1252", errors="replace")
        notes.append(f"the name {name!r} is not UTF-8, and was read as Windows-1252: {guess!r}")
        return guess


def numbers(text: str | bytes, dtype: type = np.float64) -> NDArray:
    """The numbers in a text, separated by white space."""
    # NumPy makes up a number when it is given nothing but white space.
    try:
        return np.fromstring(text, dtype=dtype, sep=" ") if text.strip() else np.empty(0, dtype)
    except ValueError:
        raise ValueError(
            "it is truncated, or has something else where a number should be"
        ) from None


def lines_of_numbers(text: bytes, dtype: type = np.float64) -> tuple[NDArray, NDArray]:
    """The numbers in a text, and how many there are on each line that has any."""
    characters = np.frombuffer(b" " + text, np.uint8)
    starts = np.flatnonzero((characters[:-1] <= 32) & (characters[1:] > 32))
    ends = np.searchsorted(starts, np.flatnonzero(characters[1:] == 10))
    lengths, values = np.diff(ends, prepend=0, append=len(starts)), numbers(text, dtype)
    if len(values) != len(starts):
        raise ValueError("it has numbers that run into each other")
    return values, lengths[lengths > 0]


def runs(data: NDArray, lead: int, width_of: Callable[[list[int]], int]) -> Iterator[NDArray]:
    """Records whose first `lead` numbers give their width, as blocks of rows that begin alike."""
    ahead = 1
    while len(data):
        width = width_of(data[:lead].tolist()) if len(data) >= lead else lead
        if not lead <= width <= len(data):
            raise ValueError("it is truncated: a list of elements ends in the middle of one")
        # Looking only so far ahead keeps the cost linear when the types alternate.
        rows = data[: min(len(data) // width, ahead) * width].reshape(-1, width)
        same = (rows[:, :lead] == rows[0, :lead]).all(axis=1)
        count = len(rows) if same.all() else int(same.argmin())
        yield rows[:count]
        data, ahead = data[count * width :], 4 * count


def check_stored(name: str, dataset: Any) -> None:
    """Refuse an HDF5 dataset that is far larger than the best compression could explain."""
    if hasattr(dataset, "nbytes") and dataset.nbytes > 1e6 + 2000 * dataset.id.get_storage_size():
        raise ValueError(f"its dataset {name!r} announces far more values than it holds")


@contextmanager
def open_dataset(path: Path, key: str) -> Iterator[Any]:
    """A dataset of an HDF5 file, even one that this process or another has open."""
    h5py = import_h5py()
    with ExitStack() as stack:
        try:
            dataset = stack.enter_context(h5py.File(path, "r"))[key]
        except OSError:
            # Given a stream, HDF5 minds no lock, but takes that stream for any file linked to.
            file = stack.enter_context(h5py.File(stack.enter_context(path.open("rb")), "r"))
            dataset = file.get(key)
            if dataset is None or dataset.is_virtual or dataset.id.fileno != file.id.fileno:
                raise
        yield dataset


@contextmanager
def scratch_copy(data: bytes, suffix: str) -> Iterator[Path]:
    """A file alone in a temporary folder: meshio's readers need a real file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"mesh{suffix}"
        path.write_bytes(data)
        yield path


def run_meshio(reader: Callable[[str], Any], path: Path) -> tuple[Any, str]:
    """Call the reader of one format, since `meshio.read` ends the process on a bad file.

    Returns:
        The `meshio.Mesh`, and the complaints that meshio would have printed.
    """
    printed = io.StringIO()
    try:
        with redirect_stderr(printed):
            mesh = reader(str(path))
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}".removesuffix(": ")
        raise ValueError(
            "it is truncated, or not in the format of its suffix, or uses a part of that format "
            f"which meshio does not read (meshio: {cause})"
        ) from error
    return mesh, " ".join(printed.getvalue().split())


def import_h5py() -> ModuleType:
    """h5py, which is imported only when a file needs it."""
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            "its data is in HDF5, which needs h5py: run `pip install h5py`"
        ) from error
    return h5py
