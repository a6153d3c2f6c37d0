"""Nothing hangs, and no work is lost: monitors, Ctrl-C and reports."""

import copy
import dataclasses
import json
import pickle
import signal
from itertools import count

import numpy as np
import pytest
import support
from support import COMM, at, cellwise, unit_mesh

import bpeg_dolfinx as bpeg
from bpeg_dolfinx.estimate.weights import Weights
from bpeg_dolfinx.forms.equations import Equations

pytestmark = pytest.mark.ranks(1, 2)


@pytest.mark.parametrize("rank", [0, COMM.size - 1], ids=["first", "last"])
def test_a_monitor_on_one_rank_alone(rank):
    stages = []
    monitor = (lambda stage, *_: stages.append(stage)) if COMM.rank == rank else None
    report = bpeg.solve(support.interior_layer(unit_mesh(2, 8)), monitor=monitor).report
    assert stages.count("newton") == (COMM.rank == rank) * report.inner_iterations


def high_contrast_stepper():
    """Its Krylov method multiplies through the form, so PETSc calls back into Python."""
    domain = unit_mesh(2, 8)
    k = cellwise(domain, lambda x: np.where(abs(x[0] - 0.5) < 0.25, 1e12, 1.0))
    problem = bpeg.Problem(domain, diffusion=k, bcs=[bpeg.Dirichlet(1.0, at(0, 0))])
    return bpeg.TimeStepper(problem, 0.0, 0.1, scheme="bdf2", defer_flux=False)


@pytest.fixture
def in_the_foreground():
    """A shell starts its background jobs with Ctrl-C ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.usefixtures("in_the_foreground")
@pytest.mark.parametrize("how", ["signal", "raise"])
def test_ctrl_c_always_arrives_and_the_stepper_goes_on(monkeypatch, how):
    unbroken, stepper = high_contrast_stepper(), high_contrast_stepper()
    action, calls, due = Equations.action, count(), [0]

    def interrupted(*arguments):
        if next(calls) == due[0]:
            if how == "raise":
                raise KeyboardInterrupt
            if COMM.rank == COMM.size - 1:
                signal.raise_signal(signal.SIGINT)
        return action(*arguments)

    for k in range(5):
        expected, calls, due[0] = unbroken.step(), count(), k
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Equations, "action", interrupted)
            stepper.step()
        assert stepper.t == pytest.approx(0.1 * k)
        assert support.distance(stepper.step().u, expected.u) < 1e-10
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.usefixtures("in_the_foreground")
@pytest.mark.parametrize("during", ["Problem", "Solver", "TimeStepper", "estimate", "adapt"])
def test_ctrl_c_on_one_rank_while_something_is_made(monkeypatch, during):
    def interrupting(function):
        def interrupted(*arguments):
            if COMM.rank == COMM.size - 1:
                signal.raise_signal(signal.SIGINT)
            return function(*arguments)

        return interrupted

    domain = unit_mesh(2, 4)
    problem, wall = support.interior_layer(domain), bpeg.Dirichlet(0.0, interrupting(at(0, 0)))
    solution = bpeg.solve(problem)
    monkeypatch.setattr(Equations, "__init__", interrupting(Equations.__init__))
    monkeypatch.setattr(Weights, "lower", interrupting(Weights.lower))
    calls = {
        "Problem": lambda: bpeg.Problem(domain, diffusion=1.0, bcs=[wall]),
        "Solver": lambda: bpeg.Solver(problem=problem),
        "TimeStepper": lambda: bpeg.TimeStepper(problem, 0.0, 1.0),
        "estimate": solution.error_estimate,
        "adapt": lambda: list(
            bpeg.adapt(interrupting(support.interior_layer), domain, tolerance=1)
        ),
    }
    with pytest.raises(KeyboardInterrupt):
        calls[during]()


def test_a_steps_report_can_be_copied_on_one_rank():
    problem = support.interior_layer(unit_mesh(2, 8))
    report = bpeg.TimeStepper(problem, 0.0, 0.1, defer_flux=True).step().report
    if COMM.rank == 0:
        assert json.loads(json.dumps(dataclasses.asdict(report)))["bounds"] == [0, 1]
        early = pickle.loads(pickle.dumps(report))
        assert early == report == copy.deepcopy(report)
        assert (
            early.conservation_error < 1e-10
            if COMM.size == 1
            else np.isnan(early.conservation_error)
        )
    assert report.conservation_error == pickle.loads(pickle.dumps(report)).conservation_error
