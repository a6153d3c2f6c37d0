"""States whose flux is zero because its terms cancel, so that a balance is all round-off."""

import numpy as np
import pytest
import support
import ufl
from support import at, unit_mesh

import bpeg_dolfinx as bpeg

pytestmark = pytest.mark.ranks(1, 2)


def assert_at_rest(solution, flux):
    """Beside the `flux` that one of the terms would drive alone."""
    assert support.peak(abs(solution.flux.x.array)) < 1e-12 * flux
    assert solution.report.conservation_error < 1e-10 and not solution.report.fell_back_to_lu


@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.parametrize("level", ["wall", "film", "mean"])
@pytest.mark.parametrize("dim", [1, 2])
def test_two_materials_in_equilibrium(dim, level):
    random = np.random.default_rng(dim)
    for ratio, k, value in 10 ** random.uniform([-3, -12, -10], [3, 2, 22], (6, 3)):
        joint = bpeg.Interface(lambda x: x[0] < 0.5, lambda x: x[0] > 0.5, ratio=ratio)
        bcs = {"wall": [bpeg.Dirichlet(value, at(0, 0))], "film": [bpeg.Robin(k, value, at(0, 0))]}
        problem = bpeg.Problem(
            unit_mesh(dim, 4), diffusion=k, interfaces=[joint], bcs=bcs.get(level, [])
        )
        found = bpeg.solve(problem, mean=None if level in bcs else value * (1 + ratio) / 2)
        values = found.at([[0.2] * dim, [0.8] * dim])
        assert values == pytest.approx([value, ratio * value], rel=1e-9, abs=0)
        assert_at_rest(found, k * value * max(ratio, 1))


@pytest.mark.parametrize("source", [0.0, 1e-9])
def test_a_barometric_column(source):
    """`c = 3 exp(-3 y) / (1 - exp(-3))`; a feeble source and sink move it next to nothing."""
    box = support.boxes(2, 16, 0.0)
    c = bpeg.Unknown(box)
    problem = bpeg.Problem(
        box,
        unknown=c,
        diffusion=1.0,
        extra_flux=ufl.as_vector([0, -3 * c]),
        source=lambda x: source * np.sign(x[0] - 0.5),
        bounds=(0, None),
    )
    found = bpeg.solve(problem, mean=1.0)
    assert found.at([[0.5, 0], [0.5, 1]]) == pytest.approx([3.157, 0.1572], rel=1e-2)
    assert found.outflow(lambda x: x[0] > 0.5) == pytest.approx(source / 2, abs=1e-14)
    assert found.report.conservation_error < 1e-10


@pytest.mark.parametrize(("count", "guess"), [(1, 0.0), (2, 0.0), (2, 1e5)])
def test_a_closed_box_that_is_fed_never_comes_to_rest(count, guess):
    """At values of 1e12 its source would pass for round-off."""
    bar = unit_mesh(1, 10)
    a, b = bpeg.Unknown(bar, "a"), bpeg.Unknown(bar, "b")
    sources = {a: 1 + 1 / (1 + a)} if count == 1 else {a: 1 - (a - b), b: a - b}
    system = bpeg.System(
        bpeg.Problem(bar, unknown=u, diffusion=1.0, source=source, bounds=(0, None))
        for u, source in sources.items()
    )
    with pytest.raises(bpeg.ConvergenceError, match=r"no steady state|no solution"):
        bpeg.solve(system, initial_guess=dict.fromkeys(sources, guess))
