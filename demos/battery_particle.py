"""Lithium fills a spherical electrode particle: at a constant current, then at a constant voltage.

The current enters by Butler and Volmer's law, so the voltage is whatever drives it. At the cut-off
the voltage is held, until the current has fallen to a twentieth.

This file stands alone: copy it and change it. It writes results/battery_particle.png. SI units.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import bpeg_dolfinx as bpeg

RADIUS, DIFFUSION = 5e-6, 1e-14
START, FULL = 1e3, 3e4  # Moles a cubic metre
VOLUME, AREA = 4 / 3 * np.pi * RADIUS**3, 4 * np.pi * RADIUS**2
CURRENT = FULL * VOLUME / AREA / 1800  # The inflow that would fill it in half an hour
EXCHANGE, THERMAL, CUT_OFF = 2e-5, 0.0257, 0.05  # An inflow, and volts against lithium

# x[0] is the radius. The centre needs no condition.
domain = mesh.create_interval(MPI.COMM_WORLD, 80, [0, RADIUS])
c, voltage = bpeg.Unknown(domain, "c"), bpeg.Unknown(domain, "voltage")
overpotential = 0.5 * (1 - c / FULL) - voltage
particle = bpeg.Problem(
    domain,
    unknown=c,
    coordinates="spherical",
    diffusion=DIFFUSION,
    bcs=[bpeg.Neumann(2 * EXCHANGE * ufl.sinh(overpotential / (2 * THERMAL)))],
    bounds=(0, FULL),
)

# A tank with no volume is a constraint: the voltage is the one that makes its source zero.
holding = fem.Constant(domain, 0.0)
wanted = (1 - holding) * (1 + c.through() / AREA / CURRENT) + holding * (voltage - CUT_OFF)
cycler = bpeg.Tank(voltage, volume=0, source=wanted)
system = bpeg.System([particle, cycler])


def share_of_current(result: bpeg.SystemSolution) -> float:
    return float(-result[c].boundary_flux() / AREA / CURRENT)


stepper = bpeg.TimeStepper(system, {c: START, voltage: 0.5}, dt=10.0, scheme="bdf2")
results = list(stepper.run(7200, until=lambda result: result[voltage].value - CUT_OFF))
cut_off, holding.value = stepper.t, 1.0
results += stepper.run(7200, until=lambda result: share_of_current(result) - 0.05)

radii = np.linspace(0, RADIUS, 81)
profiles = np.array([result[c].at(radii) / FULL for result in results])
rows = [
    (r.t, r[c].integral() / VOLUME / FULL, profile[-1], share_of_current(r), r[voltage].value)
    for r, profile in zip(results, profiles, strict=True)
]

if domain.comm.rank == 0:
    t, mean, _, current, volts = np.transpose(rows)
    for name, k in (("The cut-off comes", t.searchsorted(cut_off)), ("The hold ends", -1)):
        print(f"{name} after {t[k]:.1f} s, with the particle {mean[k]:.1%} full.")

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for time, profile in zip(t[29::30], profiles[29::30], strict=True):
        left.plot(1e6 * radii, profile, label=f"{time:.0f} s")
    left.set(xlabel="radius [µm]", ylabel="concentration / full")
    left.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    right.plot(t, current, t, mean, t, volts)
    right.axvline(cut_off, color="grey", linestyle=":")
    names = ["current / first", "mean / full", "voltage [V]", "cut-off"]
    right.legend(names, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    right.set(xlabel="time [s]")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/battery_particle.png", dpi=120)
