"""Where two materials meet, and the solution may jump."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from bpeg_dolfinx.errors import blamed, brief
from bpeg_dolfinx.model.conditions import Where, select_cells
from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.model.unknown import OtherSide, Unknown
from bpeg_dolfinx.parallel.collective import Indices, Mask, anywhere, together
from bpeg_dolfinx.topology.facets import cells_at_facets


@dataclass(frozen=True, eq=False)
class Interface:
    """The flux from the `first` cells to the `second` is `conductance (u1 - u2 / ratio)`.

    Args:
        first, second: Local indices of cells, or functions that mark their midpoints.
        ratio, conductance: Data, which may hold unknowns, and is read on the first side. No
            conductance is equilibrium, `u2 = ratio u1`; one of 0 separates the two.
        flux: In place of those, a function from the UFL `u1` and `u2` to that flux.
    """

    first: Where
    second: Where
    _: KW_ONLY
    ratio: Data = 1.0
    conductance: Data | None = None
    flux: Callable[[Expr, Expr], Expr] | None = None


@dataclass(frozen=True, eq=False)
class PlacedInterface:
    """An interface with its facets found and its data checked.

    Attributes:
        facets, first: The local facets, and a mask of the local cells on their first side.
        data: "ratio" and perhaps "conductance"; or "flux", in which `u2` is an `OtherSide`.
    """

    name: str
    facets: Indices
    first: Mask
    data: dict[str, Datum]

    @property
    def in_equilibrium(self) -> bool:
        return self.data.keys() == {"ratio"}

    @property
    def sealed(self) -> bool:
        """Whether its conductance is 0 for good. A Constant may yet change."""
        return "conductance" in self.data and bool(self.data["conductance"].number == 0)


def placed_interfaces(
    given: Iterable[Interface], unknown: Unknown, present: Mask | None
) -> tuple[PlacedInterface, ...]:
    """Within the `present` cells. Collective."""
    mesh, found = unknown.mesh, list[PlacedInterface]()
    for k, interface in enumerate(given if isinstance(given, Iterable) else (given,)):
        name = f"interfaces[{k}]"
        with together(mesh.comm):
            if not isinstance(interface, Interface):
                raise TypeError(f"interfaces must hold Interfaces, not {type(interface).__name__}")
            data = _data(interface, name, unknown)
        facets, first = _between(mesh, interface, name, present)
        for earlier in found:
            if anywhere(mesh.comm, np.isin(facets, earlier.facets)):
                raise ValueError(f"{earlier.name} and {name} put two laws on one facet")
        found.append(PlacedInterface(name, facets, first, data))
    return tuple(found)


def _between(mesh: Mesh, given: Interface, name: str, present: Mask | None) -> tuple[Indices, Mask]:
    first = select_cells(mesh, given.first, f"{name}: first")
    second = select_cells(mesh, given.second, f"{name}: second")
    for side, cells in (("first", first), ("second", second)):
        if not anywhere(mesh.comm, cells):
            raise ValueError(f"{name}: {side} selects no cell")
    if anywhere(mesh.comm, first & second):
        raise ValueError(f"{name}: first and second overlap; they must have no cell in common")
    a, b = cells_at_facets(mesh)
    between = (first[a] & second[b]) | (first[b] & second[a])
    facets = np.flatnonzero(between if present is None else between & present[a] & present[b])
    if not anywhere(mesh.comm, facets.size):
        within = " within the problem's cells" * (present is not None)
        raise ValueError(f"{name}: first and second do not touch; they share no facet{within}")
    return facets.astype(np.int32), first


def _data(given: Interface, name: str, unknown: Unknown) -> dict[str, Datum]:
    values = {"ratio": given.ratio, "conductance": given.conductance}
    if given.flux is not None:
        plain = isinstance(given.ratio, float | int) and given.ratio == 1
        if given.conductance is not None or not plain:
            raise ValueError(f"{name}: give either flux, or conductance and ratio, not both")
        values = {"flux": _flux(given.flux, f"the flux of {name}", unknown)}
    return {
        key: Datum(f"the {key} of {name}", value, unknown.mesh, key)
        for key, value in values.items()
        if value is not None or key == "ratio"
    }


def _flux(function: Callable[[Expr, Expr], Expr], name: str, unknown: Unknown) -> Expr:
    if not callable(function) or isinstance(function, Expr):
        raise TypeError(f"{name} must be a function that maps u1 and u2 to a UFL expression")
    try:
        return ufl.as_ufl(function(unknown, OtherSide(unknown)))
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            f"{name} must map two UFL values to a UFL expression: {brief(error)}"
        ) from error
    except Exception as error:
        raise blamed(name, error) from error
