"""An unknown, and how its drawn numbers read in a frame."""

import numpy as np

import bpeg_dolfinx as bpeg
from invariance.frames import Inexpressible


class Quantity:
    """In each material, the unknown is `zero + unit * drawn value`.

    `levels` are factors on both, for materials that hold different values in equilibrium.

    Attributes:
        density: What a drawn amount per volume of 1 becomes, in any material.
        weight: For each material, the factor on a coefficient of the unknown that makes up for
            its level.
        arguments, stepping: For its `Problem` or `Tank`, and for the `TimeStepper`.
        gains: The terms of its source.
    """

    def __init__(self, name, body, levels=(1.0, 1.0)):
        self.name, self.body, self.frame = name, body, body.frame
        self.unknown, self.materials = bpeg.Unknown(body.mesh, name), body.materials
        self.density, self.weight = self.frame.unit(name), 1 / np.array(levels)
        self.unit, self.zero = self.density / self.weight, self.frame.zero(name) / self.weight
        self.arguments, self.stepping, self.gains = {}, {}, []

    def value(self, drawn, material):
        return self.zero[material] + self.unit[material] * drawn

    def values(self, shape):
        """A Function, from one of the drawn points that gives drawn values."""
        return self.body.field(1.0, lambda x: self.value(shape(x), self.body.material(x)))

    def drawn(self, value, material):
        return (value - self.zero[material]) / self.unit[material]

    def in_cells(self):
        """The drawn value, in UFL."""
        return (self.unknown - self.body.field(self.zero)) / self.body.field(self.unit)

    def on_side(self, value, material):
        """The drawn value of a UFL `value` in that material."""
        zero, unit = (self.body.constant(v[material]) for v in (self.zero, self.unit))
        return (value - zero) / unit

    def coefficient(self, drawn, lengths):
        """For each material, a factor of the unknown that is so many lengths over a time."""
        return drawn * self.weight * self.frame.length**lengths / self.frame.period

    def rate(self, drawn, lengths=0):
        """A source; with one length a flux; with all of the body's, an amount per time."""
        return drawn * self.density * self.frame.length**lengths / self.frame.period

    def common(self, drawn):
        """The one value that the `drawn` ones of the materials all become."""
        values = [self.value(np.broadcast_to(drawn, 2)[m], m) for m in self.materials]
        if np.ptp(values) > 1e-12 * abs(self.unit).min():
            raise Inexpressible("a bound that is given holds in both materials")
        return values[0]

    def bounds(self, lower, upper=None):
        """From the values of the drawn lower and upper bound."""
        return (lower, upper) if self.density > 0 else (upper, lower)
