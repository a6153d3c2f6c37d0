"""What the keywords of an Abaqus deck define: parts, their instances, sets and surfaces.

Labels and names count within one part, instance or assembly, so each of those is a `Scope`.
"""

import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.reading.formats import abaqus_text
from bpeg_dolfinx.io.reading.formats.abaqus_text import ElementType

NODES, ELEMENTS, SURFACE = b"NSET", b"ELSET", b"SURFACE"

# These make or move nodes and elements, so skipping them would give another mesh.
_UNSUPPORTED = (b"NGEN", b"NFILL", b"NCOPY", b"NMAP", b"ELGEN", b"ELCOPY", b"SYSTEM")


@dataclass(frozen=True, eq=False)
class Members:
    """Some nodes or elements.

    Attributes:
        kind: `NODES` or `ELEMENTS`.
        labels: Theirs. A range is never spelled out, as it may be far larger than the mesh.
        scope: Where they are; `None` is wherever the set that holds them is.
        face: In a surface, which face of the elements.
    """

    kind: bytes
    labels: NDArray | range
    scope: "Scope | None" = None
    face: bytes = b""

    def among(self, labels: NDArray) -> NDArray:
        """Which of these labels are members."""
        if isinstance(known := self.labels, range):
            inside = (labels >= known.start) & (labels < known.stop)
            return inside & ((labels - known.start) % known.step == 0)
        return np.isin(labels, known, kind="sort")


@dataclass(eq=False)
class Scope:
    """Names are not case-sensitive: a set has an upper-case key, and keeps its first spelling."""

    name: bytes
    nodes: list[NDArray] = field(default_factory=list)
    elements: list[tuple[ElementType, NDArray]] = field(default_factory=list)
    sets: dict[tuple[bytes, bytes], tuple[bytes, list[Members]]] = field(default_factory=dict)
    placement: NDArray = field(default_factory=lambda: np.zeros((0, 7)))

    def extend(self, kind: bytes, name: bytes | None, members: list[Members]) -> None:
        if name:
            listed = self.sets.setdefault((kind, name.upper()), (name, []))[1]
            # A set may list one set many times, or itself.
            listed[:] = {(id(m.labels), m.scope, m.face): m for m in listed + members}.values()


class Deck:
    """The mesh keywords of a file.

    Attributes:
        root: What is outside all parts and instances.
        types: The names of the types of element, and whether they are cells.
    """

    def __init__(self) -> None:
        self.root = self._scope = Scope(b"")
        self._parts: dict[bytes, Scope] = {}
        self._instances: dict[bytes, Scope] = {}
        self.types: dict[str, bool] = {}

    @property
    def instances(self) -> list[Scope]:
        """Those that are placed; in a file without any, the parts."""
        return list((self._instances or self._parts).values())

    def add(self, keyword: bytes, options: dict[bytes, bytes], body: bytes) -> None:
        name = options.get(b"NAME", b"")
        if body and keyword in _UNSUPPORTED:
            raise ValueError(
                f"its *{keyword.decode()} makes or moves nodes or elements, which we do not "
                "follow: list them all under *NODE and *ELEMENT"
            )
        if keyword == b"PART":
            self._scope = self._parts[name.upper()] = Scope(name)
        elif keyword == b"INSTANCE":
            self._scope = self._instances[name.upper()] = self._instance(name, options, body)
        elif keyword in (b"ENDPART", b"ENDINSTANCE"):
            self._scope = self.root
        elif keyword == b"NODE" and body:
            self._add_nodes(options, body)
        elif keyword == b"ELEMENT":
            self._add_elements(options, body)
        elif keyword in (NODES, ELEMENTS):
            self._scope.extend(keyword, options.get(keyword), self._set(keyword, options, body))
        elif keyword == SURFACE:
            self._scope.extend(SURFACE, name, self._surface(options, body))

    def _instance(self, name: bytes, options: dict[bytes, bytes], body: bytes) -> Scope:
        if (part := self._parts.get(options.get(b"PART", b"").upper())) is None:
            raise ValueError(
                f"its instance {name.decode(errors='replace')} has no part in the file"
            )
        sets = {key: (spelling, list(members)) for key, (spelling, members) in part.sets.items()}
        return Scope(name, list(part.nodes), list(part.elements), sets, abaqus_text.reals(body, 7))

    def _add_nodes(self, options: dict[bytes, bytes], body: bytes) -> None:
        if options.get(b"SYSTEM", b"R").upper() != b"R":
            raise ValueError("its nodes are not in Cartesian coordinates, the only ones we read")
        rows = abaqus_text.reals(body, 4)
        self._scope.nodes.append(rows)
        self._scope.extend(NODES, options.get(NODES), [Members(NODES, rows[:, 0].astype(np.int64))])

    def _add_elements(self, options: dict[bytes, bytes], body: bytes) -> None:
        name = options.get(b"TYPE", b"").decode(errors="replace").upper()
        if not body:
            raise ValueError("it is truncated: an *ELEMENT keyword has no data")
        known, labels = abaqus_text.element_type(name), np.zeros(0, dtype=np.int64)
        self.types[name] = known is not None
        if known is not None:
            first, width = body.partition(b"\n")[0].strip(), known.nodes + 1
            values = abaqus_text.integers(body)
            if len(values) % width or (not first.endswith(b",") and first.count(b",") + 1 != width):
                raise ValueError(f"it is truncated, or its {name} elements are mislabelled")
            self._scope.elements.append((known, values.reshape(-1, width)))
            labels = values[::width]
        self._scope.extend(ELEMENTS, options.get(ELEMENTS), [Members(ELEMENTS, labels)])

    def _set(self, kind: bytes, options: dict[bytes, bytes], body: bytes) -> list[Members]:
        scope = self._instances.get(options.get(b"INSTANCE", b"").upper())
        if kind == NODES and ELEMENTS in options:
            return self._named(ELEMENTS, options[ELEMENTS], scope)
        if b"GENERATE" in options:
            rows = abaqus_text.reals(body, 3).astype(np.int64).tolist()
            return [Members(kind, range(a, b + 1, step or 1), scope) for a, b, step in rows]
        if not re.search(rb"[^\s,\d]", body):
            return [Members(kind, abaqus_text.integers(body), scope)]
        words = [word.strip() for word in re.findall(rb'(?:"[^"]*"|[^,\n])+', body)]
        labels = Members(
            kind, np.array([int(w) for w in words if w.isdigit()], dtype=np.int64), scope
        )
        return [
            labels,
            *(m for w in words if w and not w.isdigit() for m in self._named(kind, w, scope)),
        ]

    def _surface(self, options: dict[bytes, bytes], body: bytes) -> list[Members]:
        kind = {b"ELEMENT": ELEMENTS, b"NODE": NODES}.get(options.get(b"TYPE", b"ELEMENT").upper())
        if b"CROP" in options or options.get(b"COMBINE", b"UNION").upper() != b"UNION":
            kind = None
        members = []
        for line in body.splitlines() if kind else ():
            words = [
                word.strip() for word in re.findall(rb'(?:"[^"]*"|[^,])+', line) if word.strip()
            ]
            if b"COMBINE" in options:
                members += [m for word in words for m in self._named(SURFACE, word, None)]
            elif words and kind:
                face = b"".join(words[1:2]).upper() or b"FREE"
                found = self._named(kind, words[0], None)
                members += [Members(kind, m.labels, m.scope, face) for m in found]
        return members

    def _named(self, kind: bytes, word: bytes, scope: Scope | None) -> list[Members]:
        """A label or an earlier set, perhaps after the name of its instance."""
        key = word.replace(b'"', b"").strip().upper()
        places = [(scope, key)] + [
            (instance, key.rpartition(name + b".")[2])
            for name, instance in self._instances.items()
            if key.startswith(name + b".") or b"." + name + b"." in key
        ]
        places += [(instance, key) for instance in self.instances if len(self.instances) == 1]
        for where, rest in places:
            if rest.isdigit():
                return [Members(kind, np.array([int(rest)]), where)]
            if found := (where or self._scope).sets.get((kind, rest)):
                return [Members(m.kind, m.labels, m.scope or where, m.face) for m in found[1]]
        raise ValueError(f"it uses the undefined set {word.decode(errors='replace')}")
