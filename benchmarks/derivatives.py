"""What derivatives cost. Prints one line of JSON: for each case, their time and the run's."""

import argparse
import json
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, mesh
from flows import COMM, fastest
from small import DIFFUSION, DT, RELEASE, SITES, TRAPPING, WALLS

import bpeg_dolfinx as bpeg


def trap(domain: mesh.Mesh) -> tuple[bpeg.System, list[fem.Constant]]:
    c, t = bpeg.Unknown(domain, "c"), bpeg.Unknown(domain, "t")
    D, k, p, n = constants = [
        fem.Constant(domain, v) for v in (DIFFUSION, TRAPPING, RELEASE, SITES)
    ]
    net = k * c * (n - t) - p * t
    mobile = bpeg.Problem(domain, unknown=c, diffusion=D, source=-net, bcs=WALLS, bounds=(0, 1))
    trapped = bpeg.Problem(domain, unknown=t, diffusion=0.0, source=net, bounds=(0, None))
    return bpeg.System([mobile, trapped]), constants


def front(domain: mesh.Mesh) -> tuple[bpeg.System, list[fem.Constant]]:
    """The diffusion grows a hundredfold with the solution, which also decays."""
    c = bpeg.Unknown(domain, "c")
    D, growth, decay = constants = [fem.Constant(domain, v) for v in (DIFFUSION, 4.6, 1.0)]
    terms = {"diffusion": D * ufl.exp(growth * c), "reaction": decay}
    return bpeg.System([bpeg.Problem(domain, unknown=c, bcs=WALLS, **terms)]), constants


def per_parameter(system: bpeg.System, constants: list[fem.Constant], count: int) -> list[float]:
    """The seconds that one adds to each of the first `count` steps, and those of a step."""

    def run(parameters: list[fem.Constant]) -> Callable[[], object]:
        initial = dict.fromkeys(system.unknowns, 0.0)
        stepper = bpeg.TimeStepper(system, initial, DT, parameters=parameters, monitor=False)

        def steps() -> object:
            stepper.reset()
            return [stepper.step().t for _ in range(count)]

        return steps

    plain, with_all = fastest(run([]), run(constants))
    return [(with_all - plain) / len(constants) / count, plain / count]


def by_cells(square: mesh.Mesh, *, nonlinear: bool) -> list[float]:
    """The seconds of a gradient by the diffusion of each cell, and those of a solve."""
    k, u = fem.Function(fem.functionspace(square, ("DG", 0))), bpeg.Unknown(square)
    k.interpolate(lambda x: np.exp(np.sin(9 * x[0]) * np.cos(7 * x[1])))
    diffusion = k * (1 + 100 * u**2) if nonlinear else k
    problem = bpeg.Problem(
        square, unknown=u, diffusion=diffusion, source=1.0, bcs=[bpeg.Dirichlet(0.0)]
    )
    solver = bpeg.Solver(problem, monitor=False)

    def solve() -> object:
        k.x.array[:] *= 1.01
        return solver.solve(initial_guess=0.0)

    return fastest(solve, lambda: solver.gradient(u**2 * ufl.dx, k))[::-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    n, m = (112, 32) if parser.parse_args().quick else (354, 100)
    bar, square = mesh.create_unit_interval(COMM, 500), mesh.create_unit_square(COMM, m, m)
    results = {
        f"A parameter of {name}, {size}; a step": per_parameter(*make(domain), count)
        for size, domain, count in (("500 cells", bar, 40), (f"{2 * m * m:,} triangles", square, 8))
        for name, make in (("D(u)", front), ("one trap", trap))
    }
    large = mesh.create_unit_square(COMM, n, n)
    for name in ("linear", "nonlinear"):
        label = f"A gradient by {2 * n * n:,} cell values; a {name} solve"
        results[label] = by_cells(large, nonlinear=name != "linear")
    print(json.dumps(results))


if __name__ == "__main__":
    main()
