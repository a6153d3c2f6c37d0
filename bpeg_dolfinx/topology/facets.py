"""The boundary facets, and which rank takes care of each."""

import numpy as np
from dolfinx.mesh import Mesh, create_submesh, exterior_facet_indices

from bpeg_dolfinx.parallel.collective import Indices, Mask, anywhere
from bpeg_dolfinx.parallel.ghosts import Ghosts
from bpeg_dolfinx.parallel.petsc_objects import lasting_comm


def with_their_cells(mesh: Mesh, facets: Indices) -> Indices:
    """Hand owned boundary facets to the ranks that own their cells. Collective.

    Those are the same ranks except on a submesh, which keeps the owners of its parent.
    """
    topology, dim = mesh.topology, mesh.topology.dim
    links, owned = topology.connectivity(dim - 1, dim), topology.index_map(dim).size_local
    if not anywhere(mesh.comm, links.array[links.offsets[facets]] >= owned):
        return facets
    ghosts = Ghosts(lasting_comm(mesh.comm), topology.index_map(dim - 1))
    marks = np.zeros(ghosts.local)
    marks[facets] = 1.0
    facets = np.flatnonzero(ghosts.update(marks)).astype(np.int32)
    return facets[links.array[links.offsets[facets]] < owned]


def cells_at_facets(mesh: Mesh) -> tuple[Indices, Indices]:
    """The two cells of each local facet; the same one where only one is local. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    links = mesh.topology.connectivity(dim - 1, dim)
    return links.array[links.offsets[:-1]], links.array[links.offsets[1:] - 1]


def boundary_of(mesh: Mesh, present: Mask) -> Indices:
    """The facets of the owned `present` cells that have no present cell beyond them. Collective."""
    a, b = cells_at_facets(mesh)
    exterior = with_their_cells(mesh, exterior_facet_indices(mesh.topology))
    owned = np.where(present[a], a, b) < mesh.topology.index_map(mesh.topology.dim).size_local
    rim = np.flatnonzero((present[a] != present[b]) & owned)
    return np.union1d(exterior[present[a[exterior]]], rim).astype(np.int32)


def agreed(mesh: Mesh, dim: int, indices: Indices) -> Mask:
    """The local cells or facets that any rank has listed, as owner or as ghost. Collective."""
    ghosts = Ghosts(lasting_comm(mesh.comm), mesh.topology.index_map(dim))
    marks = np.zeros(ghosts.local)
    marks[indices] = 1.0
    return ghosts.extend(ghosts.collect(marks)) > 0


def facet_mesh(mesh: Mesh, facets: Indices) -> tuple[Mesh, object, Indices]:
    """A mesh of these facets, its map to the parent, and their numbers in it. Collective."""
    dim = mesh.topology.dim - 1
    # A facet's owner has to list it too, even if its own cell there is not present.
    listed = np.flatnonzero(agreed(mesh, dim, facets)).astype(np.int32)
    submesh, to_parent, *_ = create_submesh(mesh, dim, listed)
    return submesh, to_parent, to_parent.sub_topology_to_topology(facets, inverse=True)
