"""Pictures, checked through what is gathered and through the pixels that are drawn."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread
from support import new_unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.io.output.drawing import Scale, draw_flat, draw_line, draw_surface
from bpeg_dolfinx.io.output.pictures import plot_field
from bpeg_dolfinx.io.output.samples import gather

pytestmark = pytest.mark.ranks(1, 2)

COMM = MPI.COMM_WORLD


def box(dim, n, width=1.0):
    domain = new_unit_mesh(dim, n)
    domain.geometry.x[:] *= width
    return domain


def part(domain, keep):
    dim = domain.topology.dim
    return mesh.create_submesh(domain, dim, mesh.locate_entities(domain, dim, keep))[0]


def field(domain, formula, family="DG"):
    u = fem.Function(fem.functionspace(domain, (family, 1)))
    u.interpolate(formula)
    return u


def everywhere(u, **options):
    return COMM.bcast(gather(u, **options))


def area(samples):
    return np.abs(np.linalg.det(samples.points[:, 1:] - samples.points[:, :1])).sum() / 2


def colours_at(samples, points, bounds=(None, None)):
    canvas = FigureCanvasAgg(Figure(figsize=(3, 3)))
    axes = canvas.figure.add_subplot()
    draw_flat(axes, samples, Scale.of(samples, bounds=bounds))
    canvas.draw()
    columns, rows = axes.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][rows, columns] / 255


def count(image, colour):
    return np.all(np.abs(image[..., :3] - colour[:3]) < 0.02, axis=-1).sum()


# With an even n the plane runs along faces; with an odd n it cuts through cells.
@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("family", ["P", "DG"])
def test_the_cut_covers_the_cross_section_once(n, family):
    cut = everywhere(field(box(3, n), lambda x: [1, 2, 4] @ x, family), normal=1)
    assert (cut.labels, cut.plane) == ("xz", "y = 0.5")
    assert area(cut) == pytest.approx(1, rel=1e-12)
    np.testing.assert_allclose(cut.values, cut.points @ [1, 4] + 1, rtol=1e-12)


def test_the_cut_shows_the_direction_in_which_the_function_varies():
    assert "z" in everywhere(field(box(3, 2), lambda x: x[2])).labels
    assert everywhere(field(box(3, 2), lambda x: x[0])).labels == "xy"


def test_the_cut_does_not_fall_between_two_bodies():
    slabs = part(box(3, 4), lambda x: np.abs(x[2] - 0.5) > 0.1)
    assert area(everywhere(field(slabs, lambda x: x[0]), normal=2)) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(("width", "size"), [(1e-9, 1e24), (1e3, 1e-14)])
def test_colours_follow_the_values_inside_a_cell_in_any_units(width, size):
    samples = everywhere(field(box(2, 1, width), lambda x: size * x[0] / width))
    x = np.array([0.1, 0.5, 0.8])
    found = colours_at(samples, width * np.column_stack([x, [0.3] * 3]))
    assert np.abs(found - colormaps["viridis"](x)).max() < 0.03


def test_holes_stay_empty_and_broken_bounds_stand_out():
    ring = part(box(2, 6), lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.1)
    samples = everywhere(field(ring, lambda x: x[0]))
    found = colours_at(samples, [(0.5, 0.5), (0.1, 0.5), (0.9, 0.5)], bounds=(0.2, 0.8))
    assert np.abs(found[:, :3] - [(1, 1, 1), (1, 0, 1), (1, 0, 0)]).max() < 0.01


def test_rounding_is_not_shown_as_a_broken_bound():
    samples = everywhere(field(box(2, 1), lambda x: 1e20 * (x[0] - 1e-13)))
    assert Scale.of(samples, bounds=(0, None)).extend == "neither"


def test_a_line_runs_from_left_to_right():
    axes = Figure().add_subplot()
    draw_line(axes, everywhere(field(box(1, 2), lambda x: 1 + x[0] ** 2, "P")))
    expected = [(0, 1), (0.5, 1.25), (0.5, 1.25), (1, 2)]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), expected, rtol=1e-12)


@pytest.mark.serial
def test_a_surface_shows_an_overshoot():
    samples = everywhere(field(box(2, 2, 1e-9), lambda x: 1e-5 * x[0]))
    reds = []
    for upper in (1e-14, 0.5e-14):
        canvas = FigureCanvasAgg(Figure(figsize=(3, 3)))
        axes = canvas.figure.add_subplot(projection="3d")
        draw_surface(axes, samples, Scale.of(samples, bounds=(0, upper)))
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())
        reds.append(np.sum((pixels[..., 0] > 128) & (pixels[..., 1] < 10)))
    assert reds[0] == 0
    assert reds[1] > 1000


@pytest.mark.parametrize(("dim", "value"), [(1, 0.0), (2, 0.0), (3, -3e-14)])
def test_a_constant_gets_a_picture(folder, dim, value):
    path, had_pyplot = folder / "new" / "u.png", "matplotlib.pyplot" in sys.modules
    plot_field(path, field(box(dim, 1), lambda x: np.full(x.shape[1], value)))
    image = imread(path)
    if dim == 1:
        assert count(image, np.array([31, 119, 180]) / 255) > 500
    else:
        assert count(image, colormaps["viridis"](0.5)) > image[..., 0].size / 3
    assert list(path.parent.iterdir()) == [path]
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot


def test_a_failed_picture_keeps_the_old_one(folder, monkeypatch):
    def fail_halfway(self, path, **_):
        path.write_text("half")
        raise OSError("disk full")

    path, u = folder / "u.png", field(box(1, 6), lambda x: x[0])
    if COMM.rank == 0:
        path.write_text("old")
    monkeypatch.setattr(Figure, "savefig", fail_halfway)
    with pytest.raises(OSError, match=r"u\.png.*disk full"):
        plot_field(path, u)
    if COMM.rank == COMM.size - 1:
        u.x.array[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        plot_field(path, u)
    assert path.read_text() == "old"
    assert list(folder.iterdir()) == [path]


def test_drawing_on_the_users_axes_shares_one_scale():
    low, high = (bpeg.gather(field(box(2, 2), lambda x, k=k: k * x[0])) for k in (0.5, 2))
    line = bpeg.gather(field(box(1, 2), lambda x: x[0]))
    figure = Figure()
    flat, solid = figure.add_subplot(131), figure.add_subplot(132, projection="3d")
    if COMM.rank > 0:
        with pytest.raises(TypeError, match="rank 0"):
            bpeg.draw(flat, low)
        return
    colours = bpeg.draw(flat, low, bounds=(0, 1), alongside=[high])
    assert flat.collections[0].get_clim() == pytest.approx((0, 1))
    assert figure.colorbar(colours, ax=flat).extend == "max"
    colours = bpeg.draw(solid, low, bounds=(0, 1))
    assert solid.get_zlim() == pytest.approx((0, 0.5))
    assert figure.colorbar(colours, ax=solid).extend == "neither"
    bpeg.draw(axes := figure.add_subplot(133), line, label="ramp")
    assert axes.get_legend_handles_labels()[1] == ["ramp"]
    with pytest.raises(ValueError, match='projection="3d"'):
        bpeg.draw(flat, bpeg.Samples(np.eye(3)[None], np.ones((1, 3)), "xyz"))


def test_gather_names_a_bad_argument():
    with pytest.raises(TypeError, match=r"u must be a fem\.Function"):
        bpeg.gather(1.0)
    with pytest.raises(ValueError, match="normal must be"):
        bpeg.gather(field(box(3, 1), lambda x: x[0]), normal="z")
