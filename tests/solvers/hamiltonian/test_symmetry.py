"""Eigenstates of one symmetry, against closed forms."""

import numpy as np
import pytest
from models import B, O

import aatensor as aa


def springs(n, tol=1e-4):
    """The centre has frequency 1, and each relative motion the root of ``1 + 0.3 n``."""
    x = O.position(B.cube(n, -7, 7))
    V = sum(a**2 / 2 for a in x) + sum(
        0.15 * (x[i] - x[j]) ** 2 for i in range(n) for j in range(i)
    )
    return aa.SplitStepSolver(V, mass=1, tol=tol, progress=False)


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize(("symmetry", "sign"), [("bosons", 1), ("fermions", -1)])
def test_particles_that_are_joined_by_springs(n, symmetry, sign):
    u, energy = springs(n).ground_state(symmetry=symmetry)
    quanta = n - 1 if sign > 0 else n * n - 1
    assert energy == pytest.approx(0.5 + quanta / 2 * np.sqrt(1 + 0.3 * n), abs=1e-6)
    x = np.random.default_rng(0).uniform(-2, 2, (30, n))
    assert abs(u(x[:, [-1, *range(1, n - 1), 0]]) - sign * u(x)).max() < 1e-4 < abs(u(x)).max()


def test_the_excited_states_of_two_fermions():
    w = np.sqrt(1.6)
    exact = [0.5 + 1.5 * w, 1.5 + 1.5 * w, 2.5 + 1.5 * w, 0.5 + 3.5 * w]
    assert springs(2).eigenstates(4, symmetry="fermions")[1].tolist() == pytest.approx(
        exact, abs=1e-6
    )


def test_parity_on_one_axis_and_on_many():
    (x,) = O.position(B(-9, 9))
    assert aa.SplitStepSolver(x**2).eigenstates(3, symmetry="odd")[1].tolist() == pytest.approx(
        [3, 7, 11]
    )
    energy = springs(6, 1e-3).ground_state(symmetry="odd")[1]
    assert energy == pytest.approx(1.5 + 2.5 * np.sqrt(2.8), abs=1e-5)


def test_parity_tells_a_tunnelling_pair_apart():
    (x,) = O.position(B(-7, 7))
    solver = aa.SplitStepSolver((x**2 - 16) ** 2)
    with pytest.warns(aa.AccuracyWarning, match='symmetry="even"'):
        solver.ground_state()
    for symmetry, sign in ("even", 1), ("odd", -1):
        left, right = solver.ground_state(symmetry=symmetry)[0]([[-4], [4]]).tolist()
        assert left == pytest.approx(sign * right, abs=1e-5) and abs(right) > 0.5


@pytest.mark.parametrize(
    ("n", "tilt", "mass", "symmetry", "message"),
    [
        (2, 1e-4, 1, "even", "under reflection"),
        (2, 1e-4, 1, "bosons", "under exchange"),
        (2, 0, [1, 2], "fermions", "masses differ"),
        (5, 0, 1, "fermions", "2 to 4 axes"),
        (2, 0, 1, "anyons", "must be one of"),
    ],
)
def test_a_symmetry_that_is_lacking_is_an_error(n, tilt, mass, symmetry, message):
    x = O.position(B.cube(n, -7, 7))
    with pytest.raises(ValueError, match=message):
        aa.SplitStepSolver(sum(a**2 for a in x) + tilt * x[0], mass=mass).ground_state(
            symmetry=symmetry
        )


def test_a_degenerate_odd_level_gives_one_of_its_members():
    x = O.position(B.cube(3, -7, 7))
    solver = aa.SplitStepSolver(sum(a**2 for a in x), tol=1e-3)
    assert solver.ground_state(symmetry="odd")[1] == pytest.approx(5, abs=1e-6)


@pytest.mark.parametrize(("n", "levels"), [(3, [9]), (3, [9, 11, 13, 13]), (4, [16, 18, 20, 20])])
def test_free_fermions_fill_a_trap_and_every_degenerate_state_is_found(n, levels):
    solver = aa.SplitStepSolver(aa.sum_of_terms(B.cube(n, -8, 8), np.square), tol=1e-4)
    energies = solver.eigenstates(len(levels), symmetry="fermions")[1]
    assert energies.tolist() == pytest.approx(levels, abs=1e-6)
