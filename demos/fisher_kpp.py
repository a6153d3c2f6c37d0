"""A Fisher-KPP front, which stays in [0, 1] and approaches its known speed.

    du/dt = d2u/dx2 + u (1 - u),   u = 1 for x < 5 and u = 0 elsewhere at t = 0,

on a long interval, with u = 1 at x = 0. The state u = 0 is unstable, and a negative value would
run away to minus infinity, so the lower bound matters. For large t the front's position, measured
by the integral of u, is 2 t - (3/2) ln t - 3 sqrt(pi / t) + constant: its speed creeps up to 2.
"""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from toolbox import console, figures
from toolbox.measures import integral

import bpeg_dolfinx as bpeg

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STAGES = 6


def fisher_kpp(length: float, n: int, dt: float) -> bpeg.TimeStepper:
    """Bounds cannot be derived for a nonlinear source, so they are given. Collective."""
    problem = bpeg.Problem(
        mesh.create_interval(MPI.COMM_WORLD, n, [0, length]),
        diffusion=1.0,
        nonlinear_source=lambda u: u * (1 - u),
        bcs=[bpeg.Dirichlet(1.0, lambda x: np.isclose(x[0], 0))],
        bounds=(0, 1),
    )
    return bpeg.TimeStepper(problem, lambda x: 1.0 * (x[0] < 5), dt, scheme="bdf2")


def known_position(t: float) -> float:
    """For large t, and up to a constant."""
    return 2 * t - 1.5 * np.log(t) - 3 * np.sqrt(np.pi / t)


def draw(figure: "Figure", profiles: figures.Panels) -> None:
    from matplotlib import colormaps

    axes = figure.subplots()
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(profiles)))
    for (label, samples), colour in zip(profiles.items(), colours, strict=True):
        bpeg.draw(
            axes, samples, bounds=(0, 1), alongside=profiles.values(), label=label, color=colour
        )
    axes.set(ylabel="u", title="A Fisher-KPP front")
    axes.legend(frameon=False, loc="center right")


def arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = console.make_parser(__doc__)
    parser.add_argument("--n", type=console.count, default=360, help="cells")
    parser.add_argument("--dt", type=float, default=0.1, help="the time step")
    parser.add_argument("--end", type=float, default=30.0, help="the last time")
    args = console.parse(parser, argv)
    if not 0 < args.end < np.inf:
        raise ValueError(f"--end must be positive, not {args.end:g}")
    return args


def main(argv: Sequence[str]) -> list[bpeg.Solution]:
    """Print the table, write the files, and return the solution of each row. Collective."""
    args = arguments(argv)
    # The front must not feel the far end.
    stepper = fisher_kpp(2 * args.end + 30, args.n, args.dt)
    console.say("      t   minimum   maximum  position  mean speed  from the formula")
    stages: list[bpeg.Solution] = []
    before = None
    with bpeg.TimeSeries(args.output / "fisher_kpp.pvd") as series:
        for t in np.linspace(0, args.end, STAGES + 1)[1:]:
            *_, solution = stepper.run(t)
            series.write(solution)
            position, report = integral(solution.u), solution.report
            row = f"{t:7.4g} {report.min:9.2g} {report.max:9.6g} {position:9.3f}"
            if before is not None:
                start, origin = before
                known = (known_position(t) - known_position(start)) / (t - start)
                row += f" {(position - origin) / (t - start):11.3f} {known:17.3f}"
            console.say(row)
            stages.append(solution)
            before = t, position
    console.say(f"\nCell balance in the last step: {solution.report.conservation_error:.1e}")
    profiles = figures.collect({f"t = {s.t:.4g}": s.u for s in stages}, ranges=False)
    figures.save(args.output / "fisher_kpp.png", (8, 3), lambda figure: draw(figure, profiles))
    console.say(f"Wrote fisher_kpp.png and the series fisher_kpp.pvd in {args.output}")
    return stages


if __name__ == "__main__":
    console.run(main)
