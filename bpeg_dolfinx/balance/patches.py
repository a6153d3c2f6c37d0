"""Balancing the flux around each vertex: the equilibration of residuals on patches.

Around a vertex, the shares of the facets are corrected by `w_F (p_T - p_T')` until every cell gives
out what the form asks of its corner. That is one small graph Laplacian a vertex. A compiled loop
solves those that lie within a rank. PETSc gets the others as one distributed, block-diagonal
matrix, and all of them if the user has given options for it.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.ksp import DIAGONAL_BOOST, LinearSolver
from bpeg_dolfinx.native.library import kernels
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere, largest, smallest
from bpeg_dolfinx.parallel.petsc_objects import graph_matrix
from bpeg_dolfinx.topology.grid import Grid

_CHUNK = 40_000
"""About how many corners a rank solves for at a time: few enough to stay in the cache."""

_PINCH = 4
"""A cell is cut off if its way leads through one that conducts this many times worse."""


class _Chunk:
    """The corners around some vertices, as rows, and their links. Methods are collective.

    Attributes:
        cells, corner, numbers: Of each row; the last counts over all ranks.
        facets, outward, beyond: Of each row's `d` links; the last is the cell at the other end.
        inner: Whether a link leads to another row, not to the boundary.
        shared: Whether these patches cross ranks.

    Args:
        grid, across: The mesh, and the cell beyond each side.
        rows: The corners, numbered cell by cell.
        scratch: Room for one value a corner, and one a vertex.
    """

    def __init__(
        self,
        grid: Grid,
        across: Indices,
        rows: Indices,
        scratch: tuple[Floats, Floats],
        shared: bool,
    ) -> None:
        self._grid, self._scratch, self.shared = grid, scratch, shared
        n, corners = grid.cell.corners, grid.corners.T.ravel()
        self.cells = rows // n
        self.numbers = (grid.comm.exscan(rows.size) or 0) + np.arange(rows.size, dtype=float)
        self.corner, self._rows = rows - n * self.cells, rows
        self._vertices = corners.take(rows).astype(np.intp)
        side = grid.cell.at_corner.T.take(self.corner, axis=1)
        sides = side * grid.cells.local + self.cells
        self.facets, self.outward = grid.facets.take(sides), grid.outward.take(sides)
        self.beyond = across.take(side * grid.cells.owned + self.cells).astype(np.intp)
        self.inner = self.beyond != self.cells
        first = n * self.beyond
        twin = sum(k * (corners[k:].take(first) == self._vertices) for k in range(1, n))
        self._twins = first + twin

    def across(self, values: Floats) -> Floats:
        """The value of the row at the other end of each link; zero beyond the boundary."""
        scratch = self._scratch[0]
        scratch[self._rows] = values
        if self.shared:
            for column in scratch.reshape(-1, self._grid.cell.corners).T:
                column[:] = self._grid.cells.update(column.copy())
        return scratch.take(self._twins) * self.inner

    def over_patch(self, values: Floats, op: MPI.Op) -> Floats:
        """For each row, the sum or the maximum over its patch."""
        ghosts, combined = self._grid.vertices, self._scratch[1]
        combined[slice(None) if self.shared else self._vertices] = 0.0 if op == MPI.SUM else -np.inf
        (np.add if op == MPI.SUM else np.maximum).at(combined, self._vertices, values)
        if self.shared:
            ghosts.collect(combined, op)
            ghosts.update(combined)
        return combined.take(self._vertices)


def equilibrate(
    grid: Grid,
    linear: LinearSolver,
    defect: Floats | None,
    active: Mask,
    weights: Floats,
    conductors: tuple[Floats, Floats] | None,
    flux: Floats | None,
) -> bool:
    """Add to `flux` the corrections that give out the defects; say if a patch is pinched.

    Without `defect` and `flux`, it only does the latter. Collective.

    Args:
        grid, linear: The mesh, and the KSP.
        defect: What each corner of each owned cell has still to give out.
        active: The owned vertices whose defects are worth a solve.
        weights: `w_F`; zero on boundary facets that are not Dirichlet.
        conductors: Each cell's diffusion, and its other terms in the same units; `None` if all
            cells conduct alike.
        flux: On the facets.
    """
    shared = np.zeros_like(active)
    if grid.comm.size > 1:
        rank = np.full(1, float(grid.comm.rank))
        shared = (grid.patch_max(rank) != rank) | (grid.patch_min(rank) != rank)
    pending, pinched = active & ~shared, 0
    if not linear.has_options:
        cell, at_corner = grid.cell, grid.cell.at_corner.astype(np.int32)
        k, other = (None, None) if conductors is None else map(np.ascontiguousarray, conductors)
        pinched = kernels.balance_patches(
            pending.size, pending, grid.cells.owned,
            grid.cells.local, cell.corners, cell.dim, grid.corners.T, at_corner,
            grid.facets, grid.first, grid.second, weights, k, other, _PINCH, defect, flux,
        )  # fmt: skip
        if anywhere(grid.comm, pinched < 0):
            raise MemoryError("There is no memory left for the patches of the flux")
    for chunk in _chunks(grid, pending | (active & shared), shared):
        links, conductor = weights.take(chunk.facets), None
        if conductors is not None:
            # Storage and convection conduct alike throughout a patch.
            diffusion, rest = (values[chunk.cells] for values in conductors)
            conductor = diffusion + chunk.over_patch(rest, MPI.MAX)
        floating, ground, cut_off = _grounding(grid, chunk, links, conductor)
        pinched |= bool(cut_off.any())
        if defect is not None and flux is not None:
            rhs = defect[chunk.corner, chunk.cells]
            p = _potential(grid, linear, chunk, links, rhs * ~cut_off, floating, ground)
            once = (chunk.outward > 0) | (chunk.beyond >= grid.cells.owned)
            through = (once * chunk.outward) * links * (p - chunk.across(p))
            np.add.at(flux, chunk.facets.ravel(), through.ravel())
    return anywhere(grid.comm, pinched)


def alike(comm: MPI.Comm, conductivity: Floats) -> bool:
    """Whether no cell conducts so much worse than another that it could pinch a vertex."""
    return largest(comm, conductivity) <= _PINCH * smallest(comm, conductivity)


def _chunks(grid: Grid, active: Mask, shared: Mask) -> Iterator[_Chunk]:
    if not anywhere(grid.comm, active):
        return
    cells_around = ((2, 6, 24) if grid.cell.simplex else (2, 4, 8))[grid.dim - 1]
    number = np.cumsum(active) // (_CHUNK // cells_around) + 1.0
    # The patches that cross ranks need iterations and messages, and get a chunk of their own.
    number[shared] = 0
    count = int(largest(grid.comm, number[active])) + 1
    number = grid.vertices.extend(np.where(active, number, count)).astype(np.uint16)
    numbers: np.ndarray = number.take(grid.corners.T[grid.owned]).ravel()
    rows = np.flatnonzero(numbers < count).astype(np.int32)
    numbers = numbers[rows]
    rows = rows[np.argsort(numbers, kind="stable")]
    ends = np.cumsum(np.bincount(numbers, minlength=count))
    across, scratch = grid.across(), (np.zeros(grid.corners.size), np.zeros(grid.vertices.local))
    for k, chosen in enumerate(np.split(rows, ends[:-1])):
        if anywhere(grid.comm, chosen.size):
            yield _Chunk(grid, across, chosen.astype(np.intp), scratch, k == 0)


def _grounding(
    grid: Grid, chunk: _Chunk, links: Floats, conductor: Floats | None
) -> tuple[Mask, Mask, Mask]:
    """The rows of patches with no Dirichlet facet, the best conductor in each, and the pinched."""
    grounded, numbers = ((links > 0) & ~chunk.inner).any(axis=0), chunk.numbers
    best = numbers
    if conductor is not None:
        best = np.where(conductor == chunk.over_patch(conductor, MPI.MAX), numbers, -1.0)
    chosen = chunk.over_patch(np.where(grounded, np.inf, best), MPI.MAX)
    ground = chosen == numbers
    return chosen < np.inf, ground, _pinched(grid, chunk, conductor, grounded | ground)


def _potential(
    grid: Grid,
    linear: LinearSolver,
    chunk: _Chunk,
    links: Floats,
    rhs: Floats,
    floating: Mask,
    ground: Mask,
) -> Floats:
    """`p` on each row. It is zero beyond a Dirichlet facet, or else on the `ground`."""
    diagonal = links.sum(axis=0)
    # What does not add up around a vertex is left for the global solve.
    weight = np.maximum(chunk.over_patch(diagonal, MPI.SUM), np.finfo(float).tiny)
    rhs = rhs - floating * chunk.over_patch(rhs, MPI.SUM) * (diagonal / weight)
    rhs[diagonal == 0] = 0.0

    # Scaled to a unit diagonal, so that a poor conductor is solved as well as a good one.
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    couplings = links * scale * chunk.across(scale)
    columns = chunk.across(chunk.numbers)
    matrix = graph_matrix(grid.comm, 1 + DIAGONAL_BOOST + ground, columns, couplings)
    linear.set_matrix(matrix, recipes.PATCHES if chunk.shared else recipes.INNER_PATCHES)
    try:
        return scale * linear.solve(scale * rhs, 1e-14)[0]
    finally:
        linear.release()


def _pinched(grid: Grid, chunk: _Chunk, conductor: Floats | None, grounds: Mask) -> Mask:
    """The rows of the patches in which a cell reaches the ground only through a far worse one.

    P1 leaks through such a vertex, and its patch would push that leak through an impermeable cell.
    """
    if conductor is None:
        # Only where the boundary touches itself can a patch fall apart.
        if not anywhere(grid.comm, ~chunk.inner):
            return np.zeros_like(grounds)
        conductor = 1.0 * (chunk.over_patch(1.0 * ~chunk.inner.all(axis=0), MPI.MAX) > 0)
    best = np.where(grounds, conductor, 0.0)
    while anywhere(grid.comm, cut_off := _PINCH * best < conductor):
        further = np.minimum(conductor, np.maximum(best, chunk.across(best).max(axis=0)))
        if not anywhere(grid.comm, further > best):
            return chunk.over_patch(1.0 * cut_off, MPI.MAX) > 0
        best = further
    return cut_off
