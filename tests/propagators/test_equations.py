import math

import mpmath as mp
import numpy as np
import pytest
import torch
from references import by_quadrature, error

import aatensor as aa


def hermite(count, x):
    """Return the first `count` Hermite polynomials at `x`."""
    values = [1, 2 * x]
    for k in range(1, count - 1):
        values.append(2 * x * values[k] - 2 * k * values[k - 1])
    return values


def papers_psi(M, x, t, y):
    """Theorem 4.1 of the paper, with its misprint mended; it needs the 150 digits."""
    T = 1j * mp.mpmathify(t)
    x, y, root, r = mp.mpf(x), mp.mpf(y), mp.sqrt(1 + T), mp.sqrt(T)
    F = root / r * (y - x / (1 + T))
    Hx, Hy, Hd, HF = (hermite(2 * M, z) for z in (x / root, y, (y - x) / r, F))
    c = [mp.mpf(-1) ** k / (math.factorial(k) * 4**k) for k in range(M)]
    roots, powers = [root ** -(2 * k + 1) for k in range(M)], [(-1 / r) ** j for j in range(2 * M)]
    P = sum(c[k] * Hx[2 * k] * roots[k] for k in range(M))
    Q = 2 * sum(
        c[k]
        * powers[j]
        * (Hy[2 * k - j] * Hd[j - 1] - math.comb(2 * k, j) * Hx[2 * k - j] * HF[j - 1] * roots[k])
        for k in range(1, M)
        for j in range(1, 2 * k + 1)
    )
    inner = mp.erfc(F) * P - mp.exp(-F * F) * Q / mp.sqrt(mp.pi)
    return complex(mp.exp(-x * x / (1 + T)) * inner / (2 * mp.sqrt(mp.pi)))


@pytest.mark.parametrize("order", range(2, 17, 2))
def test_the_half_line_kernel_agrees_with_mpmath_over_the_whole_range(order):
    rng = np.random.default_rng(order)
    turns = rng.choice([1, -1, -1j, np.exp(-0.3j), np.exp(-2.9j)], 60)
    t = np.append(10 ** rng.uniform(-6, 5, 56), [1e-6, 1e-6, 1e5, 1e-6]) * turns
    x = np.append(10 ** rng.uniform(-2, 3, 56) * rng.choice([-1, 1], 56), [999.9, -987.6, 1e3, 0])
    t[-4:-2] = 1e-6, -1e-6
    for face in 0.37, -2.1, 5.0:
        x[::7] = face
        with mp.workdps(150):
            expected = [papers_psi(order // 2, *pair, face) for pair in zip(x, t, strict=True)]
        found = aa.Propagator1D()(aa.HermiteGaussian(order), x, t / 4, (face, np.inf))
        assert np.abs(found.numpy() - expected).max() < 1e-12


@pytest.mark.parametrize("interval", [None, (-0.7, 1.9), (-np.inf, 0.2)])
@pytest.mark.parametrize("t", [0.3, -2.0, 0.1 - 0.4j])
def test_it_agrees_with_quadrature(interval, t):
    chi, x = aa.HermiteGaussian(8), np.linspace(-6, 6, 25)
    low, high = np.clip(interval or (-9, 9), -9, 9)
    expected = by_quadrature(lambda y: chi(y).numpy(), low, high, x, 4j * t)
    assert error(aa.Propagator1D()(chi, x, t, interval), expected) < 1e-12


def test_at_time_zero_it_gives_the_data():
    chi, x = aa.HermiteGaussian(6), np.array([-2, -1, 0.3, 0.5, 0.6])
    expected = chi(x).numpy() * [0, 1, 1, 1, 0]
    assert error(aa.Propagator1D()(chi, x, 0, (-1, 0.5)), expected) < 1e-15


def test_it_is_differentiable_in_position_and_time():
    x, t = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([0.3, -1, 4], 0.2))
    chi = aa.HermiteGaussian(6)
    assert torch.autograd.gradcheck(lambda x, t: aa.Propagator1D()(chi, x, t, (-1, 2)), (x, t))


def test_a_time_on_the_growing_side_is_refused():
    with pytest.raises(ValueError, match="backwards"):
        aa.Propagator1D()(aa.HermiteGaussian(2), 0.0, 0.1j)


def test_a_new_equation_is_one_subclass():
    class Drift(aa.Propagator1D):
        def flow(self, t):
            return aa.Flow(B=4 * 0.1 * t, shift=2 * t, phase=-0.5 * t)

    x, g = np.linspace(-1, 4, 21), aa.CPFunction.product(np.cos, aa.BoxDomain(-1, 1))
    expected = by_quadrature(np.cos, -1, 1, x - 1.4, 0.28) * np.exp(-0.35)
    assert error(aa.ExactSolver(Drift(), tol=1e-10).solve(g, 0.7)(x), expected) < 1e-10
