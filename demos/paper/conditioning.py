"""Why the solver splits the system: condition numbers, beside the paper's Table 1.

The matrix of a_h on P1 + DG0 is

    A = [ A11  A10 ]      with  cond(A) ~ h^-(beta + 1),
        [ A01  A00 ]      but   cond(A11), cond(A00) ~ h^-2  for every beta.

The mesh is the unit square cut into n x n pairs of triangles, h = 1 / n, with eps = mu = 1 and
gamma = 10. As in Barrenechea, Lederer and Rupp, arXiv:2507.12338, A11 has a row for every vertex,
those on the boundary too. A rate p means growth like h^p.
"""

from collections.abc import Sequence

from mpi4py import MPI

from dolfinx import mesh
from reproduction import output, published
from reproduction.output import Row, Table, select, with_rates
from scipy import sparse
from scipy.sparse.linalg import eigsh
from toolbox import console

import bpeg_dolfinx as bpeg

BETAS = (1, 2, 4)
MATRICES = {"full": "cond(A)", "p1": "cond(A11)", "p0": "cond(A00)"}


def matrices(n: int, beta: int) -> dict[str, sparse.csc_array]:
    """The whole matrix and its diagonal blocks, on this rank alone."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    problem = bpeg.Problem(domain, diffusion=1.0, reaction=1.0, bcs=[bpeg.Dirichlet(0.0)])
    blocks = [
        [sparse.csr_array(a.getValuesCSR()[::-1], shape=a.getSize()).tocsc() for a in row]
        for row in bpeg.standard_eg_blocks(problem, beta=beta, gamma=10.0, length_scale=1.0)
    ]
    return {"full": sparse.block_array(blocks).tocsc(), "p1": blocks[0][0], "p0": blocks[1][1]}


def condition_number(matrix: sparse.csc_array) -> float:
    """The largest eigenvalue of a symmetric matrix over the one nearest to zero."""
    (largest,) = eigsh(matrix, k=1, tol=1e-10, return_eigenvectors=False)
    (smallest,) = eigsh(matrix, k=1, sigma=0.0, return_eigenvectors=False)
    return float(largest / smallest)


def study(levels: int) -> Table:
    """One row for each beta and mesh. Does not communicate."""
    table: Table = []
    for beta in BETAS:
        series = []
        for n in (2, 4, 8, 16, 32)[:levels]:
            row: Row = {"beta": beta, "n": n}
            paper = published.condition_numbers(beta, n)
            for name, matrix in matrices(n, beta).items():
                row |= {name: condition_number(matrix), f"paper_{name}": paper[name]}
            series.append(row)
        table += with_rates(series, *MATRICES, "paper_full", "paper_p0")
    return table


def main(argv: Sequence[str]) -> dict[str, Table]:
    """Print and write the table and the plot, and return the table. Collective."""
    args = output.arguments(__doc__, argv)
    # The largest matrix has 3137 rows, which is not worth sharing out.
    table = console.on_rank_0(lambda: study(args.levels))
    output.show(args.output / "conditioning.csv", "Table 1: condition numbers", table)
    series = {f"beta = {beta}": select(table, beta=beta) for beta in BETAS}
    panels = {title: (name, series) for name, title in MATRICES.items()}
    output.plot(args.output / "conditioning.png", panels, x="n")
    return {"conditioning": table}


if __name__ == "__main__":
    output.run(main)
