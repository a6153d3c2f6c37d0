"""One reusable PETSc KSP, with our defaults under the user's options."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.errors import ConvergenceError, brief, warn
from bpeg_dolfinx.linear import given_options, recipes
from bpeg_dolfinx.linear.recipes import Recipe
from bpeg_dolfinx.model.options import Options
from bpeg_dolfinx.monitor import Monitor
from bpeg_dolfinx.parallel.collective import Floats, first_failure, max_norm, together

_NEED_SYMMETRY = ("cg", "cr", "minres", "symmlq", "fcg", "pipecg", "groppcg", "chebyshev")
_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
_STAGNATED = ("DIVERGED_BREAKDOWN", "DIVERGED_MAX_IT", "DIVERGED_ITS")
_LONGEST_HISTORY = 5000
_DIRECT_REDUCTION = 1e-11
"""What a solver that computes no residual norm is taken to achieve."""


FRAGILE_CONDITION = 1e11
"""Beyond this condition number, the round-off of a matrix's entries changes its solution."""

DIAGONAL_BOOST = 1e-14
"""Raising the diagonal by this fraction keeps such a matrix definite, as a preconditioner."""


Product = Callable[[Floats], Floats]


class _Shell:
    """A function as the context of a PETSc matrix. What it raises ends the solve, and is kept."""

    product: Product | None = None
    raised: BaseException | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.product is not None
        try:
            y.array[:] = self.product(x.array_r.copy())
        except BaseException as error:
            self.raised = self.raised or error
            y.array[:] = np.nan


class LinearSolver:
    """The KSP of one block, with our recipe under the user's options. All of it is collective.

    Attributes:
        rescued: Whether the recipe has failed, and given way to a direct solver.
    """

    def __init__(self, comm: MPI.Comm, block: str, options: Options, monitor: Monitor) -> None:
        self._comm, self._block, self._monitor = comm, block, monitor
        self._prefix = f"{given_options.prefix_of(options)}{block}_"
        with together(comm):
            self._given = given_options.given_for(block, options)
        self._recipe: Recipe = {}
        self._settings: Recipe = {}
        self.rescued = self._customised = self._checked = False
        self._shell = _Shell()
        self._method = ""
        self._read: set[str] = set()
        self._matrices: tuple[PETSc.Mat, ...] = ()
        self.ksp = PETSc.KSP().create(comm)
        self._vectors: tuple[PETSc.Vec, ...] = ()

    @property
    def has_options(self) -> bool:
        """Whether the user has given any for this block."""
        return bool(self._given)

    @property
    def ours_to_choose(self) -> bool:
        """Whether those, if any, only watch the solver."""
        return all(map(given_options.only_watches, self._given))

    @contextmanager
    def suspected(self) -> Iterator[None]:
        """Let a failure in the block say so if the user's options may be behind it."""
        try:
            yield
        except ConvergenceError as error:
            if self._customised:
                direct = self.ksp.getPC().getType() in ("lu", "cholesky")
                reason = ": ksp_type=preonly solves nothing without a direct pc_type such as lu"
                reason *= self._method == "preonly" and not direct
                advice = f"First, try without the petsc_options {self._given}{reason}"
                error.args = (f"{error}. {advice}",)
            raise

    def set_matrix(self, matrix: PETSc.Mat, recipe: Recipe, *, similar: bool = False) -> bool:
        """Use this matrix from now on, and say whether that needed a new KSP.

        Args:
            matrix: Should have entries of order 1, since PETSc's pivot thresholds are absolute.
            recipe: Our default options for it.
            similar: It is the previous matrix with new values, for which multigrid can keep
                its coarse spaces.
        """
        if self._given.get("pc_type") == "fieldsplit" and matrix.getBlockSize() == 1:
            # That was meant for the unknowns of a system that are solved together.
            self._given, self._prefix = {}, f"{self._prefix}scalar_"
        if self.rescued:
            recipe = recipes.DIRECT
        elif "pc_type" in self._given:
            recipe = recipes.around_users_choice(recipe, self._given)
        elif self._comm.size == 1:
            recipe = recipes.on_one_rank(recipe)
        if similar and recipe == self._recipe:
            return False
        self.ksp.destroy()
        self.ksp, self._recipe = PETSc.KSP().create(self._comm), {}
        self._settings = recipes.COMMON | recipe | self._given
        self._vectors = matrix.createVecs()
        shell = PETSc.Mat().createPython(matrix.getSizes(), self._shell, comm=self._comm)
        self._matrices = matrix, shell.setUp()
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(matrix)
        with given_options.in_place(self._prefix, self._settings):
            try:
                self.ksp.setFromOptions()
                self._read = given_options.read(self._prefix, self._given)
            except PETSc.Error as error:
                raise ValueError(
                    f"PETSc refuses the petsc_options {self._given}: {error}"
                ) from None
        self._recipe, self._method = recipe, self.ksp.getType()
        return True

    @property
    def coarsens(self) -> bool:
        """Whether it is multigrid that keeps its coarse spaces for later values of the matrix."""
        return bool(self._settings.get("pc_gamg_reuse_interpolation"))

    def coarsen(self) -> None:
        """Make them from the present values."""
        with given_options.in_place(self._prefix, self._settings):
            self.ksp.setUp()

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
        if iterates := self._method != "preonly" or product is not None:
            self.ksp.setTolerances(rtol=None if "ksp_rtol" in self._given else rtol)
            self.ksp.setConvergenceHistory(min(self.ksp.max_it + 2, _LONGEST_HISTORY), reset=True)
        failure = self._run(product, symmetric)
        if self._block != "patch":
            self._monitor.counts["linear"] += self.ksp.getIterationNumber()
        history = self.ksp.getConvergenceHistory() if iterates else np.zeros(0)
        if failure in _STAGNATED and self._recipe == recipes.DIRECT and not self._customised:
            # Nothing would do better, and every caller goes on to measure its own residual.
            failure = None
        if failure is None and max_norm(self._comm, x.array_r) == np.inf:
            failure = "its result is not finite"
        if failure is not None:
            if rescue and self.rescue():
                return self.solve(rhs, rtol, product, symmetric=symmetric)
            kind = f"{self.ksp.getType()} with {self.ksp.getPC().getType()}"
            self.set_matrix(self._matrices[0], self._recipe)  # A KSP that has failed stays broken
            raise ConvergenceError(
                f"The linear solver for the {self._block} block ({kind}) failed: {failure}. Check "
                "that the problem is well posed, or try other petsc_options, such as "
                '{"pc_type": "lu"}',
                history,
            )
        measured = len(history) > 1 and history[0] > 0
        reduction = self.ksp.getResidualNorm() / history[0] if measured else 0.0
        if self.ksp.getIterationNumber() == 0:
            reduction = 1.0
        return x.array_r * size, max(float(reduction), min(rtol, _DIRECT_REDUCTION))

    def _run(self, product: Product | None, symmetric: bool) -> str | None:
        """PETSc's solve, and why it failed on any rank."""
        x, b = self._vectors
        # Most preconditioners read options whenever they are set up; PETSc's own LU never does.
        plain = self._recipe is recipes.SMALL and not self._given
        with nullcontext() if plain else given_options.in_place(self._prefix, self._settings):
            self._use(product, symmetric)
            try:
                # Each rank factorises its blocks alone, and so can fail alone.
                stages = self.ksp.setUp, self.ksp.setUpOnBlocks, partial(self.ksp.solve, b, x)
                failure = next(filter(None, map(self._attempt, stages)), None)
            finally:
                self._shell.product = None
            self._note_what_was_read()
        try:
            if self._shell.raised is not None:
                raise self._shell.raised
        finally:
            self._shell.raised = None
        reason = self.ksp.getConvergedReason()
        return failure or (_REASONS[reason] if reason < 0 else None)

    def _attempt(self, stage: Callable[[], object]) -> str | None:
        failure = None
        try:
            stage()
        except PETSc.Error as error:
            failure = brief(error.__cause__ or error)
            if isinstance(error.__cause__, KeyboardInterrupt):
                self._shell.raised = error.__cause__
        return first_failure(self._comm, failure)

    def rescue(self) -> bool:
        """Change to a direct solver for good, unless that is tried or not ours to decide."""
        if self._customised or self._recipe == recipes.DIRECT:
            return False
        self.rescued = True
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
            self.ksp.setGMRESRestart(int(str(self._settings["ksp_gmres_restart"])))
            self.ksp.setNormType(PETSc.KSP.NormType.DEFAULT)

    def _note_what_was_read(self) -> None:
        """A method or a limit that the user chose is never overruled, if PETSc took it up."""
        if not self._given:
            return
        self._read |= given_options.read(self._prefix, self._given)
        self._customised = not all(map(given_options.only_watches, self._read))
        if not self._checked and (unread := self._given.keys() - self._read):
            for name in given_options.overlooked(unread, self.ksp.getPC().getType()):
                warn(f"petsc_options: PETSc did not use {name!r}; check its spelling", UserWarning)
        self._checked = True
