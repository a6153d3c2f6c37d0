"""A thermal shock: cooled on one side, plain P1 heats up, and this method does not.

    du/dt = laplace(u)   in the unit cube,   u = 800 at t = 0,

with the wall x = 0 held at 400 and the others insulated, so that 400 <= u <= 800. Until the cold
reaches the far wall, u = 400 + 400 erf(x / sqrt(4 t)). Both methods take backward Euler steps.
The shorter the step, the thinner the first layer and the more plain P1 overshoots: try --dt 1e-5.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import NDArray
from toolbox import console, figures
from toolbox.measures import extremes

import bpeg_dolfinx as bpeg

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLD, HOT = 400.0, 800.0


@dataclass
class History:
    """The minimum and maximum of each method after each step."""

    times: list[float] = field(default_factory=list)
    plain: list[tuple[float, float]] = field(default_factory=list)
    ours: list[tuple[float, float]] = field(default_factory=list)


def cold_wall(x: NDArray[np.floating]) -> NDArray[np.bool_]:
    return np.isclose(x[0], 0)


def bound_preserving(domain: mesh.Mesh, dt: float, steps: int) -> Iterator[bpeg.Solution]:
    """The bounds are derived from the initial and the wall values. Collective."""
    problem = bpeg.Problem(domain, diffusion=1.0, bcs=[bpeg.Dirichlet(COLD, cold_wall)])
    return bpeg.TimeStepper(problem, HOT, dt).run(steps * dt)


def plain_p1(domain: mesh.Mesh, dt: float) -> Iterator[fem.Function]:
    """The same steps with DOLFINx alone, without end. Collective."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v, old = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    old.x.array[:] = HOT
    step = LinearProblem(
        (u * v + fem.Constant(domain, dt) * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx,
        old * v * ufl.dx,
        bcs=[fem.dirichletbc(COLD, fem.locate_dofs_geometrical(space, cold_wall), space)],
        petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True},
        petsc_options_prefix="thermal_shock_",
    )
    while True:
        old.x.array[:] = step.solve().x.array
        yield old.copy()


def draw(figure: "Figure", panels: figures.Panels, history: History) -> None:
    """The first step on a cut through the cube, and the maximum of every step."""
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(7, 4), wspace=0.04)[0]
    figures.maps(left, panels, (COLD, HOT), label=f"u at t = {history.times[0]:g}, z = 0.5")
    axes = right.subplots()
    axes.plot(history.times, np.array(history.plain)[:, 1], ".-", color="red", label="Plain P1")
    axes.plot(history.times, np.array(history.ours)[:, 1], ".-", label="Bound-preserving EG")
    axes.set(xlabel="t", title="The highest temperature")
    axes.locator_params(nbins=5)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)


def arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = console.make_parser(__doc__)
    parser.add_argument("--n", type=console.count, default=12, help="cubes a side")
    parser.add_argument("--dt", type=float, default=1e-3, help="the time step")
    parser.add_argument("--steps", type=console.count, default=10, help="how many")
    return console.parse(parser, argv)


def main(argv: Sequence[str]) -> tuple[History, bpeg.Solution]:
    """Print the table, write the files, and return it with the last solution. Collective."""
    args = arguments(argv)
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, args.n, args.n, args.n)
    both = zip(
        bound_preserving(domain, args.dt, args.steps), plain_p1(domain, args.dt), strict=False
    )
    history = History()
    console.say("        t  P1 minimum  P1 maximum  our minimum  our maximum")
    with bpeg.TimeSeries(args.output / "thermal_shock.pvd") as series:
        for step, (ours, plain) in enumerate(both, start=1):
            series.write(ours)
            if step == 1:
                panels = figures.collect({"Plain P1": plain, "Bound-preserving EG": ours.u})
            (low, high), report = extremes(plain), ours.report
            console.say(
                f"{ours.t:9.3g} {low:11.2f} {high:11.2f} {report.min:12.2f} {report.max:12.2f}"
            )
            history.times.append(step * args.dt)
            history.plain.append((low, high))
            history.ours.append((report.min, report.max))
    console.say(f"\nCell balance in the last step: {ours.report.conservation_error:.1e}")
    figures.save(args.output / "thermal_shock.png", (11, 3.6), lambda f: draw(f, panels, history))
    console.say(f"Wrote thermal_shock.png and the series thermal_shock.pvd in {args.output}")
    return history, ours


if __name__ == "__main__":
    console.run(main)
