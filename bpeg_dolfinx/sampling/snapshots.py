"""A problem on its grid, and snapshots of its data."""

from collections.abc import Mapping

import numpy as np

from bpeg_dolfinx.memo import Memo
from bpeg_dolfinx.model import admissible
from bpeg_dolfinx.model.data import Datum
from bpeg_dolfinx.model.problem import Problem
from bpeg_dolfinx.parallel.collective import Floats
from bpeg_dolfinx.sampling.boundary import Boundary
from bpeg_dolfinx.sampling.quadrature import rule_for
from bpeg_dolfinx.sampling.resolution import check_resolution
from bpeg_dolfinx.sampling.sampler import Sampler
from bpeg_dolfinx.sampling.velocity import Velocity
from bpeg_dolfinx.topology.grid import Grid
from bpeg_dolfinx.topology.parts import Parts

Snapshot = Mapping[str, Floats]
"""The data of one solve or step by name, mostly as `(*value shape, points, cells or facets)`.

The arrays never change, so a result can refer to them. What has not changed between two snapshots
is the very same array, on every rank.
"""

_CHECKS = {
    "diffusion": admissible.check_diffusion,
    "reaction": admissible.check_not_negative,
    "capacity": admissible.check_positive,
}


class Discretisation:
    """The grid, the boundary and the samplers of a problem. Everything here is collective.

    Attributes:
        rules: The quadrature of each datum on the cells.

    Args:
        problem: What to discretise.
        degree: The quadrature degree for all data; `None` chooses one for each.
        capacity: That of the time derivative, if there is one.
    """

    def __init__(self, problem: Problem, degree: int | None, capacity: Datum | None = None) -> None:
        self.problem, self.degree = problem, degree
        terms = self.terms = problem._terms
        grid = self.grid = Grid(problem.mesh)
        self.boundary = Boundary(grid, terms, degree)
        self.parts = Parts(grid, self.boundary.walls)
        self.rules, self._samplers = {}, {}
        # Each datum with the degree of the polynomial that it multiplies in the form.
        for datum, times in (
            (terms.diffusion, 0),
            (terms.reaction, 2),
            (terms.source, 1),
            (capacity, 2),
        ):
            if datum is not None:
                name = datum.name
                self.rules[name] = rule_for(datum, grid.dim, times, degree)
                self._samplers[name] = Sampler(
                    grid, datum, self.rules[name].points, check=_CHECKS.get(name)
                )
        self._velocity = terms.velocity and Velocity(grid, terms.velocity, self.boundary.unset)
        self._memos = {name: Memo[Floats]() for name in ("diffusion", "rate", "mean_reaction")}
        self._resolved = Memo[None]()

    def snapshot(self, rate: float = 0.0) -> Snapshot:
        """The current data; in a time step, `du/dt` is `rate (u - old)`."""
        memos, rules = self._memos, self.rules
        samples = {name: sampler() for name, sampler in self._samplers.items()}

        source = self.terms.source, rules["source"], samples["source"]
        self._resolved(source, lambda: check_resolution(self.grid, *source))

        def mean(name: str) -> Floats:
            return rules[name].mean(samples[name])[..., None, :] if name in rules else np.zeros(1)

        return {
            **samples,
            **self.boundary.facet_data(),
            **(self._velocity() if self._velocity else {}),
            "dirichlet": self.boundary.dirichlet_values(),
            "diffusion": memos["diffusion"]([samples["diffusion"]], lambda: mean("diffusion")),
            "rate": memos["rate"]([rate], lambda: np.full((1, 1), rate)),
            "mean_reaction": memos["mean_reaction"](
                [samples["reaction"], samples.get("capacity"), rate],
                lambda: mean("reaction") + rate * mean("capacity"),
            ),
        }


def boundary_values(snapshot: Snapshot) -> Floats:
    """What the boundary pulls `u` towards: the Dirichlet data and the Robin ambient values."""
    if "ambient" not in snapshot:
        return snapshot["dirichlet"]
    return np.concatenate([snapshot["dirichlet"], snapshot["ambient"][snapshot["coefficient"] > 0]])
