"""The two copies of a vertex on an interface in equilibrium move as one. All is collective.

Any other vertex of an interface keeps its low-order value, and so obeys that interface's law.
"""

import numpy as np

from bpeg_dolfinx.parallel.collective import TINY, Floats, Mask
from bpeg_dolfinx.sampling.interfaces import Interfaces
from bpeg_dolfinx.sampling.materials import Materials
from bpeg_dolfinx.topology.grid import Grid


def held(interfaces: Interfaces, materials: Materials) -> Mask:
    """The owned vertices that an interface keeps from moving."""
    joined = materials.joined
    if joined is materials.grid:
        return interfaces.vertices
    copies = joined.to_copies(joined.gathered(1.0 * interfaces.tied))
    return interfaces.vertices_of(interfaces.barriers) | (copies > 2)


def pass_through(grid: Grid, interfaces: Interfaces, corners: Floats, gained: Floats) -> Floats:
    """Let what one copy has `gained` beyond its share go to the other, through their facets.

    That is added to the residual at the `corners`. Returns it for each of the interfaces' facets.
    """
    facets, n = interfaces.facets, grid.cell.facet.corners
    open_ = ~np.isin(facets, interfaces.barrier_facets)
    areas = np.linalg.norm(grid.side_normals(grid.first[facets]), axis=0) * open_
    sides = np.concatenate([grid.first[facets], grid.second[facets]])
    (side, cells), vertices = grid.split_sides(sides), grid.side_vertices(sides)
    owned, areas = cells < grid.cells.owned, np.broadcast_to(np.tile(areas, 2), (n, sides.size))
    around = grid.add_up(vertices[:, owned], areas[:, owned])
    leaving = grid.vertices.extend(gained * (around > 0) / (around + TINY))[vertices] * areas
    np.add.at(corners, (grid.cell.on_side[side[owned]].T, cells[owned]), leaving[:, owned])
    return leaving[:, : facets.size].sum(axis=0)
