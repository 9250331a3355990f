"""`eigenstates`, against closed forms and dense matrices."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from references import error
from scipy.special import ai_zeros, eval_hermite, factorial, mathieu_a, mathieu_b

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain


def gram(states):
    return torch.stack([torch.stack([u.inner(v) for v in states]) for u in states]).numpy()


def lowest_sums(quanta, count):
    """Levels of normal modes with these spacings."""
    choices = itertools.combinations_with_replacement([0, *quanta], min(count - 1, 5))
    return np.sort([sum(choice) for choice in choices])[:count] + sum(quanta) / 2


def test_morse_levels():
    V = P(lambda x: 50 * (1 - np.exp(-x)) ** 2, B(-2.5, 20))
    states, energies = aa.SplitStepSolver(V, mass=1, tol=1e-8).eigenstates(8)
    k = np.arange(8) + 0.5
    assert error(energies, 10 * k - k * k / 2) < 1e-12
    assert error(gram(states), np.eye(8)) < 1e-12


def test_a_hundred_levels_between_walls():
    solver = aa.SplitStepSolver(P(0, B(0, np.pi)), boundary="wall")
    (states, energies), x = solver.eigenstates(100), np.linspace(0, np.pi, 301)
    assert error(energies, np.arange(1, 101) ** 2) < 1e-11
    assert error(states[-1](x).abs(), abs(np.sin(100 * x)) * (2 / np.pi) ** 0.5) < 1e-5


def test_a_kink():
    energies = aa.SplitStepSolver(P(np.abs, B(-20, 20))).eigenstates(6)[1]
    assert error(energies, np.sort(-np.concatenate(ai_zeros(3)[:2]))) < 1e-11


def test_pairs_on_a_ring():
    box = B(0, 2 * np.pi)
    states, energies = aa.SplitStepSolver(P(0, box), boundary="periodic").eigenstates(5)
    assert energies.numpy() == pytest.approx([0, 1, 1, 4, 4], abs=1e-10)
    assert error(gram(states), np.eye(5)) < 1e-12
    solver = aa.SplitStepSolver(P(lambda x: 4 * np.cos(2 * x), box), boundary="periodic")
    expected = [*mathieu_a(range(4), 2), *mathieu_b(range(1, 4), 2)]
    assert solver.eigenstates(7)[1].numpy() == pytest.approx(np.sort(expected), abs=1e-9)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize(
    ("stiffness", "count"),
    [
        (np.array([[1, 0.4], [0.4, 1.7]]), 7),
        (np.eye(3), 10),
        # By symmetry two of its modes are equal, and so are three of the next levels.
        (0.8 * np.eye(3) + 0.2, 7),
        (np.eye(5) + 0.15 * (np.eye(5, k=1) + np.eye(5, k=-1)), 4),
    ],
    ids=["pair", "isotropic", "triangle", "chain"],
)
def test_coupled_oscillators(stiffness, count, tol):
    n = len(stiffness)
    pairs = itertools.combinations(range(n), 2)
    terms = [(stiffness[j, j], {j: np.square}) for j in range(n)]
    terms += [(2 * stiffness[i, j], {i: np.positive, j: np.positive}) for i, j in pairs]
    solver = aa.SplitStepSolver(aa.sum_of_products(B.cube(n, -9, 9), terms), tol=tol)
    states, energies = solver.eigenstates(count)
    squares, modes = np.linalg.eigh(stiffness)
    quanta = 2 * np.sqrt(squares)
    assert error(energies, lowest_sums(quanta, count)) < max(tol * tol, 1e-12)
    assert error(gram(states), np.eye(count)) < 1e-10

    # Each state lies in the span of the exact ones of its level. The points follow a wide Gaussian.
    y = 1.1 * np.random.default_rng(0).normal(size=(4000, n))
    x, roots = y / squares**0.25 @ modes.T, np.exp((y * y).sum(1) / 4 / 1.1**2)
    k = np.array(list(itertools.product(range(5), repeat=n)))
    for u, energy in zip(states, energies.tolist(), strict=True):
        level = k[abs((k + 0.5) @ quanta - energy) < 1e-3]
        shapes = (eval_hermite(level, y[:, None]) / np.sqrt(2.0**level * factorial(level))).prod(2)
        shapes *= (roots * np.exp(-(y * y).sum(1) / 2))[:, None]
        values = u(x).numpy() * roots
        rest = values - shapes @ np.linalg.lstsq(shapes, values, rcond=None)[0]
        found = np.linalg.norm(rest) / np.linalg.norm(values)
        assert found < min(tol, 3 * u.error_estimate + 1e-12)


def test_a_count_that_ends_within_a_large_degenerate_level():
    V = aa.sum_of_terms(B.cube(4, -8, 8), np.square, 0.5 * np.triu(np.ones((4, 4)), 1))
    states, energies = aa.SplitStepSolver(V, tol=1e-3).eigenstates(6)
    assert error(energies, lowest_sums(2 * np.sqrt([0.75, 0.75, 0.75, 1.75]), 6)) < 1e-6
    assert error(gram(states), np.eye(6)) < 1e-10


def test_every_state_of_twelve_equal_oscillators():
    V = aa.sum_of_terms(B.cube(12, -7, 7), np.square)
    states, energies = aa.SplitStepSolver(V, tol=1e-3).eigenstates(14)
    assert energies.numpy() == pytest.approx([12, *[14] * 12, 16], abs=1e-6)
    assert error(gram(states[:5]), np.eye(5)) < 1e-10


@pytest.mark.parametrize(("height", "tilt", "h"), [(1, 0.05, None), (6, 0.05, None), (1, 0, 0.2)])
def test_four_wells(height, tilt, h):
    def single(x):
        return height * (x * x - 3) ** 2 + tilt * x

    x = np.linspace(-4, 4, 96, endpoint=False)
    kinetic = scipy.linalg.circulant(
        np.fft.ifft((2 * np.pi * np.fft.fftfreq(96, 8 / 96)) ** 2).real
    )
    own, vectors = scipy.linalg.eigh(kinetic + np.diag(single(x)), subset_by_index=(0, 23))
    q = vectors.T @ (x[:, None] * vectors)
    expected = np.linalg.eigvalsh(np.diag(np.add.outer(own, own).ravel()) + 0.3 * np.kron(q, q))
    V = aa.sum_of_terms(B.cube(2, -4, 4), single, 0.3)
    energies = aa.SplitStepSolver(V, tol=1e-4, h=h).eigenstates(6)[1]
    assert energies.numpy() == pytest.approx(expected[:6], abs=1e-6)


def test_a_state_only_turns_its_phase():
    solver = aa.SplitStepSolver(aa.sum_of_terms(B.cube(3, -8, 8), np.square, 0.4), tol=1e-5)
    states, energies = solver.eigenstates(3)
    overlap = complex(states[2].inner(solver.solve(states[2], 1.3)))
    assert overlap == pytest.approx(np.exp(-1.3j * float(energies[2])), abs=1e-6)
    assert solver.energy(states[2]) == pytest.approx(float(energies[2]), abs=1e-9)


def test_a_state_beyond_the_well_warns_of_the_edge():
    V = P(lambda x: -2 / np.cosh(x) ** 2, B(-20, 20))
    with pytest.warns(aa.AccuracyWarning, match="state 1.*edge of the box"):
        energies = aa.SplitStepSolver(V).eigenstates(2)[1]
    assert float(energies[0]) == pytest.approx(-1, abs=1e-10)


@pytest.mark.parametrize("n", [1, 2])
def test_a_polynomial_that_falls_away(n):
    def solver(half):
        V = aa.sum_of_terms(B.cube(n, -half, half), lambda x: x * x - 0.006 * x**4, 0.1)
        return aa.SplitStepSolver(V, tol=1e-4)

    assert 0.99 * n < solver(8).eigenstates(2)[1][0] < n
    with pytest.warns(aa.AccuracyWarning, match="falls away"):
        solver(15).eigenstates(2)
    slope = aa.sum_of_terms(B.cube(n, -3, 3), lambda x: -(x**3), 0.1)
    with pytest.warns(aa.AccuracyWarning, match="falls away"):
        aa.SplitStepSolver(slope, tol=1e-2).ground_state()


def test_too_low_a_rank_warns():
    V = aa.sum_of_terms(B.cube(4, -7, 7), np.square, 0.8)
    with pytest.warns(aa.AccuracyWarning, match="max_rank"):
        states, _ = aa.SplitStepSolver(V, max_rank=2, tol=1e-5).eigenstates(3)
    assert max(max(u.ranks) for u in states) == 2


@pytest.mark.parametrize(
    ("count", "kind"), [(0, ValueError), (1.5, TypeError), (10**6, ValueError)]
)
def test_a_bad_count(count, kind):
    with pytest.raises(kind, match="count"):
        aa.SplitStepSolver(P(np.square, B(-8, 8))).eigenstates(count)
