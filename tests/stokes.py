"""Flows as FEniCS users compute them, by plain DOLFINx."""

from itertools import count

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import at, constant

PREFIXES = (f"stokes{k}_" for k in count())
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LU["mat_mumps_icntl_24"] = 1  # The pressure in a closed box is known only up to a constant.


def linear(a, load, bcs=()):
    return LinearProblem(a, load, bcs=[*bcs], petsc_options_prefix=next(PREFIXES), petsc_options=LU)


class Stokes:
    """A unit box that a force stirs. With `through`, water enters at x = 0 and leaves at x = 1.

    `kind` is "Taylor-Hood", "MINI", "projection" (Chorin's, in Taylor and Hood's spaces), or "P1"
    for the interpolant of the first. With `radial`, `x[0]` is the radius and the flow runs along z.
    A `lid` slides along x, and takes its edges with it.
    """

    def __init__(self, domain, kind, *, through=True, radial=False, lid=False):
        cell, dim, self.axis = domain.basix_cell(), domain.geometry.dim, int(radial)
        self.mesh = domain
        x, self.push = ufl.SpatialCoordinate(domain), constant(domain, np.zeros(dim))
        linear_element = basix.ufl.element("P", cell, 1)
        element = basix.ufl.element("P", cell, 2, shape=(dim,))
        if kind == "MINI":
            bubble = basix.ufl.element("Bubble", cell, dim + 1)
            scalar = basix.ufl.enriched_element([linear_element, bubble])
            element = basix.ufl.blocked_element(scalar, shape=(dim,))
        V, Q = (fem.functionspace(domain, e) for e in (element, linear_element))
        self.velocity = found = fem.Function(V)
        wall = fem.Function(V)
        wall.interpolate(lambda p: np.eye(dim)[:, [self.axis]] * through * self.profile(p, dim))
        if lid:
            wall.interpolate(lambda p: np.eye(dim)[:, :1] * at(dim - 1, 1)(p))
        facets = mesh.locate_entities_boundary(domain, dim - 1, lambda p: p[0] > -1)
        outlet = mesh.locate_entities_boundary(domain, dim - 1, at(self.axis, 1))
        facets = np.setdiff1d(facets, outlet) if through else facets
        weight, force = x[0] if radial else 1, self.push * ufl.sin(5 * x[0] + 3 * x[1] ** 2)

        def div(v):
            return ufl.div(weight * v)

        dx = ufl.dx(degree=6)
        if kind == "projection":
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
            bcs = [fem.dirichletbc(wall, fem.locate_dofs_topological(V, dim - 1, facets))]
            viscous = ufl.dot(u, v) + ufl.inner(ufl.grad(u), ufl.grad(v)) / 100
            first = linear(viscous * dx, ufl.dot(found + force / 100, v) * dx, bcs)
            free = [fem.dirichletbc(0.0, fem.locate_dofs_topological(Q, dim - 1, outlet), Q)]
            laplace = ufl.dot(ufl.grad(p), ufl.grad(q)) * dx
            second = linear(laplace, -ufl.div(first.u) * q * dx, free * through)
            third = linear(ufl.dot(u, v) * dx, ufl.dot(first.u - ufl.grad(second.u), v) * dx, bcs)
            self._solve = lambda: found.interpolate([s.solve() for s in (first, second, third)][2])
            return
        W = fem.functionspace(domain, basix.ufl.mixed_element([element, linear_element]))
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = weight * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * div(v) - q * div(u)
        dofs = fem.locate_dofs_topological((W.sub(0), V), dim - 1, facets)
        mixed = linear(a * dx, ufl.dot(force, v) * dx, [fem.dirichletbc(wall, dofs, W.sub(0))])
        self.velocity, self._solve = mixed.u.sub(0), mixed.solve
        if kind == "P1":
            self.velocity = data = fem.Function(fem.functionspace(domain, ("P", 1, (dim,))))
            self._solve = lambda: data.interpolate(mixed.solve().sub(0))

    def profile(self, p, dim):
        across = np.delete(p[:dim], self.axis, axis=0)
        return at(self.axis, 0)(p) * (4 * across * (1 - across)).prod(axis=0)

    def update(self, push):
        self.push.value = push[: self.push.value.size]
        self._solve()
