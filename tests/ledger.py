"""Measuring a nonlinear equation's cell balance, without the package's help."""

import support
import ufl
from dolfinx import fem, la
from support import cellwise


class Ledger:
    """One equation's balance in each cell, by UFL from the returned functions."""

    def __init__(self, equation, values, dt):
        self.unknown, self.dt, self.levels, self.forms = equation.unknown, dt, [], {}
        stored = equation.unknown if equation.stored is None else equation.stored
        # The vertex rule reads the position 1e-9 inside each corner, in case the data jumps there.
        domain = self.unknown.mesh
        x, n = ufl.SpatialCoordinate(domain), domain.topology.dim + 1
        inside = [x[0] + n * 1e-9 * (cellwise(domain, lambda x: x[0]) - x[0]), *list(x)[1:]]
        stored = ufl.replace(stored, values | {x: ufl.as_vector(inside)})
        self.stored = None if equation.steady or dt is None else stored
        self.gains = [ufl.replace(gain, values) for gain in equation.gains]
        self.degree, self.carried = equation.degree, None
        if "velocity" in equation.arguments:
            flow = ufl.replace(equation.arguments["velocity"] * self.unknown, values)
            self.carried = ufl.sqrt(ufl.dot(flow, flow)) / ufl.CellDiameter(self.unknown.mesh)
        self.space, self.flux = support.space_of(self.unknown.mesh, "DG", 0), None

    def cells(self, name, make):
        if name not in self.forms:
            self.forms[name] = fem.form(make(ufl.TestFunction(self.space)))
        vector = fem.assemble_vector(self.forms[name])
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: vector.index_map.size_local].copy()

    def integrals(self, term, lumped):
        dx = support.AT_VERTICES if lumped else ufl.dx(degree=self.degree)
        return self.cells((term, lumped), lambda v: term * v * dx)

    def store(self, lumped):
        if self.stored is not None:
            self.levels.append(self.integrals(self.stored, lumped))

    def imbalance(self, solution, order):
        lumped, n = solution.report.lumped, ufl.FacetNormal(self.unknown.mesh)
        self.flux = q = self.flux or solution.flux.copy()
        q.x.array[:] = solution.flux.x.array
        self.store(lumped)
        terms = [self.integrals(gain, lumped) for gain in self.gains]
        weights = ([], [-1, 1], [-1.5, 2, -0.5])[order if self.levels else 0]
        terms += [w * level / self.dt for w, level in zip(weights, self.levels[::-1], strict=False)]
        size = abs(ufl.dot(q, n))
        through = self.cells(
            "through", lambda v: 2 * ufl.avg(size * v) * ufl.dS + size * v * ufl.ds
        )
        residual = sum(terms) - self.integrals(ufl.div(q), False)
        # Convection and diffusion can cancel, so that the flux is the former's round-off.
        noise = (
            0 if self.carried is None else 1e-14 * support.peak(self.integrals(self.carried, True))
        )
        worst = max(support.peak(abs(residual)) - noise, 0)
        size = support.peak(through + sum(map(abs, terms)))
        support.assert_budget_closes(solution.budget(), size + 1e10 * noise)
        return worst and worst / size
