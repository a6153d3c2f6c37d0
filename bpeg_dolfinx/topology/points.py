"""Finding the cells that hold given points."""

from dataclasses import dataclass

import numpy as np
from dolfinx import geometry
from numpy.typing import ArrayLike

from bpeg_dolfinx.parallel.collective import Floats, Indices, max_norm, reduce, together
from bpeg_dolfinx.topology.grid import Grid

_INSIDE = 1e-9
"""A point this far outside a cell, in units of the cell's height, still counts as in it."""


@dataclass(frozen=True)
class Located:
    """Each pair of a point and an owned cell that holds it, on its boundary too.

    Attributes:
        points, cells: The two of each pair.
        weights: The point's barycentric coordinates in the cell, `(d + 1, pairs)`.
        counts: For each point, how many cells on all ranks hold it.
    """

    points: Indices
    cells: Indices
    weights: Floats
    counts: Floats


def as_points(name: str, given: ArrayLike, dim: int) -> Floats:
    """An array `(n, dim)` from one of shape `(n, dim)` or `(n, 3)`, or from a single point."""
    try:
        points = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of coordinates") from None
    if points.ndim == 1:
        points = points.reshape(-1, 1 if dim == 1 else points.size or dim)
    if points.ndim != 2 or points.shape[1] not in (dim, 3):
        raise ValueError(f"{name} must have shape (n, {dim}) or (n, 3), not {np.shape(given)}")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite")
    if points[:, dim:].any():
        raise ValueError(
            f"{name}: {points[points[:, dim:].any(axis=1)][0].tolist()} lies outside the mesh"
        )
    return points[:, :dim]


def locate(grid: Grid, name: str, points: Floats) -> Located:
    """Find points, which must be the same on all ranks and inside the mesh. Collective."""
    first, d = grid.comm.bcast(points), grid.dim
    with together(grid.comm):
        if not np.array_equal(first, points):
            raise ValueError(f"{name} must be the same on every rank")
    round_off = 4e-16 * max_norm(grid.comm, grid.x)
    if grid.tree is None:
        padding = round_off + _INSIDE * max_norm(grid.comm, grid.cell_size)
        owned = np.arange(grid.cells.owned, dtype=np.int32)
        grid.tree = geometry.bb_tree(grid.mesh, d, entities=owned, padding=padding)
    near = geometry.compute_collisions_points(grid.tree, np.pad(points, ((0, 0), (0, 3 - d))))
    which, cells = np.repeat(np.arange(len(points)), np.diff(near.offsets)), near.array
    # DOLFINx's own test for a collision has an absolute tolerance.
    slopes = -grid.normals_of(cells) / (d * grid.volume[cells])
    weights = np.einsum("ikn,kn->in", slopes, points[which].T - grid.x[:, grid.corners[0, cells]])
    weights[0] += 1
    inside = (weights >= -_INSIDE - round_off * np.abs(slopes).sum(axis=1)).all(axis=0)
    counts = reduce(grid.comm, np.bincount(which[inside], minlength=len(points)))
    if not counts.all():
        raise ValueError(f"{name}: {points[np.argmin(counts)].tolist()} lies outside the mesh")
    weights = np.maximum(weights[:, inside], 0.0)
    return Located(which[inside], cells[inside], weights / weights.sum(axis=0), counts)
