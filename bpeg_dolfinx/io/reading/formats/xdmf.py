"""XDMF files.

meshio reads only a file with one grid, and rounds DOLFINx's inline coordinates to single precision.
DOLFINx has to be told the encoding and the names of the grids. So the XML is walked here.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from bpeg_dolfinx.io.reading.formats import access
from bpeg_dolfinx.io.reading.formats.contents import FACETS_HINT, Contents

# For the codes in a Mixed topology: XDMF's name, meshio's name, and the number of nodes.
_TYPES = {
    1: ("polyvertex", "vertex", 1),
    2: ("polyline", "line", 2),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quad", 4),
    6: ("tetrahedron", "tetra", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "wedge", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "line3", 3),
    36: ("triangle_6|tri_6", "triangle6", 6),
    35: ("quadrilateral_9|quad_9", "quad9", 9),
    37: ("quadrilateral_8|quad_8", "quad8", 8),
    39: ("pyramid_13", "pyramid13", 13),
    40: ("wedge_15", "wedge15", 15),
    41: ("wedge_18", "wedge18", 18),
    48: ("hexahedron_20|hex_20", "hexahedron20", 20),
    50: ("hexahedron_27|hex_27", "hexahedron27", 27),
    38: ("tetrahedron_10|tet_10", "tetra10", 10),
}


def read(path: Path, points: NDArray | None = None) -> Contents:
    """Read the mesh of an .xdmf file, and the tags on all of its grids.

    `points` serve for a file of tags that has no geometry of its own.
    """
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated or not XML ({error})") from error
    if root.tag != "Xdmf":
        raise ValueError(f"it is not XDMF: its root element is <{root.tag}>")
    file = _File(root, path.parent)
    grids = [grid for domain in root.findall("Domain") for grid in _grids(domain)]

    # A grid of tags points to the geometry of its mesh, or repeats it.
    geometries = [file.points(tag) for grid in grids for tag in grid.findall("Geometry")]
    geometries = geometries or ([points] if grids and points is not None else [])
    if not geometries:
        hint = f". {FACETS_HINT}" * bool(grids)
        raise ValueError(f"it has no grid with both a Topology and a Geometry{hint}")
    if not all(np.array_equal(geometries[0], other) for other in geometries[1:]):
        listed = ", ".join(repr(g.get("Name")) for g in grids if g.find("Geometry") is not None)
        raise ValueError(f"it holds several meshes ({listed}): write each to a file of its own")

    contents = Contents(geometries[0])
    tagged: list = []
    for grid in grids:
        blocks = list(file.elements(grid.findall("Topology")[0]))
        data = file.cell_data(grid, sum(len(nodes) for _, nodes in blocks))
        start = 0
        for kind, nodes in blocks:
            contents.add_elements(kind, nodes)
            part = slice(start, start := start + len(nodes))
            tagged.append((kind, nodes, {label: array[part] for label, array in data.items()}))
    contents.add_cell_data(tagged, _names(root))
    spans = np.count_nonzero(np.ptp(contents.points, axis=0)) if len(contents.points) else 0
    if (
        points is None
        and contents.groups
        and contents.dimension < spans
        and contents.unused_nodes()
    ):
        contents.notes.append(f"its elements leave out some of its nodes. {FACETS_HINT}")
    return contents


def _grids(parent: Element) -> Iterator[Element]:
    """The grids with a topology of their own, at any depth. Of a time series, the first."""
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        if grid.find("Topology") is not None:
            yield grid
        yield from _grids(grid)


def _names(root: Element) -> dict[tuple[int | None, int], str]:
    """The names of Gmsh's groups, which some versions of meshio store as XML in a text node."""
    return {
        (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
        for information in root.iter("Information")
        if (text := (information.text or "").strip()).startswith("<main")
        for entry in ElementTree.fromstring(text).iter("map")
    }


def _split_mixed(data: NDArray, counted: tuple[int, ...] = (1, 2)) -> Iterator[tuple[str, NDArray]]:
    """The runs of one type in a Mixed topology, where each element's nodes follow its code.

    After the `counted` codes, the number of nodes comes first.
    """

    def width(head: list[int]) -> int:
        if head[0] not in _TYPES:
            raise ValueError(f"it has cells of XDMF's type {head[0]}, which we do not take")
        return 1 + (head[0] in counted) + _TYPES[head[0]][2]

    for rows in access.runs(data, 1, width):
        _, kind, size = _TYPES[int(rows[0, 0])]
        if rows[0, 0] in counted and (rows[:, 1] != size).any():
            raise ValueError(f"its Mixed topology has a {kind} with the wrong number of nodes")
        yield kind, rows[:, -size:]


def _split_opengeosys(data: NDArray) -> list[tuple[str, NDArray]]:
    """Its older versions give the number of nodes for lines alone, and its newer ones never."""
    try:
        return list(_split_mixed(data, counted=(2,)))
    except ValueError:
        return list(_split_mixed(data, counted=()))


def _selection(address: str) -> tuple[str, tuple[slice, ...]]:
    """An address without its ending `|starts:strides:counts:shape`, and the part that selects."""
    if not (match := re.fullmatch(r"(.*)\|([\d\s]+):([\d\s]+):([\d\s]+):[\d\s]+", address)):
        return address, ()
    axes = zip(*(map(int, text.split()) for text in match.groups()[1:]), strict=True)
    return match[1], tuple(slice(start, start + step * count, step) for start, step, count in axes)


class _File:
    """The arrays of one XDMF document."""

    def __init__(self, root: Element, folder: Path) -> None:
        self.root, self.folder = root, folder

    def points(self, geometry: Element) -> NDArray:
        geometry = self._resolve(geometry)
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._array(item) for item in geometry.findall("DataItem")]
        if layout in ("X", "XY", "XYZ") and len(arrays) == 1:
            return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(layout))
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack([array.ravel() for array in arrays])
        raise ValueError(f"its {layout} geometry is not a list of points")

    def elements(self, topology: Element) -> Iterator[tuple[str, NDArray]]:
        topology = self._resolve(topology)
        name = topology.get("TopologyType", topology.get("Type", ""))
        known = [entry for entry in _TYPES.values() if re.fullmatch(entry[0], name.lower())]
        item = topology.find("DataItem")
        if item is None or not (known or name.lower() == "mixed"):
            raise ValueError(f"it has {name} cells, which we do not take")
        data = self._array(item).astype(np.int64)
        if not known:
            by_opengeosys = self.root.find(".//Information[@Name='OGS_VERSION']") is not None
            yield from (_split_opengeosys if by_opengeosys else _split_mixed)(data.ravel())
            return
        _, kind, size = known[0]
        if data.ndim == 2 and data.shape[1] != size:
            raise ValueError(f"its {name} cells have {data.shape[1]} nodes instead of {size}")
        yield kind, data.reshape(-1, size) - int(topology.get("BaseOffset", 0))

    def cell_data(self, grid: Element, count: int) -> dict[str, NDArray]:
        """The scalar attributes on the cells of a grid."""
        data = {}
        for attribute in grid.findall("Attribute"):
            item = attribute.find("DataItem")
            if attribute.get("Center") != "Cell" or item is None:
                continue
            values, label = self._array(item), attribute.get("Name", "")
            if values.shape not in ((count,), (count, 1)):
                if values.size < count:
                    raise ValueError(f"{label!r} has {values.size} values for {count} cells")
                continue
            # DOLFINx does not say that its inline tags are integers.
            untyped = not {"NumberType", "DataType"} & set(item.attrib)
            if untyped and item.get("Format", "XML") == "XML" and np.all(values % 1 == 0):
                values = values.astype(np.int64)
            data[label] = values.ravel()
        return data

    def _resolve(self, element: Element) -> Element:
        """The element that this one refers to, if it is a reference."""
        reference = element.get("Reference")
        if reference is None:
            return element
        xpath = ((element.text or "") if reference == "XML" else reference).strip()
        target = self.root.find("." + xpath.removeprefix("/Xdmf"))
        if target is None or "Reference" in target.attrib:
            raise ValueError(f"its reference {xpath!r} does not lead to data")
        return target

    def _array(self, item: Element) -> NDArray:
        item = self._resolve(item)
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        storage, text = item.get("Format", "XML"), (item.text or "").strip()
        number = item.get("NumberType", item.get("DataType", "Float"))
        code = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(number, "f")
        if item.get("ItemType", "Uniform") != "Uniform":
            raise ValueError(f"it has a {item.get('ItemType')} DataItem, which is not supported")
        if storage == "XML":
            values = access.numbers(text, np.float64 if code == "f" else np.int64)
        elif storage == "HDF":
            values = self._dataset(text)
        elif storage == "Binary":
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            width = 1 if "Char" in number else item.get("Precision", "4")
            offset = int(item.get("Seek", 0))
            data = self._companion(text).read_bytes()[offset:]
            values = np.frombuffer(data, f"{order}{code}{width}", int(np.prod(shape)))
        else:
            raise ValueError(f"it has a DataItem in the unknown format {storage!r}")
        if shape and values.size != np.prod(shape):
            raise ValueError(f"a DataItem announces {np.prod(shape)} values but has {values.size}")
        return values.reshape(shape) if shape else values

    def _dataset(self, address: str) -> NDArray:
        address, part = _selection(address)
        name, _, key = address.rpartition(":")
        path = self._companion(name)
        try:
            with access.open_dataset(path, key) as dataset:
                access.check_stored(key, dataset)
                return dataset[part]
        except (OSError, KeyError) as error:
            raise ValueError(
                f"its data file '{path}' is truncated, is in use, or does not hold {key} ({error})"
            ) from error

    def _companion(self, name: str) -> Path:
        # meshio names a binary file by the path it was given, not relative to the XDMF file.
        for path in (self.folder / name, self.folder / Path(name).name):
            if path.is_file():
                return path
        raise FileNotFoundError(f"its data file '{self.folder / name}' does not exist")
