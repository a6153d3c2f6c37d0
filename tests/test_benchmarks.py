"""The benchmarks still run, and their peers solve the same problem as we do. Nothing is timed."""

import importlib
from pathlib import Path

from mpi4py import MPI

import pytest
import support
import ufl
from dolfinx import fem
from petsc4py import PETSc

import bpeg_dolfinx as bpeg

pytestmark = [pytest.mark.serial, pytest.mark.slow]


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


def mass(u):
    return support.integral(u[0] if u.ufl_shape else u, u.function_space.mesh)


@pytest.mark.filterwarnings("ignore")
def test_every_peer_of_every_comparison(module):
    for name, (_, peers) in module("run").COMPARISONS.items():
        case, methods = module("cases").CASES[name], module("methods").METHODS
        domain = case.make_mesh(12 if "3D" in name else 72)
        ours = mass(methods["ours"](case, domain).u)
        lacking = set() if PETSc.Sys.hasExternalPackage("hypre") else {"A hypre", "B hypre"}
        for peer in set(peers) - {"FiPy", *lacking}:
            # Unlimited P1 overshoots in the layers, which are wide on such a mesh.
            slack = 0.2 if "3D" in name else 0.05
            assert mass(methods[peer](case, domain).u) == pytest.approx(ours, rel=slack), peer


@pytest.mark.parametrize("traps", [False, True])
def test_the_peer_for_small_steps(module, traps):
    small, bar = module("small"), support.unit_mesh(1, 500, MPI.COMM_SELF)
    runs = small.ours(bar, traps), small.plain("lu", bar, traps)
    for step, _ in runs * 20:
        step()
    assert runs[0][1]() == pytest.approx(runs[1][1](), rel=1e-3)


def test_every_peer_for_systems(module):
    case = module("cases").SYSTEMS["species 1e2"]
    found = [mass(m(case, case.make_mesh(32)).u) for m in module("coupled").METHODS.values()]
    assert found == pytest.approx([found[0]] * len(found), rel=0.01)


def test_a_flood_reads_its_curves_at_the_vertices_alone(module):
    step = module("flows").flood(None)
    ours, coarse = step()["s"], module("flows").flood(2)()["s"]
    assert ours.integral() == pytest.approx(0.2 * 50 * 10 / 0.2, rel=1e-9)
    assert ours.at([[0, 50]]) == pytest.approx(coarse.at([[0, 50]]), rel=0.02)
    assert step.__self__._steps.solver.discretisations[1].degrees["edges"] == 1


@pytest.mark.parametrize("mixed", [True, False])
def test_the_flows_that_are_corrected(module, mixed):
    flow = module("flows").vortex(support.unit_mesh(2, 8, MPI.COMM_SELF), mixed=mixed)
    hats = ufl.TestFunction(support.space_of(flow.function_space.mesh, "Lagrange", 1))
    against_hats = fem.assemble_vector(fem.form(ufl.div(flow) * hats * ufl.dx)).array
    assert (abs(against_hats).max() < 1e-13) == mixed


def test_the_peers_turn_the_bodies_as_we_do(module):
    bench = module("to_error")
    exact = bench.bodies(bench.POINTS)
    reads = bench.turned("fct", 32, 5), bench.supg(32, 5), bench.upwind_dg(24, 6)
    # Nothing at all would be 0.093 off.
    assert [abs(read() - exact).mean() for read in reads] == pytest.approx([0.055] * 3, abs=0.01)


def test_our_outflow_is_that_of_the_method_of_lines(module):
    bench = module("to_error")
    assert bench.permeated(100, 0.05)() == pytest.approx(bench.outflows(400), rel=1e-3)


def test_the_runs_that_are_differentiated(module):
    bench, bar = module("derivatives"), support.unit_mesh(1, 50, MPI.COMM_SELF)
    system, constants = bench.trap(bar)
    stepper = bpeg.TimeStepper(
        system, dict.fromkeys(system.unknowns, 0.0), bench.DT, parameters=constants
    )
    first = [stepper.step() for _ in range(2)][-1]["c"]
    assert first.derivative(constants[0]).integral() > 0 > first.derivative(constants[1]).integral()
    step, amount = module("small").ours(bar, True)
    step()
    assert first.integral() == pytest.approx(amount(), rel=1e-6)
