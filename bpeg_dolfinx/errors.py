"""The package's own exceptions and warnings."""

import contextlib
import warnings
from collections.abc import Iterable
from pathlib import Path
from textwrap import shorten

_OUR_FRAMES = (f"{Path(__file__).parent}/", contextlib.__file__.removesuffix("y"))


class ConvergenceError(RuntimeError):
    """An iteration did not converge. The message says which, and what to try.

    Attributes:
        history: The error measure of the failed iteration, one value a step.
    """

    def __init__(self, message: str, history: Iterable[float] = ()) -> None:
        super().__init__(message)
        self.history = [float(value) for value in history]


class MissingFileError(FileNotFoundError, ValueError):
    """A missing file, which is bad input like any other."""


class BoundsWarning(UserWarning):
    """The data drives the solution through a bound, so the limiter is changing the physics."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=_OUR_FRAMES)


def brief(value: object) -> str:
    """Text that fits into a message, however long a UFL expression or an array may print."""
    return shorten(str(value)[:2000], 200, placeholder=" ...")


def blamed(name: str, error: Exception, hint: str = "") -> Exception:
    """The error of a user's function, as a `ValueError` too, with the argument's name."""
    return _rebuilt(type(error), f"{name} raised {type(error).__name__}: {brief(error)}{hint}")


def _rebuilt(kind: type[Exception], message: str) -> Exception:
    try:
        return _also_value_error(kind)(message)
    except TypeError:
        return ValueError(message)


def _also_value_error(kind: type[Exception]) -> type[Exception]:
    """A program that catches its own function's exception goes on catching it."""
    fields = {
        "__init__": Exception.__init__,
        "__str__": lambda self: self.args[0],
        "__reduce__": lambda self: (_rebuilt, (kind, self.args[0])),
    }
    bases = (kind,) if issubclass(kind, ValueError) else (kind, ValueError)
    return type(kind.__name__, bases, fields)
