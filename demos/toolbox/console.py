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


def run(main: Callable[[Sequence[str]], object]) -> None:
    """Run a demo, and end with one message, not a traceback a rank, if the solver gives up."""
    try:
        main(sys.argv[1:])
    except (ConvergenceError, ValueError) as error:
        # The package raises these on every rank, so rank 0 can speak for all.
        sys.exit(f"{type(error).__name__}: {error}" if MPI.COMM_WORLD.rank == 0 else 1)
