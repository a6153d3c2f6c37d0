"""Boundary conditions, and the facets that they select."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import (
    Mesh,
    MeshTags,
    compute_midpoints,
    entities_to_geometry,
    exterior_facet_indices,
)
from numpy.typing import ArrayLike

from bpeg_dolfinx.errors import blamed
from bpeg_dolfinx.model.data import Data
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask, anywhere, together
from bpeg_dolfinx.topology.cell import cell_of
from bpeg_dolfinx.topology.facets import agreed, boundary_of, cells_at_facets, with_their_cells
from bpeg_dolfinx.topology.grid import Grid

Where = Callable[[Any], Any] | ArrayLike | None
"""A locator as in `locate_entities_boundary`, facet indices, or `None` for the whole boundary."""

ON_SEAMS = (
    ". The seams of a periodic mesh are no boundary: they take no condition, and "
    "outflow(cells, through=...) gives their flux"
)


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


@dataclass(frozen=True, eq=False)
class TotalFlux:
    """`(K grad u - velocity u) . n = inflow`. Zero is a closed wall, whichever way the drift is."""

    inflow: Data
    where: Where = None


Condition = Dirichlet | Neumann | Robin | TotalFlux


def select_facets(mesh: Mesh, where: Where, name: str, present: Mask | None = None) -> Indices:
    """The sorted boundary facets that `where` selects on this rank's cells. Collective.

    With `present`, the boundary is that of those cells.
    """
    if present is not None:
        return _of_some_cells(mesh, where, name, present)
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    mesh.topology.create_connectivity(dim + 1, dim)
    exterior = exterior_facet_indices(mesh.topology)
    if where is None:
        return with_their_cells(mesh, exterior)
    index_map = mesh.topology.index_map(dim)
    with together(mesh.comm):
        check_kind(where, label := f"{name}: where")
        if callable(where):
            nodes = entities_to_geometry(mesh, dim, exterior)
            distinct, places = np.unique(nodes, return_inverse=True)
            facets = exterior[marked(where, mesh.geometry.x[distinct].T, label)[places].all(axis=1)]
        else:
            facets = as_indices(where, _count(mesh, dim), label, "facets")
        facets = np.unique(facets[facets < index_map.size_local]).astype(np.int32)
    fault = "no facet of the boundary" * (not anywhere(mesh.comm, facets.size))
    if anywhere(mesh.comm, ~np.isin(facets, exterior)):
        fault = "interior facets, not only boundary facets"
    if fault:
        raise ValueError(f"{name}: where selects {fault}{ON_SEAMS * Grid(mesh).periodic}")
    return with_their_cells(mesh, facets)


def _of_some_cells(mesh: Mesh, where: Where, name: str, present: Mask) -> Indices:
    facets = boundary_of(mesh, present)
    if where is not None:
        chosen, (a, b) = any_facets(mesh, where, f"{name}: where", present), cells_at_facets(mesh)
        if anywhere(mesh.comm, chosen & present[a] & present[b] & (a != b) & (not callable(where))):
            raise ValueError(f"{name}: where selects interior facets, not only boundary facets")
        facets = facets[chosen[facets]]
    if where is not None and not anywhere(mesh.comm, facets.size):
        raise ValueError(f"{name}: where selects no facet on the boundary of the problem's cells")
    return facets


def any_facets(mesh: Mesh, where: Where, name: str, cells: Mask | slice = slice(None)) -> Mask:
    """Marks the local facets that a locator or indices select, interior ones too. Collective.

    On a seam a facet lies in two places. A locator is asked where one of the `cells` has it.
    """
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim + 1, dim)
    with together(mesh.comm):
        check_kind(where, name)
        if callable(where):
            on_side = cell_of(mesh.basix_cell()).on_side
            corners = marked(where, mesh.geometry.x.T.copy(), name)[mesh.geometry.dofmaps[0][cells]]
            sides = mesh.topology.connectivity(dim + 1, dim).array.reshape(-1, len(on_side))
            facets = sides[cells][corners[:, on_side].all(axis=2)]
        else:
            facets = as_indices(where, _count(mesh, dim), name, "facets")
    return agreed(mesh, dim, facets)


def select_cells(mesh: Mesh, where: Where, name: str) -> Mask:
    """Marks the local cells that indices, or a locator at their midpoints, select. Collective."""
    dim = mesh.topology.dim
    cells: Indices = np.arange(_count(mesh, dim), dtype=np.int32)
    with together(mesh.comm):
        check_kind(where, name)
        if callable(where):
            cells = cells[marked(where, compute_midpoints(mesh, dim, cells).T, name)]
        elif where is not None:
            cells = as_indices(where, cells.size, name, "cells")
    return agreed(mesh, dim, cells)


def _count(mesh: Mesh, dim: int) -> int:
    return int(mesh.topology.index_map(dim).size_local + mesh.topology.index_map(dim).num_ghosts)


def as_indices(given: object, count: int, name: str, kind: str) -> Indices:
    """Local indices of `count` facets or cells, or an error."""
    indices = np.asarray(given)
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(
            f"{name} must be a locator, an array of indices or None, "
            f"not {type(given).__name__} of {indices.dtype}"
        )
    if indices.ndim == 0:
        raise TypeError(
            f"{name} is the single number {given!r}; for the {kind} with that tag, pass "
            f"tags.find(number) or read_mesh(...).{kind}(number)"
        )
    if ((indices < 0) | (indices >= count)).any():
        raise ValueError(f"{name} holds indices that are no {kind} of this mesh")
    return indices.astype(np.int64)


def check_kind(where: object, name: str) -> None:
    """Say what to pass in place of the things that users take for a choice of facets or cells."""
    if isinstance(where, str):
        raise TypeError(
            f"{name} must be a locator or indices, not the name {where!r}. Pass "
            f"read_mesh(...).facets({where!r}) or .cells, or a function such as "
            "lambda x: np.isclose(x[0], 0)"
        )
    if isinstance(where, MeshTags):
        raise TypeError(f"{name} must not be all the tags; pass tags.find(number)")
    if isinstance(where, ufl.core.expr.Expr | ufl.Measure | ufl.Form):
        raise TypeError(
            f"{name} must be a function on NumPy points, such as "
            "lambda x: np.isclose(x[0], 0), or indices; not UFL"
        )


def marked(locator: Callable[[Floats], Any], x: Floats, name: str) -> np.ndarray:
    """The locator is called even with no points, since it may communicate."""
    try:
        result = np.asarray(locator(x))
    except Exception as error:
        if x.shape[1]:
            raise blamed(name, error) from error
    if x.shape[1] == 0:
        return np.zeros(0, dtype=bool)
    if result.dtype.kind not in "biu" or result.shape not in ((), x.shape[1:]):
        raise ValueError(f"{name} must return one boolean a point")
    return np.array(np.broadcast_to(result, x.shape[1:]), dtype=bool)
