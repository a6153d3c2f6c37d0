"""Pictures of several functions side by side. Only rank 0 draws, or loads matplotlib."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

import bpeg_dolfinx as bpeg
from toolbox import console
from toolbox.measures import extremes

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

Panels = dict[str, bpeg.Samples]
Bounds = tuple[float | None, float | None]


def collect(functions: Mapping[str, fem.Function], *, ranges: bool = True) -> Panels:
    """The functions by their titles on rank 0, and nothing on the others. Collective.

    Args:
        functions: P1 or DG1. In 3D, the cut through the middle across z is taken.
        ranges: Add the range over the whole mesh to each title.
    """
    panels = {}
    for title, u in functions.items():
        samples, (low, high) = bpeg.gather(u, normal=2), extremes(u)
        if samples is not None:
            caption = f"{title}\nfrom {low + 0.0:.3g} to {high:.3g}" if ranges else title
            panels[caption] = samples
    return panels


def save(path: Path, size: tuple[float, float], draw: Callable[["Figure"], object]) -> None:
    """Let `draw` fill a figure of `size` inches, and save it. Collective."""

    def writer() -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
        draw(figure)
        figure.savefig(path, dpi=120, bbox_inches="tight")

    console.write(path, writer)


def maps(figure: "FigureBase", panels: Panels, bounds: Bounds, label: str = "u") -> None:
    """A row of colour maps on one scale. Values beyond the bounds are magenta and red."""
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, samples) in zip(row, panels.items(), strict=True):
        colours = bpeg.draw(axes, samples, bounds=bounds, alongside=panels.values())
        axes.set(xlabel="", ylabel="", xticks=[], yticks=[])
        axes.set_title(title, fontsize=11)
    figure.colorbar(colours, cax=row[-1].inset_axes((1.04, 0, 0.05, 1)), label=label)


def surfaces(figure: "FigureBase", panels: Panels, bounds: Bounds) -> None:
    """A row of surfaces on one scale, cut open along the middle so that the inside shows."""
    row = figure.subplots(1, len(panels), squeeze=False, subplot_kw={"projection": "3d"})[0]
    for axes, (title, samples) in zip(row, panels.items(), strict=True):
        y = samples.points[..., 1]
        half = samples.select(y.max(axis=1) > np.mean(y) + 1e-9)
        colours = bpeg.draw(axes, half, bounds=bounds, alongside=panels.values())
        axes.view_init(elev=24, azim=-68)
        axes.set_title(title, y=0.92)
    figure.colorbar(colours, ax=row, label="u", shrink=0.6)
