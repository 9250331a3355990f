"""Nuclei, against the closed forms of hydrogen."""

import numpy as np
import pytest
from drawn import matter
from models import B, O

import aatensor as aa


def solver(V, tol):
    return aa.SplitStepSolver(V, mass=1, tol=tol, progress=False)


def hydrogen(ndim, half):
    return aa.coulomb(B.cube(ndim, -half, half), [0] * ndim, -1)


def test_its_values_are_those_of_the_charges():
    centers, charges = np.array([[0.5, 0, 1], [-1, 2, 0.3], [0.5, 1, 1]]), [1, -2, 0.5]
    x = np.random.default_rng(0).uniform(-4, 4, (50, 3))
    x[0] = centers[1] + 1e-5
    exact = (charges / np.linalg.norm(x[:, None] - centers, axis=2)).sum(1)
    assert aa.coulomb(B.cube(3, -4, 4), centers, charges)(x).numpy() == pytest.approx(
        exact, rel=1e-9
    )


def test_hydrogen_has_a_degenerate_shell():
    energies = solver(hydrogen(3, 30), 2e-2).eigenstates(5)[1]
    assert energies.tolist() == pytest.approx([-0.5, *[-0.125] * 4], abs=1e-5)


def test_hydrogen_has_a_polarisability_of_four_and_a_half():
    V, field = hydrogen(3, 14), 5e-3
    u, _ = solver(V + field * O.position(V.domain)[2], 3e-4).ground_state()
    assert -float(aa.position_mean(u)[2]) / field == pytest.approx(4.5, abs=0.02)


def test_hydrogen_in_a_plane_meets_a_tight_tolerance():
    u, energy = solver(hydrogen(2, 10), 1e-5).ground_state()
    r, weights = np.polynomial.laguerre.laggauss(30)
    r, weights = r[:18] / 4, (weights * r)[:18]
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (100, 1))
    points = np.stack([r * np.cos(angles), r * np.sin(angles)], -1).reshape(-1, 2)
    ratios = u(points).numpy().reshape(100, -1) * np.exp(2 * r) / np.sqrt(8 / np.pi)
    assert np.sqrt((abs(ratios - 1) ** 2 @ weights).mean()) < 1e-5
    assert energy == pytest.approx(-2, abs=1e-5)


def test_the_molecular_ion():
    V = aa.coulomb(B.cube(3, -12, 12), [[-1, 0, 0], [1, 0, 0]], -1)
    assert solver(V, 3e-3).ground_state()[1] == pytest.approx(-1.1026342, abs=2e-5)


def test_two_states_of_an_atom_beat_at_their_gap():
    atom = solver(hydrogen(2, 20), 3e-3)
    (a, b, _), _ = atom.eigenstates(3)
    exact = a * np.exp(2j * 0.15) + b * np.exp(2j / 9 * 0.15)
    assert (solver(hydrogen(2, 20), 2e-2).solve(a + b, 0.15) - exact).norm() < 2e-2


def test_a_pole_that_is_written_out_points_to_coulomb():
    box = B.cube(3, -5, 5)
    with pytest.raises(ValueError, match=r"use coulomb\("):
        solver(-1 / np.sqrt(sum(x**2 for x in O.position(box))), 1e-3)
    with pytest.raises(aa.AccuracyWarning, match=r"use coulomb\("):
        aa.TTFunction.cross(lambda x: 1 / np.sqrt(((x - 0.3) ** 2).sum(1)), box)


@pytest.mark.parametrize(
    ("ndim", "centers", "charges", "message"),
    [
        (1, [0], 1, "radial"),
        (3, [0, 0], 1, "3 coordinates"),
        (2, [[0, 0]] * 3, [1, 2], "3 centers"),
    ],
)
def test_bad_nuclei_are_named(ndim, centers, charges, message):
    with pytest.raises(ValueError, match=message):
        aa.coulomb(B.cube(ndim, -5, 5), centers, charges)


def test_a_cusp_in_a_plane_leaves_no_ripple_far_from_it():
    found = matter.trial(1221, 87)
    assert found.error <= found.estimate <= found.tol


@pytest.mark.parametrize("tol", [1e-2, 3e-4])
def test_the_estimate_covers_the_ripple_in_space(tol):
    centre = np.array([0.3, -0.2, 0.6])
    u, _ = solver(aa.coulomb(B.cube(3, -16, 16), centre, -1), tol).ground_state()
    r = np.geomspace(1e-2, 15, 80)
    directions = np.random.default_rng(0).normal(size=(len(r), 200, 3))
    points = r[:, None, None] * directions / np.linalg.norm(directions, axis=2, keepdims=True)
    values = u((centre + points).reshape(-1, 3)).numpy().reshape(len(r), -1)
    squares = (abs(values - np.exp(-r)[:, None] / np.sqrt(np.pi)) ** 2).mean(1)
    error = np.sqrt(4 * np.pi * squares @ r**3 * np.log(r[1] / r[0]))
    assert error < u.error_estimate < tol


def test_hydrogen_in_a_strong_magnetic_field():
    """Against the published energy for a field of one atomic unit."""
    V = hydrogen(3, 12)
    (x, y, _), (px, py, pz) = O.position(V.domain), O.momentum(V.domain)
    H = ((px - y / 2) ** 2 + (py + x / 2) ** 2 + pz**2) / 2 + V
    energy = aa.HamiltonianSolver(H, tol=3e-2, progress=False).ground_state()[1]
    assert energy == pytest.approx(-0.331169, abs=1e-4)


@pytest.mark.parametrize("constant", [100, -1e4])
def test_a_constant_raises_no_alarm(constant):
    V = aa.coulomb(aa.BoxDomain.cube(2, -8, 8), [0, 0], -1) + constant
    solver = aa.SplitStepSolver(V, mass=1, tol=1e-2)
    u, energy = solver.ground_state()
    assert energy == pytest.approx(constant - 2, abs=1e-3)
    assert complex(u.inner(solver.solve(u, 0.05))) == pytest.approx(
        np.exp(-0.05j * energy), abs=1e-2
    )
