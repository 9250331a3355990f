"""The basis of an axis follows the potential, the data and the boundary."""

import numpy as np
import pytest
from references import Bell, error, fourier_hamiltonian

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain


def test_a_lattice_finer_than_the_data_is_felt():
    def V(x):
        return 5 * np.cos(12 * x) + x * x / 16

    x, H = fourier_hamiltonian(V, -32, 32, 1280)
    energies, modes = np.linalg.eigh(H)
    expected = modes @ (np.exp(-0.3j * energies) * (modes.T @ np.exp(-x * x / 8)))
    inside, box = abs(x) < 16, B(-16, 16)
    u = aa.SplitStepSolver(P(V, box), tol=1e-4).solve(P(Bell(1 / 8), box), 0.3)
    assert error(u(x[inside]), expected[inside]) < 1e-4
    # The second harmonic really reaches the edge, at 1e-5.
    with pytest.warns(aa.AccuracyWarning, match="edge"):
        aa.SplitStepSolver(P(V, box)).solve(P(Bell(1 / 8), box), 0.3)


def test_transmission_through_a_rectangular_barrier_in_a_long_box():
    box = B(-100, 100)
    solver = aa.SplitStepSolver(P(lambda x: 50 * (abs(x) < 2.5), box), mass=1, tol=1e-2)
    u = solver.solve(P(Bell(0.25, 10j, -20), box), 5)
    assert float(aa.probability(u, B(2.5, 100))) == pytest.approx(0.19128, abs=2e-4)


@pytest.mark.parametrize("h", [None, 0.05])
def test_a_wave_between_walls_revives(h):
    box, x = B(0, np.pi), np.linspace(0, np.pi, 41)
    solver = aa.SplitStepSolver(P(0, box), boundary="wall", h=h)
    g = P(lambda x: np.sin(x) ** 3 + np.sin(2 * x), box)
    later, revived = solver.evolve(g, [0.3, 2 * np.pi])
    modes = sum(
        c * np.sin(k * x) * np.exp(-0.3j * k * k) for k, c in ((1, 0.75), (2, 1), (3, -0.25))
    )
    assert error(later(x), modes) < 1e-6 and error(revived(x), g(x)) < 1e-6


@pytest.mark.parametrize("h", [None, 0.1])
def test_a_ring_on_one_axis_and_walls_on_the_other(h):
    box, x, y = B([0, 0], [2 * np.pi, np.pi]), np.linspace(0, 6, 7), np.linspace(0, 3, 5)
    solver = aa.SplitStepSolver(P(0, box), boundary=["periodic", "wall"], h=h)
    u = solver.solve(P([lambda x: np.exp(3j * x), np.sin], box), 1.7)
    assert error(u.on_grid([x, y]), np.outer(np.exp(3j * x - 17j), np.sin(y))) < 1e-6
    assert float(aa.kinetic_energy(u)) == pytest.approx(10) == solver.energy(u)


def test_data_that_do_not_vanish_at_a_wall_warn():
    box = B(0, 1)
    with pytest.warns(aa.AccuracyWarning, match="too rough"):
        aa.SplitStepSolver(P(0, box), boundary="wall", tol=1e-3).solve(P(1, box), 0.01)


def test_data_too_fast_for_the_elements_get_a_grid():
    box, shape, x = B(-600, 600), Bell(1, 20j), np.linspace(30, 50, 41)
    u = aa.SplitStepSolver(P(0, box)).solve(P(shape, box), 1)
    assert error(u(x), shape.evolved(x, 4j)) < 1e-6


def test_a_grid_that_misses_a_ripple_warns():
    box = B(-16, 16)
    V = P(lambda x: 5 * np.cos(12 * x) + x * x / 16, box)
    with pytest.warns(aa.AccuracyWarning, match="grid cannot follow"):
        u = aa.SplitStepSolver(V, h=0.5, dt=0.01).solve(P(Bell(1 / 8), box), 0.3)
    assert u.error_estimate > 0.1


def test_a_well_that_fills_a_tiny_share_of_the_box_is_kept():
    """Its share of the L2 norm of the potential is 1e-16, and it sets the phase."""
    n, box = 30, B.cube(30, -9, 9)
    V = aa.sum_of_terms(box, np.square) + 1e-3 * P(Bell(0.02), box) + P(Bell(2), box)
    g = P(Bell(0.5), box)
    shift = 1e-3 * 1.02 ** (-n / 2) + 3 ** (-n / 2)
    assert aa.SplitStepSolver(V).energy(g) == pytest.approx(n + shift, abs=1e-10)


def test_a_screen_too_high_to_follow_says_so_at_once():
    box = B.cube(2, -15, 15)
    V = P([lambda x: 1e6 * (abs(x) < 0.25), lambda y: abs(abs(y) - 1.5) > 0.5], box)
    with pytest.raises(aa.AccuracyWarning, match="can be had"):
        aa.SplitStepSolver(V, mass=1, tol=1e-2).solve(P([Bell(0.25, 4j, -6), Bell(1 / 16)], box), 2)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda V: aa.SplitStepSolver([[V, V], [V, V]]), TypeError, "MatrixPotential"),
        (lambda V: aa.SplitStepSolver([[V, None], [None, V]]), TypeError, "MatrixPotential"),
        (
            lambda V: aa.SplitStepSolver(V, boundary="ring"),
            ValueError,
            "boundary must be.*periodic",
        ),
        (
            lambda V: aa.SplitStepSolver(V, boundary=["wall"] * 2).ground_state(),
            ValueError,
            "boundary has 2",
        ),
        (lambda V: aa.SplitStepSolver(V).energy(0 * V), ValueError, "zero"),
        (lambda V: aa.SplitStepSolver(V).ground_state(0 * V), ValueError, "zero"),
    ],
)
def test_bad_input_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call(P(np.square, B(-5, 5)))
