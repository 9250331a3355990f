"""A weak lattice or source leads to a few sharp energies, where two runs can err alike."""

import numpy as np
import pytest
from models import plane_wave
from routes import forced
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import aatensor as aa
from aatensor._solvers.hamiltonian.spaces.schemes import SCHEMES

ORDERS = np.arange(-3, 4)
HOPS = (np.eye(7, k=1) + np.eye(7, k=-1)) / 2


def lattice(numbers):
    return 0.5 * (plane_wave(*numbers) + plane_wave(*-np.array(numbers)))


def distance(u, amplitudes, k, q):
    """From the sum of the orders of diffraction, which have these amplitudes."""
    pairs = zip(ORDERS, amplitudes, strict=True)
    exact = sum(complex(a) * plane_wave(*np.add(k, m * np.array(q))) for m, a in pairs)
    return float((u - exact).norm() / exact.norm())


@pytest.mark.parametrize(
    ("k", "q", "depth", "t", "tol"),
    [
        pytest.param(16, 30, 0.006207, 1.64132, 3.1934e-4, id="a false resonance in both runs"),
        pytest.param(13, 5, 0.0049216, 1.85641, 8.771e-5, id="steps that agree by chance"),
        pytest.param(2, 19, 0.026385, 1.01595, 6.19e-3, id="both grids fold it alike"),
        pytest.param(10, 20, 0.021966, 1.29375, 4.136e-3, id="a Bragg wave at the rim"),
        pytest.param(0, 35, 0.0136748, 4.502247, 3.01143e-3, id="only the check folds it"),
    ],
)
def test_on_grids(k, q, depth, t, tol):
    exact = expm(-1j * t * (np.diag((k + q * ORDERS) ** 2.0) + depth * HOPS))[3]
    solver = aa.SplitStepSolver(depth * lattice([q]), boundary="periodic", tol=tol)
    with forced("grids"):
        assert distance(solver.solve(plane_wave(k), t), exact, [k], [q]) < tol


def under_a_pulse(k, q, mass, pulse, t):
    """The amplitudes of the orders of diffraction."""
    energies = ((k + np.outer(ORDERS, q)) ** 2).sum(1) / (2 * mass)

    def slope(t, a):
        phases = np.exp(-1j * t * energies)
        return -1j * pulse(t) * (HOPS @ (phases * a)) / phases

    end = solve_ivp(slope, (0, t), np.eye(7)[3] + 0j, "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
    return end * np.exp(-1j * t * energies)


@pytest.mark.parametrize("route", ["bases", "magnus"])
@pytest.mark.parametrize(
    ("k", "q", "depth", "omega", "t", "tol"),
    [((1, 6), (10, 6), 0.048, 2.2, 1.213, 2.1e-4), ((1, 5), (4, 5), 0.004, 2.6, 1.26, 9.2e-5)],
)
def test_under_a_slow_pulse_in_bases(route, k, q, depth, omega, t, tol):
    exact = under_a_pulse(k, q, 0.5, lambda t: depth * np.cos(omega * t), t)
    V = [(lambda t: np.cos(omega * t), depth * lattice(q))]
    with forced(route):
        u = aa.SplitStepSolver(V, boundary="periodic", tol=tol).solve(plane_wave(*k), t)
    assert distance(u, exact, k, q) < tol


@pytest.mark.parametrize(
    ("route", "k", "q"),
    [("bases", [15], [22]), ("trains", [15, 0], [22, 0]), ("trains", [9, 12], [13, 18])],
)
def test_under_a_pulse_that_one_split_step_could_span(route, k, q):
    def pulse(t):
        return 0.168 * np.exp(-(((t - 0.2114) / 0.1268) ** 2))

    mass, t, tol = 1.3464, 0.463, 4.4e-3
    solver = aa.SplitStepSolver([(pulse, lattice(q))], mass=mass, boundary="periodic", tol=tol)
    with forced(route):
        u = solver.solve(plane_wave(*k), t)
    assert distance(u, under_a_pulse(k, q, mass, pulse, t), k, q) < u.error_estimate < tol


def driven(q, strength, omega, t):
    """The amplitude of a plane wave whose source turns at the frequency `omega`."""
    return strength * (np.exp(-1j * omega * t) - np.exp(-1j * q**2 * t)) / (omega - q**2)


@pytest.mark.parametrize(
    ("route", "q", "strength", "omega", "t", "tol"),
    [
        ("bases", 21, 0.005947, 2.70988, 0.626592, 1.219e-4),
        ("bases", 6, 0.014319, 2.45934, 1.244458, 1.843e-3),
        ("grids", 20, 0.046552, 2.10972, 1.842064, 1.872e-3),
        ("grids", 21, 0.325541, 2.78711, 1.652545, 8.152e-3),
    ],
)
def test_a_weak_source_of_fast_waves(route, q, strength, omega, t, tol):
    one = plane_wave(0)
    source = aa.Source([(lambda t: strength * np.exp(-1j * omega * t), plane_wave(q))])
    with forced(route):
        u = aa.SplitStepSolver(0 * one, boundary="periodic", tol=tol).solve(one, t, source=source)
    assert (
        distance(u, (ORDERS == 0) + (ORDERS == 1) * driven(q, strength, omega, t), [0], [q]) < tol
    )


def test_a_given_step_that_meets_a_false_resonance_with_a_source_warns():
    one, q, strength, omega, t = plane_wave(0), 18, 0.005947, 2.70988, 0.626592
    source = aa.Source([(lambda t: strength * np.exp(-1j * omega * t), plane_wave(q))])
    solver = aa.SplitStepSolver(0 * one, boundary="periodic", tol=1e-4, dt=t / 2)
    with pytest.warns(aa.AccuracyWarning, match="time step"):
        u = solver.solve(one, t, source=source)
    error = distance(u, (ORDERS == 0) + (ORDERS == 1) * driven(q, strength, omega, t), [0], [q])
    assert 1e-4 < error < 1.5 * u.error_estimate


def test_a_weak_colour_of_a_source_whose_period_is_one_step_on_grids():
    one, omega, t, tol = plane_wave(0), 169.181, 0.900933, 5.4e-5
    lines = {1: 0.027j, -1: -0.027j, omega: 0.0023, -omega: 0.0023}
    source = aa.Source([(lambda t: sum(a * np.exp(-1j * w * t) for w, a in lines.items()), one)])
    with forced("grids"):
        u = aa.SplitStepSolver(0 * one, boundary="periodic", tol=tol).solve(one, t, source=source)
    exact = 1 + sum(driven(0, a, w, t) for w, a in lines.items())
    assert distance(u, (ORDERS == 0) * exact, [0], [0]) < tol


@pytest.mark.parametrize("order", [2, 4])
def test_the_defect_of_a_scheme_has_its_order(order):
    short, long = SCHEMES[order].defect(np.array([0.1, 0.2]))
    assert np.log2(long / short) == pytest.approx(order, abs=0.05)
