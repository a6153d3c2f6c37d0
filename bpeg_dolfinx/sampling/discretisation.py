"""A problem on its grid: a `Coefficient` for each datum, and snapshots of them all."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np
import ufl
from dolfinx import fem

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import (
    holds_unknown,
    needing_bounds,
    potentials,
    varies_in_cells,
    wave_speed,
)
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.roles import FLUXES, SOURCES
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, anywhere, together
from bpeg_dolfinx.sampling import snapshot as keys
from bpeg_dolfinx.sampling.boundary import Boundary
from bpeg_dolfinx.sampling.coefficient import CellMean, Coefficient, Lumpable, Sampled, coefficient
from bpeg_dolfinx.sampling.corners import Corners
from bpeg_dolfinx.sampling.interfaces import Interfaces
from bpeg_dolfinx.sampling.materials import Materials
from bpeg_dolfinx.sampling.outlets import Outlets
from bpeg_dolfinx.sampling.quadrature import chosen_degree, equal_weights, needed_degree, rule_for
from bpeg_dolfinx.sampling.sampler import Place
from bpeg_dolfinx.sampling.snapshot import NOTHING, Snapshot
from bpeg_dolfinx.sampling.velocity import Velocity
from bpeg_dolfinx.sampling.wells import placed_well
from bpeg_dolfinx.topology.cuts import cut_grids
from bpeg_dolfinx.topology.folds import check_not_folded
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.parts import Parts
from bpeg_dolfinx.topology.seams import periods

_UNCHANGED = {keys.STRENGTH: np.ones((1, 1)), keys.VISCOSITY: NOTHING, keys.SURPLUS: NOTHING}
_TRANSPORT = ("diffusion", "velocity", "multiple", "capacity", "value", "ratio")


class Discretisation:
    """The grid, the boundary and the coefficients of a problem. Everything here is collective.

    Attributes:
        regions, parts: What is connected without crossing a cut, and through the interfaces too.
        coefficients, cells: All of them; and those on the cells, by role.
        solution_dependent, degrees: The roles of the latter that hold an unknown, and the
            quadrature of their terms.
        others: The other unknowns of a system that the data holds.
        before: What brings its Functions up to date, before they are read.
        at_points: The factors of a gradient that Galerkin's flux takes at its quadrature points,
            and not by their means, since on a box the gradient varies too.
        flow, from_the_flow: That whose flux carries the unknown, if any; what is needed of it.
        carries: Whether it is such a flow itself.
        monotone: Whether finite volumes are blended in.
        finite_volumes: Whether their share is always 1.
        drift, waves: Whether they are blended in and the velocity holds the gradient of an unknown;
            and whether `d(velocity u)/du` differs from the velocity.

    Args:
        problem: What to discretise.
        degree: The quadrature degree for all data; `None` chooses one for each.
        stored: The capacity or the storage, if there is a time derivative.
        grids: Those of all the unknowns that are solved for.
        monotone: As the option.
        potential: Whether its gradient drives a flow, which is free of divergence only if both
            equations have the same fluxes.
        corrected: Whether its time steps are flux-corrected.
    """

    def __init__(
        self,
        problem: Problem,
        degree: int | None,
        stored: Datum | None = None,
        grids: Mapping[Unknown, Grid] | None = None,
        monotone: bool | None = False,
        potential: bool = False,
        corrected: bool = False,
    ) -> None:
        self.problem, self.degree, self.transient = problem, degree, stored is not None
        terms, self.potential, self.corrected = problem._terms, potential, corrected
        self.terms, self.grids = terms, grids or grids_of([problem])
        self.grid = grid = self.grids[terms.unknown]
        self.boundary, self.corners = Boundary(grid, terms, degree), Corners(grid)
        self.interfaces = Interfaces(grid, terms.interfaces)
        self.parts = self.regions = Parts(grid, self.boundary.dirichlet_facets, grid.cut)
        if joining := [interface.facets for interface in terms.interfaces if not interface.sealed]:
            cut = grid.cut.copy()
            cut[np.concatenate(joining)] = False
            self.parts = Parts(grid, self.boundary.dirichlet_facets, cut)
        self.wells = [placed_well(grid, k, *well) for k, well in enumerate(terms.point_sources)]
        data = terms.cells | ({stored.role.name: stored} if stored else {})
        with together(grid.comm):
            terms.check_unknowns([*data.values(), *terms.data], tuple(self.grids))
            self._check_rim()
        self.solution_dependent = {role for role, datum in data.items() if datum.unknowns}
        self.nonlinear_flux = bool(self.solution_dependent & {"diffusion", "velocity"})
        self.degrees = {role: self._degree(data[role]) for role in data if data[role].unknowns}
        if fluxes := [self.degrees.pop(role) for role in FLUXES if role in self.degrees]:
            self.degrees["flux"] = max(fluxes)
        self.at_points = self._varying_factors(data)
        self.cells = {role: self._on_cells(datum, data) for role, datum in data.items()}
        middles = Place(grid, equal_weights(grid.cell.centre))
        self.multiple = coefficient(terms.multiple, middles) if terms.multiple else None
        self.coefficients = [
            *self.cells.values(),
            *(well.rate for well in self.wells),
            *(datum for joint in self.interfaces.joints for datum in joint.data.values()),
            *self.boundary.coefficients,
            *filter(None, [self.multiple]),
        ]
        held = {unknown for c in self.coefficients for unknown in c.datum.unknowns}
        self.others = [unknown for unknown in self.grids if unknown in held - {terms.unknown}]
        self._choose_blend(monotone)
        self.before: list[Callable[[], None]] = []
        self._rate = Memo[Floats]()
        self._reaction = Memo[Floats]()
        self._materials = Memo[Materials]()

    def snapshot(
        self, rate: float = 0.0, slope: Floats | None = None, midway: Snapshot | None = None
    ) -> Snapshot:
        """The current data; but for what has been read `midway`.

        In a time step `du/dt` is `rate (u - old)`; a storage has about this `slope` on each cell.
        """
        self.grid.check_not_moved()
        for refresh in self.before:
            refresh()
        at = dict[keys.Entry, Floats](dict.fromkeys(self.from_the_flow, NOTHING) | _UNCHANGED)
        at |= midway or {}
        for each in self.coefficients:
            at |= {} if midway and each in self._read_midway else each.refresh()
        at |= self.boundary.combined(at)
        at[keys.RATE] = self._rate([rate], lambda: np.full((1, 1), rate))
        factors = [at[c.samples] for c in self.cells.values() if isinstance(c, Lumpable)]

        def mean_reaction() -> Floats:
            stored = self.mean(at, "capacity") if slope is None else slope
            return self.mean(at, "reaction") + rate * stored

        at[keys.MEAN_REACTION] = self._reaction([*factors, slope, rate], mean_reaction)
        return at

    def midway(self) -> Snapshot:
        """What a flux-corrected step reads in its middle: the walls, and the flux's data."""
        self.grid.check_not_moved()
        at = {keys.MIDWAY: self.boundary.at_vertices([c.read() for c in self.boundary.dirichlet])}
        for each in self._read_midway:
            at |= each.refresh()
        return at

    @property
    def _read_midway(self) -> list[Coefficient]:
        return [self.cells["velocity"], self.cells["diffusion"]] if self.second_order else []

    @property
    def second_order(self) -> bool:
        """Whether a flux-corrected step can take the velocity and the diffusion from its middle.

        Sources, inflows and other unknowns are those of its end, and those two may have to match.
        """
        return self.only_transports and not self.solution_dependent

    def mean(self, at: Snapshot, role: str) -> Floats:
        """A datum's mean on each cell; zero if there is none, or if it holds an unknown."""
        return self.cells[role].mean(at) if role in self.cells else NOTHING

    def has_only(self, *roles: str) -> bool:
        """Whether all its data has one of these roles, and holds no unknown."""
        return all(c.role in roles and not c.solution_dependent for c in self.coefficients)

    def materials(
        self, at: Snapshot, evaluate: Callable[[Coefficient], Floats] | None = None
    ) -> Materials:
        """By the interfaces' ratios. One that holds an unknown counts if we can `evaluate` it."""
        ratios = list[Floats | None]()
        for ratio in (joint.data.get("ratio") for joint in self.interfaces.joints):
            known = at[ratio.samples] if isinstance(ratio, Sampled) else None
            ratios.append(evaluate(ratio) if ratio and evaluate and known is None else known)
        make = partial(Materials, self.grid, self.interfaces, self.regions, ratios)
        return self._materials(ratios, make)

    def show_mean(self, role: str, field: fem.Function) -> None:
        """Put a sampled datum's mean over each cell into a Function, as this equation sees it."""
        mean = self.mean(self.cells[role].refresh(), role)[..., 0, :]
        if len(field.ufl_shape) == 2 and mean.ndim == 1:
            mean = np.multiply.outer(np.eye(field.ufl_shape[0]), mean)
        size = int(np.prod(field.ufl_shape))
        field.x.array.reshape(-1, size)[:] = mean.reshape(size, mean.shape[-1]).T

    def nodal(self, at: Snapshot, *, exchanged: bool) -> Snapshot:
        """The capacity and the reaction at the corners, as the finite volumes take them."""
        return {
            c.nodal: c.at_corners(at, exchanged=exchanged and role == "reaction")
            for role, c in self.cells.items()
            if self.monotone and isinstance(c, Lumpable)
        }

    def _on_cells(self, datum: Datum, data: Mapping[str, Datum]) -> Coefficient:
        grid, role, times = self.grid, datum.role.name, datum.role.times
        middles = Place(grid, equal_weights(grid.cell.centre))
        if datum.unknowns:
            return Coefficient(datum, middles)
        if role == "velocity":
            return Velocity(
                datum, middles, self.boundary, self.interfaces, self.terms.incompressible
            )
        if role == "source" and datum.function and data["reaction"].function:
            times = data["reaction"].role.times  # With one rule, the two cancel at rest.
        rule = rule_for(grid, datum, times + grid.radial * (role not in FLUXES), self.degree)
        if role in self.at_points:  # They stand in one integral, so they need one rule.
            rules = [rule_for(grid, data[r], 2 + grid.radial, self.degree) for r in self.at_points]
            rule = max(rules, key=lambda rule: len(rule.weights))
        kind = Lumpable if role in ("reaction", "capacity") else Sampled
        return (CellMean if role in FLUXES else kind)(datum, Place(grid, rule))

    def _varying_factors(self, data: Mapping[str, Datum]) -> list[str]:
        """A flow's equations keep their means, which `Unknown.flux` has too."""
        if self.grid.cell.simplex or self.potential or "velocity" in self.solution_dependent:
            return []
        factors = (data[r] for r in ("diffusion", "extra_flux") if r in data)
        varying = [d for d in factors if not d.unknowns and d.varies_in_cells]
        # Data with quadrature points of its own cannot be read at those of another.
        return [d.role.name for d in varying if d.points is None or len(varying) == 1]

    def _choose_blend(self, monotone: bool | None) -> None:
        grid, written = self.grid, {r: self.cells[r].datum for r in self.solution_dependent}
        # Data that has values at its own quadrature points has none at the corners.
        unseen = {role for role, datum in written.items() if datum.points is not None}
        if not grid.cell.simplex and unseen & {*FLUXES}:
            monotone = False
        self.monotone = monotone is not False
        self.lumps_storage = self.monotone and "storage" in written.keys() - unseen
        # The two rules would disagree on what a state at rest stores, so neither can take over.
        self.lumps_at_once = self.lumps_storage and written["storage"].varies_in_cells
        self.drift, self.waves, self.outlets = False, False, None
        self.carries, self.lumps_walls = False, True
        if "velocity" in written and self.terms.incompressible:
            raise ValueError(
                "incompressible=True is for a given velocity, but this one holds an unknown. A "
                "flow's flux needs no correction: leave it out"
            )
        if self.monotone and "velocity" in written:
            velocity, unknown = written["velocity"].expression, self.terms.unknown
            self.drift = bool(potentials(velocity))
            self.waves = not self.terms.passive and wave_speed(velocity, unknown) is not None
        if self.waves:
            self._cheapen_edges(written)
        still = (self.transient or self.potential) and self.terms.velocity is None
        may_rest = self.drift and (self.waves or not self.transient)
        self._always = self.monotone and (bool(monotone) or still or self.corrected)
        self.finite_volumes = self._always or may_rest
        self.flow, self.from_the_flow = cast(Discretisation | None, None), set[keys.Entry]()
        if self.drift and anywhere(grid.comm, self.boundary.carrying.size):
            self.outlets = Outlets(grid, self.boundary, np.zeros(0, dtype=int))

    def _cheapen_edges(self, written: Mapping[str, Datum]) -> None:
        """The edges read a velocity at the vertices' values, so its law needs no quadrature."""
        velocity, mesh = written["velocity"], self.grid.mesh
        frozen = {ufl.grad(u): Constant(mesh, np.ones(len(self.grid.x))) for u in velocity.unknowns}
        rest = ufl.replace(velocity.expression, frozen | {self.terms.unknown: Constant(mesh, 1.0)})
        if not (holds_unknown(rest) or varies_in_cells(rest)):
            others = (
                self._degree(written[r]) for r in written.keys() & {"diffusion", "extra_flux"}
            )
            self.degrees["edges"] = max([self.grid.radial, 1, *others])

    def follow(self, flow: "Discretisation", *, coupled: bool) -> None:
        """Be carried by this one's flux, which is solved for with us, or else before us."""
        grid, natural = self.grid, flow.boundary.natural
        self.flow, gains, flow.carries = flow, flow.gains, True
        # An inflow that is written with the flow's Robin law has to meet that law as it is written.
        walls = (c.datum for c in self.boundary.coefficients)
        flow.lumps_walls &= not any(flow.terms.unknown in datum.unknowns for datum in walls)
        self.finite_volumes = self._always or (self.monotone and (self.waves or coupled))
        if gains and (self.corrected or not self.finite_volumes):
            self.from_the_flow.add(keys.GAIN)
        if anywhere(grid.comm, self.boundary.carrying.size):
            self.outlets = Outlets(grid, self.boundary, natural)
            inlets = anywhere(grid.comm, np.isin(self.boundary.inlets, natural))
            if gains or inlets or not (grid.cell.simplex or flow.monotone):
                self.from_the_flow.add(keys.DELIVERED)
        if any(joint.given.in_equilibrium for joint in self.interfaces.joints):
            self.from_the_flow.add(keys.CROSSING)
        # What the flow stores or gives up has to be counted alike in both, and it is lumped there.
        terms = (self.cells[role].datum for role in self.cells.keys() & {*SOURCES, "storage"})
        shares = any(flow.terms.unknown in datum.unknowns for datum in terms)
        self.lumps_at_once |= self.monotone and gains and shares

    @property
    def by_corners(self) -> bool:
        """Whether it is upwinded so: in a flow that only carries it, through sheared cells."""
        passive = self.given_velocity or (self.flow is not None and self.terms.passive)
        return passive and self.corners.sheared

    @property
    def given_velocity(self) -> bool:
        """Whether it has one that holds no unknown."""
        return "velocity" in self.cells.keys() - self.solution_dependent

    @property
    def only_transports(self) -> bool:
        """Whether it is supplied through Dirichlet walls alone, and nothing uses it up."""
        terms = (c for c in self.coefficients if c.role not in _TRANSPORT)
        return all(c.datum.absent for c in terms)

    @property
    def gains(self) -> bool:
        """Whether anything but fluxes enters the balance of a cell."""
        inside = (c.datum for role, c in self.cells.items() if role not in FLUXES)
        return bool(self.wells) or not all(datum.absent for datum in inside)

    def _check_rim(self) -> None:
        """Data on facets is read on one side, where an unknown of the other side would be 0."""
        grid, joints = self.grid, self.interfaces.joints
        places = [(grid.first[c.facets], c.data) for c in self.terms.conditions]
        for sides, data in (*places, *((joint.first, joint.given.data) for joint in joints)):
            for datum, other in ((d, u) for d in data.values() for u in d.unknowns):
                theirs, cells = self.grids[other], grid.split_sides(sides)[1]
                rim = theirs.partial and theirs.rim[grid.facets.take(sides)]
                if np.any(rim) and np.any(rim > theirs.present_cells[cells]):
                    raise ValueError(
                        f"{datum.name} holds {other.name!r}, which lives only beyond those facets "
                        "and would read as 0. An Interface joins one unknown's two sides, and "
                        "reads its data on the first"
                    )

    def _degree(self, datum: Datum) -> int:
        needed = needed_degree(self.grid, datum, datum.role.times + self.grid.radial)
        return chosen_degree(self.grid.dim, max(needed, 2), self.degree)


def grids_of(problems: Sequence[Problem]) -> dict[Unknown, Grid]:
    """Each unknown's. They are all the same one, unless some unknown may jump. Collective."""
    each = [problem._terms for problem in problems]
    check_not_folded(grid := Grid(problems[0].mesh, each[0].radial))
    periods(grid)  # Refuses the seams that are not supported
    grids, none = [grid] * len(each), np.empty(0, np.int32)
    if any(terms.interfaces or terms.present_cells is not None for terms in each):
        facets = [np.concatenate([none, *(i.facets for i in terms.interfaces)]) for terms in each]
        grids = cut_grids(grid, facets, [terms.present_cells for terms in each])
    return {terms.unknown: grid for terms, grid in zip(each, grids, strict=True)}


def share_quadrature(linked: Sequence[Discretisation]) -> None:
    """Give one rule to the reactions that no rule integrates exactly.

    What one unknown loses is then what another gains, whatever else their sources hold.
    """
    terms = [
        (problem.degrees, role)
        for problem in linked
        for role in problem.solution_dependent & {*SOURCES}
        if needing_bounds(problem.cells[role].datum.expression)
    ]
    for degrees, role in terms if len(linked) > 1 else ():
        degrees[role] = max(theirs[other] for theirs, other in terms)
