"""Read a mesh file, with its groups, onto any number of ranks."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.fem
import dolfinx.mesh
import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray

from bpeg_dolfinx.io.reading.checked_mesh import CheckedMesh, describe
from bpeg_dolfinx.io.reading.formats.contents import Group, normal_name
from bpeg_dolfinx.io.reading.one_rank import read_file
from bpeg_dolfinx.parallel.collective import anywhere, together
from bpeg_dolfinx.topology.refinement import Remeshing

_LISTED = 50


class TaggedMesh:
    """A mesh and the groups of its file, as `read_mesh` returns them.

    Attributes:
        mesh: The DOLFINx mesh, with a layer of ghost cells.
        groups: The `(dimension, number, name)` of each group, as named tuples, the same on every
            rank. The number or the name is None if the file gives none.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        members: dict[Group, NDArray[np.int32]],
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self.mesh, self._aliases = mesh, aliases or {}
        self.groups = tuple(members)
        self._members = members

    def facets(self, group: str | int) -> NDArray[np.int32]:
        """The sorted local indices of a group's facets, ghosts included. Does not communicate.

        Args:
            group: The name or number of a group of facets.

        Raises:
            ValueError: If there is no such group. The message lists those there are.
        """
        return self._select(group, self.mesh.topology.dim - 1)

    def cells(self, group: str | int) -> NDArray[np.int32]:
        """The sorted local indices of a group's cells, ghosts included. Does not communicate.

        Args:
            group: The name or number of a group of cells.

        Raises:
            ValueError: If there is no such group. The message lists those there are.
        """
        return self._select(group, self.mesh.topology.dim)

    def cellwise(
        self, values: Mapping[str | int, ArrayLike], default: ArrayLike | None = None
    ) -> dolfinx.fem.Function:
        """A DG0 Function with one number, vector or matrix for each group of cells. Collective.

        Args:
            values: By the group's name or number. Where groups overlap, the later one holds.
                Among matrices, a number stands for that multiple of the identity.
            default: For the other cells. Without it, every cell must be in one of the groups.
        """
        with together(self.mesh.comm):
            groups = [self.cells(group) for group in values]
            named = [*values.items(), *([] if default is None else [("default", default)])]
            arrays = _of_one_shape(named)
            element = ("DG", 0, arrays[0].shape) if arrays[0].ndim else ("DG", 0)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, element))
        on_cells = np.empty((len(function.function_space.dofmap.list), arrays[0].size))
        on_cells[:] = np.nan if default is None else arrays[-1].ravel()
        for cells, array in zip(groups, arrays, strict=False):
            on_cells[cells] = array.ravel()
        if anywhere(self.mesh.comm, np.isnan(on_cells)):
            raise ValueError(
                f"cellwise: not every cell is in one of the groups {list(values)}; add the others, "
                f"or give a default. {self._listing()}"
            )
        function.x.array.reshape(on_cells.shape)[function.function_space.dofmap.list[:, 0]] = (
            on_cells
        )
        return function

    def _carried(self, new: Remeshing) -> "TaggedMesh":
        """The same groups on a mesh that is made from this one. Collective."""
        dim = self.mesh.topology.dim
        members: dict[Group, Any] = {
            group: (new.cells if group.dimension == dim else new.facets)(chosen)
            if group.dimension >= dim - 1
            else chosen[:0]
            for group, chosen in self._members.items()
        }
        return TaggedMesh(new.mesh, members, self._aliases)

    def __repr__(self) -> str:
        topology = self.mesh.topology
        count = topology.index_map(topology.dim).size_global
        return f"<TaggedMesh of {count} {topology.cell_type.name} cells. {self._listing()}>"

    def _select(self, group: str | int, dimension: int) -> NDArray[np.int32]:
        candidates = [g for g in self.groups if g.dimension == dimension]
        if isinstance(group, str):
            name = self._aliases.get(normal_name(group), normal_name(group))
            matches = [g for g in candidates if g.name == name]
        elif isinstance(group, int | np.integer) and not isinstance(group, bool):
            group = int(group)
            matches = [g for g in candidates if g.number == group]
            if len(matches) > 1:
                names = " or ".join(repr(g.name) for g in matches)
                raise ValueError(f"group {group} is ambiguous: ask for {names}.")
        else:
            raise TypeError(f"group must be a name or an integer, not {group!r}.")
        if not matches:
            kind = self._kind(dimension)
            raise ValueError(f"group {group!r} is not a group of {kind}. {self._listing()}")
        return np.unique(np.concatenate([self._members[g] for g in matches]))

    def _kind(self, dimension: int) -> str:
        tdim = self.mesh.topology.dim
        return {0: "points", 1: "edges", tdim - 1: "facets", tdim: "cells"}[dimension]

    def _listing(self) -> str:
        sentences = []
        for dimension in sorted({group.dimension for group in self.groups}, reverse=True):
            groups = [group for group in self.groups if group.dimension == dimension]
            listed = ", ".join(map(describe, groups[:_LISTED]))
            more = f" and {len(groups) - _LISTED} more in `groups`" if len(groups) > _LISTED else ""
            sentences.append(f"Groups of {self._kind(dimension)}: {listed}{more}.")
        return " ".join(sentences) or "The file has no groups."


def plain_mesh(mesh: dolfinx.mesh.Mesh | TaggedMesh) -> dolfinx.mesh.Mesh:
    """The DOLFINx mesh of an argument that may have groups."""
    plain = mesh.mesh if isinstance(mesh, TaggedMesh) else mesh
    if not isinstance(plain, dolfinx.mesh.Mesh):
        raise TypeError(
            f"mesh must be a dolfinx.mesh.Mesh or a TaggedMesh, not {type(mesh).__name__}"
        )
    return plain


def _of_one_shape(named: list[tuple[str | int, ArrayLike]]) -> list[NDArray[np.float64]]:
    if not named:
        raise ValueError("cellwise needs at least one value")
    arrays = []
    for name, value in named:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise ValueError(f"cellwise: the value for {name!r} must be finite numbers")
        arrays.append(array.astype(float))
    shape = max((array.shape for array in arrays), key=len)
    if len(shape) == 2:
        arrays = [array if array.ndim else array * np.eye(*shape) for array in arrays]
    if any(array.shape != shape for array in arrays):
        raise ValueError(f"cellwise: the values have different shapes, {[a.shape for a in arrays]}")
    return arrays


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
) -> TaggedMesh:
    """Read a mesh with its groups. Collective.

    Rank 0 reads the file. A constant z (and y, for intervals) is dropped, and nodes that no cell
    uses are left out. With a warning, higher-order cells are straightened, and prisms, pyramids
    and mixed cells are split into simplices. Errors and warnings are raised on every rank.

    Args:
        path: A Gmsh (.msh), XDMF (.xdmf, .xmf), VTK (.vtu, .vtp, .pvtu, .pvtp, .pvd, .vtk),
            Medit (.mesh, .meshb), MED (.med) or Abaqus (.inp) file.
        comm: The ranks to distribute the mesh over.
        facets: A second such file, which holds groups of the mesh's facets.

    Returns:
        The mesh, and its groups of facets and cells.

    Raises:
        ValueError: If the file is missing, truncated, in another format or no valid mesh.
            For a missing file the error is also a `FileNotFoundError`.
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}.")
    whole = None
    with together(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a string or a Path, not {path!r}.")
        if not isinstance(facets, str | os.PathLike | None):
            raise TypeError(f"facets must be a string or a Path, not {facets!r}.")
        if comm.rank == 0:
            whole = read_file(Path(path), None if facets is None else Path(facets))
    shape = whole and (whole.cell_type.name, whole.cells.shape[1], whole.points.shape[1])
    names = whole and (whole.groups, whole.aliases, whole.notes)
    (cell_type, corners, gdim), (groups, aliases, notes) = comm.bcast((shape, names))
    with together(comm):  # A filter can turn a warning into an error on some ranks only.
        for note in notes:
            warnings.warn(f"Mesh file '{path}': {note}.", stacklevel=2)

    element = basix.ufl.element("Lagrange", cell_type, 1, shape=(gdim,))
    cells = whole.cells if whole else np.empty((0, corners), dtype=np.int64)
    points = whole.points if whole else np.empty((0, gdim))
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner())
    return TaggedMesh(mesh, _distribute(mesh, groups, whole), aliases)


def partitioner() -> Callable:
    """With ghost cells. ParMETIS, the default of some builds, fails if no cell has a neighbour."""
    split = getattr(dolfinx.graph, "partitioner_scotch", dolfinx.graph.partitioner)()
    return dolfinx.mesh.create_cell_partitioner(split, dolfinx.mesh.GhostMode.shared_facet, 2)


def _distribute(
    mesh: dolfinx.mesh.Mesh, groups: tuple[Group, ...], whole: CheckedMesh | None
) -> dict[Group, NDArray[np.int32]]:
    """The local members of each group, from the whole mesh on rank 0. Collective.

    Each rank gets the rows of its own and its ghost cells. Unlike `MeshTags`, this lets an entity
    be in several groups.
    """
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_entities(tdim - 1)
    topology.create_connectivity(tdim, tdim - 1)
    topology.create_connectivity(tdim - 1, tdim)
    wanted = mesh.comm.gather(topology.original_cell_index)
    local = mesh.comm.scatter(whole and [whole.members[rows] for rows in wanted])

    facets = topology.connectivity(tdim, tdim - 1).array.reshape(-1, mesh.ufl_cell().num_facets)
    entities = np.column_stack([facets, np.arange(len(facets))]).astype(np.int32)
    width, columns = entities.shape[1], local.tocsc()
    slots = np.repeat(np.arange(columns.shape[1]) % width, np.diff(columns.indptr))
    parts = np.split(entities[columns.indices, slots], columns.indptr[width::width])
    return dict(zip(groups, parts[:-1], strict=True))
