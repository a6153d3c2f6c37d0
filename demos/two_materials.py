"""Heat through two materials, on a mesh from a file: the flux through each named boundary.

    -div(k grad u) = 0,   with one conductivity k in each material,

u given on two boundaries, and the others insulated. The flux is conservative, so what enters
equals what leaves to round-off, on any mesh and for any contrast.

The default mesh is a quarter of a steel pipe in insulation, with the radii 0.04, 0.05 and 0.09.
For round walls the flux through it is (pi / 2) (u1 - u2) / (ln(5 / 4) / k1 + ln(9 / 5) / k2).

Groups go by name or number. By default the file's first two of each kind are taken:

    python demos/two_materials.py wall.msh --materials brick foam --boundaries room street
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from toolbox import console

import bpeg_dolfinx as bpeg

SAMPLE = Path(__file__).parent / "meshes" / "lagged_pipe.msh"

Group = str | int


def conduct(
    part: bpeg.TaggedMesh, materials: dict[Group, float], walls: dict[Group, float]
) -> bpeg.Solution:
    """Solve with a conductivity for each material and a value on each wall. Collective."""
    k = fem.Function(fem.functionspace(part.mesh, ("DG", 0)))
    for material, conductivity in materials.items():
        k.x.array[k.function_space.dofmap.list[part.cells(material), 0]] = conductivity
    if part.mesh.comm.allreduce(bool((k.x.array <= 0).any()), MPI.LOR):
        raise ValueError(f"Not every cell gets a positive conductivity from {materials}: {part}")
    bcs = [bpeg.Dirichlet(value, part.facets(wall)) for wall, value in walls.items()]
    return bpeg.solve(bpeg.Problem(part.mesh, diffusion=k, bcs=bcs))


def groups(part: bpeg.TaggedMesh, dimension: int) -> list[Group]:
    """The name, or else the number, of each group of that dimension."""
    labels = [group.name or group.number for group in part.groups if group.dimension == dimension]
    return [label for label in labels if label is not None]


def boundaries(part: bpeg.TaggedMesh) -> list[Group]:
    """The groups of facets that lie on the boundary, unlike an interface. Collective."""
    topology = part.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    exterior = mesh.exterior_facet_indices(topology)
    owned = topology.index_map(topology.dim - 1).size_local

    def outside(group: Group) -> bool:
        facets = part.facets(group)
        here = bool(np.isin(facets[facets < owned], exterior).all())
        return part.mesh.comm.allreduce(here, MPI.LAND)

    return list(filter(outside, groups(part, topology.dim - 1)))


def arguments(argv: Sequence[str]) -> argparse.Namespace:
    def group(text: str) -> Group:
        return int(text) if text.isdecimal() else text

    parser = console.make_parser(__doc__)
    add = parser.add_argument
    add("mesh", nargs="?", type=Path, help="any file that read_mesh reads (default: the pipe)")
    add("--materials", nargs=2, type=group, metavar="GROUP", help="the groups of cells")
    add("--conductivities", nargs=2, type=float, default=[45, 0.04], metavar="K", help="of those")
    add("--boundaries", nargs=2, type=group, metavar="GROUP", help="the groups where u is given")
    add("--values", nargs=2, type=float, default=[150, 20], metavar="U", help="on those")
    return console.parse(parser, argv)


def main(argv: Sequence[str]) -> dict[Group, float]:
    """Print and return the outward flux through each boundary, and write files. Collective."""
    args = arguments(argv)
    part = bpeg.read_mesh(args.mesh or SAMPLE)
    named = boundaries(part)
    materials = args.materials or groups(part, part.mesh.topology.dim)[:2]
    facet_groups = [g for g in part.groups if g.dimension == part.mesh.topology.dim - 1]
    names: dict[Group | None, str | None] = {g.number: g.name for g in facet_groups}
    walls = [names.get(wall) or wall for wall in args.boundaries or named[:2]]
    if len(set(materials)) < 2 or len(set(walls)) < 2:
        raise ValueError(f"Two different materials and two different boundaries are needed: {part}")
    conductivities = dict(zip(materials, args.conductivities, strict=True))
    values = dict(zip(walls, args.values, strict=True))
    console.say(f"{part}\nConductivities: {conductivities}\n")

    solution = conduct(part, conductivities, values)
    fluxes = {name: solution.boundary_flux(part.facets(name)) for name in named}
    console.say(f"{solution.report}\n\n{'boundary':<20} {'condition':<14} {'outward flux':>16}")
    for name, flux in fluxes.items():
        condition = f"u = {values[name]:g}" if name in values else "none"
        console.say(f"{name!s:<20} {condition:<14} {flux + 0.0:16.10g}")
    console.say(f"{'the whole boundary':<35} {solution.boundary_flux():16.1e}")

    solution.write(args.output / "two_materials.pvd")
    solution.plot(args.output / "two_materials.png")
    console.say(f"\nWrote two_materials.pvd and two_materials.png in {args.output}")
    return fluxes


if __name__ == "__main__":
    console.run(main)
