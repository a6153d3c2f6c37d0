"""Systems that several test files solve, and both guarantees measured on each of their steps."""

import numpy as np
import support
from dolfinx import fem
from support import constant, unit_mesh

import bpeg_dolfinx as bpeg

POSITIVE = (0, None)


class Watched:
    """A stepper whose every step is checked with UFL and the returned functions alone.

    Args:
        gains: Maps the unknowns' values to each one's list of source terms.
        fixed: Arguments of each unknown's `Problem`, but for its source.
    """

    def __init__(self, domain, gains, fixed, initial, dt, capacity=(), **options):
        self.unknowns = [bpeg.Unknown(domain, name) for name in fixed]
        problems = [
            bpeg.Problem(
                domain,
                unknown=u,
                source=sum(terms),
                **{
                    k: v(*self.unknowns) if k == "velocity" else v for k, v in fixed[u.name].items()
                },
            )
            for u, terms in zip(self.unknowns, gains(*self.unknowns), strict=True)
        ]
        self.system, capacity = bpeg.System(problems), dict(capacity)
        self.stepper = bpeg.TimeStepper(self.system, initial, dt, capacity=capacity, **options)
        dg1 = support.space_of(domain, "DG", 1)
        self._now, self._old = ([fem.Function(dg1) for _ in fixed] for _ in range(2))
        self._rate, self._bounds = constant(domain, 0.0), [p.bounds for p in problems]
        rates = [constant(domain, capacity.get(name, 1.0)) * self._rate for name in fixed]
        self._gains = [
            [*terms, rate * old, -rate * now]
            for terms, rate, old, now in zip(
                gains(*self._now), rates, self._old, self._now, strict=True
            )
        ]
        self._balances, self._levels = {}, []

    def run(self, t_end, **options):
        return map(self.checked, self.stepper.run(t_end, **options))

    def checked(self, result):
        values = [own.u.x.array for own in result.values()]
        if not self._balances:
            self._fluxes = [own.flux.copy() for own in result.values()]
        if (lumped := next(iter(result.values())).report.lumped) not in self._balances:
            self._balances[lumped] = [
                support.Balance(flux, *gains, at_vertices=lumped)
                for flux, gains in zip(self._fluxes, self._gains, strict=True)
            ]
        for own, bounds in zip(result.values(), self._bounds, strict=True):
            support.assert_bounded(own, *bounds)
            assert own.report.conservation_error < 1e-10, own.report
        # The first level is the initial data's projection, which is not returned.
        if len(self._levels) >= self.stepper.order:
            (t1, last), (t2, before) = self._levels[-1], self._levels[-self.stepper.order]
            r = (result.t - t1) / (t1 - t2) if self.stepper.order == 2 else 0.0
            self._rate.value = (1 + 2 * r) / (1 + r) / (result.t - t1)
            for k, own in enumerate(result.values()):
                self._now[k].x.array[:], self._fluxes[k].x.array[:] = values[k], own.flux.x.array
                self._old[k].x.array[:] = last[k] + r**2 / (1 + 2 * r) * (last[k] - before[k])
            errors = [balance() for balance in self._balances[lumped]]
            assert max(errors) < 1e-10, errors
        self._levels = [*self._levels[-1:], (result.t, values)]
        return result


def reaction_front(domain, rate, dt, diffusion=0.01, b=1.0, **options):
    """A + B -> C in a closed box, with A on the left and B on the right."""
    k = constant(domain, rate)
    fixed = {name: {"diffusion": diffusion, "bounds": POSITIVE} for name in "abc"}
    initial = {"a": lambda x: 1.0 * (x[0] < 0.5), "b": lambda x: b * (x[0] > 0.5), "c": 0.0}
    return Watched(
        domain,
        lambda a, b, _: [[-k * a * b], [-k * a * b], [k * a * b]],
        fixed,
        initial,
        dt,
        **options,
    )


def robertson_rates(x, y, z):
    return [[-0.04 * x, 1e4 * y * z], [0.04 * x, -1e4 * y * z, -3e7 * y * y], [3e7 * y * y]]


def robertson(dt, **options):
    fixed = {name: {"diffusion": 1e-3, "bounds": (0, 1)} for name in "xyz"}
    return Watched(
        unit_mesh(1, 4), robertson_rates, fixed, {"x": 1.0, "y": 0.0, "z": 0.0}, dt, **options
    )


def robertson_by_scipy(times):
    from scipy.integrate import solve_ivp

    def rates(_, values):
        return list(map(sum, robertson_rates(*values)))

    return solve_ivp(
        rates, (0, times[-1]), [1, 0, 0], "LSODA", np.asarray(times), rtol=1e-10, atol=1e-16
    ).y.T
