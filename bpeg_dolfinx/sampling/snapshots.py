"""A problem on its grid, and snapshots of its data."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.dependence import needing_bounds, potentials, varies_in_cells, wave_speed
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.terms import CELL_DATA, Kind
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, anywhere, together
from bpeg_dolfinx.sampling.boundary import Boundary
from bpeg_dolfinx.sampling.corners import Corners
from bpeg_dolfinx.sampling.interfaces import Interfaces
from bpeg_dolfinx.sampling.outlets import Outlets
from bpeg_dolfinx.sampling.quadrature import (
    Rule,
    chosen_degree,
    near_corners,
    needed_degree,
    rule_for,
)
from bpeg_dolfinx.sampling.resolution import check_resolution, unseen
from bpeg_dolfinx.sampling.sampler import Sampler, current
from bpeg_dolfinx.sampling.velocity import Velocity, at_box_corners
from bpeg_dolfinx.sampling.wells import placed_well
from bpeg_dolfinx.topology.cuts import Cuts, cut_grids
from bpeg_dolfinx.topology.folds import check_not_folded
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.parts import Parts

Snapshot = Mapping[str, Floats]
"""The data of one solve or step by name, mostly as `(*value shape, points, cells or facets)`.

The arrays never change, so a result can refer to them. What has not changed between two snapshots
is the very same array, on every rank. With the unknowns' entries it is all that a form depends on.
Newton's method may change two of them: "strength" multiplies the sources and reactions that hold an
unknown, and "viscosity" is added to the diffusion.
"""

_KINDS = CELL_DATA | {"capacity": Kind(times=2, check=admissible.check_positive)}

CHECKS = {name: kind.check for name, kind in _KINDS.items()}

SOURCES = ("source", "reaction", "nonlinear_source")
FLUXES = ("diffusion", "velocity", "extra_flux")

_NOTHING, _ONE = np.zeros((1, 1)), np.ones(())


class Discretisation:
    """The grid, the boundary and the samplers of a problem. Everything here is collective.

    Attributes:
        regions, parts: What is connected without crossing a cut, and through the interfaces too.
        data: All that is given on the cells, by name.
        rules, samplers: For each datum that is sampled on the cells.
        direct: The data on the cells that holds the unknown, and goes into the form unsampled.
        degrees: The quadrature of those terms.
        unsampled: That, and such data on walls and at points.
        inputs: The Constants and Functions in it, with their names in a snapshot.
        others: The other unknowns of a system that the data holds.
        before: What brings its Functions up to date, before they are read.
        monotone: Whether finite volumes are blended in.
        finite_volumes: Whether their share is always 1.
        drift: Whether they are, and the velocity holds the gradient of an unknown.
        wave: Then also `d(velocity u)/du`, unless that is the velocity.

    Args:
        problem: What to discretise.
        degree: The quadrature degree for all data; `None` chooses one for each.
        stored: The capacity or the storage, if there is a time derivative.
        grids: Those of all the unknowns that are solved for.
        monotone: As the option.
        potential: Whether its gradient drives a flow, which is free of divergence only if both
            equations have the same fluxes.
    """

    def __init__(
        self,
        problem: Problem,
        degree: int | None,
        stored: Datum | None = None,
        grids: Mapping[Unknown, Grid] | None = None,
        *,
        monotone: bool | None = False,
        potential: bool = False,
    ) -> None:
        self.problem, self.degree, self.transient = problem, degree, stored is not None
        terms = self.terms = problem._terms
        self.grids = grids or grids_of([problem])
        self.grid = grid = self.grids[terms.unknown]
        self.boundary, self.corners = Boundary(grid, terms, degree), Corners(grid)
        self.interfaces = Interfaces(grid, terms.interfaces, self.boundary.fixed)
        self.parts = self.regions = Parts(grid, self.boundary.walls, grid.cut)
        if joining := [own.facets for own in terms.interfaces if not own.sealed]:
            cut = grid.cut.copy()
            cut[np.concatenate(joining)] = False
            self.parts = Parts(grid, self.boundary.walls, cut)
        self.wells = [placed_well(grid, k, *well) for k, well in enumerate(terms.point_sources)]
        with together(grid.comm):
            given = [*terms.cells.values(), stored]
            data = self.data = {
                datum.name: datum for datum in (*given, terms.nonlinear_datum(grid.mesh)) if datum
            }
            on_facets = [*terms.boundary_data(), *terms.interface_data()]
            elsewhere = [*(w.rate for w in self.wells), *filter(None, [terms.spreading])]
            everything = [*data.values(), *on_facets, *elsewhere]
            terms.check_unknowns(everything, tuple(self.grids))
            self._check_rim()
        held = {unknown for datum in everything for unknown in datum.unknowns} - {terms.unknown}
        self.others = [unknown for unknown in self.grids if unknown in held]
        self.direct = {
            n: d for n, d in data.items() if d.unknowns or n in ("nonlinear_source", "storage")
        }
        self.degrees = self._direct_degrees(data)
        self.potential = potential
        self.nonlinear_flux = bool(self.direct.keys() & {"diffusion", "velocity"})
        self._choose_blend(monotone)
        self.unsampled = unsampled = [
            *self.direct.values(),
            *(d for d in on_facets if d.unknowns),
            *(own.data["flux"] for own in terms.interfaces if "flux" in own.data),
            *elsewhere,
        ]
        fields = dict.fromkeys(field for datum in unsampled for field in datum.inputs)
        self.inputs = {field: f"input {k}" for k, field in enumerate(fields)}

        self.rules: dict[str, Rule] = {}
        self.samplers, self._velocity = {}, None
        for name in [name for name in data if name not in self.direct]:
            if name == "velocity":
                self._velocity = Velocity(grid, data[name], self.boundary, self.interfaces)
                continue
            self.rules[name] = rule_for(grid, data[name], self._times(name), degree)
            self.samplers[name] = Sampler(
                grid, data[name], self.rules[name].points, check=CHECKS.get(name)
            )
        for k, well in enumerate(self.wells):
            if well.rate.expression is None:
                self.samplers[f"well {k}"] = Sampler(grid, well.rate, np.ones((1, 1)))
        self.before: list[Callable[[], None]] = []
        self._memos: dict[str, Memo[Floats]] = defaultdict(Memo)
        self._copies: dict[str, Floats] = {}

    def snapshot(self, rate: float = 0.0, slope: Floats | None = None) -> Snapshot:
        """The current data.

        In a time step `du/dt` is `rate (u - old)`; a storage has about this `slope` on each cell.
        """
        memos, rules = self._memos, self.rules
        self.grid.check_not_moved()
        for refresh in self.before:
            refresh()
        samples = {name: sampler() for name, sampler in self.samplers.items()}
        if "source" in samples:
            self.unseen("source")

        def mean(name: str) -> Floats:
            return rules[name].mean(samples[name])[..., None, :] if name in rules else _NOTHING

        for name in sorted({"diffusion"} | (rules.keys() & {"extra_flux"})):
            samples[name] = memos[name]([samples.get(name)], partial(mean, name))

        return {
            "source": _NOTHING,
            "strength": _ONE,
            **({"viscosity": _NOTHING} if self.nonlinear_flux else {}),
            **samples,
            **self.boundary.facet_data(),
            **self.interfaces.data(),
            **(self._velocity() if self._velocity else {}),
            **{name: self._copy(field, name) for field, name in self.inputs.items()},
            "dirichlet": self.boundary.dirichlet_values(),
            "rate": memos["rate"]([rate], lambda: np.full((1, 1), rate)),
            "mean_reaction": memos["mean_reaction"](
                [samples.get("reaction"), samples.get("capacity"), slope, rate],
                lambda: mean("reaction") + rate * (mean("capacity") if slope is None else slope),
            ),
        }

    def unseen(self, name: str) -> Floats:
        """What a finer rule adds to the means of a datum's last samples. A source's may warn."""
        given = self.data[name], self.rules[name], self.samplers[name].last
        find = check_resolution if name == "source" else unseen
        return self._memos[f"unseen {name}"](given, partial(find, self.grid, *given))

    def ratios(self, snapshot: Snapshot) -> list[Floats | None]:
        """Those of the interfaces that are sampled, on their first cells."""
        found = [snapshot.get(f"ratio {k}") for k in range(len(self.interfaces.joints))]
        return [
            own if own is None or own.shape == (1, 1) else own[:, joint.cells]
            for own, joint in zip(found, self.interfaces.joints, strict=True)
        ]

    def show_mean(self, name: str, field: fem.Function) -> None:
        """Put a sampled datum's mean over each cell into a Function, as this equation sees it."""
        if name == "velocity" and self._velocity:
            mean = self._velocity()["mean_velocity"][:, 0]
        else:
            mean = self.rules[name].mean(self.samplers[name]())
        if len(field.ufl_shape) == 2 and mean.ndim == 1:
            mean = np.multiply.outer(np.eye(field.ufl_shape[0]), mean)
        size = int(np.prod(field.ufl_shape))
        field.x.array.reshape(-1, size)[:] = mean.reshape(size, mean.shape[-1]).T

    def nodal(self, snapshot: Snapshot, *, exchanged: bool) -> Snapshot:
        """A snapshot's sampled data at the corners, as the finite volumes take it.

        A capacity or reaction keeps its total in each cell. But what is `exchanged` with an
        unknown whose sources are lumped has to be read where those are.
        """
        grid, found = self.grid, {}
        for name in sorted(self.rules.keys() & {"capacity", "reaction"}) if self.monotone else ():
            samples = snapshot[name]
            read = exchanged and name == "reaction" and self.terms.cells["reaction"].points is None
            found[f"nodal {name}"] = self._memos[f"nodal {name}"](
                [samples, read],
                self._reaction_at_corners if read else partial(self._lump, name, samples),
            )
        if self.monotone and self._velocity and not grid.cell.simplex:
            field = snapshot["velocity"]
            found["nodal velocity"] = self._memos["nodal velocity"](
                [field], partial(at_box_corners, grid.cell, field)
            )
        return found

    def _lump(self, name: str, samples: Floats) -> Floats:
        rule = self.rules[name]
        return samples if len(samples) == 1 else rule.lump(samples, self.grid.density(rule.points))

    @cached_property
    def _reaction_at_corners(self) -> Sampler:
        return Sampler(self.grid, self.terms.cells["reaction"], near_corners(self.grid))

    def _choose_blend(self, monotone: bool | None) -> None:
        grid, direct, velocity = self.grid, self.direct, self.direct.get("velocity")
        # Data that has values at its own quadrature points has none at the corners.
        unseen = {name for name, datum in direct.items() if datum.points is not None}
        if not grid.cell.simplex and unseen & {*FLUXES}:
            monotone = False
        self.monotone = monotone is not False
        self.lumps_storage = self.monotone and "storage" in direct.keys() - unseen
        # The two rules would disagree on what a state at rest stores, so neither can take over.
        self.lumps_at_once = self.lumps_storage and varies_in_cells(direct["storage"].expression)
        self.drift, self.wave, self.outlets = False, None, None
        if self.monotone and velocity is not None:
            self.drift = bool(potentials(velocity.expression))
            if not self.terms.passive:
                self.wave = wave_speed(velocity.expression, self.terms.unknown)
        still = (self.transient or self.potential) and self.terms.velocity is None
        self.finite_volumes = self.monotone and (bool(monotone) or self.drift or still)
        if self.drift and anywhere(grid.comm, self.boundary.carrying.size):
            self.outlets = Outlets(grid, self.boundary)

    def _copy(self, field: object, name: str) -> Floats:
        values = current(field)
        if anywhere(self.grid.comm, not np.array_equal(values, self._copies.get(name, np.nan))):
            self._copies[name] = values.copy()
        return self._copies[name]

    def _times(self, name: str) -> int:
        return _KINDS.get(name, Kind()).times + self.grid.radial * (
            name not in ("diffusion", "extra_flux") or name in self.direct
        )

    def _check_rim(self) -> None:
        """Data on facets is read on one side, where an unknown of the other side would be 0."""
        grid, joints = self.grid, self.interfaces.joints
        places = [(grid.first[own.facets], own.data) for own in self.terms.conditions]
        for sides, data in (*places, *((own.first, own.given.data) for own in joints)):
            for datum, other in ((own, u) for own in data.values() for u in own.unknowns):
                theirs, cells = self.grids[other], grid.split_sides(sides)[1]
                if theirs.partial and np.any(
                    theirs.rim[grid.facets.take(sides)] > theirs.live[cells]
                ):
                    raise ValueError(
                        f"{datum.name} holds {other.name!r}, which lives only beyond those facets "
                        "and would read as 0. An Interface joins one unknown's two sides, and "
                        "reads its data on the first"
                    )

    def _direct_degrees(self, data: dict[str, Datum]) -> dict[str, int]:
        degrees = {
            name: chosen_degree(
                self.grid.dim,
                max(needed_degree(self.grid, datum, self._times(name)), 2),
                self.degree,
            )
            for name, datum in self.direct.items()
        }
        if both := [degrees.pop(name) for name in FLUXES if name in degrees]:
            degrees["flux"] = max(both)
        return degrees


def grids_of(problems: Sequence[Problem]) -> dict[Unknown, Grid]:
    """Each unknown's. They are all the same one, unless some unknown may jump. Collective."""
    each = [problem._terms for problem in problems]
    check_not_folded(grid := Grid(problems[0].mesh, each[0].radial))
    grids, none = [grid] * len(each), np.empty(0, np.int32)
    if any(terms.interfaces or terms.live is not None for terms in each):
        facets = (
            np.concatenate([none, *(own.facets for own in terms.interfaces)]) for terms in each
        )
        grids = cut_grids(grid, list(map(Cuts, facets, (terms.live for terms in each))))
    return {terms.unknown: own for terms, own in zip(each, grids, strict=True)}


def share_quadrature(linked: Sequence[Discretisation]) -> None:
    """Give one rule to the reactions that no rule integrates exactly.

    What one unknown loses is then what another gains, whatever else their sources hold.
    """
    terms = [
        (own.degrees, name)
        for own in linked
        for name, datum in own.direct.items()
        if name in SOURCES and needing_bounds(expand_derivatives(datum.expression))
    ]
    for degrees, name in terms if len(linked) > 1 else ():
        degrees[name] = max(theirs[other] for theirs, other in terms)


def boundary_values(snapshot: Snapshot) -> Floats:
    """What the boundary pulls `u` towards: the Dirichlet data and the Robin ambient values."""
    values = [snapshot["dirichlet"]]
    for name, ambient in snapshot.items():
        if name.startswith("ambient"):
            acts = "coefficient" if name == "ambient" else name.replace("ambient", "on")
            values.append(ambient[snapshot[acts] > 0])
    return np.concatenate(values)
