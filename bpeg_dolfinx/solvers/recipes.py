"""Our default PETSc options, and how they are chosen."""

from petsc4py import PETSc

Recipe = dict[str, object]

_JACOBI_STIFFNESS = 300.0
"""Up to this condition number, CG with Jacobi is done before multigrid is set up."""

_CG: Recipe = {"ksp_type": "cg", "ksp_max_it": 2000}
_GMRES: Recipe = {"ksp_type": "gmres", "ksp_gmres_restart": 50, "ksp_max_it": 2000}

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

# With convection MUMPS pivots, and then needs more room than its analysis foresaw.
DIRECT: Recipe = {"ksp_type": "preonly", "pc_type": "lu", "mat_mumps_icntl_14": 200}
for _package in ("superlu_dist", "mumps"):
    if PETSc.Sys.hasExternalPackage(_package):
        DIRECT["pc_factor_mat_solver_type"] = _package


def _multigrid(contrast: float) -> Recipe:
    # Aggregates must not reach across large jumps; filtering for that costs set-up time.
    return _MULTIGRID | {"pc_gamg_threshold": 0.01 if contrast > 100 else -1}


def for_p1(stiffness: float, contrast: float, peclet: float | None) -> Recipe:
    """For the P1 block; `peclet` is the largest cell Peclet number, if there is a velocity."""
    if peclet is None:
        if stiffness <= _JACOBI_STIFFNESS:
            return _CG | {"pc_type": "jacobi"}
        return _CG | _multigrid(contrast)
    if stiffness <= _JACOBI_STIFFNESS or peclet > 1:
        return _GMRES | _ILU
    return _GMRES | _multigrid(contrast)


def for_dg0(contrast: float, symmetric: bool) -> Recipe:
    """For the DG0 block, whose residual is the cell imbalance itself."""
    krylov = _CG if symmetric else _GMRES
    return krylov | _multigrid(contrast) | {"ksp_norm_type": "unpreconditioned"}


def with_exact_product(recipe: Recipe) -> Recipe:
    """For a matrix that is only a preconditioner, so that even a direct solver has to iterate."""
    krylov = _GMRES | {"ksp_max_it": 200} if recipe["ksp_type"] == "preonly" else {}
    return recipe | krylov | {"pc_use_amat": False}


def around_users_choice(recipe: Recipe, given: Recipe) -> Recipe:
    """What remains of a recipe when the user has chosen the preconditioner."""
    if given["pc_type"] in ("lu", "cholesky"):
        cholesky = given["pc_type"] == "cholesky"
        return {k: v for k, v in DIRECT.items() if not (cholesky and v == "superlu_dist")}
    return {"ksp_type": "gmres" if recipe["ksp_type"] == "preonly" else recipe["ksp_type"]}
