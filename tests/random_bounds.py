"""Problems that are drawn to break the error bound, and their solutions by code of their own.

`make sweep` runs this file; `python tests/random_bounds.py 17` shows one seed.
"""

import argparse
import gc
import sys
import warnings
from collections import Counter, defaultdict

import basix
import conftest  # noqa: F401 (it turns the compiler's optimisation off)
import numpy as np
import ufl
from dolfinx import fem, mesh
from random_physics import Draw
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu
from support import COMM, at, constant

import bpeg_dolfinx as bpeg

SHAPES = ["layer", "step", "smooth step", "kink", "bump", "none"]
REFERENCE = 1e-3
"""The relative error that the references are allowed."""


def shapes(s, lib):
    where = np.where if lib is np else ufl.conditional
    ramp = where(s < 0, 0 * s, where(s > 1, 1 + 0 * s, s))
    return [lib.exp(-abs(s)), where(s > 0, 1.0, 0.0), (1 + lib.tanh(s)) / 2, ramp, lib.exp(-s * s)]


class Profile:
    """A datum that goes from `a` to `b` across a line, down to a tenth of a cell wide."""

    def __init__(self, case, name, a, b, shape=None):
        random, self.case, self.a, self.b = case.random, case, a, b
        self.shape = case.pick(name, [shape] if shape else SHAPES)
        self.weights = 1.0 * (np.array(SHAPES[:-1]) == self.shape)
        angle, middle = random.uniform(0, 2 * np.pi), random.uniform(0, 1, 2)
        if random.random() < 0.4 or case.dim == 1:
            angle = np.pi / 2 * random.integers(4) * (3 - case.dim)
            middle = np.round(middle * case.n) / case.n if random.random() < 0.5 else middle
        middle[0] = {"left": 0, "right": 1}.get(name.split()[0], middle[0])
        self.width = 10 ** random.uniform(-1, 0.5) / case.n
        self.normal = np.round([np.cos(angle), np.sin(angle)], 12)[: case.dim]
        self.place = self.normal @ middle[: case.dim]
        self.geometric = bool(min(a, b) > 0 and random.random() < 0.5)
        case.notes[name] += f" {a:.2g} to {b:.2g}" + ", geometric" * self.geometric

    def formula(self, x, lib=np, number=np.asarray):
        s = sum(number(n) * x[i] for i, n in enumerate(self.normal)) - number(self.place)
        each = zip(self.weights, shapes(s / number(self.width), lib), strict=True)
        t, (a, b) = sum(number(w) * shape for w, shape in each), (self.a, self.b)
        line = number(a * (not self.geometric)) * (1 - t) + number(b * (not self.geometric)) * t
        rate = np.log(b / a) if self.geometric else 0.0
        return line + number(a * self.geometric) * lib.exp(number(rate) * t)

    def __call__(self, x):
        """Its values, as the problem has them."""
        case = self.case
        if case.given in ("UFL", "callable"):
            return self.formula(x)
        values = self.formula(np.array(np.meshgrid(*[case.ticks] * case.dim, indexing="ij")))
        return case.interpolated(values, x) ** (2 if case.given == "squared Function" else 1)

    @property
    def datum(self):
        domain, given = self.case.mesh, self.case.given
        if given == "UFL":
            return self.formula(ufl.SpatialCoordinate(domain), ufl, lambda v: constant(domain, v))
        if given == "callable":
            return self.formula
        field = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        field.interpolate(lambda x: self.formula(np.round(x * self.case.n) / self.case.n))
        return field**2 if given == "squared Function" else field


class Case(Draw):
    """On the unit box, with an inflow on the left, and a Robin or Dirichlet wall on the right."""

    def __init__(self, seed):
        super().__init__(seed)
        random, self.cell = (
            self.random,
            self.pick("cell", ["interval"] * 3 + ["triangle", "quadrilateral"]),
        )
        self.dim = 1 if self.cell == "interval" else 2
        self.n = self.pick("n", [3, 8, 20] if self.dim == 1 else [4])
        self.given = self.pick("given", ["UFL", "callable"] * 2 + ["Function", "squared Function"])
        self.radial = self.pick("radial", [0, 0, 2] if self.dim == 1 else [0])
        self.ticks, root = np.arange(self.n + 1) / self.n, 0.5 if "squared" in self.given else 1
        if self.dim == 1:
            self.mesh = mesh.create_unit_interval(COMM, self.n)
        else:
            self.mesh = mesh.create_unit_square(COMM, self.n, self.n, mesh.CellType[self.cell])

        def size(name, low, high, chance=1.0):
            value = 10 ** random.uniform(low, high) * (random.random() < chance)
            return value**root

        contrast = size("contrast", -6, 0) if random.random() < 0.7 else 1.0
        self.K = Profile(self, "diffusion", *random.permutation([1.0, contrast]))
        # The reference in 2D is a direct solve, which has only so many digits.
        biot = max(size("Biot", -6, 6), 1e-8**root / contrast * (self.dim - 1))
        self.f = Profile(
            self, "source", size("", -2, 0, 0.3), size("", 0, 1, 0.8) * random.choice([1, -1])
        )
        self.mu = Profile(self, "reaction", *(size("", -4, 4, 0.3) for _ in "ab"))
        self.inflow = Profile(self, "left inflow", 0.0, size("", -1, 1, 0.5) * (not self.radial))
        self.value = Profile(self, "right value", self.pick("offset", [0, 0, 300]), 0)
        self.value.b = self.value.a + size("", -1, 1, 0.7)
        self.transfer = Profile(self, "right transfer", biot, biot * size("", -6, 0))
        self.transfer.b = max(self.transfer.b, biot * 1e-2) if self.dim == 2 else self.transfer.b
        self.robin = bool(self.pick("Robin", [1, 1, 0]))
        right = (self.transfer.datum,) * self.robin + (self.value.datum, at(0, 1))
        walls = [(bpeg.Robin if self.robin else bpeg.Dirichlet)(*right)]
        walls += [bpeg.Neumann(self.inflow.datum, at(0, 0))] * (not self.radial)
        self.problem = bpeg.Problem(
            self.mesh,
            diffusion=self.K.datum,
            reaction=self.mu.datum,
            source=self.f.datum,
            bcs=walls,
            bounds=(None, None),
            coordinates="spherical" if self.radial else "cartesian",
        )

    def interpolated(self, values, x):
        """The P1 or Q1 function with these values on the lattice of vertices."""
        if self.dim == 1:
            return np.interp(x[0], self.ticks, values)
        i, j = np.minimum(x[:2] * self.n, self.n - 1).astype(int)
        s, t = x[0] * self.n - i, x[1] * self.n - j
        both = np.minimum(s, t) if self.cell == "triangle" else s * t
        twist = values[i + 1, j + 1] - values[i + 1, j] - values[i, j + 1] + values[i, j]
        return (
            values[i, j] * (1 - s - t) + values[i + 1, j] * s + values[i, j + 1] * t + twist * both
        )

    def error(self, solution):
        vertices = np.array(np.meshgrid(*[self.ticks] * self.dim, indexing="ij"))
        u = solution.at(vertices.reshape(self.dim, -1).T).reshape(vertices.shape[1:])
        return self._on_a_line(u) if self.dim == 1 else self._in_the_plane(u)

    def _on_a_line(self, u):
        """By a ladder of conductances, graded towards each vertex and feature. Nothing cancels."""
        places = [
            *self.ticks,
            *(
                p.place * p.normal[0] + k * p.width
                for p in (self.K, self.f, self.mu)
                for k in (-1, 0, 1)
            ),
        ]
        graded = np.geomspace(1e-9, 0.1 / self.n, 250)
        x = np.add.outer(places, [0, *graded, *-graded]).ravel()
        x = np.unique(np.clip([*x, *np.linspace(0, 1, 500 * self.n + 1)], 0, 1).round(12))
        h, middle = np.diff(x), (x[1:] + x[:-1])[None] / 2
        end, w = np.ones((1, 1)), (4 * np.pi * middle[0] ** 2) ** (self.radial / 2)

        def at_nodes(values):
            return np.convolve(values * w * h, [0.5, 0.5])

        links, grounds, loads = (
            self.K(middle) * w / h,
            *map(at_nodes, (self.mu(middle), self.f(middle))),
        )
        loads[0] += self.inflow(0 * end)[0] * (not self.radial)
        transfer, value = (
            self.transfer(end)[0] * (4 * np.pi) ** (self.radial / 2),
            self.value(end)[0],
        )
        G, L = grounds.tolist(), loads.tolist()
        for i, c in enumerate(links := links.tolist()):
            G[i + 1] += G[i] * c / (c + G[i])
            L[i + 1] += L[i] * c / (c + G[i])
        exact = [(L[-1] + transfer * value) / (G[-1] + transfer) if self.robin else value]
        falls = []
        for c, g, load in zip(links[::-1], G[-2::-1], L[-2::-1], strict=True):
            falls.append((load - g * exact[-1]) / (c + g))
            exact.append(exact[-1] + falls[-1])
        e = exact[::-1] - np.interp(x, self.ticks, u)
        rises = -np.array(falls[::-1]) - h * self.n * np.diff(u)[(middle[0] * self.n).astype(int)]
        return np.sqrt(links @ rises**2 + grounds @ e**2 + self.robin * transfer * e[-1] ** 2)

    def _in_the_plane(self, u, m=160):
        """By P1 on a mesh that is 40 times finer. Its matrix gives the norm too."""
        x = np.array(np.meshgrid(*[np.arange(m + 1) / m] * 2, indexing="ij")).reshape(2, -1)
        number = np.arange(x.shape[1]).reshape(m + 1, m + 1)
        low, high = number[:-1, :-1].ravel(), number[1:, 1:].ravel()
        cells = np.hstack(
            [[number[1:, :-1].ravel(), low, high], [number[:-1, 1:].ravel(), low, high]]
        )
        entries, loads = [], np.zeros(x.shape[1])

        def add(corners, size, coefficient, load):
            kind = basix.CellType.triangle if len(corners) == 3 else basix.CellType.interval
            points, weights = basix.make_quadrature(kind, 4 if len(corners) == 3 else 19)
            hats, weights = (
                np.column_stack([1 - points.sum(1), points]),
                weights / weights.sum() * size,
            )
            y = hats @ x[:, corners]
            np.add.at(loads, corners, hats.T * weights @ load(y))
            entries.append(
                (np.einsum("q,qi,qj,qn->ijn", weights, hats, hats, coefficient(y)), corners)
            )
            return weights @ self.K(y)

        stiffness = np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]])[..., None] * m**2
        entries.append((stiffness * add(cells, 0.5 / m**2, self.mu, self.f), cells))
        left, right = (np.array([side[:-1], side[1:]]) for side in (number[0], number[-1]))
        add(left, 1 / m, lambda y: 0 * y[0], self.inflow)
        if self.robin:
            add(right, 1 / m, self.transfer, lambda y: self.transfer(y) * self.value(y))
        parts = [np.broadcast_arrays(a, c[:, None], c[None]) for a, c in entries]
        values, rows, columns = (np.concatenate([p[k].ravel() for p in parts]) for k in range(3))
        A, ours = coo_array((values, (rows, columns))).tocsr(), self.interpolated(u, x)
        free, e = slice(None if self.robin else -m - 1), np.zeros(x.shape[1])
        e[-m - 1 :] = (self.value(x) - ours)[-m - 1 :] * (not self.robin)
        # Differences keep the digits that a large offset would take.
        sinks = sum(
            np.bincount(c.ravel(), a.sum(axis=1).ravel(), e.size)
            for a, c in entries[:1] + entries[2:]
        )

        def times(v):
            return np.bincount(rows, values * (v[columns] - v[rows])) + sinks * v

        factors = splu(A[free, free].tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        for _ in range(3):
            e[free] += factors.solve((loads - times(ours) - times(e))[free])
        return np.sqrt(abs(e @ times(e)))


def check(seed):
    """How the data is given; and the bound over the error, or why there is none."""
    case = Case(seed)
    try:
        solution = bpeg.solve(case.problem, monotone=case.pick("monotone", [None, False]))
    except (ValueError, bpeg.ConvergenceError):
        return case.given, "not solved"
    if not (estimate := solution.error_estimate()).guaranteed:
        return case.given, str(estimate).split("because ")[1]
    error, wall = case.error(solution), case.value(np.array([[1, 1], [1e-9, 1 - 1e-9]])[: case.dim])
    if not case.robin and case.notes["right value"].startswith("step") and np.ptp(wall) > 1e-9:
        error = error if "Function" in case.given else np.inf
    noise = 1e-9 * abs(solution.at(np.full((1, case.dim), 0.5))[0])
    assert estimate.total >= (1 - REFERENCE) * error - noise, (estimate.total, error, case.notes)
    return case.given, estimate.total / error if error > noise else 1.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="default: --first to --count")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    arguments, counts, ratios = parser.parse_args(), Counter(), defaultdict(list)
    warnings.simplefilter("ignore")
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        try:
            given, found = check(seed)
            counts[found if isinstance(found, str) else "guaranteed"] += 1
            ratios[given] += [] if isinstance(found, str) else [found]
        except Exception as error:
            if arguments.seeds:
                raise
            counts["faults"] += 1
            if COMM.rank == 0:
                print(f"seed {seed}: FAULT {type(error).__name__}: {error}\n", flush=True)
        if seed % 20 == 0:
            gc.collect()
    if COMM.rank == 0:
        print(dict(counts))
        for given, found in ratios.items():
            figures = np.quantile(found or [np.nan], [0, 0.5, 0.9, 1]).round(3)
            print(
                f"{given}: {len(found)} bounds; the least, median, 90 % and largest ratio {figures}"
            )
    sys.exit(counts["faults"] > 0)


if __name__ == "__main__":
    main()
