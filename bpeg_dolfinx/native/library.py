"""Compiling `kernels.c` once, with the compiler and into the cache that the forms use."""

import hashlib
import platform
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import _cffi_backend
import cffi
import numpy as np
from dolfinx import jit

from bpeg_dolfinx.parallel.collective import together
from bpeg_dolfinx.parallel.compiling import build_library, cached, compiler, warn_of_cache

_SOURCE = Path(__file__).with_name("kernels.c")
_FLAGS = ("-O2",)
_FFI = cffi.FFI()
_DTYPES = {"double": "f8", "int32_t": "i4", "int64_t": "i8", "int8_t": "i1", "uint8_t": "?"}


@cache
def _library() -> Any:
    source = _SOURCE.read_text()
    key = hashlib.sha1(repr([source, platform.machine(), compiler(), _FLAGS]).encode()).hexdigest()
    path = cached(jit.get_options()["cache_dir"], key, partial(build_library, source, _FLAGS))
    declared = re.findall(r"^(typedef \w+ \w+|int \w+\([^)]*\))", source, re.MULTILINE)
    _FFI.cdef(";".join(["typedef int64_t kernel", *declared, ""]), override=True)
    return _FFI.dlopen(str(path))


def prepare(comm: MPI.Comm) -> None:
    """Let one rank compile for all that share its cache. Collective."""
    for turn in (comm.rank == 0, True):
        with together(comm):
            if turn:
                _library()
    warn_of_cache(comm)


class _Kernels:
    """The functions of `kernels.c`, as their prototypes declare them.

    A pointer is a contiguous array or `None`. A kernel may write to it, so none is converted.
    """

    def __getattr__(self, name: str) -> Callable[..., int]:
        function, to_pointer = getattr(_library(), name), _cffi_backend.from_buffer
        pointers = [
            (k, np.dtype(_DTYPES[kind.item.cname]), kind)
            for k, kind in enumerate(_FFI.typeof(function).args)
            if kind.kind == "pointer"
        ]

        def call(*arguments: Any) -> int:
            values = list(arguments)
            for k, dtype, kind in pointers:
                if (array := values[k]) is not None and array.dtype != dtype:
                    raise TypeError(f"{name} needs an array of {dtype}, not of {array.dtype}")
                values[k] = _FFI.NULL if array is None else to_pointer(kind, array, False)
            return function(*values)

        vars(self)[name] = call
        return call


kernels = _Kernels()


def address(place: object) -> int:
    """Where a contiguous array starts, or a pointer of CFFI's points."""
    pointer = _FFI.from_buffer(place) if isinstance(place, np.ndarray) else place
    return int(_FFI.cast("uintptr_t", pointer))
