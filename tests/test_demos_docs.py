"""The code in the how-tos runs as it is printed, and does what the text says."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import COMM, assert_bounded, assert_guarantees, integral, span

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.slow, pytest.mark.ranks(1, 2)]

ROOT = Path(__file__).parents[1]
SAMPLE = Path("demos/meshes/lagged_pipe.msh")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.M | re.S)


def run(page, which=slice(None)):
    """The page's variables after each of its blocks."""
    names, states = {}, []
    for block in blocks(page)[which]:
        exec(compile(block, page, "exec"), names)
        states.append(dict(names))
    return states


@pytest.fixture(autouse=True)
def workplace(folder, monkeypatch):
    monkeypatch.chdir(folder)
    if COMM.rank == 0:
        text = (ROOT / SAMPLE).read_text()
        SAMPLE.parent.mkdir(parents=True)
        SAMPLE.write_text(text)
        Path("part.msh").write_text(text.replace('"inside"', '"inlet"'))
    COMM.barrier()


def test_own_mesh():
    page = run("how-to/own-mesh.md", slice(-1))[-1]
    outflow = page["outflow"]
    assert page["exact"] == pytest.approx(12.92, abs=0.005)
    assert outflow["outside"] == pytest.approx(page["exact"], rel=1e-3)
    assert outflow["inside"] == pytest.approx(-outflow["outside"], rel=1e-10)
    assert outflow["symmetry"] == 0
    assert page["solution"].report.bounds == (20, 150)
    assert_guarantees(page["solution"], (20, 150))
    assert Path("results/pipe.pvd").is_file() and Path("results/pipe.png").is_file()


@pytest.fixture
def gmsh_script(monkeypatch):
    # pip's gmsh raises OSError without the system's X and GL libraries.
    try:
        pytest.importorskip("gmsh")
    except OSError as error:
        pytest.skip(f"gmsh does not load: {error}")
    monkeypatch.chdir(ROOT)
    return blocks("how-to/own-mesh.md")[-1]


@pytest.mark.ranks(1, 2, 3)
def test_gmsh_model(gmsh_script):
    exec(gmsh_script, page := {})
    assert page["loss"] == pytest.approx(12.92, rel=1e-3)
    assert_guarantees(page["solution"], (20, 150))


@pytest.mark.ranks(1, 2, 3)
def test_gmsh_models_that_are_refused_say_what_to_do(gmsh_script):
    curved = gmsh_script.replace("generate(2)", "generate(2); gmsh.model.mesh.setOrder(2)")
    with pytest.raises(ValueError, match=r"curved cells.*setOrder\(1\).*read_mesh"):
        exec(curved, {})
    if COMM.size > 1:
        with pytest.raises(ValueError, match=r"without ghost cells.*partitioner="):
            exec(gmsh_script.replace(", partitioner=partitioner", ""), {})


def test_own_mesh_quotes_the_geo_file():
    quoted = re.findall(r"^Physical .*", (ROOT / "docs/how-to/own-mesh.md").read_text(), re.M)
    assert quoted == (ROOT / SAMPLE).with_suffix(".geo").read_text().splitlines()[-5:]


def test_reading_meshes():
    (page,) = run("meshes.md")
    inflow = -bpeg.solve(page["problem"]).boundary_flux(page["part"].facets("inlet"))
    assert inflow == pytest.approx(np.pi / 2 / np.log(9 / 4), rel=5e-3)


def test_time_stepping():
    pages = run("how-to/time-stepping.md")
    first, growing, chosen, carried, heated, flux, balance, retried, long = pages
    assert carried["front"].at([[0.3, 0.5], [0.7, 0.5]]) == pytest.approx([1, 0], abs=0.03)
    assert first["solution"].t == 0.1
    assert Path("results/pulse.pvd").read_text().count("<DataSet") == 10
    assert growing["late"].t >= 10
    assert [solution.t for solution in chosen["decades"]] == [0.1, 1, 10, 100, 1000]
    assert span(chosen["decades"][-1].u) == pytest.approx((1 / 16, 1 / 16), rel=0.02)
    for solution in (first["solution"], growing["late"], *chosen["decades"]):
        assert solution.report.bounds == (0, 1)
        assert_bounded(solution, 0, 1)
        assert integral(solution.u, first["domain"]) == pytest.approx(1 / 16, rel=1e-10)

    assert span(heated["solutions"][-1].u)[1] == pytest.approx(1 - np.exp(-2.5), rel=1e-12)
    assert flux["error"] < 1e-10
    assert balance["stored"] > 0
    assert balance["stored"] == pytest.approx(balance["supplied"], rel=1e-10)

    # 4 dt u > 1 for dt = 0.4 at u = 1, and for dt = 0.2 at the u = 1.38 that follows.
    u = 1.0
    for dt in (0.2, 0.1):
        u = (1 - np.sqrt(1 - 4 * dt * u)) / (2 * dt)
    assert (retried["stepper"].dt, retried["stepper"].t) == pytest.approx((0.1, 0.3))
    assert span(retried["solution"].u) == pytest.approx((u, u), rel=1e-8)

    COMM.barrier()
    unbroken = np.loadtxt(long["table"], delimiter=",", skiprows=1)
    t, n = unbroken[:, 0], np.arange(1, 30)[:, None]
    exact = 1 + 2 * ((-1.0) ** n * np.exp(-((n * np.pi) ** 2) * t)).sum(axis=0)
    assert len(t) == 20 and unbroken[:, 2] == pytest.approx(exact, abs=0.03)
    COMM.barrier()
    again = {}
    exec(blocks("how-to/time-stepping.md")[-1], again)
    COMM.barrier()
    assert again["count"] == 2
    assert np.loadtxt(long["table"], delimiter=",", skiprows=1) == pytest.approx(unbroken, abs=1e-9)
    assert Path("results/wall.pvd").read_text().count("<DataSet") == 20


@pytest.mark.ranks(1)
def test_systems():
    reaction, ions, henry = run("how-to/systems.md")
    assert henry["wedge"]["salt"].at([[1.38, 0]]) == pytest.approx([0.5], abs=0.05)
    a, b, c = (own.integral() for own in reaction["result"].values())
    assert (a + c, b + c) == pytest.approx((0.5, 0.5), rel=1e-10)
    assert c == pytest.approx(2 * np.sqrt(0.01 / np.pi), rel=0.05)
    # In equilibrium, each ion follows Boltzmann's distribution.
    cation, anion, phi = (own.at([0.1, 0.3, 0.5]) for own in ions["result"].values())
    for product in (cation * np.exp(phi), anion * np.exp(-phi)):
        assert product == pytest.approx(product[-1], rel=0.01)
    assert cation[0] > 1.2 * cation[-1]


def test_flows():
    stokes, wells, meadow = run("how-to/flows.md")
    assert span(stokes["stirred"].u) == pytest.approx((0.5, 0.5), abs=1e-12)
    assert wells["pumped"] == pytest.approx(5 / 20, abs=0.01)
    # By Dupuit, 5 (10^2 - h^2) / 200 + 0.2 leaves, of which 0.4 is rain, with h = 8.01.
    # The rain on the first half cell of 30 falls on vertices whose value is given.
    assert meadow["in_the_spring"] == pytest.approx(50 * 0.4 * 59 / 60 / 1.096, rel=0.005)


def test_materials():
    contact, traps, tank = run("how-to/materials.md")
    assert contact["temperatures"] == pytest.approx([6, 3.5, 2.5], abs=1e-4)
    # In the end `(c + 2 c + h) / 2 = 1` with `h = 2 c / (1 + 2 c)`, which is `c = 1 / 2`.
    assert traps["layers"]["mobile"].at([0.25, 0.75]) == pytest.approx([0.5, 1], rel=1e-6)
    assert traps["layers"]["trapped"].at([0.25, 0.75]) == pytest.approx([0, 0.5], rel=1e-6)
    escaped = sum(0.1 * own["mobile"].boundary_flux(tank["right"]) for own in tank["results"])
    held = 10 * tank["pressure"] + tank["results"][-1]["mobile"].integral()
    assert held + escaped == pytest.approx(10, rel=1e-10) and escaped > 2


@pytest.mark.ranks(1)
def test_accuracy():
    plate, bath = run("how-to/accuracy.md")
    assert f"# {plate['estimate']}\n" in (ROOT / "docs/how-to/accuracy.md").read_text()
    # The sine series gives the exact energy, 0.0351443, and the peak.
    u = plate["plate"].continuous
    error = (0.0351443 - integral(u, plate["square"])) ** 0.5
    assert error <= plate["estimate"].total <= 2 * error
    assert span(u)[1] == pytest.approx(0.0736714, rel=3.5e-3)
    assert bath["currents"][0] > 100 and bath["currents"][-1] == pytest.approx(4.75, rel=0.01)


def test_experiments():
    page = run("how-to/experiments.md")[-1]
    area, p, well = np.pi * (10**2 - 0.1**2), page["p"], page["well"]
    # Once the drawdown has its final shape, the well lies this far below the mean, for each rate.
    below = (np.log(10 / 0.1) - 0.75) / (2 * np.pi * 5)
    for result, rate in ((page["drawn"], 2), (page["sooner"], 4)):
        assert result.t == pytest.approx((5 - rate * below) * area / rate, rel=5e-3)
        assert result[well].value == pytest.approx(5, abs=1e-8)
    assert page["stopped"] and page["budget"].bcs == pytest.approx((page["budget"].storage,))
    assert page["budget"].storage == pytest.approx(-2, rel=1e-9)
    added = page["injected"].integral() - page["recovered"][p].integral()
    assert added == pytest.approx(2 * np.pi, rel=1e-8)


@pytest.mark.ranks(1)
def test_fitting():
    page = run("how-to/fitting.md")[-1]
    assert page["fit"].x == pytest.approx([0.7, 3], rel=1e-6)
    # The mean temperature is 1 / (3 k).
    assert page["by_k"].x.array.sum() == pytest.approx(-1 / 12, rel=2e-3)


def test_periodic(monkeypatch):
    monkeypatch.chdir(ROOT)
    carried, page = run("how-to/periodic.md")
    home, text = carried["home"], (ROOT / "docs/how-to/periodic.md").read_text()
    assert home.integral() == pytest.approx(0.16 * (np.pi / 2 - 2 / np.pi), rel=1e-5)
    points = np.random.default_rng(0).random((2000, 2))
    assert abs(home.at(points) - carried["hill"](points.T)).max() < 0.01 and "within 1 %" in text
    # Rayleigh's series, with the further terms of Perrins, McKenzie and McPhedran (1979).
    f, t = (integral(page["k"], page["cell"].mesh) - 1) / 9, -11 / 9
    rest = 0.305827 * f**4 * t / (t**2 - 1.402958 * f**8) + 0.013362 * f**8 / t
    rayleigh = 1 - 2 * f / (t + f - rest)
    assert page["effective"] == pytest.approx(rayleigh, rel=3e-3)
    assert f"gives {page['effective']:.3f}." in text and f"gives {rayleigh:.3f}." in text
