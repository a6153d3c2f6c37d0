"""The README's example, and the links between the pages."""

import re
from pathlib import Path

import numpy as np
import pytest
import support
from dolfinx import jit
from support import COMM

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2)

ROOT = Path(__file__).parents[1]
EXAMPLE, OUTPUT = re.findall(
    r"```(?:python|text)\n(.*?)```", (ROOT / "README.md").read_text(), re.S
)


def run(code):
    names = {}
    exec(code, names)
    return names["solution"]


def test_example(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    solution = run(EXAMPLE)
    support.assert_guarantees(solution, (0, 1), -solution.u)
    # With so little diffusion, the water decays for the time of 1 that it takes to cross.
    assert solution.integral() == pytest.approx(0.5 * (1 - np.exp(-1)), rel=1e-3)
    assert capsys.readouterr().out == (OUTPUT if COMM.rank == 0 else "")
    assert (folder / "river.pvd").is_file()


def layer(diffusion, reaction, value):
    data = {"diffusion": diffusion, "reaction": reaction, "source": support.layer_source(2)}
    square = support.new_unit_mesh(2, 64)
    return bpeg.solve(bpeg.Problem(square, **data, bcs=[bpeg.Dirichlet(value)], bounds=(0, 1)))


def test_changing_numbers_compiles_nothing(monkeypatch):
    modules, compile_or_load = [], jit.ffcx_jit

    def recording(*args, **kwargs):
        result = compile_or_load(*args, **kwargs)
        modules.append(result[1].__name__)
        return result

    monkeypatch.setattr(jit, "ffcx_jit", recording)
    layer(1e-7, 1.0, 0.0)
    known = set(modules)
    assert support.span(layer(2.5, 0.0, 0.5).u)[0] == 0.5
    assert known and set(modules) == known


@pytest.mark.serial
def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
            path, _, anchor = target.partition("#")
            linked = page.parent / path if path else page
            assert linked.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
                slugs = [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
                assert anchor in slugs, (page, target)
