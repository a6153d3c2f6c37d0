"""Compiling `kernels.c` once, with the compiler and into the cache that the forms use."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import jit

from bpeg_dolfinx.parallel.collective import together

_SOURCE = Path(__file__).with_name("kernels.c")
_TYPES = dict(
    zip("dilbm", map(np.dtype, ("float64", "int32", "int64", "int8", "bool")), strict=True)
)


@cache
def _library() -> ctypes.CDLL:
    name = hashlib.sha1(_SOURCE.read_bytes() + platform.machine().encode()).hexdigest()
    target = Path(jit.get_options()["cache_dir"]) / f"libbpeg_{name}.so"
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            draft = Path(folder) / target.name
            command = [*compiler, "-O2", "-shared", "-fPIC", "-o", str(draft), str(_SOURCE)]
            try:
                subprocess.run(command, check=True, capture_output=True, text=True)
            except (OSError, subprocess.CalledProcessError) as error:
                detail = getattr(error, "stderr", error)
                raise RuntimeError(
                    f"A C compiler is needed, and {compiler[0]} failed: {detail}"
                ) from None
            draft.replace(target)
    return ctypes.CDLL(str(target))


def prepare(comm: MPI.Comm) -> None:
    """Let one rank compile for all that share its cache. Collective."""
    for turn in (comm.rank == 0, True):
        with together(comm):
            if turn:
                _library()


def call(name: str, types: str, *arguments: np.ndarray | int | None) -> int:
    """Run a kernel. It may write to the arrays, so none is converted.

    Args:
        name: The function's.
        types: A letter for each argument: `n` for an integer, or the type of a contiguous array,
            `d` for doubles, `i` and `l` for integers of 32 and 64 bits, `b` for bytes and
            `m` for a mask.
        arguments: `None` is a null pointer.
    """
    values = list(arguments)
    for k, letter in enumerate(types):
        if letter != "n" and isinstance(value := values[k], np.ndarray):
            if value.dtype != _TYPES[letter] or not value.flags.c_contiguous:
                raise TypeError(f"{name} needs a contiguous array of {_TYPES[letter]}")
            values[k] = value.__array_interface__["data"][0]
    return int(_kernel(name, types)(*values))


@cache
def _kernel(name: str, types: str) -> Callable[..., int]:
    function = _library()[name]
    function.argtypes = [ctypes.c_int64 if letter == "n" else ctypes.c_void_p for letter in types]
    return function
