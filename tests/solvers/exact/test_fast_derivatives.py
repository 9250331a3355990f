"""The grid resolves a derivative in a parameter that varies much faster than the data do."""

import numpy as np
import pytest
import torch

import aatensor as aa

K, T, TOL = 90.0, 0.004, 1e-9
LINE, PLANE = aa.BoxDomain(-7, 7), aa.BoxDomain.cube(2, -7, 7)
SOLVER = aa.SchrodingerSolver(tol=TOL)


def slow(x):
    return torch.exp(-x * x)


def fast(x):
    return torch.exp(1j * K * x - x * x)


def evolved(x, k=K, t=T):
    """The free wave from ``exp(i k x - x^2)``."""
    return np.exp((1j * k * (x - k * t) - x * x) / (1 + 4j * t)) / np.sqrt(1 + 4j * t)


def integral(f, low, high):
    x, weights = np.polynomial.legendre.leggauss(1000)
    return (high - low) / 2 * weights @ f(low + (high - low) * (x + 1) / 2)


def check(function, exact, start=0.0):
    a = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    value = function(a)
    parts = [torch.autograd.grad(v, a, retain_graph=True)[0] for v in (value.real, value.imag)]
    assert complex(*map(float, parts)) == pytest.approx(exact, abs=10 * TOL)


def data(a):
    return aa.CPFunction.product(lambda x: slow(x) + a * fast(x), LINE)


@pytest.mark.parametrize("start", [0.0, 1e-9])
def test_values(start):
    check(lambda a: SOLVER.solve(data(a), T)(0.5), evolved(0.5), start)


def test_an_integral_of_the_solution():
    part = aa.BoxDomain(-3, 1)
    check(lambda a: SOLVER.solve(data(a), T).integrate(part), integral(evolved, -3, 1))
    exact = integral(lambda x: 2 * (evolved(x) * evolved(x, 0).conj()).real, -3, 1)
    check(lambda a: SOLVER.solve(data(a), T).norm(part) ** 2 + 0j, exact)


def test_a_solution_that_is_fitted_again():
    one = aa.CPFunction.product(1, aa.BoxDomain(-9, 9))
    check(lambda a: SOLVER.solve(SOLVER.solve(data(a), T / 2) * one, T / 2)(0.5), evolved(0.5))


@pytest.mark.parametrize(
    "cores",
    [
        lambda a: [[[slow, lambda x: a * fast(x)]], [[slow], [fast]]],
        lambda a: [[[slow, fast]], [[slow], [lambda x: a * fast(x)]]],
    ],
)
def test_a_train_with_a_factor_that_is_zero(cores):
    check(lambda a: SOLVER.solve(aa.TTFunction(cores(a), PLANE), T)([0.5, 0.5]), evolved(0.5) ** 2)


def test_a_train_with_a_coefficient_that_is_zero():
    def value(a):
        g = aa.CPFunction([[slow, slow], [fast, fast]], PLANE, [1, a]).to_tt()
        return SOLVER.solve(g, T)([0.5, 0.5])

    check(value, evolved(0.5) ** 2)


def test_the_function_of_a_source():
    exact = -1j * integral(lambda t: evolved(0.5, t=t), 0, 20 * T)
    check(lambda a: SOLVER.solve(None, 20 * T, aa.Source([(1, data(a))]))(0.5), exact)


def test_the_time_factor_of_a_source():
    g = aa.CPFunction.product(slow, LINE)
    exact = -1j * integral(lambda t: np.cos(400 * t) * evolved(0.5, 0, 1 - t), 0, 1)

    def value(a):
        return SOLVER.solve(None, 1, aa.Source([(lambda t: 1 + a * torch.cos(400 * t), g)]))(0.5)

    check(value, exact)


def test_an_integral_at_many_times():
    times, probe = np.linspace(0.02, 0.12, 9), aa.CPFunction.product(1, aa.BoxDomain(1, 3))
    exact = sum(integral(lambda x, t=t: evolved(x, 30, t), 1, 3) for t in times) / 2

    def value(a):
        g = aa.CPFunction.product(lambda x: slow(x) * (1 + a * torch.exp(30j * x)), LINE)
        return aa.autocorrelation(probe, SOLVER.evolve(g, times)).sum()

    check(value, exact)
