"""A well-posed problem that mixes the package's features, stated in a frame.

To add a feature, write a method that draws it and fills in the `arguments` of a `Quantity`, and
call it in `Scene.__init__`. Draws must not depend on the frame. Every number goes into a Constant
or a Function, so that the frames share their compiled forms.
"""

import numpy as np
import ufl

import bpeg_dolfinx as bpeg
from invariance.body import FIRST, SECOND, Body
from invariance.frames import Inexpressible
from invariance.quantities import Quantity

TOO_HIGH = 3.0
"""Where the bounds are contradicted, the data drives the solution to this multiple of them."""


class Scene:
    """The unknown `u` enters a bar as a front, at a speed of about 1, and stays in [0, 1].

    Attributes:
        fields, tanks: The `Quantity` of each problem and of each tank.
        options: For `solve`, or for the `TimeStepper`.
        stages: The drawn times at which a run is read.
        event: A later stage ends early once the mean of `u` has changed by this, unless it is 0.
        discharge: The drawn volume that flows through the bar in a unit of time.
        conductance: The drawn flux that a difference of 1 across a cell makes, at most.
    """

    def __init__(self, draws, frame):
        self.draws, self.frame, self.body = draws, frame, Body(draws, frame)
        self.choose_features()
        self.u = Quantity("u", self.body, np.multiply([1.0, self.ratio], frame.materials))
        self.fields, self.tanks, self.options = [self.u], [], {}
        self.u.arguments = {"bcs": [], "interfaces": []}
        self.add_cells()
        self.add_diffusion()
        self.add_flow()
        self.add_interfaces()
        self.add_reaction()
        self.add_sink()
        self.add_steps()
        self.add_inlet()
        self.add_outlet()
        self.add_partner()
        self.add_bounds()

    def choose_features(self):
        """Those that others depend on."""
        draws, layout = self.draws, self.body.layout
        self.flow = draws.feature("flow", [None, "given", "given", "solved"])
        self.crossed = bool(self.flow) and layout == "across"
        laws = ["ratio"] if self.crossed else ["ratio", "conductance", "conductance", "flux"]
        self.law = layout and draws.feature("interface", laws)
        self.scheme = draws.feature("scheme", [None, "backward_euler", "bdf2", "bdf2"])
        self.sink = draws.feature("sink", [None, None, "Monod"])
        self.partner = draws.feature("partner", [None] * 4 + ["trap", "reactant"])
        # Some runs with a flow are flux-corrected. Their terms are then all linear.
        self.linear = bool(self.scheme and self.flow) and draws.pick("fct", [False, False, True])
        if self.linear:
            self.scheme, self.sink, self.partner = "fct", None, None
            self.law = "conductance" if self.law == "flux" else self.law
        self.outlet = draws.feature("outlet", [None, "Dirichlet", "Robin", "tank"])

        kinds = ["given", "given", "lower", "lower", "loose", "loose", "open", "contradicted"]
        if not (self.sink or self.partner or self.law == "flux" or self.flow == "solved"):
            kinds += ["derived"] * 4
        self.bounds = draws.pick("bounds", kinds)
        self.ratio = 1.0
        if layout and self.bounds == "contradicted" and not self.crossed:
            self.ratio = TOO_HIGH
        elif layout and self.bounds not in ("given", "contradicted"):
            self.ratio = draws.power("ratio", -1, 1) if draws.pick("jumps", [0, 1]) else 1.0

    def add_cells(self):
        self.live = self.body.cells(FIRST, SECOND) if self.body.end < 1 else None
        self.u.arguments["cells"] = self.live

    def add_diffusion(self):
        draws, body, u = self.draws, self.body, self.u
        diffusion = np.full(2, body.h / 2 / draws.power("Peclet", -1, 2.5))
        diffusion[SECOND] *= draws.power("contrast", -1, 1) if body.layout else 1.0
        self.conductance = 1 + diffusion.max() / body.h
        u.arguments["diffusion"] = body.field(u.coefficient(diffusion, 2))
        kinds = ["scalar"] * 3 + ["tensor" if body.dim > 1 else "scalar", "nonlinear"]
        kind = draws.feature("diffusion", kinds)
        if kind == "tensor":
            axis = self.frame.turned(draws.random("axis").normal(size=body.dim))
            weakest = draws.power("anisotropy", -1.5, 0)
            tensor = weakest * np.eye(body.dim) + np.outer(axis, axis) / (axis @ axis)
            u.arguments["diffusion"] *= body.constant(tensor)
        elif kind == "nonlinear" and not self.linear:
            u.arguments["diffusion"] *= 1 + u.in_cells() ** 2

    def add_flow(self):
        """From the inlet to the outlet. It passes by a material that lies along the bar."""
        body, frame, u = self.body, self.frame, self.u
        self.discharge = body.wall_area * bool(self.flow)
        if self.crossed and (frame.materials != (1, 1) or u.zero[FIRST] != u.zero[SECOND]):
            raise Inexpressible("a flow carries the same multiple of u on both sides")
        if self.flow == "given":
            # A computed one has a divergence, which is taken away.
            u.arguments["incompressible"] = noisy = self.draws.pick("computed", [False, True])
            speed = body.field(
                u.coefficient(1.0, 1)[FIRST] * np.array([1, self.crossed]),
                lambda x: 1 + noisy * 0.3 * np.sin(17 * x.sum(axis=0)) * (abs(x[0] - 0.375) < 0.12),
            )
            u.arguments["velocity"] = speed * body.constant(frame.turned(np.eye(body.dim)[0]))
        elif self.flow == "solved":
            head = Quantity("head", body)
            head.materials = body.materials if self.crossed else [FIRST]
            slant = self.draws.random("permeability").normal(size=body.dim) * 10
            head.arguments = {
                "diffusion": body.field(head.coefficient(1.0, 2), lambda x: 2 ** np.sin(slant @ x)),
                "cells": body.cells(FIRST) if body.layout == "along" else self.live,
                "bcs": [
                    bpeg.Neumann(head.rate(1.0, 1), body.wall(0.0)[0]),
                    bpeg.Dirichlet(head.value(0.0, FIRST), body.wall(body.end)[0]),
                ],
            }
            head.stepping = {"capacity": 0.0}
            u.arguments["velocity"] = (
                body.constant(u.weight[FIRST] / head.density) * head.unknown.flux
            )
            self.fields.append(head)

    def add_interfaces(self):
        body, u = self.body, self.u
        if self.frame.seam:
            halves = body.cells(FIRST, end=0.25), body.cells(FIRST, start=0.25)
            u.arguments["interfaces"].append(bpeg.Interface(*halves))
        if not self.law:
            return
        a, b = self.draws.pick("sides", [(FIRST, SECOND), (SECOND, FIRST)])
        law = {"ratio": body.constant(u.unit[b] / u.unit[a])}
        if self.law == "conductance":
            law["conductance"] = body.constant(
                u.coefficient(self.draws.power("contact", -3, 1), 1)[a]
            )
        elif self.law == "flux":
            contact = body.constant(u.rate(self.draws.power("contact", -3, 1), 1))

            def flux(u_first, u_second):
                first, second = u.on_side(u_first, a), u.on_side(u_second, b)
                return contact * (first + first**3 - second - second**3)

            law = {"flux": flux}
        u.arguments["interfaces"].append(bpeg.Interface(body.cells(a), body.cells(b), **law))

    def add_reaction(self):
        """It draws `u` to 0 or 1 in each quarter of the bar, or through a contradicted bound."""
        draws, u = self.draws, self.u
        targets = draws.random("targets").integers(2, size=4) * 1.0
        if self.bounds == "contradicted" and self.ratio == 1:
            targets[1:3] = TOO_HIGH
        elif not draws.pick("reacts", [False, True]):
            return
        reaction = u.coefficient(draws.power("reaction", -0.5, 2.5), 0)

        def source(x):
            material = self.body.material(x)
            return reaction[material] * u.value(targets[(4 * x[0]).astype(int)], material)

        u.arguments["reaction"] = self.body.field(reaction)
        u.gains.append(self.body.field(1.0, source))

    def add_sink(self):
        if self.sink:
            body, draws, level = self.body, self.draws, self.u.in_cells()
            most = body.constant(self.u.rate(draws.power("uptake", -0.5, 1.5)))
            half = body.constant(draws.power("half saturation", -2.5, 0))
            self.u.gains.append(-most * level / (half + abs(level)))

    def add_steps(self):
        """A front starts a little before x = 1/4 or 1/2, where an interface may be."""
        draws, body, u = self.draws, self.body, self.u
        if not self.scheme:
            return
        dt = body.h * draws.power("Courant", -0.7, 0.3)
        self.stages, self.event = [2 * dt, 4 * dt, 6 * dt], draws.pick("event", [0, 0, 0.13 * dt])
        self.options = {"dt": dt * self.frame.period, "scheme": self.scheme}
        # Once a closed body is full to a contradicted bound, no step has a solution.
        if self.bounds != "contradicted" and draws.pick("chosen steps", [False, False, True]):
            self.options["tolerance"] = draws.power("tolerance", -1.7, -1)
        front = draws.pick("front", [0.0, 0.25, 0.5]) - body.h
        loaded = draws.pick("loaded", [0.0, 1.0]) if body.layout else 0.0
        if self.bounds == "contradicted":
            loaded /= self.ratio
        u.stepping["initial"] = u.values(
            lambda x: np.where(body.material(x) == FIRST, x[0] < front, loaded)
        )
        capacity = np.array([1.0, draws.power("capacity", -0.5, 0.5)])
        if draws.feature("storage", [False, False, False, True]):
            level = u.in_cells()
            u.stepping["storage"] = body.field(u.density * capacity) * (
                level + (not self.linear) * level**3
            )
        else:
            u.stepping["capacity"] = body.field(u.weight * capacity)

    def add_inlet(self):
        """It supplies a value of 1, perhaps only for a while."""
        draws, body, u = self.draws, self.body, self.u
        where, value = body.wall(0.0)[0], body.constant(u.value(1.0, FIRST))
        if self.bounds != "contradicted" and draws.pick("regulated", [False, False, False, True]):
            value = self.regulated(where)
        if self.scheme and draws.pick("shuts", [False, False, False, True]):
            time = self.options["time"] = body.constant(0.0)
            shut = body.constant(3.37 * self.options["dt"])
            value = ufl.conditional(time < shut, value, body.constant(u.value(0.0, FIRST)))
        if draws.feature("inlet", ["Dirichlet", "Dirichlet", "natural"]) == "Dirichlet":
            condition = bpeg.Dirichlet(value, where)
        elif self.flow:
            condition = bpeg.TotalFlux(body.constant(u.coefficient(1.0, 1)[FIRST]) * value, where)
        else:
            film = u.coefficient(draws.power("inlet film", -1, 1), 1)[FIRST]
            condition = bpeg.Robin(film, value, where)
        u.arguments["bcs"].append(condition)

    def regulated(self, inlet):
        """A constraint lowers the inlet's value as the first material fills, and as more enters."""
        body, u, valve = self.body, self.u, Quantity("valve", self.body)
        volume = body.constant(body.volume(FIRST) * self.frame.length**body.dim)
        lowered = bpeg.total(u.in_cells(), body.cells(FIRST)) / volume / 2
        if not self.flow:
            entering = -u.unknown.through(inlet) / body.constant(u.rate(body.wall_area, body.dim))
            lowered += (1 + ufl.tanh(entering)) / 8
        level = valve.on_side(valve.unknown, FIRST)
        valve.arguments, valve.gains = {"volume": 0}, [1 - lowered - level]
        valve.stepping = {"initial": valve.value(1.0, FIRST)}
        if not self.scheme:
            self.options["initial_guess"] = {valve.unknown: valve.stepping["initial"]}
        self.tanks.append(valve)
        return body.constant(u.zero[FIRST]) + body.constant(u.unit[FIRST]) * level

    def add_outlet(self):
        draws, body, u = self.draws, self.body, self.u
        where, material = body.wall(body.end)
        ambient = u.value(0.0, material)
        if self.outlet == "tank":
            tank = Quantity("tank", body)
            level = tank.on_side(tank.unknown, FIRST)
            ambient = body.constant(ambient) + body.constant(u.unit[material]) * level
            # It is flushed, and the flow leaves it again. Its amounts are those of `u`.
            flushed = u.rate(body.wall_area * draws.power("flushing", -1, 0.5), body.dim)
            drained = self.discharge * u.coefficient(1.0, body.dim)[FIRST]
            volume = body.wall_area * draws.power("volume", -1.5, 0) * self.frame.length**body.dim
            tank.arguments = {"volume": volume * abs(u.density / tank.density)}
            tank.arguments["walls"] = {u.unknown: where}
            tank.gains = [-body.constant(flushed) * level, -body.constant(drained) * ambient]
            start = draws.pick("tank starts at", [0.0, 0.3])
            tank.stepping = {"initial": tank.value(start, FIRST)}
            if not self.scheme and draws.pick("tank is guessed", [False, True]):
                self.options.setdefault("initial_guess", {})[tank.unknown] = tank.stepping[
                    "initial"
                ]
            self.tanks.append(tank)
        if self.outlet == "Dirichlet":
            u.arguments["bcs"].append(bpeg.Dirichlet(ambient, where))
        elif self.outlet:
            film = u.coefficient(draws.power("outlet film", -1, 1), 1)[material]
            u.arguments["bcs"].append(bpeg.Robin(film, ambient, where))

    def add_partner(self):
        """Traps in the last material, or a species that comes from the outlet and uses `u` up."""
        if not self.partner:
            return
        draws, body, u = self.draws, self.body, self.u
        partner = Quantity(self.partner, body)
        level, filled = u.in_cells(), partner.in_cells()
        speed = draws.power("binding", 0, 2.5)
        if self.partner == "trap":
            partner.materials = body.materials[-1:]
            release = body.constant(draws.power("release", -1, 0.5))
            rate = level * (1 - filled) - release * filled
            cells = body.cells(SECOND) if body.layout else self.live
            partner.arguments = {"diffusion": 0.0, "cells": cells}
            speed, gained, start = speed * np.isin([FIRST, SECOND], partner.materials), 1.0, 0.0
        else:
            rate, gained, start = level * filled, -1.0, 1.0
            partner.arguments = {
                "diffusion": partner.coefficient(draws.power("spreading", -2, 0), 2)[FIRST],
                "bcs": [bpeg.Dirichlet(partner.value(1.0, FIRST), body.wall(body.end)[0])],
                "cells": self.live,
            }
        partner.arguments["bounds"] = partner.bounds(partner.common(0.0), partner.common(1.0))
        partner.stepping = {"initial": partner.value(start, FIRST)}
        partner.gains.append(body.field(partner.rate(gained * speed)) * rate)
        u.gains.append(-body.field(u.rate(speed)) * rate)
        self.fields.append(partner)

    def add_bounds(self):
        u = self.u
        if self.bounds in ("given", "contradicted"):
            u.arguments["bounds"] = u.bounds(u.common(0.0), u.common([1.0, 1 / self.ratio]))
        elif self.bounds == "lower":
            u.arguments["bounds"] = u.bounds(u.common(0.0))
        elif self.bounds == "loose":
            values = [u.value(drawn, m) for drawn in (-10.0, 100.0) for m in u.materials]
            u.arguments["bounds"] = min(values), max(values)
        elif self.bounds == "open":
            u.arguments["bounds"] = None, None

    def model(self):
        """The one `Problem`, or the `System`."""
        members = [
            bpeg.Problem(self.body.mesh, unknown=q.unknown, source=total(q.gains), **q.arguments)
            for q in self.fields
        ]
        members += [bpeg.Tank(q.unknown, source=total(q.gains), **q.arguments) for q in self.tanks]
        return bpeg.System(self.frame.order(members)) if len(members) > 1 else members[0]

    def stepper(self):
        quantities, data = self.fields + self.tanks, {}
        for name in ("initial", "capacity", "storage"):
            if given := {q.unknown: q.stepping[name] for q in quantities if name in q.stepping}:
                data[name] = given if len(quantities) > 1 else given[self.u.unknown]
        if "time" in self.options:
            self.options["time"].value = 0.0
        return bpeg.TimeStepper(self.model(), monitor=False, **data, **self.options)


def total(terms):
    return sum(terms[1:], terms[0]) if terms else 0.0
