"""A slice of `make sweep`."""

import pytest
from random_problems import Case


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(16))
def test_both_guarantees(seed):
    assert all(report.conservation_error < 1e-10 for report in Case(seed).check())
