"""Functions are immutable, so threads may share them."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from references import Bell, error

import aatensor as aa
from aatensor._cache import remembered

SQUARE = aa.BoxDomain.cube(2, -1, 1)


@pytest.fixture(autouse=True)
def _switch_often():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def together(jobs):
    start = threading.Barrier(len(jobs))

    def run(job):
        start.wait()
        return job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


def solution():
    return aa.SchrodingerSolver(tol=1e-10).solve(aa.CPFunction.product(np.cos, SQUARE), 0.3)


def exact(points):
    halves = [Bell(0, k, 0, -1, 1) for k in (1j, -1j)]
    return (sum(half.evolved(points, 1.2j) for half in halves) / 2).prod(1)


@pytest.mark.parametrize("count", [200, 4000])
def test_threads_evaluate_one_solution_at_different_ranges(count):
    rng = np.random.default_rng(0)
    points = [rng.uniform(-reach, reach, (count, 2)) for reach in (1, 5, 15, 40)]
    for _ in range(8):
        u = solution()
        found = together([lambda x=x, u=u: u(x) for x in points])
        for x, values in zip(points, found, strict=True):
            assert error(values, exact(x)) < 1e-9 and error(u(x), exact(x)) < 1e-9


def test_threads_share_norms_estimates_and_later_solves():
    def jobs():
        g = aa.CPFunction.product([np.cos, np.exp], SQUARE)
        u = aa.SchrodingerSolver().solve(g, 0.3)
        gap = u - g
        return [
            *(lambda r=r: u.norm(aa.BoxDomain.cube(2, -r, r)) for r in (1, 2, 3)),
            *(lambda t=t: aa.SchrodingerSolver().solve(u, t)([0, 0.3]) for t in (0.1, 0.2)),
            *[lambda: gap.error_estimate] * 2,
            lambda: len(repr(u)),
        ]

    expected = [complex(job()) for job in jobs()]
    for _ in range(4):
        assert [complex(v) for v in together(jobs())] == pytest.approx(expected, rel=1e-9, abs=0)


def test_threads_leave_the_warning_filters_alone():
    def work():
        for _ in range(10):
            g = aa.CPFunction.product(lambda x: np.cos(x), SQUARE)
            assert (g + g * g).error_estimate < 1e-12

    before = list(warnings.filters)
    together([work] * 4)
    assert warnings.filters == before


def test_what_was_worked_out_in_inference_mode_does_not_block_gradients():
    u, x = solution(), torch.tensor([[0.3, 0.1]], dtype=torch.float64, requires_grad=True)
    with torch.inference_mode():
        u(x.detach())
    u(x).real.sum().backward()
    steps = np.array([[0.3 + 1e-6, 0.1], [0.3 - 1e-6, 0.1]])
    assert float(x.grad[0, 0]) == pytest.approx(-np.diff(exact(steps).real)[0] / 2e-6, rel=1e-6)


def test_a_value_remembered_without_autograd_never_answers_a_call_with_it():
    class Holder:
        parameter = torch.tensor(3.0, requires_grad=True)

        @remembered
        def square(self):
            return self.parameter**2

    holder = Holder()
    with torch.no_grad():
        assert holder.square == 9
    assert torch.autograd.grad(holder.square, holder.parameter) == (6,)


def test_a_value_serves_in_inference_mode_but_not_the_other_way_round():
    class Holder:
        requires_grad = False

        @remembered
        def value(self):
            return torch.ones(1)

    early, late = Holder(), Holder()
    plain = early.value
    with torch.inference_mode():
        assert early.value is plain and late.value.is_inference()
    assert not late.value.is_inference()
