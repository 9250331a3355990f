"""Potentials that are singular, or very steep, at an end of an axis."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from references import error
from scipy.optimize import brentq
from scipy.special import j0, y0

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain


def levels(V, count, **knobs):
    return aa.SplitStepSolver(V, boundary="wall", **knobs).eigenstates(count)[1].numpy()


@pytest.mark.parametrize("ell", [0, 1, 2])
def test_radial_hydrogen(ell):
    V = P(lambda r: -2 / r + ell * (ell + 1) / r**2, B(0, 150))
    assert levels(V, 3) == pytest.approx(-1 / (ell + np.arange(1, 4)) ** 2, abs=1e-10)


def test_a_singular_upper_end_that_is_not_at_zero():
    V = P(lambda x: (3 - x) ** 2 + 6 / (3 - x) ** 2, B(-5, 3))
    assert levels(V, 3) == pytest.approx([7, 11, 15], abs=1e-9)


def test_an_annulus_with_a_tiny_hole():
    def cross(k):
        return j0(3e-8 * k) * y0(k) - j0(k) * y0(3e-8 * k)

    expected = [brentq(cross, k, k + 1) ** 2 for k in (2, 5)]
    assert levels(P(lambda r: -0.25 / r**2, B(3e-8, 1)), 2) == pytest.approx(expected, abs=1e-8)


def lennard_jones():
    """By sines from r = 0.6, where the wall is over 2,000 times as high as the well is deep."""
    j = np.arange(1, 701)
    sines = np.sin(np.pi * np.outer(j, j) / 701) * (2 / 701) ** 0.5
    r = 0.6 + 5.4 * j / 701
    H = (sines * (np.pi * j / 5.4) ** 2) @ sines + np.diag(1600 * (r**-12 - r**-6))
    return scipy.linalg.eigvalsh(H, subset_by_index=(0, 3))


@pytest.mark.parametrize("low", [0, 0.03, 0.4])
def test_lennard_jones(low):
    box = B(low, 6)
    terms = [(1600, {0: lambda r: r**-12}), (-1600, {0: lambda r: r**-6})]
    for V in P(lambda r: 1600 * (r**-12 - r**-6), box), aa.sum_of_products(box, terms):
        assert levels(V, 4) == pytest.approx(lennard_jones(), abs=1e-7)


def test_a_morse_wall_that_rises_by_thirty_orders():
    V, k = P(lambda x: 50 * (1 - np.exp(-x)) ** 2, B(-35, 20)), np.arange(4) + 0.5
    assert levels(V, 4, mass=1) == pytest.approx(10 * k - k * k / 2, abs=1e-9)


def test_a_step_beside_a_singular_end_is_not_lost():
    """Inside the step the wave is a spherical Bessel function, and outside it decays like one."""

    def mismatch(energy):
        def wave(r, k, bessel):
            return mpmath.sqrt(r) * bessel(1.5, k * r)

        inner = lambda r: wave(r, mpmath.sqrt(30 + energy), mpmath.besselj)  # noqa: E731
        outer = lambda r: wave(r, mpmath.sqrt(-energy), mpmath.besselk)  # noqa: E731
        return float(mpmath.diff(inner, 1.1) * outer(1.1) - mpmath.diff(outer, 1.1) * inner(1.1))

    V = P(lambda r: 2 / r**2 - 30 * (r < 1.1), B(0, 12))
    assert levels(V, 1)[0] == pytest.approx(brentq(mismatch, -25, -10), abs=1e-8)


def test_a_singular_axis_beside_another():
    terms = [(1, {0: np.square}), (6, {0: lambda r: r**-2}), (1, {1: np.square})]
    V = aa.sum_of_products(B([0, -7], [8, 7]), terms)
    assert levels(V, 3, tol=1e-4) == pytest.approx([8, 10, 12], abs=1e-7)


def test_a_radial_wave_moves_and_is_absorbed():
    box, r = B(0, 60), np.linspace(0, 20, 41)
    states = (lambda r: r * np.exp(-r)), (lambda r: r * (2 - r) * np.exp(-r / 2))
    V = P(lambda r: -2 / r - 0.1j, box)
    u = aa.SplitStepSolver(V, boundary="wall").solve(P(states[0], box) + P(states[1], box), 2)
    expected = np.exp(2j - 0.2) * states[0](r) + np.exp(0.5j - 0.2) * states[1](r)
    assert error(u(r), expected) < 1e-6


def test_a_fall_to_the_centre_warns():
    with pytest.warns(aa.AccuracyWarning):
        levels(P(lambda r: -1 / r**2, B(0, 1)), 1)


def test_a_weak_coupling_beside_a_singular_term_is_not_lost():
    """The energy of the state, integrated from the potential as it was given, is the eigenvalue."""
    box = B([0, -2.13, -5.98], [6.51, 2.13, 5.98])

    def common():
        """Each level gets functions of its own, whose dependence the solver has to find."""
        steps = [lambda r: np.tanh(r / 1.98), lambda y: abs(y) < 0.515, lambda z: z > 0]
        V = -2 * P([lambda r: 1 / r, 1, 1], box)
        V += 0.15 * P([1, 1, lambda z: (z * z - 1.24**2) ** 2], box)
        V += 0.014 * P([lambda r: r, lambda y: y, lambda z: z * z], box)
        return V + 0.0031 * P(steps, box)

    upper = common() + 2.9 - 0.56 * P([lambda r: abs(r - 2.98) < 0.335, 1, 1], box)
    matrix = aa.MatrixPotential([[common(), -0.39], [-0.39, upper]])
    ends = "wall", "wall", "open"
    solver = aa.SplitStepSolver(matrix, mass=[0.5, 0.5, 1], boundary=ends, tol=1e-3)
    u, energy = solver.ground_state()
    assert solver.energy(u) == pytest.approx(energy, abs=1e-8)


@pytest.mark.parametrize("count", [3, 10])
def test_a_singular_term_on_each_of_many_levels(count):
    """Each entry of the matrix fills little of the level axis. The levels only shift the energy."""
    V = P(lambda r: -2 / r + 6 / r**2, B(0, 120))
    links = 0.01 * (np.eye(count, k=1) + np.eye(count, k=-1)) + np.diag(0.02 * np.arange(count))
    entries = [
        [V + x if i == j else x or None for j, x in enumerate(row)] for i, row in enumerate(links)
    ]
    expected = -1 / 9 + np.linalg.eigvalsh(links)[0]
    assert levels(aa.MatrixPotential(entries), 1, tol=1e-4) == pytest.approx([expected], abs=1e-8)


def test_a_sum_of_products_keeps_a_term_beside_a_singular_one():
    """The factors of the second axis are related, so the builder looks for lower ranks."""
    terms = [(1, {0: lambda r: r**-12}), (1e-3, {0: np.sin, 1: lambda y: y + 1})]
    terms += [(1, {1: np.positive}), (1, {0: lambda r: r**-12, 1: np.square})]
    V = aa.sum_of_products(B([0, -3], [6, 3]), terms)
    expected = 2.0**-12 * 1.25 + 1.5e-3 * np.sin(2) + 0.5
    assert complex(V([2, 0.5])) == pytest.approx(expected, rel=1e-12)
