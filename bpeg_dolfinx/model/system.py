"""Several problems whose data holds each other's unknowns."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dolfinx.mesh import Mesh

from bpeg_dolfinx.errors import ConvergenceError
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import together


class System:
    """Problems on one mesh that are solved together, each for its own `unknown`. Collective.

    Any datum that may hold its own problem's unknown may hold the others' too.

    Attributes:
        problems, unknowns: In the order given.
    """

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems) if isinstance(problems, Iterable) else (problems,)
        for problem in self.problems:
            if not isinstance(problem, Problem):
                raise TypeError(f"a System takes a list of Problems, not {type(problem).__name__}")
        if not self.problems:
            raise ValueError("a System needs at least one Problem")
        self.unknowns = tuple(problem._terms.unknown for problem in self.problems)
        with together(self.mesh.comm):
            for k in range(len(self.problems)):
                self._check(k)
            for problem in self.problems:
                problem._terms.check_unknowns(problem._terms.data(self.mesh), self.unknowns)

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self.problems[0].mesh

    def _check(self, k: int) -> None:
        problem, unknown, earlier = self.problems[k], self.unknowns[k], self.unknowns[:k]
        if problem.mesh._cpp_object is not self.mesh._cpp_object:
            raise ValueError(f"problems[0] and problems[{k}] of the System have different meshes")
        if problem._terms.radial != self.problems[0]._terms.radial:
            raise ValueError(
                f"problems[0] and problems[{k}] of the System have different coordinates"
            )
        if unknown in earlier:
            raise ValueError(f"the System has two problems for the unknown {unknown.name!r}")
        if unknown.name in [other.name for other in earlier]:
            raise ValueError(
                f"the System has two unknowns with the name {unknown.name!r}. Give each problem "
                "an unknown=Unknown(mesh, name) of its own"
            )


class Members:
    """The problems of a `Problem` or a `System`, so that the solvers can treat both alike."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Problem | System):
            raise TypeError(
                f"problem must be a bpeg_dolfinx.Problem or System, not {type(given).__name__}"
            )
        self.is_system, self.mesh = isinstance(given, System), given.mesh
        self.problems = given.problems if isinstance(given, System) else (given,)
        self.unknowns = tuple(problem._terms.unknown for problem in self.problems)

    def each(self, name: str, given: Any, default: Any = None) -> list[Any]:
        """An argument's value for each unknown. That of a system is a dictionary."""
        if not self.is_system:
            return [given]
        if given is None or (isinstance(given, float | int) and given == default):
            return [default] * len(self.unknowns)
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{name} must be a dictionary by Unknown for a System, not {type(given).__name__}"
            )
        found = {position(self.unknowns, key, name): value for key, value in given.items()}
        if len(found) < len(given):
            raise ValueError(f"{name} has two entries for one unknown")
        return [found.get(k, default) for k in range(len(self.unknowns))]

    @contextmanager
    def naming(self, k: int) -> Iterator[None]:
        """Let the block's errors say which problem of a system they are about."""
        try:
            yield
        except (ValueError, TypeError, ConvergenceError) as error:
            if self.is_system:
                error.args = (f"In the problem for {self.unknowns[k].name!r}: {error}",)
            raise


class NotInSystemError(KeyError, ValueError):
    """A key that is none of a system's unknowns."""

    __str__ = ValueError.__str__


def position(unknowns: tuple[Unknown, ...], key: object, name: str) -> int:
    """Where an unknown, given as itself or by its name, stands among the others."""
    for k, unknown in enumerate(unknowns):
        if key is unknown or (isinstance(key, str) and key == unknown.name):
            return k
    raise NotInSystemError(
        f"{name}: {str(key)!r} is not an unknown of this System, which has "
        + ", ".join(repr(unknown.name) for unknown in unknowns)
    )
