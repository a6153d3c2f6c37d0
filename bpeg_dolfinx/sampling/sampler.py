"""Reading the user's data at points in cells or on facets."""

from dataclasses import dataclass
from functools import partial

import basix.ufl
import numpy as np
from dolfinx import fem

from bpeg_dolfinx.errors import blamed
from bpeg_dolfinx.model.data import Datum, Shape
from bpeg_dolfinx.model.roles import Check
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, largest, smallest, together
from bpeg_dolfinx.parallel.compiling import compiled
from bpeg_dolfinx.sampling.quadrature import Rule, equal_weights
from bpeg_dolfinx.topology import validity
from bpeg_dolfinx.topology.assembler import Assembler
from bpeg_dolfinx.topology.grid import Grid

_POINTS_A_CALL = 1_000_000
"""Beyond this many points on some rank, all ranks call a function several times, to save memory."""


@dataclass(frozen=True, eq=False)
class Place:
    """Where a datum is read: at a rule's points on `sides`, in `cells`, or in all local cells."""

    grid: Grid
    rule: Rule
    sides: Indices | None = None
    cells: Indices | None = None

    @property
    def facets(self) -> Indices | None:
        return None if self.sides is None else self.grid.facets.take(self.sides)


class Sampler:
    """Samples of one datum, of shape `(*value shape, points, cells or sides)`.

    Nothing is interpolated, so a jump stays a jump. An axis on which the samples do not vary may
    have length 1. Calling a sampler is collective, and returns the very same array as last time
    if the data has not changed on any rank: that is how everything built from it knows.
    A `check` raises for values that the datum must not take.
    """

    def __init__(self, datum: Datum, place: Place, check: Check | None = None) -> None:
        grid, points, sides = place.grid, place.rule.points, place.sides
        self._grid, self._datum, self._points, self._check = grid, datum, points, check
        self._last: Floats | None = None
        self._sides, self._cells = sides, slice(None) if place.cells is None else place.cells
        if sides is None:
            self._nodes = grid.nodes[:, self._cells]
        else:
            self._nodes = grid.facet_nodes(sides)
        self._compiled = None
        if (expression := datum.expression) is not None:
            fixed = datum.points
            reference = (grid.cell if sides is None else grid.cell.facet).reference(points)
            same = fixed is None or fixed[0].shape == reference.shape
            if fixed is not None and not (same and np.allclose(fixed[0], reference, 0, 1e-14)):
                raise ValueError(
                    f"{datum.name} has values at its own quadrature points only, but is needed at "
                    "others; interpolate it into a DG space first"
                )
            if not self._is_cellwise():
                if grid.comm.size > 1:  # Otherwise a rank with cells may do that alone
                    grid.mesh.topology.create_entity_permutations()
                reference = reference if fixed is None else fixed[0]
                make = partial(fem.Expression, expression, reference, grid.comm)
                if (key := (reference.shape, reference.tobytes())) not in datum.compiled:
                    datum.compiled[key] = compiled(grid.comm, make)
                self._compiled = Assembler(datum.compiled[key], grid)

    def __call__(self) -> Floats:
        comm, old, datum = self._grid.comm, self._last, self._datum
        if old is not None and datum.immutable:
            return old
        for field in datum.inputs if comm.size > 1 else ():
            current(field)
        samples = self._evaluate()
        if self._sides is None and isinstance(self._cells, slice) and datum.uniform is None:
            samples = self._grid.filled(samples)
        if old is None or anywhere(comm, not np.array_equal(old, samples)):
            with together(comm):
                self._check_finite(samples)
                if self._check is not None:
                    self._check(datum.name, samples)
            self._last = old = samples
        return old

    @property
    def last(self) -> Floats:
        """What the last call gave. Does not communicate."""
        assert self._last is not None
        return self._last

    def _check_finite(self, samples: Floats) -> None:
        if not np.isfinite(samples).all():
            *_, point, cell = np.argwhere(~np.isfinite(samples))[0]
            hats = self._points[point] if samples.shape[-2] > 1 else self._points.mean(axis=0)
            x = self._grid.node_x[:, self._nodes[:, cell]] @ hats
            self._datum.check_finite(samples, f" at x = {validity.place(x)}")

    def _is_cellwise(self) -> bool:
        function = self._datum.expression
        if not isinstance(function, fem.Function) or self._sides is not None:
            return False
        return function.ufl_element() == basix.ufl.element("DG", self._grid.mesh.basix_cell(), 0)

    def _evaluate(self) -> Floats:
        comm, datum, count = self._grid.comm, self._datum, self._nodes.shape[1]
        if datum.expression is None and datum.function is None:
            with together(comm):
                return np.asarray(datum.uniform)[..., None, None]
        if datum.expression is not None and self._compiled is None:
            # A component of a mixed or vector Function shares the array of the whole.
            function = datum.expression
            return function.x.array[function.function_space.dofmap.list[self._cells].T]
        # Every rank calls the same number of times, even with no points: the function may
        # communicate.
        calls = int(largest(comm, count * len(self._points))) // _POINTS_A_CALL + 1
        shape = datum.shapes[0] if datum.expression is None else datum.expression.ufl_shape
        samples = np.empty((*shape, 1, 0))
        for k in range(calls):
            block = slice(k * count // calls, (k + 1) * count // calls)
            with together(comm):
                values = self._call(block) if self._compiled is None else self._tabulate(block)
            if values is None:
                continue
            if samples.shape[-1] == 0:
                samples = np.empty((*values.shape[:-2], 1, count))
            if samples.shape[-2] == 1 and (values != values[..., :1, :]).any():
                samples = np.repeat(samples, len(self._points), axis=-2)
            samples[..., block] = values[..., : samples.shape[-2], :]
        if datum.function is not None and len(datum.shapes) > 1:
            # A rank without cells cannot tell whether the function gives scalars or tensors.
            rank = int(largest(comm, samples.ndim - 2 if count else 0))
            shape = next((s for s in datum.shapes if len(s) == rank), shape)
            samples = samples if count else np.empty((*shape, 1, 0))
        return samples

    def _tabulate(self, block: slice) -> Floats | None:
        assert self._compiled is not None
        grid = self._grid
        entities: Indices
        if self._sides is None:
            entities = np.arange(grid.cells.local, dtype=np.int32)[self._cells][block]
        else:
            entities = grid.entities(self._sides[block])
        return self._compiled.values(entities) if entities.size else None

    def _call(self, block: slice) -> Floats | None:
        datum, corners = self._datum, self._nodes[:, block]
        assert datum.function is not None
        x = np.zeros((3, len(self._points), corners.shape[1]))
        for k, coordinate in enumerate(self._grid.node_x):
            np.matmul(self._points, coordinate[corners], out=x[k])
        count = x[0].size
        try:
            result = datum.function(x.reshape(3, count))
        except Exception as error:
            if count:
                raise blamed(datum.name, error, _hint(datum)) from error
        if not count:
            return None
        if datum.locator_hint and getattr(result, "dtype", None) == np.bool_:
            raise TypeError(f"{datum.name} returns booleans, as a locator does{datum.locator_hint}")
        if isinstance(result, list | tuple) and all(np.ndim(entry) <= 1 for entry in result):
            result = np.broadcast_arrays(*result)
        values = datum.as_real(result)
        for shape in datum.shapes:
            if values.shape == shape:
                return np.broadcast_to(values[..., None, None], (*shape, *x.shape[1:]))
            if values.shape in ((*shape, count), (int(np.prod(shape)), count)):
                return values.reshape(*shape, *x.shape[1:])
            if len(shape) == 1 and values.shape == (3, count) and not values[shape[0] :].any():
                return values[: shape[0]].reshape(*shape, *x.shape[1:])
        raise ValueError(
            f"{datum.name} returned shape {values.shape} for {count} points; expected "
            + " or ".join(str(_flat(shape, count)) for shape in datum.shapes)
            + _hint(datum, shaped=values.shape == (3, count))
        )


def _hint(datum: Datum, *, shaped: bool = False) -> str:
    """For a function that was written as one of the solution."""
    code = getattr(datum.function, "__code__", None)
    if not (datum.role.implicit and (shaped or (code and code.co_varnames[:1] != ("x",)))):
        return ""
    return ". A function gets points; for data that depends on the solution, see Unknown"


def _flat(shape: Shape, count: int) -> Shape:
    return (int(np.prod(shape)), count) if shape else (count,)


def current(field: fem.Function | fem.Constant) -> Floats:
    """Its values, with their ghosts up to date. Collective."""
    if isinstance(field, fem.Constant):
        return np.asarray(field.value)
    # Users often set the owned values alone, and we read the ghost cells too.
    field.x.scatter_forward()
    return field.x.array


def on_one_cell(grid: Grid, datum: Datum) -> Sampler:
    """For a datum that is the same everywhere. One rank reads an expression. Collective."""
    reader = smallest(grid.comm, grid.comm.rank if grid.cells.owned else np.inf)
    cells = np.arange(int(grid.comm.rank == reader), dtype=np.int32)
    middle = Place(grid, equal_weights(grid.cell.centre), cells=cells)
    return Sampler(datum, middle, datum.role.check)
