"""Problems on which a rule of thumb goes wrong, and only the whole residual tells the truth."""

import numpy as np
import pytest
import scipy.linalg
from references import Bell, fourier_hamiltonian
from routes import forced
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, eigsh

import aatensor as aa
from aatensor._solvers.hamiltonian.evolve.wave_in_bases import WaveInBases

P, B = aa.CPFunction.product, aa.BoxDomain
TORUS = B.cube(2, 0, 2 * np.pi)


def lowest_on_a_grid(V, sides, sizes, count=1):
    """The energies of ``-Laplacian + V(x, y)`` on a Fourier grid."""
    (x, first), (y, second) = (
        fourier_hamiltonian(np.zeros_like, *side, size)
        for side, size in zip(sides, sizes, strict=True)
    )
    values = V(x[:, None], y)

    def apply(flat):
        u = flat.reshape(sizes)
        return (first @ u + u @ second + values * u).ravel()

    H = LinearOperator((values.size,) * 2, apply, dtype=float)
    return np.sort(eigsh(H, count, which="SA", v0=np.ones(values.size), tol=1e-11)[0])


def test_a_coupling_that_excites_two_axes_at_once_lowers_the_ground_state():
    V = aa.sum_of_terms(B.cube(2, -7, 7), np.square, 0.03, np.square)
    u, energy = aa.SplitStepSolver(V).ground_state()
    (expected,) = lowest_on_a_grid(
        lambda x, y: x * x + y * y + 0.03 * (x * y) ** 2, [(-7, 7)] * 2, (44, 44)
    )
    assert energy == pytest.approx(expected, abs=1e-10) and max(u.ranks) > 1


def test_it_does_so_along_a_chain():
    """The reference has the lowest five even oscillator states on each axis."""
    n, q = 6, np.diag(np.sqrt(np.arange(1, 12) / 2), 1)
    square, own = np.linalg.matrix_power(q + q.T, 2)[:10:2, :10:2], 4.0 * np.arange(5) + 1

    def apply(flat):
        u = flat.reshape([5] * n)

        def along(matrix, j, v):
            return np.moveaxis(np.tensordot(matrix, v, (1, j)), 0, j)

        total = sum(along(np.diag(own), j, u) for j in range(n))
        return total + 0.05 * sum(along(square, j, along(square, j + 1, u)) for j in range(n - 1))

    expected = eigsh(LinearOperator((5**n,) * 2, apply, dtype=float), 1, which="SA")[0][0]
    V = aa.sum_of_terms(B.cube(n, -7, 7), np.square, 0.05, np.square)
    assert aa.SplitStepSolver(V, tol=1e-4).ground_state()[1] == pytest.approx(expected, abs=1e-7)


def test_a_lattice_with_no_mean_field_scatters():
    box, x = B.cube(2, -14, 14), np.linspace(-14, 14, 256, endpoint=False)
    V, g = 10 * P(lambda x: np.cos(6 * x), box), P(Bell(1 / 8), box)
    squares = (2 * np.pi * np.fft.fftfreq(256, 28 / 256)) ** 2
    dt, psi = 0.3 / 1500, g.on_grid([x, x]).numpy()
    drift = np.exp(-1j * dt * np.add.outer(squares, squares))
    half = np.exp(-5j * dt * np.outer(np.cos(6 * x), np.cos(6 * x)))
    for _ in range(1500):
        psi = half * np.fft.ifft2(drift * np.fft.fft2(half * psi))
    for max_rank in None, 20:
        u = aa.SplitStepSolver(V, max_rank=max_rank, tol=1e-4).solve(g, 0.3)
        assert np.linalg.norm(u.on_grid([x, x]).numpy() - psi) < 1e-4 * np.linalg.norm(psi)


@pytest.mark.parametrize("max_rank", [None, 25])
def test_constant_data_fall_into_a_diagonal_valley(max_rank):
    V = aa.CPFunction([[np.cos] * 2, [np.sin] * 2], TORUS, [-30, -30])
    solver = aa.SplitStepSolver(V, max_rank=max_rank, boundary="periodic", tol=1e-4)
    t = 5 if max_rank is None else 0.5
    u, k = solver.solve(P(1, TORUS), t), np.arange(-40, 41)
    mathieu = np.diag(2.0 * k * k) - 15 * (np.eye(81, k=1) + np.eye(81, k=-1))
    x = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    waves = np.exp(1j * np.subtract.outer(x, x)[..., None] * k)
    expected = waves @ scipy.linalg.expm(-1j * t * mathieu)[:, 40]
    assert np.linalg.norm(u.on_grid([x, x]).numpy() - expected) / 64 < u.error_estimate < 1e-4


@pytest.mark.parametrize(("kx", "ky", "c", "t"), [(3, 4, 0.5, 3), (48, 14, 0.05, 10)])
def test_a_resonance_between_levels_that_needs_both_axes(kx, ky, c, t):
    """The second lies beyond the first mesh, where it would be a faint ripple if off resonance."""
    link = P([lambda x: c * np.exp(-1j * kx * x), lambda y: np.exp(-1j * ky * y)], TORUS)
    V = aa.MatrixPotential([[kx * kx + ky * ky, link], [link.conj(), None]])
    solver = aa.SplitStepSolver(V, boundary="periodic", tol=1e-6 if kx == 3 else 1e-2)
    u = solver.solve(aa.VectorFunction([P(1, TORUS), None]), t)
    expected = [np.cos(c * t) ** 2, np.sin(c * t) ** 2]
    assert aa.populations(u).tolist() == pytest.approx(expected, abs=2 * u.error_estimate)


def test_slits_in_a_very_high_screen_are_not_taken_as_closed():
    box = B.cube(2, -15, 15)
    V = P([lambda x: abs(abs(x) - 1.25) > 0.25, lambda y: 3e5 * (abs(y) < 0.25)], box)
    solver = aa.SplitStepSolver(V, mass=1, boundary="periodic", tol=5e-3)
    with pytest.raises(aa.AccuracyWarning, match="can be had"):
        solver.solve(P([Bell(0.25), Bell(0.25, 0.7j, -10)], box), 23)


@pytest.mark.parametrize("hinted", [False, True])
def test_a_curved_well_that_no_product_fits_holds_the_ground_state(hinted):
    sides, box = [(-6, 6), (-4.5, 12.25)], B([-6, -4.5], [6, 12.25])

    def floor(x):
        return (x + 3) ** 2 / 8

    def along(x):
        return 0.2 * (x * x - 9) ** 2 - 0.162 * x

    V = aa.CPFunction(
        [[lambda x: along(x) + 4 * floor(x) ** 2, 1], [floor, np.positive], [1, np.square]],
        box,
        [1, -8, 4],
    )
    hint = P([Bell(1, 0, 3), Bell(1, 0, 4.5)], box) if hinted else None
    u, energy = aa.SplitStepSolver(V, tol=1e-4).ground_state(hint)
    expected = lowest_on_a_grid(lambda x, y: along(x) + 4 * (y - floor(x)) ** 2, sides, (64, 64), 2)
    assert energy == pytest.approx(expected[0], abs=1e-7) and aa.position_mean(u)[0] > 2


def test_a_tunnelling_pair_is_told_apart_or_warns():
    def solver(n, tol):
        V = aa.sum_of_terms(B.cube(n, -4.5, 4.5), lambda x: (x * x - 4) ** 2, -0.3)
        return aa.SplitStepSolver(V, tol=tol)

    assert abs(aa.position_mean(solver(2, 1e-3).ground_state()[0])).max() < 4e-3
    with pytest.warns(aa.AccuracyWarning, match="too close"):
        solver(3, None).ground_state()


@pytest.mark.parametrize(("sign", "t"), [(1, 3), (-1, -3)])
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_gain_magnifies_errors(sign, t, tol):
    """The potential is an oscillator about a complex point, whose coherent states are known."""
    box, x = B(-12, 12), np.linspace(-12, 12, 481)
    V = P(lambda x: x * x + 1j * sign * x, box)
    u = aa.SplitStepSolver(V, tol=tol).solve(P(Bell(0.5, 0, 1), box), t)
    z, a = x + 0.5j * sign, 1 + 0.5j * sign
    now = a * np.exp(-2j * t)
    expected = np.exp(-z * z / 2 + now * z - now * now / 4 - a * a / 4 - 1.25j * t)
    found = np.linalg.norm(u(x).numpy() - expected) / np.linalg.norm(expected)
    assert found < tol and found < u.error_estimate


def test_a_tail_that_the_tolerance_accepted_is_no_jump():
    solver = aa.SplitStepSolver(aa.sum_of_terms(B.cube(2, -4.5, 4.5), np.square, 0.5), tol=1e-3)
    u, energy = solver.ground_state()
    expected = np.sqrt([0.75, 1.25]).sum()
    assert float(aa.kinetic_energy(u)) == pytest.approx(expected / 2, abs=1e-3)
    assert [energy, solver.energy(u)] == pytest.approx([expected] * 2, abs=2e-6)


def test_a_drive_that_starts_at_zero_is_felt_in_the_first_step():
    """Its weight strays furthest from its mean where it is zero, and has no residual."""
    box, (x, kinetic) = B(-6, 6), fourier_hamiltonian(np.square, -6, 6, 256)
    drive, ripple = (lambda t: np.sin(11 * t)), (lambda x: 3 * np.cos(25 * x))
    link, bowl = [(drive, P(ripple, box))], P(np.square, box)
    solver = aa.SplitStepSolver(aa.MatrixPotential([[bowl, link], [link, bowl]]), tol=1e-4)
    u = solver.solve(aa.VectorFunction([P(Bell(0.5), box), None]), 0.05)

    def slope(t, psi):
        return -1j * (kinetic @ psi + drive(t) * ripple(x) * psi)

    even = solve_ivp(slope, (0, 0.05), Bell(0.5)(x) + 0j, rtol=1e-9, atol=1e-11).y[:, -1]
    assert np.linalg.norm(u(x).sum(1).numpy() - even) < 1e-4 * np.linalg.norm(even)


@pytest.mark.parametrize("tol", [1e-2, 3e-3])
def test_bases_that_start_far_off_grow_to_their_aim_and_not_far_beyond(tol, monkeypatch):
    """At a jump each further digit takes modes of several times the energy, and as many steps."""
    grow, shares = WaveInBases.grow, []

    def watched(run, growth):
        grow(run, growth)
        shares.append(run.judgement.total / run.budget.basis)

    monkeypatch.setattr(WaveInBases, "grow", watched)
    V = P([lambda x: 3.0 * (abs(x - np.pi) < 0.4), np.cos], TORUS)
    with forced("bases"):
        solver = aa.SplitStepSolver(V, mass=1, boundary="periodic", tol=tol)
        solver.solve(P(np.ones_like, TORUS), 1)
    assert 0.1 < shares[0] < 1
