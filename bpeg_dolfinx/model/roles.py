"""What each datum is to the equation. Every `Datum` has one of these roles."""

from collections.abc import Callable
from dataclasses import dataclass

from bpeg_dolfinx.model.admissible import check_diffusion, check_not_negative, check_positive
from bpeg_dolfinx.parallel.collective import Floats

Check = Callable[[str, Floats], None]


@dataclass(frozen=True)
class Role:
    """The name by which the form knows a datum, and what such a datum is like.

    Attributes:
        ranks: Those of the tensors that it may be; `None` allows any.
        times: The degree of the polynomial that it multiplies in the form.
        check: Raises for values that it must not take.
        optional: Whether `None` leaves its term out of the form.
        implicit: Whether it may hold an `Unknown`.
        supplies: Whether it is a source, or a value that a wall imposes.
    """

    name: str
    ranks: tuple[int, ...] | None = (0,)
    times: int = 1
    check: Check | None = None
    optional: bool = False
    implicit: bool = True
    supplies: bool = False

    def shapes(self, dim: int) -> tuple[tuple[int, ...], ...]:
        """A vector in 1D may be given as a scalar."""
        ranks = self.ranks or ()
        return tuple((dim,) * rank for rank in (*ranks, *[0] * (dim == 1 and 1 in ranks)))


ON_CELLS = (
    Role("diffusion", ranks=(0, 2), times=0, check=check_diffusion),
    Role("reaction", times=2, check=check_not_negative),
    Role("source", supplies=True),
    Role("velocity", ranks=(1,), optional=True),
    Role("extra_flux", ranks=(1,), times=0, optional=True),
)
"""The arguments of `Problem` that are data on the cells."""

_OTHERS = (
    Role("capacity", times=2, check=check_positive, implicit=False),
    Role("initial", implicit=False),
    *(Role(name) for name in ("storage", "flux", "multiple", "no volume")),
    *(Role(name, check=check_positive) for name in ("ratio", "volume")),
    *(Role(name, check=check_not_negative) for name in ("coefficient", "conductance")),
    *(Role(n, supplies=True) for n in ("nonlinear_source", "value", "ambient", "inflow", "rate")),
    Role("any", ranks=None),
)
ROLES = {role.name: role for role in (*ON_CELLS, *_OTHERS)}

SOURCES = ("source", "reaction", "nonlinear_source")
FLUXES = ("diffusion", "velocity", "extra_flux")
