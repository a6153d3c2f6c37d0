"""One reusable PETSc KSP, with our defaults under the user's options."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.parallel import Floats, max_norm
from bpeg_dolfinx.solvers import recipes
from bpeg_dolfinx.solvers.monitor import Monitor
from bpeg_dolfinx.solvers.options import Options
from bpeg_dolfinx.solvers.recipes import Recipe

_BLOCKS = ("p1_", "dg0_", "coupled_")
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
_DIRECT_REDUCTION = 1e-11
"""What a solver that computes no residual norm is taken to achieve."""


FRAGILE_CONDITION = 1e11
"""Beyond this condition number, the round-off of a matrix's entries changes its solution."""

DIAGONAL_BOOST = 1e-14
"""Raising the diagonal by this fraction keeps such a matrix definite, as a preconditioner."""


class _Shell:
    """A function as the context of a PETSc matrix."""

    def __init__(self) -> None:
        self.product: Callable[[Floats], Floats] = np.copy

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.product(x.array_r.copy())


class LinearSolver:
    """The KSP of one block. Every method is collective.

    Options come, strongest first, from PETSc's database (the command line), from
    `petsc_options`, and from our recipe. In the first two, a name that starts with the block
    (`p1_ksp_type`) beats one that does not (`ksp_type`). Ours are in the database only while the
    KSP is at work, so nothing is left for the next solver to inherit.
    """

    def __init__(self, comm: MPI.Comm, block: str, options: Options, monitor: Monitor) -> None:
        self._comm, self._block, self._monitor = comm, block, monitor
        prefix = "bpeg_" if options.petsc_options_prefix is None else options.petsc_options_prefix
        self._prefix = f"{prefix}{block}_"
        database = {
            name.removeprefix(prefix): value
            for name, value in PETSc.Options().getAll().items()
            if name.startswith(prefix)
        }
        self._given = _for_block(block, options.petsc_options or {}) | _for_block(block, database)
        self._recipe: Recipe = {}
        self._settings: Recipe = {}
        self._rescued = False
        self._shell = _Shell()
        self._exact: Callable[[Floats], Floats] | None = None
        self.ksp = PETSc.KSP().create(comm)
        self._vectors: tuple[PETSc.Vec, ...] = ()

    @property
    def customised(self) -> bool:
        """Whether the user chose the method or its limits, which we then never overrule."""
        return not all(
            word in ("view", "monitor", "converged")
            for word in (name.removeprefix("ksp_").split("_")[0] for name in self._given)
        )

    def set_matrix(
        self,
        matrix: PETSc.Mat,
        recipe: Recipe,
        *,
        similar: bool,
        exact: Callable[[Floats], Floats] | None = None,
    ) -> None:
        """Use this matrix from now on.

        Args:
            matrix: Should have entries of order 1, since PETSc's pivot thresholds are absolute.
            recipe: Our default options for it.
            similar: It is the previous matrix with new values, for which multigrid can keep
                its coarse spaces.
            exact: The product with a fragile matrix, computed from differences. The Krylov
                method then uses this, and the assembled matrix only preconditions.
        """
        if self._rescued:
            recipe = recipes.DIRECT
        elif "pc_type" in self._given:
            recipe = recipes.around_users_choice(recipe, self._given)
        self._exact = exact
        if exact is not None:
            self._shell.product = exact
            recipe = recipes.with_exact_product(recipe)
        if similar and recipe == self._recipe:
            return
        if self._recipe:
            self.ksp.destroy()
            self.ksp = PETSc.KSP().create(self._comm)
        self._recipe, self._settings = recipe, recipe | self._given
        self._vectors = matrix.createVecs()
        self.ksp.setOptionsPrefix(self._prefix)
        if exact is None:
            self.ksp.setOperators(matrix)
        else:
            shell = PETSc.Mat().createPython(matrix.getSizes(), self._shell, comm=self._comm)
            shell.setUp()
            self.ksp.setOperators(shell, matrix)
            shell.destroy()
        with self._options_in_place():
            try:
                self.ksp.setFromOptions()
            except PETSc.Error as error:
                self._recipe = {"failed": True}
                raise ValueError(
                    f"PETSc refuses the petsc_options {self._given}: {error}"
                ) from None

    def solve(self, rhs: Floats, rtol: float, *, rescue: bool = True) -> tuple[Floats, float]:
        """The solution from a zero guess, and the factor by which the residual fell."""
        size = max_norm(self._comm, rhs)
        if size == 0:
            return np.zeros_like(rhs), 0.0
        if size == np.inf:
            raise ConvergenceError(
                f"The {self._block} equations overflowed; check the data's sizes"
            )
        x, b = self._vectors
        np.divide(rhs, size, out=b.array)
        if "ksp_rtol" not in self._given:
            self.ksp.setTolerances(rtol=rtol)
        self.ksp.setConvergenceHistory(self.ksp.max_it + 2, reset=True)
        with self._options_in_place():
            try:
                self.ksp.solve(b, x)
                reason = self.ksp.getConvergedReason()
                failure = _REASONS[reason] if reason < 0 else None
            except PETSc.Error as error:
                failure = str(error)
        self._monitor.counts["linear"] += self.ksp.getIterationNumber()
        history = self.ksp.getConvergenceHistory()
        if failure is None and max_norm(self._comm, x.array_r) == np.inf:
            failure = "its result is not finite"
        if failure is not None:
            if rescue and self.rescue():
                return self.solve(rhs, rtol)
            raise ConvergenceError(
                f"The linear solver for the {self._block} block ({self.ksp.getType()} with "
                f"{self.ksp.getPC().getType()}) failed: {failure}. Check that the problem is well "
                'posed, or try other petsc_options, such as {"pc_type": "lu"}',
                history,
            )
        measured = len(history) > 1 and history[0] > 0
        reduction = history[-1] / history[0] if measured else 0.0
        if self.ksp.getIterationNumber() == 0:
            reduction = 1.0
        return x.array_r * size, max(float(reduction), min(rtol, _DIRECT_REDUCTION))

    def rescue(self) -> bool:
        """Change to a direct solver for good, unless that is tried or not ours to decide."""
        if self.customised or self._recipe.get("pc_type") == "lu":
            return False
        self._rescued = True
        self._monitor("direct", 1.0)
        shell, matrix = self.ksp.getOperators()
        self.set_matrix(matrix, recipes.DIRECT, similar=False, exact=self._exact)
        shell.destroy()
        matrix.destroy()
        return True

    @contextmanager
    def _options_in_place(self) -> Iterator[None]:
        database = PETSc.Options(self._prefix)
        ours = [name for name in self._settings if not database.hasName(name)]
        try:
            for name in ours:
                database[name] = self._settings[name]
            yield
        finally:
            for name in ours:
                del database[name]


def _for_block(block: str, options: Mapping[str, object]) -> Recipe:
    named = {str(name).lstrip("-"): value for name, value in options.items()}
    shared = {name: value for name, value in named.items() if not name.startswith(_BLOCKS)}
    own = f"{block}_"
    return shared | {n.removeprefix(own): v for n, v in named.items() if n.startswith(own)}
