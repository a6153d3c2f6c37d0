"""Runs that the tests of checkpoints break and resume.

As a script it is a long run that resumes by itself: `python resumable.py FOLDER`.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import bpeg_dolfinx as bpeg

TIMES = np.linspace(0, 0.6, 31)


def heated(comm=MPI.COMM_WORLD, n=6, **options):
    """A wall warms up and cools down again, so that the derived bounds remember its peak."""
    domain = mesh.create_unit_square(comm, n, n)
    t = fem.Constant(domain, 0.0)
    wall = bpeg.Dirichlet(2 * ufl.sin(5 * t), lambda x: np.isclose(x[0], 0))
    problem = bpeg.Problem(domain, diffusion=0.01, bcs=[wall])
    return bpeg.TimeStepper(problem, lambda x: 1.0 * (x[1] > 0.5), 0.02, time=t, **options)


def carried(comm=MPI.COMM_WORLD, **options):
    """A front between levels that are no bounds, so that every step chooses finite volumes."""
    domain = mesh.create_unit_square(comm, 8, 8)
    wall = bpeg.Dirichlet(lambda x: 0.3 + 0.4 * (x[1] > 0.7))
    problem = bpeg.Problem(domain, diffusion=1e-6, velocity=[1, -1.3], bcs=[wall], bounds=(0, 1))
    return bpeg.TimeStepper(problem, 0.5, 0.05, **options)


def mixture(comm=MPI.COMM_WORLD, **options):
    """Every kind of level: a capacity, a storage, and an unknown that is steady in each step."""
    domain = mesh.create_unit_interval(comm, 12)
    a, b, c = (bpeg.Unknown(domain, name) for name in ("a", "b/β", "c"))
    system = bpeg.System(
        bpeg.Problem(domain, unknown=u, diffusion=0.01, source=source, bounds=(0, None))
        for u, source in ((a, -5 * a * c), (b, 5 * a * c), (c, 1 + b - c))
    )
    initial = {a: lambda x: 1.0 * (x[0] < 0.5), b: 0.0}
    return bpeg.TimeStepper(
        system, initial, 0.02, capacity={c: 0.0}, storage={b: b + b**2}, **options
    )


def vessel(comm=MPI.COMM_WORLD, **options):
    """A tank, fed at the rate `2 t`, fills a closed wall of two materials. One has traps."""
    wall = mesh.create_unit_interval(comm, 12)
    c, held, gas = (bpeg.Unknown(wall, name) for name in ("c", "held", "gas"))
    t, inner, outer = fem.Constant(wall, 0.0), (lambda x: x[0] < 0.5), (lambda x: x[0] > 0.5)
    face, rate = (lambda x: np.isclose(x[0], 0)), 4 * c - held
    traps = ufl.conditional(ufl.SpatialCoordinate(wall)[0] > 0.5, rate, 0)
    given = {
        "bcs": [bpeg.Robin(5.0, gas, face)],
        "interfaces": [bpeg.Interface(inner, outer, ratio=0.1)],
    }
    system = bpeg.System(
        [
            bpeg.Problem(wall, unknown=c, diffusion=0.5, source=-traps, bounds=(0, None), **given),
            bpeg.Problem(
                wall, unknown=held, diffusion=0.0, source=rate, cells=outer, bounds=(0, None)
            ),
            bpeg.Tank(gas, volume=1.0, walls={c: face}, source=2 * t),
        ]
    )
    initial = {c: 0.0, held: 0.0, gas: 1.0}
    return bpeg.TimeStepper(
        system, initial, 0.02, storage={held: held + held**2}, time=t, **options
    )


CHOSEN = {"scheme": "bdf2", "tolerance": 1e-2}

if __name__ == "__main__":
    folder, stepper = Path(sys.argv[1]), heated(**CHOSEN)
    if (folder / "state.h5").exists():
        stepper.load(folder / "state.h5")
    series = bpeg.TimeSeries(folder / "series.pvd", append=True)
    for k, solution in enumerate(stepper.run(TIMES[-1], times=TIMES)):
        series.write(solution)
        if k % 2:
            stepper.save(folder / "state.h5")
        if MPI.COMM_WORLD.rank == 0:
            print(solution.t, flush=True)
