"""Gradients by fields, by Taylor's test."""

import numpy as np
import pytest
import support
import ufl
from dolfinx import fem
from random_derivatives import check_gradient, taylor_rate
from support import at, constant, unit_mesh

import bpeg_dolfinx as bpeg

LEFT, RIGHT, POSITIVE = at(0, 0), at(0, 1), (0, None)


def field(domain, element=("DG", 0), value=1.0):
    f = fem.Function(fem.functionspace(domain, element))
    f.x.array[:] = value
    return f


def assert_rate_two(problem, density, wrt, step=1e-2, **options):
    """`density` maps the unknowns, or their solutions, to the integrand."""
    system = problem if isinstance(problem, bpeg.System) else bpeg.System([problem])
    solver, direction = bpeg.Solver(system, **options), wrt.copy()
    direction.x.array[:] = np.random.default_rng(0).uniform(-0.5, 1, direction.x.array.size)
    direction.x.scatter_forward()

    def value(result):
        parts = (
            getattr(part, "u", None) or constant(system.mesh, part.value)
            for part in result.values()
        )
        return support.integral(density(*parts), system.mesh, ufl.dx(degree=2))

    J = density(*system.unknowns) * ufl.dx(degree=2)
    rate = taylor_rate(solver, J, value, wrt, direction.x.array, (step, step / 2))
    assert rate == pytest.approx(2, abs=0.05)
    return solver.solve()


@pytest.mark.slow
@pytest.mark.ranks(1, 2, 3, only=["DG0"])
@pytest.mark.parametrize(
    "element", [("DG", 0), ("Lagrange", 1), ("Lagrange", 2)], ids=["DG0", "P1", "P2"]
)
def test_a_field_in_the_cells_on_a_wall_and_in_the_functional(element):
    square = unit_mesh(2, 4)
    f, u = field(square, element), bpeg.Unknown(square)
    bcs = [bpeg.Dirichlet(f, LEFT), bpeg.Robin(f, 2 * f, RIGHT)]
    terms = {"diffusion": f**3 * (1 + u**2), "reaction": f, "source": 1 / f, "velocity": [1.0, 0.0]}
    problem = bpeg.Problem(square, unknown=u, bcs=bcs, **terms)
    assert_rate_two(problem, lambda u: u**2 + f * u, f, monotone=True)


def test_the_compliance_has_its_classical_gradient():
    square = unit_mesh(2, 4)
    k, u, load = field(square, value=2.0), bpeg.Unknown(square), constant(square, 3.0)
    solver = bpeg.Solver(
        bpeg.Problem(square, unknown=u, diffusion=k, source=load, bcs=[bpeg.Dirichlet(0.0)])
    )
    solution = solver.solve()
    by_k, by_load = solver.gradient(load * u * ufl.dx, [k, load])
    right = -support.cell_integrals(ufl.inner(ufl.grad(solution.u), ufl.grad(solution.u)), square)
    assert by_k.function_space is k.function_space
    assert by_k.x.array[: right.size] == pytest.approx(right, abs=1e-8 * abs(right).max())
    assert by_load == pytest.approx(2 * solution.integral(), rel=1e-8)
    assert (k.x.array == 2).all()
    as_data = solver.gradient(solution.continuous * u * ufl.dx, load)
    assert as_data == pytest.approx(support.integral(solution.u**2, square) / 3, rel=1e-8)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("walls", ["Dirichlet", "Robin", "closed and nonlinear"])
def test_with_an_active_limiter(walls):
    square = unit_mesh(2, 8)
    f, u = field(square), bpeg.Unknown(square)
    bcs = {"Dirichlet": [bpeg.Dirichlet(0.0)], "Robin": [bpeg.Robin(f, 0.0)]}.get(walls, [])
    gain = 0.01 + 0.97 * support.cellwise(square, support.layer_source(2))
    source = f * gain if bcs else f * gain - u * (1 - u) / 10
    problem = bpeg.Problem(
        square, unknown=u, diffusion=1e-4 * f**2, reaction=f, source=source, bcs=bcs, bounds=(0, 1)
    )
    x = ufl.SpatialCoordinate(square)
    result = assert_rate_two(
        problem, lambda u: u * ufl.sin(9 * x[0] + 5 * x[1]), f, 1e-3, monotone=False
    )
    assert result["u"].report.limited_vertices > 10


@pytest.mark.ranks(1, 2)
def test_a_permeability_that_steers_a_tracer():
    square = unit_mesh(2, 4)
    k, head, c = field(square), bpeg.Unknown(square, "head"), bpeg.Unknown(square, "c")
    x = ufl.SpatialCoordinate(square)
    ends = [bpeg.Neumann(1.0, LEFT), bpeg.Dirichlet(0.0, RIGHT)]
    water = bpeg.Problem(
        square, unknown=head, diffusion=k * (1 + x[0] * x[1]), source=k / 3, bcs=ends
    )
    inlet = [bpeg.TotalFlux(x[1], LEFT)]
    tracer = bpeg.Problem(
        square, unknown=c, diffusion=0.05, velocity=head.flux, bcs=inlet, bounds=POSITIVE
    )
    assert_rate_two(bpeg.System([water, tracer]), lambda head, c: c**2, k, 1e-3, monotone=True)


@pytest.mark.ranks(1, 2)
def test_two_species_across_an_interface_in_other_units():
    square = unit_mesh(2, 4)
    f, a, b = field(square), bpeg.Unknown(square, "a"), bpeg.Unknown(square, "b")
    contact = bpeg.Interface(lambda x: x[0] < 0.5, lambda x: x[0] > 0.5, ratio=2 * f, conductance=f)
    rate, unit = 5 * f * a * b, constant(square, 1e20)
    first = bpeg.Problem(
        square,
        unknown=a,
        diffusion=f,
        source=-rate / unit,
        bcs=[bpeg.Dirichlet(1.0, LEFT)],
        interfaces=[contact],
        bounds=POSITIVE,
    )
    second = bpeg.Problem(
        square,
        unknown=b,
        diffusion=1.0,
        source=-rate,
        bcs=[bpeg.Dirichlet(unit, RIGHT)],
        bounds=POSITIVE,
    )
    assert_rate_two(bpeg.System([first, second]), lambda a, b: a * b / unit, f)


@pytest.mark.ranks(1, 2)
def test_a_well_at_a_given_rate_and_a_tank():
    square = unit_mesh(2, 4)
    k, p, well, lake = (
        field(square),
        *(bpeg.Unknown(square, name) for name in ("p", "well", "lake")),
    )
    bcs = [bpeg.Dirichlet(well, LEFT), bpeg.Robin(k, lake, RIGHT)]
    system = bpeg.System(
        [
            bpeg.Problem(square, unknown=p, diffusion=k, source=bpeg.total(k * p) / 9, bcs=bcs),
            bpeg.Tank(well, volume=0, source=1 + p.through(LEFT)),
            bpeg.Tank(lake, volume=1.0, source=-(lake**2) - lake, walls={p: RIGHT}),
        ]
    )
    assert_rate_two(system, lambda p, well, lake: p * well + lake, k)


def test_a_given_mean_and_a_velocity_field():
    square = unit_mesh(2, 4)
    f, u, x = field(square), bpeg.Unknown(square), ufl.SpatialCoordinate(square)
    assert_rate_two(
        bpeg.Problem(square, unknown=u, diffusion=f, source=x[0] - 0.5),
        lambda u: u**2 * x[1],
        f,
        mean={u: 1.0},
    )
    b = field(square, ("Lagrange", 1, (2,)))
    b.x.array[1::2] = 0.3
    carried = bpeg.Problem(
        square,
        unknown=u,
        diffusion=0.3,
        velocity=b,
        source=1.0,
        bcs=[bpeg.Dirichlet(0.0)],
        bounds=POSITIVE,
        incompressible=False,
    )
    assert_rate_two(carried, lambda u: u**2, b, monotone=False)


@pytest.mark.ranks(1, 3)
def test_errors():
    bar = unit_mesh(1, 8)
    f, other, u = field(bar), field(bar), bpeg.Unknown(bar)
    J, walls = u * ufl.dx, [bpeg.Dirichlet(0.0)]

    def solved(options=(), **terms):
        problem = bpeg.Problem(
            bar, unknown=u, bcs=walls, **({"diffusion": f, "source": 1.0} | terms)
        )
        (solver := bpeg.Solver(problem, **dict(options))).solve()
        return solver

    def after_a_change():
        solver = solved()
        f.x.array[:] += 1
        solver.gradient(J, f)

    def step(value):
        return ufl.conditional(value > 0.1, 2.0, 1.0)

    layer = {"diffusion": 1e-7, "reaction": 1.0, "source": f}
    for call, cause in [
        (lambda: bpeg.Solver(bpeg.Problem(bar, diffusion=f, bcs=walls)).gradient(J, f), "solve fi"),
        (after_a_change, "data has changed"),
        (lambda: solved().gradient(u, f), "multiply it by a measure"),
        (lambda: solved().gradient(bpeg.Unknown(bar, "v") * ufl.dx, f), "'v', which is not solved"),
        (lambda: solved().gradient(u.flux[0] * ufl.dx, f), "Write a flux out"),
        (lambda: solved().gradient(f * ufl.dx, f), "J holds no Unknown"),
        (lambda: solved(diffusion=step(f)).gradient(J, f), "only in a condition of diffusion"),
        (lambda: solved().gradient(step(u) * ufl.dx, f), "only in a condition of J"),
        (
            lambda: solved().gradient(step(k := constant(bar, 1.0)) * u * ufl.dx, k),
            "condition of J",
        ),
        (lambda: solved().gradient(J, other), "no datum holds the Function"),
        (lambda: solved().gradient(J, constant(bar, 1.0)), "no datum holds wrt"),
        (lambda: solved().gradient(J, 1.0), "wrt must be a fem.Function"),
        (lambda: solved({"gamma": 10.0}).gradient(J, f), "paper's scheme"),
        (lambda: solved(velocity=f).gradient(J, f), "incompressible=False"),
        (lambda: solved({"monotone": False}, **layer).gradient(J, f), "derived from source"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_random_problems():
    assert {"idle", "limited"} <= {check_gradient(seed) for seed in range(8)}
