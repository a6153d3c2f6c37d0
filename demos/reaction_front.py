"""A + B -> C in a closed box: a drop reacts at its rim, beside plain P1 going negative.

    da/dt = D lap a - k a b,    db/dt = D lap b - k a b,    dc/dt = D lap c + k a b

This file stands alone: copy it and change it. It writes results/reaction_front.png and .pvd.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from matplotlib import colormaps
from matplotlib.figure import Figure

import bpeg_dolfinx as bpeg

DIFFUSION, RATE, DT, STEPS = 2e-4, 20.0, 0.05, 10
domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
x, y = ufl.SpatialCoordinate(domain)
disc = (x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.3**2
start = {"a": ufl.conditional(disc, 1.0, 0.0), "b": ufl.conditional(disc, 0.0, 1.0), "c": 0.0}
signs = (-1, -1, 1)

a, b, c = (bpeg.Unknown(domain, name) for name in start)
system = bpeg.System(
    bpeg.Problem(
        domain, unknown=u, diffusion=DIFFUSION, source=sign * RATE * a * b, bounds=(0, None)
    )
    for u, sign in zip((a, b, c), signs, strict=True)
)
rows = []
with bpeg.TimeSeries("results/reaction_front.pvd") as series:
    for result in bpeg.TimeStepper(system, start, DT).run(STEPS * DT):
        series.write(result)
        rows.append((result[a].report.min, result[a].integral() + result[c].integral()))

# The same steps with plain P1 elements.
space = fem.functionspace(domain, basix.ufl.element("P", domain.basix_cell(), 1, shape=(3,)))
plain, old, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
first = fem.Constant(domain, 1.0)
change = (plain - old - first * ufl.as_vector(list(start.values()))) / DT
gain = RATE * plain[0] * plain[1] * ufl.as_vector(signs)
form = ufl.dot(change - gain, v) + DIFFUSION * ufl.inner(ufl.grad(plain), ufl.grad(v))
options = {"pc_type": "lu", "snes_error_if_not_converged": True}
newton = NonlinearProblem(
    form * ufl.dx(degree=4), plain, petsc_options_prefix="plain_", petsc_options=options
)
for _ in range(STEPS):
    newton.solve()
    old.x.array[:], first.value = plain.x.array, 0.0

cells = space.dofmap.list[: domain.topology.index_map(2).size_local]
ours = [result[u].u.x.array.reshape(-1, 3)[: len(cells)] for u in (a, c)]
theirs = [plain.x.array.reshape(-1, 3)[cells, k] for k in (0, 2)]
pieces = domain.comm.gather(np.dstack([space.tabulate_dof_coordinates()[cells], *theirs, *ours]))
if pieces is not None:
    px, py, _, *fields = np.concatenate(pieces).reshape(-1, 7).T
    print(
        f"The least a is {fields[0].min():.3g} with plain P1, and {fields[2].min():.3g} with ours."
    )
    print(f"Over the run, our total of a + c changes by {np.ptp(rows, axis=0)[1]:.1e}.")
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    colours = colormaps["viridis"].with_extremes(under="magenta")
    titles = ("plain P1: a", "plain P1: c", "bpeg_dolfinx: a", "bpeg_dolfinx: c")
    for axes, values, title in zip(figure.subplots(2, 2).flat, fields, titles, strict=True):
        triangles = np.arange(values.size).reshape(-1, 3)
        lowest = values[triangles].min(axis=1)
        shown = np.where(lowest < -1e-3, lowest, np.maximum(values[triangles].mean(axis=1), 0))
        picture = axes.tripcolor(px, py, triangles, facecolors=shown, cmap=colours, vmin=0)
        axes.margins(0)
        axes.set(title=f"{title}, least {values.min():.2g}", aspect=1, xticks=[], yticks=[])
        figure.colorbar(picture, extend="min")
    figure.supxlabel("Magenta cells have a value below -0.001", fontsize="medium")
    figure.savefig("results/reaction_front.png", dpi=110)
