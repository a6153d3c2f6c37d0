"""A laser melts a pool into a steel cylinder, which radiates and freezes again. SI units.

This file stands alone: copy it and change it. It writes results/laser_melting.pvd.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import bpeg_dolfinx as bpeg

RADIUS, HEIGHT = 2e-3, 2e-3
POWER, WAIST, PULSE = 120.0, 0.5e-3, 0.05  # Absorbed watts, beam radius, and its duration
ROOM, SOLIDUS, LIQUIDUS = 300.0, 1670.0, 1720.0
HEAT_CAPACITY, LATENT_HEAT = 7900 * 600.0, 7900 * 2.7e5  # Both per volume
DT = 2.5e-3

# x[0] is the radius and x[1] the height. The axis needs no condition.
domain = mesh.create_rectangle(MPI.COMM_WORLD, [np.zeros(2), np.array([RADIUS, HEIGHT])], [48, 48])
r = ufl.SpatialCoordinate(domain)[0]
T = bpeg.Unknown(domain, "T")
power = fem.Constant(domain, POWER)


def liquid(T: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.max_value(0, ufl.min_value((T - SOLIDUS) / (LIQUIDUS - SOLIDUS), 1))


def enthalpy(T: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return HEAT_CAPACITY * (T - ROOM) + LATENT_HEAT * liquid(T)


def total(density: ufl.core.expr.Expr) -> float:
    form = fem.form(density * 2 * np.pi * r * ufl.dx(domain, degree=4))
    return float(domain.comm.allreduce(fem.assemble_scalar(form)))


beam = 2 * power / (np.pi * WAIST**2) * ufl.exp(-2 * (r / WAIST) ** 2)
problem = bpeg.Problem(
    domain,
    unknown=T,
    coordinates="cylindrical",
    diffusion=15 + 0.01 * T,
    bcs=[
        # Both act on the top, where they add up.
        bpeg.Neumann(beam, lambda x: x[1] > 0.999 * HEIGHT),
        bpeg.Neumann(-0.4 * 5.67e-8 * (T**4 - ROOM**4)),
    ],
    bounds=(ROOM, None),
)
stepper = bpeg.TimeStepper(problem, ROOM, DT, storage=enthalpy(T), quadrature_degree=4)

entered, rows = 0.0, []
with bpeg.TimeSeries("results/laser_melting.pvd") as series:
    for end, power.value in [(PULSE, POWER), (2 * PULSE, 0.0)]:
        for solution in stepper.run(end):
            entered -= DT * solution.boundary_flux()
            (spot,) = solution.at([[0, HEIGHT]])
            pool, stored = 1e9 * total(liquid(solution.u)), total(enthalpy(solution.u))
            rows.append((1e3 * stepper.t, solution.report.min, spot, pool, entered, stored))
            series.write(solution)

if domain.comm.rank == 0:
    print("  t [ms]  min T [K]  spot [K]  pool [mm^3]  net heat in [J]  enthalpy [J]")
    for row in rows[3::4]:
        print("{:8.0f} {:10.1f} {:9.0f} {:12.4f} {:16.9f} {:13.9f}".format(*row))
