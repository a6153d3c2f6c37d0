"""A `Problem` or a `System` as the solvers take it: with no tank's unknown or flux in its data."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from bpeg_dolfinx.errors import ConvergenceError, warn
from bpeg_dolfinx.forms.binding import as_vector
from bpeg_dolfinx.forms.buoyancy import by_edges
from bpeg_dolfinx.forms.residual import total_flux
from bpeg_dolfinx.model.admissible import check_within, real_number
from bpeg_dolfinx.model.conditions import Dirichlet, TotalFlux, select_cells, select_facets
from bpeg_dolfinx.model.constants import Value
from bpeg_dolfinx.model.data import Datum, substituted
from bpeg_dolfinx.model.numbers import Through, Total
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.system import System, position
from bpeg_dolfinx.model.tank import Tank
from bpeg_dolfinx.model.terms import PlacedCondition, Terms
from bpeg_dolfinx.model.unknown import Flux
from bpeg_dolfinx.parallel.collective import Indices, Mask, anywhere, together
from bpeg_dolfinx.solution import SystemSolution


class PlacedTotal(NamedTuple):
    """The integrand of a `total`, with its local cells or else its boundary facets."""

    datum: Datum
    cells: Mask
    facets: Indices | None


def measured_in(value: Any) -> list[Through | Total]:
    """Each `through` and `total` in a user's value or a datum."""
    value = value.expression if isinstance(value, Datum) else value
    symbols = extract_coefficients(value) if isinstance(value, Expr) else ()
    return [symbol for symbol in symbols if isinstance(symbol, Through | Total)]


class ResolvedSystem:
    """Lets the solvers treat both alike. Making it is collective.

    Attributes:
        problems, unknowns: Those on the mesh.
        tanks, tank_data, walls: The tanks; each one's volume and source; and the facets of each of
            its walls, by the problem's number.
        measured: Each `total`, and the facets of each `through` as those of a tank's walls.
        values: The Constants that stand for the tanks in the data, and then for those numbers.
        everyone, listed: The unknowns with the tanks' after them; and in the order given.
        means: Functions that stand for a problem's datum in its flux, by its number and their name.
            They are to hold the means over the cells that its own equation sees.
        flows: The pairs of a problem, and one whose flux is in its data.
    """

    def __init__(self, given: object) -> None:
        if not isinstance(given, Problem | System):
            raise TypeError(
                f"problem must be a bpeg_dolfinx.Problem or System, not {type(given).__name__}"
            )
        self.is_system, self.mesh = isinstance(given, System), given.mesh
        system = given if isinstance(given, System) else None
        members = system.problems if system else (given,)
        self._given = [member for member in members if isinstance(member, Problem)]
        self.tanks = [member for member in members if isinstance(member, Tank)]
        self.walls = system._walls if system else []
        self.unknowns = tuple(problem._terms.unknown for problem in self._given)
        self.everyone = (*self.unknowns, *(tank.unknown for tank in self.tanks))
        self.listed = system.unknowns if system else self.unknowns
        self.measured: list[PlacedTotal | dict[int, Indices]] = []
        self.values = [Value(self.mesh, 0.0) for _ in self.tanks]
        self._symbols: dict[Expr, Expr] = {
            tank.unknown: value for tank, value in zip(self.tanks, self.values, strict=True)
        }
        self.means: dict[tuple[int, str], fem.Function] = {}
        self.flows: set[tuple[int, int]] = set()
        with together(self.mesh.comm):
            self._terms = [problem._terms.as_now(self.mesh) for problem in self._given]
            for terms in self._terms:
                terms.check_unknowns(terms.data, self.everyone)
        for datum in (datum for terms in self._terms for datum in terms.data):
            self._define_numbers(datum)
        self._terms = list(map(self._carried_by_a_flow, self._terms))
        self._terms = list(map(self._with_buoyancy, range(len(self._terms))))
        self.problems = tuple(map(self._resolved, range(len(self._given))))
        self.tank_data = [list(map(self.resolved, tank._data)) for tank in self.tanks]

    def resolved(self, value: Any) -> Any:
        """More data, such as a storage, with Constants for the tanks and the measured numbers."""
        self._define_numbers(value)
        return substituted(value, self._symbols)

    def each(self, name: str, given: Any, default: Any = None) -> list[Any]:
        """An argument's value for `everyone`. That of a system is a dictionary."""
        if isinstance(given, SystemSolution) and name.startswith("initial"):
            return self._of_a_result(name, given)
        if not self.is_system:
            return [given]
        if given is None or (isinstance(given, float | int) and given == default):
            return [default] * len(self.everyone)
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{name} must be a dictionary by Unknown for a System, not {type(given).__name__}"
            )
        found = {position(self.everyone, key, name): value for key, value in given.items()}
        if len(found) < len(given):
            raise ValueError(f"{name} has two entries for one unknown")
        if name in ("capacity", "mean") and max(found, default=-1) >= len(self.unknowns):
            raise ValueError(f"the tank {self.everyone[max(found)].name!r} takes no {name}")
        return [found.get(k, default) for k in range(len(self.everyone))]

    def means_of(self, given: Any) -> list[float | None]:
        """The argument `mean` for each problem, as it is now."""
        each = self.each("mean", given)[: len(self.problems)]
        means = [None if mean is None else real_number("mean", mean) for mean in each]
        for mean, problem in zip(means, self.problems, strict=True):
            if mean is not None and not np.isfinite(mean):
                raise ValueError("mean must be finite")
            if mean is not None:
                check_within("mean", mean, mean, problem.bounds or (None, None))
        return means

    @contextmanager
    def naming(self, k: int) -> Iterator[None]:
        """Let the block's errors say which problem of a system they are about."""
        try:
            yield
        except (ValueError, TypeError, ConvergenceError) as error:
            if self.is_system:
                kind = "problem for" if k < len(self.unknowns) else "tank"
                error.args = (f"In the {kind} {self.everyone[k].name!r}: {error}",)
            raise

    def _of_a_result(self, name: str, result: SystemSolution) -> list[Any]:
        """By the unknowns' names. The stage before may have had other tanks or problems."""
        parts = {str(unknown): part for unknown, part in result.items()}
        if not self.is_system and self.unknowns[0].name not in parts:
            raise ValueError(f"{name} has no {self.unknowns[0].name!r}, only {list(parts)}")
        return [parts.get(unknown.name) for unknown in self.everyone]

    def _define_numbers(self, value: Any) -> None:
        for symbol in measured_in(value):
            if symbol not in self._symbols:
                placed = self._total(symbol) if isinstance(symbol, Total) else self._through(symbol)
                same = [k for k, other in enumerate(self.measured) if self._same(placed, other)]
                if not same:
                    self.measured.append(placed)
                    self.values.append(Value(self.mesh, 0.0))
                self._symbols[symbol] = self.values[len(self.tanks) + same[0] if same else -1]

    def _same(self, first: object, second: object) -> bool:
        """Whether both are the flux through the same facets. Each number costs solves."""
        if (
            not (isinstance(first, dict) and isinstance(second, dict))
            or first.keys() != second.keys()
        ):
            return False
        return not anywhere(
            self.mesh.comm, not all(np.array_equal(first[k], second[k]) for k in first)
        )

    def _through(self, symbol: Through) -> dict[int, Indices]:
        if symbol.unknown not in self.unknowns:
            raise ValueError(f"{symbol} needs a Problem that solves for {symbol.unknown.name!r}")
        k = self.unknowns.index(symbol.unknown)
        return {
            k: select_facets(self.mesh, symbol.where, str(symbol), self._terms[k].present_cells)
        }

    def _total(self, symbol: Total) -> "PlacedTotal":
        with together(self.mesh.comm):
            datum = Datum("the expression of a total", symbol.integrand, self.mesh, "source")
            Terms.check_unknowns([datum], self.everyone)
        self._define_numbers(datum)
        for flux in datum.fluxes:
            self._define(flux, ())
        datum = datum.with_symbols(self._symbols)
        if symbol.where is None:
            cells = select_cells(self.mesh, symbol.cells, "total: cells")
            if not anywhere(self.mesh.comm, cells):
                raise ValueError("total: cells selects no cell. For a wall, write where=")
            return PlacedTotal(datum, cells, None)
        held = [self._terms[self.unknowns.index(u)].present_cells for u in datum.unknowns]
        facets = select_facets(self.mesh, symbol.where, "total", held[0] if held else None)
        return PlacedTotal(datum, np.zeros(0, dtype=bool), facets)

    def _resolved(self, k: int) -> Problem:
        problem, terms = copy(self._given[k]), self._terms[k]
        for datum in (datum for c in terms.conditions for datum in c.data.values() if datum.fluxes):
            name = datum.fluxes[0].unknown.name
            warn(
                f"{datum.name} holds {name}.flux. That is the flux in the cells along the wall, "
                f"and not what crosses it, so amounts will not add up. {name}.through(where) is "
                "what crosses, over the whole wall",
                UserWarning,
            )
        for flux in (flux for datum in terms.data for flux in datum.fluxes):
            self._define(flux, ())
            self.flows.add((k, self.unknowns.index(flux.unknown)))
        problem._terms = terms.with_symbols(self._symbols)
        return problem

    def _define(self, flux: Flux, within: tuple[Flux, ...]) -> None:
        """The total flux, as that unknown's own equation has it."""
        u = flux.unknown
        if flux in self._symbols:
            return
        if flux in within or u not in self.unknowns:
            reason = "is defined by itself" if flux in within else "does not exist: it is no field"
            raise ValueError(f"the flux of {u.name!r} {reason}")
        k = self.unknowns.index(u)
        terms = self._terms[k]

        def part(name: str) -> Expr:
            if (datum := terms.cells.get(name)) is None:
                return ufl.zero(*flux.ufl_shape)
            value = self._as_seen(k, datum, (*within, flux))
            return value if name == "diffusion" else as_vector(value)

        total = total_flux(u, part("velocity"), part("diffusion"), part("extra_flux"))
        self._symbols[flux] = total * terms.presence(self.mesh)

    def _as_seen(self, k: int, datum: Datum, within: tuple[Flux, ...] = ()) -> Expr:
        """A problem's datum, for the equation of another."""
        self._define_numbers(datum)
        for other in datum.fluxes:
            self._define(other, within)
        datum = datum.with_symbols(self._symbols)
        return datum.expression if datum.unknowns else self._mean(k, datum)

    def _mean(self, k: int, datum: Datum) -> fem.Function:
        space = fem.functionspace(self.mesh, ("DG", 0, _shape(datum)))
        return self.means.setdefault((k, datum.name), fem.Function(space))

    def _with_buoyancy(self, k: int) -> Terms:
        """A flow that only carries takes an `extra_flux` that holds unknowns along the edges."""
        terms, unknown = self._terms[k], self.unknowns[k]
        extra, diffusion = terms.cells.get("extra_flux"), terms.cells["diffusion"]
        users = [t for t in self._terms if t.velocity and unknown.flux in t.velocity.fluxes]
        held = [u for u in extra.unknowns if u in self.unknowns] if extra else []
        if not (extra and held and users and all(t.passive for t in users)) or extra.fluxes:
            return terms
        flux = as_vector(extra.expression)
        cancels = not (_shape(diffusion) or diffusion.unknowns)
        K = ufl.as_ufl(1) if cancels else self._as_seen(k, diffusion)
        taken = Datum(extra.name, by_edges(flux, K, held, self.mesh), self.mesh, "extra_flux")
        return replace(terms, cells=terms.cells | {"extra_flux": taken})

    def _carried_by_a_flow(self, terms: Terms) -> Terms:
        """If the velocity is a multiple of a flux, with that factor and the flow's closed walls."""
        if terms.velocity is None or len(fluxes := terms.velocity.fluxes) != 1:
            return terms
        if fluxes[0].unknown not in self.unknowns:
            return terms
        k, along = self.unknowns.index(fluxes[0].unknown), np.eye(*fluxes[0].ufl_shape)[0]
        rest, multiple = (
            expand_derivatives(substituted(terms.velocity.expression, {fluxes[0]: flux}))
            for flux in (ufl.zero(along.size), ufl.as_vector(along))
        )
        theirs = self._terms[k]
        if theirs.velocity or not isinstance(rest, ufl.classes.Zero):
            return terms
        factor = ufl.as_ufl(multiple[0] if multiple.ufl_shape else multiple)
        terms = replace(
            terms, flow=theirs.unknown, multiple=Datum("velocity", factor, self.mesh, "multiple")
        )
        facets = np.intersect1d(
            terms.without(self.mesh, lambda c: isinstance(c.given, Dirichlet)),
            theirs.without(self.mesh, lambda c: not c.closed),
        )
        if anywhere(self.mesh.comm, facets.size):
            inflow = {"inflow": Datum("inflow", 0.0, self.mesh, "inflow")}
            wall = PlacedCondition(TotalFlux(0.0), facets, inflow, implied=True)
            terms = replace(terms, conditions=(*terms.conditions, wall))
        return terms


def _shape(datum: Datum) -> tuple[int, ...]:
    """A callable's may be any that its role allows."""
    if datum.name != "diffusion" or datum.function is not None:
        return max(datum.shapes, key=len)
    return getattr(datum.expression, "ufl_shape", np.asarray(datum.uniform).shape)
