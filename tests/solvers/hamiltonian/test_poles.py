"""Radial and angular equations, whose waves do not vanish smoothly at a centre or a pole."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special

import aatensor as aa

UNIT, POLAR = aa.BoxDomain(0, 1), aa.BoxDomain(-1, 1)
SPHERE = aa.BoxDomain([-1, 0], [1, 2 * np.pi])


def bessel_zeros(order, count):
    x = np.linspace(0.5, 4 * count + 2, 400)
    changes = np.flatnonzero(np.diff(np.sign(scipy.special.jv(order, x))))[:count]
    root = scipy.optimize.brentq
    return np.array(
        [root(lambda z: scipy.special.jv(order, z), x[k], x[k + 1], xtol=1e-15) for k in changes]
    )


def rotor_block(m, field, size=40):
    """The matrix of L^2 - field cos(theta) between the spherical harmonics of one m."""
    degree = np.arange(abs(m), abs(m) + size)
    links = np.sqrt((degree[1:] ** 2 - m**2) / (4 * degree[1:] ** 2 - 1))
    return np.diag(degree * (degree + 1.0)) - field * (np.diag(links, 1) + np.diag(links, -1))


def rotor_levels(field, count):
    blocks = [np.linalg.eigvalsh(rotor_block(m, field)) for m in range(-6, 7)]
    return np.sort(np.concatenate(blocks))[:count]


def disc(order=0.0):
    V = aa.CPFunction.product(lambda r: (order**2 - 1 / 4) / r**2, UNIT)
    return aa.SplitStepSolver(V, boundary="wall")


def disc_mode(zero):
    scale = np.sqrt(2) / abs(scipy.special.j1(zero))
    return lambda r: scale * np.sqrt(r) * scipy.special.j0(zero * r)


@pytest.mark.parametrize("order", [0, 0.01, 0.2, 0.7, 1])
def test_the_levels_of_a_disc_are_zeros_of_bessel_functions(order):
    energies = disc(order).eigenstates(3)[1]
    np.testing.assert_allclose(energies, bessel_zeros(order, 3) ** 2, rtol=1e-8)


def test_the_lowest_state_of_a_disc_goes_as_the_root_of_the_radius():
    state, (zero,) = disc().ground_state()[0], bessel_zeros(0, 1)
    r = np.geomspace(1e-6, 0.99, 50)
    np.testing.assert_allclose(state(r), disc_mode(zero)(r), atol=1e-6)


def test_a_centre_may_be_the_upper_end_and_away_from_zero():
    V = aa.CPFunction.product(lambda r: -1 / (8 * (r - 3) ** 2), aa.BoxDomain(1, 3))
    energy = aa.SplitStepSolver(V, mass=1, boundary="wall").ground_state()[1]
    assert energy == pytest.approx(bessel_zeros(0, 1)[0] ** 2 / 8, rel=1e-7)


def test_hydrogen_in_a_plane_has_its_levels():
    V = aa.CPFunction.product(lambda r: -1 / (8 * r**2) - 1 / r, aa.BoxDomain(0, 120))
    energies = aa.SplitStepSolver(V, mass=1, boundary="wall").eigenstates(3)[1]
    np.testing.assert_allclose(energies, -1 / (2 * (np.arange(3) + 1 / 2) ** 2), rtol=1e-9)


def test_a_wave_on_a_disc_beats_between_its_modes():
    zeros, r = bessel_zeros(0, 2), np.linspace(0.01, 0.99, 50)
    first, second = map(disc_mode, zeros)
    g, solver = aa.CPFunction.product(lambda r: first(r) + second(r), UNIT), disc()
    phases = np.exp(-0.3j * zeros**2)
    exact = phases[0] * first(r) + phases[1] * second(r)
    np.testing.assert_allclose(solver.solve(g, 0.3)(r), exact, atol=2e-6)
    assert solver.energy(g) == pytest.approx(np.mean(zeros**2), rel=1e-7)


def test_a_disc_may_be_written_in_the_square_of_its_radius():
    (s,), (p,) = aa.Operator.position(UNIT), aa.Operator.momentum(UNIT)
    energies = aa.HamiltonianSolver(4 * p * s * p, boundary="wall").eigenstates(3)[1]
    np.testing.assert_allclose(energies, bessel_zeros(0, 3) ** 2, rtol=1e-9)


@pytest.mark.parametrize("boundary", ["open", "wall"])
@pytest.mark.parametrize("m", [0, 1, 2])
def test_legendres_equation_needs_no_condition_at_its_poles(m, boundary):
    (z,), (p,) = aa.Operator.position(POLAR), aa.Operator.momentum(POLAR)
    H = p * (1 - z**2) * p + (m**2 / (1 - z**2) if m else 0)
    energies = aa.HamiltonianSolver(H, boundary=boundary).eigenstates(4)[1]
    degree = np.arange(m, m + 4)
    np.testing.assert_allclose(energies, degree * (degree + 1), atol=1e-8)


def test_a_linear_molecule_is_oriented_by_a_pulse():
    (z,), (p,) = aa.Operator.position(POLAR), aa.Operator.momentum(POLAR)
    H = [(1, p * (1 - z**2) * p), (lambda t: 6.0 * (t < 0.4), -z)]
    u = aa.HamiltonianSolver(H, tol=1e-5).solve(aa.CPFunction.product(0.5**0.5, POLAR), 1)
    kicked = scipy.linalg.expm(-0.4j * rotor_block(0, 6))[:, 0]
    amplitudes = scipy.linalg.expm(-0.6j * rotor_block(0, 0)) @ kicked
    x = np.linspace(-1, 1, 41)
    exact = np.polynomial.legendre.legval(x, amplitudes * np.sqrt(np.arange(40) + 1 / 2))
    np.testing.assert_allclose(u(x), exact, atol=5e-5)


@pytest.mark.parametrize("along", ["z", "x"])
def test_a_rigid_rotor_in_a_field_has_the_levels_of_its_matrix(along):
    (z, phi), (pz, pphi) = aa.Operator.position(SPHERE), aa.Operator.momentum(SPHERE)
    direction = z if along == "z" else np.sqrt(1 - z**2) * np.cos(phi)
    H = pz * (1 - z**2) * pz + pphi**2 / (1 - z**2) - 3 * direction
    solver = aa.HamiltonianSolver(H, tol=1e-3, boundary=["open", "periodic"])
    np.testing.assert_allclose(solver.eigenstates(4)[1], rotor_levels(3, 4), atol=1e-6)


def test_partial_waves_may_be_levels():
    box = aa.BoxDomain(0, 80)
    (r,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box)
    H = p**2 / 2 - 1 / r + aa.Operator.levels(np.diag([0, 2, 6])) / (2 * r**2)
    energies = aa.HamiltonianSolver(H, boundary="wall").eigenstates(6)[1]
    np.testing.assert_allclose(energies, -0.5 / np.array([1, 2, 2, 3, 3, 3]) ** 2, rtol=1e-8)


def test_a_kinetic_energy_with_a_volume_element_points_to_the_manual():
    (r,), (p,) = aa.Operator.position(UNIT), aa.Operator.momentum(UNIT)
    with pytest.raises(ValueError, match="Radial and angular equations"):
        aa.HamiltonianSolver((1 / r) * p * r * p, boundary="wall").ground_state()


def test_an_attraction_beyond_the_critical_one_warns():
    V = aa.CPFunction.product(lambda r: -0.3 / r**2, UNIT)
    with pytest.warns(aa.AccuracyWarning, match="singular"):
        aa.SplitStepSolver(V, boundary="wall").ground_state()
