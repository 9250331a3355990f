"""A weak coupling to a fast mode adds up in resonance, wherever the energy for that comes from.

On a torus, each problem stays within a few plane waves. The part of the wave that only follows the
coupling is far below `tol`, and what the resonance moves is several times `tol`.
"""

import numpy as np
import pytest
from models import plane_wave
from references import error
from routes import forced
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import aatensor as aa

P = aa.CPFunction.product
TORUS = aa.BoxDomain.cube(2, -np.pi, np.pi)


def solver(V, tol):
    return aa.SplitStepSolver(V, boundary="periodic", tol=tol, progress=False)


def distance(u, v):
    return float((u - v).norm() / v.norm())


@pytest.mark.parametrize("route", ["bases", "grids"])
@pytest.mark.parametrize("share", [1e-2, 1e-3])
def test_a_weak_high_level_decays_into_a_fast_wave(route, share):
    k, c, t, tol, one = 40, 0.05, 3, share / 30, plane_wave(0)
    V = aa.MatrixPotential([[0, c * plane_wave(k), 0], [c * plane_wave(-k), k**2, 0], [0, 0, 0]])
    with forced(route):
        u = solver(V, tol).solve(aa.VectorFunction([None, share * one, one]), t)
    high = share * np.exp(-1j * k**2 * t)
    levels = [-1j * high * np.sin(c * t) * plane_wave(k), high * np.cos(c * t) * one, one]
    assert distance(u, aa.VectorFunction(levels)) < tol


def test_a_weak_fast_part_passes_its_energy_to_another_axis():
    k, c, t, share = 40, 0.03, 5, 0.01
    V = c * (plane_wave(-k, k) + plane_wave(k, -k))
    with forced("bases"):
        u = solver(V, 3e-4).solve(plane_wave(0, 0) + share * plane_wave(k, 0), t)
    fast = np.cos(c * t) * plane_wave(k, 0) - 1j * np.sin(c * t) * plane_wave(0, k)
    assert distance(u, plane_wave(0, 0) + share * np.exp(-1j * k**2 * t) * fast) < 3e-4


def test_a_source_gives_the_wave_the_energy_of_its_frequency():
    k, c, t, one = 10, 0.004, 1.5, plane_wave(0, 0)
    shape, omega = P(lambda x: np.cos(k * x), TORUS), 2 * k**2
    source = aa.Source([(lambda t: np.exp(-1j * omega * t), one)])
    # The third component turns as the source does.
    H = np.array([[0, c / 2, 1], [c / 2, omega, 0], [0, 0, omega]])
    slow, fast, _ = expm(-1j * t * H)[:, 2]
    with forced("bases"):
        u = solver(c * shape, 1e-3).solve(0 * one, t, source=source)
    assert distance(u, slow * one + 2 * fast * shape) < 1e-3


@pytest.mark.parametrize(
    ("route", "form"), [("bases", "pair"), ("grids", "pair"), ("bases", "callable")]
)
def test_a_weak_fast_colour_of_a_pulse_counts(route, form):
    k, t, one = 14, 6, plane_wave(0, 0)
    shape, omega = P(lambda x: np.cos(k * x), TORUS), 2 * k**2

    def pulse(t):
        return 0.002 * np.cos(t) + 2e-4 * np.cos(omega * t)

    def slope(t, y):
        return -0.5j * pulse(t) * np.exp(1j * omega * t * np.array([-1, 1])) * y[::-1]

    slow, fast = solve_ivp(slope, (0, t), [1 + 0j, 0], "DOP853", rtol=1e-8, atol=1e-10).y[:, -1]
    V = [(pulse, shape)] if form == "pair" else lambda t: pulse(t) * shape
    with forced(route):
        u = solver(V, 2e-4).solve(one, t)
    assert distance(u, slow * one + 2 * fast * np.exp(-1j * omega * t) * shape) < 2e-4


def test_a_driven_rotor_climbs_on_from_its_fastest_modes():
    """Judged from the mean energy alone, the next rung is out of reach, and the error is missed."""
    ring, k, t = aa.BoxDomain.cube(1, -np.pi, np.pi), np.arange(-40, 41), 16.46

    def drive(t):
        return 3.8 * np.cos(5.64 * t)

    def slope(t, c):
        return -1j * (k**2 / 2 * c + drive(t) * np.convolve(c, [0.5, 0, 0.5], "same"))

    start = (k == 0) + 0.3 * (k == 1) + 0j
    end = solve_ivp(slope, (0, t), start, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
    with forced("bases"):
        rotor = aa.SplitStepSolver(
            [(drive, P(np.cos, ring))], mass=1, boundary="periodic", tol=1e-4
        )
        u = rotor.solve(P(lambda x: 1 + 0.3 * np.exp(1j * x), ring), t)
    x = np.linspace(-np.pi, np.pi, 100, endpoint=False)
    assert error(u(x[:, None]), np.exp(1j * np.outer(x, k)) @ end) < u.error_estimate < 1e-4
