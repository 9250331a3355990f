import numpy as np
import pytest
from references import error, gauss
from scipy.special import eval_genlaguerre, eval_hermite, factorial

import aatensor as aa

ORDERS = range(2, 17, 2)


@pytest.mark.parametrize("order", ORDERS)
def test_hermite_gaussian_is_the_papers_formula_and_its_moments_vanish(order):
    x, w = gauss(-10, 10)
    M, chi = order // 2, aa.HermiteGaussian(order)(x).numpy()
    constant = (-1) ** (M - 1) / (2 ** (order - 1) * np.sqrt(np.pi) * factorial(M - 1))
    assert error(chi, constant * eval_hermite(order - 1, x) * np.exp(-x * x) / x) < 1e-13
    moments = np.array([w @ (chi * x**k) / (w @ abs(chi * x**k)) for k in range(1, order + 1)])
    assert w @ chi == pytest.approx(1, abs=1e-13)
    assert abs(moments[:-1]).max() < 1e-13 < 1e-3 < abs(moments[-1])


@pytest.mark.parametrize("n", [1, 2, 7])
def test_laguerre_gaussian_is_the_papers_radial_formula(n):
    x = np.random.default_rng(0).normal(size=(30, n))
    r2 = (x * x).sum(1)
    expected = eval_genlaguerre(3, n / 2, r2) * np.exp(-r2) / np.pi ** (n / 2)
    assert error(aa.LaguerreGaussian(8)(x), expected) < 1e-13


@pytest.mark.parametrize("kind", [aa.HermiteGaussian, aa.LaguerreGaussian])
def test_the_fourier_transform_agrees_with_quadrature_in_two_dimensions(kind):
    x, w = gauss(-8, 8, 8)
    grid, xi = np.stack(np.meshgrid(x, x, indexing="ij"), -1), np.array([[0.3, -0.45]])
    expected = w @ (kind(6)(grid).numpy() * np.cos(2 * np.pi * grid @ xi[0])) @ w
    assert float(kind(6).fourier(xi)) == pytest.approx(expected, abs=1e-13)


def test_saturation_is_the_error_in_quasi_interpolating_a_constant():
    chi, D = aa.HermiteGaussian(6), 1.5
    total = float(chi(np.arange(-30, 31) / D**0.5).sum()) / D**0.5
    assert chi.saturation(D) == pytest.approx(total - 1, rel=1e-9)
