"""Seeded nonlinear problems and systems at real magnitudes, for `make sweep`.

Every number is a Constant, so that all problems of a kind share their compiled forms.
"""

from dataclasses import dataclass, field

import numpy as np
import support
import ufl
from dolfinx import fem, mesh
from ledger import Ledger
from support import COMM, cellwise, constant

import bpeg_dolfinx as bpeg

POSITIVE = (0, None)

SOILS = {
    # alpha in 1/cm, n, conductivity in cm/s, residual and saturated water content. The first is
    # Celia's soil; the others are typical values, not checked against a source.
    "New Mexico": (0.0335, 2.0, 9.22e-3, 0.102, 0.368),
    "sand": (0.145, 2.68, 8.25e-3, 0.045, 0.43),
    "sandy loam": (0.075, 1.89, 1.23e-3, 0.065, 0.41),
    "loam": (0.036, 1.56, 2.89e-4, 0.078, 0.43),
}


@dataclass
class Equation:
    """`gains` are the terms of its source, `stored` its storage; both in the `Unknown`s.

    The `degree` of their quadrature is given where UFL cannot tell that they are no polynomial.
    """

    unknown: bpeg.Unknown
    initial: object
    arguments: dict
    gains: list = field(default_factory=list)
    stored: object = None
    steady: bool = False
    degree: int | None = None


class Draw:
    """Random choices that are noted."""

    def __init__(self, seed):
        self.random, self.notes = np.random.default_rng(seed), {}

    def pick(self, name, choices):
        self.notes[name] = choices[self.random.integers(len(choices))]
        return self.notes[name]

    def power(self, name, low, high):
        self.notes[name] = float(f"{10 ** self.random.uniform(low, high):.2g}")
        return self.notes[name]


class Physics(Draw):
    """One problem. The method of its kind gives the equations, and `dt` unless it is steady."""

    def __init__(self, seed, kind):
        super().__init__(seed)
        self.notes["kind"], self.dt, self.constants = kind, None, []
        self.scheme = self.pick("scheme", ["backward_euler", "bdf2"])
        self.equations = getattr(self, kind)()

    def body(self, length, dims=(1, 1, 2)):
        """A bar or a square, and its cells' length. `x[0]` runs from `near` to `far`."""
        self.dim = self.pick("dim", dims)
        n = self.pick("n", ([10, 40, 100], [6, 12])[self.dim - 1])
        if self.dim == 1:
            self.mesh = mesh.create_interval(COMM, n, [0, length])
        else:
            self.mesh = mesh.create_rectangle(COMM, [[0, 0], [length, length]], [n, n])
        self.length, self.far = length, lambda x: np.isclose(x[0] / length, 1)
        self.near = lambda x: np.isclose(x[0] / length, 0)
        self.strip = lambda x: self.near(x) & (x[1] < 0.51 * length)
        return length / n

    def numbers(self, *values):
        self.constants += (made := [constant(self.mesh, value) for value in values])
        return made

    def unknowns(self, *names):
        return [bpeg.Unknown(self.mesh, name) for name in names]

    def block(self, inside, outside=0.0, start=0.0, end=0.5):
        def values(x):
            along = (x[0] + 0.2 * x[1]) / self.length
            return np.where((start < along) & (along < end), inside, outside)

        return cellwise(self.mesh, values)

    def soil(self):
        """Richards' equation for the total head in cm, with van Genuchten and Mualem's laws."""
        self.body(self.pick("depth", [30.0, 100.0]))
        soil = SOILS[self.pick("soil", list(SOILS))]
        alpha, n, saturated, dry, wet = self.numbers(*soil)
        (total,), self.dt = self.unknowns("head"), self.power("dt", 0, 4)
        h, m = total + ufl.SpatialCoordinate(self.mesh)[0], 1 - 1 / n
        S = ufl.conditional(h < 0, (1 + (-alpha * h) ** n) ** -m, 1)
        K = saturated * S**0.5 * (1 - (1 - S ** (1 / m)) ** m) ** 2
        start = -self.power("suction", 1.5, 4.2) - self.length
        top = self.pick("top", ["suction", "pond", "rain"])
        if top == "rain":
            rain = min(soil[2] * self.power("rain", -3, -0.3), 0.01 * self.length / self.dt)
            bcs = [bpeg.Neumann(rain, self.strip)]
        else:
            head = self.power("head", 0, 1.5) * (0.3 if top == "pond" else -1)
            bcs = [bpeg.Dirichlet(head, self.strip), bpeg.Dirichlet(start, self.far)]
        arguments = {"diffusion": K, "bcs": bcs}
        return [Equation(total, start, arguments, stored=dry + (wet - dry) * S)]

    def melting(self):
        """Steel under a hot wall or a laser, with latent heat and radiation. In SI units."""
        h = self.body(self.power("length", -3, -1))
        (T,), self.dt = self.unknowns("T"), h**2 / 5e-6 * self.power("fourier", -2, 3)
        width, latent, heat, sigma = self.numbers(self.power("mush", -1, 2), 2e9, 4e6, 4e-8)
        stored = heat * T + latent * ufl.max_value(0, ufl.min_value((T - 1700) / width, 1))
        radiates = bpeg.Robin(sigma * (T**2 + 300**2) * (T + 300), 300.0, self.far)
        hot = bpeg.Dirichlet(self.pick("wall", [1750.0, 3000.0]), self.strip)
        if self.pick("laser", [False, True]):
            reach = min(np.sqrt(5e-6 * self.dt) + h, self.length)
            hot = bpeg.Neumann(4e9 * reach / self.dt * self.power("power", -1, 0.3), self.strip)
        arguments = {"diffusion": 12 + 0.01 * T, "bcs": [hot, radiates], "bounds": (300, None)}
        return [
            Equation(T, self.pick("start", [300.0, 1690.0]), arguments, stored=stored, degree=2)
        ]

    def degenerate(self):
        """Diffusion `u^m`, or Freundlich's sorption `u + k u^p`, into an empty body."""
        h, level = self.body(self.power("length", -6, 3)), self.power("level", -9, 6)
        (u,), rate = self.unknowns("u"), self.power("diffusion", -12, 2)
        D, size = self.numbers(rate, level)
        self.dt, stored = h**2 / rate * self.power("fourier", -2, 4), None
        if self.pick("law", ["porous medium", "Freundlich"]) == "Freundlich":
            k, p = self.numbers(self.power("k", -1, 3), self.pick("p", [0.3, 0.5, 0.8]))
            stored = u + k * size * (u / size) ** p
        else:
            D = D * (u / size) ** self.numbers(self.pick("m", [0.5, 1, 2, 4]))[0]
        if self.pick("from", ["wall", "block"]) == "wall":
            bcs = [bpeg.Dirichlet(level, self.strip)]
            return [Equation(u, 0.0, {"diffusion": D, "bcs": bcs}, stored=stored)]
        return [Equation(u, self.block(level, end=0.2), {"diffusion": D}, stored=stored)]

    def walls(self):
        """Recombination of hydrogen, Butler and Volmer's electrodes, or a radiating furnace."""
        law = self.pick("law", ["recombination", "electrodes", "radiation"])
        h, (u,) = self.body(self.power("length", -4, -1)), self.unknowns("u")
        if law == "recombination":
            D, start, bounds = self.power("diffusion", -12, -8), 0.0, POSITIVE
            (K,) = self.numbers(self.power("recombination", -32, -20))
            bcs = [bpeg.Neumann(self.power("implanted", 16, 22), self.strip)]
            bcs += [bpeg.Neumann(-K * u**2, where) for where in (self.near, self.far)]
        elif law == "electrodes":
            D, start, bounds = self.power("conductivity", -1, 1.5), 0.0, (None, None)
            j, E, slope = self.numbers(
                self.power("exchange", -4, 3), self.power("V", -2, 0.3), 0.05
            )
            bcs = [bpeg.Neumann(j * ufl.sinh((E - u) / slope), self.strip)]
            bcs += [bpeg.Neumann(j * ufl.sinh(-u / slope), self.far)]
        else:
            D, start, bounds = self.power("conductivity", -2, 2), 300.0, (300, 3000)
            sigma, furnace = self.numbers(5.67e-8, self.pick("furnace", [600, 1500, 3000]))
            bcs = [bpeg.Neumann(sigma * (furnace**4 - u**4), self.strip)]
            bcs += [bpeg.Neumann(sigma * (300**4 - u**4), self.far)]
        if law != "electrodes" and self.pick("in time", [False, True]):
            self.dt = h**2 / D * self.power("fourier", -1, 4)
        return [Equation(u, start, {"diffusion": D, "bcs": bcs, "bounds": bounds})]

    def fluxes(self):
        """A shock or a fan of Burgers, of Buckley and Leverett, or in traffic."""
        h, speed = self.body(self.power("length", -2, 3)), self.power("speed", -6, 2)
        (u,), self.dt = self.unknowns("u"), h / speed * self.power("courant", -1, 1.5)
        v, ratio = self.numbers(speed, self.power("viscosities", -1, 1))
        laws = {"Burgers": u / 2, "flood": u / (u**2 + ratio * (1 - u) ** 2), "traffic": 1 - u}
        law = self.pick("law", list(laws))
        inlet, start = (self.pick(name, [0.0, 0.2, 0.8, 1.0]) for name in ("inlet", "start"))
        # Traffic waves run upstream from a density of 1/2, and would meet the inlet's data.
        inlet = min(inlet, 0.2) if law == "traffic" else inlet
        arguments = {
            "diffusion": speed * h * self.pick("viscous", [0, 1]) * self.power("1/peclet", -3, 0),
            "velocity": ufl.as_vector([v * laws[law], 0][: self.dim]),
            "bcs": [bpeg.Dirichlet(inlet, self.near)],
            "bounds": (0, 1),
        }
        return [Equation(u, self.block(start, self.pick("beyond", [0.0, 0.4])), arguments)]

    def traps(self):
        """Hydrogen in tungsten with one or two kinds of trap, in atoms per cubic metre."""
        self.body(self.power("length", -6, -3))
        thermal = 8.617e-5 * self.pick("kelvin", [300, 500, 900])
        D = 4.1e-7 * np.exp(-0.39 / thermal)
        energies = self.pick("traps", [[0.87], [1.5], [0.87, 1.0]])
        c, *traps = self.unknowns("mobile", *(f"trap {E}" for E in energies))
        self.dt, equations = self.power("dt", -3, 4), []
        for trap, energy in zip(traps, energies, strict=True):
            sites = 6.3e28 * self.power(f"sites {energy}", -5, -2)
            k, p, n = self.numbers(D / 4.6e9, 1e13 * np.exp(-energy / thermal), sites)
            full = self.pick("full", [0.0, 0.0, 0.9])
            arguments = {"diffusion": 0.0, "bounds": (0, sites)}
            equations.append(
                Equation(trap, full * sites, arguments, [k * c * (n - trap), -p * trap])
            )
        wall = self.power("wall", 17, 23) * self.pick("loaded", [0, 1, 1])
        bcs = [bpeg.Dirichlet(wall, self.strip), bpeg.Dirichlet(0.0, self.far)]
        gains = [-gain for equation in equations for gain in equation.gains]
        arguments = {"diffusion": D, "bcs": bcs, "bounds": POSITIVE}
        return [Equation(c, 0.0, arguments, gains), *equations]

    def permeation(self):
        """One trap in a foil of thickness 1, whose rates are far faster than diffusion."""
        self.dim, self.mesh = 1, mesh.create_unit_interval(COMM, int(self.power("n", 1.7, 3)))
        (c, held), self.dt = self.unknowns("mobile", "trapped"), self.power("dt", -4, 0)
        rate, sites = self.power("rate", 2, 7), self.power("sites", -1, 2)
        k, p, n = self.numbers(rate, rate * self.power("release", -3, 0), sites)
        bcs = [bpeg.Dirichlet(1.0, support.at(0, 0)), bpeg.Dirichlet(0.0, support.at(0, 1))]
        gains = [k * c * (n - held), -p * held]
        return [
            Equation(c, 0.0, {"diffusion": 1.0, "bcs": bcs, "bounds": (0, 1)}, [-g for g in gains]),
            Equation(held, 0.0, {"diffusion": 0.0, "bounds": (0, sites)}, gains),
        ]

    def kinetics(self):
        """A + B <-> C up to the limit of diffusion, or bacteria on a substrate. In SI units."""
        h, level = self.body(self.power("length", -5, -1)), self.power("level", -6, 3)
        self.dt = h**2 / 1e-9 * self.power("fourier", -2, 3)
        diffusions = 1e-9 * 10 ** self.random.uniform(-1, 1, 3)
        given = [{"diffusion": D, "bounds": POSITIVE} for D in diffusions]
        if self.pick("fed", [False, True]):
            given[0]["bcs"] = [bpeg.Dirichlet(level, self.strip)]
        other = self.block(level * self.power("ratio", -2, 2), start=0.5, end=2)
        if self.pick("law", ["binding", "binding", "Monod"]) == "Monod":
            s, x = self.unknowns("substrate", "cells")
            mu, K = self.numbers(
                self.power("growth", -3, -0.4) / self.dt, level * self.power("K", -5, 0)
            )
            eaten = mu * x * s / (K + s)
            return [
                Equation(s, self.block(level), given[0], [-2 * eaten]),
                Equation(x, other, given[1], [eaten]),
            ]
        (a, b, c), rate = self.unknowns(*"abc"), self.power("rate", -1, 7)
        k, back = self.numbers(
            rate, rate * level * self.power("K", -9, 1) * self.pick("back", [0, 1])
        )
        return [
            Equation(a, self.block(level), given[0], [-k * a * b, back * c]),
            Equation(b, other, given[1], [-k * a * b, back * c]),
            Equation(c, 0.0, given[2], [k * a * b, -back * c]),
        ]

    def drift(self):
        """Two kinds of charge and their potential: a silicon diode, or salt between two plates."""
        diode = self.pick("law", ["diode", "salt"]) == "diode"
        length = self.power("length", *((-4.3, -3.4) if diode else (-8.5, -7)))
        self.body(length, dims=(1, 1, 1, 2))
        (n, p, phi), thermal = self.unknowns("n", "p", "phi"), 0.025887

        def ends(first, second):
            return [bpeg.Dirichlet(first, self.near), bpeg.Dirichlet(second, self.far)]

        if diode:  # In cm
            level, mobilities, epsilon = self.power("doping", 14, 18), (400, 200), 6.1e6
            bias, few = self.pick("bias", [-2, -0.5, 0, 0.3, 0.5]), 1e20 / level
            built_in = thermal * np.log(level / 1e10)
            sides = [bpeg.TotalFlux(0.0, lambda x: abs(x[1] / length - 0.5) > 0.499)] * (
                self.dim - 1
            )
            walls = (
                ends(few, level) + sides,
                ends(level, few) + sides,
                ends(bias - built_in, built_in),
            )
            fixed = cellwise(self.mesh, lambda x: level * np.sign(x[0] - length / 2))
        else:
            level, mobilities, epsilon = 6e23 * self.power("mM", -1, 2), (8e-8, 5e-8), 4.4e9
            self.dt = length**2 / 1e-9 * self.power("fourier", -4, 1)
            walls, fixed = ([], [], ends(0.0, self.power("V", -2, -0.3))), self.block(0.0)
        carriers = [
            Equation(
                u,
                level,
                {
                    "diffusion": mobility * thermal,
                    "velocity": self.numbers(sign * mobility)[0] * ufl.grad(phi),
                    "bcs": bcs or [bpeg.TotalFlux(0.0)],
                    "bounds": POSITIVE,
                },
            )
            for u, sign, mobility, bcs in zip((n, p), (1, -1), mobilities, walls, strict=False)
        ]
        arguments = {"diffusion": epsilon, "bcs": walls[2], "bounds": (None, None)}
        return [*carriers, Equation(phi, 0.0, arguments, [p, -n, fixed], steady=True)]

    def results(self, **options):
        problems = [
            bpeg.Problem(self.mesh, unknown=e.unknown, source=sum(e.gains), **e.arguments)
            for e in self.equations
        ]
        if self.dt is None:
            yield bpeg.solve(bpeg.System(problems), monitor=False, **options), 0
            return
        stepper = bpeg.TimeStepper(
            bpeg.System(problems),
            {e.unknown: e.initial for e in self.equations},
            self.dt,
            capacity={e.unknown: 0.0 for e in self.equations if e.steady},
            storage={e.unknown: e.stored for e in self.equations if e.stored is not None},
            scheme=self.scheme,
            monitor=False,
            **options,
        )
        for _ in range(3):
            yield stepper.step(), stepper.order

    def check(self, **options):
        """Solve, assert both guarantees in each step, and return the reports."""
        values = {
            e.unknown: fem.Function(support.space_of(self.mesh, "DG", 1)) for e in self.equations
        }
        ledgers, reports = [Ledger(e, values, self.dt) for e in self.equations], []
        for result, order in self.results(**options):
            for e in self.equations if not reports else ():
                values[e.unknown].interpolate(e.initial) if isinstance(
                    e.initial, fem.Function
                ) else values[e.unknown].x.array.fill(e.initial)
            for ledger in ledgers if not reports else ():
                ledger.store(result[ledger.unknown].report.lumped)
            for unknown, solution in result.items():
                values[unknown].x.array[:] = solution.u.x.array
                support.assert_bounded(solution, *solution.report.bounds)
                reports.append(solution.report)
            for ledger in ledgers:
                error = ledger.imbalance(result[ledger.unknown], order)
                assert error < 1e-10, f"the cells of {ledger.unknown} balance to {error:.1e}"
        return reports


KINDS = ["soil", "melting", "degenerate", "walls", "fluxes", "traps", "kinetics", "drift"]
