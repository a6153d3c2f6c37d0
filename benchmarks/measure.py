"""One method on one case, in a process of its own so that its peak memory is its own.

Prints one line of JSON. A small mesh is solved first, so that all forms are compiled.
"""

import argparse
import json
import resource
import time
import warnings
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import coupled
import numpy as np
import ufl
from cases import CASES, SYSTEMS, Case
from dolfinx import fem, la
from methods import METHODS, Outcome, cellwise

COMM = MPI.COMM_WORLD


def peak(values: np.ndarray) -> float:
    return COMM.allreduce(float(values.max(initial=0.0)), MPI.MAX)


def violation(case: Case, outcome: Outcome) -> float:
    """How far the solution leaves the bounds, over its size."""
    assert outcome.u is not None
    values, (a, b) = outcome.u.x.array, case.bounds
    return peak(np.maximum(a - values, values - (np.inf if b is None else b))) / peak(abs(values))


def imbalance(case: Case, outcome: Outcome) -> float:
    """The largest cell imbalance over the largest sum of absolute terms, measured through UFL.

    A method that has no flux is given the mean of `b u - K grad u` on each facet.
    """
    assert outcome.u is not None
    u, domain = outcome.u, outcome.u.function_space.mesh
    space = fem.functionspace(domain, ("DG", 0))
    v, n = ufl.TestFunction(space), ufl.FacetNormal(domain)
    K, mu, rate = (
        fem.Constant(domain, np.asarray(c, float))
        for c in (case.diffusion, case.reaction, 1 / case.dt if case.dt else 0.0)
    )
    carried = (
        ufl.zero(domain.geometry.dim)
        if case.velocity is None
        else fem.Constant(domain, case.velocity) * u
    )
    q = carried - K * ufl.grad(u) if outcome.flux is None else outcome.flux
    inner, outer = ufl.dot(ufl.avg(q), n("+")), ufl.dot(q, n)

    def cells(form: ufl.Form) -> np.ndarray:
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: space.dofmap.index_map.size_local].copy()

    terms = [cells((mu + rate) * u * v * ufl.dx)]
    if case.source is not None:
        terms.append(-cells(cellwise(domain, case.source) * v * ufl.dx))
    if outcome.previous is not None:
        terms.append(-cells(rate * outcome.previous * v * ufl.dx))
    outflow = cells(inner * ufl.jump(v) * ufl.dS + outer * v * ufl.ds)
    through = cells(abs(inner) * 2 * ufl.avg(v) * ufl.dS + abs(outer) * v * ufl.ds)
    return peak(abs(outflow + sum(terms))) / peak(through + sum(abs(term) for term in terms))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*CASES, *SYSTEMS])
    parser.add_argument("method", choices=[*METHODS, *coupled.METHODS])
    parser.add_argument("n", type=int, help="cells a side")
    parser.add_argument("--check", action="store_true", help="measure bounds and balance too")
    arguments = parser.parse_args()
    cases: Mapping[str, Any] = SYSTEMS if arguments.case in SYSTEMS else CASES
    methods: Mapping[str, Any] = coupled.METHODS if cases is SYSTEMS else METHODS
    case, method = cases[arguments.case], methods[arguments.method]
    with warnings.catch_warnings(action="ignore"):
        method(case, case.make_mesh(9 if "hollow" in arguments.case else 8))

    domain = case.make_mesh(arguments.n)
    COMM.barrier()
    started = time.perf_counter()
    outcome = method(case, domain)
    seconds = outcome.step_seconds or time.perf_counter() - started
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result = {
        "cells": domain.topology.index_map(domain.topology.dim).size_global,
        "seconds": COMM.allreduce(seconds, MPI.MAX),
        "megabytes": COMM.allreduce(kilobytes) * 1024 / 1e6,
        "nonlinear": outcome.nonlinear_iterations,
        "linear": outcome.linear_iterations,
    }
    if arguments.check and outcome.u is not None:
        result |= {"violation": violation(case, outcome), "imbalance": imbalance(case, outcome)}
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()
