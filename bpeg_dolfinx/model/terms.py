"""A problem's data, checked, as the discretisation reads it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from bpeg_dolfinx.errors import blamed, brief
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.conditions import Condition
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, Indices


@dataclass(frozen=True)
class Kind:
    """What a datum on the cells is like.

    Attributes:
        ranks: Those of the tensors that it may be.
        times: The degree of the polynomial that it multiplies in the form.
        check: Raises for values that it must not take.
        optional: Whether `None` leaves its term out of the form.
    """

    ranks: tuple[int, ...] = (0,)
    times: int = 1
    check: Callable[[str, Floats], None] | None = None
    optional: bool = False

    def shapes(self, dim: int) -> tuple[tuple[int, ...], ...]:
        """A vector in 1D may be given as a scalar."""
        return tuple((dim,) * rank for rank in (*self.ranks, *[0] * (dim == 1 and 1 in self.ranks)))


CELL_DATA = {
    "diffusion": Kind(ranks=(0, 2), times=0, check=admissible.check_diffusion),
    "reaction": Kind(times=2, check=admissible.check_not_negative),
    "source": Kind(),
    "velocity": Kind(ranks=(1,), optional=True),
}
"""The arguments of `Problem` that are data on the cells. They are checked, sampled and bound into
the form by this table."""


@dataclass(frozen=True, eq=False)
class PlacedCondition:
    """A boundary condition with its facets found and its data checked."""

    given: Condition
    facets: Indices
    data: dict[str, Datum]


@dataclass(frozen=True)
class Terms:
    """`radial` is the power of the radius in the measure: 0, 1 if cylindrical, 2 if spherical."""

    unknown: Unknown
    radial: int
    cells: dict[str, Datum]
    nonlinear_source: Callable[[Expr], Expr] | None
    conditions: tuple[PlacedCondition, ...]
    point_sources: tuple[tuple[Floats, Datum], ...]

    @property
    def velocity(self) -> Datum | None:
        return self.cells.get("velocity")

    def boundary_data(self) -> list[Datum]:
        return [datum for condition in self.conditions for datum in condition.data.values()]

    def data(self, mesh: Mesh) -> list[Datum]:
        """All of it."""
        cells = (*self.cells.values(), self.nonlinear_datum(mesh))
        return [*filter(None, cells), *self.boundary_data(), *(r for _, r in self.point_sources)]

    def nonlinear_datum(self, mesh: Mesh) -> Datum | None:
        """The nonlinear source at the unknown, as the function is now."""
        if self.nonlinear_source is None:
            return None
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
        datum = Datum("nonlinear_source", value, mesh, implicit=True)
        if self.unknown not in datum.unknowns:
            datum = Datum(
                datum.name, value + fem.Constant(mesh, 0.0) * self.unknown, mesh, implicit=True
            )
        return datum

    def check_unknowns(self, data: Iterable[Datum], solved: tuple[Unknown, ...]) -> None:
        """Refuse data that holds an unknown other than those that are solved for."""
        for datum in data:
            for unknown in datum.unknowns:
                if unknown not in solved:
                    raise ValueError(
                        f"{datum.name} holds the Unknown {unknown.name!r}, which no problem solves "
                        f"for; pass it as Problem(..., unknown={unknown.name}), and several such "
                        "problems as a System"
                    )
