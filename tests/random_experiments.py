"""Seeded runs with tanks, constraints and events, at real magnitudes and from empty starts."""

from itertools import islice

import numpy as np
import pytest
import support
import ufl
from random_physics import POSITIVE, Physics

import bpeg_dolfinx as bpeg

MOST_STEPS = 400


class Experiment(Physics):
    """A wall between two vessels. The first is fed, or held so that the feed passes the wall.

    The run ends once the wall holds a drawn share of what is fed in all.
    """

    def __init__(self, seed):
        super().__init__(seed, "vessels")

    def vessels(self):
        self.body(self.power("length", -6, 0))
        diffusion, level = self.power("diffusion", -14, -3), self.power("level", -9, 26)
        self.pressure, self.size = self.power("pressure", -6, 7), level * self.length**self.dim
        self.duration = self.length**2 / diffusion * self.power("fourier", -2, 2)
        self.c, self.up, self.down = c, up, down = self.unknowns("c", "up", "down")
        solubility, unit = self.numbers(level, self.pressure)
        law = self.pick("law", ["Henry", "Sieverts", "film"])
        (film,) = self.numbers(diffusion / self.length * self.power("biot", -2, 3))
        self.walls, bcs = (self.strip, self.far), []
        for gas, where in zip((up, down), self.walls, strict=True):
            value = solubility * (ufl.sqrt(gas / unit) if law == "Sieverts" else gas / unit)
            bcs.append(
                bpeg.Robin(film, value, where) if law == "film" else bpeg.Dirichlet(value, where)
            )
        self.problem = bpeg.Problem(
            self.mesh, unknown=c, diffusion=diffusion, bcs=bcs, bounds=POSITIVE
        )
        self.volumes = [self.size / self.pressure * self.power(f"volume {k}", -3, 2) for k in "12"]
        self.held = self.pick("constraint", [False, False, True])
        self.volumes[0] *= not self.held
        self.feed = self.size / self.duration * self.power("feed", -1, 1)

    def system(self):
        c, (near, far), (feed,) = self.c, self.walls, self.numbers(self.feed)
        first = {"walls": {c: near}, "source": feed}
        if self.held:
            first = {"source": feed + c.through(near)}
        tanks = [
            bpeg.Tank(self.up, volume=self.volumes[0], bounds=POSITIVE, **first),
            bpeg.Tank(self.down, volume=self.volumes[1], walls={c: far}, bounds=POSITIVE),
        ]
        self.empty = {c: 0.0, self.down: 0.0} | ({} if self.held else {self.up: 0.0})
        return bpeg.System([self.problem, *tanks])

    def stepper(self, **options):
        options["tolerance"] = self.pick("tolerance", [None, None, 0.05])
        system, dt = self.system(), self.duration / self.pick("steps", [3, 8])
        return bpeg.TimeStepper(
            system, self.empty, dt, scheme=self.scheme, monitor=False, **options
        )

    def check(self, **options):
        """Run, assert the bounds, all balances and the event, and return the reports."""
        stepper, c = self.stepper(**options), self.c
        limit = self.feed * self.duration * self.power("event", -4, -0.5)
        run = stepper.run(self.duration, until=lambda result: result[c].integral() - limit)
        results = list(islice(run, MOST_STEPS))
        for result in results:
            support.assert_bounded(result[c], *POSITIVE)
            gas = np.array([result[self.up].value, result[self.down].value])
            amount = result[c].integral() + gas @ self.volumes
            assert gas.min() >= 0 and amount == pytest.approx(self.feed * result.t, rel=1e-9, abs=0)
            if self.held:
                inflow = -result[c].boundary_flux(self.walls[0])
                assert inflow == pytest.approx(self.feed, rel=1e-9, abs=0)
        held = [result[c].integral() / limit for result in results]
        assert max(held) < 1 + 1e-6, "the event was missed"
        assert held[-1] > 1 - 1e-6 or stepper.t == self.duration, "the run stopped for no reason"
        support.assert_budget_closes(results[-1][c].budget(), 0.0)
        return [result[c].report for result in results]
