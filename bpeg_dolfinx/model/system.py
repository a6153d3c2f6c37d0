"""Several problems whose data holds each other's unknowns."""

from collections.abc import Iterable

from dolfinx.mesh import Mesh

from bpeg_dolfinx.model.conditions import select_facets
from bpeg_dolfinx.model.fixed import FixedArguments
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.tank import Tank
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Indices, together


class System(FixedArguments):
    """Problems on one mesh, and tanks, that are solved together. Making one is collective.

    Each has an `unknown` of its own. Any datum that may hold its own problem's unknown may hold
    the others' too.
    """

    def __init__(self, problems: Iterable[Problem | Tank]) -> None:
        self._problems = tuple(problems) if isinstance(problems, Iterable) else (problems,)
        for member in self.problems:
            if not isinstance(member, Problem | Tank):
                raise TypeError(
                    f"a System takes a list of Problems and Tanks, not {type(member).__name__}"
                )
        self._fields = [member for member in self.problems if isinstance(member, Problem)]
        if not self._fields:
            raise ValueError("a System needs at least one Problem")
        tanks = [member for member in self.problems if isinstance(member, Tank)]
        with together(self.mesh.comm):
            for k in range(len(self.problems)):
                self._check(k)
            for problem in self._fields:
                problem._terms.check_unknowns(problem._terms.as_now(self.mesh).data, self.unknowns)
                problem._terms.check_walls([field._terms.unknown for field in self._fields])
            for datum in (datum for tank in tanks for datum in tank._data):
                for unknown in set(datum.unknowns) - {tank.unknown for tank in tanks}:
                    raise ValueError(f"{datum.name} holds {unknown.name!r}, which is no tank's")
        self._walls = [self._walls_of(tank) for tank in tanks]

    @property
    def problems(self) -> tuple[Problem | Tank, ...]:
        """In the order given."""
        return self._problems

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The unknown of each problem and tank, in that order."""
        return tuple(p.unknown if isinstance(p, Tank) else p._terms.unknown for p in self.problems)

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._fields[0].mesh

    def _check(self, k: int) -> None:
        member, unknown, earlier = self.problems[k], self.unknowns[k], self.unknowns[:k]
        pair = f"problems[{self.problems.index(self._fields[0])}] and problems[{k}] of the System"
        if unknown.mesh._cpp_object is not self.mesh._cpp_object:
            raise ValueError(f"{pair} have different meshes")
        if isinstance(member, Problem) and member._terms.radial != self._fields[0]._terms.radial:
            raise ValueError(f"{pair} have different coordinates")
        if unknown in earlier:
            raise ValueError(f"the System has two problems for the unknown {unknown.name!r}")
        if unknown.name in [other.name for other in earlier]:
            raise ValueError(
                f"the System has two unknowns with the name {unknown.name!r}. Give each problem "
                "an unknown=Unknown(mesh, name) of its own"
            )

    def _walls_of(self, tank: Tank) -> dict[int, Indices]:
        """Their facets, by the problem's number."""
        name, found = f"the walls of the tank {tank.unknown.name!r}", {}
        for key, where in tank._walls.items():
            k = position(tuple(field._terms.unknown for field in self._fields), key, name)
            found[k] = select_facets(self.mesh, where, name, self._fields[k]._terms.present_cells)
        return found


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
