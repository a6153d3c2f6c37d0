"""Two traps' energies and densities, from the hydrogen that leaves a foil as it is heated.

The spectrum is made here, with noise. Each run gives its derivatives by all four numbers.

This file stands alone: copy it and change it. It writes results/desorption_fit.png.
"""

from functools import lru_cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import bpeg_dolfinx as bpeg

NAMES = ["energy 1 [eV]", "energy 2 [eV]", "density 1 [ppm]", "density 2 [ppm]"]
TRUE, GUESS, NOISE = np.array([0.87, 1.15, 300, 120]), np.array([0.8, 0.95, 150, 300]), 0.5

# Half of the foil, in micrometres and seconds. It is heated by 4 K a second.
foil = mesh.create_interval(MPI.COMM_WORLD, 30, [0, 1])
foil.geometry.x[:, 0] = 2 * np.sin(np.pi / 2 * foil.geometry.x[:, 0])  # Finer at the face
t, parameters = fem.Constant(foil, 0.0), [fem.Constant(foil, value) for value in TRUE]
kT = 8.617e-5 * (300 + 4 * t)
diffusion, c = 4e5 * ufl.exp(-0.39 / kT), bpeg.Unknown(foil, "mobile")
traps, initial, released = [], {c: 0.0}, 0
for k, (energy, density) in enumerate(zip(parameters[:2], parameters[2:], strict=True)):
    held = bpeg.Unknown(foil, f"trap {k + 1}")
    rate = 1e13 * ufl.exp(-energy / kT) * held - 14 * diffusion * c * (density - held)
    traps.append(bpeg.Problem(foil, unknown=held, diffusion=0.0, source=-rate, bounds=(0, None)))
    initial[held], released = density, released + rate
face = [bpeg.Dirichlet(0.0, lambda x: x[0] > 1.999)]
free = bpeg.Problem(
    foil, unknown=c, diffusion=diffusion, source=released, bcs=face, bounds=(0, None)
)
system = bpeg.System([free, *traps])
choices: dict = {"scheme": "bdf2", "monotone": True, "lumping": True, "monitor": False}
stepper = bpeg.TimeStepper(system, initial, dt=2.0, time=t, parameters=parameters, **choices)
times = np.arange(2, 92, 2.0)


@lru_cache(1)
def spectrum(*values: float) -> np.ndarray:
    """For each time, the outflow and its four derivatives. SciPy retreats from a NaN."""
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    try:
        stepper.reset()
        each = ([r[c], *map(r[c].derivative, parameters)] for r in stepper.run(times[-1]))
        return np.array([[part.boundary_flux() for part in parts] for parts in each])
    except (bpeg.ConvergenceError, ValueError) as error:
        if foil.comm.rank == 0:
            print(f"No spectrum at {np.round(values, 2)}: {error}")
        return np.full((times.size, 5), np.nan)


measured = spectrum(*TRUE)[:, 0] + np.random.default_rng(1).normal(0, NOISE, times.size)
first = spectrum(*GUESS)[:, 0]
fit = least_squares(
    lambda x: spectrum(*x)[:, 0] - measured,
    GUESS,
    lambda x: spectrum(*x)[:, 1:],
    x_scale=[0.1, 0.1, 1000, 1000],
    ftol=1e-4,
)
covariance = np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / (times.size - 4)
rows = list(zip(TRUE, fit.x, 2 * np.sqrt(covariance.diagonal()), strict=True))

if foil.comm.rank == 0:
    print(f"After {fit.nfev} runs, with 95 % confidence:")
    for name, (true, found, margin) in zip(NAMES, rows, strict=True):
        print(f"  {name:16} {found:8.4g} +- {margin:<8.2g} (true: {true:g})")
    axes = (figure := Figure(figsize=(6, 3.4), layout="constrained")).subplots()
    axes.plot(300 + 4 * times, measured, "k.", label="measured")
    axes.plot(300 + 4 * times, first, ":", label="first guess")
    axes.plot(300 + 4 * times, measured + fit.fun, label="fit")
    axes.set(xlabel="temperature [K]", ylabel="outflow [ppm µm / s]")
    axes.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/desorption_fit.png", dpi=120)
