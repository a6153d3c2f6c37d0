"""Finding boundary facets that lie on each other, as those of bodies that were meshed apart do."""

import numpy as np

from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.topology.cell import Cell, cofactors

_CLOSE = 1e-5
"""A gap below this share of a facet's size is taken for the round-off of the coordinates."""

_ASKEW = np.array([0.07, 0.0, -0.07])
"""A triangle is probed off its middle, through which the other diagonal of its square runs."""


@np.errstate(all="ignore")
def where_touching(
    facet: Cell, x: Floats, shift: Floats | None = None, slack: Floats | None = None
) -> Floats | None:
    """The middle of a facet that lies on another, from `(facets, corners, space)`.

    With a `shift`, it does so once it is shifted, to within the `slack` of either.
    """
    from scipy.spatial import KDTree

    if len(x) < 2:
        return None
    middles = x.mean(axis=1)
    moved = middles if shift is None else middles + shift
    distances, near = KDTree(moved).query(middles, min(len(x), 6))
    if facet.dim == 0:
        same = distances[:, 1] <= 1e-12 * np.ptp(middles, axis=0).max()
        return middles[same.argmax()] if same.any() else None
    edges = facet.edges(x.T, facet.centre[0])
    size, areas = cofactors(edges)
    probes = moved + _ASKEW @ x if facet.corners == 3 else moved
    # The facets whose middles are nearest to a large one's are those that lie on it.
    for other in near.T:
        offset = (probes[other] - middles).T
        along = np.einsum("kgn,gn->kn", areas, offset) / size
        gap = np.linalg.norm(offset - np.einsum("kgn,kn->gn", edges, along), axis=0)
        inside = (facet.hats(along.T + facet.reference(facet.centre)) > 0.01).all(axis=1)
        # A small facet in a large one's plane may lie beside a distorted quadrilateral.
        inside &= facet.simplex or (np.abs(along) < 0.26).all(axis=0)
        least = _CLOSE * np.minimum(size, size[other]) ** (1 / facet.dim)
        close = gap <= (least if slack is None else np.maximum(slack, slack[other]))
        if (found := inside & close & (other != np.arange(len(x)))).any():
            return moved[other[found.argmax()]]
    return None
