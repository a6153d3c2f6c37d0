"""The smooth example, and the norms in which it is measured. Everything here is collective."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

import bpeg_dolfinx as bpeg


class Example:
    """`-eps laplace(u) + u = f` with `u = 0` on the boundary, for a product of sines.

    In 2D it is the paper's, on (-1, 1) x (0, 1). In 3D it is ours, on the unit cube.
    """

    def __init__(self, domain: Mesh, eps: float) -> None:
        self.domain, self.eps = domain, eps
        dim = domain.topology.dim
        self.cells: int = domain.topology.index_map(dim).size_global
        x = ufl.SpatialCoordinate(domain)
        if dim == 2:
            self._exact = ufl.sin(np.pi * (x[0] + 1) / 2) * ufl.sin(np.pi * x[1])
        else:
            self._exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * ufl.sin(np.pi * x[2])
        # The exact solution is an eigenfunction of the Laplacian.
        eigenvalue = np.pi**2 * (1.25 if dim == 2 else 3.0)
        self._eps = fem.Constant(domain, float(eps))
        self.problem = bpeg.Problem(
            domain,
            diffusion=eps,
            reaction=1.0,
            source=fem.Constant(domain, 1 + eps * eigenvalue) * self._exact,
            bcs=[bpeg.Dirichlet(0.0)],
            bounds=(0, 1),
        )

    def solve(self, *, beta: float = 4, gamma: float = 10, **options: Any) -> bpeg.Solution:
        """Solve with the paper's penalty, whose length scale is 1."""
        return bpeg.solve(
            self.problem, beta=beta, gamma=gamma, length_scale=1.0, monitor=False, **options
        )

    def l2_error(self, solution: bpeg.Solution) -> float:
        """`|u - u+|` in L2."""
        return self._l2(self._exact - solution.u)

    def h1_error(self, solution: bpeg.Solution) -> float:
        """`|grad (u - u+)|` in L2, cell by cell."""
        return self._l2(ufl.grad(self._exact - solution.u))

    def flux_error(self, solution: bpeg.Solution) -> float:
        """`|q / eps + grad u|` in L2, for the conservative flux `q`."""
        return self._l2(solution.flux / self._eps + ufl.grad(self._exact))

    def constant_norm(self, solution: bpeg.Solution) -> float:
        """`|u0|` in L2."""
        return self._root(solution.constant**2 * ufl.dx)

    def jump_norm(self, solution: bpeg.Solution) -> float:
        """The root of the sum over all facets of `(eps + h_F^2) / h_F |[u0]|^2`; 2D only."""
        u0, h = solution.constant, ufl.FacetArea(self.domain)
        weight = (self._eps + h**2) / h
        return self._root(ufl.avg(weight) * ufl.jump(u0) ** 2 * ufl.dS + weight * u0**2 * ufl.ds)

    def _l2(self, field: ufl.core.expr.Expr) -> float:
        return self._root(ufl.inner(field, field) * ufl.dx(degree=6))

    def _root(self, form: ufl.Form) -> float:
        return float(np.sqrt(self.domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))))
