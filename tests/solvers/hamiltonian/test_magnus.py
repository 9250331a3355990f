"""Pulses by Magnus's method, against plane waves that SciPy integrates."""

from unittest import mock

import numpy as np
import pytest
import torch
from models import B, P, variables
from routes import forced
from scipy.integrate import solve_ivp

import aatensor as aa
from aatensor._networks.state import Rounding
from aatensor._solvers.hamiltonian.evolve.integrators.magnus import Magnus

RING, NUMBERS, END = B(-np.pi, np.pi), np.arange(-20, 21), 1.5


def solved(amplitude, tol):
    x, p = variables(RING)
    H = [(1, p**2 + 2 * np.cos(x)), (lambda t: np.sin(3 * t), amplitude * (p + np.sin(x)))]
    solver = aa.HamiltonianSolver(H, boundary="periodic", tol=tol)
    return solver.solve(P(lambda x: np.exp(1j * x), RING), END)


def amplitudes(amplitude):
    up, down = np.eye(len(NUMBERS), k=-1), np.eye(len(NUMBERS), k=1)
    H, drive = np.diag(NUMBERS**2) + up + down, amplitude * (np.diag(NUMBERS) + (up - down) / 2j)
    return solve_ivp(
        lambda t, c: -1j * (H + np.sin(3 * t) * drive) @ c,
        (0, END),
        (NUMBERS == 1) + 0j,
        "DOP853",
        rtol=1e-11,
        atol=1e-12,
    ).y[:, -1]


@pytest.fixture
def steps():
    with mock.patch.object(Magnus, "step", autospec=True, side_effect=Magnus.step) as watched:
        yield watched.call_args_list


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_it_meets_its_tolerance(steps, tol):
    with forced("magnus"):
        u = solved(2.0, tol)
    x = np.linspace(-np.pi, np.pi, 64, endpoint=False)
    expected = np.exp(1j * np.outer(x, NUMBERS)) @ amplitudes(2.0)
    assert steps and np.linalg.norm(u(x).numpy() - expected) < tol * np.linalg.norm(expected)


def test_its_order_is_four(steps):
    with forced("magnus"):
        solved(2.0, 1e-4)
    magnus, state, *_ = steps[-1].args
    coarse, middle, fine = (
        magnus.step(state, np.linspace(0, 0.5, count + 1), Rounding(1e-13, None))
        for count in (16, 32, 64)
    )
    assert np.log2(coarse.distance(middle) / middle.distance(fine)) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_a_gradient_in_the_strength_of_the_pulse(steps, start):
    amplitude = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    with forced("magnus"):
        aa.expectation(solved(amplitude, 1e-5), variables(RING)[1]).real.backward()
    below, above = (NUMBERS @ abs(amplitudes(start + shift)) ** 2 for shift in (-1e-4, 1e-4))
    assert steps and float(amplitude.grad) == pytest.approx((above - below) / 2e-4, abs=1e-4)


def test_it_takes_over_where_a_pulse_drives_a_wave_against_walls(steps):
    x, p = variables(box := B(0, np.pi))
    H = [(1, p**2), (lambda t: 2 * np.sin(t), p)]
    u = aa.HamiltonianSolver(H, boundary="wall", tol=1e-3).solve(P(np.sin, box), 0.3)
    assert steps
    # In the length gauge the same run has no momentum in its pulse.
    length = [(lambda t: -np.cos(t), x), (lambda t: -(np.sin(t) ** 2), x**0)]
    v = aa.SplitStepSolver(length, boundary="wall", tol=1e-5).solve(P(np.sin, box), 0.3)
    v = v * P(lambda x: np.exp(-1j * np.sin(0.3) * x), box)
    assert float((u - v).norm() / v.norm()) < 1e-3
