"""The result of a solve or a time step, and its report."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property
from os import PathLike

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from bpeg_dolfinx import probes
from bpeg_dolfinx.balance.cells import Balanced
from bpeg_dolfinx.io.output.paraview import fields_of, write_fields
from bpeg_dolfinx.io.output.pictures import plot_field
from bpeg_dolfinx.model.admissible import Bounds
from bpeg_dolfinx.model.conditions import Where
from bpeg_dolfinx.model.system import position
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Floats, Indices, meet, total
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.raviart_thomas import flux_function

_ALONE = (
    "A deferred flux is being computed, and other ranks have not joined in. Ask for it on every "
    "rank, or leave out defer_flux=True"
)


class LazyBalance:
    """Step 2, run when it is first needed. Running it is collective.

    Args:
        outcome: Its result, or what gives that.
        through: Gives the total through some boundary facets, if that needs less than all of it.
        comm: The ranks that have to run it.
    """

    def __init__(
        self,
        outcome: Callable[[], Balanced] | Balanced,
        through: Callable[[Indices], float | None] | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self._outcome, self.through, self._comm, self.serial = (
            outcome,
            through,
            comm,
            comm.size == 1,
        )

    @property
    def ready(self) -> bool:
        return isinstance(self._outcome, Balanced)

    def get(self) -> Balanced:
        if not isinstance(self._outcome, Balanced):
            meet(self._comm, _ALONE)
            self._outcome, self.through = self._outcome(), None
        return self._outcome


@dataclass(frozen=True, kw_only=True)
class Report:
    """Figures about a solution, the same on every rank. Printing it never communicates.

    Attributes:
        min, max: The extremes of `u` over all points of all cells.
        bounds: As given or derived; `None` on an open side.
        limited_vertices: How many vertices the limiter holds at a bound.
        limited_mass: The net amount that the limiter cuts off and does not return to its
            neighbours. It leaves through the Dirichlet boundary, in the units of `boundary_flux`.
        outer_iterations: Passes through step 1 and step 2.
        inner_iterations: Newton or Richardson steps in all passes.
        nonlinear_iterations: Linearisations of the nonlinear source.
        linear_iterations: Krylov iterations on the P1 and the DG0 block.
        gamma: The penalty parameter, as given or chosen.
        lumped: Whether `lumping` was on.
        monotone_share: The share of finite volumes in the scheme, as a mean over the cells.
        fell_back_to_lu: Whether a default linear solver has failed, in this solve or an earlier one
            of the same solver, and given way to LU with pivoting.
    """

    min: float
    max: float
    bounds: Bounds
    limited_vertices: int
    limited_mass: float
    outer_iterations: int
    inner_iterations: int
    nonlinear_iterations: int
    linear_iterations: int
    gamma: float
    lumped: bool = False
    monotone_share: float = 0.0
    fell_back_to_lu: bool = False
    balance: InitVar[LazyBalance]

    def __post_init__(self, balance: LazyBalance) -> None:
        # No field, so that the report compares, copies and converts as its figures alone.
        self._balance: float | LazyBalance
        object.__setattr__(self, "_balance", balance.get().error if balance.ready else balance)

    @property
    def conservation_error(self) -> float:
        """The largest cell imbalance over the largest sum of absolute terms in a cell's balance.

        In a time step whose flux is deferred, the first use of this is collective.
        """
        balance = self._balance
        return balance.get().error if isinstance(balance, LazyBalance) else balance

    def __getstate__(self) -> dict[str, object]:
        """A copy never communicates: on several ranks, a balance that is still to come is NaN."""
        balance = self._balance
        unknown = isinstance(balance, LazyBalance) and not (balance.ready or balance.serial)
        return vars(self) | {"_balance": np.nan if unknown else self.conservation_error}

    def __str__(self) -> str:
        a, b = ("none" if bound is None else f"{bound:.6g}" for bound in self.bounds)
        waiting = isinstance(self._balance, LazyBalance) and not self._balance.ready
        balance = "computed with the flux" if waiting else f"{self.conservation_error:.1e}"
        nonlinear = f"{self.nonlinear_iterations} nonlinear, " if self.nonlinear_iterations else ""
        return (
            f"min, max            {self.min:.6g}, {self.max:.6g}\n"
            f"bounds              {a}, {b}\n"
            f"conservation error  {balance}\n"
            f"limiter             {self.limited_vertices} vertices, mass {self.limited_mass:.3g}\n"
            f"iterations          {self.outer_iterations} outer, {nonlinear}"
            f"{self.inner_iterations} inner, {self.linear_iterations} linear"
            f"{', after a fall-back to LU' * self.fell_back_to_lu}\n"
            f"gamma               {self.gamma:.3g}"
        )


class Solution:
    """A bounded, conservative solution. Solvers make it; later solves never change it.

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
        t: float | None = None,
    ) -> None:
        self._grid, self._u1, self._u0, self._balance = grid, u1, u0, balance
        grid.spaces.complete()
        self.report, self.t, self._since = report, t, t
        self._flux = flux_function(grid, balance.get().facet_flux) if balance.ready else None

    @cached_property
    def u(self) -> fem.Function:
        """The bounded solution `continuous + constant`, in DG1.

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
        facets, through = probes.boundary_facets(self._grid, where), self._balance.through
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

    def write(self, path: str | PathLike[str]) -> None:
        """Write `u`, its two parts and the flux for ParaView, as `.pvd` or `.bp`. Collective."""
        names = ("u", "continuous", "constant", "flux")
        write_fields(path, {name: getattr(self, name) for name in names}, self.t or 0.0)

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw `u` with matplotlib, in the format of the suffix; in 3D, on a cut. Collective."""
        plot_field(path, self.u, self.report.bounds)


class SystemSolution(Mapping[Unknown | str, Solution]):
    """The `Solution` of each unknown of a `System`, by that unknown or by its name.

    Attributes:
        t: The time reached, or `None` for a steady solution.
    """

    def __init__(self, unknowns: tuple[Unknown, ...], solutions: Sequence[Solution]) -> None:
        self._unknowns, self._solutions, self.t = unknowns, solutions, solutions[0].t

    def __getitem__(self, unknown: Unknown | str) -> Solution:
        return self._solutions[position(self._unknowns, unknown, "result")]

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self._unknowns)

    def __len__(self) -> int:
        return len(self._unknowns)

    def write(self, path: str | PathLike[str]) -> None:
        """Write each unknown and its flux for ParaView, as `.pvd` or `.bp`. Collective."""
        write_fields(path, fields_of(self, flux=True), self.t or 0.0)
