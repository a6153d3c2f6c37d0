"""Threads would compete with the ranks."""

import support
import threadpoolctl

import bpeg_dolfinx as bpeg


def test_a_solve_uses_one_thread_and_gives_the_others_back():
    def counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    def source(x):
        seen.update(counts())
        return 1.0

    seen, bar = set(), support.unit_mesh(1, 8)
    problem = bpeg.Problem(bar, diffusion=1.0, reaction=1.0, source=source)
    with threadpoolctl.threadpool_limits(2):
        before = counts()
        bpeg.solve(problem)
        assert seen == {1} and counts() == before
