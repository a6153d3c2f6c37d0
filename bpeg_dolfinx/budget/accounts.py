"""What a solution keeps of its problem, so that its budget can be made at any later time.

Like the error estimate's `Record`, it refers to arrays alone, and holds no MPI communicator.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import ufl

from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.forms.sources import lumped_roles
from bpeg_dolfinx.model.conditions import Dirichlet
from bpeg_dolfinx.model.roles import FLUXES
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Indices
from bpeg_dolfinx.sampling import snapshot as keys
from bpeg_dolfinx.sampling.boundary import Wall
from bpeg_dolfinx.sampling.coefficient import Coefficient, Lumpable, Sampled
from bpeg_dolfinx.sampling.quadrature import Rule
from bpeg_dolfinx.sampling.snapshot import Entry, Snapshot, Term, Variable
from bpeg_dolfinx.sampling.velocity import FIELD

_ALWAYS = (keys.STRENGTH, keys.SURPLUS, keys.RATE, keys.OLD, keys.STORED)


@dataclass(frozen=True)
class Accounts:
    """A solved problem's terms, with the quadrature that its scheme gave them.

    Attributes:
        variables, at: Its own unknown and the others in its data; and the entries that are needed.
        cells, nodal: The terms on the cells that are no flux, and a lumped reaction, by role.
        lumped, dx: The roles that are integrated at the vertices, and the measure of each term.
        wells: Each point source's rate, its number of cells, and its measures.
        conditions: The user's. A Dirichlet condition has no data here.
        natural, wall_rule: As in `Boundary`.
        joints: The first sides of each interface.
    """

    variables: Mapping[Unknown, Variable]
    at: Snapshot
    cells: Mapping[str, Term]
    nodal: Mapping[str, Entry]
    lumped: Collection[str]
    dx: Callable[[str], ufl.Measure]
    wells: Sequence[tuple[Term, float, Sequence[ufl.Measure]]]
    conditions: Sequence[Wall]
    natural: Indices
    wall_rule: Rule
    joints: Sequence[Indices]


def accounts_of(equations: Equations, at: Snapshot) -> Accounts:
    """Of the solve that has just ended."""
    given, boundary = equations.discretisation, equations.discretisation.boundary
    needed = [*_ALWAYS, *[FIELD] * bool(given.wells)]
    needed += [e for v in equations.variables.values() for e in (v.values, v.limits, v.remainder)]

    def kept(coefficient: Coefficient) -> Term:
        if not isinstance(coefficient, Sampled):
            return coefficient.kept(steady=False)
        needed.append(coefficient.entry)
        return coefficient.entry

    cells = {role: kept(c) for role, c in given.cells.items() if role not in FLUXES}
    rates = zip(given.wells, equations.scheme.measures.wells, strict=True)
    wells = [(kept(well.rate), well.count, measures) for well, measures in rates]
    natural, conditions = iter(boundary.conditions), list[Wall]()
    for condition in (c for c in given.terms.conditions if not c.implied):
        data = {} if isinstance(condition.given, Dirichlet) else next(natural).data
        conditions.append(Wall(condition.facets, {role: kept(c) for role, c in data.items()}))
    reaction, lumped = given.cells["reaction"], bool(at.get(keys.LUMPING))
    nodal = {}
    if lumped and isinstance(reaction, Lumpable) and reaction.nodal in at:
        nodal["reaction"] = reaction.nodal
    return Accounts(
        equations.variables,
        {entry: at[entry] for entry in (*needed, *nodal.values()) if entry in at},
        cells,
        nodal,
        lumped_roles(given) if lumped else (),
        equations.measures(at),
        wells,
        conditions,
        boundary.natural,
        boundary.rule,
        [joint.first for joint in given.interfaces.joints],
    )
