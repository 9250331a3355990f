"""The package leaves threadpoolctl as it was, and survives numba and torch's default dtype."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import threadpoolctl
import torch
from models import B

import aatensor as aa
from aatensor._linalg import threads
from aatensor._linalg.products import has_single_precision
from aatensor._propagators.waves import compiled, loops


def test_two_threads_leave_blas_as_it_was_and_under_the_users_control():
    def counts():
        return {pool.num_threads for pool in threads._pools().lib_controllers}

    def two_solvers():
        inside, first_left = threading.Event(), threading.Event()

        def second():
            with threads.threads_for():
                inside.set()
                first_left.wait()

        with threads.threads_for():
            (thread := threading.Thread(target=second)).start()
            inside.wait()
            during = counts()
        first_left.set()
        thread.join()
        return during

    before = counts()
    with threadpoolctl.threadpool_limits(2):
        assert two_solvers() == {1} and counts() == {2}
    assert two_solvers() == {1} and counts() == before

    found = []

    def user():
        with threadpoolctl.threadpool_limits(3):
            found.append(counts())

    (thread := threading.Thread(target=user)).start()
    thread.join()
    assert found == [{3}]


@pytest.mark.parametrize("error", [EOFError, OSError])
def test_a_broken_numba_falls_back_on_torch(error, monkeypatch):
    calls = []

    class Broken:
        def __call__(self, *arguments):
            calls.append(arguments)
            raise error

    monkeypatch.setattr(compiled, "WORTH_LOADING", 0)
    monkeypatch.setattr(compiled, "demand", compiled.Demand())
    monkeypatch.setattr(loops, "add_part", Broken())
    x = np.random.default_rng(0).uniform(-5, 5, (200_000, 1))
    u = aa.SchrodingerSolver().solve(aa.CPFunction.product(lambda x: np.exp(-x * x), B(-7, 7)), 0.5)
    assert abs(u(x).numpy() - np.exp(-(x[:, 0] ** 2) / (1 + 2j)) / np.sqrt(1 + 2j)).max() < 1e-8
    assert len(calls) == 1


def test_a_numba_that_does_not_compile_is_not_used():
    code = "from aatensor._compiled import loaded; assert not loaded('aatensor._networks.loops')"
    assert not subprocess.run(
        [sys.executable, "-c", code], env={**os.environ, "NUMBA_DISABLE_JIT": "1"}
    ).returncode


@pytest.mark.parametrize(
    "step",
    [
        lambda x: 1.7 * (x > 0),
        lambda x: 0 * x + (x > 0) * 1.7,
        lambda x: torch.where(x > 0, 1.7, 0.0),
        lambda x: (x > 0).long() * 17 / 10,
        lambda x: -1j * (1.7j * (x > 0)),
    ],
)
def test_a_mask_times_a_number_has_all_digits(step):
    V = aa.CPFunction.product(step, B(-1, 1))
    assert abs(V([0.5]) - 1.7) < 1e-14 and V.error_estimate < 1e-7
    assert "float32" not in repr(aa._functions.separated.expansion_of(V).errors)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def chain(axes):
    box = aa.BoxDomain.cube(axes, -8, 8)
    g = aa.CPFunction.product(lambda x: np.exp(-((x - 1) ** 2) / 2), box)
    return aa.sum_of_terms(box, lambda x: x**2, pairs=0.4), g


def test_only_large_products_get_the_threads_of_torch(two_threads):
    with threads.threads_for():
        small = torch.get_num_threads()
        with threads.threads_for(1e9):
            large = torch.get_num_threads()
        assert (small, large, torch.get_num_threads()) == (1, 2, 1)
    assert torch.get_num_threads() == 2


def test_runs_in_several_threads_leave_the_count_of_torch_as_it_was(two_threads):
    V, g = chain(2)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(partial(aa.SplitStepSolver(V, tol=1e-3).solve, g), [0.1, 0.3, 0.2, 0.1]))
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2


def test_single_precision_is_seen_to_be_missing_under_autocast():
    assert has_single_precision(torch.device("cpu"))
    with torch.autocast("cpu", torch.bfloat16):
        assert not has_single_precision(torch.device("cpu"))


@pytest.mark.parametrize("axes", [3, 6])
def test_autocast_does_not_change_a_run(axes):
    V, g = chain(axes)
    with torch.autocast("cpu", torch.bfloat16):
        u = aa.SplitStepSolver(V, tol=1e-4, max_rank=99).solve(g, 0.5)
    links = np.eye(axes, k=1) + np.eye(axes, k=-1)
    squares, modes = np.linalg.eigh(4 * np.eye(axes) + 0.8 * links)
    exact = modes @ (np.cos(0.5 * np.sqrt(squares)) * modes.sum(0))
    np.testing.assert_allclose(aa.position_mean(u), exact, atol=1e-4)
