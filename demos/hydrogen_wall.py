"""Hydrogen permeates a heated wall of two materials, and is held back by traps on its way.

    dc/dt = div(D(T) grad c) - r1 - r2,    dh/dt = r = k(T) c (n - h) - p(T) h,    div(K grad T) = 0

`c` is mobile, and each material has its trapped `h` and its density of traps n, in atoms a cubic
metre. The figures are of the order of those for tungsten and copper, but with one solubility.

This file stands alone: copy it and change it. It writes results/hydrogen_wall.png. SI units.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from matplotlib.figure import Figure

import bpeg_dolfinx as bpeg

THICKNESS, HOT, COLD, UPSTREAM, BOLTZMANN = 2e-3, 900.0, 500.0, 1e21, 8.617e-5
domain = mesh.create_interval(MPI.COMM_WORLD, 100, [0, THICKNESS])
c, h1, h2, T = (bpeg.Unknown(domain, name) for name in ("mobile", "in front", "behind", "T"))


def material(armour: float, behind: float) -> ufl.core.expr.Expr:
    return ufl.conditional(ufl.SpatialCoordinate(domain)[0] < THICKNESS / 2, armour, behind)


def sides(front: float, back: float) -> list[bpeg.Dirichlet]:
    return [
        bpeg.Dirichlet(front, lambda x: x[0] < THICKNESS / 2),
        bpeg.Dirichlet(back, lambda x: x[0] > THICKNESS / 2),
    ]


diffusion = material(4e-7, 7e-7) * ufl.exp(-0.39 / (BOLTZMANN * T))
capture, heat, positive = diffusion / 4.6e9 * c, BOLTZMANN * T, (0, None)
r1 = material(1, 0) * (capture * (5e24 - h1) - 1e13 * ufl.exp(-1.2 / heat) * h1)
r2 = material(0, 1) * (capture * (2e24 - h2) - 1e13 * ufl.exp(-1.0 / heat) * h2)
walls = sides(UPSTREAM, 0.0)
problems = [
    bpeg.Problem(domain, unknown=T, diffusion=material(140.0, 380.0), bcs=sides(HOT, COLD)),
    bpeg.Problem(
        domain, unknown=c, diffusion=diffusion, source=-r1 - r2, bcs=walls, bounds=positive
    ),
    bpeg.Problem(domain, unknown=h1, diffusion=0.0, source=r1, bounds=positive),
    bpeg.Problem(domain, unknown=h2, diffusion=0.0, source=r2, bounds=positive),
]
# Heat is far faster than hydrogen, so the temperature is steady within each step.
empty = dict.fromkeys((c, h1, h2), 0.0)
stepper = bpeg.TimeStepper(bpeg.System(problems), empty, 5e3, capacity={T: 0.0}, lumping=True)

depths, rows, profiles = np.linspace(0, THICKNESS, 101), [], []
for result in stepper.run(3e5):
    entering, leaving = (result[c].boundary_flux(side.where) for side in walls)
    rows.append((result.t, -entering, leaving, sum(result[u].integral() for u in empty)))
    profiles.append([result[u].at(depths) for u in (c, h1, h2, T)])

if domain.comm.rank == 0:
    t, inflow, outflow, held = np.transpose(rows)
    print(f"The wall holds {held[-1]:.10e} atoms a square metre.")
    print(f"Inflow less outflow is {stepper.dt * (inflow - outflow).sum():.10e}.")
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    mobile, trapped, fluxes = figure.subplots(1, 3)
    for k in (1, 7, 19, 59):
        mobile.plot(1e3 * depths, profiles[k][0], label=f"{t[k] / 3600:.1f} h")
        trapped.plot(1e3 * depths, np.where(depths < THICKNESS / 2, *profiles[k][1:3]))
    mobile.set(xlabel="depth [mm]", ylabel="mobile [1/m³]")
    mobile.legend()
    trapped.set(xlabel="depth [mm]", ylabel="trapped [1/m³]")
    trapped.twinx().plot(1e3 * depths, profiles[-1][3], "k:")[0].axes.set_ylabel("T [K], dotted")
    fluxes.plot(t / 3600, np.transpose([inflow, outflow]), label=["in", "out"])
    fluxes.set(xlabel="time [h]", ylabel="flux [1/(m² s)]")
    fluxes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/hydrogen_wall.png", dpi=110)
