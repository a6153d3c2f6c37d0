"""The interior layer: standard enriched Galerkin overshoots, and this method does not.

    -diffusion laplace(u) + u = f   in the unit square or cube,
                            u = 0   on its boundary,

with f = 0 in [1/4, 3/4]^d and f = 1 elsewhere. By the maximum principle 0 <= u <= 1. With a
diffusion of 1e-7, the layers at the walls and at the jump of f are far thinner than a cell.

It is the last example of the paper, solved in three ways:

    standard     standard EG, with beta = 1 and gamma = 10, and no limiter
    richardson   the paper's algorithm with its parameters: beta = 4, gamma = 10, alpha = 1, and
                 Richardson's iteration, but with a damping that converges
    newton       our default: Newton's iteration, with mass and flux that stay local

The mesh has 12 x 12 squares, so that no cell is cut by the jump of f; `--n 11` gives the paper's.
With `--gamma`, Newton's iteration solves the paper's scheme too. The times of a first run include
compiling the forms.

Options with one dash go to PETSc, and the solvers' prefix bpeg_ may be left out:

    mpirun -n 2 python demos/interior_layer.py --n 64 -ksp_type gmres -bpeg_p1_ksp_monitor -log_view
"""

import argparse
import sys
import time
from collections.abc import Sequence

from mpi4py import MPI

import petsc4py
from toolbox import petsc_flags

if __name__ == "__main__":
    # PETSc reads options such as -log_view when it starts, which importing DOLFINx makes it do.
    petsc4py.init([sys.argv[0], *petsc_flags.split(sys.argv[1:]).general])

from dolfinx import mesh
from toolbox import console, figures

import bpeg_dolfinx as bpeg

METHODS = {"standard": "standard EG", "richardson": "paper's algorithm", "newton": "our default"}


def interior_layer(dim: int, n: int, diffusion: float) -> bpeg.Problem:
    """The problem on n^dim boxes, cut into triangles or tetrahedra."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return bpeg.Problem(
        create(MPI.COMM_WORLD, *[n] * dim),
        diffusion=diffusion,
        reaction=1.0,
        source=lambda x: 1.0 * (abs(x[:dim] - 0.5) > 0.25).any(axis=0),
        bcs=[bpeg.Dirichlet(0.0)],
        bounds=(0, 1),
    )


def solve(
    problem: bpeg.Problem, method: str, args: argparse.Namespace, petsc: dict[str, str | None]
) -> bpeg.Solution:
    """Solve by one of `METHODS`. Collective."""
    if method == "standard":
        return bpeg.standard_eg(problem, petsc_options=petsc)
    options = {"beta": args.beta, "gamma": args.gamma, "length_scale": 1.0, "petsc_options": petsc}
    if method == "richardson":
        options |= {
            "gamma": 10 if args.gamma is None else args.gamma,
            "damping": args.damping,
            "anderson": 0,
        }
    return bpeg.solve(problem, method=method, **options)


def arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = console.make_parser(__doc__)
    parser.add_argument("--n", type=console.count, default=12, help="squares or cubes a side")
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2, help="dimension")
    parser.add_argument("--method", choices=("all", *METHODS), default="all", help="solver")
    parser.add_argument("--diffusion", type=float, default=1e-7, help="diffusion coefficient")
    parser.add_argument("--beta", type=float, default=4, help="the penalty's exponent")
    parser.add_argument("--gamma", type=float, help="the penalty's factor (default: see above)")
    parser.add_argument("--damping", type=float, help="Richardson's damping (default: automatic)")
    args = console.parse(parser, argv)
    if args.damping is not None and args.method not in ("all", "richardson"):
        raise ValueError("--damping applies to --method richardson only")
    return args


def main(argv: Sequence[str]) -> dict[str, bpeg.Solution]:
    """Print the table, write the files, and return each method's solution. Collective."""
    flags = petsc_flags.split(argv)
    args = arguments(flags.own)
    problem = interior_layer(args.dim, args.n, args.diffusion)
    cells = problem.mesh.topology.index_map(args.dim).size_global
    console.say(
        f"Interior layer in {args.dim}D: {cells} cells, diffusion {args.diffusion:g}, "
        f"{MPI.COMM_WORLD.size} rank(s). The exact solution lies in [0, 1].\n\n"
        "method               minimum    maximum  cell balance  outer  inner  seconds"
    )
    names = METHODS if args.gamma is None else METHODS | {"newton": "paper's, by Newton"}
    solutions = {}
    for method in METHODS if args.method == "all" else [args.method]:
        start = time.perf_counter()
        solutions[method] = solve(problem, method, args, flags.solver)
        seconds, report = time.perf_counter() - start, solutions[method].report
        console.say(
            f"{names[method]:<18} {report.min:9.3g} {report.max:10.6g} "
            f"{report.conservation_error:13.1e} {report.outer_iterations:6d} "
            f"{report.inner_iterations:6d} {seconds:8.2f}"
        )

    for method, solution in solutions.items():
        solution.write(args.output / f"interior_layer_{method}.pvd")
    panels = figures.collect({names[m]: solution.u for m, solution in solutions.items()})
    picture, size = args.output / "interior_layer.png", (4.4 * len(solutions), 4.2)
    figures.save(picture, size, lambda figure: figures.surfaces(figure, panels, (0, 1)))
    console.say(f"\nWrote {picture} and, for ParaView, {args.output}/interior_layer_*.pvd")
    return solutions


if __name__ == "__main__":
    console.run(main)
