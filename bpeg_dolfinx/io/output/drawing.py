"""Draws gathered samples onto matplotlib axes. Nothing here communicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from bpeg_dolfinx.io.output.samples import Samples
from bpeg_dolfinx.parallel.collective import Floats

Bounds = tuple[float | None, float | None]

_BELOW, _ABOVE = "magenta", "red"
# Differences smaller than this share of the largest value are rounding, and are not shown.
_ROUNDING = 1e-10
# Splitting triangles further than this costs time and changes no pixel.
_ENOUGH_TRIANGLES = 200_000


@dataclass(frozen=True)
class Scale:
    """The values that a picture spans. Pass one to several drawings to make them comparable.

    Attributes:
        low, high: The range of the value axis.
        bounds: The bounds on the function.
        mappable: The colours, with two of their own for values below and above the bounds.
        extend: Which of those two occur, in the words of matplotlib's colour bars.
    """

    low: float
    high: float
    bounds: Bounds
    mappable: ScalarMappable
    extend: str

    @classmethod
    def of(cls, *samples: Samples, bounds: Bounds = (None, None)) -> "Scale":
        """The scale that covers all these samples."""
        low = min(float(part.values.min()) for part in samples)
        high = max(float(part.values.max()) for part in samples)
        size = max(abs(low), abs(high))
        floor = -np.inf if bounds[0] is None else bounds[0]
        ceiling = np.inf if bounds[1] is None else bounds[1]
        below, above = low < floor - _ROUNDING * size, high > ceiling + _ROUNDING * size
        first, last = np.clip([low, high], floor, ceiling)
        if last - first <= _ROUNDING * size:
            # One colour is needed, and its bar must not reach over values that break a bound.
            first, last = _widened(first, last)
            first, last = max(first, floor), min(last, ceiling)
        colours = colormaps["viridis"].with_extremes(
            under=_BELOW if below else None, over=_ABOVE if above else None
        )
        slack = _ROUNDING * size
        mappable = ScalarMappable(Normalize(first - slack * below, last + slack * above), colours)
        extend = ["neither", "min", "max", "both"][int(below) + 2 * int(above)]
        mappable.cmap.colorbar_extend = extend  # type: ignore[assignment]
        if high - low <= _ROUNDING * size:
            low, high = _widened(low, high)
        return cls(low, high, bounds, mappable, extend)

    def colorbar(self, axes: Any, **options: Any) -> Colorbar:
        """Add a colour bar beside one Axes or several."""
        figure = np.ravel(axes)[0].figure
        return figure.colorbar(self.mappable, ax=axes, extend=self.extend, **options)


def draw_line(axes: Axes, samples: Samples, scale: Scale | None = None, **style: Any) -> None:
    """Draw a 1D function, with the bounds that are in view as dashed lines."""
    scale = scale or Scale.of(samples)
    cells = np.stack([samples.points[..., 0], samples.values], axis=2)
    cells = np.take_along_axis(cells, np.argsort(cells[..., :1], axis=1), axis=1)
    cells = cells[np.argsort(cells[:, 0, 0])]
    # One line shows jumps as steps; a NaN lifts the pen where the mesh has a gap.
    gaps = np.flatnonzero(cells[1:, 0, 0] > cells[:-1, 1, 0])
    axes.plot(*np.insert(cells.reshape(-1, 2), 2 * gaps + 2, np.nan, axis=0).T, **style)
    margin = 0.05 * (scale.high - scale.low)
    for bound in scale.bounds:
        if bound is not None and scale.low - margin < bound < scale.high + margin:
            axes.axhline(bound, color="0.5", linestyle="--", linewidth=0.8, zorder=1)
    axes.set(xlabel=samples.labels, ylim=(scale.low - margin, scale.high + margin))
    axes.margins(x=0)


def draw_flat(axes: Axes, samples: Samples, scale: Scale | None = None) -> None:
    """Draw a 2D function, or the cut through a 3D one, as a colour map."""
    mappable = (scale or Scale.of(samples)).mappable
    cells = np.dstack([samples.points, samples.values])
    # matplotlib blends the corners' colours, not their values, which is right only while those
    # colours are close.
    done = []
    for _ in range(6):
        steep = np.ptp(mappable.to_rgba(cells[..., 2]), axis=1).max(axis=1) > 0.1
        if not 0 < 4 * steep.sum() <= _ENOUGH_TRIANGLES:
            break
        done.append(cells[~steep])
        cells = _split(cells[steep])
    x, y, values = np.concatenate([*done, cells]).reshape(-1, 3).T
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    picture = axes.tripcolor(triangles, values, shading="gouraud")
    picture.set(cmap=mappable.cmap, norm=mappable.norm, rasterized=True)
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    axes.set(xlabel=samples.labels[0], ylabel=samples.labels[1])
    axes.set_box_aspect(aspect(samples))


def draw_surface(axes: Any, samples: Samples, scale: Scale | None = None) -> None:
    """Draw a 2D function as a surface, on axes made with `projection="3d"`."""
    scale = scale or Scale.of(samples)
    cells = np.dstack([samples.points, samples.values])
    # Each face has one colour and is sorted by one depth, so faces must be small.
    while 4 * len(cells) <= _ENOUGH_TRIANGLES / 4:
        cells = _split(cells)
    box = np.array([1, aspect(samples), 0.6 * max(1, aspect(samples))])
    x, y = cells[..., 0], cells[..., 1]
    shown = cells * box / [np.ptp(x), np.ptp(y), scale.high - scale.low]
    normals = np.cross(shown[:, 1] - shown[:, 0], shown[:, 2] - shown[:, 0])
    normals *= np.where(normals[:, 2:] < 0, -1, 1)
    lengths = np.linalg.norm(normals, axis=1)
    light = normals @ [-0.36, -0.48, 0.8] / np.where(lengths > 0, lengths, 1)
    colours = scale.mappable.to_rgba(cells[..., 2].mean(axis=1))
    colours[:, :3] *= 0.75 + 0.25 * np.clip(light, -1, 1)[:, None]
    # Smoothing the edges would let the background through between the faces.
    faces = Poly3DCollection(cells, facecolors=colours, linewidths=0, antialiaseds=False)
    faces.set_rasterized(True)
    axes.add_collection3d(faces)
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), zlim=(scale.low, scale.high))
    axes.set(xlabel=samples.labels[0], ylabel=samples.labels[1])
    axes.set_box_aspect(box, zoom=0.9)
    axes.locator_params(nbins=4)


def draw_in_space(axes: Any, samples: Samples, scale: Scale) -> None:
    """Draw a curve or surface in its colours, on axes made with `projection="3d"`."""
    cells = np.dstack([samples.points, samples.values])
    while cells.shape[1] == 3 and 4 * len(cells) <= _ENOUGH_TRIANGLES / 16:
        cells = _split(cells)
    x, colours = cells[..., :3], scale.mappable.to_rgba(cells[..., 3].mean(axis=1))
    if cells.shape[1] == 2:
        axes.add_collection3d(Line3DCollection(x, colors=colours, linewidths=3))
    else:
        faces = Poly3DCollection(x, facecolors=colours, linewidths=0, antialiaseds=False)
        axes.add_collection3d(faces).set_rasterized(True)
    middle = (x.min(axis=(0, 1)) + x.max(axis=(0, 1))) / 2
    box = np.maximum(np.ptp(x, axis=(0, 1)), np.ptp(x, axis=(0, 1)).max() / 5)
    limits = np.column_stack([middle - box / 2, middle + box / 2])
    axes.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect(box / box.max(), zoom=0.85)
    axes.locator_params(nbins=4)


def aspect(samples: Samples) -> float:
    """Height over width of a 2D drawing: true to scale, unless that leaves a mere sliver."""
    width, height = np.ptp(samples.points, axis=(0, 1))
    return float(np.clip(height / width, 1 / 8, 8))


def _widened(low: float, high: float) -> tuple[float, float]:
    """A range around a constant."""
    margin = 0.1 * max(abs(low), abs(high)) or 1.0
    return low - margin, high + margin


def _split(triangles: Floats) -> Floats:
    """Four triangles for each one, with corners as rows of coordinates and a value."""
    nodes = np.concatenate([triangles, (triangles + np.roll(triangles, -1, axis=1)) / 2], axis=1)
    return nodes[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, *triangles.shape[1:])
