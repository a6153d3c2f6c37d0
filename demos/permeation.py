"""Permeation through a membrane: the flux that comes out, against the exact series.

    du/dt = d2u/dx2   for 0 < x < 1,   u = 1 at x = 0,   u = 0 at x = 1 and at t = 0.

The downstream flux is J(t) = 1 + 2 sum over n of (-1)^n exp(-n^2 pi^2 t): nothing for a long time,
and never negative. Plain P1 oscillates ahead of the front, and its flux with it. The paper's scheme
stays within the bounds, but sends a share of every cell's imbalance to the far wall. Ours keeps
mass and flux local. All three take the same growing BDF2 steps.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import NDArray
from toolbox import console, figures

import bpeg_dolfinx as bpeg

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Array = NDArray[np.floating]


def upstream(x: Array) -> NDArray[np.bool_]:
    return np.isclose(x[0], 0)


def downstream(x: Array) -> NDArray[np.bool_]:
    return np.isclose(x[0], 1)


def exact(times: Array) -> Array:
    n = np.arange(1, 10 + 2 / np.sqrt(times.min()), dtype=int)[:, None]
    return 1 + 2 * ((-1) ** n * np.exp(-((n * np.pi) ** 2) * times)).sum(axis=0)


def bounded(domain: mesh.Mesh, steps: Array, **options: Any) -> Iterator[float]:
    """The downstream flux after each step. Collective."""
    bcs = [bpeg.Dirichlet(1.0, upstream), bpeg.Dirichlet(0.0, downstream)]
    problem = bpeg.Problem(domain, diffusion=1.0, bcs=bcs)
    stepper = bpeg.TimeStepper(problem, 0.0, steps[0], scheme="bdf2", **options)
    return (stepper.step(dt).boundary_flux(downstream) for dt in steps)


def plain_p1(domain: mesh.Mesh, steps: Array) -> Iterator[float]:
    """The same with DOLFINx alone, and `-du/dx` as the flux. Collective."""
    space = fem.functionspace(domain, ("Lagrange", 1))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    u, start, rate = fem.Function(space), fem.Function(space), fem.Constant(domain, 1.0)
    walls = ((1.0, upstream), (0.0, downstream))
    step = LinearProblem(
        (rate * w * v + w.dx(0) * v.dx(0)) * ufl.dx,
        rate * start * v * ufl.dx,
        bcs=[fem.dirichletbc(g, fem.locate_dofs_geometrical(space, at), space) for g, at in walls],
        u=u,
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
        petsc_options_prefix="permeation_",
    )
    outflow = fem.form(-u.dx(0) * ufl.SpatialCoordinate(domain)[0] * ufl.ds)
    before = u.x.array.copy()
    for dt, r in zip(steps, [0, *(steps[1:] / steps[:-1])], strict=True):
        rate.value = (1 + 2 * r) / (1 + r) / dt
        start.x.array[:] = u.x.array + r**2 / (1 + 2 * r) * (u.x.array - before)
        before[:] = u.x.array
        step.solve()
        yield domain.comm.allreduce(fem.assemble_scalar(outflow))


def draw(figure: "Figure", times: Array, fluxes: dict[str, Array]) -> None:
    styles: dict[str, dict[str, Any]] = {
        "exact": {"color": "0.75", "linewidth": 5},
        "plain P1": {"color": "red"},
        "paper's scheme": {"color": "darkorange"},
        "ours": {"color": "C0"},
    }
    whole, early = figure.subplots(1, 2)
    for axes in (whole, early):
        for name, style in styles.items():
            axes.plot(times, fluxes[name], label=name, **style)
        axes.set(xlabel="t")
        axes.spines[["top", "right"]].set_visible(False)
    whole.set(ylabel="downstream flux", ylim=(-0.3, 1.05), title="The whole run")
    whole.legend(frameon=False, loc="lower right")
    early.set(xscale="log", title="The early times, on logarithmic scales")
    early.set_yscale("symlog", linthresh=1e-6)
    early.set_yticks([-1e2, -1, -1e-2, -1e-4, 0, 1e-4, 1e-2, 1])


def arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = console.make_parser(__doc__)
    parser.add_argument("--n", type=console.count, default=12, help="cells")
    parser.add_argument("--steps", type=console.count, default=80, help="up to t = 0.6")
    return console.parse(parser, argv)


def main(argv: Sequence[str]) -> tuple[Array, dict[str, Array]]:
    """Print the table, write the picture, and return the times and the fluxes. Collective."""
    args = arguments(argv)
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, args.n)
    times = np.geomspace(1e-4, 0.6 + 1e-4, args.steps + 1)[1:] - 1e-4
    steps = np.diff(times, prepend=0.0)
    runs = {
        "plain P1": plain_p1(domain, steps),
        "paper's scheme": bounded(domain, steps, gamma=10, mass_correction=False),
        "ours": bounded(domain, steps),
    }
    fluxes = {"exact": exact(times)} | {name: np.array(list(run)) for name, run in runs.items()}
    console.say("method          lowest flux  largest error")
    for name in runs:
        error = abs(fluxes[name] - fluxes["exact"]).max()
        console.say(f"{name:<15} {fluxes[name].min() + 0.0:11.3g} {error:14.3g}")
    picture = args.output / "permeation.png"
    figures.save(picture, (10, 3.6), lambda figure: draw(figure, times, fluxes))
    console.say(f"\nWrote {picture}")
    return times, fluxes


if __name__ == "__main__":
    console.run(main)
