"""Compiled code in a cache that any processes on any hosts may share.

There is no lock, because nothing tells that of a killed process from that of a slow one. Whoever
misses a library builds it in a folder of its own, and adds it to the cache in one step.
"""

import ctypes
import os
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from zlib import crc32

from mpi4py import MPI

import cffi
import ufl
from dolfinx import fem
from ffcx.codegeneration import get_include_path, jit
from ffcx.compiler import compile_ufl_objects

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.parallel.collective import anywhere, together

UNROUNDED = {"table_rtol": 1e-14, "table_atol": 1e-14}
"""FFCx would round basis values within 1e-6 of 1, and so read data just outside the cell."""

_FLAGS = ("-std=c17", "-D_DEFAULT_SOURCE", "-Werror=implicit-function-declaration")
"""For forms. Strict C hides the Bessel functions, and would take them to return an integer."""

_private: dict[Path, tempfile.TemporaryDirectory[str]] = {}
"""The stand-in, until this process ends, for each cache that could not be written."""

_complaints: list[str] = []


def compiled[T](comm: MPI.Comm, make: Callable[[dict[str, float]], T]) -> T:
    """`make(form compiler options)`, with our cache in place of FFCx's. Collective."""
    # Only FFCx knows a form's name, and it has no option to do without its lock.
    vars(jit).update(_OUR_STEPS)
    try:
        result = make(dict(UNROUNDED))
    finally:
        vars(jit).update(_FFCX_STEPS)
    warn_of_cache(comm)
    return result


def compiled_form(comm: MPI.Comm, form: ufl.Form, maps: Sequence[object]) -> fem.Form:
    """With these entity maps. Collective."""
    return compiled(
        comm, lambda given: fem.form(form, form_compiler_options=given, entity_maps=maps)
    )


def cached(folder: Path, name: str, build: Callable[[Path], Path]) -> Path:
    """A library in the cache. If it is missing, `build` makes it in the folder that it is given."""
    if found := _find(folder, name):
        return found
    with tempfile.TemporaryDirectory() as workshop:
        built = build(Path(workshop))
        if folder not in _private:
            try:
                return _add(built, _path(folder, name))
            except OSError as error:
                _private[folder] = tempfile.TemporaryDirectory()
                _complaints.append(
                    f"Cannot keep compiled code in '{folder}' ({error.strerror}), so every run "
                    "compiles it anew. Set XDG_CACHE_HOME to a folder that you can write to"
                )
        return _add(built, _path(Path(_private[folder].name), name))


def warn_of_cache(comm: MPI.Comm) -> None:
    """Warn on all ranks, once, if any has found that it cannot write to the cache. Collective."""
    if anywhere(comm, len(_complaints)):
        complaint = next(texts[0] for texts in comm.allgather(_complaints) if texts)
        _complaints.clear()
        with together(comm):  # A filter can turn a warning into an error on some ranks only.
            warn(complaint, RuntimeWarning)


def _path(folder: Path, name: str) -> Path:
    """FFCx's name for a form does not depend on our flags, so the file's has to."""
    return folder / f"libbpeg_{name.removeprefix('libffcx_')}_{crc32(repr(_FLAGS).encode()):x}.so"


def _find(folder: Path, name: str) -> Path | None:
    folders = [folder, *([Path(_private[folder].name)] if folder in _private else [])]
    return next(filter(os.path.exists, (_path(place, name) for place in folders)), None)


def _add(built: Path, target: Path) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, ignore_cleanup_errors=True) as folder:
        draft = Path(shutil.copy(built, folder))
        with draft.open("r+b") as stream:
            os.fsync(stream.fileno())
        # The first one stays: on a network, replacing it would crash a process that runs it.
        try:
            os.link(draft, target)
        except FileExistsError:
            pass
        except OSError:  # The file system has no hard links
            draft.replace(target)
    return target


def compiler() -> list[str]:
    """The command that makes a shared library, with the compiler that Python would use."""
    given = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return [*shlex.split(given), "-shared", "-fPIC"]


def build_library(source: str, flags: Sequence[str], folder: Path) -> Path:
    """Compile this C code in the folder."""
    (path := folder / "source.c").write_text(source)
    command = [*compiler(), "-o", str(folder / "built.so"), str(path), *flags]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        detail = getattr(error, "stderr", error)
        raise RuntimeError(f"A C compiler is needed, and {command[0]} failed: {detail}") from None
    return folder / "built.so"


def _compile(
    _: str, objects: list, names: list[str], name: str, options: dict, folder: Path,
    flags: list[str], verbose: bool, debug: bool, libraries: list[str] | None, **others: object,
) -> None:  # fmt: skip
    """A plain library, which is made sooner than FFCx's extension module."""

    def build(workshop: Path) -> Path:
        source = compile_ufl_objects(objects, namespace=name, options=options)[0][1]
        given = [*_FLAGS, f"-I{get_include_path()}", *flags, *["-g"] * bool(debug)]
        linked = [f"-l{n}" for n in (*(libraries or ()), "m")]
        return build_library(source, [*given, *linked], workshop)

    cached(folder, name, build)


def _load(folder: Path, name: str, names: list[str]) -> tuple[list, SimpleNamespace]:
    library, ffi = ctypes.CDLL(str(_find(folder, name))), _declarations()
    kind = "ufcx_form *" if "_forms_" in name else "ufcx_expression *"
    places = (ctypes.addressof(ctypes.c_char.in_dll(library, symbol)) for symbol in names)
    return [ffi.cast(kind, place)[0] for place in places], SimpleNamespace(ffi=ffi, __name__=name)


@cache
def _declarations() -> cffi.FFI:
    parts = jit.UFC_INTEGRAL_DECL, jit.UFC_FORM_DECL, jit.UFC_EXPRESSION_DECL
    (ffi := cffi.FFI()).cdef(jit.UFC_HEADER_DECL.format("float64") + "".join(parts))
    return ffi


_OUR_STEPS = {
    "get_cached_module": lambda *_: (None, None),
    "_compile_objects": _compile,
    "_load_objects": _load,
}
_FFCX_STEPS = {step: getattr(jit, step) for step in _OUR_STEPS}
