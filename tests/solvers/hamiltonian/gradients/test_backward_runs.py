"""The way back through a run: absorbers, long runs, callables of time, and chains of runs."""

import gc
import weakref

import numpy as np
import pytest
import torch
from routes import forced

import aatensor as aa
from aatensor._solvers.hamiltonian.gradients.panels import Panels

P, BOX, TOL = aa.CPFunction.product, aa.BoxDomain(-10, 10), 1e-4
POINTS = torch.linspace(-10, 10, 193, dtype=torch.float64)[:-1]


def packet(x):
    return torch.exp(1j * x - (x + 1) ** 2 / 2)


def on_a_grid(potential, t):
    """Return the wave at `POINTS`, by the exponential of a dense matrix that torch follows."""
    k = 2 * np.pi * torch.fft.fftfreq(len(POINTS), 20 / len(POINTS), dtype=torch.float64)
    eye = torch.eye(len(POINTS), dtype=torch.complex128)
    kinetic = torch.fft.ifft(k[:, None] ** 2 / 2 * torch.fft.fft(eye, dim=0), dim=0)
    return torch.matrix_exp(-1j * t * (kinetic + torch.diag(potential(POINTS)))) @ packet(POINTS)


def slopes(loss):
    c = torch.tensor([0.5, 0.3], dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(loss(c), c)[0]


def agree(computed, reference):
    found, expected = slopes(computed), slopes(reference)
    assert (found - expected).norm() < 10 * TOL * expected.norm()


def solver(potential):
    return aa.SplitStepSolver(potential, mass=1, tol=TOL)


@pytest.mark.parametrize("stored", [2**23, 500])
def test_an_absorber_has_a_gradient_however_little_of_the_run_is_stored(stored):
    def V(c):
        return lambda x: c[0] * x**2 - 1j * c[1] * torch.exp(-((x - 1) ** 2))

    with forced("chosen", most_stored=stored):
        agree(
            lambda c: solver(P(V(c), BOX)).solve(P(packet, BOX), 4).norm() ** 2,
            lambda c: on_a_grid(V(c), 4).abs().square().sum() * 20 / len(POINTS),
        )


def test_a_potential_that_is_a_callable_of_time_has_a_gradient():
    """The mean position obeys Newton's law in a trap that moves at a constant speed."""

    def computed(c):
        u = solver(lambda t: P(lambda x: c[0] * (x - c[1] * t) ** 2, BOX)).solve(P(packet, BOX), 2)
        return aa.position_mean(u)[0]

    def newton(c):
        w = torch.sqrt(2 * c[0])
        return 2 * c[1] - torch.cos(2 * w) + (1 - c[1]) * torch.sin(2 * w) / w

    agree(computed, newton)


def test_a_value_at_a_point_has_a_gradient_through_a_chain_of_runs():
    def V(c):
        return lambda x: c[0] * x**2 + c[1] * torch.cos(x) + 0j

    def computed(c):
        own = solver(P(V(c), BOX))
        return own.solve(own.solve(P(packet, BOX), 0.6), 0.9)(0.0).real

    agree(computed, lambda c: on_a_grid(V(c), 1.5)[len(POINTS) // 2].real)


def test_a_finished_run_does_not_keep_its_parameters_alive():
    c = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    u = solver(P(lambda x, c=c: c * x**2, BOX)).solve(P(packet, BOX), 1)
    aa.position_mean(u).sum().backward()
    alive = weakref.ref(c)
    del c, u
    gc.collect()
    assert alive() is None


def test_the_polynomials_of_a_long_box_are_read_in_small_groups_that_share_no_point():
    breaks = np.linspace(0, 1, 201)
    panels = Panels(breaks, 6, ("wall", "open"), torch.device("cpu"))
    assert sum(group.coefficients.numel() for group in panels.groups) < panels.size**2 / 10
    x = torch.from_numpy(breaks)
    values = torch.cat([group(x)[:, 0] for group in panels.groups], 1)
    assert ((values != 0).sum(1) == 6).all()
    wave = panels.polynomial(torch.ones(panels.size, 1, dtype=torch.complex128))
    assert wave.jumps()[:-1].abs().max() < 1e-10 < wave.jumps()[-1].abs()
