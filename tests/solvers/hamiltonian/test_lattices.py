"""A weak lattice leads a plane wave to a few sharp energies, where two runs can err alike."""

import numpy as np
import pytest
from routes import forced
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import aatensor as aa
from aatensor._solvers.hamiltonian.integrators.schemes import SCHEMES

P = aa.CPFunction.product
ORDERS = np.arange(-3, 4)
HOPS = (np.eye(7, k=1) + np.eye(7, k=-1)) / 2


def plane_wave(numbers):
    box = aa.BoxDomain.cube(len(numbers), -np.pi, np.pi)
    return P([lambda x, k=k: np.exp(1j * k * x) for k in numbers], box)


def lattice(numbers):
    return 0.5 * (plane_wave(numbers) + plane_wave(-np.array(numbers)))


def distance(u, amplitudes, k, q):
    """From the sum of the orders of diffraction, which have these amplitudes."""
    pairs = zip(ORDERS, amplitudes, strict=True)
    exact = sum(complex(a) * plane_wave(np.add(k, m * np.array(q))) for m, a in pairs)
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
        assert distance(solver.solve(plane_wave([k]), t), exact, [k], [q]) < tol


@pytest.mark.parametrize("route", ["bases", "magnus"])
@pytest.mark.parametrize(
    ("k", "q", "depth", "omega", "t", "tol"),
    [((1, 6), (10, 6), 0.048, 2.2, 1.213, 2.1e-4), ((1, 5), (4, 5), 0.004, 2.6, 1.26, 9.2e-5)],
)
def test_under_a_slow_pulse_in_bases(route, k, q, depth, omega, t, tol):
    energies = ((k + np.outer(ORDERS, q)) ** 2).sum(1)

    def slope(t, a):
        phases = np.exp(-1j * t * energies)
        return -1j * depth * np.cos(omega * t) * (HOPS @ (phases * a)) / phases

    end = solve_ivp(slope, (0, t), np.eye(7)[3] + 0j, "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
    V = [(lambda t: np.cos(omega * t), depth * lattice(q))]
    with forced(route):
        u = aa.SplitStepSolver(V, boundary="periodic", tol=tol).solve(plane_wave(k), t)
    assert distance(u, end * np.exp(-1j * t * energies), k, q) < tol


@pytest.mark.parametrize("order", [2, 4])
def test_the_defect_of_a_scheme_has_its_order(order):
    short, long = SCHEMES[order].defect(np.array([0.1, 0.2]))
    assert np.log2(long / short) == pytest.approx(order, abs=0.05)
