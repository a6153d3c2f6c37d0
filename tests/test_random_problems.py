"""A slice of `make sweep`."""

import pytest
from random_problems import Case, check

pytestmark = pytest.mark.ranks(1, 2)


@pytest.mark.ranks(1, 2, slow=[2])
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in [*range(4, 13), 18])]
)
def test_both_guarantees(seed):
    assert all(report.conservation_error < 1e-10 for report in check(seed))


HARD = {
    "a zero start in large units": 60,
    "a closed part with a large force": 484,
    "a first Newton step that is round-off": 1160,
    "a saturated sink beside a dead zone": 1197,
    "growth that invades an unstable zero": 858,
    "a first step at a fold, 1e27 times too long": 1795,
    "a lumped root in a flow": 1057,
    "a decay that leaves BDF2 only round-off": 133,
    "growth from zero that has to be lumped": 498,
    "a lumped wall on a cell that hardly conducts": 1313,
    "an ambient value on a bound that is not zero": 1554,
}


@pytest.mark.slow
@pytest.mark.ranks(1)
@pytest.mark.parametrize("seed", HARD.values(), ids=HARD)
def test_the_hardest_kinds(seed):
    assert all(report.conservation_error < 1e-10 for report in Case(seed).check())


@pytest.mark.ranks(2, slow=[2])
def test_a_last_newton_step_that_is_round_off():
    assert all(report.nonlinear_iterations <= 3 for report in Case(875).check())
