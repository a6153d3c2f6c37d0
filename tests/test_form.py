"""The UFL form is the program: changing it, and nothing else, changes every part of the answer."""

import ast
import re
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
import support
import ufl
from support import at, cellwise, distance

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.forms import residual as physics
from bpeg_dolfinx.forms.equations import Equations

pytestmark = pytest.mark.ranks(1, 2)

SOLVERS = {
    "default": bpeg.solve,
    "richardson": lambda problem: bpeg.solve(problem, method="richardson"),
    # Only the penalty, which is no physics, does not learn of the new term.
    "paper": lambda problem: bpeg.solve(problem, gamma=1e8),
    "standard": lambda problem: bpeg.standard_eg(problem, gamma=1e8),
    # The finite volumes would lump a reaction, but not the new term.
    "step": lambda problem: bpeg.TimeStepper(problem, 0.0, 0.1, monotone=False).step(),
}


def add_term(monkeypatch, term):
    residual = physics.residual
    monkeypatch.setattr(physics, "residual", lambda u, v, data: residual(u, v, data) + term(u, v))


@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("closed", [False, True], ids=["open", "closed"])
def test_a_term_added_to_the_form_is_a_larger_reaction(monkeypatch, name, closed):
    domain = support.jittered(2, 10)
    source = cellwise(domain, lambda x: 51 * support.layer_source(2)(x))
    bcs = [] if closed else [bpeg.Dirichlet(0.0, at(0, 0)), bpeg.Robin(0.1, 1.0, at(0, 1))]

    def solve(reaction):
        data = {"diffusion": 1e-2, "source": source, "bcs": bcs, "bounds": (0, 1)}
        return SOLVERS[name](bpeg.Problem(domain, reaction=reaction, **data))

    expected = solve(51.0)
    add_term(monkeypatch, lambda u, v: 50 * u * v * ufl.dx)
    changed = solve(1.0)
    assert name == "standard" or changed.report.limited_vertices > 0
    assert distance(changed.u, expected.u) < 1e-7
    assert name in ("paper", "standard") or distance(changed.flux, expected.flux) < 1e-8
    rate = support.constant(domain, 61.0 if name == "step" else 51.0)
    assert support.imbalance(changed, source, -rate * changed.u) < 1e-10


def test_a_nonlinear_term_added_to_the_form_is_solved_by_newton(monkeypatch):
    add_term(monkeypatch, lambda u, v: u**3 * v * ufl.dx)
    problem = bpeg.Problem(
        support.unit_mesh(1, 8), diffusion=1.0, reaction=1.0, source=10.0, bounds=(0, 10)
    )
    assert support.span(bpeg.solve(problem).u) == pytest.approx((2, 2), rel=1e-10)


@pytest.mark.parametrize("spoil", [np.nan, np.inf], ids=str)
@pytest.mark.parametrize("call", [1, 2])
def test_a_step_that_is_not_finite_raises_though_its_flux_is_deferred(monkeypatch, spoil, call):
    problem = bpeg.Problem(support.unit_mesh(2, 8), diffusion=1.0, bounds=(None, None))
    stepper = bpeg.TimeStepper(problem, lambda x: x[0], 1e3)
    residual, calls = Equations.residual, []

    def spoiled(self, *arguments):
        calls.append(values := residual(self, *arguments))
        return values + spoil if len(calls) >= call else values

    monkeypatch.setattr(Equations, "residual", spoiled)
    with pytest.raises(bpeg.ConvergenceError):
        stepper.step()
    assert stepper.t == 0


def test_a_step_that_overflows_raises():
    problem = bpeg.Problem(support.unit_mesh(1, 8), diffusion=1e-20, source=1e305, bounds=(0, None))
    with pytest.raises(bpeg.ConvergenceError):
        bpeg.TimeStepper(problem, 0.0, 1e10).step()


def test_a_step_whose_mass_has_no_room_raises_though_its_flux_is_deferred():
    problem = bpeg.Problem(support.unit_mesh(2, 8), diffusion=1e-3, source=1.0, bounds=(0, 1))
    with pytest.raises(ValueError, match=r"needs a mean value of 1\.1"):
        bpeg.TimeStepper(problem, lambda x: x[0], 0.6).step()


USE_DECAY = """
import bpeg_dolfinx as bpeg
import numpy as np
from dolfinx import mesh
from mpi4py import MPI

bar = mesh.create_unit_interval(MPI.COMM_SELF, 8)
data = {"diffusion": 1.0, "reaction": 1.0, "source": 10.0, "bounds": (0, 20)}
for decay in (None, 1.0, lambda x: np.ones(x.shape[1])):
    solution = bpeg.solve(bpeg.Problem(bar, decay=decay, **data))
    report, guaranteed = solution.report, solution.error_estimate().guaranteed
    print(report.min, report.max, report.nonlinear_iterations > 0, guaranteed)
"""


@pytest.mark.serial
def test_the_recipe_for_a_new_term_in_the_map_of_the_code(tmp_path):
    package = Path(bpeg.__file__).parent
    copy = shutil.copytree(package, tmp_path / package.name)
    text = (Path(__file__).parents[1] / "docs/explanation/code-map.md").read_text()
    for line in re.search(r"```diff\n(.*?)```", text, re.S)[1].splitlines(keepends=True):
        if line.startswith("---"):
            file = copy / line[4:].strip()
        elif line.startswith(" "):
            before = "\n" + line[1:]
        else:
            assert file.read_text().count(before) == 1
            file.write_text(file.read_text().replace(before, before + line[1:]))
    run = subprocess.run(
        [sys.executable, "-c", USE_DECAY], cwd=tmp_path, capture_output=True, text=True, timeout=150
    )
    found = [ast.literal_eval(line.replace(" ", ",")) for line in run.stdout.splitlines()]
    # u + u^3 = 10
    expected = [(10, 10, False, True), (2, 2, True, False), (2, 2, True, False)]
    assert np.allclose(found, expected, 1e-9), run.stderr


def test_no_modules_import_each_other():
    package = Path(bpeg.__file__).parent
    files = {
        ".".join((package.name, *path.relative_to(package).with_suffix("").parts)): path
        for path in package.rglob("*.py")
    }
    imports = {
        module: {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in files
        }
        for module, path in files.items()
    }
    forms = {name for name in files if name.startswith("bpeg_dolfinx.forms")}
    assert not [name for name in files if ".model." in name and imports[name] & forms]
    assert len(list(TopologicalSorter(imports).static_order())) == len(files) > 100
