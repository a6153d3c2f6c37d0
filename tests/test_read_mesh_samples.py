"""Files as other programs write them, and meshes that have to be split."""

import subprocess
import sys
import tracemalloc
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import support
from mesh_files import ABAQUS, COMM, POINTS, TRIANGLES, holds, msh2, size, write

import bpeg_dolfinx as bpeg
from bpeg_dolfinx import read_mesh

pytestmark = [pytest.mark.filterwarnings("error:Mesh file"), pytest.mark.ranks(1, 3)]

SMALL = Path(__file__).parent / "small_meshes"

# The cells, their measure, the sizes of groups of cells and of facets, and a warning.
EXPECTED = {
    "abaqus_same_set_name.inp": (
        2,
        1,
        {"Set-1": 1, "Plate-1.Set-1": 1, "Plate-1.Set-2": 1},
        {"Set-1": 1},
    ),
    "abaqus_partial_surface.inp": (2, 1, {}, {"Skin": 3}),
    "abaqus_shell_edge.inp": (2, 1, {}, {"Left": 1}),
    "abaqus_nset_boundary.inp": (2, 1, {}, {"Left": 1, "Right": 1}),
    "abaqus_reference_point.inp": (2, 1, {}, {}),
    "abaqus_two_parts.inp": (2, 1, {}, {}),
    "abaqus_node_input.inp": (2, 1, {"All": 2}, {}),
    "abaqus_omitted_zero.inp": (2, 1, {}, {}),
    "abaqus_translated_instance.inp": (2, 1, {}, {}),
    "abaqus_axisymmetric.inp": (2, 1, {}, {}, 'coordinates="cylindrical"'),
    "abaqus_huge_generate.inp": (2, 1, {"All": 2}, {}),
    "gmsh_sparse_labels.msh": (1, 0.5, {}, {}),
    "gmsh_unjoined_bodies.msh": (4, 2, {}, {}, r"touch at \(1, 0.5\) but share no nodes"),
    "gmsh_boundary_only.msh": (4, 4, {}, {}, "no surface is in a physical group"),
    "gmsh_xz_plane.msh": (2, 1, {}, {}),
    "medit_no_end.mesh": (2, 1, {1: 1, 2: 1}, {}),
    "vtk51_binary_int.vtk": (2, 1, {1: 1, 2: 1}, {}),
    "vtu_written_by_dolfinx.vtu": (8, 1, {}, {}),
    "vtk_polydata.vtk": (2, 1, {}, {}),
}


def count(tagged, dimension, entities):
    return COMM.allreduce(
        np.count_nonzero(entities < tagged.mesh.topology.index_map(dimension).size_local)
    )


@pytest.mark.parametrize("name", EXPECTED)
def test_a_small_file_in_little_memory(name):
    cells, measure, of_cells, of_facets, *warning = EXPECTED[name]
    with pytest.warns(UserWarning, match=warning[0]) if warning else nullcontext():
        read_mesh(SMALL / name)  # Whatever it imports is no part of its memory
        tracemalloc.start()
        tagged, peak = read_mesh(SMALL / name), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2e6
    assert size(tagged) == (cells, pytest.approx(measure))
    assert {group: count(tagged, 2, tagged.cells(group)) for group in of_cells} == of_cells
    assert {group: count(tagged, 1, tagged.facets(group)) for group in of_facets} == of_facets


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("gmsh41_node_count_long.msh", "node count of 10"),
        ("pair_boundaries.xdmf", "facets="),
        ("vtu_lz4.vtu", "LZ4"),
    ],
)
def test_a_small_file_that_is_refused(name, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        read_mesh(SMALL / name)
    assert "damaged" not in str(caught.value)


def test_facet_groups_in_a_second_file(folder):
    tagged = read_mesh(SMALL / "pair_domains.xdmf", facets=SMALL / "pair_boundaries.xdmf")
    for number, middle in {3: (1, 0), 4: (0, 1), 5: (1, 1)}.items():
        assert holds(tagged, 1, tagged.facets(number), {middle})

    def save(name, points):
        return write(folder / name, meshio.Mesh(points, [("line", [[1, 0]])]).write)

    # A file without groups, with nodes of its own.
    tagged = read_mesh(
        SMALL / "pair_domains.xdmf", facets=save("lid.vtu", [[1.0, 1, 0], [0, 1, 0]])
    )
    assert holds(tagged, 1, tagged.facets("lid"), {(1, 2)})
    with pytest.raises(ValueError, match=r"facets file .*far.vtu.* another mesh"):
        read_mesh(SMALL / "pair_domains.xdmf", facets=save("far.vtu", [[1.0, 1, 0], [0, 2, 0]]))


@pytest.mark.serial
def test_abaqus_instances_spellings_and_elements_that_are_no_cells(folder):
    second = "*Instance, name=Turned, part=Plate\n0., 5.D0\n0,0,0, 0,0,1., 9.+1\n*End Instance\n"
    second += "*Node\n1, 9, 9\n*Element, type=MASS, elset=weight\n1, 1\n"
    second += "*Nset, nset=foot, instance=Turned\n10, 40\n"
    text = ABAQUS.replace("*End Instance\n", f"*End Instance\n{second}").replace(
        "30, 3., 0.", "30, +.3d+1,,"
    )
    with pytest.warns(UserWarning, match="MASS elements are no cells"):
        tagged = read_mesh(write(folder / "two.inp", text))
    assert size(tagged) == (8, pytest.approx(6))
    assert holds(tagged, 2, tagged.cells("Plate-1.steel"), {(2, 1), (1, 2)})
    assert holds(tagged, 2, tagged.cells("Turned.steel"), {(-16, 2), (-17, 1)})
    assert holds(tagged, 1, tagged.facets("foot"), {(-11, 0)})


def mixed_box(n=3):
    """The unit cube in columns of hexahedra, prisms and pyramids, with its nodes shuffled."""
    grid = np.arange((n + 1) ** 3).reshape((n + 1,) * 3)
    x = list(np.array(list(np.ndindex(grid.shape))) / n)
    blocks = {"hexahedron": [], "wedge": [], "pyramid": [], "quad": []}
    for i, j, k in np.ndindex(n, n, n):
        v = grid[i : i + 2, j : j + 2, k : k + 2].T.ravel()[[0, 1, 3, 2, 4, 5, 7, 6]]
        blocks["quad"] += [v[[0, 3, 7, 4]]] * (i == 0)
        if (i + j) % 3 == 0:
            blocks["hexahedron"].append(v)
        elif (i + j) % 3 == 1:
            blocks["wedge"] += [v[[0, 1, 2, 4, 5, 6]], v[[0, 2, 3, 4, 6, 7]]]
        else:
            faces = (
                [0, 1, 2, 3],
                [4, 7, 6, 5],
                [0, 4, 5, 1],
                [1, 5, 6, 2],
                [2, 6, 7, 3],
                [3, 7, 4, 0],
            )
            blocks["pyramid"] += [[*v[face], len(x)] for face in faces]
            x.append((np.array([i, j, k]) + 0.5) / n)
    new = np.random.default_rng(0).permutation(len(x))
    numbers = [np.full(len(rows), k + 1.0) for k, rows in enumerate(blocks.values())]
    cells = [(kind, new[np.array(rows)]) for kind, rows in blocks.items()]
    return meshio.Mesh(np.array(x)[np.argsort(new)], cells, cell_data={"material": numbers})


@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "vtk"])
def test_a_split_mesh_has_no_hanging_faces_and_keeps_its_groups(folder, suffix):
    with pytest.warns(UserWarning, match="split into tetrahedra") as caught:
        tagged = read_mesh(write(folder / f"box.{suffix}", mixed_box().write))
    assert len(caught) == 1
    domain = tagged.mesh
    assert support.integral(
        support.constant(domain, 1), domain, support.ufl.ds(domain)
    ) == pytest.approx(6)
    walls = [bpeg.Dirichlet(1.0, tagged.facets(4)), bpeg.Dirichlet(0.0, support.at(0, 1))]
    solution = bpeg.solve(bpeg.Problem(domain, diffusion=1.0, bcs=walls))
    assert solution.boundary_flux(tagged.facets(4)) == pytest.approx(-1)
    assert [count(tagged, 3, tagged.cells(k)) for k in (1, 2, 3)] == [54, 54, 108]


@pytest.mark.parametrize("name", ["quadrilateral", "hexahedron"])
@pytest.mark.parametrize("suffix", ["xdmf", "pvd"])
def test_boxes_from_dolfinx_are_kept(folder, name, suffix):
    dim, path = 2 + (name == "hexahedron"), folder / f"box.{suffix}"
    create = (dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube)[dim - 2]
    domain = create(COMM, *[3] * dim, dolfinx.mesh.CellType[name])
    domain.topology.create_connectivity(dim - 1, dim)
    left = dolfinx.mesh.locate_entities_boundary(domain, dim - 1, support.at(0, 0))
    with (dolfinx.io.XDMFFile if suffix == "xdmf" else dolfinx.io.VTKFile)(COMM, path, "w") as file:
        file.write_mesh(domain)
    facets = None
    if suffix == "xdmf":
        with dolfinx.io.XDMFFile(COMM, facets := folder / "tags.xdmf", "w") as file:
            file.write_meshtags(dolfinx.mesh.meshtags(domain, dim - 1, left, 7), domain.geometry)
    COMM.barrier()
    tagged = read_mesh(path, facets=facets)
    assert tagged.mesh.topology.cell_name() == name
    assert tagged.mesh.topology.index_map(0).size_global == 4**dim
    walls = [
        bpeg.Dirichlet(1.0, tagged.facets(7) if facets else support.at(0, 0)),
        bpeg.Dirichlet(0.0, support.at(0, 1)),
    ]
    solution = bpeg.solve(bpeg.Problem(tagged.mesh, diffusion=1.0, bcs=walls))
    assert solution.boundary_flux(support.at(0, 1)) == pytest.approx(1)


@pytest.mark.serial
def test_bodies_whose_nodes_do_not_match_are_noticed(folder):
    patch = np.array([[3, 0.2, 0], [4, 0.5, 0], [3, 0.4, 0]])
    mesh = meshio.Mesh(np.vstack([POINTS, patch]), [("triangle", [*TRIANGLES, [6, 7, 8]])])
    with pytest.warns(UserWarning, match=r"touch at \(3, 0.3\)"):
        read_mesh(write(folder / "apart.vtu", mesh.write), MPI.COMM_SELF)


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.ranks(1)
@pytest.mark.parametrize(
    "suffix", [".bdf", ".su2", ".xml", ".vol", ".avs", ".stl", ".off", ".obj", ".ply"]
)
def test_the_advice_to_convert_works(folder, suffix):
    solid = suffix in (".bdf", ".su2", ".xml", ".vol", ".avs")
    cells = [("tetra", [[0, 1, 2, 3]])] if solid else [("triangle", [[0, 1, 2], [0, 3, 1]])]
    meshio.write_points_cells(folder / f"part{suffix}", np.vstack([np.zeros(3), np.eye(3)]), cells)
    with pytest.raises(ValueError, match="`meshio convert") as caught:
        read_mesh(folder / f"part{suffix}")
    program, *arguments = str(caught.value).split("`")[1].split()
    subprocess.run([Path(sys.executable).with_name(program), *arguments], cwd=folder, check=True)
    assert size(read_mesh(folder / "part.vtu"))[1] == pytest.approx(1 / 6 if solid else 1)


@pytest.mark.ranks(1)
@pytest.mark.parametrize(
    ("written", "name"),
    [
        ('"Plate" lower_dimensional_block', "Plate"),
        ('"Hot plate"\t# the lid\r', "Hot plate"),
        ('"2" pipe" block', '2" pipe'),
        ("Hot plate ", "Hot plate"),
    ],
)
def test_a_gmsh_name_ends_at_its_closing_quote(folder, written, name):
    text = msh2(groups=[(2, 1, "NAME", TRIANGLES)]).decode().replace('"NAME"', written)
    assert read_mesh(write(folder / "plate.msh", text)).groups[0] == (2, 1, name)


def test_output_expands_the_home_folder(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    bpeg.solve(support.interior_layer(support.unit_mesh(2, 8))).write("~/layer.pvd")
    assert (folder / "layer.pvd").exists()
