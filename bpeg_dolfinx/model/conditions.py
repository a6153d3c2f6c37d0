"""Boundary conditions, and the facets that they select."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices, locate_entities_boundary
from numpy.typing import ArrayLike

from bpeg_dolfinx.model.data import Data
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere, together

Where = Callable[[Any], Any] | ArrayLike | None
"""A locator as in `locate_entities_boundary`, facet indices, or `None` for the whole boundary."""


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """`u = value`. At a vertex that two of these share, the later one in `bcs` holds."""

    value: Data
    where: Where = None


@dataclass(frozen=True, eq=False)
class Neumann:
    """`K grad u . n = inflow`: a positive value flows into the domain."""

    inflow: Data
    where: Where = None


@dataclass(frozen=True, eq=False)
class Robin:
    """`-K grad u . n = coefficient (u - ambient)`, with `coefficient >= 0`."""

    coefficient: Data
    ambient: Data
    where: Where = None


Condition = Dirichlet | Neumann | Robin


def select_facets(mesh: Mesh, where: Where, name: str) -> Indices:
    """The sorted boundary facets that `where` selects and this rank owns. Collective."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    exterior = exterior_facet_indices(mesh.topology)
    if where is None:
        return exterior
    index_map = mesh.topology.index_map(dim)
    with together(mesh.comm):
        if callable(where):
            facets = locate_entities_boundary(mesh, dim, lambda x: _marked(where, x, name))
        else:
            facets = np.asarray(where)
            if facets.size and facets.dtype.kind not in "iu":
                raise TypeError(
                    f"{name}: where must be a locator, an array of facet indices or None, "
                    f"not {type(where).__name__} of {facets.dtype}"
                )
            if facets.ndim == 0:
                raise TypeError(
                    f"{name}: where is the single number {where!r}; for the facets with that "
                    "tag, pass tags.find(number) or read_mesh(...).facets(number)"
                )
            facets = facets.astype(np.int64)
            if ((facets < 0) | (facets >= index_map.size_local + index_map.num_ghosts)).any():
                raise ValueError(f"{name}: where holds indices that are no facets of this mesh")
        facets = np.unique(facets[facets < index_map.size_local]).astype(np.int32)
        if not np.isin(facets, exterior).all():
            raise ValueError(f"{name}: where selects interior facets, not only boundary facets")
    if not anywhere(mesh.comm, facets.size):
        raise ValueError(f"{name}: where selects no facet of the boundary")
    return facets


def _marked(locator: Callable[[Floats], Any], x: Floats, name: str) -> np.ndarray:
    if x.shape[1] == 0:
        return np.zeros(0, dtype=bool)
    marked = np.asarray(locator(x))
    if marked.dtype.kind not in "biu" or marked.shape not in ((), x.shape[1:]):
        raise ValueError(f"{name}: where must return one boolean a point")
    return np.array(np.broadcast_to(marked, x.shape[1:]), dtype=bool)
