"""What demos import from the package. People copy demos, so the released ones must keep working."""

import importlib

import numpy as np
import pytest
from dolfinx import fem
from matplotlib.figure import Figure
from support import COMM, unit_mesh

from bpeg_dolfinx.io.files import make_room, writing


def ramp(dim):
    """`2 x`, which is above the bounds (0, 1) in half of the mesh."""
    u = fem.Function(fem.functionspace(unit_mesh(dim, 2), ("DG", 1)))
    u.interpolate(lambda x: 2 * x[0])
    return u


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("package", ["bpeg_dolfinx.io", "bpeg_dolfinx.io.output"])
def test_private_calls_of_the_released_demos_still_work(folder, package):
    samples = importlib.import_module(f"{package}.samples")
    drawing = importlib.import_module(f"{package}.drawing")
    line, square, cut = (samples.gather(ramp(dim), normal=2) for dim in (1, 2, 3))
    path = folder / "new" / "picture.png"
    with writing(COMM, path):
        if COMM.rank == 0:
            assert isinstance(cut, samples.Samples)
            scale, figure = drawing.Scale.of(line, square, cut, bounds=(0, 1)), Figure()
            left, middle = figure.add_subplot(131), figure.add_subplot(132)
            right = figure.add_subplot(133, projection="3d")

            drawing.draw_line(left, line, scale, label="ramp", color="red")
            (curve,), labels = left.get_legend_handles_labels()
            assert (labels, curve.get_color()) == (["ramp"], "red")
            assert curve.get_ydata() == pytest.approx([0, 1, 1, 2])

            drawing.draw_flat(middle, cut, scale)
            bar = scale.colorbar(middle, cax=middle.inset_axes((1.04, 0, 0.05, 1)), label="u")
            assert (middle.get_ylabel(), bar.extend) == ("y", "max")

            y = square.points[..., 1]
            drawing.draw_surface(right, square.select(y.max(axis=1) > np.mean(y) + 1e-9), scale)
            scale.colorbar(np.array([right]), label="u", shrink=0.6)
            assert (*right.get_ylim(), *right.get_zlim()) == pytest.approx((0.5, 1, 0, 2))

            make_room(path.absolute())
            figure.savefig(path)
        else:
            assert cut is None
    assert path.read_bytes().startswith(b"\x89PNG")

    with pytest.raises(ValueError, match="Cannot write to path"), writing(COMM, path / "below.png"):
        if COMM.rank == 0:
            make_room(path / "below.png")
