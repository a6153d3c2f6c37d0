"""Our default PETSc options, and how they are chosen."""

import math
from collections.abc import Callable

from petsc4py import PETSc

Recipe = dict[str, object]

_JACOBI_STIFFNESS = 300.0
"""Up to this condition number, CG with Jacobi is done before multigrid is set up."""

_ILU_FOURIER = 10.0
"""Up to this Fourier number of a cell, GMRES with ILU is done before multigrid is set up."""

SMALL_CUT = 64
"""With up to this many unknowns on a cut through the mesh, LU is about the fastest. That is every
mesh in 1D, 4,096 vertices in 2D and 512 in 3D, and fewer for a system."""

CONVECTIVE = 0.4
"""The skewness of a cell Peclet number of about 1."""

_RESTART = 50

COMMON: Recipe = {"ksp_max_it": 2000, "ksp_gmres_restart": _RESTART, "pc_use_amat": False}

_CG: Recipe = {"ksp_type": "cg"}
_GMRES: Recipe = {"ksp_type": "gmres"}

_MULTIGRID: Recipe = {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    # MIS-2 coarsening would be a little faster, but in parallel it can loop for ever.
    "pc_gamg_aggressive_square_graph": True,
    "pc_gamg_coarse_eq_limit": 200,
    # These Laplacians have a known spectrum, so it need not be estimated on every level.
    "pc_gamg_eigenvalues": "0.05,1.7",
    # Gauss-Seidel needs no eigenvalue estimates, which would be redone for every new matrix.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "ksp_max_it": 300,
}

_ILU: Recipe = {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}

# Exact for the patches within a rank. Their fill stays within each patch, in any ordering.
PATCHES: Recipe = _CG | {
    "pc_type": "bjacobi",
    "sub_pc_type": "cholesky",
    "sub_pc_factor_mat_ordering_type": "natural",
    "sub_pc_factor_zeropivot": 0,
}

INNER_PATCHES: Recipe = PATCHES | {"ksp_type": "preonly"}

# With convection MUMPS pivots, and then needs more room than its analysis foresaw.
DIRECT: Recipe = {"ksp_type": "preonly", "pc_type": "lu", "mat_mumps_icntl_14": 200}
DIRECT["ksp_max_it"] = 2 * _RESTART
for _package in ("superlu_dist", "mumps"):
    if PETSc.Sys.hasExternalPackage(_package):
        DIRECT["pc_factor_mat_solver_type"] = _package

# PETSc's own LU, for one rank, does not pivot. It has a tenth of MUMPS's overhead.
SMALL: Recipe = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": 0}
SMALL["ksp_max_it"] = 2 * _RESTART


def _multigrid(contrast: float) -> Recipe:
    # Aggregates must not reach across large jumps; filtering for that costs set-up time.
    return _MULTIGRID | {"pc_gamg_threshold": 0.01 if contrast > 100 else -1}


def for_small(ranks: int) -> Recipe:
    return SMALL if ranks == 1 else DIRECT


def for_p1(stiffness: float, contrast: float, skewness: float) -> Recipe:
    """For the P1 block."""
    if skewness == 0:
        mild = stiffness <= _JACOBI_STIFFNESS
        return _CG | ({"pc_type": "jacobi"} if mild else _multigrid(contrast))
    if stiffness <= _JACOBI_STIFFNESS or skewness > CONVECTIVE:
        return _GMRES | _ILU
    return _GMRES | _multigrid(contrast)


def along_fibres(cells_across: float, anisotropy: float) -> Recipe | None:
    """For one rank in 2D. ILU follows the direction that conducts, which GAMG's aggregates miss.

    It wins while the mesh, once stretched to make the diffusion isotropic, is `SMALL_CUT` wide.
    """
    if cells_across > SMALL_CUT * anisotropy**0.5:
        return None
    return _GMRES | _ILU | {"sub_pc_factor_levels": 4, "sub_pc_factor_mat_ordering_type": "rcm"}


def for_coupled(fourier: float, skewness: Callable[[], float], *, interfaces: bool) -> Recipe:
    """For the P1 blocks of several unknowns, given the largest diffusion over storage on a cell.

    Both keep each vertex's unknowns together, which a split into fields would not. Fast reactions
    then cost no iterations. ILU also moves the two sides of one of the `interfaces` together.
    """
    if fourier <= _ILU_FOURIER or skewness() > CONVECTIVE:
        return _GMRES | _ILU | {"sub_pc_factor_levels": int(interfaces)}
    smoother = {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": "ilu"}
    return _GMRES | _multigrid(math.inf) | smoother


def for_dg0(contrast: float, symmetric: bool) -> Recipe:
    """For the DG0 block, whose residual is the cell imbalance itself."""
    krylov = _CG if symmetric else _GMRES
    return krylov | _multigrid(contrast) | {"ksp_norm_type": "unpreconditioned"}


def on_one_rank(recipe: Recipe) -> Recipe:
    """There is nothing to overlap, and ASM would copy the matrix."""
    return recipe | {"pc_type": "bjacobi"} if recipe.get("pc_type") == "asm" else recipe


def around_users_choice(recipe: Recipe, given: Recipe) -> Recipe:
    """What remains of a recipe when the user has chosen the preconditioner."""
    if given["pc_type"] in ("lu", "cholesky"):
        cholesky = given["pc_type"] == "cholesky"
        return {k: v for k, v in DIRECT.items() if not (cholesky and v == "superlu_dist")}
    return {"ksp_type": "gmres" if recipe["ksp_type"] == "preonly" else recipe["ksp_type"]}
