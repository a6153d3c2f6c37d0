"""Boundary conditions, and the facets that they select."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, locate_entities_boundary
from numpy.typing import ArrayLike

from bpeg_dolfinx.errors import blamed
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
        _check_kind(where, name)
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


def _check_kind(where: object, name: str) -> None:
    """Say what to pass in place of the things that users take for a choice of facets."""
    if isinstance(where, str):
        raise TypeError(
            f"{name}: where must be a locator or facet indices, not the name {where!r}. Pass "
            f"read_mesh(...).facets({where!r}), or a function such as lambda x: np.isclose(x[0], 0)"
        )
    if isinstance(where, MeshTags):
        raise TypeError(f"{name}: where must not be all the tags; pass tags.find(number)")
    if isinstance(where, ufl.core.expr.Expr | ufl.Measure | ufl.Form):
        raise TypeError(
            f"{name}: where must be a function on NumPy points, such as "
            "lambda x: np.isclose(x[0], 0), or facet indices; not UFL"
        )


def _marked(locator: Callable[[Floats], Any], x: Floats, name: str) -> np.ndarray:
    """The locator is called even with no points, since it may communicate."""
    try:
        marked = np.asarray(locator(x))
    except Exception as error:
        if x.shape[1]:
            raise blamed(f"{name}: where", error) from error
    if x.shape[1] == 0:
        return np.zeros(0, dtype=bool)
    if marked.dtype.kind not in "biu" or marked.shape not in ((), x.shape[1:]):
        raise ValueError(f"{name}: where must return one boolean a point")
    return np.array(np.broadcast_to(marked, x.shape[1:]), dtype=bool)
