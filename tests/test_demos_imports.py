"""What demos import from the package. People copy demos, so the released ones must keep working."""

import ast
import importlib
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem
from matplotlib.figure import Figure
from support import COMM, unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.io.files import make_room, writing

ROOT = Path(__file__).parents[1]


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


def private_uses(code):
    """The names in `code` that reach past `__all__`, or for another object's `_attribute`."""
    nodes = list(ast.walk(ast.parse(code)))
    imported = [alias for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    # A block in the docs may rely on the import in an earlier one.
    package = {"bpeg", "bpeg_dolfinx"} | {a.asname for a in imported if a.name == "bpeg_dolfinx"}
    paths, attributes = [alias.name for alias in imported], []
    for node in nodes:
        match node:
            case ast.ImportFrom(module=module, names=names):
                paths += [f"{module}.{alias.name}" for alias in names]
            case ast.Constant(value=str(text)):
                paths.append(text)
            case ast.Attribute(value=ast.Name(id=owner), attr=name) if owner in package:
                paths.append(f"bpeg_dolfinx.{name}")
            case ast.Attribute(value=ast.Name(id="self")):
                pass
            case ast.Attribute(attr=name) | ast.Call(
                ast.Name("getattr"), [_, ast.Constant(name), *_]
            ):
                attributes.append(name)
    public = {f"bpeg_dolfinx.{name}" for name in (*bpeg.__all__, "__version__")}
    return [path for path in paths if path.startswith("bpeg_dolfinx.") and path not in public] + [
        name for name in attributes if name.startswith("_") and not name.endswith("__")
    ]


@pytest.mark.parametrize(
    "code",
    [
        "import bpeg_dolfinx.io.files",
        "from bpeg_dolfinx import solve, standard",
        "def late():\n    from bpeg_dolfinx.io.drawing import Scale",
        "import bpeg_dolfinx as eg\neg.io.files.make_room(path)",
        "importlib.import_module('bpeg_dolfinx.io')",
        "bpeg.solve(problem)._grid",
        "self.problem._terms",
        "getattr(solution, '_u1')",
    ],
)
def test_a_private_use_is_found(code):
    assert len(private_uses(code)) == 1


def test_demos_and_docs_use_public_names_only():
    demos = {path: path.read_text() for path in ROOT.glob("demos/**/*.py")}
    blocks = {
        (page, number): textwrap.dedent(block)
        for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("demos/**/*.md")]
        for number, block in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    }
    assert demos and blocks
    found = {place: private_uses(code) for place, code in (demos | blocks).items()}
    assert {place: names for place, names in found.items() if names} == {}


@pytest.mark.ranks(1, 2)
def test_the_toolbox_raises_on_every_rank_what_fails_on_rank_0(folder, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos")
    console = importlib.import_module("toolbox.console")
    assert console.on_rank_0(lambda: COMM.rank + 7) == 7
    with pytest.raises(RuntimeError if COMM.rank else ZeroDivisionError, match="by zero"):
        console.on_rank_0(lambda: 1 / COMM.rank)
    path = folder / "new" / "table.csv"
    console.write(path, path.touch)
    assert path.is_file()
    with pytest.raises(ValueError, match=r"Cannot write to path .*below\.csv"):
        console.write(path / "below.csv", (path / "below.csv").touch)
