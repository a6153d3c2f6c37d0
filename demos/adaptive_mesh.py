"""The mesh refines itself at two layers, and the error stays below its guaranteed bound.

    -div(K grad u) + u = f,    u = 0 on the walls,    f = 0 in the middle and 1 around it

This file stands alone: copy it and change it. It writes results/adaptive_mesh.png.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import bpeg_dolfinx as bpeg

K, comm = 1e-4, MPI.COMM_WORLD


def source(domain: mesh.Mesh) -> fem.Function:
    f = fem.Function(fem.functionspace(domain, ("DG", 0)))
    f.interpolate(lambda x: 1.0 * (abs(x[:2] - 0.5) > 0.25).any(axis=0))
    return f


def build(domain: mesh.Mesh) -> bpeg.Problem:
    walls = [bpeg.Dirichlet(0.0)]
    return bpeg.Problem(domain, diffusion=K, reaction=1.0, source=source(domain), bcs=walls)


# The exact solution's energy, by its sine series
k = np.pi * np.arange(1, 4000, 2)
series = 8 * (1 - np.outer(np.cos(k / 4), np.cos(k / 4))) / np.outer(k, k)
energy = (series**2 / (1 + K * np.add.outer(k**2, k**2))).sum()


def measured(solution: bpeg.Solution) -> tuple[int, float, float]:
    """The number of cells, the bound, and the true error."""
    u, domain = solution.continuous, solution.u.function_space.mesh
    form = fem.form((K * ufl.grad(u) ** 2 + u**2 - 2 * source(domain) * u) * ufl.dx)
    error = np.sqrt(energy + comm.allreduce(fem.assemble_scalar(form)))
    return domain.topology.index_map(2).size_global, solution.error_estimate().total, error


adapted = list(bpeg.adapt(build, mesh.create_unit_square(comm, 8, 8), tolerance=0.04))
uniform = [bpeg.solve(build(mesh.create_unit_square(comm, n, n))) for n in (8, 24, 64, 160)]
rows = [measured(solution) for solution in adapted]
curves = {"adapted": rows, "uniform": [measured(solution) for solution in uniform]}

shown = adapted[-3].u.function_space.mesh
owned = shown.geometry.dofmaps[0][: shown.topology.index_map(2).size_local]
if triangles := comm.gather(shown.geometry.x[owned, :2]):
    print(f"On {rows[-1][0]:,} cells: {adapted[-1].error_estimate()}. It is {rows[-1][2]:.3g}.")
    figure = Figure(figsize=(9.5, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    corners = list(np.concatenate(triangles))
    left.add_collection(PolyCollection(corners, facecolor="w", edgecolor="k", linewidth=0.2))
    left.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), title=f"{rows[-3][0]:,} cells")
    for (name, curve), colour in zip(curves.items(), ("tab:blue", "tab:red"), strict=True):
        cells, bound, error = np.transpose(curve)
        right.loglog(cells, bound, "o-", color=colour, label=f"{name}: bound")
        right.loglog(cells, error, "--", color=colour, label=f"{name}: true error")
    right.set(xlabel="cells", ylabel="energy norm")
    right.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/adaptive_mesh.png", dpi=120)
