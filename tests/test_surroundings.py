"""The package leaves threadpoolctl as it was, and survives numba and torch's default dtype."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import threadpoolctl
import torch
from models import B

import aatensor as aa
from aatensor._linalg import threads
from aatensor._propagators.waves import compiled, loops


def test_two_threads_leave_blas_as_it_was_and_under_the_users_control():
    def counts():
        return {pool.num_threads for pool in threads._pools().lib_controllers}

    def two_solvers():
        inside, first_left = threading.Event(), threading.Event()

        def second():
            with threads.one_blas_thread():
                inside.set()
                first_left.wait()

        with threads.one_blas_thread():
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
    monkeypatch.setattr(compiled, "_has_failed", False)
    monkeypatch.setattr(loops, "add_part", Broken())
    x = np.random.default_rng(0).uniform(-5, 5, (200_000, 1))
    u = aa.SchrodingerSolver().solve(aa.CPFunction.product(lambda x: np.exp(-x * x), B(-7, 7)), 0.5)
    assert abs(u(x).numpy() - np.exp(-(x[:, 0] ** 2) / (1 + 2j)) / np.sqrt(1 + 2j)).max() < 1e-8
    assert len(calls) == 1


def test_a_numba_that_does_not_compile_is_not_used():
    code = "from aatensor._propagators.waves import compiled; assert compiled._module() is None"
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
