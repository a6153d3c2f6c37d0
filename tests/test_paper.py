"""The paper's demos on the three coarsest meshes, against its numbers and the theory's rates."""

import csv
import importlib
import importlib.util
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import support
from support import COMM, cellwise, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.slow

PAPER = Path(__file__).parents[1] / "demos" / "paper"
CELLS = [496, 1984, 7936]


@pytest.fixture(scope="module")
def load():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(PAPER)
        yield importlib.import_module


@pytest.fixture(scope="module")
def meshes(load):
    return load("reproduction.meshes").paper_meshes(3)


@pytest.fixture(scope="module")
def example(load):
    return load("reproduction.example").Example


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def printed(name, column, **wanted):
    """A column of the paper's data, coarsest mesh first, read without the demos' help."""
    rows = read(PAPER / "data" / f"{name}.csv")
    if name == "errors":
        wanted = {"beta": 4, "gamma": 10, "inner_tol": 1e-9} | wanted
    rows = [row for row in rows if all(float(row[k]) == v for k, v in wanted.items())]
    return np.array([float(row[column]) for row in rows])


def column(table, name, **wanted):
    return [row[name] for row in table if wanted.items() <= row.items()]


def rates(values):
    return -np.diff(np.log2(values))


def assert_errors_match(table, wanted, **paper):
    for norm in ("l2", "h1"):
        expected = printed("errors", norm, **paper)[:3]
        assert column(table, norm, **wanted) == pytest.approx(expected, rel=1e-4)
        assert column(table, f"paper_{norm}", **wanted) == list(expected)


def test_errors_match_the_paper_and_fall_at_the_optimal_rates(load, meshes):
    table = load("smooth").errors(meshes)
    for eps in (1e-5, 1e-3, 1):
        assert column(table, "cells", eps=eps) == CELLS
        assert_errors_match(table, {"eps": eps}, eps=eps)
        assert column(table, "l2_rate", eps=eps)[1:] == pytest.approx([2, 2], abs=0.1)
        assert column(table, "h1_rate", eps=eps)[1:] == pytest.approx([1, 1], abs=0.1)
        assert min(column(table, "flux_rate", eps=eps)[1:]) > 0.95
    assert column(table, "flux_rate", eps=1)[1:] == pytest.approx([1, 1], abs=0.05)


@pytest.mark.serial
def test_the_inner_tolerance_changes_the_passes_but_not_the_errors(load, meshes):
    table = load("smooth").inner_tolerances(meshes)
    for tolerance in (1e-3, 1e-6, 1e-9):
        assert_errors_match(table, {"inner_tol": tolerance}, eps=1e-5, inner_tol=tolerance)
    loose, tight = (np.array(column(table, "passes", inner_tol=t)) for t in (1e-3, 1e-9))
    assert (loose > tight).all()
    assert (tight <= printed("errors", "outer_iterations", eps=1e-5)[:3] + 2).all()


def test_rates_in_3d(load):
    finest = load("smooth").cube(3)[-1]
    measured = [finest[f"{name}_rate"] for name in ("l2", "h1", "flux")]
    assert measured == pytest.approx([2, 1, 1], abs=0.1)


@pytest.mark.serial
def test_automatic_damping_converges_where_the_papers_stalls(load, meshes):
    table = load("smooth").dampings(meshes)
    assert len(table) == 9
    assert max(column(table, "automatic_l2_off")) < 1e-4
    assert column(table, "half_steps", eps=1e-5) == ["fails"] * 3
    assert max(column(table, "half_l2_off", eps=1e-3) + column(table, "half_l2_off", eps=1)) < 1e-4


@pytest.mark.parametrize("level", range(3))
def test_a_stall_names_the_damping(example, meshes, level):
    with pytest.raises(bpeg.ConvergenceError, match=r"damping 0\.5 stalled"):
        example(meshes[level], 1e-5).solve(method="richardson", damping=0.5)


def test_our_default_is_about_as_accurate_on_the_coarsest_mesh(example, meshes):
    smooth = example(meshes[0], 1e-5)
    assert smooth.l2_error(bpeg.solve(smooth.problem)) < 1.1 * printed("errors", "l2", eps=1e-5)[0]


def test_a_crest_that_touches_the_bound_does_not_warn(example, meshes):
    for domain in meshes:
        for eps in (1e-5, 1e-3, 3e-3, 1):
            assert example(domain, eps).solve().report.max <= 1 + 1e-12


@pytest.mark.serial
def test_the_adaptive_tolerance_saves_work_at_equal_accuracy(load, meshes):
    table = load("smooth").adaptive_work(meshes[1])
    assert max(column(table, "solution_off")) < 1e-9
    assert max(column(table, "solution_off", beta=1)) < 1e-11
    for method in ("newton", "richardson"):
        (fixed,) = column(table, "linear_steps", beta=1, method=method, inner_tol=1e-9)
        (adaptive,) = column(table, "linear_steps", beta=1, method=method, inner_tol="adaptive")
        assert adaptive < fixed


@pytest.mark.parametrize("beta", [1, 2, 3, 4])
def test_the_jumps_fall_at_the_papers_rates(load, meshes, beta):
    table = load("penalty").norms(meshes, beta)
    h1, jump, u0 = (
        printed("errors", name, eps=1e-3, beta=beta)[:3]
        for name in ("h1", "jump_norm", "constant_l2")
    )
    assert column(table, "h1") == pytest.approx(h1, rel=2e-3)
    assert column(table, "jump_rate")[1:] == pytest.approx(rates(jump), abs=0.15)
    if beta > 1:
        assert column(table, "u0_rate")[1:] == pytest.approx(rates(u0), abs=0.3)
    assert max(column(table, "passes")) <= 40


def test_the_norms_of_the_constant_part(example):
    """`u0 = 1` on one of the unit square's two triangles, whose sides are 1, 1 and sqrt(2)."""
    domain = unit_mesh(2, 1)
    solution = SimpleNamespace(constant=cellwise(domain, lambda x: 1.0 * (x[0] > x[1])))
    assert example(domain, 0.5).constant_norm(solution) ** 2 == pytest.approx(0.5)
    assert example(domain, 0.5).jump_norm(solution) ** 2 == pytest.approx(3 * 0.5 + 1 + 1 + 2)


@pytest.mark.serial
def test_the_passes_against_gamma_are_the_papers(load, meshes):
    for gamma in (10.0, 1e3, 1e6):
        table = load("penalty").passes(meshes, 1.0, 4, gamma)
        paper = printed("errors", "outer_iterations", eps=1, gamma=gamma)[:3]
        assert column(table, "paper_passes") == list(paper)
        assert column(table, "passes") == pytest.approx(paper, abs=1)


def test_acceleration_replaces_hundreds_of_plain_passes(load, meshes, monkeypatch):
    penalty = load("penalty")
    monkeypatch.setattr(penalty, "MOST_PASSES", 60)
    table = penalty.passes(meshes, 1e-5, 1, 10.0)
    assert column(table, "plain_passes")[1:] == ["over 60", "not run"]
    # Unlike plain or merely mixed passes, these do not multiply as the mesh is refined.
    assert max(column(table, "passes")) <= table[0]["passes"] + 2 < table[0]["plain_passes"] / 2


@pytest.mark.parametrize("method", ["newton", "richardson"])
def test_acceleration_keeps_the_solution_and_the_bounds(example, meshes, method):
    problem = example(meshes[0], 1e-5)
    fast, plain = (problem.solve(beta=1, method=method, anderson=depth) for depth in (30, 0))
    assert fast.report.outer_iterations <= 15 < plain.report.outer_iterations
    assert fast.u.x.array == pytest.approx(plain.u.x.array, abs=1e-9)
    for solution in (fast, plain):
        # The crest is limited, and far from the Dirichlet vertices, which are not.
        assert solution.report.max == pytest.approx(1, abs=1e-12)
        assert solution.report.conservation_error < 1e-10


@pytest.mark.serial
def test_condition_numbers(load, folder):
    table = load("conditioning").main(["--all", "--output", str(folder)])["conditioning"]
    for beta in (1, 2, 4):
        p1 = 1 / printed("conditioning", "inverse_cond_p1", beta=beta)
        assert column(table, "p1", beta=beta) == pytest.approx(p1, rel=1e-6)
        growth = [column(table, f"{name}_rate", beta=beta)[-1] for name in ("p1", "p0", "full")]
        assert growth == pytest.approx([-2, -2, -(beta + 1)], abs=0.1)


@pytest.mark.parametrize(
    ("name", "count"),
    [("smooth", 1), pytest.param("penalty", 3, marks=pytest.mark.serial), ("conditioning", 1)],
)
def test_a_demo_prints_once_and_writes_its_tables(load, folder, capsys, name, count):
    tables = load(name).main(["--levels", "1", "--output", str(folder)])
    assert capsys.readouterr().out.count(".csv") == (len(tables) if COMM.rank == 0 else 0)
    assert len(list(folder.glob("*.png"))) == count
    for key, table in tables.items():
        (path,) = folder.glob(f"*{key}.csv")
        as_text = [{k: "" if v is None else str(v) for k, v in row.items()} for row in table]
        assert COMM.rank > 0 or read(path) == as_text


@pytest.mark.serial
@pytest.mark.parametrize("name", ["smooth", "penalty", "conditioning", "netgen_meshes"])
def test_help(name):
    command = [sys.executable, PAPER / f"{name}.py", "--help"]
    assert "--output" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_without_ngsolve_the_fine_meshes_are_skipped_aloud(load, folder, monkeypatch, capsys):
    if COMM.rank == 0:
        (folder / "ngsolve.py").write_text("raise ImportError('no NGSolve here')")
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=":")
    assert len(load("reproduction.meshes").paper_meshes(5)) == 3
    said = "SKIPPED: the meshes of 31744 and 126976 cells (ImportError: no NGSolve here)"
    assert (said in capsys.readouterr().out) == (COMM.rank == 0)


@pytest.mark.skipif(not importlib.util.find_spec("ngsolve"), reason="needs the extra 'paper'")
def test_a_regenerated_mesh_gives_the_papers_error(load, example):
    problem = example(load("reproduction.meshes").paper_meshes(4)[3], 1e-5)
    expected = printed("errors", "l2", eps=1e-5)[3]
    assert problem.l2_error(problem.solve()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.serial
def test_the_outer_iteration_outlasts_a_pause_on_a_wide_plateau():
    domain = support.unit_mesh(1, 512)
    solution = bpeg.solve(support.interior_layer(domain), beta=1, gamma=10)
    source = support.cellwise(domain, support.layer_source(1))
    assert support.imbalance(solution, source, -solution.u) < 1e-10
    assert solution.at([[0.1], [0.5]]) == pytest.approx([1, 0], abs=1e-4)
