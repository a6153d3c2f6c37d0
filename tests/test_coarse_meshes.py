"""The figures of docs/coarse-meshes.md are those measured, and its remedies reach exact answers."""

import re
from decimal import Decimal
from math import erfc, pi, sqrt
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem, mesh
from support import COMM, assert_bounded, at, cellwise

import bpeg_dolfinx as bpeg

# The page says which cases warn.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

PAGE = Path(__file__).parents[1] / "docs/coarse-meshes.md"
CORNER = "Good conductors touch only in a vertex or an edge"


def assert_table(heading, rows):
    """The table in that section has these rows, to a little over half of each last digit."""
    section = PAGE.read_text().split(f"## {heading}")[1].split("\n## ")[0]
    lines = re.findall(r"^\| (.*) \|$", section, re.M)[1:]
    for line, row in zip(lines, rows, strict=True):
        for figure, measured in zip(line.split(" | ")[1:], row, strict=True):
            digit = 10.0 ** Decimal(figure).as_tuple().exponent
            assert measured == pytest.approx(float(figure), abs=0.7 * digit), line


def checked(solution):
    assert_bounded(solution, *solution.report.bounds)
    assert solution.report.conservation_error < 1e-10
    return solution


def estimate(solution, guaranteed):
    found = checked(solution).error_estimate()
    assert found.guaranteed == guaranteed
    return found.relative


def grid(*ticks):
    """Intervals or triangles, with vertices at these coordinates along each axis."""
    counts = [len(values) - 1 for values in ticks]
    create = mesh.create_unit_interval if len(ticks) == 1 else mesh.create_unit_square
    domain = create(COMM, *counts)
    for x, values, count in zip(domain.geometry.x.T, ticks, counts, strict=False):
        x[:] = values[np.rint(x * count).astype(int)]
    return domain


def uptake(diffusion, t):
    """What a half-space takes up through a unit of its surface, which is kept at 1."""
    return 2 * sqrt(diffusion * t / pi)


def seam(depths, conductance=None):
    """The time at which the outflow reaches one half, and the estimate."""

    def sand(x):
        return abs(x[1]) < 0.05 + 1e-9

    upper = 0.05 + np.r_[0, depths]
    domain = grid(np.linspace(0, 10, 21), np.r_[-upper[::-1], upper])
    velocity = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
    velocity.interpolate(lambda x: np.outer([1.0, 0.0], sand(x)))
    joints = []
    if conductance:
        joints = [bpeg.Interface(sand, lambda x: ~sand(x), conductance=conductance)]
    inlet = bpeg.TotalFlux(1.0, lambda x: at(0, 0)(x) & sand(x))
    problem = bpeg.Problem(
        domain, diffusion=1e-6, velocity=velocity, bcs=[inlet], interfaces=joints, bounds=(0, 1)
    )
    before = 0.0
    for solution in bpeg.TimeStepper(problem, 0.0, 0.5, monitor=False).run(80.0):
        now = solution.boundary_flux(at(0, 10)) / 0.1
        if now > 0.5:
            return solution.t - 0.5 * (now - 0.5) / (now - before), estimate(solution, False)
        before = now
    pytest.fail("The tracer never arrives")


def test_thin_seam():
    # With the thickness b, the outflow is erfc(x sqrt(D) / (v b sqrt(t - x / v))).
    early, late = (erfc(10 * sqrt(1e-6) / (0.1 * sqrt(t - 10))) for t in (10.035, 10.045))
    assert early < 0.5 < late and "after 10.04 days" in PAGE.read_text()
    coarse, finer = seam([0.5, 1]), seam([0.25, 0.5, 0.75, 1])
    graded, jump = seam(np.geomspace(1e-3, 1, 10)), seam([0.5, 1], uptake(1e-6, 10) / 10)
    assert_table("A thin seam", [coarse, finer, graded, jump])
    # Half a cell of clay on each side retards the tracer by 1 + h / b.
    assert (coarse[0], finer[0]) == pytest.approx((60, 35), rel=0.02)
    assert (graded[0], jump[0]) == pytest.approx((10.04, 10.04), rel=0.05)


def test_boundary_value():
    exact, face = uptake(1e-18, 1e4), at(0, 0)
    fixed, robin = bpeg.Dirichlet(1.0, face), bpeg.Robin(exact / 1e4, 1.0, face)
    ten, twenty = np.linspace(0, 1e-3, 11), np.linspace(0, 1e-3, 21)
    graded = np.r_[0, np.geomspace(1e-8, 1e-3, 30)]
    rows, at_once = [], []
    for ticks, condition in ((ten, fixed), (twenty, fixed), (graded, fixed), (ten, robin)):
        problem = bpeg.Problem(grid(ticks), diffusion=1e-18, bcs=[condition])
        first, *_, last = bpeg.TimeStepper(problem, 0.0, 100.0, monitor=False).run(1e4)
        rows.append((last.integral() / exact, estimate(first, False), estimate(last, False)))
        at_once.append(first.integral() / last.integral())
    assert_table("A boundary value", rows)
    half_cells = 0.5e-4 / exact, 0.25e-4 / exact
    assert [row[0] for row in rows] == pytest.approx([*half_cells, 1, 1], rel=0.01)
    # The exact uptake grows as the root of the time, and Robin's in proportion to it.
    assert at_once == pytest.approx([1, 1, 0.1, 0.01], rel=0.03)


def test_anisotropy():
    rows = []
    for n, zigzag in ((16, 0.25), (32, 0.25), (16, 0.0)):
        domain = mesh.create_unit_square(COMM, n, n)
        column, row = np.rint(n * domain.geometry.x[:, :2].T)
        domain.geometry.x[:, 1] += zigzag / n * (-1) ** column * (row % n > 0)
        cold = [bpeg.Dirichlet(0.0, at(1, y)) for y in (0, 1)]
        problem = bpeg.Problem(domain, diffusion=np.diag([1e3, 1]), source=8.0, bcs=cold)
        solution = bpeg.solve(problem)
        rows.append((solution.report.max, estimate(solution, True)))
    assert_table("Heat leaks", rows)
    assert rows[-1][0] == pytest.approx(1, rel=1e-6)  # The peak of 4 y (1 - y)


def test_curved_anisotropy_needs_a_tensor_along_the_edges():
    """A quarter of a ring that conducts 10,000 times better around than across."""
    domain = grid(np.linspace(1, 2, 17), np.linspace(0, pi / 2, 33))
    radius, angle = domain.geometry.x[:, :2].T.copy()
    domain.geometry.x[:, :2] = (radius * [np.cos(angle), np.sin(angle)]).T

    def tensor(angle):
        along = np.array([-np.sin(angle), np.cos(angle)])
        return (np.eye(2)[..., None] + 9999 * along[:, None] * along).reshape(4, -1)

    def circle(radius):
        return lambda x: np.isclose(np.hypot(x[0], x[1]), radius)

    def flow(diffusion):
        bcs = [bpeg.Dirichlet(1.0, circle(1)), bpeg.Dirichlet(0.0, circle(2))]
        solution = bpeg.solve(bpeg.Problem(domain, diffusion=diffusion, bcs=bcs))
        return solution.boundary_flux(circle(2)) / (pi / 2 / np.log(2))

    sector = pi / 64
    constant = fem.Function(fem.functionspace(domain, ("DG", 0, (2, 2))))
    constant.interpolate(lambda x: tensor((np.arctan2(x[1], x[0]) // sector + 0.5) * sector))
    assert flow(constant) == pytest.approx(1, rel=1e-3)
    assert flow(lambda x: tensor(np.arctan2(x[1], x[0]))) > 2


def checkerboard(domain, contrast, contact=0.0):
    """A quarter turn takes k to contrast / k, so by duality the flow is the contrast's root."""

    def conductivity(x):
        squares = np.where(x[0] * x[1] > 0, contrast, 1.0)
        return np.where(abs(x[:2]).max(axis=0) < contact, sqrt(contrast), squares)

    bcs = [bpeg.Dirichlet(1.0, at(0, -1)), bpeg.Dirichlet(0.0, at(0, 1))]
    return bpeg.Problem(domain, diffusion=cellwise(domain, conductivity), bcs=bcs)


def board(n):
    return mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [n, n])


def adapted(*data):
    *_, last = bpeg.adapt(lambda m: checkerboard(m, *data), board(32), tolerance=0.2, monitor=False)
    return last


def test_corner():
    solutions = []
    for n in (32, 128):
        with pytest.warns(UserWarning, match=CORNER):
            solutions.append(bpeg.solve(checkerboard(board(n), 100.0)))
    with pytest.warns(UserWarning, match=CORNER):
        solutions.append(last := adapted(100.0))
    rows = [(each.boundary_flux(at(0, 1)), estimate(each, True)) for each in solutions]
    assert_table("Contrasts meet", rows)
    assert rows[-1][0] == pytest.approx(10, rel=0.02)
    cells = last.u.function_space.mesh.topology.index_map(2).size_global
    assert cells == pytest.approx(128**2, rel=0.15)


def test_corner_with_a_finite_contact():
    with pytest.warns(UserWarning, match=CORNER):
        point = checked(bpeg.solve(checkerboard(board(32), 1e4)))
    assert point.boundary_flux(at(0, 1)) == pytest.approx(6, abs=0.5)
    assert checked(adapted(1e4, 1 / 16)).boundary_flux(at(0, 1)) == pytest.approx(100, rel=0.02)
