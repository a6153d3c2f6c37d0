"""The terms within the cells that are no flux, as the scheme integrates them.

A solve and a solution's budget both bind them here, so that the two agree to round-off.
"""

from collections.abc import Collection, Mapping, Sequence

import ufl
from ufl.core.expr import Expr

from bpeg_dolfinx.forms.binding import Binding
from bpeg_dolfinx.forms.residual import ZERO, Well
from bpeg_dolfinx.model.constants import Number
from bpeg_dolfinx.model.dependence import holds_unknown, split_terms
from bpeg_dolfinx.model.roles import SOURCES
from bpeg_dolfinx.sampling.corners import Corners
from bpeg_dolfinx.sampling.discretisation import Discretisation
from bpeg_dolfinx.sampling.snapshot import STRENGTH


def lumped_roles(discretisation: Discretisation) -> set[str]:
    """Those whose terms in an unknown go to the vertices once lumping is on."""
    written = discretisation.solution_dependent & {*SOURCES}
    roles = {role for role in written if discretisation.cells[role].datum.points is None}
    return roles | {"storage"} if discretisation.lumps_storage else roles


def on_cells(
    binding: Binding,
    corners: Corners,
    written: Mapping[str, Expr],
    u: Expr,
    lumped: Collection[str],
) -> dict[str, Expr]:
    """The arguments of `Data` from the terms on the cells, of which some roles are `lumped`."""
    written, fast, strength = dict(written), ZERO, binding.fields[STRENGTH]
    sources = [role for role in SOURCES if holds_unknown(written.get(role, ZERO))]
    for role in (role for role in sources if role in lumped):
        part, written[role] = split_terms(written[role])
        fast += corners.lumped(binding.bound(part, u) * (-u if role == "reaction" else 1))
    given = binding.on_cells(written, u)
    given["lumped"] = fast * strength
    given |= {role: strength * given[role] for role in sources}
    if "storage" in lumped and "storage" in given:
        given["lumped"] -= given["rate"] * corners.lumped(
            given.pop("storage") - given.pop("stored")
        )
    return given


def well(
    binding: Binding, rate: Expr, count: float, spread: Expr, measures: Sequence[ufl.Measure]
) -> list[Well]:
    """A point source in `count` cells: all over them where `spread` is 1, else at its places."""
    share, (whole, *places) = Number(binding.grid.mesh, 1 / count) * rate, measures
    at_the_point = [Well((1 - spread) * share, dx) for dx in places]
    return [Well(spread * share / binding.grid.cell.volume, whole), *at_the_point]
