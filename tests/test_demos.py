"""The demos' numbers, against exact solutions and independent figures."""

import importlib
import math
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import support
import ufl
from run_tests import ENVIRONMENT, MPIRUN
from support import COMM, assert_bounded, assert_guarantees, at, cellwise, integral, span

pytestmark = pytest.mark.slow

DEMOS = Path(__file__).parents[1] / "demos"
ALONE = {
    "adaptive_mesh",
    "battery_particle",
    "cahn_hilliard",
    "conductivity_field",
    "desorption_fit",
    "hydrogen_wall",
    "laser_melting",
    "reaction_front",
    "warm_cylinder",
    "water_flood",
}
NAMES = sorted({path.stem for path in DEMOS.glob("*.py")} - ALONE)


@pytest.fixture
def demo(folder, monkeypatch):
    """Calls a demo's `main` with a command line."""
    monkeypatch.syspath_prepend(DEMOS)

    def call(name, flags=""):
        return importlib.import_module(name).main([*flags.split(), "--output", str(folder)])

    return call


def table_row(text, label):
    """The numbers in the one line that starts with `label`."""
    (line,) = (line.strip() for line in text.splitlines() if line.strip().startswith(f"{label} "))
    return [float(word) for word in line.removeprefix(label).split()]


def assert_picture(path):
    assert path.read_bytes().startswith(b"\x89PNG")


def assert_layer_table(text):
    # The range of standard EG is that of an independent NumPy implementation.
    assert table_row(text, "standard EG")[:2] == pytest.approx([-0.28, 1.60], abs=0.005)
    for method in ("paper's algorithm", "our default"):
        low, high, balance, *_ = table_row(text, method)
        assert (low, high) == pytest.approx((0, 1), abs=1e-12) and balance < 1e-10


def test_interior_layer(demo, folder, capsys):
    solutions = demo("interior_layer")
    newton = solutions["newton"]
    source = cellwise(newton.u.function_space.mesh, support.layer_source(2))
    for method, solution in solutions.items():
        bounds = (None, None) if method == "standard" else (0, 1)
        assert_guarantees(solution, bounds, source, -solution.u)
        assert (folder / f"interior_layer_{method}.pvd").is_file()
    paper = solutions["richardson"]
    assert (paper.report.gamma, newton.report.limited_mass) == (10, 0)
    assert paper.report.limited_mass != 0 and span(paper.constant) != (0, 0)
    assert_picture(folder / "interior_layer.png")
    text = capsys.readouterr().out
    if COMM.rank == 0:
        assert_layer_table(text)
    else:
        assert text == ""


def test_interior_layer_flags(demo):
    flags = "--dim 3 --n 4 --method newton --diffusion 1e-3 --beta 3 --gamma 1e12"
    (solution,) = demo("interior_layer", f"{flags} -pc_type lu -bpeg_dg0_pc_type lu").values()
    domain = solution.u.function_space.mesh
    assert domain.topology.index_map(3).size_global == 6 * 4**3
    assert solution.report.gamma == 1e12
    assert_guarantees(solution, (0, 1), cellwise(domain, support.layer_source(3)), -solution.u)


@pytest.mark.parametrize("prefix", ["", "p1_", "bpeg_", "bpeg_p1_"])
def test_solver_options_reach_petsc(demo, prefix):
    with pytest.raises(RuntimeError, match="bcgs with none"):
        options = f"-{prefix}ksp_type bcgs -{prefix}pc_type none -{prefix}ksp_max_it 1"
        demo("interior_layer", f"--method newton {options}")


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("flag", "status"), [("--help", 0), ("--outpu x", 2)])
def test_command_line_speaks_once(demo, capsys, name, flag, status):
    with pytest.raises(SystemExit) as stop:
        demo(name, flag)
    assert stop.value.code == status
    assert "".join(capsys.readouterr()).count("usage:") == (COMM.rank == 0)


@pytest.mark.serial
def test_interior_layer_under_mpirun(folder):
    command = [MPIRUN, "-n", "2", sys.executable, DEMOS / "interior_layer.py", "-log_view"]
    with subprocess.Popen(
        command, cwd=folder, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            out = process.communicate(timeout=120)[0]
        finally:
            # Unlike the SIGKILL of subprocess.run, this is passed on to the ranks.
            process.terminate()
    assert process.returncode == 0
    assert "2 rank(s)" in out and out.count("PETSc Performance Summary") == 1
    assert_layer_table(out)
    assert_picture(folder / "results/interior_layer.png")


def test_a_failed_solve_ends_with_one_message(demo):
    with pytest.raises(SystemExit) as stop:
        importlib.import_module("toolbox.console").run(
            lambda _: demo("interior_layer", "--method richardson --damping 1")
        )
    if COMM.rank == 0:
        assert "ConvergenceError: The Richardson iteration with damping 1" in stop.value.code
    else:
        assert stop.value.code == 1


def test_hollow_square(demo, folder):
    results = demo("hollow_square", "--n 18 --ratios 1 100 1000")
    # With K = I these right triangles give plain P1 a maximum principle: nothing is to be limited.
    plain, ours = results.pop(1)
    assert support.l2(ours.u - plain, plain.function_space.mesh) < 1e-8
    for plain, ours in results.values():
        assert span(plain)[0] < -0.01
        assert span(ours.u) == (0, 2)
        assert_guarantees(ours, (0, 2))
    domain = plain.function_space.mesh
    assert integral(support.constant(domain, 1.0), domain) == pytest.approx(80 / 81)
    assert_picture(folder / "hollow_square.png")


@pytest.mark.parametrize(
    ("flags", "k", "drop"),
    [
        ("", (45, 0.04), 130),
        ("--materials insulation 1 --conductivities 3 1 --boundaries 4 3 --values 1 0", (1, 3), -1),
    ],
)
def test_two_materials(demo, capsys, flags, k, drop):
    fluxes = demo("two_materials", flags)
    exact = np.pi / 2 * drop / (np.log(5 / 4) / k[0] + np.log(9 / 5) / k[1])
    # The walls are polygons, and the mesh has two cells across the steel.
    assert fluxes == pytest.approx({"inside": -exact, "outside": exact, "symmetry": 0}, rel=5e-3)
    assert capsys.readouterr().out.count(" u = ") == 2 * (COMM.rank == 0)
    assert fluxes["inside"] == pytest.approx(-fluxes["outside"], rel=1e-10)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--materials steel foam", "insulation"),
        ("--materials steel 1", "Not every cell"),
        ("--boundaries inside inside", "two different boundaries"),
        ("missing.msh", "missing.msh"),
    ],
)
def test_two_materials_refuses(demo, flags, message):
    with pytest.raises(ValueError, match=message):
        demo("two_materials", flags)


def test_thermal_shock(demo, folder):
    history, last = demo("thermal_shock")
    assert history.plain[0][1] == pytest.approx(865, abs=1)
    assert np.array(history.ours) == pytest.approx(np.array([[400, 800]] * 10), rel=1e-6)
    assert np.max(history.ours) <= 800
    domain = last.u.function_space.mesh
    exact = 400 + 400 * ufl.erf(ufl.SpatialCoordinate(domain)[0] / math.sqrt(4 * 0.01))
    assert support.l2(last.u - exact, domain) < 0.02 * 400
    assert (folder / "thermal_shock.pvd").read_text().count("<DataSet") == 10
    assert_picture(folder / "thermal_shock.png")


def test_darcy_tracer(demo, folder):
    outcome = demo("darcy_tracer", "--n 24 --steps 8 --volumes 0.1")
    assert_guarantees(outcome.flow, (0, 1))
    assert outcome.conservative.report.bounds == (None, None)
    assert span(outcome.conservative.u) == pytest.approx((1, 1), abs=1e-8)
    assert np.ptp(span(outcome.gradient.u)) > 0.1
    for solution in outcome.front:
        assert_bounded(solution, 0, 1)
    # Nothing has reached the outlet, so the square holds what was injected, and what the
    # Dirichlet value puts into the first layer of cells at once.
    domain = solution.u.function_space.mesh
    assert abs(solution.boundary_flux(at(0, 1))) < 0.01 * outcome.flow.boundary_flux(at(0, 1))
    assert 0.099 < integral(solution.u, domain) < 0.1 + 0.5 / 24
    assert_picture(folder / "darcy_tracer.png")


def test_permeation(demo, folder):
    times, fluxes = demo("permeation")
    # The series in its other form, which converges fast at early times.
    odd = 2 * np.arange(20)[:, None] + 1
    exact = 2 / np.sqrt(np.pi * times) * np.exp(-(odd**2) / (4 * times)).sum(axis=0)
    assert fluxes["exact"] == pytest.approx(exact, abs=1e-12)
    assert fluxes["ours"] == pytest.approx(exact, abs=0.011)
    assert fluxes["ours"].min() >= 0 > fluxes["plain P1"].min()
    assert fluxes["paper's scheme"].min() < -1
    assert_picture(folder / "permeation.png")


def test_fisher_kpp(demo, folder):
    stages = demo("fisher_kpp", "--n 240 --dt 0.125 --end 24")
    for solution in stages:
        assert_bounded(solution, 0, 1)
    speeds = np.diff([integral(s.u, s.u.function_space.mesh) for s in stages]) / 4
    assert (np.diff(speeds) > 0).all()
    assert speeds[-1] == pytest.approx(support.fisher_speed(20, 24), abs=0.05)
    # The unstable state ahead of the front is undisturbed.
    assert span(solution.u)[0] < 1e-9
    assert_picture(folder / "fisher_kpp.png")


@pytest.fixture
def alone(folder, monkeypatch):
    """Runs a demo with no toolbox in reach, and returns its table."""
    monkeypatch.chdir(folder)

    def call(name):
        text = (DEMOS / f"{name}.py").read_text()
        assert "toolbox" not in text and text.count("\n") < 90
        return np.array(runpy.run_path(DEMOS / f"{name}.py")["rows"]).T

    return call


@pytest.mark.serial
def test_laser_melting(alone, folder):
    t, coldest, _, pool, entered, stored = alone("laser_melting")
    assert coldest.min() >= 300 and pool.max() > 0.01 and pool[-1] == 0
    assert stored == pytest.approx(entered, rel=1e-9)
    # It radiates a little of what the beam brings.
    lost = 1 - entered / (120 * np.minimum(1e-3 * t, 0.05))
    assert 0 < lost.min() < lost.max() < 0.05
    assert (folder / "results/laser_melting.pvd").read_text().count("<DataSet") == 40


def test_battery_particle(alone, folder):
    t, mean, surface, current, volts = alone("battery_particle")
    charging, lead = current > 1 - 1e-9, 25e-12 / (15 * 1800 * 1e-14)
    assert mean[charging] == pytest.approx(1 / 30 + t[charging] / 1800, rel=1e-9)
    assert (surface - mean)[charging][-1] == pytest.approx(lead, rel=1e-3)
    # At the cut-off, the open-circuit voltage is above it by what drives the current.
    driving = 2 * 0.0257 * np.arcsinh(3e4 * 5e-6 / 3 / 1800 / 4e-5)
    assert t[charging][-1] == pytest.approx(1800 * (0.9 - 2 * driving - lead - 1 / 30), rel=1e-3)
    assert volts[~charging] == pytest.approx(0.05) and current[-1] == pytest.approx(0.05)
    COMM.barrier()
    assert_picture(folder / "results/battery_particle.png")


def test_water_flood(alone, folder):
    errors, fronts = alone("water_flood")
    exact = 0.5 * (1 + np.sqrt(2)) / 2
    assert fronts[1] == pytest.approx(exact, abs=0.02) and abs(fronts[0] - exact) > 0.03
    assert errors[1] < 0.02 < 0.05 < errors[0]
    COMM.barrier()
    assert_picture(folder / "results/water_flood.png")


@pytest.mark.ranks(1)
def test_warm_cylinder(alone, folder):
    lowest, highest = alone("warm_cylinder")
    assert lowest[0] < 299.5 and (lowest[1], highest[1]) == (300, 310)
    assert_picture(folder / "results/warm_cylinder.png")


def test_hydrogen_wall(alone):
    t, inflow, outflow, held = alone("hydrogen_wall")
    assert np.cumsum(inflow - outflow) * t[0] == pytest.approx(held, rel=1e-9)
    # The steady flux is the upstream value over the integral of 1 / (D S).
    x = np.linspace(0, 2e-3, 20001)
    T = np.interp(x, [0, 1e-3, 2e-3], [900, joint := 500 + 400 * 140 / 520, 500])
    factors = np.where(x < 1e-3, 4e-7, 7e-7 * 0.6 * np.exp(0.1 / (8.617e-5 * joint)))
    resistance = np.trapezoid(np.exp(0.39 / (8.617e-5 * T)) / factors, x)
    assert outflow.min() >= 0 and outflow[-1] == pytest.approx(1e21 / resistance, rel=5e-3)


def test_reaction_front(alone):
    least, total = alone("reaction_front")
    assert least.min() >= 0 and np.ptp(total) < 1e-12
    assert total[0] == pytest.approx(np.pi * 0.3**2, rel=0.01)


def test_adaptive_mesh(alone, folder):
    cells, bound, error = alone("adaptive_mesh")
    assert (error <= bound).all() and (bound <= 2 * error).all()
    assert error[-1] < 0.02 and cells[-1] < 50_000
    COMM.barrier()
    assert_picture(folder / "results/adaptive_mesh.png")


def test_cahn_hilliard(alone, folder):
    _, least, most, mass, energy = alone("cahn_hilliard")
    assert 0 < least.min() < 0.05 and 0.95 < most.max() < 1
    assert np.ptp(mass) < 1e-12 and (np.diff(energy) < 0).all()
    assert_picture(folder / "results/cahn_hilliard.png")


@pytest.mark.ranks(1)
def test_desorption_fit(alone, folder, capsys):
    true, found, margin = alone("desorption_fit")
    assert (abs(found - true) < margin).all() and (margin < 0.04 * true).all()
    assert "No spectrum at" in capsys.readouterr().out
    assert_picture(folder / "results/desorption_fit.png")


@pytest.mark.ranks(1)
def test_conductivity_field(alone, folder):
    true, found = alone("conductivity_field")
    assert np.std(found - true) < 0.25 * true.std()
    assert_picture(folder / "results/conductivity_field.png")
