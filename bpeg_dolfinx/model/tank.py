"""A well-mixed volume, whose unknown is one number."""

from collections.abc import Mapping
from numbers import Real

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, has_type
from ufl.core.expr import Expr

from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.admissible import Bounds
from bpeg_dolfinx.model.conditions import Where
from bpeg_dolfinx.model.data import Data, Datum
from bpeg_dolfinx.model.fixed import FixedArguments
from bpeg_dolfinx.model.unknown import Unknown


class Tank(FixedArguments):
    """`volume d(unknown)/dt = source +` what each listed unknown loses through its wall.

    It goes into a `System`. Any datum of that may hold its unknown, a Dirichlet value too.

    Args:
        unknown: Stands for the one number.
        volume: Positive. It and the source are numbers, Constants, or UFL in those, in the
            unknowns of tanks, and in `through` and `total`. The number 0 makes it a constraint:
            its value is then the one at which it gains nothing.
        walls: For each unknown of a problem, the facets through which it flows into the tank.
        source: An amount per time.
        bounds: `(a, b)` as for a `Problem`. `None` leaves it unbounded.
    """

    def __init__(
        self,
        unknown: Unknown,
        *,
        volume: Data,
        walls: Mapping[Unknown | str, Where] | None = None,
        source: Data = 0.0,
        bounds: Bounds | None = None,
    ) -> None:
        if not isinstance(unknown, Unknown):
            raise TypeError(f"a Tank needs a bpeg_dolfinx.Unknown, not {type(unknown).__name__}")
        if not isinstance(walls, Mapping | None):
            raise TypeError(f"walls must be a dictionary by Unknown, not {type(walls).__name__}")
        self._unknown, self._walls, self._bounds = unknown, dict(walls or {}), bounds
        role = "no volume" if isinstance(volume, Real) and volume == 0 else "volume"
        volume = 0.0 if role == "no volume" else volume
        self._data = [one_number(role, volume, unknown), one_number("source", source, unknown)]
        admissible.checked_bounds(self.bounds or (None, None))
        if role == "no volume" and not self._walls and self._data[1].same_everywhere:
            raise ValueError(
                f"the tank {unknown.name!r} has no volume, so it needs walls, or a source that "
                "holds an unknown, a through or a total. For the constraint a = b, that is a - b"
            )

    @property
    def unknown(self) -> Unknown:
        """As given."""
        return self._unknown

    @property
    def bounds(self) -> Bounds | None:
        """The current values of the bounds."""
        return None if self._bounds is None else admissible.checked_bounds(self._bounds)


def one_number(role: str, value: Data, unknown: Unknown) -> Datum:
    """A datum of this tank, which has to be the same everywhere."""
    datum = Datum(name := f"the {role} of the tank {unknown.name!r}", value, unknown.mesh, role)
    fields = isinstance(value, Expr) and (
        has_type(value, ufl.classes.GeometricQuantity)
        or any(isinstance(field, fem.Function) for field in extract_coefficients(value))
    )
    if fields or datum.function is not None:
        raise TypeError(
            f"{name} must be one number: a float, a Constant, or UFL in those. For an integral, "
            "see total"
        )
    return datum
