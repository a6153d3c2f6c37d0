"""Noticing data that goes by the numbers of a coarser mesh's cells or facets."""

from typing import Any

import numpy as np
from dolfinx import fem

from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.system import System
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere
from bpeg_dolfinx.topology.refinement import Refinement

STALE = "Indices and Functions of one mesh mean nothing on the next: find them inside build"


class ByNumber:
    """Such data keeps its numbers from mesh to mesh, and so changes its place. Collective."""

    def __init__(self) -> None:
        self._cells: dict[str, Floats] = {}
        self._facets: dict[str, tuple[Indices, Indices]] = {}
        self._finer: Refinement | None = None

    def carry(self, finer: Refinement) -> None:
        """The next problem is on this mesh."""
        self._finer = finer

    def check(self, given: Problem | System) -> None:
        """Raise if it has such data."""
        (cells, facets), finer, comm = _numbered(given), self._finer, given.mesh.comm
        owned = given.mesh.topology.index_map(given.mesh.topology.dim).size_local
        stale = []
        if finer is not None:
            for name in (name for name in cells if name in self._cells):
                old, new = self._cells[name], cells[name]
                n = min(old.shape[-1], owned)
                # A set of cells may have gained some that other ranks have as ghosts.
                differs = old[:n] > new[:n] if old.dtype == bool else old[..., :n] != new[..., :n]
                moved = ((finer.inherited(old) != new) & finer.whole)[..., :owned]
                stale += [name] * (anywhere(comm, moved) > anywhere(comm, differs))
            for name in (name for name in facets if name in self._facets):
                (listed, before), (again, now) = self._facets[name], facets[name]
                strays = np.isin(now, finer.facets(before), invert=True)
                same = np.array_equal(listed, again)
                stale += [name] * (anywhere(comm, strays) > anywhere(comm, not same))
        if stale:
            raise ValueError(f"{stale[0]} has the indices that it had on the mesh before. {STALE}")
        self._cells, self._facets, self._finer = cells, facets, None


def _numbered(
    given: Problem | System,
) -> tuple[dict[str, Floats], dict[str, tuple[Indices, Indices]]]:
    """What has a value on each local cell; and each list of facets, as given and as placed."""
    cells, facets = dict[str, Any](), {}
    for problem in given.problems if isinstance(given, System) else [given]:
        if not isinstance(problem, Problem):
            continue
        terms = problem._terms
        of = f" of {terms.unknown.name!r}" * isinstance(given, System)
        if terms.present_cells is not None:
            cells[f"cells{of}"] = terms.present_cells
        cells |= {joint.name + of: joint.first for joint in terms.interfaces}
        for datum in terms.data:
            for k, field in enumerate(f for f in datum.inputs if isinstance(f, fem.Function)):
                if (
                    field.ufl_element().embedded_superdegree == 0
                    and field.function_space.dofmap.list.shape[1] == 1
                ):
                    dofmap = field.function_space.dofmap
                    values = field.x.array.reshape(-1, dofmap.bs)[dofmap.list[:, 0]].T
                    cells[f"{datum.name}{of}" + f", in its Function {k + 1}," * bool(k)] = values
        for k, condition in enumerate(terms.conditions):
            if not (condition.given.where is None or callable(condition.given.where)):
                facets[f"bcs[{k}]{of}"] = np.array(condition.given.where), condition.facets
    return cells, facets
