"""The command line, tables and plots of the paper's demos. Only rank 0 prints or writes."""

import argparse
import csv
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from toolbox import console, figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Row = dict[str, Any]
Table = list[Row]
"""One run a row. The paper's value of a column `name` is in `paper_name`."""

Main = Callable[[Sequence[str]], dict[str, Table]]


def arguments(description: str | None, argv: Sequence[str]) -> argparse.Namespace:
    """`levels` and `output`."""
    parser = console.make_parser(description)
    parser.set_defaults(output=Path("results/paper"))
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument(
        "--levels", type=int, choices=range(1, 6), default=3, help="how many meshes"
    )
    choice.add_argument("--all", action="store_true", default=None, help="all five meshes")
    args = console.parse(parser, argv)
    args.levels = 5 if args.all else args.levels
    return args


def run(main: Main) -> None:
    """Run a demo as a script, which can reach the toolbox only through this package."""
    console.run(main)


def with_rates(series: Table, *names: str) -> Table:
    """Put `name_rate` behind each named column: the `p` of `h^p`, as `h` halves from row to row."""
    rated = []
    for before, row in pairwise([{}, *series]):
        new: Row = {}
        for name, value in row.items():
            new[name] = value
            if name in names:
                new[f"{name}_rate"] = math.log2(before[name] / value) if before else None
        rated.append(new)
    return rated


def select(table: Table, **wanted: object) -> Table:
    """The rows that have these values."""
    return [row for row in table if wanted.items() <= row.items()]


def show(path: Path, title: str, table: Table) -> Table:
    """Print the table, write it with all digits as CSV, and return it. Collective."""
    names = list(table[0])
    # A name is broken over two lines at its last underscore, to keep the columns narrow.
    heads = [[name.rpartition("_")[i].replace("_", " ") for name in names] for i in (0, 2)]
    lines = [*heads, *([_text(name, row[name]) for name in names] for row in table)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    body = "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
    console.say(f"\n{title}\n{body}\nWrote {path}")

    def write_csv() -> None:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, names)
            writer.writeheader()
            writer.writerows(table)

    console.write(path, write_csv)
    return table


def _text(name: str, value: object) -> str:
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if name in ("eps", "gamma", "inner_tol"):
        return f"{value:g}"
    if name.endswith("_rate"):
        return f"{value:.2f}"
    return f"{value:.1e}" if name.endswith("_off") else f"{value:.3e}"


def plot(
    path: Path,
    panels: Mapping[str, tuple[str, Mapping[str, Table]]],
    *,
    x: str = "cells",
    counts: bool = False,
) -> None:
    """Draw our values as lines and the paper's as dotted lines with rings. Collective.

    Args:
        path: The picture.
        panels: By title, the column to draw and its series by label.
        x: The column along the horizontal axis.
        counts: The values are small integers, which get a linear axis.
    """

    def draw(figure: "Figure") -> None:
        row = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (title, (name, series)) in zip(row, panels.items(), strict=True):
            axes.set(title=title, xlabel=x, xscale="log", yscale="linear" if counts else "log")
            _curves(axes, x, name, series)
            if counts:
                axes.set_ylim(bottom=0)
                axes.locator_params(axis="y", integer=True)
        row[0].plot([], [], "k.-", label="ours")
        row[0].plot([], [], "ko:", fillstyle="none", label="paper")
        handles, labels = row[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)

    figures.save(path, (max(3.1 * len(panels), 7.5), 3.4), draw)
    console.say(f"Wrote {path}")


def _curves(axes: "Axes", x: str, name: str, series: Mapping[str, Table]) -> None:
    for label, rows in series.items():
        at = [row[x] for row in rows]
        (line,) = axes.plot(at, [row[name] for row in rows], ".-", label=label)
        if f"paper_{name}" in rows[0]:
            values = [row[f"paper_{name}"] for row in rows]
            axes.plot(at, values, "o:", color=line.get_color(), fillstyle="none")
    if x == "n":
        # Too few decades for the usual ticks of a logarithmic axis.
        axes.set_xticks(at, [str(n) for n in at])
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
