"""The PETSc options that the user gave: whom they are for, and whether PETSc knows them."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

from petsc4py import PETSc

from bpeg_dolfinx.linear.recipes import Recipe
from bpeg_dolfinx.model.options import Options

_BLOCKS = ("p1_", "dg0_", "patch_", "coupled_")
_NESTED = {"mg_": ("gamg", "mg", "hmg", "ml"), "sub_": ("asm", "gasm", "bjacobi")}
_OTHERS = ("mat_", "fieldsplit_", "redundant_", "telescope_", "hmg_", "pc_factor_mat_", "vec_")
_FACTOR = ("lu", "ilu", "cholesky", "icc")
_UNPROBED = re.compile(r"pc_fieldsplit_(\d+_fields|default)|pc_hypre_boomeramg_smooth_type")
"""The first two are read only in a set-up. With the last, freeing a KSP without one crashes."""


def prefix_of(options: Options) -> str:
    return "bpeg_" if options.petsc_options_prefix is None else options.petsc_options_prefix


def given_for(block: str, options: Options) -> Recipe:
    """From `petsc_options`, and over them from PETSc's database (the command line).

    In both, a name that starts with the block (`p1_ksp_type`) beats one that does not.
    """
    prefix = prefix_of(options)
    every = PETSc.Options().getAll().items()
    database = {name.removeprefix(prefix): v for name, v in every if name.startswith(prefix)}
    in_code = options.petsc_options or {}
    by_block = [_for_block(b[:-1], in_code) | _for_block(b[:-1], database) for b in _BLOCKS]
    # With an empty prefix the database holds everybody's options, not only ours.
    for name in _for_block(block, in_code) | (_for_block(block, database) if prefix else {}):
        # A name for all blocks may belong to a type that only one of them was given.
        if not any(_known(name, settings) for settings in by_block if name in settings):
            raise ValueError(
                f"petsc_options: PETSc has no option {name!r} for a linear solver. Check its "
                "spelling, and that any subtype it needs, such as a pc_fieldsplit_type, is set; "
                f"a name may start with one of {', '.join(_BLOCKS)}"
            )
    return by_block[_BLOCKS.index(f"{block}_")]


def only_watches(name: str) -> bool:
    """Whether an option shows what the solver does, without changing it."""
    return name.removeprefix("ksp_").split("_")[0] in ("view", "monitor", "converged")


def read(prefix: str, names: Iterable[str]) -> set[str]:
    """Those of the options now in the database that PETSc has asked for."""
    return {name for name in names if PETSc.Options().used(prefix + name)}


def overlooked(unread: set[str], pc_type: str) -> list[str]:
    """Those of the unread options that are for the inner solvers of this very preconditioner."""
    families = tuple(start for start, types in _NESTED.items() if pc_type in types)
    return sorted(name for name in unread if name.startswith(families))


@contextmanager
def in_place(prefix: str, settings: Recipe) -> Iterator[None]:
    """Put options into the database for a while, so that no later solver inherits them."""
    database = PETSc.Options(prefix)
    # Asking for a single name would count as using it.
    present = PETSc.Options().getAll()
    ours = [name for name in settings if prefix + name not in present]
    try:
        for name in ours:
            database[name] = settings[name]
        yield
    finally:
        for name in ours:
            del database[name]


def _for_block(block: str, options: Mapping[str, object]) -> Recipe:
    named = {str(name).lstrip("-"): value for name, value in options.items()}
    shared = {name: value for name, value in named.items() if not name.startswith(_BLOCKS)}
    # The patches are a thousand tiny direct solves, which what suits the blocks would only harm.
    prefix, shared = f"{block}_", {} if block == "patch" else shared
    return shared | {n.removeprefix(prefix): v for n, v in named.items() if n.startswith(prefix)}


def _known(name: str, settings: Recipe) -> bool:
    """Whether a KSP reads this one of a block's settings, or we cannot tell before a solve.

    The KSP is of the type that the name is for, or else of the type in the settings.
    """
    kind, _, rest = name.partition("_")
    nested = "_ksp_" in name or "_pc_" in name
    if name.startswith((*_NESTED, *_OTHERS)) or _UNPROBED.fullmatch(name):
        return True
    if kind in ("ksp", "pc") and (nested or rest == "type" or only_watches(name)):
        return True
    family = rest.split("_")[0]
    types = vars(PETSc.KSP.Type if kind == "ksp" else PETSc.PC.Type).values()
    meant = _FACTOR if family == "factor" else [family] if family in types else []
    choices: list[Recipe] = [{f"{kind}_type": choice} for choice in meant] or [{}]
    # Alone, an error is about the missing value, or about a type that this PETSc lacks.
    if any(_reads(name, choice | {name: None}, on_error=True) for choice in choices):
        return True
    # Any of the others may unlock it, as a subtype does. Viewers are left out: they open files.
    others = (n for n in settings if not only_watches(n) and not _UNPROBED.fullmatch(n))
    related = {other: settings[other] for other in others if other.startswith(kind)}
    return any(_reads(name, related | choice, on_error=False) for choice in [*choices, {}])


def _reads(name: str, settings: Recipe, *, on_error: bool) -> bool:
    """Whether a new KSP with these settings reads `name`; `on_error` if it fails before that."""
    prefix, ksp = "bpeg_spelling_", PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOptionsPrefix(prefix)
    try:
        with in_place(prefix, settings):
            with suppress(PETSc.Error):
                ksp.setFromOptions()
                return bool(read(prefix, [name]))
            return on_error or bool(read(prefix, [name]))
    finally:
        ksp.destroy()
