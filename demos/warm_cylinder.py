"""Water at 300 K flows past a cylinder at 310 K, in a Taylor-Hood flow, beside plain SUPG.

This file stands alone: copy it and change it. It writes results/warm_cylinder.png.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

import bpeg_dolfinx as bpeg

VISCOSITY, DIFFUSION, H, RADIUS, CENTRE = 4e-3, 2e-5, 0.02, 0.05, 0.2
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_error_if_not_converged": True}
LU = {"petsc_options": MUMPS, "petsc_options_prefix": "demo_"}

# A channel of 1 by 0.4: a grid of points, with rings of them around the cylinder.
grid = (np.mgrid[:51, :21] * H).reshape(2, -1).T
turns = np.exp(2j * np.pi * np.arange(24) / 24)
rings = np.outer([1, 1.27 * turns[1] ** 0.5], RADIUS * turns).ravel() + CENTRE * (1 + 1j)
points = np.vstack([grid[np.hypot(*(grid - CENTRE).T) > 1.5 * RADIUS], rings.view("2d")])
cells = Delaunay(points).simplices.astype(np.int64)
cells = cells[np.hypot(*(points[cells].mean(axis=1) - CENTRE).T) > RADIUS]
comm = MPI.COMM_WORLD
part = slice(None if comm.rank == 0 else 0)
vector = basix.ufl.element("P", "triangle", 1, shape=(2,))
partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
channel = mesh.create_mesh(comm, cells[part], ufl.Mesh(vector), points[part], partitioner)
inlet = mesh.locate_entities_boundary(channel, 1, lambda x: np.isclose(x[0], 0))
cylinder = mesh.locate_entities_boundary(channel, 1, lambda x: np.hypot(*x[:2] - CENTRE) < 0.06)
walls = mesh.locate_entities_boundary(channel, 1, lambda x: np.isclose(abs(x[1] - 0.2), 0.2))

# The steady Navier-Stokes equations, by plain DOLFINx.
P2, P1 = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)
both = fem.functionspace(channel, basix.ufl.mixed_element([P2, P1]))
state, given = fem.Function(both), fem.Function(both.sub(0).collapse()[0])
given.interpolate(lambda x: np.outer([1, 0], np.isclose(x[0], 0) * 37.5 * x[1] * (0.4 - x[1])))
held = np.unique(np.concatenate([inlet, cylinder, walls]))
dofs = fem.locate_dofs_topological((both.sub(0), given.function_space), 1, held)
(b, p), (v, q) = ufl.split(state), ufl.TestFunctions(both)
form = VISCOSITY * ufl.inner(ufl.grad(b), ufl.grad(v)) + ufl.dot(ufl.grad(b) * b, v)
form, fixed = form - p * ufl.div(v) - q * ufl.div(b), [fem.dirichletbc(given, dofs, both.sub(0))]
NonlinearProblem(form * ufl.dx, state, bcs=fixed, **LU).solve()

# The heat. The bounds (300, 310) are derived, and the flow's divergence is taken away.
bcs = [bpeg.Dirichlet(300.0, inlet), bpeg.Dirichlet(310.0, cylinder)]
ours = bpeg.solve(bpeg.Problem(channel, diffusion=DIFFUSION, velocity=state.sub(0), bcs=bcs))

# The same by P1 with streamline upwinding.
space = fem.functionspace(channel, ("P", 1))
T, w, h = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.CellDiameter(channel)
tau = (4 * ufl.dot(b, b) / h**2 + (12 * DIFFUSION / h**2) ** 2) ** -0.5
form = ufl.dot(b, ufl.grad(T)) * (w + tau * ufl.dot(b, ufl.grad(w)))
form += DIFFUSION * ufl.dot(ufl.grad(T), ufl.grad(w))
places = [fem.locate_dofs_topological(space, 1, bc.where) for bc in bcs]
fixed = [fem.dirichletbc(bc.value, at, space) for bc, at in zip(bcs, places, strict=True)]
nothing = fem.Constant(channel, 0.0) * w * ufl.dx
plain = LinearProblem(form * ufl.dx(degree=4), nothing, bcs=fixed, **LU).solve()

theirs, mine = bpeg.gather(plain), bpeg.gather(ours.u)
if theirs is not None and mine is not None:  # On the first rank
    figure, samples = Figure(figsize=(7, 5.2), layout="constrained"), [theirs, mine]
    names, rows = ["plain SUPG", "bpeg_dolfinx"], []
    for axes, name, found in zip(figure.subplots(2), names, samples, strict=True):
        rows.append(ends := (found.values.min(), found.values.max()))
        print(title := f"{name}: from {ends[0]:.2f} to {ends[1]:.2f} K")
        figure.colorbar(bpeg.draw(axes, found, bounds=(299.99, 310)), ax=axes)
        axes.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
    figure.supxlabel("Magenta is over 0.01 K colder than the inlet", fontsize="medium")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/warm_cylinder.png", dpi=110)
