"""Saves a picture of a function, without pyplot and without a display."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from bpeg_dolfinx.io.files import PathLike, make_room, replacing, shared_path, writing
from bpeg_dolfinx.io.output.corners import cell_values
from bpeg_dolfinx.io.output.samples import Samples, gather
from bpeg_dolfinx.parallel.collective import largest, smallest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def draw(
    axes: "Axes",
    samples: Samples,
    *,
    bounds: tuple[float | None, float | None] = (None, None),
    alongside: Iterable[Samples] = (),
    **style: Any,
) -> "ScalarMappable":
    """Draw `samples` on matplotlib axes, and return the colours for `colorbar`. Not collective.

    Args:
        axes: With `projection="3d"`, a 2D function is drawn as a surface and not as a colour map.
        samples: What `gather` returned on rank 0.
        bounds: Dashed lines in 1D. Otherwise values below them are magenta, and above them red.
        alongside: Other samples that the scale covers too, so that pictures can be compared.
        style: In 1D only, options of `Axes.plot`, such as `label` and `color`.
    """
    # Imported late: matplotlib is slow to load, and only one rank needs it.
    from bpeg_dolfinx.io.output import drawing

    if not isinstance(samples, Samples):
        raise TypeError("samples must be what gather returns on rank 0; draw on that rank only")
    in_2d = drawing.draw_surface if axes.name == "3d" else drawing.draw_flat
    paint: Any = (drawing.draw_line, in_2d, drawing.draw_in_space)[len(samples.labels) - 1]
    if paint is drawing.draw_in_space and axes.name != "3d":
        raise ValueError('axes must have projection="3d" for a curve or surface in space')
    scale = drawing.Scale.of(samples, *alongside, bounds=bounds)
    paint(axes, samples, scale, **style)
    return scale.mappable


def plot_field(
    path: PathLike,
    u: fem.Function,
    bounds: tuple[float | None, float | None] = (None, None),
    name: str = "u",
) -> None:
    """Save a line in 1D, a colour map in 2D, or a cut through the middle in 3D. Collective.

    Args:
        path: Ends in `.png`, `.pdf`, `.svg` or `.jpg`. Missing folders are created.
        u: A scalar P1, DG1 or DG0 function.
        bounds: Dashed lines in 1D. In a colour map, values beyond them get colours of their own.
        name: What the picture calls it.

    Raises:
        ValueError: The suffix is unknown, or the path cannot be written (then also an OSError).
    """
    comm = u.function_space.mesh.comm
    target = shared_path(comm, path, _SUFFIXES)
    samples = gather(u)
    values = cell_values(u)
    title = f"{name} from {smallest(comm, values) + 0.0:.6g} to {largest(comm, values) + 0.0:.6g}"
    with writing(comm, target):
        if samples is not None:
            make_room(target)
            with replacing(target) as draft:
                _figure(samples, bounds, name, title).savefig(draft, dpi=150, bbox_inches="tight")


def _figure(
    samples: Samples, bounds: tuple[float | None, float | None], name: str, title: str
) -> "Figure":
    from matplotlib.figure import Figure

    from bpeg_dolfinx.io.output.drawing import aspect

    figure = Figure(figsize=(7, 5), layout="compressed")
    axes = figure.add_subplot(projection="3d" if len(samples.labels) == 3 else None)
    colours = draw(axes, samples, bounds=bounds)
    if len(samples.labels) == 1:
        axes.set_ylabel(name)
    elif len(samples.labels) == 3:
        figure.colorbar(colours, ax=axes, label=name, aspect=30, shrink=0.8)
    else:
        side = "bottom" if aspect(samples) < 0.45 else "right"
        figure.colorbar(colours, ax=axes, label=name, location=side, aspect=30)
    # Raised to clear the power of ten that matplotlib puts above the axis.
    axes.set_title(f"{title}; cut at {samples.plane}" if samples.plane else title, pad=16)
    return figure
