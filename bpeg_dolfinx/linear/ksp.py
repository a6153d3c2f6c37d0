"""One reusable PETSc KSP, with our defaults under the user's options."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.recipes import Recipe
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, max_norm

_BLOCKS = ("p1_", "dg0_", "patch_", "coupled_")
_NEED_SYMMETRY = ("cg", "cr", "minres", "symmlq", "fcg", "pipecg", "groppcg", "chebyshev")
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
_STAGNATED = ("DIVERGED_BREAKDOWN", "DIVERGED_MAX_IT", "DIVERGED_ITS")
_DIRECT_REDUCTION = 1e-11
"""What a solver that computes no residual norm is taken to achieve."""


FRAGILE_CONDITION = 1e11
"""Beyond this condition number, the round-off of a matrix's entries changes its solution."""

DIAGONAL_BOOST = 1e-14
"""Raising the diagonal by this fraction keeps such a matrix definite, as a preconditioner."""


Product = Callable[[Floats], Floats]


class _Shell:
    """A function as the context of a PETSc matrix."""

    product: Product | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.product is not None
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
        self._method = ""
        self._matrices: tuple[PETSc.Mat, ...] = ()
        self.ksp = PETSc.KSP().create(comm)
        self._vectors: tuple[PETSc.Vec, ...] = ()

    @property
    def customised(self) -> bool:
        """Whether the user chose the method or its limits, which we then never overrule."""
        return not all(
            word in ("view", "monitor", "converged")
            for word in (name.removeprefix("ksp_").split("_")[0] for name in self._given)
        )

    def set_matrix(self, matrix: PETSc.Mat, recipe: Recipe, *, similar: bool = False) -> None:
        """Use this matrix from now on.

        Args:
            matrix: Should have entries of order 1, since PETSc's pivot thresholds are absolute.
            recipe: Our default options for it.
            similar: It is the previous matrix with new values, for which multigrid can keep
                its coarse spaces.
        """
        if self._rescued:
            recipe = recipes.DIRECT
        elif "pc_type" in self._given:
            recipe = recipes.around_users_choice(recipe, self._given)
        if similar and recipe == self._recipe:
            return
        self.ksp.destroy()
        self.ksp, self._recipe = PETSc.KSP().create(self._comm), {}
        self._settings = recipes.COMMON | recipe | self._given
        self._vectors = matrix.createVecs()
        shell = PETSc.Mat().createPython(matrix.getSizes(), self._shell, comm=self._comm)
        self._matrices = matrix, shell.setUp()
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(matrix)
        with self._options_in_place():
            try:
                self.ksp.setFromOptions()
            except PETSc.Error as error:
                raise ValueError(
                    f"PETSc refuses the petsc_options {self._given}: {error}"
                ) from None
        self._recipe, self._method = recipe, self.ksp.getType()

    def solve(
        self,
        rhs: Floats,
        rtol: float,
        product: Product | None = None,
        *,
        symmetric: bool = True,
        rescue: bool = True,
    ) -> tuple[Floats, float]:
        """The solution from a zero guess, and the factor by which the residual fell.

        Args:
            rhs, rtol: The right-hand side, and the factor to aim at.
            product: The operator, if the matrix is only to precondition it.
            symmetric: False if that is unsymmetric although the matrix may not be.
            rescue: Change to a direct solver if this one fails.
        """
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
        self.ksp.setConvergenceHistory(min(self.ksp.max_it + 2, 10**5), reset=True)
        with self._options_in_place():
            try:
                self._use(product, symmetric)
                self.ksp.solve(b, x)
                reason = self.ksp.getConvergedReason()
                failure = _REASONS[reason] if reason < 0 else None
            except PETSc.Error as error:
                failure = str(error)
            finally:
                self._shell.product = None
        if self._block != "patch":
            self._monitor.counts["linear"] += self.ksp.getIterationNumber()
        history = self.ksp.getConvergenceHistory()
        if failure in _STAGNATED and self._recipe == recipes.DIRECT and not self.customised:
            # Nothing would do better, and every caller goes on to measure its own residual.
            failure = None
        if failure is None and max_norm(self._comm, x.array_r) == np.inf:
            failure = "its result is not finite"
        if failure is not None:
            if rescue and self.rescue():
                return self.solve(rhs, rtol, product, symmetric=symmetric)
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
        self.set_matrix(self._matrices[0], recipes.DIRECT)
        return True

    def release(self) -> None:
        """Free the matrix and its preconditioner."""
        for petsc_object in (self.ksp, *self._matrices, *self._vectors):
            petsc_object.destroy()
        self._recipe, self._matrices, self._vectors = {}, (), ()

    def _use(self, product: Product | None, symmetric: bool) -> None:
        """Set the operator, with GMRES where the chosen method cannot cope with it."""
        self._shell.product = product
        self.ksp.setOperators(self._matrices[product is not None], self._matrices[0])
        unfit = self._method == "preonly" or (not symmetric and self._method in _NEED_SYMMETRY)
        method = "gmres" if product is not None and unfit else self._method
        if method != self.ksp.getType():
            self.ksp.setType(method)
            self.ksp.setGMRESRestart(recipes.RESTART)
            self.ksp.setNormType(PETSc.KSP.NormType.DEFAULT)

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
    # The patches are a thousand tiny direct solves, which what suits the blocks would only harm.
    own, shared = f"{block}_", {} if block == "patch" else shared
    return shared | {n.removeprefix(own): v for n, v in named.items() if n.startswith(own)}
