"""`A11`, the P1 block of one or more unknowns, and what its solvers need to know about it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from bpeg_dolfinx.linear import recipes
from bpeg_dolfinx.linear.ksp import FRAGILE_CONDITION
from bpeg_dolfinx.parallel.collective import (
    Floats,
    Indices,
    Mask,
    anywhere,
    largest,
    max_norm,
    row_maxima,
)
from bpeg_dolfinx.topology.grid import Grid

_SYMMETRIC = 1e-13
"""A skewness below this is round-off."""

DIFFUSIVE = 30.0
"""Above this stiffness a change reaches far, and a region that is wrongly caught at a limit takes
many iterations to let go."""

_DIFFUSIVE_ROW = 1e3
"""Only the rows whose diagonal is this many times their sum lose digits."""


@dataclass(frozen=True)
class InterfaceInfo:
    """What the solvers need to know of a grid with cuts.

    Attributes:
        grids, vertices, tied: Each unknown's grid, its vertices on interfaces, and those of them
            that are in equilibrium.
        partition: Gives a vector that is about at rest at the interfaces, as 1 is without them.
    """

    grids: Sequence[Grid]
    vertices: Mask
    tied: Mask
    partition: Callable[[], Floats]


@dataclass(frozen=True, eq=False)
class P1Matrix:
    """A matrix on all vertices, Dirichlet ones too, in physical units. All of it is collective.

    Vectors are `(unknowns, owned vertices)`, and one value for each unknown is `(unknowns, 1)`.

    Attributes:
        petsc, vectors: The entries, until their `Blocks` are filled again, and two work vectors.
        diagonal: The size of each row in its own unknown's block: a scale, not a pivot.
        row_sums: Those of that block, from their own integrals.
        sizes: Of the unknowns; only their ratios matter.
        exact: The product of an unknown's own block with a vector, from its differences.
        scales: Gives each unknown's `Scales`, by which a preconditioner is chosen.
        transport: Gives a matrix with the same transport for every unknown, and no reactions.
    """

    grid: Grid
    petsc: PETSc.Mat
    vectors: tuple[PETSc.Vec, PETSc.Vec]
    diagonal: Floats
    row_sums: Floats
    dirichlet: Mask
    sizes: Floats
    exact: Callable[[int, Floats], Floats]
    scales: Callable[[], Sequence[Any]]
    transport: Callable[[], PETSc.Mat]
    interfaces: InterfaceInfo | None = None

    @cached_property
    def partition(self) -> Floats | float:
        return self.interfaces.partition() if self.interfaces else 1.0

    def untied(self, u: Floats) -> Floats:
        """With one value on both sides of an equilibrium, whose stiff tie then does not show."""
        if self.interfaces is None:
            return u
        each = zip(self.interfaces.grids, u, self.interfaces.tied, strict=True)
        return np.array([grid.mean_of_copies(values, tied) for grid, values, tied in each])

    def multiply(self, u: Floats, *, transpose: bool = False) -> Floats:
        """The product with the assembled entries."""
        x, y = self.vectors
        x.array.reshape(u.T.shape)[:] = u.T
        (self.petsc.multTranspose if transpose else self.petsc.mult)(x, y)
        return y.array_r.reshape(u.T.shape).T.copy()

    def exactly(self, u: Floats) -> Floats:
        """The product, accurate relative to the differences of `u`, whatever its offset."""
        total = np.zeros_like(u)
        for k, only in enumerate(np.eye(len(u))[:, :, None]):
            total += (1 - only) * self.multiply(only * u) if len(u) > 1 else 0.0
            total[k] += self.exact(k, u[k])
        return total

    def apply(self, u: Floats) -> Floats:
        """The cheaper product that is accurate enough."""
        return self.exactly(u) if self.fragile else self.multiply(u)

    def part(self, vertices: Indices, rim: Mask) -> "P1Matrix":
        """One unknown's matrix on some owned vertices, with a Dirichlet rim; not if `fragile`."""
        numbers = (self.petsc.owner_range[0] + vertices).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(numbers, comm=self.grid.comm)
        PETSc.garbage_cleanup(self.grid.comm)
        petsc = self.petsc.createSubMatrix(chosen, chosen)
        return replace(
            self,
            petsc=petsc,
            vectors=petsc.createVecs(),
            diagonal=self.diagonal[:, vertices],
            row_sums=self.row_sums[:, vertices],
            dirichlet=self.dirichlet[:, vertices] | rim,
        )

    def transposed(self) -> "P1Matrix":
        """Its vectors are weights of the equations. It has no product from differences."""
        petsc = self.petsc.transpose(PETSc.Mat())

        def product(k: int, weights: Floats) -> Floats:
            return self.multiply(np.eye(len(self.sizes))[k, :, None] * weights, transpose=True)[k]

        sizes = 1 / self.units if len(self.sizes) > 1 else self.sizes
        return replace(self, petsc=petsc, sizes=sizes, exact=product)

    def norm(self, u: Floats) -> float:
        """The largest value, in units of the `sizes`."""
        return max_norm(self.grid.comm, u if len(u) == 1 else u / self.sizes)

    @cached_property
    def stiffness(self) -> float:
        """The largest diagonal entry over its row sum: about the condition that Jacobi leaves."""
        weakest = -largest(self.grid.comm, (-self.row_sums / self.diagonal)[~self.dirichlet])
        return max(1 / weakest, 0.1) if weakest > 0 else np.inf

    @cached_property
    def condition(self) -> float:
        """A rough upper estimate of the condition number after diagonal scaling."""
        if self.stiffness < _DIFFUSIVE_ROW:
            return self.stiffness
        diffusive = self.diagonal * (_DIFFUSIVE_ROW * self.row_sums < self.diagonal)
        spread = (row_maxima(self.grid.comm, diffusive) / self._extremes[0]).max()
        return min(self.stiffness, max(spread, 1.0) * self.grid.cells_across**2)

    @cached_property
    def fragile(self) -> bool:
        """Whether the round-off of the entries would change the solution."""
        return self.condition > FRAGILE_CONDITION

    @cached_property
    def units(self) -> Floats:
        """What 1 stands for in each equation, if the diagonal is to be centred on 1."""
        return self.sizes * np.sqrt(self._extremes[0]) * np.sqrt(self._extremes[1])

    @cached_property
    def skewness(self) -> float:
        """About the largest asymmetry of a row of a diagonal block, over its diagonal."""
        comm, skewness = self.grid.comm, 0.0
        plain = ~(self.dirichlet | (self.interfaces.vertices if self.interfaces else False))
        for k, only in enumerate(np.eye(len(self.sizes))[:, :, None]):
            only = only if self.interfaces is None else only * plain
            probe = only * np.random.default_rng(comm.rank).random(self.diagonal.shape[1])
            skew = (self.multiply(probe) - self.multiply(probe, transpose=True))[k]
            skewness = max(skewness, max_norm(comm, (skew / self.diagonal[k])[plain[k]]))
        return skewness if skewness > _SYMMETRIC else 0.0

    @property
    def small(self) -> bool:
        """Whether a direct solver suits it best."""
        grid, n = self.grid, len(self.sizes)
        return n * grid.cells_across ** (grid.dim - 1) <= recipes.SMALL_CUT

    @cached_property
    def recipe(self) -> recipes.Recipe:
        """The default options of an iterative solver."""
        coupled, joints = len(self.sizes) > 1, self.interfaces
        if coupled or (joints and anywhere(self.grid.comm, joints.vertices)):
            fourier = max(scale.fourier_number() for scale in self.scales())
            return recipes.for_coupled(fourier, lambda: self.skewness, interfaces=bool(joints))
        contrast = (self._extremes[1] / self._extremes[0]).item()
        recipe, grid = recipes.for_p1(self.stiffness, contrast, self.skewness), self.grid
        if recipe["pc_type"] == "gamg" and grid.dim == 2 and grid.comm.size == 1:
            return recipes.along_fibres(grid.cells_across, self.scales()[0].anisotropy()) or recipe
        return recipe

    @cached_property
    def _extremes(self) -> tuple[Floats, Floats]:
        comm = self.grid.comm
        return 1 / row_maxima(comm, 1 / self.diagonal), row_maxima(comm, self.diagonal)
