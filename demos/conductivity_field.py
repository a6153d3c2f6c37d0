"""An aquifer's conductivity in 2,048 cells, from the heads in 36 boreholes.

Water flows from left to right, and a well pumps in the middle. Many fields fit so few heads, so we
seek the likeliest among smooth ones. Each gradient costs about one more solve.

This file stands alone: copy it and change it. It writes results/conductivity_field.png.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import bpeg_dolfinx as bpeg

NOISE, SMOOTH = 2e-3, 0.2  # The error of a head, and the length over which the field varies

# SciPy's vectors are not distributed, so each rank has a whole mesh.
aquifer = mesh.create_unit_square(MPI.COMM_SELF, 32, 32)
cells, x = fem.functionspace(aquifer, ("DG", 0)), ufl.SpatialCoordinate(aquifer)
log_k, weight, observed = (fem.Function(cells) for _ in range(3))
head, centres = bpeg.Unknown(aquifer, "head"), cells.tabulate_dof_coordinates()[:, :2]
problem = bpeg.Problem(
    aquifer,
    unknown=head,
    diffusion=ufl.exp(log_k),
    source=-60 * ufl.exp(-200 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)),
    bcs=[bpeg.Neumann(1.5, lambda x: x[0] < 1e-9), bpeg.Dirichlet(0.0, lambda x: x[0] > 1 - 1e-9)],
)
solver = bpeg.Solver(problem, monotone=False)  # A fixed choice keeps the misfit smooth.

# The truth has a lens of gravel and one of clay. A borehole reads the mean head of its cell.
lenses = np.exp(-cdist(centres, [[0.3, 0.7], [0.65, 0.3]], "sqeuclidean") / 0.03)
log_k.x.array[:] = truth = lenses @ [1.5, -1.5]
wells = cdist(np.mgrid[0.08:0.93:6j, 0.08:0.93:6j].reshape(2, -1).T, centres).argmin(axis=1)
observed.x.array[wells] = solver.solve().at(centres[wells])
observed.x.array[wells] += np.random.default_rng(1).normal(0, NOISE, wells.size)
weight.x.array[wells] = len(centres) / NOISE**2

# Smoothing white noise gives a likely field, so half its squared norm is the penalty.
smoothing = np.exp(-cdist(centres, centres, "sqeuclidean") / SMOOTH**2)
smoothing /= np.linalg.norm(smoothing, axis=1, keepdims=True)
J = weight * (head - observed) ** 2 / 2 * ufl.dx(degree=1)
misfits: list[float] = []


def cost(noise: np.ndarray) -> tuple[float, np.ndarray]:
    log_k.x.array[:] = smoothing @ noise
    errors = (solver.solve().at(centres[wells]) - observed.x.array[wells]) / NOISE
    misfits.append(np.sqrt(np.mean(errors**2)))
    gradient = solver.gradient(J, log_k).x.array
    return (errors @ errors + noise @ noise) / 2, smoothing.T @ gradient + noise


options = {"maxiter": 150, "maxcor": 100}
fit = minimize(cost, np.zeros(len(centres)), jac=True, method="L-BFGS-B", options=options)
rows = np.transpose([truth, found := smoothing @ fit.x])

if MPI.COMM_WORLD.rank == 0:
    print(f"After {fit.nfev} solves the heads are off by {misfits[-1]:.1f} times their noise,")
    print(f"from {misfits[0]:.0f}. The field's error is {np.std(found - truth) / truth.std():.0%}.")
    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    corners = *aquifer.geometry.x[:, :2].T, aquifer.geometry.dofmaps[0]
    for axes, values, title in zip(figure.subplots(1, 2), rows.T, ("true", "found"), strict=True):
        colours = axes.tripcolor(*corners, facecolors=values, cmap="BrBG", vmin=-1.5, vmax=1.5)
        axes.plot(*centres[wells].T, "k.", markersize=4)
        axes.set(title=title, aspect=1, xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(colours, label="logarithm of the conductivity")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/conductivity_field.png", dpi=120)
