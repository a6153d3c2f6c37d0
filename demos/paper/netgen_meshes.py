"""Make the five meshes of the paper's smooth example. Needs NGSolve, the extra `paper`.

Netgen meshes (-1, 1) x (0, 1) with maxh = 0.2, and NGSolve bisects the result one to five times.
Splitting each triangle into four similar ones gives the same cell counts, but other errors.
"""

import argparse
from pathlib import Path

import numpy as np


def write_meshes(folder: Path) -> None:
    """Write `smooth_<cells>.npz`, with the arrays `x` and `cells`, for each level."""
    # Imported late, so that --help works without the extra.
    import ngsolve
    from netgen.occ import OCCGeometry, WorkPlane

    rectangle = WorkPlane().MoveTo(-1, 0).Rectangle(2, 1).Face()
    mesh = ngsolve.Mesh(OCCGeometry(rectangle, dim=2).GenerateMesh(maxh=0.2))
    folder.mkdir(parents=True, exist_ok=True)
    for _ in range(5):
        mesh.Refine()
        cells = mesh.ngmesh.Elements2D().NumPy()["nodes"][:, :3] - 1
        np.savez(folder / f"smooth_{len(cells)}.npz", x=mesh.ngmesh.Coordinates(), cells=cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="results/paper", help="folder to write to")
    write_meshes(parser.parse_args().output)
