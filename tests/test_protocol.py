"""A half cell at a constant current, a constant voltage and rest, against SciPy's method of lines.

A lithium foil at x = 0 faces a film of electrolyte, behind which lies a film that takes lithium up.
"""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import COMM, at, constant

import bpeg_dolfinx as bpeg

FARADAY, PER_VOLT, ANIONS, KAPPA, EXCHANGE = 96485.0, 38.92, 0.7, 0.3, 5.0
L, D_SALT, D_SOLID, SALT, FULL, START = 1e-4, 1e-10, 5e-12, 1e3, 3e3, 300.0
CURRENT, CUT_OFF, TAPER, REST = 20.0, 3.2, 4.0, 200.0
LIQUID = 2 * ANIONS / PER_VOLT


def open_circuit(lithium):
    return 4.2 - lithium / FULL


def reference(n=80):
    """The times of the cut-off and of the hold's end, the lithium then, and the voltage at rest."""
    h, widths = L / n, np.r_[0.5, np.ones(n - 1), 0.5] * L / n

    def voltage(y, current):
        kinetics = 4 / PER_VOLT * np.arcsinh(current / 2 / EXCHANGE)
        return (
            open_circuit(y[n + 1]) - kinetics - current * L / KAPPA + LIQUID * np.log(y[n] / y[0])
        )

    def held(y):
        return brentq(lambda current: voltage(y, current) - CUT_OFF, -1e3, 1e3)

    def stage(t, y, end, current, event=None):
        def rates(_, y):
            ions = current(y) / FARADAY
            salt = np.r_[ANIONS * ions, -D_SALT * np.diff(y[: n + 1]) / h, ANIONS * ions]
            solid = np.r_[ions, -D_SOLID * np.diff(y[n + 1 :]) / h, 0]
            return -np.r_[np.diff(salt) / widths, np.diff(solid) / widths]

        if event:
            event.terminal = True
        found = solve_ivp(rates, (t, end), y, "BDF", events=event, rtol=1e-8)
        return found.t[-1], found.y[:, -1]

    y = np.repeat([SALT, START], n + 1)
    cut, y = stage(0, y, 1e4, lambda _: CURRENT, lambda _, y: voltage(y, CURRENT) - CUT_OFF)
    tapered, y = stage(cut, y, 1e4, held, lambda _, y: held(y) - TAPER)
    _, y = stage(tapered, y, tapered + REST, lambda _: 0.0)
    return cut, tapered, y[n + 1 :] @ widths, voltage(y, 0.0) - CUT_OFF


@pytest.mark.ranks(1, 2)
@pytest.mark.slow
def test_current_cut_off_hold_and_rest():
    cell = mesh.create_interval(COMM, 60, [0, 2 * L])
    names = ("salt", "potential", "lithium", "voltage", "foil")
    c, phi, s, V, foil = (bpeg.Unknown(cell, name) for name in names)
    liquid = {"cells": lambda x: x[0] < L}
    left, right = at(0, 0), at(0, L)
    entering, leaving = -phi.through(left), phi.through(right)
    applied, holding = constant(cell, CURRENT), constant(cell, 0)

    def butler_volmer(overpotential, where):
        return bpeg.Neumann(2 * EXCHANGE * ufl.sinh(PER_VOLT * overpotential / 2), where)

    surface = open_circuit(bpeg.total(s, where=right))
    electrodes = [butler_volmer(-phi, left), butler_volmer(V - surface - phi, right)]
    anions = [
        bpeg.Neumann(ANIONS / FARADAY * i, w) for i, w in ((entering, left), (-leaving, right))
    ]
    drive = KAPPA * LIQUID * ufl.grad(c) / c
    control = (1 - holding) * (applied - leaving) + holding * (V - CUT_OFF)
    system = bpeg.System(
        [
            bpeg.Problem(cell, unknown=c, diffusion=D_SALT, bcs=anions, bounds=(0, None), **liquid),
            bpeg.Problem(
                cell,
                unknown=phi,
                diffusion=KAPPA,
                extra_flux=drive,
                bcs=electrodes,
                bounds=(None, None),
                **liquid,
            ),
            bpeg.Problem(
                cell,
                unknown=s,
                diffusion=D_SOLID,
                bcs=[bpeg.Neumann(leaving / FARADAY, right)],
                bounds=(0, FULL),
                cells=lambda x: x[0] > L,
            ),
            bpeg.Tank(V, volume=0, source=control),
            bpeg.Tank(foil, volume=1.0, source=-entering / FARADAY),
        ]
    )
    initial = {c: SALT, s: START, foil: 1.0, V: 4.0}
    stepper = bpeg.TimeStepper(system, initial, 10.0, capacity={phi: 0.0}, scheme="bdf2")
    charge = list(stepper.run(1e4, until=lambda result: result[V].value - CUT_OFF))
    holding.value = 1
    hold = list(stepper.run(1e4, until=lambda result: result[phi].boundary_flux(right) - TAPER))
    holding.value, applied.value = 0, 0
    rest = list(stepper.run(stepper.t + REST))

    for result in (*charge, *hold, *rest):
        assert result[c].integral() == pytest.approx(SALT * L, rel=1e-9)
        assert result[s].integral() + result[foil].value - 1 == pytest.approx(START * L, rel=1e-9)
    found = charge[-1].t, hold[-1].t, rest[-1][s].integral(), rest[-1][V].value - CUT_OFF
    assert np.mean([result[c].report.outer_iterations for result in (*charge, *hold)]) <= 3
    assert found == pytest.approx(reference(), rel=5e-3)
