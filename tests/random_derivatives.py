"""Derivatives and gradients of the random problems, against differences of whole solves.

`make sweep` runs this file; `python tests/random_derivatives.py 17` shows one seed.
"""

import argparse
import gc
import sys
import warnings
from collections import Counter
from contextlib import suppress

import conftest  # noqa: F401 (it turns the compiler's optimisation off)
import numpy as np
import support
import ufl
from dolfinx import fem
from random_experiments import Experiment
from random_physics import Physics
from random_problems import Case, kind_of
from support import COMM

import bpeg_dolfinx as bpeg

TOLERANCE, NOISE = 1e-4, 1e-11
"""The share of the derivative by which a difference may be off; and the error of a solve."""

STEPS = (1e-4, 1e-5, 1e-6, 1e-7)
"""Relative ones. A long one may cross a kink, or change the vertices that the limiter holds."""

FROZEN = [{"monotone": True, "lumping": True}, {"monotone": False, "lumping": False}, {}]
"""The default's choices count as frozen if the reports show the same."""


class Run:
    """A drawn problem, and one of its Constants."""

    def __init__(self, seed):
        kind = kind_of(seed)
        if kind == "general":
            self.case = Case(seed, varied=True)
        else:
            self.case = Experiment(seed) if kind == "experiments" else Physics(seed, kind)
        self.options = self.case.pick("choices", FROZEN) | {"rtol": 1e-12}
        if self.case.scheme == "fct":
            self.options.pop("monotone", None)
        if kind == "experiments":
            self.system = self.case.system()
        self.constants = [c for c in self.case.constants if float(c)]

    def results(self, **options):
        """The last one, and what the solver chose on the way."""
        case, options = self.case, self.options | options
        if isinstance(case, Experiment):
            stepper = bpeg.TimeStepper(self.system, case.empty, case.duration / 5, **options)
            found = [(stepper.step(), stepper.order) for _ in range(3)]
        elif isinstance(case, Physics):
            found = list(case.results(**options))
        elif case.scheme:
            stepper = bpeg.TimeStepper(
                case.problem, case.initial, case.dt, scheme=case.scheme, **options
            )
            found = [(stepper.step(), stepper.order) for _ in range(3)]
        else:
            found = [(bpeg.solve(case.problem, **options), 0)]
        reports = [(s.report, order) for result, order in found for s in fields(result)]
        return found[-1][0], [(r.lumped, r.monotone_share, order) for r, order in reports]

    def terms(self, solutions, k):
        """About the sum of the magnitudes in that unknown's balance, whose error a flux has."""
        case, solution = self.case, solutions[k]
        budget, stored = solution.budget(), solution.u
        size = (
            COMM.allreduce(abs(solution.flux.x.array).sum())
            + abs(budget.source)
            + abs(budget.reaction)
        )
        if equation := isinstance(case, Physics) and case.equations and case.equations[k]:
            D = equation.arguments["diffusion"]
            if np.isscalar(D) and D == 0 and len(case.equations) > 1:
                return np.inf  # It does not move, so its flux is nothing but that error.
            if isinstance(D, float | fem.Constant):  # A drift may cancel that flux.
                slope = ufl.sqrt(ufl.inner(ufl.grad(stored), ufl.grad(stored)))
                size += float(D) * support.integral(slope / ufl.CellDiameter(case.mesh), case.mesh)
            if case.notes["kind"] == "kinetics":  # Its reactions cancel near equilibrium.
                values = {e.unknown: s.u for e, s in zip(case.equations, solutions, strict=True)}
                values[equation.unknown] = 2 * solution.u
                size += sum(
                    support.integral(abs(ufl.replace(g, values)), case.mesh) for g in equation.gains
                )
            if equation.stored is not None:
                stored = ufl.replace(equation.stored, {equation.unknown: solution.u})
        return size + (
            support.integral(abs(stored), case.mesh) / case.dt if case.scheme and case.dt else 0
        )


def fields(result):
    parts = result.values() if isinstance(result, bpeg.SystemSolution) else [result]
    return [part for part in parts if isinstance(part, bpeg.Solution)]


def readings(solutions):
    """For each, its values, and the flux out of half of its cells."""
    found = []
    for solution in solutions:
        x = solution.u.function_space.mesh.geometry.x[:, 0]
        middle = (support.peak(x) - support.peak(-x)) / 2
        found += [solution.u.x.array, np.array([solution.outflow(lambda x, m=middle: x[0] < m)])]
    return found


def check_derivative(seed):
    """Says whether it was compared, and with an active limiter."""
    run = Run(seed)
    parameter = run.constants[run.case.pick("parameter", range(len(run.constants)))]
    try:
        run.results()
    except (bpeg.ConvergenceError, ValueError):
        return "not solved with these choices"
    try:
        with warnings.catch_warnings(action="ignore"):
            result, choices = run.results(parameters=[parameter])
    except ValueError as error:
        if "no datum holds" not in str(error):
            raise
        return "not in its law"
    solutions, value, worst = fields(result), float(parameter), np.inf
    ours = readings(s.derivative(parameter) for s in solutions)
    sizes = [
        size
        for k, s in enumerate(solutions)
        for size in (support.peak(abs(s.u.x.array)), run.terms(solutions, k))
    ]
    for step in STEPS:
        sides = []
        for sign in (1, -1):
            parameter.value = value * (1 + sign * step)
            with suppress(bpeg.ConvergenceError):
                sides.append(run.results())
        parameter.value = value
        if len(sides) < 2 or any(theirs != choices for _, theirs in sides):
            continue
        each = zip(ours, *(readings(fields(side)) for side, _ in sides), sizes, strict=True)
        gaps = [
            support.peak(abs(d * value - (a - b) / (2 * step)))
            / (TOLERANCE * support.peak(abs(d * value)) + NOISE / step * size + 1e-290)
            for d, a, b, size in each
        ]
        if (worst := min(worst, max(gaps))) <= 1:
            return "limited" if any(s.report.limited_vertices for s in solutions) else "idle"
    assert worst == np.inf, f"off by {worst:.2g} tolerances, {np.round(gaps, 1)}: {run.case.notes}"
    return "its choices change"


def taylor_rate(solver, J, value, field, direction, steps, guess=None):
    """How the remainder of a first-order prediction falls, and whether that is above round-off."""
    first, start = value(solver.solve(initial_guess=guess)), field.x.array.copy()
    gradient = solver.gradient(J, field)
    owned = field.function_space.dofmap.index_map.size_local * field.function_space.dofmap.bs
    slope = COMM.allreduce(gradient.x.array[:owned] @ direction[:owned])
    remainders = []
    for step in steps:
        field.x.array[:] = start + step * direction
        remainders.append(abs(value(solver.solve(initial_guess=guess)) - first - step * slope))
    field.x.array[:] = start
    return np.log2(remainders[0] / remainders[1]) if remainders[1] > NOISE * abs(first) else None


def check_gradient(seed):
    """Of the mean square, by the diffusion or the reaction of a steady problem."""
    case = Case(seed, steady=True)
    choices = case.pick("choices", FROZEN[:2])
    # On a bound that is not zero, another reaction would contradict it.
    fields = [*case.fields, *[case.reaction] * (case.notes["reacts"] and not case.low)]
    if not fields or case.notes["bounds"] == "derived":
        return "no field"
    field = fields[case.pick("field", range(len(fields)))]
    size, low = (support.constant(case.mesh, v) for v in (case.size, case.low))
    volume = support.constant(case.mesh, case.length**case.dim)

    def functional(u):
        return ((u - low) / size) ** 2 / volume

    def value(solution):
        return support.integral(functional(solution.u), case.mesh)

    direction = field.x.array * case.cells(case.random.uniform(0, 1, case.blocks(1).size)).x.array
    # The guess sets the size by which a nonlinear form returns mass, which a gradient freezes.
    solver, guess = bpeg.Solver(case.problem, **choices), case.low + case.size / 2
    try:
        held = solver.solve(initial_guess=guess).report.limited_vertices
    except (bpeg.ConvergenceError, ValueError):
        return "not solved with these choices"
    J = functional(case.unknown) * ufl.dx
    for step in (1e-2, 1e-3, 1e-4):
        if (
            rate := taylor_rate(solver, J, value, field, direction, (step, step / 2), guess)
        ) is None:
            return "flat"
        if rate > 1.9:
            return "limited" if held else "idle"
    raise AssertionError(f"the rate is {rate:.2f}, with {held} vertices held: {case.notes}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="default: --first to --count")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=260)
    parser.add_argument("--only", choices=["derivative", "gradient"])
    arguments, counts = parser.parse_args(), Counter()
    warnings.simplefilter("ignore")
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        for name, check in {"derivative": check_derivative, "gradient": check_gradient}.items():
            if arguments.only not in (None, name):
                continue
            try:
                counts[name, check(seed)] += 1
            except Exception as error:
                if arguments.seeds:
                    raise
                counts["faults"] += 1
                if COMM.rank == 0:
                    print(
                        f"seed {seed}, {name}: FAULT {type(error).__name__}: {error}\n", flush=True
                    )
        gc.collect()
    if COMM.rank == 0:
        print(dict(counts))
    sys.exit(counts["faults"] > 0)


if __name__ == "__main__":
    main()
