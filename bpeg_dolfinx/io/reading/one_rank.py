"""Reading a mesh file on one rank. Whatever goes wrong, the error names the file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bpeg_dolfinx.errors import MissingFileError
from bpeg_dolfinx.io.reading.checked_mesh import CheckedMesh, build
from bpeg_dolfinx.io.reading.formats import (
    abaqus,
    foreign,
    med,
    medit,
    msh,
    vtk_legacy,
    vtk_xml,
    xdmf,
)
from bpeg_dolfinx.io.reading.formats.contents import Contents
from bpeg_dolfinx.io.reading.formats.facet_file import add_facets

_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": msh.read,
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".vtu", ".vtp", ".pvtu", ".pvtp", ".pvd"), vtk_xml.read),
    ".vtk": vtk_legacy.read,
    ".mesh": medit.read_text,
    ".meshb": medit.read_binary,
    ".med": med.read,
    ".inp": abaqus.read,
}


def read_file(path: Path, facets: Path | None) -> CheckedMesh:
    """The mesh, with the groups of `facets` too."""
    with _naming("mesh", path):
        contents = _reader(path.expanduser())(path.expanduser())
    if facets is not None:
        with _naming("facets", facets):
            reader, other = _reader(facets.expanduser()), facets.expanduser()
            marked = xdmf.read(other, contents.points) if reader is xdmf.read else reader(other)
            # That it holds no more than facets is no surprise.
            marked.notes = [note for note in marked.notes if not note.startswith("it holds only")]
            add_facets(contents, marked, facets.stem)
    with _naming("mesh", path):
        return build(contents)


def _reader(path: Path) -> Callable[[Path], Contents]:
    if not path.exists():
        raise FileNotFoundError("the path does not exist")
    if not path.is_file():
        raise ValueError("the path is not a file")
    if path.suffix.lower() not in _READERS:
        advice = foreign.advice(path)
        raise ValueError(
            f"its suffix is not one of {', '.join(_READERS)}{'. ' * bool(advice)}{advice}"
        )
    if path.stat().st_size == 0:
        raise ValueError("it is empty")
    return _READERS[path.suffix.lower()]


@contextmanager
def _naming(role: str, path: Path) -> Iterator[None]:
    prefix = f"Cannot read the {role} file '{path}'"
    try:
        yield
    except FileNotFoundError as error:
        raise MissingFileError(f"{prefix}: {error}.") from None
    except ImportError as error:
        raise ImportError(f"{prefix}: {error}.") from error
    except (ValueError, OSError) as error:
        raise ValueError(f"{prefix}: {error}.") from error
    except MemoryError:
        raise ValueError(
            f"{prefix}: it needs more memory than there is. If it is small, one of its counts is "
            "wrong."
        ) from None
    except Exception as error:
        raise ValueError(
            f"{prefix}: it is truncated, or holds something that we do not expect of its format "
            f"({type(error).__name__}: {error})."
        ) from error
