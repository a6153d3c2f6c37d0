"""Finding the cells that hold given points."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from numpy.typing import ArrayLike

from bpeg_dolfinx.parallel.collective import Floats, Indices, check_same, max_norm, reduce
from bpeg_dolfinx.topology.cell import Cell, cofactors
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.seams import periods

_INSIDE = 1e-9
"""A point this far outside a cell, in units of the cell's height, still counts as in it."""

_NEAR = 0.15
"""A point this far off a curve or surface, in units of the cell's size, counts as on it. The mesh
only approximates the shape on which the user's points lie."""


@dataclass(frozen=True)
class Located:
    """Each pair of a point and an owned cell that holds it, on its boundary too.

    Attributes:
        points, cells: The two of each pair.
        weights: The point's hat functions in the cell, `(corners, pairs)`.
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
    comm, cell = grid.comm, grid.cell
    check_same(comm, name, points)
    round_off = 4e-16 * max_norm(comm, grid.node_x)
    if grid.tree is None:
        margin = 2 * _NEAR if grid.embedded else _INSIDE
        padding = round_off + margin * max_norm(comm, grid.cell_size)
        owned = np.arange(grid.cells.owned, dtype=np.int32)
        grid.tree = geometry.bb_tree(grid.mesh, grid.dim, entities=owned, padding=padding)
    # A point on a seam lies in the cells on both sides of it.
    images = (points + periods(grid)[:, None]).reshape(-1, points.shape[1])
    padded = np.pad(images, ((0, 0), (0, 3 - points.shape[1])))
    near = geometry.compute_collisions_points(grid.tree, padded)
    image, cells = np.repeat(np.arange(len(images)), np.diff(near.offsets)), near.array
    # DOLFINx's own test for a collision has an absolute tolerance.
    x, which = grid.corner_points(cells), image % max(len(points), 1)
    target, x = images[image].T - x[:, 0], x - x[:, :1]
    hats, steepness = _pull_back(cell, x, target)
    weights = np.maximum(hats, 0.0)
    if not cell.simplex:
        weights = cell.hats(np.clip(cell.reference(hats.T), 0, 1)).T
    weights /= weights.sum(axis=0)
    slack = _INSIDE + 2 * round_off * steepness
    inside = (np.abs(hats - weights) <= slack).all(axis=0)
    off, distance = (np.linalg.norm(target - (x * w).sum(axis=1), axis=0) for w in (hats, weights))
    size = grid.cell_size[cells]
    if grid.embedded:
        inside = (inside | (distance <= 1.5 * off)) & (off <= _NEAR * size)
        least = np.full(len(points), np.inf)
        np.minimum.at(least, which[inside], distance[inside])
        inside &= distance <= reduce(comm, least, MPI.MIN)[which] + slack * size
    else:
        inside &= off <= slack * size
    if grid.partial:  # On its rim, the unknown has the value from within.
        present = which[inside & grid.present_cells[cells]]
        within = reduce(comm, np.bincount(present, minlength=len(points)))
        inside &= grid.present_cells[cells] | (within[which] == 0)
    counts = reduce(comm, np.bincount(which[inside], minlength=len(points)))
    if not counts.all():
        raise ValueError(f"{name}: {points[np.argmin(counts)].tolist()} lies outside the mesh")
    return Located(which[inside], cells[inside], weights[:, inside], counts)


@np.errstate(all="ignore")
def _pull_back(cell: Cell, x: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The hat functions nearest to each target, by Gauss-Newton, and how steep they are."""
    reference = np.tile(cell.reference(cell.centre), (x.shape[2], 1))
    for _ in range(2 if cell.simplex else 30):
        hats = cell.hats(reference).T
        determinant, areas = cofactors(cell.edges(x, hats))
        missing = target - (x * hats).sum(axis=1)
        step = np.einsum("kgn,gn->nk", areas, missing) / determinant[:, None]
        # Far outside a distorted cell, its map folds over.
        reference = np.clip(reference + np.nan_to_num(step), -0.25, 1.25)
        if not (np.abs(step) > 1e-13).any():
            break
    return cell.hats(reference).T, np.abs(areas / determinant).sum(axis=(0, 1))
