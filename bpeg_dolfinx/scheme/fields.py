"""Handing samples to UFL, each in the cheapest space that holds them."""

import basix.ufl
import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.parallel import Floats, anywhere
from bpeg_dolfinx.scheme.coefficients import Coefficients
from bpeg_dolfinx.scheme.forms import FormData
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.quadrature import Rule


class Fields:
    """Named Constants and Functions that are refilled, so that compiled forms can be reused.

    The forms only ever see these, which is why changing a number compiles nothing. Every
    method is collective.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._fields: dict[tuple[str, str, tuple[int, ...]], Expr] = {}

    def form_data(self, c: Coefficients) -> FormData:
        K = self.cellwise("K", c.diffusion)
        mu = self.sampled("mu", c.reaction, c.rule)
        if c.flow is None or c.streamline is None:
            return FormData(K, mu)
        b = self._function("b", "DG1", c.flow.corner_values.swapaxes(0, 1))
        return FormData(K, mu, b, self._function("s", "DG0", c.streamline[:, None]))

    def cellwise(self, name: str, values: Floats) -> Expr:
        """Values of shape `(*value shape, cells or 1)`."""
        if anywhere(self._grid.comm, values.shape[-1] != 1 or self._grid.cells.local == 1):
            return self._function(name, "DG0", values[..., None, :])
        key = (name, "constant", values.shape[:-1])
        if key not in self._fields:
            self._fields[key] = fem.Constant(self._grid.mesh, np.zeros(values.shape[:-1]))
        self._fields[key].value = values[..., 0]
        return self._fields[key]

    def sampled(self, name: str, samples: Floats, rule: Rule) -> Expr:
        """Scalar samples at the points of a rule."""
        if anywhere(self._grid.comm, samples.shape[0] > 1):
            return self._function(name, "samples", samples, rule)
        return self.cellwise(name, samples[0])

    def _function(self, name: str, kind: str, values: Floats, rule: Rule | None = None) -> Expr:
        """Values of shape `(*value shape, nodes, cells)`."""
        mesh, shape = self._grid.mesh, values.shape[:-2]
        key = (name, kind, shape)
        if key not in self._fields:
            cell = mesh.basix_cell()
            if rule is None:
                element = basix.ufl.element("DG", cell, int(kind[-1]), shape=shape or None)
            else:
                element = basix.ufl.quadrature_element(
                    cell,
                    points=np.ascontiguousarray(rule.points[:, 1:]),
                    weights=rule.weights * basix.cell.volume(cell),
                )
            self._fields[key] = fem.Function(fem.functionspace(mesh, element))
        function = self._fields[key]
        nodes = function.function_space.dofmap.list
        function.x.array.reshape(-1, *shape)[nodes] = np.moveaxis(values, (-1, -2), (0, 1))
        return function
