"""PETSc options, reuse of the solvers, and the monitor."""

import re
import subprocess
import sys

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from petsc4py import PETSc
from run_tests import ENVIRONMENT, MPIRUN
from support import COMM, unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx import monitor
from bpeg_dolfinx.linear import blocks, recipes
from bpeg_dolfinx.linear.given_options import given_for
from bpeg_dolfinx.model.options import Options

pytestmark = pytest.mark.ranks(1, 2)


@pytest.fixture(scope="module")
def problem():
    return support.interior_layer(unit_mesh(2, 24), diffusion=1e-4)


@pytest.fixture
def database():
    options = PETSc.Options()
    before = set(options.getAll())
    yield options
    for name in set(options.getAll()) - before:
        del options[name]


def kinds(solver):
    (group,) = solver._solve.groups.values()
    ksps = [group.solver.linear.ksp, *([group.paper.linear.ksp] if group.paper else [])]
    return [(ksp.getType(), ksp.getPC().getType()) for ksp in ksps]


def test_defaults_are_iterative_and_leave_no_options_behind(database):
    before = database.getAll()
    large = support.interior_layer(unit_mesh(2, 70), diffusion=1e-4)
    solver = bpeg.Solver(large, gamma=10, petsc_options={"ksp_converged_maxits": False})
    solver.solve()
    assert [ksp for ksp, _ in kinds(solver)] == ["cg", "cg"]
    assert database.getAll() == before


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
        {"ksp_type": "gmres", "pc_type": "bjacobi"},
        {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-3},
        {"pc_type": "gamg"},
    ],
    ids=str,
)
def test_users_solvers_give_the_same_answer(problem, options):
    solver = bpeg.Solver(problem, gamma=10, petsc_options=options)
    solution = solver.solve()
    assert [pc for _, pc in kinds(solver)] == [options["pc_type"]] * 2
    assert support.distance(solution.u, bpeg.solve(problem, gamma=10).u) < 1e-8
    assert solution.report.conservation_error < 1e-10
    solution = bpeg.solve(problem, petsc_options=options)
    assert solution.report.limited_vertices > 0
    assert support.distance(solution.u, bpeg.solve(problem).u) < 1e-8
    assert solution.report.conservation_error < 1e-10


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc has no hypre")
@pytest.mark.parametrize("scheme", [{}, {"gamma": 10}], ids=["default", "paper"])
@pytest.mark.parametrize("n", [1, 24], ids=["a rank without cells", "layer"])
@pytest.mark.filterwarnings("ignore:source is narrower")
def test_hypre_gives_the_same_answer(n, scheme):
    problem = support.interior_layer(unit_mesh(2, n), diffusion=1e-4)
    solver = bpeg.Solver(problem, petsc_options={"pc_type": "hypre"}, **scheme)
    solution = solver.solve()
    assert {pc for _, pc in kinds(solver)} == {"hypre"} and not solution.report.fell_back_to_lu
    assert support.distance(solution.u, bpeg.solve(problem, **scheme).u) < 1e-8
    assert solution.report.conservation_error < 1e-10


def test_the_patches_have_a_ksp_of_their_own(problem):
    other = bpeg.solve(problem, petsc_options={"patch_pc_type": "jacobi"})
    assert support.distance(other.flux, bpeg.solve(problem).flux) < 1e-11
    with pytest.raises(bpeg.ConvergenceError, match="patch block"):
        bpeg.solve(problem, petsc_options={"patch_pc_type": "none", "patch_ksp_max_it": 1})


def test_the_command_line_wins_and_is_kept(problem, database):
    database["mine_p1_pc_type"] = "sor"
    database["mine_ksp_type"] = "bcgs"
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "dg0_pc_type": "gamg"}
    solver = bpeg.Solver(problem, gamma=10, petsc_options=options, petsc_options_prefix="mine_")
    solver.solve()
    assert kinds(solver) == [("bcgs", "sor"), ("bcgs", "gamg")]
    ours = {name: value for name, value in database.getAll().items() if name.startswith("mine_")}
    assert ours == {"mine_p1_pc_type": "sor", "mine_ksp_type": "bcgs"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 10**9},
        {"pc_gamg_threshold": 0.1, "pc_factor_levels": 1, "ksp_gmres_restart": 9},
        {"pc_hypre_type": "boomeramg", "mat_mumps_icntl_14": 50, "ksp_atol": 0},
    ],
    ids=str,
)
def test_options_that_do_not_apply_do_no_harm(problem, options):
    solution = bpeg.solve(problem, petsc_options=options)
    assert support.distance(solution.u, bpeg.solve(problem).u) < 1e-8


SCHUR = {"p1_pc_type": "fieldsplit", "p1_pc_fieldsplit_type": "schur"}


@pytest.mark.parametrize("place", ["with it", "for all blocks", "in the database"])
def test_an_option_of_a_subtype_reaches_petsc(database, capfd, place):
    domain = unit_mesh(2, 4)
    u, v = bpeg.Unknown(domain, "u"), bpeg.Unknown(domain, "v")
    common = {"diffusion": 1.0, "bcs": [bpeg.Dirichlet(0.0)], "bounds": (0, None)}
    system = bpeg.System(
        [bpeg.Problem(domain, unknown=a, source=2 + b - a, **common) for a, b in ((u, v), (v, u))]
    )
    options = SCHUR | {"p1_ksp_view": None}
    if place == "in the database":
        database["bpeg_p1_pc_fieldsplit_schur_fact_type"] = "upper"
    else:
        options["p1_" * (place == "with it") + "pc_fieldsplit_schur_fact_type"] = "upper"
    assert bpeg.solve(system, petsc_options=options)[u].boundary_flux() == pytest.approx(2)
    assert ("factorization UPPER" in capfd.readouterr().out) == (COMM.rank == 0)


@pytest.mark.parametrize(
    ("chosen", "name", "value"),
    [
        ({"pc_fieldsplit_type": "schur"}, "pc_fieldsplit_schur_precondition", "selfp"),
        ({"pc_fieldsplit_type": "gkb"}, "pc_fieldsplit_gkb_maxit", 5),
        ({"pc_type": "fieldsplit"}, "pc_fieldsplit_0_fields", "0,1"),
        ({"pc_hypre_type": "parasails"}, "pc_hypre_parasails_nlevels", 2),
        ({"pc_hypre_boomeramg_smooth_type": "Euclid"}, "pc_hypre_boomeramg_eu_level", 1),
        ({"pc_gamg_type": "classical"}, "pc_gamg_classical_type", "direct"),
        ({"pc_mg_type": "multiplicative"}, "pc_mg_multiplicative_cycles", 2),
        ({"pc_jacobi_type": "rowl1"}, "pc_jacobi_rowl1_scale", 0.5),
        ({"ksp_type": "stcg"}, "ksp_cg_radius", 10),
    ],
    ids=str,
)
def test_an_option_that_another_unlocks_is_taken_unless_misspelt(problem, chosen, name, value):
    if "hypre" in name and not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("this PETSc has no hypre")
    assert given_for("p1", Options(petsc_options=chosen | {name: value}))[name] == value
    with pytest.raises(ValueError, match=f"no option '{name}x'"):
        bpeg.solve(problem, petsc_options=chosen | {f"{name}x": value})


@pytest.mark.parametrize("subtype", ["additive", "shur"])
def test_an_option_without_its_subtype_is_refused(problem, subtype):
    options = SCHUR | {"p1_pc_fieldsplit_type": subtype, "p1_pc_fieldsplit_schur_fact_type": "full"}
    with pytest.raises(ValueError, match=r"'pc_fieldsplit_schur_fact_type'.*subtype"):
        bpeg.solve(problem, petsc_options=options)


def test_an_inner_option_that_multigrid_did_not_use_warns(problem):
    with pytest.warns(UserWarning, match="did not use 'mg_levels_pc_typ'"):
        bpeg.solve(problem, petsc_options={"pc_type": "gamg", "mg_levels_pc_typ": "jacobi"})


@pytest.mark.parametrize("rtol", [1e-14, 1e-16])
def test_a_tolerance_at_round_off_ends(rtol):
    problem = support.interior_layer(unit_mesh(2, 12), 1e-3)
    assert support.distance(bpeg.solve(problem, rtol=rtol).u, bpeg.solve(problem).u) < 1e-10


def test_monitor_prints_on_one_rank(problem, capsys):
    report = bpeg.solve(problem, monitor=True).report
    lines = capsys.readouterr().out.splitlines()
    assert sum("newton" in line for line in lines) == (COMM.rank == 0) * report.inner_iterations


def test_monitor_speaks_by_itself_only_on_long_solves(problem, capsys, monkeypatch):
    bpeg.solve(problem)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(monitor, "_QUIET_SECONDS", -1.0)
    bpeg.solve(problem, monitor=False)
    assert capsys.readouterr() == ("", "")
    bpeg.solve(problem)
    assert ("newton" in capsys.readouterr().err) == (COMM.rank == 0)


def test_an_error_in_the_monitor_reaches_every_rank(problem):
    def stop(stage, iteration, error):
        raise KeyError(f"{stage} {iteration}")

    with pytest.raises(KeyError, match="newton 1"):
        bpeg.solve(problem, monitor=stop)


def test_a_small_problem_gets_a_direct_solver(problem):
    solver = bpeg.Solver(problem)
    assert not solver.solve().report.fell_back_to_lu
    assert kinds(solver)[0][1] == "lu"


def test_a_fall_back_to_lu_shows_in_the_report(problem, monkeypatch):
    expected = bpeg.solve(problem)
    monkeypatch.setattr(recipes, "SMALL_CUT", 0)
    monkeypatch.setitem(recipes.COMMON, "ksp_max_it", 1)
    solution = bpeg.solve(problem)
    assert solution.report.fell_back_to_lu and "fall-back to LU" in str(solution.report)
    assert support.distance(solution.u, expected.u) < 1e-9


def test_a_restart_survives_the_change_from_cg_to_gmres(problem, capfd):
    bpeg.solve(problem, petsc_options={"p1_ksp_gmres_restart": 7, "p1_ksp_view": None})
    restarts = set(re.findall(r"restart=(\d+)", capfd.readouterr().out))
    assert restarts == ({"7"} if COMM.rank == 0 else set())


FAILS_ALONE = """
import sys
import bpeg_dolfinx as bpeg
from bpeg_dolfinx.parallel import collective
from dolfinx import mesh
from mpi4py import MPI

class Identity:
    def setUp(self, pc):
        assert MPI.COMM_WORLD.rank == 0 or sys.argv[1] != "setUp", "no factor"
    def apply(self, pc, x, y):
        assert MPI.COMM_WORLD.rank == 0, "no product"
        x.copy(y)

collective._PATIENCE_SECONDS = 2
square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
problem = bpeg.Problem(square, diffusion=1.0, source=1.0, bcs=[bpeg.Dirichlet(0.0)])
options = {"pc_type": "python", "pc_python_type": "__main__.Identity"}
try:
    bpeg.solve(problem, petsc_options=options)
except bpeg.ConvergenceError as error:
    print("raised", error, flush=True)
"""


@pytest.mark.serial
@pytest.mark.parametrize("stage", ["setUp", "apply"])
def test_an_error_of_petsc_on_one_rank_leaves_none_waiting(stage):
    command = [MPIRUN, "-n", "2", sys.executable, "-c", FAILS_ALONE, stage]
    run = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)
    if stage == "setUp":
        assert run.stdout.count("no factor") == 2, run.stderr
    else:
        assert run.returncode and re.search("rank 1 failed.*no product", run.stderr)


def test_a_step_builds_no_matrix_and_no_form(monkeypatch):
    u = bpeg.Unknown(bar := unit_mesh(1, 50))
    problem = bpeg.Problem(bar, unknown=u, diffusion=1 + u**2, bcs=[bpeg.Dirichlet(1.0)])
    stepper, built = bpeg.TimeStepper(problem, 0.0, 1e-2, defer_flux=True), []
    list(stepper.run(0.03))
    for module, name in [(blocks, "square_matrix"), (ufl, "TestFunction"), (fem, "create_matrix")]:
        monkeypatch.setattr(module, name, lambda *_, name=name: built.append(name))
    assert stepper.step().report.nonlinear_iterations > 1 and not built


@pytest.mark.serial
def test_a_plate_that_conducts_along_fibres_needs_few_iterations():
    """`u = y - y^2 / 2`. GAMG takes 300 iterations and gives up."""
    bcs = [bpeg.Dirichlet(0.0, support.at(1, 0))]
    problem = bpeg.Problem(unit_mesh(2, 160), diffusion=np.diag([1e4, 1]), source=1.0, bcs=bcs)
    found = bpeg.solve(problem)
    assert found.at([[0.5, 1]]) == pytest.approx([0.5], rel=1e-4)
    assert found.report.linear_iterations < 150 and not found.report.fell_back_to_lu
