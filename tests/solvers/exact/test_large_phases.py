"""Gaussians at long times, against their closed form in 60 digits."""

import mpmath as mp
import numpy as np
import pytest
from references import error
from scipy import constants

import aatensor as aa


@mp.workdps(60)
def gaussian_at(t, mass, omega=0, force=0, uniform=0, centre=0, a=1, x0=0, k0=0):
    """Points, and the values there of what began as exp(-a (x - x0)^2 + i k0 (x - x0))."""
    t, m, w, F, V, c, a, x0, p0 = map(mp.mpf, (t, mass, omega, force, uniform, centre, a, x0, k0))
    if w:
        rest, cos, sin = c + F / (m * w * w), mp.cos(w * t), mp.sin(w * t)
        q, p = rest + (x0 - rest) * cos + p0 / (m * w) * sin, p0 * cos - m * w * (x0 - rest) * sin
        action = (p * (q - rest) - p0 * (x0 - rest)) / 2 + F * (c + rest) / 2 * t
        Z = cos + 2j * a / (m * w) * sin
        rate, log = (a * cos + 0.5j * m * w * sin) / Z, mp.log(Z)
        log += 2j * mp.pi * mp.nint((w * t - log.imag) / (2 * mp.pi))
    else:
        q, p = x0 + p0 * t / m + F * t * t / (2 * m), p0 + F * t
        action = p0 * p0 * t / (2 * m) + F * x0 * t + p0 * F * t * t / m + F * F * t**3 / (3 * m)
        rate, log = a / (1 + 2j * a * t / m), mp.log(1 + 2j * a * t / m)
    x = [float(q + s / mp.sqrt(rate.real)) for s in np.linspace(-2, 2, 21)]
    exponents = (-rate * (y - q) ** 2 + 1j * (p * (y - q) + action - V * t) - log / 2 for y in x)
    return x, np.array([complex(mp.exp(z)) for z in exponents])


def setting(mass, omega=0, force=0, uniform=0, centre=0, a=1, x0=0, k0=0):
    window = aa.WholeSpace(1, (x0 - 7 / a**0.5, x0 + 7 / a**0.5))
    g = aa.CPFunction.product(lambda x: np.exp(-a * (x - x0) ** 2 + 1j * k0 * (x - x0)), window)
    V = aa.HarmonicPotential(omega, centre) + aa.UniformField(force)
    return aa.SchrodingerSolver(mass, 1, V + aa.UniformPotential(uniform) if uniform else V), g


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize(
    ("t", "case"),
    [
        (1e12, {"mass": 1, "omega": 1}),
        (1e12, {"mass": 1, "omega": 0.7, "x0": 3, "k0": 5}),
        (1e9, {"mass": 1, "omega": 0.7, "a": 100}),
        (np.pi / 0.7 * 1e10, {"mass": 1, "omega": 0.7, "x0": 2}),
        (4e7, {"mass": 8.1, "omega": 2.7, "centre": 8.7}),
        (1e9, {"mass": 1, "omega": 0.7, "force": 2.1}),
        (1e4, {"mass": 0.3, "force": 0.7, "k0": 3}),
        (1e12, {"mass": 1, "uniform": 0.7}),
        (1e9, {"mass": 0.7, "k0": 30.3}),
    ],
)
def test_the_estimate_covers_the_rounding_of_a_large_phase(t, case, together):
    solver, g = setting(**case)
    with pytest.warns(aa.AccuracyWarning, match="large phase"):
        states = solver.evolve(g, [1, t, t / 3] if together else [t])
    for u in states:
        x, exact = gaussian_at(u.time, **case)
        assert error(u(x), exact) < u.error_estimate < 0.1


@pytest.mark.parametrize(
    ("t", "case"),
    [(1e6, {"mass": 1, "omega": 1, "x0": 1}), (1e6, {"mass": 0.7}), (1e12, {"mass": 0.5, "k0": 3})],
)
def test_a_long_time_that_keeps_its_digits_does_not_warn(t, case):
    solver, g = setting(**case)
    u, (x, exact) = solver.solve(g, t), gaussian_at(t, **case)
    assert error(u(x), exact) < u.error_estimate < 1e-8


@pytest.mark.parametrize(("width", "hbar"), [(1e-10, constants.hbar), (1e-10, 1), (1e5, 1e20)])
def test_the_estimate_in_momentum_space_does_not_depend_on_the_units(width, hbar):
    window = aa.WholeSpace(1, (-6 * width, 12 * width))
    g = aa.CPFunction.product(
        lambda x: np.exp(-((x / width - 3) ** 2) / 2 + 2j * x / width), window
    )
    u, k = aa.momentum_space(g, hbar=hbar), np.linspace(-4, 4, 41)
    exact = width / hbar**0.5 * np.exp(-(k**2) / 2 - 3j * k)
    assert error(u((k + 2) * hbar / width), exact) < u.error_estimate < 1e-8


def test_an_electron_in_si_units_keeps_its_momentum_as_it_flies():
    width, hbar = 1e-10, constants.hbar
    g = aa.CPFunction.product(
        lambda x: np.exp(-((x / width) ** 2) / 2), aa.WholeSpace(1, (-9 * width, 9 * width))
    )
    u = aa.momentum_space(aa.SchrodingerSolver(constants.m_e, hbar).solve(g, 1e-15))
    k = np.linspace(-4, 4, 41)
    exact = width / hbar**0.5 * np.exp(-(k**2) / 2)
    assert error(u(k * hbar / width).abs(), exact) < u.error_estimate < 1e-8
