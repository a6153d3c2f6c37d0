"""Abaqus input files.

These are read here: meshio knows none of the heat-transfer elements, keeps only the last *NODE
block, skips surfaces, and can attach an element set to the wrong elements.
"""

import re
from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.reading.formats import abaqus_text, access, shapes
from bpeg_dolfinx.io.reading.formats.abaqus_deck import (
    ELEMENTS,
    NODES,
    SURFACE,
    Deck,
    Members,
    Scope,
)
from bpeg_dolfinx.io.reading.formats.abaqus_text import ElementType
from bpeg_dolfinx.io.reading.formats.contents import Contents, Group, normal_name


def read(path: Path) -> Contents:
    """Read an .inp file."""
    text, deck, keywords = abaqus_text.whole_text(path), Deck(), []
    for keyword, options, body in abaqus_text.blocks(text):
        deck.add(keyword, options, body)
        keywords.append(keyword)
    for keyword in (b"PART", b"INSTANCE", b"ASSEMBLY"):
        if keywords.count(keyword) > keywords.count(b"END" + keyword):
            raise ValueError(f"it is truncated: *{keyword.decode()} has no *END")
    others = " and ".join(name for name, is_cell in deck.types.items() if not is_cell)
    if others and not any(deck.types.values()):
        raise ValueError(f"it has only {others} elements, which are no cells")
    contents = _Model(deck).contents
    if others:
        contents.notes.append(f"its {others} elements are no cells, and were left out")
    if any(re.search(r"AX\d", name) for name in deck.types):
        contents.notes.append(
            'its elements are axisymmetric: give the Problem coordinates="cylindrical"'
        )

    # The format has neither counts nor an end mark, so a cut can only be suspected.
    if b"ENDASSEMBLY" in keywords or keywords[-1].startswith(b"END"):
        return contents
    if not text.rstrip(b" \t").endswith(b"\n"):
        contents.notes.append(access.NO_LAST_NEWLINE)
    elif not others and (unused := contents.unused_nodes()):
        contents.notes.append(f"no element uses {unused} of its nodes, so it may be truncated")
    elif keywords[-1] == b"ELEMENT":
        contents.notes.append(
            "it ends with a list of elements, and the format has no end mark, so nothing shows "
            "whether it is truncated (an *ELSET after the elements would)"
        )
    return contents


class _Model:
    """All instances of a deck as one mesh."""

    def __init__(self, deck: Deck) -> None:
        self._deck, scopes = deck, [deck.root, *deck.instances]
        if not any(scope.nodes for scope in scopes) or not any(scope.elements for scope in scopes):
            raise ValueError(
                "it has no *NODE or no *ELEMENT: it is truncated or not an Abaqus mesh"
            )
        tables = {scope: _nodes(scope) for scope in scopes}
        self.contents = Contents(np.concatenate([points for _, points in tables.values()]))
        self._nodes: dict[Scope, tuple[NDArray, int]] = {}
        self._blocks: dict[Scope, list[tuple[ElementType, NDArray, NDArray]]] = {}
        first = 0
        for scope, (labels, _) in tables.items():
            self._nodes[scope], self._blocks[scope] = (labels, first), []
            for known, rows in scope.elements:
                if not np.isin(rows[:, 1:], labels, kind="sort").all():
                    raise ValueError("an element refers to a node that the file does not have")
                nodes = first + np.searchsorted(labels, rows[:, 1:])
                nodes = (
                    nodes[:, [0, 2, 1]] if known.kind == "line3" else nodes
                )  # It goes along the line
                self.contents.add_elements(known.kind, nodes)
                self._blocks[scope].append((known, rows[:, 0], nodes))
            first += len(labels)
        uses = Counter(name for scope in scopes for name in {name for _, name in scope.sets})
        for scope in scopes:
            for (kind, key), (spelling, members) in scope.sets.items():
                name = self._name(scope, spelling, ambiguous=uses[key] > 1)
                self._add_set(scope, kind, name, members, has_cells=(ELEMENTS, key) in scope.sets)

    def _name(self, scope: Scope, spelling: bytes, *, ambiguous: bool) -> str:
        """A part's set has its instance's name in front, as in Abaqus, if it needs that."""
        name, owner = (
            normal_name(access.decode_name(n, self.contents.notes)) for n in (spelling, scope.name)
        )
        if owner and not ambiguous:
            self.contents.aliases[f"{owner}.{name}"] = name
        return f"{owner}.{name}" if owner and ambiguous else name

    def _add_set(
        self, home: Scope, kind: bytes, name: str, members: list[Members], *, has_cells: bool
    ) -> None:
        contents = self.contents
        if kind == SURFACE and not members:
            contents.notes.append(
                f"its surface {name!r} is not a list of faces or nodes, and was left out"
            )
        for member in members:
            scope = member.scope or self._home_of(home, member)
            if member.kind == NODES:
                labels, first = self._nodes[scope]
                self._add_nodes(name, first + np.flatnonzero(member.among(labels)))
                continue
            for known, labels, nodes in self._blocks[scope]:
                if not len(chosen := nodes[member.among(labels)]):
                    continue
                if kind == NODES:
                    self._add_nodes(name, np.unique(chosen))
                elif kind == ELEMENTS:
                    contents.add_members(known.kind, chosen, None, name)
                else:
                    self._add_faces(
                        name, known, chosen, member.face.decode(errors="replace"), has_cells
                    )

    def _home_of(self, scope: Scope, members: Members) -> Scope:
        """An assembly that has no such things of its own means those of its only instance."""
        defined = scope.nodes if members.kind == NODES else scope.elements
        instances = self._deck.instances
        return instances[0] if not defined and len(instances) == 1 else scope

    def _add_nodes(self, name: str, nodes: NDArray) -> None:
        self.contents.add_members("vertex", nodes[:, None], None, name)
        self.contents.node_sets.add(Group(0, None, name))

    def _add_faces(
        self, name: str, known: ElementType, nodes: NDArray, face: str, has_cells: bool
    ) -> None:
        contents, shape = self.contents, shapes.shape_of(known.kind)
        assert shape is not None
        numbered = re.fullmatch(r"(?:S|E|END)(\d)", face)
        if numbered and 1 <= int(numbered[1]) <= len(shape.faces):
            corners = shape.faces[int(numbered[1]) - 1]
            contents.add_members(
                shapes.face_shape(len(corners)).name, nodes[:, corners], None, name
            )
        elif face == "EDGE" or (face == "FREE" and not known.shell and shape.dimension > 1):
            for corners in shape.faces:
                block = shapes.face_shape(len(corners)), nodes[:, corners]
                contents.skins.setdefault(Group(shape.dimension - 1, None, name), []).append(block)
        elif face in ("SPOS", "SNEG", "FREE") and not has_cells:
            contents.add_members(known.kind, nodes, None, name)
        else:
            contents.notes.append(f"the faces {face} of its surface {name!r} were left out")


def _nodes(scope: Scope) -> tuple[NDArray, NDArray]:
    """The sorted labels, and the coordinates after the instance's translation and rotation."""
    table = np.concatenate([np.zeros((0, 4)), *scope.nodes])
    table = table[np.argsort(table[:, 0])]
    labels, points = table[:, 0].astype(np.int64), table[:, 1:]
    if np.any(labels[1:] == labels[:-1]):
        raise ValueError("it uses one label for two nodes")
    for k, (*a, x, y, z, degrees) in enumerate(scope.placement):
        if k == 0 and not degrees:
            points = points + a
        elif degrees:
            # These are exact for right angles, so that faces which were to meet still do.
            from scipy.special import cosdg, sindg

            axis = np.subtract([x, y, z], a) / np.linalg.norm(np.subtract([x, y, z], a))
            across = np.cross(axis, points - a)
            points = (
                points + sindg(degrees) * across + (1 - cosdg(degrees)) * np.cross(axis, across)
            )
    return labels, points
