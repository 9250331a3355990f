import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from references import Bell, error, fourier_hamiltonian, gauss
from routes import forced
from scipy import fft
from scipy.sparse.linalg import LinearOperator, eigsh

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain


def square_well(depth):
    """The lowest energy in a well of half-width 1, from its matching condition."""
    k = scipy.optimize.brentq(
        lambda k: k * np.tan(k) - (depth - k * k) ** 0.5, 0, np.pi / 2 - 1e-9, xtol=1e-15
    )
    return k * k


@pytest.mark.parametrize(
    ("depth", "half", "tol"), [(10, 4, 1e-3), (10, 9, 1e-8), (1e6, 2, 1e-2), (1e6, 2.1, None)]
)
def test_square_wells(depth, half, tol):
    u, energy = aa.SplitStepSolver(
        P(lambda x: depth * (abs(x) > 1), B(-half, half)), tol=tol
    ).ground_state()
    assert energy == pytest.approx(square_well(depth), rel=1e-7)
    x = np.linspace(-1, 1, 21)
    assert error(u(x) / u(0), np.cos(square_well(depth) ** 0.5 * x)) < (tol or 1e-6)


def test_a_slight_tilt_moves_the_state_to_one_well():
    def V(x):
        return (x * x - 4) ** 2 + 0.001 * x

    x, H = fourier_hamiltonian(V, -6, 6, 192)
    energies, modes = np.linalg.eigh(H)
    u, energy = aa.SplitStepSolver(P(V, B(-6, 6))).ground_state()
    assert float(aa.position_mean(u)) == pytest.approx(x @ modes[:, 0] ** 2, abs=1e-6)
    assert energy == pytest.approx(energies[0], abs=1e-10)


@pytest.mark.parametrize("count", [21, 201])
def test_a_table(count):
    knots = np.linspace(-8, 8, count)
    V = P(lambda x: np.interp(x, knots, knots**2), B(-8, 8))
    x, w = gauss(-8, 8, panels=200, order=12)
    k = np.pi / 16 * np.arange(1, 301)
    sines = np.sin(np.outer(x + 8, k)) / 8**0.5
    H = np.diag(k * k) + (sines.T * w * np.interp(x, knots, knots**2)) @ sines
    assert aa.SplitStepSolver(V).ground_state()[1] == pytest.approx(
        np.linalg.eigvalsh(H)[0], abs=1e-8
    )


def test_a_narrow_deep_well_far_from_the_wide_one_is_found():
    def V(x):
        return x * x / 10 - 200 * np.exp(-(((x - 7) / 0.03) ** 2))

    energies = np.linalg.eigvalsh(fourier_hamiltonian(V, 2, 12, 1024)[1])
    assert aa.SplitStepSolver(P(V, B(-12, 12))).ground_state()[1] == pytest.approx(
        energies[0], abs=1e-6
    )


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("h", [None, 0.25])
def test_an_odd_start_is_only_a_hint(n, h):
    box = B.cube(n, -7, 7)
    odd = P(lambda x: x * np.exp(-x * x / 2), box)
    u, energy = aa.SplitStepSolver(aa.sum_of_terms(box, np.square), h=h).ground_state(odd)
    assert energy == pytest.approx(n, abs=1e-10)
    assert complex(u([0] * n)) == pytest.approx(np.pi ** (-n / 4), abs=1e-6)


def test_the_phase_is_that_of_the_start():
    box = B(-7, 7)
    u, _ = aa.SplitStepSolver(P(np.square, box)).ground_state(1j * P(Bell(1), box))
    assert complex(u(0)) == pytest.approx(1j * np.pi**-0.25)


@pytest.mark.parametrize(("boundary", "energy"), [("wall", 2 * np.pi**2), ("periodic", 0)])
def test_an_empty_box(boundary, energy):
    found = aa.SplitStepSolver(P(0, B.cube(2, 0, 1)), boundary=boundary).ground_state()[1]
    assert found == pytest.approx(energy, abs=1e-9)


@pytest.mark.parametrize("second", [12.0, 12.003, 14.0])
def test_rival_wells_in_a_plane_against_a_dense_matrix(second):
    shapes = [Bell(0.7, 0, -1.5), Bell(0.7, 0, 1.5)]
    box = B.cube(2, -7.5, 7.5)
    V = aa.CPFunction([[shapes[0]] * 2, [shapes[1]] * 2], box, [-12, -second])
    x, T = fourier_hamiltonian(np.zeros_like, -7.5, 7.5, 48)
    H = np.kron(T, np.eye(48)) + np.kron(np.eye(48), T) + np.diag(V.on_grid([x, x]).real.ravel())
    energies, modes = scipy.linalg.eigh(H, subset_by_index=[0, 0])
    u, energy = aa.SplitStepSolver(V, tol=1e-3).ground_state()
    assert energy == pytest.approx(energies[0], abs=1e-5)
    assert error(u.on_grid([x, x]), abs(modes).reshape(48, 48) * 48 / 15) < 1e-3


@pytest.mark.parametrize("seed", [2, 38])
def test_deep_pockets_in_line_with_a_wide_well_do_not_hide_it(seed):
    rng, sites = np.random.default_rng(seed), np.mgrid[-6:7:3, -6:7:3].reshape(2, -1).T
    count = int(rng.integers(9, 18))
    places = sites[rng.permutation(25)[: count + 1]]
    depths = np.append(rng.uniform(14, 18, count), rng.uniform(7, 9))
    widths = np.append(rng.uniform(0.3, 0.4, count), 1.2)
    shapes = [[Bell(w**-2, 0, a) for a in place] for place, w in zip(places, widths, strict=True)]
    V = aa.CPFunction(shapes, B.cube(2, -8, 8), -depths)
    x, k = np.linspace(-8, 8, 129)[1:-1], (np.arange(1, 128) * np.pi / 16) ** 2
    values, kinetic = V.on_grid([x, x]).real.numpy(), np.add.outer(k, k)

    def product(u):
        u = u.reshape(127, 127)
        return (fft.idstn(kinetic * fft.dstn(u, 1), 1) + values * u).ravel()

    H = LinearOperator((127**2,) * 2, product, dtype=float)
    (exact,), _ = eigsh(H, 1, which="SA", tol=1e-6, v0=np.ones(127**2))
    with forced("bases"):
        energy = aa.SplitStepSolver(V, boundary="wall", tol=1e-2).ground_state()[1]
    assert energy == pytest.approx(exact, abs=1e-4)


def test_corners_that_fall_away_on_every_level_do_not_hide_the_middle():
    box, one = B.cube(2, -7.7, 7.7), np.ones_like
    trap = 0.5 * (P([np.square, one], box) + P([one, np.square], box))
    V, c = trap + 0.14 * P([np.square, np.positive], box), (0.3 + 0.4j) * P(np.tanh, box)
    rows = [
        [V, c, 0.4 * c],
        [c.conj(), V + 3 * P(one, box), 0],
        [0.4 * c.conj(), 0, V + 4 * P(one, box)],
    ]
    with forced("trains"):
        solver = aa.SplitStepSolver(aa.MatrixPotential(rows), mass=1, boundary="wall", tol=1e-3)
        energy = solver.ground_state()[1]
    # The Gaussian of the trap has the energy 1, and the other terms are small there.
    assert 0.98 < energy < 1


def test_a_far_well_in_many_dimensions_is_found_without_a_start():
    box = B.cube(6, -9, 9)
    near, far = (P(Bell(0.15, 0, centre), box) for centre in (-1, 4))
    u, energy = aa.SplitStepSolver(-60 * near - 70 * far, tol=1e-2).ground_state()
    assert aa.position_mean(u).tolist() == pytest.approx([4] * 6, abs=1e-3) and energy < -50


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_a_chain_meets_its_tolerance_in_state_and_energy(tol):
    n, box = 8, B.cube(8, -7, 7)
    root = scipy.linalg.sqrtm(np.eye(n) + 0.3 * (np.eye(n, k=1) + np.eye(n, k=-1)))
    u, energy = aa.SplitStepSolver(aa.sum_of_terms(box, np.square, 0.6), tol=tol).ground_state()
    x = aa.sample(u, 500, seed=0).numpy()
    exact = np.exp(-((x @ root) * x).sum(1) / 2) * np.linalg.det(root / np.pi) ** 0.25
    assert np.sqrt(np.mean(abs(exact / u(x).numpy() - 1) ** 2)) < u.error_estimate < tol
    assert energy == pytest.approx(np.trace(root), abs=max(tol**2, 1e-11))


@pytest.mark.parametrize(
    ("V", "knobs", "cause"),
    [
        (lambda: P(np.square, B(-2, 2)), {}, "edge of the box"),
        (lambda: aa.sum_of_terms(B.cube(3, -7, 7), np.square, 0.8), {"max_rank": 2}, "max_rank"),
        (lambda: P(lambda x: 20 * (x * x - 9) ** 2, B(-5, 5)), {}, "too close"),
    ],
)
def test_what_cannot_be_met_warns_at_the_users_line(V, knobs, cause):
    with pytest.warns(aa.AccuracyWarning, match=cause) as caught:
        u, _ = aa.SplitStepSolver(V(), **knobs).ground_state()
    assert caught[0].filename == __file__ and u.error_estimate > 1e-6


@pytest.mark.parametrize("one_train", [False, True])
def test_a_bump_counts_however_little_of_the_box_it_fills(one_train):
    """Its norm is 1e-22 of the trap's. It is weak, so the first order gives the energy."""
    n, shift = 40, 1e-3
    box, bump, square = B.cube(n, -10, 10), Bell(0.5), lambda x: x**2 / 2
    height = shift * 1.5 ** (n / 2)
    V = aa.sum_of_terms(box, square) + height * P(bump, box)
    if one_train:
        trap = ((1, {j: square}) for j in range(n))
        V = aa.sum_of_products(box, [*trap, (height, dict.fromkeys(range(n), bump))])
    energy = aa.SplitStepSolver(V, mass=1, tol=1e-2).ground_state()[1]
    assert float(energy) - n / 2 == pytest.approx(shift, rel=1e-2)
