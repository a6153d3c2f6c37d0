"""Anisotropic diffusion in a hollow square: plain P1 goes negative, and this method does not.

    -div(K grad u) = 0   in the unit square without [4/9, 5/9]^2,

with u = 2 around the hole and u = 0 on the outer wall, so that 0 <= u <= 2. K has the eigenvalues
`ratio` and 1, and its strong direction is turned 30 degrees clockwise from the x axis. The mesh
does not follow that direction, so the P1 matrix has no maximum principle.
"""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import NDArray
from toolbox import console, figures
from toolbox.measures import extremes

import bpeg_dolfinx as bpeg

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Array = NDArray[np.floating]
BOUNDS = (0.0, 2.0)


def hollow_square(n: int) -> mesh.Mesh:
    """The mesh, for an n that is a multiple of 9. Collective."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    index_map = square.topology.index_map(2)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    centres = mesh.compute_midpoints(square, 2, cells)[:, :2]
    return mesh.create_submesh(square, 2, cells[(abs(centres - 0.5) > 1 / 18).any(axis=1)])[0]


def tensor(ratio: float) -> Array:
    """K, from its eigenvalues and eigenvectors."""
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    turn = np.array([[cos, sin], [-sin, cos]])
    return turn @ np.diag([ratio, 1.0]) @ turn.T


def wall_values(x: Array) -> Array:
    """2 around the hole and 0 on the outer wall."""
    return np.where((abs(x[:2] - 0.5) < 0.25).all(axis=0), 2.0, 0.0)


def bound_preserving(domain: mesh.Mesh, K: Array) -> bpeg.Solution:
    """The bounds are not given: the solver derives them from the wall values. Collective."""
    return bpeg.solve(bpeg.Problem(domain, diffusion=K, bcs=[bpeg.Dirichlet(wall_values)]))


def plain_p1(domain: mesh.Mesh, K: Array) -> fem.Function:
    """The same problem with DOLFINx alone. Collective."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    data = fem.Function(space)
    data.interpolate(wall_values)
    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return LinearProblem(
        ufl.dot(fem.Constant(domain, K) * ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Constant(domain, 0.0) * v * ufl.dx,
        bcs=[fem.dirichletbc(data, walls)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
        petsc_options_prefix="hollow_square_",
    ).solve()


def arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = console.make_parser(__doc__)
    parser.add_argument("--n", type=console.count, default=36, help="squares a side: 9, 18, ...")
    parser.add_argument("--ratios", type=float, nargs="+", default=[100, 1000], help="of K")
    args = console.parse(parser, argv)
    if args.n % 9:
        raise ValueError(f"--n must be a multiple of 9 for the mesh to fit the hole, not {args.n}")
    return args


def main(argv: Sequence[str]) -> dict[float, tuple[fem.Function, bpeg.Solution]]:
    """Print the table, write the files, and return both solutions for each ratio. Collective."""
    args = arguments(argv)
    domain = hollow_square(args.n)
    console.say(" ratio  P1 minimum  our minimum  our maximum  cell balance  flux from the hole")
    results, rows = {}, []
    for ratio in args.ratios:
        ours, plain = bound_preserving(domain, tensor(ratio)), plain_p1(domain, tensor(ratio))
        report, flux = ours.report, -ours.boundary_flux(lambda x: wall_values(x) > 0)
        console.say(
            f"{ratio:6g} {extremes(plain)[0]:11.4f} {report.min:12.4g} {report.max:12.4g} "
            f"{report.conservation_error:13.1e} {flux:19.6g}"
        )
        ours.write(args.output / f"hollow_square_{ratio:g}.pvd")
        titles = (f"{name}, ratio {ratio:g}" for name in ("Plain P1", "Bound-preserving EG"))
        rows.append(figures.collect(dict(zip(titles, (plain, ours.u), strict=True))))
        results[ratio] = plain, ours

    def draw(figure: "Figure") -> None:
        strips = figure.subfigures(len(rows), squeeze=False)[:, 0]
        for strip, panels in zip(strips, rows, strict=True):
            figures.maps(strip, panels, BOUNDS)

    figures.save(args.output / "hollow_square.png", (7.2, 3.7 * len(rows)), draw)
    console.say(f"\nWrote hollow_square.png and hollow_square_*.pvd in {args.output}")
    return results


if __name__ == "__main__":
    console.run(main)
