"""The result of a solve or a time step, and its report."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, cast

from dolfinx import fem
from numpy.typing import ArrayLike

from bpeg_dolfinx import probes
from bpeg_dolfinx.budget.accounts import Accounts
from bpeg_dolfinx.budget.sums import Budget, budget
from bpeg_dolfinx.derivatives.result import Derivative, TankDerivative, look_up
from bpeg_dolfinx.estimate.bound import ErrorEstimate, estimate
from bpeg_dolfinx.estimate.record import Record
from bpeg_dolfinx.io.output.paraview import fields_of, write_fields
from bpeg_dolfinx.io.output.pictures import plot_field
from bpeg_dolfinx.model.conditions import Where
from bpeg_dolfinx.model.system import position
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, Indices, total
from bpeg_dolfinx.parallel.interrupts import held_back
from bpeg_dolfinx.parallel.threads import one_thread
from bpeg_dolfinx.report import LazyBalance, Report
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.raviart_thomas import flux_function


class Solution:
    """A bounded, conservative solution. Solvers make it; later solves never change it.

    With a given `gamma` it can leave its bounds, by as much as its DG0 part.
    Ghost values are up to date. Reading an attribute does not communicate, except for the first
    use of `flux` or `constant` in a time step whose flux is deferred.

    Attributes:
        report: Its extremes, cell balance and iteration counts.
        t: The time reached, or `None` for a steady solution.
    """

    def __init__(
        self,
        grid: Grid,
        u1: Floats,
        u0: Floats | None,
        balance: LazyBalance,
        report: Report,
        record: Record,
        accounts: Accounts,
        t: float | None = None,
    ) -> None:
        self._grid, self._u1, self._u0, self._balance = grid, u1, u0, balance
        grid.spaces.complete()
        self.report, self.t, self._since = report, t, t
        self._doubts: list[str] = []
        self._record, self._estimate = record, cast(ErrorEstimate | None, None)
        self._accounts, self._derivatives = accounts, dict[fem.Constant, Any]()
        self._flux = flux_function(grid, balance.get().facet_flux) if balance.ready else None

    @cached_property
    def u(self) -> fem.Function:
        """The solution `continuous + constant`, in DG1.

        Under the automatic penalty `constant` is below the round-off of the solution and is left
        out of the sum, so that a bound of zero holds exactly, and not just to 1e-30.
        """
        spaces = self._grid.spaces
        u = spaces.function(spaces.dg1, "u")
        values = u.x.array.reshape(-1, self._grid.cell.corners)
        self._grid.on_corners(self._u1, values)
        if self._u0 is not None:
            values += self._u0[:, None]
        return u

    def _complete(self) -> None:
        """Run step 2 now, so that nothing communicates later. Collective."""
        self._flux = self.flux
        self.report.__post_init__(self._balance)

    @property
    def _lumped_storage(self) -> bool | None:
        """Whether its storage was integrated at the vertices; `None` if it had none."""
        return self._record.storage is None if "storage" in self._record.cells else None

    def _corner_values(self) -> Floats:
        values = self._grid.on_corners(self._u1)
        return values if self._u0 is None else values + self._u0

    @cached_property
    def continuous(self) -> fem.Function:
        """The limited P1 part, Dirichlet data included."""
        spaces = self._grid.spaces
        return spaces.function(spaces.p1, "continuous", self._u1)

    @cached_property
    def constant(self) -> fem.Function:
        """The DG0 part."""
        spaces = self._grid.spaces
        u0 = self._balance.get().u0
        return spaces.function(spaces.dg0, "constant", u0)

    @property
    def flux(self) -> fem.Function:
        """The conservative total flux, in lowest-order Raviart-Thomas; in 1D a P1 vector."""
        if self._flux is None:
            self._flux = flux_function(self._grid, self._balance.get().facet_flux)
        return self._flux

    def boundary_flux(self, where: Where = None) -> float:
        """The outward flux through the boundary facets that `where` selects. Collective."""
        return self._through(probes.boundary_facets(self._grid, where))

    def _through(self, facets: Indices) -> float:
        through = self._balance.through
        if through is not None and (found := through(facets)) is not None:
            return found
        return total(self._grid.comm, self._balance.get().facet_flux[facets])

    def at(self, points: ArrayLike) -> Floats:
        """`u` at points of shape `(n, d)` or `(n, 3)`, the same on every rank. Collective."""
        return probes.values_at(self._grid, self._u1, self._u0, points)

    def integral(self, cells: Where = None) -> float:
        """The integral of `u` over these cells, or over all. Collective.

        Args:
            cells: Local indices, or a function that marks the cells' midpoints.
        """
        return probes.integral(self._grid, self._corner_values(), cells)

    def outflow(self, cells: Where, through: Where = None) -> float:
        """The net flux out of these cells. Collective.

        Args:
            cells: As for `integral`.
            through: Count only these facets, interior or not: local indices or a locator.
        """
        return probes.outflow(self._grid, self._balance.get().facet_flux, cells, through)

    def budget(self) -> Budget:
        """What each source, wall and well gives per time, and what is stored. Collective.

        It is of the data that this solution was solved for, whatever has changed since.
        """
        with one_thread():
            return budget(self._grid, self._accounts, self._u0, self._balance.get())

    def derivative(self, parameter: fem.Constant) -> Derivative:
        """By one of the solver's `parameters`, at this fixed time. It does not communicate."""
        return cast(Derivative, look_up(self._derivatives, parameter))

    def error_estimate(self) -> ErrorEstimate:
        """How far `continuous` is from the exact solution, in the energy norm. Collective.

        It is of the data that this solution was solved for, whatever has changed since.
        """
        if self._estimate is None:
            with held_back(self._grid.comm), one_thread():
                facet_flux = self._balance.get().facet_flux
                self._estimate = estimate(self._record, self._u1, self._u0, facet_flux)
        return self._estimate

    def write(self, path: str | PathLike[str]) -> None:
        """Write `u`, its two parts and the flux for ParaView, as `.pvd` or `.bp`. Collective."""
        names = ("u", "continuous", "constant", "flux")
        write_fields(path, {name: getattr(self, name) for name in names}, self.t or 0.0)

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw `u` with matplotlib, in the format of the suffix; in 3D, on a cut. Collective."""
        plot_field(path, self.u, self.report.bounds)


class TankSolution:
    """What a `Tank` holds.

    Attributes:
        value: Its unknown, the same on every rank.
        t: The time reached, or `None` for a steady solution.
    """

    def __init__(self, value: float, t: float | None) -> None:
        self.value, self.t, self._since = value, t, t
        self._derivatives: dict[fem.Constant, Any] = {}
        self._doubts: list[str] = []

    def derivative(self, parameter: fem.Constant) -> TankDerivative:
        """By one of the solver's `parameters`, at this fixed time."""
        return cast(TankDerivative, look_up(self._derivatives, parameter))

    def _complete(self) -> None:
        """It has no flux."""

    def __repr__(self) -> str:
        return f"TankSolution(value={self.value!r}, t={self.t!r})"


class SystemSolution(Mapping[Unknown | str, Any]):
    """The `Solution` or `TankSolution` of each unknown of a `System`, by that unknown or its name.

    Attributes:
        t: The time reached, or `None` for a steady solution.
    """

    def __init__(
        self, unknowns: tuple[Unknown, ...], solutions: Sequence[Solution | TankSolution]
    ) -> None:
        self._unknowns, self._solutions, self.t = unknowns, solutions, solutions[0].t

    def __getitem__(self, unknown: Unknown | str) -> Any:
        return self._solutions[position(self._unknowns, unknown, "result")]

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._unknowns)

    def __len__(self) -> int:
        return len(self._unknowns)

    def write(self, path: str | PathLike[str]) -> None:
        """Write each unknown and its flux for ParaView, as `.pvd` or `.bp`. Collective."""
        write_fields(path, fields_of(self, flux=True), self.t or 0.0)
