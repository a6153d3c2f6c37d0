"""A command line that speaks once, however many ranks run it."""

import argparse
import io
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

from mpi4py import MPI

from bpeg_dolfinx import ConvergenceError


class _Help(argparse.RawDescriptionHelpFormatter):
    """Keeps the layout of the formulas, and shows the defaults that are values."""

    def _get_help_string(self, action: argparse.Action) -> str | None:
        if action.default in (None, argparse.SUPPRESS):
            return action.help
        return f"{action.help} (default: %(default)s)"


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that has `--output` already."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=_Help, allow_abbrev=False
    )
    parser.add_argument("--output", type=Path, default="results", help="folder to write to")
    return parser


def parse(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Parse on every rank, so that all stop at a mistake, but let only rank 0 say so."""
    with ExitStack() as stack:
        if MPI.COMM_WORLD.rank > 0:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        return parser.parse_args(argv)


def count(text: str) -> int:
    """The type of a flag that takes a positive integer."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def say(text: object = "") -> None:
    """Print on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def on_rank_0[T](task: Callable[[], T]) -> T:
    """Run `task` on rank 0 alone. Every rank gets its result, or raises. Collective."""
    comm = MPI.COMM_WORLD
    if comm.rank > 0:
        result, failure = comm.bcast(None)
        if failure is not None:
            raise failure
        return result
    try:
        result = task()
    except BaseException as error:
        # Not every error can be pickled. `run` ends quietly on a ValueError.
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        comm.bcast((None, kind(f"On rank 0: {error}")))
        raise
    comm.bcast((result, None))
    return result


def write(path: Path, writer: Callable[[], object]) -> None:
    """Make the folder of `path`, and call `writer`, on rank 0 alone. Collective."""

    def task() -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            writer()
        except OSError as error:
            raise ValueError(f"Cannot write to path '{path}': {error}") from error

    on_rank_0(task)


def run(main: Callable[[Sequence[str]], object]) -> None:
    """Run a demo, and end with one message, not a traceback a rank, if the solver gives up."""
    try:
        main(sys.argv[1:])
    except (ConvergenceError, ValueError) as error:
        # The package raises these on every rank, so rank 0 can speak for all.
        sys.exit(f"{type(error).__name__}: {error}" if MPI.COMM_WORLD.rank == 0 else 1)
