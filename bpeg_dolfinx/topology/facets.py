"""Which rank takes care of a boundary facet."""

import numpy as np
from dolfinx.mesh import Mesh

from bpeg_dolfinx.parallel.collective import Indices, anywhere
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
