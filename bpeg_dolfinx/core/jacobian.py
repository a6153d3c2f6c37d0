"""The model's derivative at one state, and what goes with it. Everything here is collective."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.core.band import Kernel
from bpeg_dolfinx.core.homotopy import Homotopy
from bpeg_dolfinx.core.mass_return import MassReturn
from bpeg_dolfinx.core.model import Model, Residual
from bpeg_dolfinx.core.shift import shift_of
from bpeg_dolfinx.core.state import State, Task
from bpeg_dolfinx.core.totals import check_not_singular
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.scales import Scales
from bpeg_dolfinx.linear.blocks import Blocks
from bpeg_dolfinx.linear.p1_matrix import InterfaceInfo, P1Matrix
from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.parallel.collective import TINY, Floats, anywhere, largest, row_maxima
from bpeg_dolfinx.sampling.snapshot import NO_BLEND, NOTHING, STRENGTH, THETA, Snapshot

_APPEARING = 1e-12
"""An unknown counts as no smaller than this share of what the others are about to make of it."""

_ROUND_OFF = 1e-13
"""A row's sum below this share of its magnitudes is zero."""

Couplings = dict[tuple[int, int], Floats]
GetScales = Callable[[], Sequence[Scales]]


@dataclass(frozen=True)
class Jacobian:
    """The matrix, each unknown's scales, and its return of mass.

    Attributes:
        pivots, couplings: The magnitudes of the diagonal entries without the shift, and of the
            rows in the blocks `(equation, unknown)` off the diagonal.
        returns: `None` in one for a plain step, which has no shift either. A nonlinear form has
            its `mass_returns` instead.
        shift: What has been added to the diagonal.
    """

    matrix: P1Matrix
    get_scales: GetScales
    returns: Sequence[MassReturn] | None
    pivots: Floats
    couplings: Couplings
    shift: Floats | float

    @property
    def scales(self) -> Sequence[Scales]:
        """They cost an assembly, so they are made when they are first needed."""
        return self.get_scales()


class Jacobians:
    """Assembles them into a matrix that is made once. That of a linear form is kept."""

    def __init__(self, model: Model) -> None:
        self._model, self._grid = model, model.grid
        # A step that needs finite volumes starts without them, so a linear form keeps two.
        self._kept: dict[bool, Memo[Jacobian]] = defaultdict(Memo)
        self._blocks: dict[bool, Blocks] = {}

    def near(self, last: Jacobian, residual: Residual) -> Jacobian:
        """For a plain step from close to the `last` state. The matrix keeps its measures."""
        self._fill(residual.at, False)[0].matrix()
        scales = cache(lambda: list(map(Scales, self._model.equations, residual.at)))
        return replace(last, matrix=copy(last.matrix), get_scales=scales)

    def __call__(self, residual: Residual, homotopy: Homotopy | None, *, plain: bool) -> Jacobian:
        """At this residual's state. A `plain` one has no aids, unless its rows call for them."""
        if homotopy is not None:
            return self._assemble(residual, homotopy, plain, False)
        equations, at = self._model.equations[0], residual.at[0]
        inputs, blended = equations.jacobian_inputs(at), at[THETA] is not NO_BLEND
        return self._kept[blended](
            inputs, partial(self._assemble, residual, None, plain, blended, linear=True)
        )

    def exact(self, solution: Residual) -> Jacobian:
        """The true derivative, but for the shift of a part with a given mean."""
        if len(solution.at) == 1 and self._model.equations[0].is_linear(solution.at[0]):
            return self(solution, None, plain=False)
        return self._assemble(solution, None, all(t.mean is None for t in solution.tasks), False)

    def _assemble(
        self,
        residual: Residual,
        homotopy: Homotopy | None,
        plain: bool,
        blended: bool,
        *,
        linear: bool = False,
    ) -> Jacobian:
        model, grid, at, tasks = self._model, self._grid, residual.at, residual.tasks
        each, n = model.equations, len(tasks)
        scales = cache(lambda: list(map(Scales, each, at)))
        if linear and not each[0].discretisation.transient:
            check_not_singular(model.parts, scales()[0], tasks[0].mean is not None)
        blocks, sums = self._fill(at, blended)
        petsc, vector = blocks.matrix(), blocks.vectors[0]
        petsc.getDiagonal(vector)
        pivots = vector.array_r.reshape(-1, n).T.copy()
        row_sums, rows = np.array([sums.pop((k, k)) for k in range(n)]).swapaxes(0, 1)
        couplings, returns = {place: both[1] for place, both in sums.items()}, None
        # Any diagonal of the usual size will do where an unknown is absent.
        shift: Floats | float = 0.0
        if grid.cut is not None:
            usual = row_maxima(grid.comm, rows)
            shift = (model.dirichlet & ~model.fixed) * np.where(usual > 0, usual, 1.0)
        # Rows that sum to less than zero are those of a source that grows, among others.
        if plain and not anywhere(grid.comm, ~(row_sums > -_ROUND_OFF * rows) & ~model.dirichlet):
            row_sums = row_sums * (row_sums > _ROUND_OFF * rows)
        else:
            added = shift_of(model, residual, scales(), rows, pivots, homotopy)
            row_sums, shift = np.array([scale.row_sums for scale in scales()]), shift + added
            if anywhere(grid.comm, added):
                vector.array[:] = added.T.ravel()
                petsc.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
            returns = [MassReturn(each[0].discretisation, scales)] if linear else []
        # Convection, or a source that grows with u, can cancel a diagonal entry.
        diagonal = np.maximum((rows + shift) / 4, np.abs(pivots + shift))

        def exact(k: int, du: Floats) -> Floats:
            added = np.broadcast_to(shift, diagonal.shape)[k] * du
            return each[k].grid.add_corners(each[k].action(at[k], du)) + added

        matrix = P1Matrix(
            grid,
            petsc,
            blocks.vectors,
            diagonal,
            row_sums + shift,
            model.dirichlet,
            self._sizes(residual, diagonal, couplings) if n > 1 else np.ones((1, 1)),
            exact,
            scales,
            partial(_transport, each, at, scales, blocks),
            _interfaces(each, scales) if grid.cut is not None else None,
        )
        return Jacobian(matrix, scales, returns, np.abs(pivots), couplings, shift)

    def _fill(self, at: Sequence[Snapshot], blended: bool) -> tuple[Blocks, Couplings]:
        """The blocks, and the sums of their rows and of their magnitudes."""
        forms, unknowns = {}, [equations.unknown for equations in self._model.equations]
        for k, equations in enumerate(self._model.equations):
            others = [j for j, u in enumerate(unknowns) if u in equations.discretisation.others]
            for j in (k, *others):
                if (form := equations.jacobian(at[k], unknowns[j])) is not None:
                    forms[k, j] = form
        if blended not in self._blocks:
            self._blocks[blended] = Blocks(self._grid, len(unknowns), list(forms.values()))
        blocks = self._blocks[blended]
        return blocks, {place: blocks.assemble(*place, form) for place, form in forms.items()}

    def _sizes(self, residual: Residual, diagonal: Floats, couplings: Couplings) -> Floats:
        """Each unknown's largest value, before or after the change that is about to come."""
        comm, u, free = self._grid.comm, residual.state.u, ~self._model.dirichlet
        lower, upper = np.array([task.interval for task in residual.tasks]).T[:, :, None]
        following = np.minimum(np.maximum(u - residual.at_vertices / diagonal * free, lower), upper)
        sizes = row_maxima(comm, np.maximum(np.abs(u), np.abs(following)))
        gain = np.zeros((len(u), len(u)))
        for (k, j), rows in couplings.items():
            gain[k, j] = largest(comm, rows / diagonal[k] * free[k])
        for _ in u:
            driven = gain @ sizes
            sizes = np.where(sizes > 0, np.maximum(sizes, _APPEARING * driven), driven)
        return np.maximum(sizes, TINY**0.5)


def mass_returns(model: Model, first: Residual, homotopy: Homotopy) -> list[MassReturn]:
    """A nonlinear form's are from its first guess, so they do not depend on the way from there."""
    each = zip(model.equations, first.at, first.tasks, homotopy.sizes[:, 0], strict=True)
    return [MassReturn(x[0].discretisation, partial(_uniform_scales, *x)) for x in each]


def kernels_of(
    model: Model, tasks: Sequence[Task], guess: Floats, like: Sequence[Task] | None = None
) -> list[Kernel]:
    """Those by which a solve from this guess returns mass; with the sizes of others, if `like`."""
    first = model.residual(State(guess), tasks)
    if (homotopy := model.homotopy(model.residual(State(guess), like) if like else first)) is None:
        return [Kernel(model.equations[0].grid, Scales(model.equations[0], first.at[0]))]
    return [each.kernel for each in mass_returns(model, first, homotopy)]


def _interfaces(each: Sequence[Equations], scales: GetScales) -> InterfaceInfo:
    ones = np.ones(each[0].grid.vertices.owned)
    return InterfaceInfo(
        [equations.grid for equations in each],
        np.array([equations.discretisation.interfaces.vertices for equations in each]),
        np.array([equations.discretisation.interfaces.tied for equations in each]),
        lambda: np.array([ones * scale.materials.partition for scale in scales()]),
    )


def _uniform_scales(equations: Equations, at: Snapshot, task: Task, size: float) -> list[Scales]:
    """In the middle of the range; and on each bound, with a chord across a steep sink."""
    (a, b), grid, states = task.limits or task.interval, equations.grid, []
    finite = np.isfinite(task.interval)
    half = size / 2 * equations.discretisation.materials(at).partition
    middle = (a + b) / 2 if finite.all() else a + half if finite[0] else b - half
    for u in (middle, *compress((a, b), finite)):
        values = grid.vertices.extend(np.full(grid.vertices.owned, u))
        states.append({**at, **equations.variable.entries(values, task.interval, (0.25, size))})
    return [Scales(equations, state) for state in states]


def _transport(
    each: Sequence[Equations], at: Sequence[Snapshot], scales: GetScales, blocks: Blocks
) -> PETSc.Mat:
    """The most diffusive unknown's matrix without its reactions, in every block of the diagonal."""
    k = int(np.argmax([scale.fourier_number() for scale in scales()]))
    form = each[k].jacobian({**at[k], STRENGTH: NOTHING}, each[k].unknown)
    assert form is not None
    return blocks.repeated(form)
