"""The numbers of Barrenechea, Lederer and Rupp, arXiv:2507.12338. See `data/README.md`."""

import csv
from functools import cache

from reproduction import DATA


def errors(
    eps: float, cells: int, *, beta: float = 4, gamma: float = 10, inner_tol: float = 1e-9
) -> dict[str, float]:
    """`l2`, `h1`, `jump_norm`, `constant_l2` and `outer_iterations` of one run."""
    return _find("errors.csv", eps=eps, cells=cells, beta=beta, gamma=gamma, inner_tol=inner_tol)


def condition_numbers(beta: float, n: int) -> dict[str, float]:
    """Those of the `full`, `p1` and `p0` matrices on n x n squares."""
    row = _find("conditioning.csv", beta=beta, h=1 / n)
    return {name: 1 / row[f"inverse_cond_{name}"] for name in ("full", "p1", "p0")}


def _find(name: str, **wanted: float) -> dict[str, float]:
    (row,) = (row for row in _rows(name) if wanted.items() <= row.items())
    return row


@cache
def _rows(name: str) -> list[dict[str, float]]:
    with (DATA / name).open(newline="") as file:
        return [{key: float(text) for key, text in row.items()} for row in csv.DictReader(file)]
