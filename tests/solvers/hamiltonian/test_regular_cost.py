"""A problem that is stated in another way, or asked for less accurately, costs about the same."""

from functools import partial

import numpy as np
import pytest
from models import B, O, P, variables
from references import Bell
from work import counted

import aatensor as aa

SEEDS = range(2)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_looser_tolerance_is_not_dearer(seed):
    rng = np.random.default_rng(seed)
    n, link = 12 - 3 * seed, rng.uniform(0.2, 0.35)
    box = B.cube(n, -8, 8)
    V = aa.sum_of_terms(box, lambda x: x * x / 2, link)
    g = P([Bell(0.5, 0, j == 0) for j in range(n)], box)
    solvers = (aa.SplitStepSolver(V, mass=1, tol=tol) for tol in (1e-3, 1e-2, 1e-1))
    works = [counted(partial(solver.solve, g, 1.0))[1] for solver in solvers]
    assert works[1] < 4 / 3 * works[0] and works[2] < 4 / 3 * works[1]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_far_origin_is_not_dearer(seed):
    strength = np.random.default_rng(seed).uniform(0.05, 0.2)

    def levels(origin):
        x, y, p, q = variables(B.cube(2, origin - 8, origin + 8))
        H = (p**2 + q**2 + (x - origin) ** 2 + (y - origin) ** 2) / 2 + strength * (x - y) ** 4
        return aa.HamiltonianSolver(H).eigenstates(2, symmetry="fermions")[1].numpy()

    (near, work), (far, more) = (counted(partial(levels, origin)) for origin in (0, 1000))
    assert far == pytest.approx(near, abs=1e-8) and np.diff(far) == pytest.approx(1, abs=1e-8)
    assert more < 2 * work


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drive_through_the_momentum_is_not_dearer(seed):
    force, rate, t = np.random.default_rng(seed).uniform([10, 9, 3], [18, 11, 4])
    x, p = variables(box := B(-14, 14))

    def centre(A):
        H = [(1, np.pi * (x**2 + p**2)), (lambda t: force * np.cos(rate * t), A)]
        u = aa.HamiltonianSolver(H).solve(P(Bell(0.5), box), t)
        return complex(aa.position_mean(u) + 1j * aa.momentum_mean(u))

    # The centre z = x + i p obeys z' = -2 pi i z - i f(t) under f x, and + f(t) under f p.
    turns = 2 * np.pi + np.array([rate, -rate])
    exact = (
        force / 2 * np.exp(-2j * np.pi * t) * ((np.exp(1j * turns * t) - 1) / (1j * turns)).sum()
    )
    (by_x, work), (by_p, more) = (counted(partial(centre, A)) for A in (x, p))
    assert [by_x, by_p] == pytest.approx([-1j * exact, exact], abs=1e-5)
    assert more < 2 * work


@pytest.mark.parametrize("seed", SEEDS)
def test_the_work_for_all_levels_of_a_matrix_grows_no_faster_than_their_square(seed):
    rng, (p,) = np.random.default_rng(seed), O.momentum(B(0, 0.1))

    def work(count):
        matrix = rng.standard_normal((count, count))
        H = p**2 + O.levels(matrix := matrix + matrix.T)
        solver = aa.HamiltonianSolver(H, boundary="periodic")
        (_, energies), work = counted(partial(solver.eigenstates, count))
        assert energies.numpy() == pytest.approx(np.linalg.eigvalsh(matrix), abs=1e-8)
        return work

    assert work(16) < 4 * work(8)
