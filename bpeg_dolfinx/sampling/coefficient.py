"""One datum on its way from the user to the form, and to the error estimate. All is collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model.constants import Constant
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.parallel.collective import Floats, Indices, anywhere
from bpeg_dolfinx.sampling.kept import Formula, Samples, bare
from bpeg_dolfinx.sampling.polynomials import Misfit, misfit_of
from bpeg_dolfinx.sampling.quadrature import Rule, equal_weights, near_corners
from bpeg_dolfinx.sampling.resolution import check_resolution
from bpeg_dolfinx.sampling.sampler import Place, Sampler, current
from bpeg_dolfinx.sampling.snapshot import NOTHING, Dofs, Entry, Fields, Snapshot, Term
from bpeg_dolfinx.topology.grid import Grid


class Coefficient:
    """A datum in its place. This kind goes into the form as written, as one with an unknown must.

    The user may change its Constants and Functions before a deferred flux is asked for, so the form
    gets copies of them.

    Attributes:
        role: The name of the datum's role.
        solution_dependent: Whether it holds an unknown.
    """

    def __init__(self, datum: Datum, place: Place) -> None:
        self.datum, self.place, self.grid = datum, place, place.grid
        self.role, self.solution_dependent = datum.role.name, bool(datum.unknowns)
        self._inputs = {given: Dofs(partial(_copy, given)) for given in datum.inputs}
        self._read: dict[Entry, Floats] = {}

    def refresh(self) -> Snapshot:
        """Its entries, from the user's data as it is now."""
        for given, entry in self._inputs.items():
            values = current(given)
            if entry not in self._read or anywhere(self.grid.comm, values != self._read[entry]):
                self._read = self._read | {entry: values.copy()}
        return self._read

    def in_form(self, fields: Fields) -> Expr:
        copies = {given: fields[entry] for given, entry in self._inputs.items()}
        return ufl.replace(self.datum.expression, copies)

    def kept(self, *, steady: bool) -> Term:
        """The datum as it was last read, with a value at every point, for the error estimate."""
        return Formula(*self._formula, list(self._read.values()))

    def mean(self, at: Snapshot) -> Floats:
        """On each cell, as `(*value shape, 1, cells)`. What holds an unknown counts as zero."""
        return NOTHING

    def at_points(self, rule: Rule) -> "Sampled":
        """The same datum, sampled at other points. Its values are not checked there."""
        return Sampled(self.datum, replace(self.place, rule=rule), checked=False)

    @cached_property
    def _formula(self) -> tuple[Expr, dict[Expr, Indices | None]]:
        return bare(self.datum)


class Sampled(Coefficient):
    """The kind that the form knows only by its values at the points of its place.

    Attributes:
        samples, entry: The keys of those values, and of what the form takes of them.
    """

    def __init__(self, datum: Datum, place: Place, *, checked: bool = True) -> None:
        super().__init__(datum, place)
        self.samples = self.entry = Entry(place.rule)
        self._sampler = Sampler(datum, place, datum.role.check if checked else None)
        self._sampled = Memo[Floats]()
        self._converted = Memo[Floats]()
        self._checked = Memo[None]()
        self._misfit = Memo[Misfit]()

    def read(self) -> Floats:
        """The samples. An expression is evaluated only if one of its inputs has changed."""
        if self.datum.expression is None:
            return self._sampler()
        return self._sampled([super().refresh()], self._sampler)

    def refresh(self) -> Snapshot:
        samples = self.read()
        if self.role in ("source", "inflow"):
            self._checked([samples], partial(check_resolution, self.datum, self.place, samples))
        converted = self._converted([samples], partial(self._for_the_form, samples))
        return {self.samples: samples, self.entry: converted}

    def in_form(self, fields: Fields) -> Expr:
        return fields[self.entry]

    def kept(self, *, steady: bool) -> Term:
        if self.datum.expression is not None:
            return super().kept(steady=steady)
        samples, rule, misfit = (
            self._sampler.last,
            self.datum.function and self.place.rule,
            Misfit(),
        )
        if steady and rule:
            misfit = self._misfit([samples], partial(misfit_of, self.datum, self.place, samples))
        return Samples(samples, rule, misfit, self.place.facets)

    def mean(self, at: Snapshot) -> Floats:
        return self.place.rule.mean(at[self.samples])[..., None, :]

    def _for_the_form(self, samples: Floats) -> Floats:
        return samples


class CellMean(Sampled):
    """A factor of a gradient. On a simplex that is constant, and only the mean counts."""

    def __init__(self, datum: Datum, place: Place) -> None:
        super().__init__(datum, place)
        self.entry = Entry()

    def mean(self, at: Snapshot) -> Floats:
        return at[self.entry]

    def _for_the_form(self, samples: Floats) -> Floats:
        return super().mean({self.samples: samples})


class Lumpable(Sampled):
    """A factor of `u`, which the finite volumes take at the corners, under the key `nodal`."""

    def __init__(self, datum: Datum, place: Place) -> None:
        super().__init__(datum, place)
        self.nodal, self._lumped = Entry(), Memo[Floats]()

    def at_corners(self, at: Snapshot, *, exchanged: bool) -> Floats:
        """With the same total in each cell.

        But what is `exchanged` with an unknown whose sources are lumped is read where those are.
        """
        samples, rule = at[self.samples], self.place.rule
        if exchanged and self.datum.points is None:
            return self._corners.read()
        if len(samples) == 1:
            return samples
        return self._lumped([samples], lambda: rule.lump(samples, self.grid.density(rule.points)))

    @cached_property
    def _corners(self) -> Sampled:
        return self.at_points(equal_weights(near_corners(self.grid)))


def coefficient(
    datum: Datum, place: Place, kind: Callable[..., Coefficient] = Sampled
) -> Coefficient:
    """Of this kind, unless the datum holds an unknown, or is UFL that is read at single points."""
    pointwise = datum.role.name in ("flux", "rate", "multiple") and datum.expression is not None
    return (Coefficient if datum.unknowns or pointwise else kind)(datum, place)


def _copy(given: fem.Function | fem.Constant, grid: Grid) -> Expr:
    return given.copy() if isinstance(given, fem.Function) else Constant(grid.mesh, given.value)
