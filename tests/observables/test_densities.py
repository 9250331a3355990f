"""A marginal or a squared modulus is a density already, and is not squared again."""

import io
from functools import cache

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

import aatensor as aa

BOX = aa.BoxDomain.cube(3, -8, 8)
COVARIANCE = np.array([[0.5, 0.2, 0.1], [0.2, 0.4, 0], [0.1, 0, 0.6]])
MEAN = np.array([0.5, -1, 0.2])


@cache
def correlated():
    precision = np.linalg.inv(COVARIANCE)

    def wave(x):
        x = np.asarray(x) - MEAN
        return 3 * np.exp(1j * x[:, 0] - np.einsum("ki,ij,kj->k", x, precision, x) / 4)

    return aa.TTFunction.cross(wave, BOX, tol=1e-8)


def saved(u):
    aa.save(file := io.BytesIO(), u)
    return aa.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("same", [lambda rho: rho, lambda rho: -2 * rho, saved])
def test_a_marginal_has_the_statistics_of_its_wave(same):
    rho, box = same(aa.marginal(correlated(), [0, 1])), aa.BoxDomain.cube(2, -8, 8)
    x, y = aa.Operator.position(box)
    np.testing.assert_allclose(aa.position_mean(rho), MEAN[:2], atol=1e-7)
    np.testing.assert_allclose(aa.position_variance(rho), [0.5, 0.4], atol=1e-7)
    assert aa.expectation(rho, x * y) == pytest.approx(0.2 - 0.5, abs=1e-7)
    square = aa.CPFunction.product([lambda x: x**2, 1], box)
    assert aa.expectation(rho, square) == pytest.approx(0.75, abs=1e-7)
    above = aa.probability(rho, aa.BoxDomain([1.5, -9], [9, 9]))
    assert above == pytest.approx(scipy.special.erfc(1) / 2, abs=1e-7)
    assert aa.marginal(rho, 0)([0.5]) == pytest.approx(np.pi**-0.5, abs=1e-7)


def test_the_samples_of_a_marginal_have_its_correlations():
    points = aa.sample(aa.marginal(correlated(), [0, 1]), 4000, seed=0).numpy()
    np.testing.assert_allclose(np.cov(points.T), COVARIANCE[:2, :2], atol=0.035)
    assert scipy.stats.kstest(points[:, 1], scipy.stats.norm(-1, 0.4**0.5).cdf).pvalue > 1e-3


def test_the_marginals_of_a_free_packet_spread_with_it():
    g = aa.CPFunction.product(lambda x: np.exp(1j * x - x**2 / 2), aa.WholeSpace(2, (-8, 8)))
    t = np.linspace(0, 2, 5)
    film = aa.marginal(aa.SchrodingerSolver(mass=1).evolve(g, t), 0)
    np.testing.assert_allclose(aa.position_mean(film)[:, 0], t, atol=1e-7)
    np.testing.assert_allclose(aa.position_variance(film)[:, 0], (1 + t**2) / 2, atol=1e-7)
    assert aa.probability(film[-1], aa.BoxDomain(2, 99)) == pytest.approx(0.5, abs=1e-7)
    assert aa.position_mean(film[0], over=aa.BoxDomain(0, 9))[0] == pytest.approx(np.pi**-0.5)


def test_the_density_of_a_cat_in_many_dimensions_has_two_peaks():
    box = aa.BoxDomain.cube(200, -9, 9)
    left, right = (
        aa.CPFunction.product(lambda x, a=a: np.exp(-((x - a) ** 2) / 2), box) for a in (-1, 1)
    )
    rho = (left + 2 * right).abs2()
    np.testing.assert_allclose(aa.position_mean(rho), 0.6, atol=1e-9)
    np.testing.assert_allclose(aa.position_variance(rho), 1.5 - 0.36, atol=1e-9)
    centres = aa.sample(rho, 500, seed=1).mean(1).numpy()
    assert abs(abs(centres) - 1).max() < 0.25 and np.mean(centres > 0) == pytest.approx(
        0.8, abs=0.06
    )


def test_the_variance_of_a_density_has_a_gradient():
    width = torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    g = aa.CPFunction.product(lambda x: torch.exp(-(((x - width) / width) ** 2) / 2), BOX)
    aa.position_variance(aa.marginal(g, 0))[0].backward()
    assert width.grad == pytest.approx(1.2, rel=1e-7)


@pytest.mark.parametrize(
    "observable",
    [
        aa.momentum_mean,
        aa.kinetic_energy,
        aa.entanglement_entropy,
        lambda rho: aa.flux(rho, 0, 0.0),
        lambda rho: aa.wigner(rho, 0, 0, 0),
        lambda rho: aa.expectation(rho, aa.Operator.momentum(BOX)[0]),
    ],
)
def test_an_observable_that_needs_the_phase_refuses_a_density(observable):
    with pytest.raises(ValueError, match="probability density"):
        observable(aa.CPFunction.product(lambda x: np.exp(-(x**2)), BOX).abs2())


def test_a_density_that_diffuses_is_a_density_still():
    g = aa.CPFunction.product(lambda x: np.exp(-(x**2) / 2), aa.BoxDomain(-8, 8))
    assert aa.position_variance(aa.HeatSolver().solve(g.abs2(), 1))[0] == pytest.approx(2.5)
