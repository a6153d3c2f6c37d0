"""Seeded, well-posed problems of every kind, and both guarantees measured on their solutions.

`make sweep` runs this file on 2,000 seeds; `python tests/random_problems.py 17` shows one.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from functools import partial
from unittest import mock

from mpi4py import MPI

import numpy as np
import support
import ufl
from dolfinx import fem
from random_experiments import Experiment
from random_physics import KINDS, Draw, Physics
from support import COMM, cellwise, constant

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.linear import recipes

SOURCES = {
    "monod": lambda u, k: -u / (k + u),
    "root": lambda u, k: -ufl.sqrt(u),
    "square": lambda u, k: -(u**2),
    "logistic": lambda u, k: u * (1 - u),
}
"""Each takes `u` scaled to [0, 1], and keeps it there."""


class Case(Draw):
    """One problem. It is drawn for the unit box and values in [0, 1], and then given units.

    If it is `varied`, a Constant of 1 stands in each of its coefficients.
    """

    def __init__(self, seed, varied=False, steady=False):
        super().__init__(seed)
        random = self.random
        self.dim = self.pick("dim", [1, 2, 2, 3])
        self.length, self.period, self.size = 10.0 ** random.uniform([-6, -6, -14], [6, 6, 24])
        self.make_mesh()
        self.constants = [constant(self.mesh, 1.0)]
        self.k = self.constants[0] if varied else 1
        kind = self.pick("source", [None] * 4 + list(SOURCES))
        self.scheme = self.pick("scheme", [None, "backward_euler", "bdf2"])
        self.scheme, self.unknown = None if steady else self.scheme, bpeg.Unknown(self.mesh)
        self.dt = self.period * self.power("dt", -6, 6)
        # A root or a saturation at another bound than zero is beyond double precision.
        self.low = 0.0 if kind else self.size * self.pick("offset", [0, 0, 3, -1])
        self.high = self.low + self.size

        self.speed = self.pick("flow", [0, 0, 1]) * self.power("speed", -1, 2)
        if self.scheme and self.speed and not kind and seed % 2:
            self.scheme = self.notes["scheme"] = "fct"
        diffusion, walls = self.diffusion(), self.conditions()
        mu = self.pick("reacts", [0, 1]) * self.power("reaction", -3, 3)
        if not self.scheme and not mu and not self.anchored:
            mu = self.notes["reaction"] = 1.0
        self.reaction = self.cells(mu / self.period)
        self.source = self.cells(mu / self.period * self.values(self.blocks(2) * (mu > 0)))
        self.nonlinear = self.nonlinear_source(kind) if kind else None
        bounds = (self.low, self.high)
        side = self.pick("bounds", ["both", "lower"] + ["derived"] * (not kind))
        velocity = self.speed * self.length / self.period * self.direction if self.speed else None
        self.fields = [f for f in (diffusion,) if isinstance(f, fem.Function)]
        self.problem = bpeg.Problem(
            self.mesh,
            diffusion=ufl.as_tensor(diffusion) / self.k if varied else diffusion,
            reaction=self.k**2 * self.reaction,
            source=self.k**2 * self.source,
            velocity=self.k * ufl.as_vector(velocity) if varied and self.speed else velocity,
            nonlinear_source=self.nonlinear,
            bcs=walls,
            unknown=self.unknown,
            bounds={"both": bounds, "lower": (self.low, None), "derived": None}[side],
        )
        self.bounds = (self.low, None if side == "lower" else self.high)
        self.initial = self.cells(self.values(self.blocks(2) * self.pick("full", [0, 1, 1])))

    def values(self, fractions):
        return np.where(fractions, self.high, self.low)

    def make_mesh(self):
        n = self.pick("n", ([8, 40, 200], [4, 8, 16], [2, 4])[self.dim - 1])
        jitter = self.pick("jitter", [False, True])
        domain = (support.jittered if jitter else support.unit_mesh)(
            *(self.dim, n, 0)[: 2 + jitter], MPI.COMM_SELF
        )
        x, cells = support.arrays(domain)
        self.centres, self.extent = x[cells].mean(axis=1), np.ones(self.dim)
        shape = self.pick("mesh", ["plain", "graded", "stretched", "disconnected"])
        if shape == "graded" and not jitter:
            x **= self.pick("grading", [2, 3])
        elif shape == "stretched":
            self.extent[-1] = self.power("stretch", -2, 0)
        self.largest_facet = self.extent.prod() / self.extent.min() / n ** (self.dim - 1)
        self.copies = 1 + (shape == "disconnected")
        # A copy lies beside the first, across a gap.
        x = np.vstack([x + 2 * k * np.eye(self.dim)[0] for k in range(self.copies)])
        cells = np.vstack([cells + k * len(x) // self.copies for k in range(self.copies)])
        self.mesh = support.mesh_from(x * self.extent * self.length, cells)

    def blocks(self, levels):
        """A whole number below `levels` on each cell, the same within each of 4^d blocks."""
        numbers = []
        for _ in range(self.copies):
            table = self.random.integers(levels, size=(4,) * self.dim)
            numbers.append(table[tuple((4 * self.centres).astype(int).T)])
        return np.concatenate(numbers)

    def cells(self, values):
        return cellwise(self.mesh, values * np.ones(self.copies * len(self.centres)))

    def diffusion(self):
        k = self.power("diffusion", -8, 2) * self.length**2 / self.period
        kind = self.pick(
            "material", ["uniform", "uniform", "blocks", "tensor"][: 3 + (self.dim > 1)]
        )
        if kind == "tensor":
            turn = np.linalg.qr(self.random.normal(size=(self.dim, self.dim)))[0]
            K = turn * np.geomspace(1, 1 / self.power("anisotropy", 0, 3), self.dim) @ turn.T
            return k * (K + K.T) / 2
        contrast = self.power("contrast", 0, 12) if kind == "blocks" else 1.0
        return self.cells(k * contrast ** (-self.blocks(3) / 2))

    def conditions(self):
        """A condition or none for each side, such that `low` and `high` bound the solution."""
        self.direction = self.random.normal(size=self.dim) * self.pick("aligned", [1, 1, 0])
        self.direction[0] = 1.0
        conditions, self.anchored = [], False
        for axis, end in np.ndindex(self.dim, 2):
            inflow = self.speed * self.direction[axis] * (1 - 2 * end)
            kinds = ["dirichlet", "robin"] + ["neumann", None, None] * int(inflow <= 0)
            kind = self.pick(f"{'xyz'[axis]}{end}", kinds)
            self.anchored |= kind in ("dirichlet", "robin")
            where, value = self.side(axis, end), self.wall_value(axis)
            if kind == "dirichlet":
                conditions.append(bpeg.Dirichlet(value, where))
            elif kind == "robin":
                transfer = max(inflow, 0) + self.power(f"transfer {'xyz'[axis]}{end}", -4, 4)
                conditions.append(
                    bpeg.Robin(self.k * (transfer * self.length / self.period), value, where)
                )
            elif kind == "neumann":
                conditions.append(bpeg.Neumann(0.0, where))
        return conditions

    def side(self, axis, end):
        def where(x):
            position = x[axis] / (self.length * self.extent[axis])
            return np.isclose(position, end, atol=1e-13) | np.isclose(position, end + 2)

        return where

    def wall_value(self, axis):
        """One of the bounds, or a jump from one to the other half way along the side."""
        first, second = self.values(self.random.integers(2, size=2))
        along = (axis + 1) % self.dim
        middle = 0.4999 * self.length * self.extent[along]
        return lambda x: np.where(x[along] < middle, first, second)

    def nonlinear_source(self, kind):
        strength = self.power("strength", -2, 4)
        if kind == "logistic" and self.scheme:
            # A longer step has several solutions.
            strength = self.notes["strength"] = min(strength, 0.5 / self.notes["dt"])
        rate = constant(self.mesh, strength * self.size / self.period)
        size, k = constant(self.mesh, self.size), constant(self.mesh, self.power("half", -8, 0))
        self.growth = constant(self.mesh, (kind == "logistic") * strength / self.period)
        return lambda u: rate * SOURCES[kind](u / size, k)

    def check(self, **options):
        """Solve, assert both guarantees in each step, and return the reports."""
        dg1 = support.space_of(self.mesh, "DG", 1)
        u, old, rate = fem.Function(dg1), fem.Function(dg1), constant(self.mesh, 0.0)
        gains = [self.source + rate * old, -(self.reaction + rate) * u]
        if self.nonlinear:
            # Growth and decay are terms of their own, though they may cancel.
            gains += [self.nonlinear(u) - self.growth * u, self.growth * u]
        if self.scheme:
            stepper = bpeg.TimeStepper(
                self.problem, self.initial, self.dt, scheme=self.scheme, monitor=False, **options
            )
        old.interpolate(self.initial)
        levels, reports = [old.x.array.copy()], []
        for step in range(3 if self.scheme else 1):
            solution = (
                stepper.step()
                if self.scheme
                else bpeg.solve(self.problem, monitor=False, **options)
            )
            if self.scheme:
                second = stepper.order == 2
                rate.value = (1.5 if second else 1.0) / self.dt
                old.x.array[:] = (4 * levels[-1] - levels[-2]) / 3 if second else levels[-1]
            if step == 0:
                flux = solution.flux.copy()
            if step == 0 or solution.report.lumped != reports[-1].lumped:
                balance = support.Balance(flux, *gains, at_vertices=solution.report.lumped)
            u.x.array[:], flux.x.array[:] = solution.u.x.array, solution.flux.x.array
            low, high = support.span(u)
            slack = 1e-12 * max(abs(self.low), abs(self.high))
            assert low >= self.low - slack, f"the minimum is {(low - self.low) / self.size:.1e}"
            assert self.bounds[1] is None or high <= self.high + slack, "the maximum is too large"
            # Convection and diffusion can cancel, so that the flux is the former's round-off.
            carried = self.speed * self.length**self.dim / self.period * max(-low, high)
            assert (error := balance(1e-15 * carried * self.largest_facet)) < 1e-10, (
                f"the cells balance to {error:.1e}"
            )
            size = balance.size + 1e-5 * carried * self.largest_facet
            slack = support.assert_budget_closes(budget := solution.budget(), size)
            net = budget.source + budget.reaction - budget.storage
            assert abs(net - balance.gained) <= 10 * slack, "the budget has other sources"
            levels.append(solution.u.x.array)
            reports.append(solution.report)
        return reports


def kind_of(seed):
    kind = "experiments" if seed % 26 == 12 else [*KINDS, *["general"] * 5][seed % 13]
    return "permeation" if kind == "traps" and seed % 2 == 0 else kind


def check(seed, **options):
    """Its reports. These meshes are small, so every third problem is denied the direct solver."""
    kind = kind_of(seed)
    make = {"general": Case, "experiments": Experiment}.get(kind, partial(Physics, kind=kind))
    case = make(seed)
    small = recipes.SMALL_CUT * (seed % 3 > 0)
    try:
        with mock.patch.object(recipes, "SMALL_CUT", small), warnings.catch_warnings():
            # Random blocks of a high contrast do meet in corners.
            warnings.filterwarnings("ignore", "Good conductors touch")
            return case.check(**options)
    except Exception as error:
        error.add_note(str(case.notes))
        raise


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="default: --first to --count")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument(
        "--only",
        choices=["general", "permeation", "experiments", *KINDS],
        nargs="+",
        help="these kinds",
    )
    arguments = parser.parse_args()
    warnings.simplefilter("error")
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    seeds = [seed for seed in seeds if kind_of(seed) in (arguments.only or [kind_of(seed)])]
    faults, most, started = 0, Counter(), time.perf_counter()
    for seed in seeds:
        try:
            reports = check(seed)
            for name in ("nonlinear_iterations", "inner_iterations"):
                most[name] = max(most[name], *(getattr(report, name) for report in reports))
            outcome = arguments.seeds and reports[-1]
        except Exception as error:
            faults, outcome = faults + 1, f"FAULT {type(error).__name__}: {error}"
            outcome += "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
        if outcome and COMM.rank == 0:
            print(f"seed {seed}, {kind_of(seed)}\n{outcome}\n", flush=True)
    if COMM.rank == 0:
        seconds = time.perf_counter() - started
        print(f"{faults} faults in {len(seeds)} problems, {seconds:.0f} s; at most {dict(most)}")
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
