"""The boundary value problem."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import partial

import numpy as np
import ufl
from dolfinx.mesh import Mesh, entities_to_geometry

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.admissible import Bounds
from bpeg_dolfinx.model.conditions import Condition, Dirichlet, Where, select_cells, select_facets
from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.model.fixed import FixedArguments
from bpeg_dolfinx.model.interface import Interface, placed_interfaces
from bpeg_dolfinx.model.point_source import PointSource
from bpeg_dolfinx.model.roles import ON_CELLS
from bpeg_dolfinx.model.terms import PlacedCondition, Terms
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import (
    Floats,
    Indices,
    Mask,
    anywhere,
    max_norm,
    smallest,
    together,
)
from bpeg_dolfinx.parallel.interrupts import made_whole
from bpeg_dolfinx.topology.points import as_points
from bpeg_dolfinx.topology.validity import check_kind

_COORDINATES = {"cartesian": (1, 2, 3), "cylindrical": (1, 2), "spherical": (1,)}
"""The dimensions that each allows; its position is the power of the radius in the measure."""


class Problem(FixedArguments):
    """`div(velocity u - diffusion grad u) + reaction u = source + nonlinear_source(u)`.

    Data is a number, `fem.Constant`, `fem.Function`, UFL expression, or a callable on points of
    shape `(3, n)`. It is read again at every solve, so change a Constant, Function or array in
    place to change the problem. Making a problem is collective.

    Args:
        mesh: Intervals, triangles, quadrilaterals, tetrahedra or hexahedra; in parallel, with ghost
            cells. On a curve or surface, d below is the dimension of the space around it.
        diffusion: A scalar or a symmetric d x d matrix, not negative. It may be zero or singular
            where a time derivative, a reaction or a velocity acts.
        reaction: Not negative.
        source: Any scalar data.
        bcs: `Dirichlet`, `Neumann`, `Robin` and `TotalFlux` conditions; all but the first add up
            where they overlap. Other facets have no diffusive flux.
        bounds: `(a, b)`, each a number, a Constant or `None`. `None` derives them from the data.
        velocity: A vector of d components.
        nonlinear_source: Maps a UFL `u` to a UFL expression in `u`, without its derivatives.
        unknown: The `Unknown` that stands for `u` in the data.
        coordinates: `"cartesian"`, `"cylindrical"` (1D, or 2D as r and z) or `"spherical"` (1D).
            The radius is `x[0]`, and conditions leave out the axis.
        point_sources: `PointSource`s.
        extra_flux: A vector that is added to the total flux. At walls it counts with the diffusive
            flux.
        interfaces: `Interface`s, across which the solution may jump.
        cells: The unknown lives on these alone, and reads as 0 elsewhere. Their rim is a boundary.
            Local indices, or a function that marks the cells' midpoints.
        incompressible: `True` takes the velocity's divergence away, and `False` leaves it. `None`
            takes it away if it vanishes against the hat functions, as a mixed method's does, and
            warns if it looks like error.
    """

    @made_whole
    def __init__(
        self,
        mesh: Mesh,
        *,
        diffusion: Data,
        reaction: Data = 0.0,
        source: Data = 0.0,
        bcs: Iterable[Condition] = (),
        bounds: Bounds | None = None,
        velocity: Data | None = None,
        nonlinear_source: Callable[[ufl.core.expr.Expr], ufl.core.expr.Expr] | None = None,
        unknown: Unknown | None = None,
        coordinates: str = "cartesian",
        point_sources: Iterable[PointSource] = (),
        extra_flux: Data | None = None,
        interfaces: Iterable[Interface] = (),
        cells: Where = None,
        incompressible: bool | None = None,
    ) -> None:
        given = dict(locals())
        _check_mesh(mesh)
        self._mesh = mesh
        d = mesh.geometry.dim
        with together(mesh.comm):
            self._bounds = bounds
            checked = self.bounds
            radial, unknown = _radial(coordinates, d), _checked_unknown(unknown, mesh)
            if radial and d > mesh.topology.dim:
                raise ValueError(f"{coordinates} coordinates need a mesh that fills its {d}D space")
            conditions = _checked_conditions(bcs)
            data = [_condition_data(f"bcs[{i}]", bc, mesh) for i, bc in enumerate(conditions)]
            on_cells = {
                role.name: Datum(role.name, given[role.name], mesh, role.name)
                for role in ON_CELLS
                if given[role.name] is not None or not role.optional
            }
            if nonlinear_source is not None:
                _check_nonlinear_source(nonlinear_source, checked)
            self._wells = (
                (*point_sources,) if isinstance(point_sources, Iterable) else (point_sources,)
            )
            wells = _checked_wells(self._wells, mesh)
            _check_incompressible(incompressible, on_cells.get("velocity"))
        present = None if cells is None else _present(mesh, cells)
        joints = placed_interfaces(interfaces, unknown, present)
        axis = _axis(mesh) if radial else -np.inf
        names = (f"bcs[{i}] ({type(bc).__name__})" for i, bc in enumerate(conditions))
        facets = map(partial(_off_axis, mesh, axis, present), conditions, names)
        placed = tuple(map(PlacedCondition, conditions, facets, data))
        beside = placed, wells, joints, present, incompressible
        self._terms = Terms(unknown, radial, on_cells, nonlinear_source, *beside)
        with together(mesh.comm):
            self._terms.check_walls([unknown])
            _check_disjoint(placed)
            limits = checked or (None, None)
            for datum in self._terms.data:
                if datum.role.name == "value" and (number := datum.number) is not None:
                    admissible.check_within(datum.name, float(number), float(number), limits)

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._mesh

    @property
    def bounds(self) -> Bounds | None:
        """The current values of the bounds; `Solution.report.bounds` has the derived ones."""
        return None if self._bounds is None else admissible.checked_bounds(self._bounds)


def _check_mesh(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        hint = "; pass its .mesh" if hasattr(mesh, "mesh") else ""
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}{hint}")
    check_kind(mesh)
    topology = mesh.topology
    if mesh.comm.size > 1:
        topology.create_connectivity(topology.dim - 1, topology.dim)
        neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        if anywhere(mesh.comm, neighbours[topology.interprocess_facets()] < 2):
            raise ValueError(
                "mesh is distributed without ghost cells. Make it with "
                "ghost_mode=GhostMode.shared_facet, or with "
                "partitioner=create_cell_partitioner(GhostMode.shared_facet, 2), "
                "or read it with bpeg_dolfinx.read_mesh"
            )


def _radial(coordinates: object, dim: int) -> int:
    if not isinstance(coordinates, str) or coordinates not in _COORDINATES:
        raise ValueError(f"coordinates must be one of {tuple(_COORDINATES)}, not {coordinates!r}")
    if dim not in (allowed := _COORDINATES[coordinates]):
        names = " or ".join(f"{n}D" for n in allowed)
        raise ValueError(f"{coordinates} coordinates need a mesh in {names}, not in {dim}D")
    return list(_COORDINATES).index(coordinates)


def _present(mesh: Mesh, cells: Where) -> Mask | None:
    present = select_cells(mesh, cells, "cells")
    if not anywhere(mesh.comm, present):
        raise ValueError("cells selects no cell")
    return present if anywhere(mesh.comm, ~present) else None


def _axis(mesh: Mesh) -> float:
    """The radius up to which a point lies on the axis. Collective."""
    radii = mesh.geometry.x[:, 0]
    round_off = admissible.ROUND_OFF * max_norm(mesh.comm, radii)
    if (least := smallest(mesh.comm, radii)) < -round_off:
        raise ValueError(f"mesh reaches the negative radius x[0] = {least:g}")
    return round_off


def _off_axis(mesh: Mesh, axis: float, present: Mask | None, bc: Condition, name: str) -> Indices:
    """The condition's facets, but for those on the axis, which are no boundary of the body."""
    facets = select_facets(mesh, bc.where, name, present)
    if bc.where is None and not anywhere(mesh.comm, facets.size):
        warn(f"{name} has no effect: the mesh has no boundary", UserWarning)
    if axis > -np.inf:
        nodes = entities_to_geometry(mesh, mesh.topology.dim - 1, facets)
        facets = facets[(mesh.geometry.x[nodes, 0] > axis).any(axis=1)]
        if not anywhere(mesh.comm, facets.size):
            raise ValueError(f"{name}: where selects only the axis, which takes no condition")
    return facets


def _checked_unknown(unknown: object, mesh: Mesh) -> Unknown:
    if unknown is None:
        return Unknown(mesh)
    if not isinstance(unknown, Unknown):
        raise TypeError(f"unknown must be a bpeg_dolfinx.Unknown, not {type(unknown).__name__}")
    if unknown.mesh._cpp_object is not mesh._cpp_object:
        raise ValueError(f"the unknown {unknown.name!r} lives on another mesh")
    return unknown


def _checked_wells(given: Iterable[PointSource], mesh: Mesh) -> tuple[tuple[Floats, Datum], ...]:
    wells = []
    for k, well in enumerate(given):
        if not isinstance(well, PointSource):
            raise TypeError(f"point_sources must hold PointSources, not {type(well).__name__}")
        name, dim = f"point_sources[{k}]", mesh.geometry.dim
        points = as_points(f"the point of {name}", np.reshape(well.point, (1, -1)), dim)
        rate = Datum(f"the rate of {name}", well.rate, mesh, "rate")
        if rate.function is not None:
            raise TypeError(f"{rate.name} must be a number, a Constant or UFL")
        wells.append((points[0], rate))
    return tuple(wells)


def _checked_conditions(bcs: Iterable[Condition]) -> tuple[Condition, ...]:
    conditions = tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
    for bc in conditions:
        if not isinstance(bc, Condition):
            raise TypeError(
                "bcs must hold bpeg_dolfinx's Dirichlet, Neumann, Robin or TotalFlux conditions, "
                f"not {type(bc).__name__}"
            )
    return conditions


def _condition_data(name: str, bc: Condition, mesh: Mesh) -> dict[str, Datum]:
    kind, names = type(bc).__name__, [field.name for field in fields(bc) if field.name != "where"]
    hint = f". If it is meant to choose facets, write {kind}({', '.join(names)}, where)"
    hint *= bc.where is None
    return {n: Datum(f"{kind} {n} in {name}", getattr(bc, n), mesh, n, hint) for n in names}


def _check_nonlinear_source(function: object, bounds: Bounds | None) -> None:
    if not callable(function) or isinstance(function, ufl.core.expr.Expr):
        raise TypeError("nonlinear_source must be a function that maps u to a UFL expression")
    if bounds is None:
        raise ValueError(
            "bounds cannot be derived for a nonlinear_source; give bounds=(a, b), "
            "with None for a side that is open"
        )


def _check_incompressible(choice: object, velocity: Datum | None) -> None:
    if choice is not None and not isinstance(choice, bool | np.bool_):
        raise TypeError(f"incompressible must be True, False or None, not {choice!r}")
    if choice and velocity is None:
        raise ValueError("incompressible=True needs a velocity")


def _check_disjoint(conditions: tuple[PlacedCondition, ...]) -> None:
    for j, later in enumerate(conditions):
        for i, earlier in enumerate(conditions[:j]):
            fixes = isinstance(earlier.given, Dirichlet) or isinstance(later.given, Dirichlet)
            if fixes and np.isin(earlier.facets, later.facets).any():
                raise ValueError(
                    f"bcs[{i}] and bcs[{j}] overlap: they put two conditions on one facet, and one "
                    "of them is Dirichlet (where=None selects the whole boundary)"
                )
