"""What a scene gives, in its drawn units, and how far two such answers are apart."""

import re
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

import bpeg_dolfinx as bpeg

MOST_STEPS = 300
"""Chosen steps take some tens. A run that needs this many may never end."""


class Answer:
    """Solves a scene.

    Attributes:
        readings: By name, an array for each stage, as a share of its natural size.
        times: The end of each step, as a share of the run.
        complaints: The warnings, without their numbers. With contradicted bounds, also an error
            that blames them.
        limited: Whether the limiter has acted on `u`.
    """

    def __init__(self, scene):
        self.scene, self.readings, self.times = scene, defaultdict(list), []
        self.complaints, self.limited = set(), False
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                for result in self.stages():
                    self.read(result)
            except (ValueError, bpeg.ConvergenceError) as error:
                if scene.bounds != "contradicted" or "bound" not in str(error):
                    raise
                self.complaints.add(f"{type(error).__name__} about the bounds")
        for warning in caught:
            text = re.sub(r"lower |upper |-?\d[\d.e+-]*", "", str(warning.message))
            self.complaints.add(f"{warning.category.__name__}: {text.split(': ')[0].strip()}")

    def stages(self):
        scene = self.scene
        if not scene.scheme:
            yield self.noted(bpeg.solve(scene.model(), monitor=False, **scene.options))
            return
        stepper, period = scene.stepper(), scene.frame.period
        for end in scene.stages:
            if scene.frame.resumed and self.times:
                stepper = resumed(stepper, scene)
            for result in stepper.run(end * period, until=self.until()):
                self.times.append(result.t / period / scene.stages[-1])
                assert len(self.times) < MOST_STEPS, (
                    f"the steps stall at {self.times[-1]:.3g} of the run"
                )
                self.noted(result)
            yield result

    def until(self):
        scene, means = self.scene, self.readings.get("the means of u")
        if not (scene.event and means):
            return None
        size = scene.body.volume(0) * scene.frame.length**scene.body.dim

        def change(result):
            mean = scene.u.drawn(part(result, scene.u).integral(scene.body.cells(0)) / size, 0)
            return abs(mean - means[-1][0]) - scene.event

        return change

    def noted(self, result):
        self.limited |= part(result, self.scene.u).report.limited_vertices > 0
        return result

    def read(self, result):
        scene, body, frame = self.scene, self.scene.body, self.scene.frame
        materials, size = body.material(body.probes.T), frame.length**body.dim
        for q in scene.fields:
            solution, lives = part(result, q), np.isin(materials, q.materials)
            values = solution.at(frame.placed(body.probes[lives]))
            means = [
                q.drawn(solution.integral(body.cells(m)) / (body.volume(m) * size), m)
                for m in q.materials
            ]
            self.readings[f"{q.name} at the probes"].append(q.drawn(values, materials[lives]))
            self.readings[f"the means of {q.name}"].append(means)
        for q in scene.tanks:
            self.readings[q.name].append([q.drawn(result[q.unknown].value, 0)])

        u, solution = scene.u, part(result, scene.u)
        # A flow carries the frame's zero through the walls too.
        carried = scene.discharge * (u.coefficient(1.0, body.dim) * u.zero)[0]
        fluxes = [
            solution.boundary_flux(body.wall(0.0)[0]) + carried,
            solution.boundary_flux(body.wall(body.end)[0]) - carried,
            *(solution.outflow(body.cells(m)) for m in body.materials),
        ]
        largest = u.rate(scene.conductance * body.section, body.dim)
        self.readings["the fluxes of u"].append(np.divide(fluxes, largest))

    def gaps(self, other):
        """By name, the largest difference of each reading, in the stages that both have reached."""
        gaps = {}
        for name, stages in self.readings.items():
            if reached := min(len(stages), len(other.readings[name])):
                gaps[name] = abs(
                    np.subtract(stages[:reached], other.readings[name][:reached])
                ).max()
        if self.times and other.times:
            gaps["the times of the steps"] = abs(spread(self.times) - spread(other.times)).max()
        return gaps


def spread(times):
    """The time at each hundredth of the steps, so that runs of unequal counts can be compared."""
    return np.interp(np.linspace(0, len(times), 101), range(len(times) + 1), [0.0, *times])


def part(result, quantity):
    return result[quantity.unknown] if isinstance(result, bpeg.SystemSolution) else result


def resumed(stepper, scene):
    """A new stepper in the state of this one."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(scene.frame.comm.bcast(folder)) / "state.h5"
        stepper.save(path)
        stepper = scene.stepper()
        stepper.load(path)
        scene.frame.comm.barrier()
    return stepper
