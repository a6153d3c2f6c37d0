"""Reading the user's data at points in cells or on facets."""

from collections.abc import Callable

import basix.ufl
import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from bpeg_dolfinx.model.data import Datum, Shape
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, largest, together
from bpeg_dolfinx.topology.grid import Grid, blocks

UNROUNDED = {"table_rtol": 1e-14, "table_atol": 1e-14}
"""FFCx would round basis values within 1e-6 of 1, and so read data just outside the cell."""


class Sampler:
    """Samples of one datum, of shape `(*value shape, points, cells or sides)`.

    Nothing is interpolated, so a jump stays a jump. An axis on which the samples do not vary may
    have length 1. Calling a sampler is collective, and returns the very same array as last time
    if the data has not changed on any rank: that is how everything built from it knows.

    Args:
        grid: The mesh.
        datum: What to sample.
        points: Barycentric coordinates in the cell, or in the facet if `sides` is given.
        sides: Sample on these sides of facets, not in all local cells.
        check: Raises for values that the datum must not take.
    """

    def __init__(
        self,
        grid: Grid,
        datum: Datum,
        points: Floats,
        sides: Indices | None = None,
        check: Callable[[str, Floats], None] | None = None,
    ) -> None:
        self._grid, self._datum, self._points, self._check = grid, datum, points, check
        self._samples: Floats | None = None
        self._inputs_seen: list[Floats] = []
        self._sides = sides
        self._corners = (
            grid.corners if sides is None else grid.facet_vertices(grid.facets.ravel()[sides])
        )
        self._compiled = None
        expression = datum.expression
        self._inputs = []
        if expression is not None:
            self._inputs = [*extract_coefficients(expression), *extract_constants(expression)]
            if not self._is_cellwise():
                grid.mesh.topology.create_entity_permutations()
                self._compiled = fem.Expression(
                    expression, np.ascontiguousarray(points[:, 1:]), grid.comm, UNROUNDED
                )

    def __call__(self) -> Floats:
        comm, old = self._grid.comm, self._samples
        if old is not None and self._datum.number is not None:
            return old
        inputs = [_current(field) for field in self._inputs]
        if old is not None and inputs and not anywhere(comm, self._differ(inputs)):
            return old
        if old is not None and self._datum.expression is not None and not inputs:
            return old
        with together(comm):
            samples = self._evaluate()
            self._datum.check_finite(samples)
            if self._check is not None:
                self._check(self._datum.name, samples)
        if self._datum.function is not None and len(self._datum.shapes) > 1:
            # A rank without cells cannot tell whether the callable gives scalars or tensors.
            rank = int(largest(comm, samples.ndim - 2 if samples.size else 0))
            shape = next((s for s in self._datum.shapes if len(s) == rank), self._datum.shapes[0])
            samples = samples if samples.size else np.empty((*shape, 1, 0))
        self._inputs_seen = [values.copy() for values in inputs]
        if old is None or anywhere(comm, not np.array_equal(old, samples)):
            self._samples = old = samples
        return old

    def _differ(self, inputs: list[Floats]) -> bool:
        return not all(map(np.array_equal, inputs, self._inputs_seen))

    def _is_cellwise(self) -> bool:
        function = self._datum.expression
        if not isinstance(function, fem.Function) or self._sides is not None:
            return False
        return function.ufl_element() == basix.ufl.element("DG", self._grid.mesh.basix_cell(), 0)

    def _evaluate(self) -> Floats:
        datum, count = self._datum, self._corners.shape[1]
        uniform = datum.uniform
        if uniform is not None:
            return uniform[..., None, None]
        if datum.expression is not None and self._compiled is None:
            function = datum.expression
            return function.x.array[function.function_space.dofmap.list.T]
        samples = np.empty((*datum.shapes[0], 1, 0))
        if datum.expression is not None:
            samples = np.empty((*datum.expression.ufl_shape, 1, 0))
        for block in blocks(count, max(65536 // len(self._points), 1)):
            values = self._call(block) if self._compiled is None else self._tabulate(block)
            if block.start == 0:
                samples = np.empty((*values.shape[:-2], 1, count))
            if samples.shape[-2] == 1 and (values != values[..., :1, :]).any():
                samples = np.repeat(samples, len(self._points), axis=-2)
            samples[..., block] = values[..., : samples.shape[-2], :]
        return samples

    def _tabulate(self, block: slice) -> Floats:
        assert self._compiled is not None
        grid = self._grid
        cells = np.arange(block.start, block.stop, dtype=np.int32)
        entities = cells if self._sides is None else grid.entities(self._sides[block])
        values = self._compiled.eval(grid.mesh, entities)
        return np.moveaxis(values, (0, 1), (-1, -2))

    def _call(self, block: slice) -> Floats:
        assert self._datum.function is not None
        corners = self._corners[:, block]
        x = np.zeros((3, len(self._points), corners.shape[1]))
        for k, coordinate in enumerate(self._grid.x):
            np.matmul(self._points, coordinate[corners], out=x[k])
        count = x[0].size
        result = self._datum.function(x.reshape(3, count))
        if isinstance(result, list | tuple) and all(np.ndim(entry) <= 1 for entry in result):
            result = np.broadcast_arrays(*result)
        values = self._datum.as_real(result)
        for shape in self._datum.shapes:
            if values.shape == shape:
                return np.broadcast_to(values[..., None, None], (*shape, *x.shape[1:]))
            if values.shape in ((*shape, count), (int(np.prod(shape)), count)):
                return values.reshape(*shape, *x.shape[1:])
            if len(shape) == 1 and values.shape == (3, count) and not values[shape[0] :].any():
                return values[: shape[0]].reshape(*shape, *x.shape[1:])
        raise ValueError(
            f"{self._datum.name} returned shape {values.shape} for {count} points; expected "
            + " or ".join(str(_flat(shape, count)) for shape in self._datum.shapes)
        )


def _flat(shape: Shape, count: int) -> Shape:
    return (int(np.prod(shape)), count) if shape else (count,)


def _current(field: fem.Function | fem.Constant) -> Floats:
    if isinstance(field, fem.Constant):
        return np.asarray(field.value)
    # Users often set the owned values alone, and we read the ghost cells too.
    field.x.scatter_forward()
    return field.x.array
