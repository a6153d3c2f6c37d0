"""The cell terms of a form that is affine in some Functions, kept as one small matrix a cell.

A flux-corrected step assembles four such forms, and their products take a sixth of that time.
"""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.topology.assembler import Assembler
from bpeg_dolfinx.topology.grid import Grid

_LARGE = 2.0**300
"""Beside what a value of this size gives, the rest of the form is below round-off."""

_WORTH_IT = 10
"""Once the data has changed, it has to stay for this many calls before the matrices are made."""


class Affine:
    """Stands in for an `Assembler`. Nothing here communicates.

    Args:
        whole, grid: The form, and its mesh.
        arguments: The P1 or DG1 Functions in which it is affine.
        inputs: Gives all else that it depends on.
    """

    def __init__(
        self,
        whole: Assembler,
        grid: Grid,
        arguments: Sequence[fem.Function],
        inputs: Callable[[], Sequence[object]],
    ) -> None:
        self._whole, self._grid, self._arguments, self._inputs = whole, grid, arguments, inputs
        self._changes, self._wait = Memo[None](), -1
        self._kept: tuple[Floats, Floats, list[Floats]] | None = None

    def add_integrals(self, out: Floats) -> None:
        """As the `Assembler` does."""
        self._changes(self._inputs(), self._forget)
        if self._wait > 0 or not self._whole.on_cells:
            self._wait -= self._wait > 0
            self._whole.add_integrals(out)
            return
        rest, sums, matrices = self._kept = self._kept or self._made()
        # Differences from one value of the cell keep the digits that an offset would take.
        first = self._arguments[0]
        offsets = first.x.array.take(first.function_space.dofmap.list[self._grid.owned, 0])
        for k, (function, matrix) in enumerate(zip(self._arguments, matrices, strict=True)):
            values = function.function_space.dofmap.list, function.x.array, offsets
            kernels.add_products(
                *out.shape[::-1], matrix, *values, *[None] * 2 if k else (rest, sums), out
            )

    def _forget(self) -> None:
        self._kept, self._wait = None, 0 if self._wait < 0 else _WORTH_IT

    def _made(self) -> tuple[Floats, Floats, list[Floats]]:
        """What the form gives for zeros; what ones add to that; and each argument's matrices."""
        zeros = np.zeros(self._grid.cell.corners)

        def given(values: Sequence[Floats]) -> Floats:
            return self._whole.with_corners(dict(zip(self._arguments, values, strict=True)))

        def matrices(argument: fem.Function) -> Floats:
            units = _LARGE * np.eye(zeros.size)
            columns = [
                given([e if a is argument else zeros for a in self._arguments]) for e in units
            ]
            return np.ascontiguousarray(np.transpose(columns)) / _LARGE

        rest, sums = (given([zeros + value] * len(self._arguments)) for value in (0.0, _LARGE))
        return rest, sums / _LARGE, list(map(matrices, self._arguments))
