"""Tells PETSc's options on a command line from a demo's own flags. It does not start PETSc."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_OPTION = re.compile(r"-[A-Za-z]\w+")
_SOLVER_OPTION = re.compile(r"-(bpeg|p1|dg0|coupled|ksp|pc|mg|sub|mat)_")


class Flags(NamedTuple):
    """A command line in three parts.

    Attributes:
        own: What is left for the demo's parser.
        solver: Options of the linear solvers, as `petsc_options` takes them.
        general: All other PETSc options, as `petsc4py.init` takes them.
    """

    own: list[str]
    solver: dict[str, str | None]
    general: list[str]


def split(argv: Sequence[str]) -> Flags:
    """A word with one dash is PETSc's, and so is its value. The prefix `bpeg_` is optional."""
    flags, words = Flags([], {}, []), list(argv)
    while words:
        word = words.pop(0)
        if not _OPTION.fullmatch(word):
            flags.own.append(word)
            continue
        # A negative number is a value, though it starts with a dash.
        value = words.pop(0) if words and not re.match(r"-[-A-Za-z]", words[0]) else None
        if _SOLVER_OPTION.match(word):
            flags.solver[word[1:].removeprefix("bpeg_")] = value
        else:
            flags.general.extend([word] if value is None else [word, value])
    return flags
