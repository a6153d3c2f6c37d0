"""The penalty: what gamma and beta do, beside the paper's Figures 2 and 3 and its Table 3.

The jumps of the cellwise constant part u0 are penalised with

    eta = gamma (eps + h_F^2) / h_F^beta,

on the smooth example (see smooth.py). The larger eta is, the smaller are u0 and the norm of its
jumps, the root of the sum over all facets of (eps + h_F^2) / h_F |[u0]|^2, and the fewer outer
passes it takes. "passes" are those of Newton with Anderson mixing, and "plain" ones have none.
The inner tolerance is 1e-9, as in Barrenechea, Lederer and Rupp, arXiv:2507.12338.
"""

from collections.abc import Sequence

from mpi4py import MPI  # noqa: F401 (it loads the MPI library, which DOLFINx needs)

from dolfinx import mesh
from reproduction import output, published
from reproduction.example import Example
from reproduction.meshes import paper_meshes
from reproduction.output import Table, select, with_rates

import bpeg_dolfinx as bpeg

BETAS = (1, 2, 3, 4)
GAMMAS = (10.0, 1e3, 1e6)
DIFFUSIONS = (1e-5, 1.0)
MOST_PASSES = 200


def passes(meshes: Sequence[mesh.Mesh], eps: float, beta: int, gamma: float) -> Table:
    """The outer passes on each mesh. The plain iteration is given up once it needs too many."""
    series, given_up = [], False
    options = {"beta": beta, "gamma": gamma, "inner_rtol": 1e-9}
    for example in (Example(domain, eps) for domain in meshes):
        plain = "not run" if given_up else plain_passes(example, options)
        given_up = isinstance(plain, str)
        paper = published.errors(eps, example.cells, beta=beta, gamma=gamma)
        series.append(
            {
                "eps": eps,
                "beta": beta,
                "gamma": gamma,
                "cells": example.cells,
                "passes": example.solve(**options).report.outer_iterations,
                "plain_passes": plain,
                "paper_passes": int(paper["outer_iterations"]),
            }
        )
    return series


def plain_passes(example: Example, options: dict[str, float]) -> int | str:
    """The passes without acceleration, or that there are too many."""
    try:
        solution = example.solve(anderson=0, max_outer_iterations=MOST_PASSES, **options)
    except bpeg.ConvergenceError as error:
        if len(error.history) != MOST_PASSES:
            raise
        return f"over {MOST_PASSES}"
    return solution.report.outer_iterations


def norms(meshes: Sequence[mesh.Mesh], beta: int) -> Table:
    """The H1 error and the norms of `u0`, for eps = 1e-3 and gamma = 10."""
    series = []
    for example in (Example(domain, 1e-3) for domain in meshes):
        solution = example.solve(beta=beta, inner_rtol=1e-9)
        paper = published.errors(example.eps, example.cells, beta=beta)
        series.append(
            {
                "beta": beta,
                "cells": example.cells,
                "h1": example.h1_error(solution),
                "paper_h1": paper["h1"],
                "u0": example.constant_norm(solution),
                "paper_u0": paper["constant_l2"],
                "jump": example.jump_norm(solution),
                "paper_jump": paper["jump_norm"],
                "passes": solution.report.outer_iterations,
                "paper_passes": int(paper["outer_iterations"]),
            }
        )
    return with_rates(series, "h1", "u0", "paper_u0", "jump", "paper_jump")


def main(argv: Sequence[str]) -> dict[str, Table]:
    """Print and write the tables and the plots, and return the tables. Collective."""
    args = output.arguments(__doc__, argv)
    meshes, tables = paper_meshes(args.levels), {}

    def show(name: str, title: str, series: list[Table]) -> None:
        table = [row for rows in series for row in rows]
        tables[name] = output.show(args.output / f"penalty_{name}.csv", title, table)

    def plot_passes(name: str, values: Sequence[float]) -> None:
        panels = {
            f"Outer iterations, eps = {eps:g}": (
                "passes",
                {f"{name} = {v:g}": select(tables[name], eps=eps, **{name: v}) for v in values},
            )
            for eps in DIFFUSIONS
        }
        output.plot(args.output / f"penalty_{name}.png", panels, counts=True)

    runs = [passes(meshes, eps, 4, gamma) for eps in DIFFUSIONS for gamma in GAMMAS]
    show("gamma", "Figure 2: outer iterations against gamma", runs)
    plot_passes("gamma", GAMMAS)

    runs = [passes(meshes, eps, beta, 10.0) for eps in DIFFUSIONS for beta in BETAS]
    show("beta", "Figure 3: outer iterations against beta", runs)
    plot_passes("beta", BETAS)

    show("norms", "Table 3: eps = 1e-3, gamma = 10", [norms(meshes, beta) for beta in BETAS])
    series = {f"beta = {beta}": select(tables["norms"], beta=beta) for beta in BETAS}
    panels = {"L2 norm of u0": ("u0", series), "Norm of its jumps": ("jump", series)}
    output.plot(args.output / "penalty_norms.png", panels)
    return tables


if __name__ == "__main__":
    output.run(main)
