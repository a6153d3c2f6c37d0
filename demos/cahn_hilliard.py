"""A mixture separates into two phases, by Cahn and Hilliard's equation.

    dc/dt = div(c (1 - c) grad mu),    mu = ln(c / (1 - c)) + chi (1 - 2 c) - div(kappa grad c)

The logarithm and the mobility have no meaning outside [0, 1], and `c` never leaves it. Each half of
the fourth-order equation is an `extra_flux`. The square is periodic: no wall shapes the pattern.

This file stands alone: copy it and change it. It writes results/cahn_hilliard.png.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import bpeg_dolfinx as bpeg

CHI, KAPPA = 3.5, 1e-3
domain = bpeg.periodic(mesh.create_unit_square(MPI.COMM_WORLD, 48, 48), [(1, 0), (0, 1)])
c, mu = bpeg.Unknown(domain, "c"), bpeg.Unknown(domain, "mu")
mixture = bpeg.Problem(
    domain, unknown=c, diffusion=0.0, extra_flux=-c * (1 - c) * ufl.grad(mu), bounds=(0, 1)
)
potential = bpeg.Problem(
    domain,
    unknown=mu,
    diffusion=0.0,
    reaction=1.0,
    source=ufl.ln(c / (1 - c)) + CHI * (1 - 2 * c),
    extra_flux=KAPPA * ufl.grad(c),
    bounds=(None, None),
)


def stirred(x: np.ndarray) -> np.ndarray:
    """A few ripples, the same on any number of ranks."""
    waves = np.random.default_rng(0).normal(0, 20, (12, 3))
    periods = np.round(waves[:, :2] / (2 * np.pi))
    return 0.4 + 0.01 * np.cos(2 * np.pi * periods @ x[:2] + waves[:, 2:]).sum(axis=0)


def energy(u: fem.Function) -> float:
    bulk = u * ufl.ln(u) + (1 - u) * ufl.ln(1 - u) + CHI * u * (1 - u)
    at_vertices = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    form = bulk * at_vertices + KAPPA / 2 * ufl.grad(u) ** 2 * ufl.dx
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))


stepper = bpeg.TimeStepper(bpeg.System([mixture, potential]), {c: stirred}, 1e-3, capacity={mu: 0})
pixels = np.stack(np.meshgrid(*[np.linspace(0, 1, 150)] * 2), axis=-1).reshape(-1, 2)
rows, pictures = [], {}
for k, result in enumerate(stepper.run(0.06), 1):
    own = result[c]
    rows.append((result.t, own.report.min, own.report.max, own.integral(), energy(own.continuous)))
    if k in (10, 60):
        pictures[result.t] = own.at(pixels).reshape(150, 150)

if domain.comm.rank == 0:
    t, least, most, mass, energies = np.transpose(rows)
    print(f"c stays within {least.min():.4f} and {most.max():.4f}.")
    print(f"Its mass varies by {np.ptp(mass):.0e}.")
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    *panels, curve = figure.subplots(1, 3)
    for axes, (time, values) in zip(panels, pictures.items(), strict=True):
        image = axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=1)
        axes.set_title(f"t = {time:g}")
    figure.colorbar(image, ax=panels, label="c")
    curve.plot(t, energies)
    curve.set(xlabel="t", ylabel="free energy")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/cahn_hilliard.png", dpi=110)
