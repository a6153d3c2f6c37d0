"""The derivative of several equations with respect to all their unknowns."""

from collections.abc import Sequence

import numpy as np

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.limiter.box import Box
from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.block_matrix import BlockMatrix, Blocks
from bpeg_dolfinx.linear.p1_matrix import row_sizes
from bpeg_dolfinx.parallel.collective import Floats, largest, max_norm

_NOTHING = 1e-200
"""The size of an unknown that is zero, and that nothing moves."""


def coupled_matrix(
    members: Sequence[Equations], boxes: Sequence[Box], sizes: Floats, blocks: Blocks
) -> tuple[BlockMatrix, list[Floats]]:
    """The matrix at the equations' state, and the round-off of each residual there. Collective.

    Args:
        members, boxes: Each unknown's equations, and its linear problem if the others stood still.
        sizes: Those that the unknowns have on their own.
        blocks: Room for the entries.
    """
    own, grid = [box.model.matrix for box in boxes], members[0].grid
    n, (rows, _) = len(own), own[0].pattern
    reach = np.zeros((n, n))
    terms = [2 * matrix.diagonal * np.abs(box.u) for matrix, box in zip(own, boxes, strict=True)]
    for k, j in np.ndindex(n, n):
        unknown = members[j].discretisation.terms.unknown
        if j == k:
            blocks.set(k, k, own[k].entries)
        elif unknown in members[k].discretisation.others:
            blocks.set(k, j, block := members[k].jacobian(unknown).data[: rows[-1]])
            sums = row_sizes(rows, block)
            terms[k] += sums * np.abs(boxes[j].u)
            reach[k, j] = max_norm(grid.comm, (sums / own[k].diagonal)[~boxes[k].pinned])
    # An unknown that is still about zero is as large as the others are about to make it.
    for _ in range(n):
        driven = reach @ sizes
        sizes = np.where(sizes < 1e-12 * driven, np.where(sizes > 0, 1e-12, 1.0) * driven, sizes)
    fourier = [_diffusive(equations, box) for equations, box in zip(members, boxes, strict=True)]
    fastest = members[int(np.argmax(fourier))]

    def transport() -> Floats:
        with fastest.sources_times(0.0):
            return fastest.jacobian().data[: rows[-1]]

    recipe = recipes.for_coupled(max(fourier), max(matrix.skewness for matrix in own))
    matrix = BlockMatrix(own, blocks, np.maximum(sizes, _NOTHING), recipe, transport)
    return matrix, [4e-16 * size for size in terms]


def _diffusive(equations: Equations, box: Box) -> float:
    """Diffusion over storage on the finest cells. What one unknown loses, another may give back."""
    grid = equations.grid
    if grid.dim == 1:
        return 0.0
    return min(largest(grid.comm, box.model.scales.fourier_number()), grid.cells_across**2)
