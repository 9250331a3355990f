"""The flux and the kinetic energy follow the Hamiltonian's own velocity."""

import io
import pickle

import numpy as np
import pytest

import aatensor as aa

LINE, PLANE = aa.BoxDomain(-9, 9), aa.BoxDomain.cube(2, -8, 8)


def saved(value):
    aa.save(file := io.BytesIO(), value)
    return aa.load(io.BytesIO(file.getvalue()))


def gauged():
    (x,), (p,) = aa.Operator.position(LINE), aa.Operator.momentum(LINE)
    return aa.HamiltonianSolver(((p - 1 - np.sin(x)) ** 2 + x**2) / 2)


@pytest.mark.parametrize(
    "same",
    [lambda u: u, saved, lambda u: saved([u, u])[1], lambda u: pickle.loads(pickle.dumps(u))],
)
def test_a_pure_gauge_gives_no_flux_and_no_kinetic_energy(same):
    u = same(gauged().ground_state()[0])
    np.testing.assert_allclose(aa.flux(u, 0, [-1, 0, 0.4]), 0, atol=1e-5)
    np.testing.assert_allclose(aa.flux(u, 0, 0.4, mass=1), 0, atol=1e-5)
    assert aa.kinetic_energy(u) == pytest.approx(0.25, abs=1e-6)
    assert aa.kinetic_energy(u, mass=1) == pytest.approx(0.25, abs=1e-6)


def test_a_sum_of_loaded_eigenstates_keeps_the_vector_potential():
    first, second = saved(gauged().eigenstates(2)[0])
    assert aa.kinetic_energy(first + second) == pytest.approx(0.5, abs=1e-6)


def test_the_ground_state_in_a_magnetic_field_circulates():
    (x, y), (px, py) = aa.Operator.position(PLANE), aa.Operator.momentum(PLANE)
    H = ((px + y) ** 2 + py**2 + x**2 + y**2) / 2
    u, w = aa.HamiltonianSolver(H).ground_state()[0], 1.25**0.5
    # In the symmetric gauge the wave is real, and its velocity is (y, -x) / 2.
    crossing = aa.flux(u, 0, 0.0, over=aa.BoxDomain([-8, 0], [8, 8]))
    assert crossing == pytest.approx(2 * (w / np.pi) / (4 * w), abs=1e-5)
    assert aa.kinetic_energy(u) == pytest.approx(w / 2 + 1 / (8 * w), abs=1e-6)


def hamiltonians():
    (r,), (q,) = aa.Operator.position(LINE), aa.Operator.momentum(LINE, 0.7)
    (x, y), (px, py) = aa.Operator.position(PLANE), aa.Operator.momentum(PLANE)
    spin = aa.Operator.levels([[0, -1j], [1j, 0]])
    return {
        "mass": q * (1 + 0.5 * np.tanh(r)) * q + r**2,
        "pulse": [(1, q**2 + r**2), (lambda t: np.cos(3 * t), q)],
        "coupled momenta": px**2 + py**2 + 0.8 * px * py + x**2 + y**2,
        "rotation": px**2 + py**2 + 0.6 * (x * py - y * px) + x**2 + y**2,
        "spin and orbit": q**2 + r**2 + spin * q + aa.Operator.levels(np.diag([1, -1])),
    }


@pytest.mark.parametrize("name", hamiltonians())
def test_the_flux_is_the_rate_at_which_probability_crosses(name):
    box = PLANE if name in ("coupled momenta", "rotation") else LINE
    g = aa.CPFunction.product(lambda x: np.exp(1j * x - (x - 0.7) ** 2 / 2), box)
    g = aa.VectorFunction([g, 1j * g]) if name == "spin and orbit" else g
    nodes, weights = np.polynomial.legendre.leggauss(12)
    film = aa.HamiltonianSolver(hamiltonians()[name]).evolve(g, [0, 0.4, *(0.2 + 0.2 * nodes)])
    above = aa.probability(film[:2], aa.BoxDomain([0.3, -9][: g.ndim], [9, 9][: g.ndim]))
    crossed = 0.2 * weights @ aa.flux(film[2:], 0, 0.3).numpy()
    assert abs(crossed) > 1e-2 and crossed == pytest.approx(float(above[1] - above[0]), abs=1e-5)


def test_the_flux_is_continuous_where_the_mass_jumps():
    (x,), (p,) = aa.Operator.position(LINE), aa.Operator.momentum(LINE)
    first, second = aa.HamiltonianSolver(p * (1 + 2 * (x > 0)) * p + 4 * x**2).eigenstates(2)[0]
    currents = aa.flux(first + 1j * second, 0, [-1e-7, 0, 1e-7])
    assert abs(currents[0]) > 0.1
    np.testing.assert_allclose(currents, float(currents[0]), rtol=1e-4)


def test_a_slice_does_not_know_the_vector_potential_and_says_so():
    (x, y), (px, py) = aa.Operator.position(PLANE), aa.Operator.momentum(PLANE)
    u = aa.HamiltonianSolver((px + y) ** 2 + py**2 + x**2 + y**2).ground_state()[0]
    with pytest.warns(UserWarning, match="is a part of a wave"):
        aa.flux(u.slice({1: 0.5}), 0, 0.0)


def test_the_square_of_a_vector_potential_has_the_mass_of_its_time():
    (p,), g = aa.Operator.momentum(LINE), aa.CPFunction.product(lambda x: np.exp(-x * x / 2), LINE)
    u = aa.HamiltonianSolver([(lambda t: 1 + 10 * t, (p - 1) ** 2 / 2)]).solve(g, 0.1)
    assert aa.kinetic_energy(u) == pytest.approx(1.5, abs=1e-5)
    u = aa.HamiltonianSolver(-((p - 1) ** 2) / 2).solve(g, 0.1)
    assert aa.kinetic_energy(u) == pytest.approx(-0.75, abs=1e-5)


def test_a_particle_with_no_squared_momentum_has_no_such_square():
    (p,), spin = aa.Operator.momentum(LINE), aa.Operator.levels([[0, 1], [1, 0]])
    g = aa.CPFunction.product(lambda x: np.exp(2j * x - x * x / 2), LINE)
    u = aa.HamiltonianSolver(spin * p, tol=1e-4).solve(aa.VectorFunction([g, g]), 0.1)
    assert aa.kinetic_energy(u) == pytest.approx(2, abs=1e-3)


def test_the_kinetic_energy_of_a_rotor_is_finite_at_its_poles():
    box = aa.BoxDomain(-1, 1)
    (z,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box)
    states = aa.HamiltonianSolver(p * (1 - z**2) * p).eigenstates(3)[0]
    np.testing.assert_allclose(aa.kinetic_energy(states), [0, 2, 6], atol=1e-7)


def test_the_squared_momentum_of_a_root_at_a_centre_is_not_silently_finite():
    V = aa.CPFunction.product(lambda r: -1 / (4 * r**2), aa.BoxDomain(0, 1))
    with pytest.warns(Warning, match="singular"):
        aa.kinetic_energy(aa.SplitStepSolver(V, boundary="wall").ground_state()[0])


def test_an_energy_needs_a_wave_of_the_positions():
    solver = gauged()
    u = solver.ground_state()[0]
    for energy in aa.kinetic_energy, solver.energy:
        with pytest.raises(ValueError, match="momentum space"):
            energy(aa.momentum_space(u))
        with pytest.raises(ValueError, match="probability density"):
            energy(u.abs2())
