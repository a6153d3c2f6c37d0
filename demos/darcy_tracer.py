"""A tracer carried by Darcy flow: what local conservation is for.

    q = -k grad p,   div q = 0,                   p = 1 at x = 0,  p = 0 at x = 1,
    dc/dt + div(q c - diffusion grad c) = 0,      c = 1 at x = 0,

in the unit square, whose top and bottom are sealed. The permeability k is log-normal. The `flux`
of the first solution is the `velocity` of the second problem.

Because div q = 0, a tracer that is 1 everywhere must stay 1. The demo checks that with the limiter
switched off, for the conservative flux and for -k grad p taken from the P1 pressure, which makes
and destroys water in every cell. Then it sends a front into clean water.

The run is measured in pore volumes: after one, as much water has entered as the square holds.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from toolbox import console, figures
from toolbox.measures import extremes, integral

import bpeg_dolfinx as bpeg

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Array = NDArray[np.floating]
DIFFUSION = 1e-6


@dataclass(frozen=True)
class Outcome:
    """The flow, the uniform tracer under each velocity at the end, and the front at every step."""

    flow: bpeg.Solution
    conservative: bpeg.Solution
    gradient: bpeg.Solution
    front: list[bpeg.Solution]


def inlet(x: Array) -> NDArray[np.bool_]:
    return np.isclose(x[0], 0)


def outlet(x: Array) -> NDArray[np.bool_]:
    return np.isclose(x[0], 1)


def permeability(domain: mesh.Mesh, seed: int) -> fem.Function:
    """Constant on each cell. Its logarithm is a sum of random waves, the same on any ranks."""
    random = np.random.default_rng(seed)
    waves, phases = random.normal(0, (9, 18), (64, 2)), random.uniform(0, 2 * np.pi, (64, 1))
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.exp(np.cos(waves @ x[:2] + phases).sum(axis=0) / 4))
    return k


def darcy(k: fem.Function) -> bpeg.Solution:
    """The pressure and its flux. Collective."""
    bcs = [bpeg.Dirichlet(1.0, inlet), bpeg.Dirichlet(0.0, outlet)]
    return bpeg.solve(bpeg.Problem(k.function_space.mesh, diffusion=k, bcs=bcs))


def uniform(
    domain: mesh.Mesh, velocity: ufl.core.expr.Expr, dt: float, end: float
) -> bpeg.Solution:
    """What becomes of c = 1 when no bound holds it in place. Collective."""
    # The value is given on all walls, since the P1 gradient also leaks through the sealed ones.
    problem = bpeg.Problem(
        domain,
        diffusion=DIFFUSION,
        velocity=velocity,
        incompressible=False,  # As it is, with its divergence
        bcs=[bpeg.Dirichlet(1.0)],
        bounds=(None, None),
    )
    *_, last = bpeg.TimeStepper(problem, 1.0, dt).run(end)
    return last


def front(flow: bpeg.Solution, dt: float) -> bpeg.TimeStepper:
    """The tracer enters clean water. The flow carries it out where there is no condition."""
    problem = bpeg.Problem(
        flow.flux.function_space.mesh,
        diffusion=DIFFUSION,
        velocity=flow.flux,
        # On a rough field the flux can run backwards through single facets of the outlet.
        bcs=[bpeg.Dirichlet(1.0, inlet), bpeg.Neumann(0.0, outlet)],
        bounds=(0, 1),
    )
    return bpeg.TimeStepper(problem, 0.0, dt, scheme="bdf2")


def picture(args: argparse.Namespace, k: fem.Function, outcome: Outcome) -> None:
    """Collective."""
    log_k = k.copy()
    log_k.x.array[:] = np.log10(k.x.array)
    parts = [
        figures.collect({"Permeability, as log10 k": log_k}),
        figures.collect({"A front, carried by the flux": outcome.front[-1].u}),
        figures.collect({"c = 1, carried by the P1 gradient": outcome.gradient.u}),
    ]

    def draw(figure: "Figure") -> None:
        for place, panels in zip(figure.subfigures(1, 3, squeeze=False)[0], parts, strict=True):
            figures.maps(place, panels, (None, None), label="")

    figures.save(args.output / "darcy_tracer.png", (11.4, 3.8), draw)


def arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = console.make_parser(__doc__)
    parser.add_argument("--n", type=console.count, default=48, help="squares a side")
    parser.add_argument("--volumes", type=float, default=0.4, help="pore volumes to inject")
    parser.add_argument("--steps", type=console.count, default=30, help="time steps")
    parser.add_argument("--seed", type=int, default=1, help="of the permeability")
    return console.parse(parser, argv)


def main(argv: Sequence[str]) -> Outcome:
    """Print the checks and write the files. Collective."""
    args = arguments(argv)
    domain = mesh.create_unit_square(MPI.COMM_WORLD, args.n, args.n)
    k = permeability(domain, args.seed)
    flow = darcy(k)
    rate, (low, high) = flow.boundary_flux(outlet), extremes(k)
    console.say(
        f"Darcy flow, k from {low:.2g} to {high:.3g}\n"
        f"  inflow {-flow.boundary_flux(inlet):.10g}, outflow {rate:.10g}, "
        f"cell balance {flow.report.conservation_error:.1e}"
    )
    flow.write(args.output / "darcy_flow.pvd")

    end = args.volumes / rate
    dt = end / args.steps
    conservative = uniform(domain, flow.flux, dt, end)
    gradient = uniform(domain, -k * ufl.grad(flow.continuous), dt, end)
    console.say(f"A uniform tracer after {args.volumes:g} pore volumes, with no limiter")
    for name, solution in (("the conservative flux", conservative), ("the P1 gradient", gradient)):
        error = max(1 - solution.report.min, solution.report.max - 1)
        console.say(f"  carried by {name + ':':<22} largest |c - 1| = {error:.2g}")

    steps = []
    with bpeg.TimeSeries(args.output / "darcy_tracer.pvd") as series:
        for solution in front(flow, dt).run(end):
            series.write(solution)
            steps.append(solution)
    console.say(
        f"A front\n  c from {min(s.report.min for s in steps):g} to "
        f"{max(s.report.max for s in steps):g} over all steps; in the last, "
        f"mass {integral(solution.u):.4f} and cell balance {solution.report.conservation_error:.1e}"
    )
    outcome = Outcome(flow, conservative, gradient, steps)
    picture(args, k, outcome)
    console.say(f"\nWrote darcy_tracer.png, darcy_flow.pvd and darcy_tracer.pvd in {args.output}")
    return outcome


if __name__ == "__main__":
    console.run(main)
