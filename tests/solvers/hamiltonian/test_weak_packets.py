"""A weak fast packet beside a slow bulk meets things that the bulk never does."""

import numpy as np
import pytest
from routes import forced
from scipy import fft

import aatensor as aa

P = aa.CPFunction.product


@pytest.mark.parametrize("route", ["bases", "trains"])
def test_it_is_scattered_between_two_looks_at_the_bulk(route):
    k, share, t, steps, tol = 21, 7e-3, 0.21, 150, 3.5e-4
    box = aa.BoxDomain([-12, -6], [12, 6])
    data = [
        lambda x: np.exp(-((x + 5) ** 2) / 2) + share * np.exp(-((x + 3) ** 2) + 1j * k * x),
        lambda y: np.exp(-(y**2) / 2),
    ]
    terms = [
        [lambda x: -3 * np.exp(-((x + 5) ** 2) / 4), np.ones_like],
        [np.ones_like, np.square],
        [lambda x: 50 * np.exp(-(((x - 1) / 0.4) ** 2)), lambda y: np.sin(2 * y)],
    ]
    x, y = np.arange(512) / 16 - 16, np.arange(64) / 4 - 8
    numbers = [2 * np.pi * fft.fftfreq(len(z), z[1] - z[0]) for z in (x, y)]
    drift = np.exp(-1j * t / steps * np.add.outer(*(q**2 for q in numbers)))
    kick = np.exp(-0.5j * t / steps * sum(np.outer(f(x), g(y)) for f, g in terms))
    exact = np.outer(data[0](x), data[1](y))
    for _ in range(steps):
        exact = kick * fft.ifft2(drift * fft.fft2(kick * exact))
    with forced(route):
        solver = aa.SplitStepSolver(sum(P(term, box) for term in terms), tol=tol, progress=False)
        u = solver.solve(P(data, box), t)
    assert np.linalg.norm(u.on_grid([x, y]).numpy() - exact) < tol * np.linalg.norm(exact)


@pytest.mark.parametrize("route", ["bases", "grids"])
@pytest.mark.parametrize(("k", "t"), [(32, 0.8), (22, 0.6), (38, 0.5)])
def test_it_counts_in_full_when_it_leaves_the_box(route, k, t):
    share, box = 2e-4, aa.BoxDomain(-12, 12)
    g = P(lambda x: np.exp(-(x**2) / 2) * (1 + share * np.exp(1j * k * x)), box)
    with forced(route), pytest.warns(aa.AccuracyWarning, match="edge"):
        u = aa.SplitStepSolver(P(np.square, box), tol=share, progress=False).solve(g, t)
    # It is missing outside, and is still inside.
    assert u.error_estimate > 2**0.5 * share
