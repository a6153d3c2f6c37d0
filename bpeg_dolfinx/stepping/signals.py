"""The data that may follow the time, read at any time as a few numbers. All of it is collective."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants, has_type
from ufl.core.expr import Expr

from bpeg_dolfinx.model.constants import Value
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import degree_in, holds_unknown
from bpeg_dolfinx.parallel.collective import Floats, reduce, smallest
from bpeg_dolfinx.sampling.quadrature import rule, rule_for
from bpeg_dolfinx.sampling.sampler import Place, Sampler, on_one_cell
from bpeg_dolfinx.solving.system_solver import SystemSolver
from bpeg_dolfinx.topology.grid import Grid

_TILT = np.array([0.83, 0.59, 0.41])
"""A direction that no mesh or path is likely to have."""


class Signals:
    """A signal is a part of a datum that holds the time and no unknown, or a callable.

    It is read as its total, its total under a tilted weight, which shows it move, and the total of
    its magnitude. Each comparison with the time is a signal too: the two ends of a pulse then show
    one by one, however close they are.

    Attributes:
        owners: The unknown in whose problem each signal is.
        supplies: Whether it is a term of a source, of an inflow or of a wall's value.
        switches: Whether it is a comparison that flips only once, such as `t < 5`.
    """

    def __init__(self, solver: SystemSolver, time: fem.Constant) -> None:
        self._time, grid, tanks = time, solver.grid, solver.tanks
        self._comm, self._fields = grid.comm, list[tuple[Sampler, Floats, Floats]]()
        fields, uniform = list[tuple[int, bool]](), dict[tuple[Expr, int, bool], None]()
        problems = list(enumerate(solver.discretisations))
        data = [(k, c.datum, c.place) for k, problem in problems for c in problem.coefficients]
        if tanks is not None:
            pairs, anywhere = (
                enumerate(tanks.terms.data, len(problems)),
                Place(grid.plain, rule(grid.cell, 1)),
            )
            data += [(k, datum, anywhere) for k, pair in pairs for datum in pair]
            data += [(0, integral.datum, anywhere) for integral in tanks.meters.totals.values()]
        for k, datum, place in data:
            for part, supplies in _parts(datum, time):
                if part is not None and _is_uniform(part):
                    entries = (part[i] if i else part for i in np.ndindex(part.ufl_shape))
                    uniform |= {(entry, k, supplies): None for entry in entries}
                    continue
                given = datum if part is None else Datum(datum.name, part, grid.mesh)
                self._fields.append(_probe(given, place))
                fields.append((k, supplies))
        switches = [False] * len(fields) + [_is_switch(key[0], time) for key in uniform]
        self.switches = np.array(switches, dtype=bool)
        kinds = [*fields, *(key[1:] for key in uniform)]
        self.owners = np.array([k for k, _ in kinds], dtype=int)
        self.supplies = np.array([supplies for _, supplies in kinds], dtype=bool)
        self._uniform = _stacked(grid, [key[0] for key in uniform]) if uniform else None

    def __call__(self, t: float) -> Floats:
        """`(3, signals)`. The time is left at `t`."""
        self._time.value, found = t, np.zeros((3, self.owners.size))
        for k, (sampler, weights, tilted) in enumerate(self._fields):
            samples = sampler()
            # Components get different weights, so that a vector which turns does not look still.
            mix = np.sqrt(1.0 + np.arange(np.prod(samples.shape[:-2], dtype=int)))
            samples = samples.reshape(mix.size, *samples.shape[-2:])
            values, sizes = (np.tensordot(mix, v, 1) for v in (samples, np.abs(samples)))
            found[:, k] = (values * weights).sum(), (values * tilted).sum(), (sizes * weights).sum()
        if self._uniform is not None and (values := self._uniform()).size:
            found[:, len(self._fields) :] = values.ravel(), values.ravel(), np.abs(values.ravel())
        return reduce(self._comm, found)


def _parts(datum: Datum, time: Expr) -> list[tuple[Expr | None, bool]]:
    """A datum's signals, and whether each supplies. `None` stands for the whole of a callable."""
    supplies = datum.role.supplies
    if datum.function is not None:
        return [(None, supplies)]
    if datum.expression is None:
        return [(time, supplies)] if datum.constant is time else []
    c, expression = ufl.classes, datum.expression
    parts, waiting, seen = list[tuple[Expr, bool]](), [(expression, supplies)], set[object]()
    while waiting:
        node, adds = item = waiting.pop()
        if item in seen or time not in extract_constants(node):
            continue
        seen.add(item)
        timed = [time in extract_constants(operand) for operand in node.ufl_operands]
        free = not _is_solved_for(node)
        # What only scales a signal, or adds to it, need not be read.
        linear = isinstance(node, c.Sum) or (
            free and isinstance(node, c.Product | c.Division) and timed == [True, False]
        )
        linear |= free and isinstance(node, c.Product) and timed == [False, True]
        if free and not node.ufl_free_indices and (_is_uniform(node) or not linear):
            parts.append((_as_value(node), adds))
        else:
            waiting += [(operand, adds and linear) for operand in node.ufl_operands]
    for node in ufl.corealg.traversal.unique_pre_traversal(expression):
        if isinstance(node, c.BinaryCondition) and _is_uniform(node) and not _is_solved_for(node):
            parts += [(_as_value(node), False)] * (time in extract_constants(node))
    return [*parts]


def _is_solved_for(node: Expr) -> bool:
    return holds_unknown(node) or any(isinstance(c, Value) for c in extract_constants(node))


def _is_switch(node: Expr, time: Expr) -> bool:
    condition = node.ufl_operands[0] if isinstance(node, ufl.classes.Conditional) else None
    if not isinstance(condition, ufl.classes.BinaryCondition):
        return False
    sides, values = condition.ufl_operands, node.ufl_operands[1:]
    return all(degree_in(v, time) <= 1 for v in sides) and not any(
        degree_in(v, time) for v in values
    )


def _as_value(node: Expr) -> Expr:
    return ufl.conditional(node, 1.0, 0.0) if isinstance(node, ufl.classes.Condition) else node


def _is_uniform(node: Expr) -> bool:
    spatial = extract_coefficients(node) or has_type(node, ufl.classes.GeometricQuantity)
    return not spatial and not node.ufl_free_indices


def _probe(datum: Datum, place: Place) -> tuple[Sampler, Floats, Floats]:
    """A sampler, and the plain and the tilted weights of its samples."""
    grid = place.grid
    if place.sides is None:
        present = np.flatnonzero(np.broadcast_to(grid.present_cells, grid.cells.local)[grid.owned])
        cells = present if place.cells is None else place.cells
        place = Place(grid, rule_for(grid, datum, 1, None), cells=cells)
        sizes, points = grid.measure[cells], grid.corner_points(cells)
    else:
        sizes = np.linalg.norm(grid.side_normals(place.sides), axis=0)
        points = grid.side_points(place.sides)
    weights, tilt = place.rule.weights[:, None] * sizes, _TILT[: len(points)]
    along = (tilt @ points.mean(axis=1) - smallest(grid.comm, tilt @ grid.node_x)) / grid.diameter()
    return Sampler(datum, place), weights, weights * np.exp(-(along**2))


def _stacked(grid: Grid, entries: list[Expr]) -> Sampler:
    """A part may be infinite where the whole datum is not; it then counts as 0."""
    finite = [ufl.conditional(abs(entry) < np.finfo(float).max, entry, 0) for entry in entries]
    return on_one_cell(grid, Datum("the data", ufl.as_vector(finite), grid.mesh))
