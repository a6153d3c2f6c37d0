"""The tutorial runs as it is printed, prints what it quotes, and finds the exact plume."""

import re
from math import erf, sqrt
from pathlib import Path

import pytest
from support import COMM, assert_bounded, integral, span

pytestmark = [pytest.mark.slow, pytest.mark.ranks(1, 2)]

PAGE = Path(__file__).parents[1] / "docs/tutorial.md"


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text(), re.M | re.S)


def plume(x, y):
    """The steady plume of a strip, neglecting diffusion along the flow."""
    width = sqrt(4 * 0.1 * x)
    return (erf((y + 5) / width) - erf((y - 5) / width)) / 2


def test_tutorial(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    exec(compile("\n".join(blocks("python")), PAGE.name, "exec"), page := {})
    printed, solution = capsys.readouterr().out, page["solution"]

    assert span(page["c"])[0] < -0.02
    assert_bounded(solution, 0, 1)
    points = [(x, y) for x in (20, 50, 90) for y in range(-12, 13, 2)]
    assert solution.at(points) == pytest.approx([plume(*p) for p in points], abs=0.005)
    assert page["outflow"] == pytest.approx(10, rel=1e-4)
    assert page["gained"] == pytest.approx(integral(solution.u, page["domain"]), rel=1e-10)
    assert f"= {plume(50, 0):.2f}$" in PAGE.read_text()

    assert COMM.bcast(printed) == "".join(blocks("text"))
    assert COMM.rank == 0 or not printed
    assert (folder / "tutorial.png").is_file()
