"""A problem's data, checked, as the discretisation reads it."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from bpeg_dolfinx.errors import blamed, brief
from bpeg_dolfinx.model.conditions import Condition, select_facets
from bpeg_dolfinx.model.constants import Number
from bpeg_dolfinx.model.data import Datum, substituted
from bpeg_dolfinx.model.interface import PlacedInterface
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class PlacedCondition:
    """A boundary condition with its facets found and its data checked.

    One that is `implied` is not the user's: a wall that is closed to a flow is to its tracer too.
    """

    given: Condition
    facets: Indices
    data: dict[str, Datum]
    implied: bool = False

    @property
    def closed(self) -> bool:
        """Whether it gives an inflow that is 0, and always will be."""
        return "inflow" in self.data and self.data["inflow"].absent


def facets_of(conditions: Iterable[PlacedCondition]) -> Indices:
    """Sorted, and each once."""
    return np.unique(np.concatenate([np.empty(0, np.int32), *(c.facets for c in conditions)]))


@dataclass(frozen=True)
class Terms:
    """All that a problem states, but for its bounds.

    Attributes:
        radial: The power of the radius in the measure: 0, 1 if cylindrical, 2 if spherical.
        present_cells: Marks the local cells on which the unknown lives, unless that is all.
        flow, multiple: The unknown of whose flux the velocity is a multiple, if any; that factor.
    """

    unknown: Unknown
    radial: int
    cells: dict[str, Datum]
    nonlinear_source: Callable[[Expr], Expr] | None
    conditions: tuple[PlacedCondition, ...]
    point_sources: tuple[tuple[Floats, Datum], ...]
    interfaces: tuple[PlacedInterface, ...]
    present_cells: Mask | None
    incompressible: bool | None
    flow: Unknown | None = None
    multiple: Datum | None = None

    @property
    def velocity(self) -> Datum | None:
        return self.cells.get("velocity")

    @property
    def passive(self) -> bool:
        """Whether a flow carries the unknown, which the velocity holds only within that flux."""
        return self.multiple is not None and self.unknown not in self.multiple.unknowns

    def presence(self, mesh: Mesh) -> Expr:
        """1 where the unknown lives, and 0 elsewhere. Collective."""
        if self.present_cells is None:
            return ufl.as_ufl(1)
        marks = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        marks.x.array[:] = self.present_cells
        return marks

    def without(self, mesh: Mesh, kind: Callable[[PlacedCondition], bool]) -> Indices:
        """The boundary facets with no condition of this kind. Collective."""
        taken = facets_of(filter(kind, self.conditions))
        return np.setdiff1d(select_facets(mesh, None, "bcs", self.present_cells), taken)

    def with_symbols(self, symbols: Mapping[Expr, Expr]) -> "Terms":
        """A copy with these expressions in place of some unknowns and fluxes."""

        def each(data: dict[str, Datum]) -> dict[str, Datum]:
            return {name: datum.with_symbols(symbols) for name, datum in data.items()}

        return replace(
            self,
            cells=each(self.cells),
            conditions=tuple(replace(c, data=each(c.data)) for c in self.conditions),
            interfaces=tuple(replace(joint, data=each(joint.data)) for joint in self.interfaces),
            multiple=substituted(self.multiple, symbols),
            point_sources=tuple((x, rate.with_symbols(symbols)) for x, rate in self.point_sources),
        )

    def check_walls(self, fields: Collection[Unknown]) -> None:
        """Refuse a Dirichlet value that holds one of these. It may hold a tank's unknown."""
        for datum in (datum for datum in self.data if datum.role.name == "value"):
            for unknown in set(fields) & set(datum.unknowns):
                raise ValueError(f"{datum.name} must not hold the Unknown {unknown.name!r}")

    @property
    def data(self) -> list[Datum]:
        """Every datum of the problem."""
        each = [c.data for c in self.conditions] + [joint.data for joint in self.interfaces]
        placed = (datum for data in each for datum in data.values())
        return [*self.cells.values(), *placed, *(rate for _, rate in self.point_sources)]

    def as_now(self, mesh: Mesh) -> "Terms":
        """A copy in which the nonlinear source, as that function is now, is one of the `cells`."""
        if self.nonlinear_source is None:
            return self
        try:
            value = self.nonlinear_source(self.unknown)
            value = value if isinstance(value, ufl.Form) else ufl.as_ufl(value)
        except (TypeError, ValueError, AttributeError) as error:
            raise TypeError(
                "nonlinear_source must map a UFL u to a UFL expression (use ufl.exp, not NumPy's "
                f"or math's): {brief(error)}"
            ) from error
        except Exception as error:
            raise blamed("nonlinear_source", error) from error
        datum = Datum(name := "nonlinear_source", value, mesh, name)
        if self.unknown not in datum.unknowns:
            datum = Datum(name, value + Number(mesh, 0.0) * self.unknown, mesh, name)
        return replace(self, cells=self.cells | {name: datum}, nonlinear_source=None)

    @staticmethod
    def check_unknowns(data: Iterable[Datum], solved: tuple[Unknown, ...]) -> None:
        """Refuse data that holds an unknown other than those that are solved for."""
        for datum in data:
            for unknown in datum.unknowns:
                if unknown not in solved:
                    raise ValueError(
                        f"{datum.name} holds the Unknown {unknown.name!r}, which no problem solves "
                        f"for; pass it as Problem(..., unknown={unknown.name}), and several such "
                        "problems as a System"
                    )
