"""Gradients that live where the wave does not."""

import numpy as np
import pytest
import torch
from models import variables
from references import Bell, gauss
from scipy.linalg import expm_frechet

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain


def slope(value, at):
    p = torch.tensor(float(at), dtype=torch.float64, requires_grad=True)
    return float(torch.autograd.grad(value(p), p)[0])


def test_the_width_of_an_eigenstate_answers_to_the_stiffness():
    box = B(-10, 10)

    def variance(p):
        solver = aa.SplitStepSolver(P(lambda x: p * x * x, box))
        return aa.position_variance(solver.solve(P(Bell(0.5), box), 1))[0]

    assert slope(variance, 1) == pytest.approx(-(np.sin(2) ** 2) / 2, abs=2e-6)


@pytest.mark.parametrize("width", [0.5, 0.004])
@pytest.mark.parametrize(("n", "max_rank"), [(1, None), (3, 3)])
def test_a_pulse_of_amplitude_zero(width, n, max_rank):
    box, (s, w) = B.cube(n, -8, 8), gauss(max(1 - 6 * width, 0), min(1 + 6 * width, 3))

    def place(p):
        pulse = lambda t: p * torch.exp(-(((t - 1) / width) ** 2)) / width  # noqa: E731
        V = [(1, aa.sum_of_terms(box, np.square)), (pulse, aa.sum_of_terms(box, np.positive))]
        u = aa.SplitStepSolver(V, max_rank=max_rank, tol=1e-4).solve(P(Bell(0.5), box), 3)
        return aa.position_mean(u)[-1]

    expected = -w @ (np.exp(-(((s - 1) / width) ** 2)) / width * np.sin(2 * (3 - s)))
    assert slope(place, 0) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("max_rank", [None, 3])
def test_a_coupling_of_strength_zero_leads_out_of_the_ranks(max_rank):
    box = B.cube(2, -7, 7)
    xy = P(np.positive, box)

    def correlation(p):
        solver = aa.SplitStepSolver(
            [(1, aa.sum_of_terms(box, np.square)), (p, xy)], max_rank=max_rank, tol=1e-4
        )
        return aa.expectation(solver.solve(P(Bell(0.5), box), 1), xy).real

    assert slope(correlation, 0) == pytest.approx(-(np.sin(2) ** 2) / 4, abs=1e-4)


@pytest.mark.parametrize("height", [0, 4])
def test_the_height_of_a_barrier(height):
    box = B(-16, 16)

    def passed(p, tol=1e-3):
        V = P(lambda x: x * x / 4 + p * (abs(x) < 0.5), box)
        u = aa.SplitStepSolver(V, tol=tol, boundary="wall").solve(P(Bell(0.25, 0, -5), box), 2.5)
        return aa.position_mean(u)[0]

    step = torch.tensor(0.01, dtype=torch.float64)
    expected = float(passed(height + step, 1e-5) - passed(height - step, 1e-5)) / 0.02
    assert slope(passed, height) == pytest.approx(expected, abs=2e-3)


def test_data_whose_derivative_is_far_from_them():
    box, far = B(-12, 12), Bell(0.5, 0, 5)

    def value(p):
        g = P(Bell(0.5), box) + p * P(far, box)
        return aa.SplitStepSolver(P(np.square, box)).solve(g, np.pi / 2)(-5.3).imag

    assert slope(value, 0) == pytest.approx(-far(5.3).real, abs=1e-6)


@pytest.mark.parametrize("t", [0.003, 0.1])
def test_a_mass_over_a_time_too_short_for_its_nudge(t):
    """A nudge that turns the phase so soon would make the kinetic energy change its sign."""
    x, p = variables(box := B(-np.pi, np.pi))
    k = np.arange(-30, 31)
    cosine = (np.eye(len(k), k=1) + np.eye(len(k), k=-1)) / 2
    start, change = (k == 1) + (k == 2) + 0j, k[:, None] * cosine * k

    def mean(a):
        solver = aa.HamiltonianSolver(p**2 + a * p * np.cos(x) * p, boundary="periodic", tol=1e-4)
        g = P(lambda x: np.exp(1j * x) + np.exp(2j * x), box)
        return aa.expectation(solver.solve(g, t), np.sin(x)).real

    u, du = (
        np.array(expm_frechet(-1j * t * (np.diag(k**2) + 0.1 * change), -1j * t * change)) @ start
    )
    sine = (np.eye(len(k), k=-1) - np.eye(len(k), k=1)) / 2j
    assert slope(mean, 0.1) == pytest.approx(np.vdot(u, sine @ du).real, rel=1e-4)
