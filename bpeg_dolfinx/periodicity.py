"""Making a mesh periodic."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from bpeg_dolfinx.io.reading.meshes import TaggedMesh, partitioner, plain_mesh
from bpeg_dolfinx.parallel.collective import Floats, check_same, together
from bpeg_dolfinx.parallel.interrupts import held_back
from bpeg_dolfinx.topology.gluing import Gluing
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.validity import check_kind


def periodic[M: (Mesh, TaggedMesh)](mesh: M, shifts: ArrayLike) -> M:
    """The mesh in which boundary facets that differ by one of the shifts are one. Collective.

    Those facets are then interior ones, and take no condition. The result is distributed anew, so
    make Functions on it and look indices up in it, not in the mesh that was given.

    Args:
        mesh: It is left as it is. A `TaggedMesh` gives one with the same groups.
        shifts: The periods, as vectors: `[(1, 0)]` makes a ring of the unit square, and
            `[(1, 0), (0, 1)]` a torus. Their sums and differences are joined too. In 1D the length
            will do.

    Raises:
        ValueError: If two sides are not meshed alike, or a period has fewer than three cells.
            The message says where.
    """
    check_kind(plain := plain_mesh(mesh))
    with held_back(plain.comm):
        grid = Grid(plain)
        with together(grid.comm):
            vectors = _checked(shifts, plain.geometry.dim)
        check_same(grid.comm, "shifts", vectors)
        gluing = Gluing(grid, vectors, partitioner())
        return mesh._carried(gluing) if isinstance(mesh, TaggedMesh) else gluing.mesh


def _checked(shifts: ArrayLike, space: int) -> Floats:
    example = f"such as {[tuple(row) for row in np.eye(space, dtype=int).tolist()]}"
    try:
        vectors = np.array(shifts, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise TypeError(f"shifts must be a list of vectors, {example}") from None
    if vectors.ndim != 2 or vectors.shape[1] not in (space, 3) or vectors[:, space:].any():
        raise ValueError(f"shifts must be vectors in the mesh's {space}D space, {example}")
    if not (len(vectors) and np.isfinite(vectors).all() and vectors.any(axis=1).all()):
        raise ValueError("shifts must hold at least one vector, and each be finite and not zero")
    return vectors[:, :space]
