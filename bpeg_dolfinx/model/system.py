"""Several problems whose data holds each other's unknowns."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
from dolfinx.mesh import Mesh

from bpeg_dolfinx.errors import warn
from bpeg_dolfinx.model.conditions import select_facets
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.fixed import FixedArguments
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.model.tank import Tank
from bpeg_dolfinx.model.unknown import Unknown
from bpeg_dolfinx.parallel.collective import Indices, anywhere, together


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
        if not self.problems:
            raise ValueError("a System needs at least one Problem or Tank")
        tanks = [member for member in self.problems if isinstance(member, Tank)]
        with together(self.mesh.comm):
            for k in range(len(self.problems)):
                self._check(k)
            for problem in self._fields:
                problem._terms.check_unknowns(problem._terms.as_now(self.mesh).data, self.unknowns)
                problem._terms.check_walls([field._terms.unknown for field in self._fields])
            for datum in (datum for tank in tanks for datum in tank._data):
                check_only_tanks(datum, tanks)
        self._walls = [self._walls_of(tank) for tank in tanks]
        self._check_shared_walls(tanks)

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
        return self._fields[0].mesh if self._fields else self.unknowns[0].mesh

    def _check(self, k: int) -> None:
        member, unknown, earlier = self.problems[k], self.unknowns[k], self.unknowns[:k]
        first = self.problems.index(self._fields[0]) if self._fields else 0
        pair = f"problems[{first}] and problems[{k}] of the System"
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

    def _check_shared_walls(self, tanks: Sequence[Tank]) -> None:
        """Each tank gets all that passes its walls. A constraint only reads it."""
        holding = [
            pair for pair in zip(tanks, self._walls, strict=True) if not pair[0]._data[0].absent
        ]
        for (first, ours), (second, theirs) in combinations(holding, 2):
            for k in sorted(ours.keys() & theirs.keys()):
                if anywhere(self.mesh.comm, np.isin(ours[k], theirs[k])):
                    name = self._fields[k]._terms.unknown.name
                    warn(
                        f"The tanks {first.unknown.name!r} and {second.unknown.name!r} share a "
                        f"wall of {name!r}. Each gets all that passes it, which makes mass. Give "
                        "each its own facets; for a tank that only counts, write "
                        f"source={name}.through(where)",
                        UserWarning,
                    )


def check_only_tanks(datum: Datum, tanks: Sequence[Tank]) -> None:
    """Refuse a tank's datum that holds the unknown of a problem."""
    for unknown in (u for u in datum.unknowns if u not in [tank.unknown for tank in tanks]):
        raise ValueError(
            f"{datum.name} holds {unknown.name!r}, which is no tank's. For one number from a "
            "problem's unknown, see total and Unknown.through"
        )


class NotInSystemError(KeyError, ValueError):
    """A key that is none of a system's unknowns."""

    __str__ = ValueError.__str__


def position(unknowns: tuple[Unknown, ...], key: object, name: str) -> int:
    """Where an unknown, given as itself, by its name or as its tank, stands among the others."""
    key = key.unknown if isinstance(key, Tank) else key
    for k, unknown in enumerate(unknowns):
        if key is unknown or (isinstance(key, str) and key == unknown.name):
            return k
    raise NotInSystemError(
        f"{name}: {str(key)!r} is not an unknown of this System, which has "
        + ", ".join(repr(unknown.name) for unknown in unknowns)
    )
