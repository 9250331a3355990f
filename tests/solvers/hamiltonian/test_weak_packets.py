"""A weak fast packet beside a slow bulk meets things that the bulk never does."""

import numpy as np
import pytest
from routes import forced
from scipy import fft

import aatensor as aa

P = aa.CPFunction.product


def by_strang(data, terms, x, y, t, steps):
    numbers = [2 * np.pi * fft.fftfreq(len(z), z[1] - z[0]) for z in (x, y)]
    drift = np.exp(-1j * t / steps * np.add.outer(*(q**2 for q in numbers)))
    kick = np.exp(-0.5j * t / steps * sum(np.outer(f(x), g(y)) for f, g in terms))
    wave = np.outer(data[0](x), data[1](y))
    for _ in range(steps):
        wave = kick * fft.ifft2(drift * fft.fft2(kick * wave))
    return wave


@pytest.mark.parametrize("route", ["bases", "trains"])
def test_it_is_scattered_between_two_looks_at_the_bulk(route):
    k, share, t, tol = 21, 7e-3, 0.21, 3.5e-4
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
    exact = by_strang(data, terms, x, y, t, 150)
    with forced(route):
        solver = aa.SplitStepSolver(sum(P(term, box) for term in terms), tol=tol, progress=False)
        u = solver.solve(P(data, box), t)
    assert np.linalg.norm(u.on_grid([x, y]).numpy() - exact) < tol * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("route", "k", "height", "share", "tol"),
    [
        ("bases", 30, 20, 3e-3, 3e-4),
        ("trains", 21, 4, 2e-2, 5e-4),
        ("grids", 20, 3.008, 6.77e-4, 1.4e-5),
    ],
)
def test_a_grating_that_the_bulk_never_meets_turns_it_aside(route, k, height, share, tol):
    box, t = aa.BoxDomain([-14, -np.pi], [12, np.pi]), 4.2 / k
    data = [
        lambda x: np.exp(-((x + 6) ** 2) / 2) + share * np.exp(-((x + 3) ** 2) + 1j * k * x),
        np.ones_like,
    ]
    terms = [
        [lambda x: -3 * np.exp(-((x + 6) ** 2) / 4), np.ones_like],
        [lambda x: height * np.exp(-((x - 2) ** 2)) * np.cos(k * x), lambda y: np.cos(k * y)],
    ]
    # One period of the grating is enough.
    x, y = np.arange(1024) * 26 / 1024 - 14, np.arange(8) * np.pi / 4 / k
    exact, V = by_strang(data, terms, x, y, t, 600), sum(P(term, box) for term in terms)
    with forced(route):
        u = aa.SplitStepSolver(V, boundary=["open", "periodic"], tol=tol).solve(P(data, box), t)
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
