"""The figures about a solution, one of which may have to wait for its flux."""

from collections.abc import Callable
from dataclasses import InitVar, dataclass

from mpi4py import MPI

import numpy as np

from bpeg_dolfinx.balance.cells import Balanced
from bpeg_dolfinx.balance.step_two import GAMMA
from bpeg_dolfinx.model.admissible import Bounds
from bpeg_dolfinx.parallel.collective import Indices, meet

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
        self._outcome = outcome
        self.through = through
        self._comm = comm
        self.serial = comm.size == 1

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
        outer_iterations: With a given `gamma`, the alternations between the P1 and the DG0 part.
            Otherwise the solves, each with more finite volumes than the last.
        inner_iterations: Newton or Richardson steps in all of those.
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
    limited_vertices: int = 0
    limited_mass: float = 0.0
    outer_iterations: int = 1
    inner_iterations: int = 0
    nonlinear_iterations: int = 0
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
        lines = {
            "min, max": f"{self.min:.6g}, {self.max:.6g}",
            "bounds": f"{a}, {b}",
            "conservation error": balance,
            "limited vertices": f"{self.limited_vertices}",
            "iterations": f"{self.inner_iterations} of the limiter, {nonlinear}"
            f"{self.linear_iterations} linear{', after a fall-back to LU' * self.fell_back_to_lu}",
        }
        if self.limited_mass:
            lines["mass cut off"] = f"{self.limited_mass:.3g}, which leaves through the boundary"
        if self.gamma != GAMMA:
            lines["gamma"] = f"{self.gamma:.3g}, with {self.outer_iterations} outer iterations"
        return "\n".join(f"{name:<21}{text}" for name, text in lines.items())
