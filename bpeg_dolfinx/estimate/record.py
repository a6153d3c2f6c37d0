"""What a solution keeps of its problem, so that its error can be estimated at any later time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bpeg_dolfinx.estimate.probing import Probed, probed
from bpeg_dolfinx.forms.equations import Equations
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Indices
from bpeg_dolfinx.sampling.boundary import Wall
from bpeg_dolfinx.sampling.coefficient import Coefficient, Sampled
from bpeg_dolfinx.sampling.materials import Materials
from bpeg_dolfinx.sampling.quadrature import Rule, rule
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.snapshot import IN_THE_FORM, LUMPING, Entry, Snapshot, Term, Variable
from bpeg_dolfinx.topology.parts import Parts

_PROVED = ("diffusion", "reaction", "source", "extra_flux")
_PROVED_ON_WALLS = ("value", "coefficient", "ambient", "inflow")
"""The roles that the proof covers, and why it does not cover some others."""
_BEYOND = {"velocity": "there is a velocity", "rate": "there are point sources"}
_BEYOND |= dict.fromkeys(("ratio", "conductance", "flux"), "there are interfaces")


@dataclass(frozen=True)
class Record:
    """A solved problem's data. It refers to the snapshot's arrays, and copies none.

    Attributes:
        variables, at: Its own unknown and the others in its data; and the entries that are needed.
        cells, parts: The terms on the cells by role, and the connected parts of the mesh.
        natural, walls, closed: As in `Boundary`, with each condition on its own.
        dirichlet: The facets of each such condition, and its formula or what was read of it.
            A time step has none, and nor has an interval.
        unset, interfaces: The other facets whose flux is known.
        storage: The quadrature of a storage, unless it is lumped.
        doubt: Why the estimate is no bound, if the kind of problem says so.
    """

    variables: Mapping[Unknown, Variable]
    at: Snapshot
    cells: Mapping[str, Term]
    parts: Parts
    walls: Sequence[Wall]
    dirichlet: Sequence[tuple[Place, Term | Probed]]
    natural: Indices
    closed: Indices | None
    unset: Indices
    interfaces: Indices
    storage: Rule | None
    materials: Materials
    rtol: float
    doubt: str


def record_of(
    equations: Equations,
    at: Snapshot,
    materials: Materials,
    rtol: float,
    *,
    alone: bool,
    steady: bool,
) -> Record:
    """Of the solve that has just ended; `alone` if that had no other unknown. Collective."""
    discretisation, boundary = equations.discretisation, equations.discretisation.boundary

    def kept(coefficients: Mapping[str, Coefficient]) -> dict[str, Term]:
        return {role: c.kept(steady=steady) for role, c in coefficients.items()}

    past = {name: IN_THE_FORM[name] for name in ("rate", "old", "stored")}
    cells = kept(discretisation.cells) | {name: key for name, key in past.items() if key in at}
    needed = [term for term in cells.values() if isinstance(term, Entry)]
    needed += [entry for v in equations.variables.values() for entry in (v.values, v.limits)]
    storage = None
    if "storage" in cells and not (discretisation.lumps_storage and at[LUMPING]):
        storage = rule(equations.grid.cell, discretisation.degrees["storage"], as_dx=True)
    return Record(
        equations.variables,
        {entry: at[entry] for entry in needed},
        cells,
        discretisation.parts,
        [Wall(wall.facets, kept(wall.data)) for wall in boundary.conditions],
        [
            (value.place, _dirichlet(value))
            for value in boundary.dirichlet
            if steady and equations.grid.dim > 1
        ],
        boundary.natural,
        boundary.closed,
        boundary.unset,
        discretisation.interfaces.facets,
        storage,
        materials,
        rtol,
        _doubt(equations, at, alone=alone) if steady else "it is a time step",
    )


def _doubt(equations: Equations, at: Snapshot, *, alone: bool) -> str:
    found = equations.discretisation.coefficients
    beyond = [c for c in found if c.role not in (*_PROVED, *_PROVED_ON_WALLS)]
    doubts = {
        "it is part of a System, or its data holds a through or a total": not alone,
        **{_BEYOND[c.role]: True for c in beyond if c.role in _BEYOND},
        "data depends on the solution": any(c.solution_dependent for c in found),
        "the equation is not linear": not equations.is_linear(at),
        **{f"the proof does not cover {c.datum.name}": True for c in beyond},
        "the mesh stands for a curve or surface": equations.grid.embedded,
    }
    return next((doubt for doubt, holds in doubts.items() if holds), "")


def _dirichlet(value: Sampled) -> Term | Probed:
    if value.datum.expression is None:
        return probed(value.datum, value.place)
    return value.kept(steady=True)
