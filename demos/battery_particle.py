"""Lithium fills a spherical electrode particle, at a constant current until its surface is full.

This file stands alone: copy it and change it. It writes results/battery_particle.png. SI units.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from matplotlib.figure import Figure

import bpeg_dolfinx as bpeg

RADIUS, DIFFUSION = 5e-6, 1e-14
START, FULL = 1e3, 3e4  # Moles a cubic metre
VOLUME, AREA = 4 / 3 * np.pi * RADIUS**3, 4 * np.pi * RADIUS**2
CURRENT = FULL * VOLUME / AREA / 1800  # The inflow that would fill it in half an hour
TRANSFER = 1e-7  # How fast the surface takes lithium up, for each unit of room that is left

# x[0] is the radius. The centre needs no condition.
domain = mesh.create_interval(MPI.COMM_WORLD, 80, [0, RADIUS])
c = bpeg.Unknown(domain, "c")
problem = bpeg.Problem(
    domain,
    unknown=c,
    coordinates="spherical",
    diffusion=DIFFUSION,
    bcs=[bpeg.Neumann(ufl.min_value(CURRENT, TRANSFER * (FULL - c)))],
    bounds=(0, FULL),
)

radii, rows, profiles = np.linspace(0, RADIUS, 81), [], []
for solution in bpeg.TimeStepper(problem, START, dt=20.0, scheme="bdf2").run(2400):
    profiles.append(solution.at(radii) / FULL)
    mean, inflow = solution.integral() / VOLUME, -solution.boundary_flux() / AREA
    rows.append((solution.t, mean / FULL, profiles[-1][-1], inflow / CURRENT))

if domain.comm.rank == 0:
    print("   t [s]  mean/full  surface/full  share of the current")
    for row in rows[14::15]:
        print("{:8.0f} {:10.4f} {:13.4f} {:21.4f}".format(*row))
    lead = CURRENT * RADIUS / (5 * DIFFUSION) / FULL
    print(f"At a constant current, the surface's lead over the mean tends to {lead:.4f}.")

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for row, profile in list(zip(rows, profiles, strict=True))[14::15]:
        left.plot(1e6 * radii, profile, label=f"{row[0]:.0f} s")
    left.set(xlabel="radius [µm]", ylabel="concentration / full")
    left.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    table = np.array(rows)
    right.plot(table[:, 0], table[:, 1:], label=["mean", "surface", "current"])
    right.set(xlabel="time [s]", ylabel="share of full")
    right.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/battery_particle.png", dpi=120)
