"""A problem on its grid: reads the data into snapshots, and notices what has not changed."""

import numpy as np

from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.admissible import Bounds
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.parallel import Floats, anywhere, largest, smallest
from bpeg_dolfinx.scheme.boundary import Boundary
from bpeg_dolfinx.scheme.coefficients import Coefficients, Loads
from bpeg_dolfinx.scheme.convection import Velocity
from bpeg_dolfinx.scheme.grid import Grid
from bpeg_dolfinx.scheme.quadrature import chosen_rule
from bpeg_dolfinx.scheme.sampling import Sampler


class Discretisation:
    """The grid, the boundary and the samplers of a problem. Everything here is collective.

    Args:
        problem: What to discretise.
        degree: The quadrature degree for all data; `None` chooses one for each.
        mass_degree: What the time derivative needs of `rule`, the reaction's quadrature.
    """

    def __init__(self, problem: Problem, degree: int | None, mass_degree: int = 0) -> None:
        self.problem, self.degree = problem, degree
        terms = self.terms = problem._terms
        grid = self.grid = Grid(problem.mesh)
        self.boundary = Boundary(grid, terms.conditions, degree)
        self.rule = chosen_rule(grid.dim, max(terms.reaction.degree(2), mass_degree), degree)
        self.source_rule = chosen_rule(grid.dim, terms.source.degree(1), degree)
        self._diffusion_rule = chosen_rule(grid.dim, terms.diffusion.degree(0), degree)
        self._diffusion = Sampler(
            grid, terms.diffusion, self._diffusion_rule.points, check=admissible.check_diffusion
        )
        self._reaction = Sampler(
            grid, terms.reaction, self.rule.points, check=admissible.check_not_negative
        )
        self._source = Sampler(grid, terms.source, self.source_rule.points)
        self._velocity = terms.velocity and Velocity(grid, self.boundary, terms.velocity)
        self._coefficients: tuple[tuple[object, ...], float, Coefficients] | None = None
        self._moments: tuple[Floats, Floats] | None = None

    def loads(self) -> Loads:
        """The current source and boundary data."""
        samples = self._source()
        if self._moments is None or self._moments[0] is not samples:
            self._moments = samples, self.source_rule.moments(samples, self.grid.volume)
        return Loads(self._moments[1], self.boundary.exchange(), self.boundary.dirichlet_values())

    def coefficients(
        self, loads: Loads, capacity: Floats | None = None, rate: float = 0.0
    ) -> Coefficients:
        """The current coefficients, with `rate * capacity` added to the reaction.

        They are the same object as last time if nothing has changed.
        """
        diffusion, reaction, robin = self._diffusion(), self._reaction(), loads.exchange.coefficient
        flow = self._velocity() if self._velocity else None
        inputs = (diffusion, reaction, capacity, flow)
        mean = None
        if self._coefficients is not None:
            old_inputs, old_rate, old = self._coefficients
            same = [new is old for new, old in zip(inputs, old_inputs, strict=True)]
            changed = not all(same) or rate != old_rate or not np.array_equal(robin, old.robin)
            if not anywhere(self.grid.comm, changed):
                return old
            mean = old.diffusion if same[0] else None
        coefficients = Coefficients(
            self.grid,
            self.boundary,
            self.rule,
            self._diffusion_rule.mean(diffusion) if mean is None else mean,
            reaction if capacity is None else reaction + rate * capacity,
            robin,
            flow,
        )
        self._coefficients = inputs, rate, coefficients
        return coefficients

    def check_dirichlet(self, loads: Loads, bounds: Bounds) -> None:
        """Refuse Dirichlet data that lies outside the bounds."""
        low, high = (f(self.grid.comm, loads.dirichlet) for f in (smallest, largest))
        admissible.check_within("Dirichlet data", low, high, bounds)
