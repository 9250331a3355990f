"""Coupled levels, against closed forms and dense matrices."""

import pickle
import warnings
from functools import cache, partial, reduce

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from references import Bell, error
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import eigsh, expm_multiply
from stand_in import DEVICE, StandIn

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain
LINE = B(-8, 8)
WELL, ONE, GROUND = P(np.square, LINE), P(1, LINE), P(Bell(0.5), LINE)
UPPER = aa.VectorFunction([None, GROUND])


@pytest.mark.parametrize("coupling", [0.7, 0.7j, 0.3 - 0.4j])
@pytest.mark.parametrize("detuning", [0, 1.1])
def test_rabi_oscillation(coupling, detuning):
    V = aa.MatrixPotential([[WELL + detuning, coupling], [np.conj(coupling), WELL]])
    times, x = np.linspace(0, 6, 7), np.linspace(-3, 3, 11)
    states = aa.SplitStepSolver(V, tol=1e-8).evolve(UPPER, times)
    small = np.array([[1 + detuning, coupling], [np.conj(coupling), 1]])
    amplitudes = np.array([scipy.linalg.expm(-1j * t * small)[:, 1] for t in times])
    assert error(states(x), amplitudes[:, None] * Bell(0.5)(x)[:, None]) < 1e-8
    rate = np.hypot(abs(coupling), detuning / 2)
    lower = (abs(coupling) / rate * np.sin(rate * times)) ** 2
    assert abs(aa.populations(states).numpy() - np.stack([lower, 1 - lower], 1)).max() < 1e-8


@pytest.mark.parametrize("form", ["pairs", "callable"])
def test_a_resonant_laser(form):
    def field(sign):
        if form == "pairs":
            return [(lambda t: 0.4 * np.exp(3j * sign * t), ONE)]
        return lambda t: 0.4 * np.exp(3j * sign * t) * ONE

    V = aa.MatrixPotential([[WELL, field(1)], [field(-1), WELL + 3]])
    u = aa.SplitStepSolver(V).solve(aa.VectorFunction([GROUND, None]), 2.5)
    expected = np.exp(-2.5j) * np.array([np.cos(1), -1j * np.exp(-7.5j) * np.sin(1)])
    assert error(u([0.0]).ravel(), expected) < 1e-6


def test_a_landau_zener_sweep():
    """From one adiabatic level, the share that jumps is ``exp(-pi c^2 / rate)``."""
    rate, c, half = 2.0, 0.6, 8.0
    diagonal = [[(1, WELL), (lambda t, s=s: s * rate * (t - half), ONE)] for s in (1, -1)]
    V = aa.MatrixPotential([[diagonal[0], c], [c, diagonal[1]]])
    before, after = (np.linalg.eigh([[s, c], [c, -s]])[1] for s in (-rate * half, rate * half))
    start = aa.VectorFunction([a * GROUND for a in before[:, 0]])
    u = aa.SplitStepSolver(V, tol=1e-4).solve(start, 2 * half)
    jumped = abs(after[:, 1] @ u([0.0]).numpy().ravel()) ** 2
    assert jumped == pytest.approx(np.exp(-np.pi * c * c / rate), abs=2e-4)


# A conical intersection: axis 0 tunes the levels, and axis 1 couples them.
SIZE, OMEGA, KAPPA, LAMBDA, DELTA = 44, np.array([1.0, 1.3]), 0.8, 0.5, 0.4
PLANE = B.cube(2, -9, 9)
START = aa.VectorFunction([None, P(Bell(0.5), PLANE)])


def surfaces():
    bowl = [(w / 2, {j: np.square}) for j, w in enumerate(OMEGA)]
    return [
        aa.sum_of_products(PLANE, [*bowl, (s * KAPPA, {0: np.positive}), (s * DELTA, {})])
        for s in (-1, 1)
    ]


def cone(phase=1.0, **knobs):
    (lower, upper), q = surfaces(), P([1, np.positive], PLANE)
    V = aa.MatrixPotential([[lower, LAMBDA * phase * q], [LAMBDA * np.conj(phase) * q, upper]])
    return aa.SplitStepSolver(V, mass=1 / OMEGA, **knobs)


@cache
def matrices():
    """In Hermite functions: the Hamiltonian of the two surfaces, and the coupling's upper half."""
    kron, eye = (
        lambda *parts: reduce(scipy.sparse.kron, map(scipy.sparse.csr_array, parts)).tocsr(),
        np.eye(SIZE),
    )
    q = np.diag(np.sqrt(np.arange(1, SIZE) / 2), 1)
    q, quanta = q + q.T, np.diag(np.arange(SIZE) + 0.5)
    bowl = kron(np.eye(2), OMEGA[0] * quanta, eye) + kron(np.eye(2), eye, OMEGA[1] * quanta)
    tuning = kron(np.diag([-1, 1]), KAPPA * q + DELTA * eye, eye)
    return bowl + tuning, LAMBDA * kron(np.eye(2, k=1), eye, q)


def hamiltonian(phase=1.0):
    surface, coupling = matrices()
    return surface + phase * coupling + np.conj(phase) * coupling.T


def coefficients(u):
    x, rows = np.linspace(-9, 9, 181), [np.zeros(181)]
    rows.append(np.exp(-x * x / 2) / np.pi**0.25)
    for k in range(1, SIZE):
        rows.append(np.sqrt(2 / k) * x * rows[-1] - np.sqrt(1 - 1 / k) * rows[-2])
    table = np.array(rows[1:]) * (x[1] - x[0])
    return np.einsum(
        "ia,jb,abl->lij", table, table, u.on_grid([x, x]).numpy(), optimize=True
    ).ravel()


def check(u, expected, tol):
    found = np.linalg.norm(coefficients(u) - expected) / np.linalg.norm(expected)
    assert found < min(tol, 2 * u.error_estimate)


@pytest.mark.parametrize(
    ("phase", "knobs"),
    [
        (1, {"tol": 1e-7}),
        (1j, {"tol": 1e-4}),
        (1, {"tol": 1e-2, "max_rank": 16}),
        (0.6 + 0.8j, {"tol": 1e-4, "max_rank": 20}),
        (1, {"tol": 1e-4, "dt": 0.1}),
        (1, {"tol": 1e-3, "dt": 0.1, "max_rank": 16}),
        (1j, {"tol": 1e-4, "h": 0.3}),
        (1, {"tol": 1e-2, "h": 0.4, "max_rank": 16, "order": 2}),
    ],
)
def test_a_conical_intersection(phase, knobs):
    states = cone(phase, **knobs).evolve(START, [4, -1])
    for u in states:
        check(
            u, expm_multiply(-1j * u.time * hamiltonian(phase), coefficients(START)), knobs["tol"]
        )
    assert 0.1 < aa.populations(states[0])[0] < 0.9


@pytest.mark.parametrize("max_rank", [None, 16])
def test_a_pulse_couples_the_surfaces(max_rank):
    def pulse(t):
        return 3 * np.exp(-4 * (t - 1) ** 2 + 1j * t)

    (lower, upper), q = surfaces(), LAMBDA * P([1, np.positive], PLANE)
    V = aa.MatrixPotential([[lower, [(pulse, q)]], [[(lambda t: np.conj(pulse(t)), q)], upper]])
    solver = aa.SplitStepSolver(V, mass=1 / OMEGA, max_rank=max_rank, tol=1e-4)
    surface, coupling = matrices()

    def slope(t, c):
        return -1j * (
            surface @ c + pulse(t) * (coupling @ c) + np.conj(pulse(t)) * (coupling.T @ c)
        )

    expected = solve_ivp(slope, (0, 2), coefficients(START), "DOP853", rtol=1e-9, atol=1e-10).y[
        :, -1
    ]
    check(u := solver.solve(START, 2), expected, 1e-4)
    energy = np.vdot(expected, hamiltonian(pulse(2)) @ expected) / np.vdot(expected, expected)
    assert solver.energy(u) == pytest.approx(energy.real, abs=1e-4)


@pytest.mark.parametrize("max_rank", [None, 16])
def test_one_level_may_absorb(max_rank):
    (lower, upper), q = surfaces(), LAMBDA * P([1, np.positive], PLANE)
    V = aa.MatrixPotential([[lower - 0.5j, q], [q, upper]])
    u = aa.SplitStepSolver(V, mass=1 / OMEGA, max_rank=max_rank, tol=1e-3).solve(START, 2)
    loss = scipy.sparse.diags(np.repeat([0.5j, 0], SIZE**2))
    check(u, expm_multiply(-2j * (hamiltonian() - loss), coefficients(START)), 1e-3)


def test_too_low_a_rank_warns_and_is_in_the_estimate():
    with pytest.warns(aa.AccuracyWarning, match="max_rank"):
        u = cone(tol=1e-3, max_rank=2).solve(START, 4)
    check(u, expm_multiply(-4j * hamiltonian(), coefficients(START)), 1)


def test_sweeps_in_single_precision_lose_no_more_than_the_ranks_do():
    """Also where a bond is as wide as its axis allows, so that new directions are mostly noise."""
    box = B.cube(3, -9, 9)
    bowl = [(0.5, {j: np.square}) for j in range(3)]
    lower, upper = (
        aa.sum_of_products(box, [*bowl, (s, {1: np.positive}), (0.05 * s, {2: np.positive})])
        for s in (-0.9, 0.9)
    )
    coupling = P([lambda x: 0.6 * x, 1, 1], box)
    V = aa.MatrixPotential([[lower, coupling], [coupling, upper]])
    start = aa.VectorFunction([None, P(Bell(0.5), box)])
    solve = partial(aa.SplitStepSolver(V, max_rank=14, mass=1, tol=0.1).solve, t=6)
    # On another device torch does all the work, and under autocast it uses double precision.
    with StandIn():
        results = [solve(start.to(DEVICE)).to("cpu")]
        with torch.autocast("cpu"):
            results.append(solve(start.to(DEVICE)).to("cpu"))
    gap = float((results[0] - results[1]).norm() / start.norm())
    assert 1e-8 < gap < results[1].error_estimate / 10


@pytest.mark.parametrize("phase", [1, 1j])
def test_vibronic_levels(phase):
    solver = cone(phase, tol=1e-5)
    states, energies = solver.eigenstates(5)
    expected, vectors = eigsh(hamiltonian(phase), 5, sigma=-2)
    assert error(energies, np.sort(expected)) < 1e-8
    for u, vector in zip(states, vectors.T[expected.argsort()], strict=True):
        overlap = np.vdot(vector, coefficients(u))
        check(u, vector * overlap / abs(overlap), 1e-5)
    ground, energy = solver.ground_state()
    assert [energy, solver.energy(ground)] == pytest.approx([expected.min()] * 2, abs=1e-8)


def test_three_levels_on_a_ring():
    box, k = B(0, 2 * np.pi), 2
    turn = P(lambda x: 0.5 * np.exp(1j * x), box)
    V = aa.MatrixPotential([[1, turn, None], [turn.conj(), None, 0.3], [None, 0.3, -2]])
    solver = aa.SplitStepSolver(V, boundary="periodic")
    u = solver.solve(aa.VectorFunction([None, P(lambda x: np.exp(1j * k * x), box), None]), 1.5)
    small = np.array([[1 + (k + 1) ** 2, 0.5, 0], [0.5, k * k, 0.3], [0, 0.3, k * k - 2]])
    expected = scipy.linalg.expm(-1.5j * small)[:, 1] * np.exp(1j * np.array([k + 1, k, k]))
    assert error(u([1.0]).ravel(), expected) < 1e-6


@pytest.mark.parametrize(
    ("shift", "bottom", "c", "t", "tol"),
    [
        (4, -16, 1, 3, 1e-5),
        (4, 5, 0.04, 25, 1e-3),
        (4, 5, 4e-5, 25, 1e-6),
        (2.47, -2, 0.016, 32, 1e-4),
        (3, 0, 0.01, 300, 1e-3),
    ],
)
def test_the_bases_follow_the_wave_on_a_displaced_level(shift, bottom, c, t, tol):
    """It may gain far more energy than it had, or be weak until a resonance has filled it."""
    box, x = B(-14, 14), np.linspace(-14, 14, 500, endpoint=False)
    upper, lower = lambda x: x * x, lambda x: (x - shift) ** 2 + bottom
    V = aa.MatrixPotential([[P(lower, box), c], [c, P(upper, box)]])
    u = aa.SplitStepSolver(V, tol=tol).solve(aa.VectorFunction([None, P(Bell(0.5), box)]), t)
    kinetic = scipy.linalg.circulant(
        np.fft.ifft((2 * np.pi * np.fft.fftfreq(500, 28 / 500)) ** 2).real
    )
    H = np.block(
        [
            [kinetic + np.diag(lower(x)), c * np.eye(500)],
            [c * np.eye(500), kinetic + np.diag(upper(x))],
        ]
    )
    energies, vectors = np.linalg.eigh(H)
    expected = vectors @ (np.exp(-1j * t * energies) * (vectors[500:].T @ Bell(0.5)(x)))
    assert np.linalg.norm(u(x).numpy().T.ravel() - expected) < tol * np.linalg.norm(expected)


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    solver, observe = pickle.loads(pickle.dumps(cone(tol=1e-4))), {"p": aa.populations}
    solver.run(START, [1, 2], observe, checkpoint=tmp_path / "u.npz")
    rest = solver.run(aa.load(tmp_path / "u.npz"), [1, 2, 3], observe, resume=True)
    expected = expm_multiply(-3j * hamiltonian(), coefficients(START))
    check(rest.state, expected, 2e-4)
    shares = (abs(expected.reshape(2, -1)) ** 2).sum(1) / np.pi
    assert rest.records["p"].numpy() == pytest.approx(shares[None], abs=2e-4)


def test_a_gradient_in_a_coupling():
    c = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    u = aa.SplitStepSolver(aa.MatrixPotential([[WELL, c], [c, WELL]])).solve(UPPER, 0.5)
    aa.populations(u)[0].backward()
    assert float(c.grad) == pytest.approx(0.5 * np.sin(0.7), abs=1e-6)


def test_an_edge_is_named_by_the_axis_that_the_user_knows():
    box = B([-8, -3], [8, 3])
    V = aa.sum_of_terms(box, [np.square, None])
    solver = aa.SplitStepSolver(aa.MatrixPotential([[V, 0.1], [0.1, V]]), tol=1e-2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver.solve(aa.VectorFunction([P([Bell(0.5), Bell(2)], box), None]), 0.5)
    assert "on axis 1: the wave reaches the edge" in str(caught[0].message)


@pytest.mark.parametrize(
    ("entries", "kind", "message"),
    [
        ([[WELL, ONE], [ONE]], ValueError, r"square.*entries\[1\] has 1"),
        ([[WELL, ONE]], ValueError, r"square.*entries\[0\] has 2"),
        (
            [[WELL, 1j * ONE], [1j * ONE, WELL]],
            ValueError,
            r"entries\[1\]\[0\] must be the complex",
        ),
        ([[WELL, ONE], [None, WELL]], ValueError, r"entries\[1\]\[0\].*is None"),
        ([[WELL, 1], [1.001, WELL]], ValueError, r"entries\[1\]\[0\].*0.001"),
        ([[WELL, [(np.sin, ONE)]], [[(np.cos, ONE)], WELL]], ValueError, r"entries\[1\]\[0\]"),
        ([[WELL, None], [lambda t: t * ONE, WELL]], ValueError, r"entries\[0\]\[1\].*is None"),
        ([[WELL, None], [None, P(1, B(0, 1))]], ValueError, r"entries\[1\]\[1\].*same box"),
        ([[WELL, None], [None, "x"]], TypeError, r"entries\[1\]\[1\]"),
        ([[WELL, np.nan], [np.nan, WELL]], ValueError, r"entries\[0\]\[1\]"),
        ([[WELL, np.sin], [np.sin, WELL]], TypeError, r"entries\[0\]\[1\].*from a time"),
        ([[1, 0], [0, 1]], ValueError, "no box"),
    ],
)
def test_a_bad_entry_is_named(entries, kind, message):
    with pytest.raises(kind, match=message):
        aa.SplitStepSolver(aa.MatrixPotential(entries)).solve(UPPER, 1)


def test_a_wave_must_have_the_levels_of_the_potential():
    solver = aa.SplitStepSolver(aa.MatrixPotential([[WELL, 1], [1, WELL]]))
    for call in (lambda u: solver.solve(u, 1)), solver.energy, solver.ground_state:
        with pytest.raises(ValueError, match="has 3 levels, not 2"):
            call(aa.VectorFunction([GROUND] * 3))
        with pytest.raises(TypeError, match=r"VectorFunction\(\[u, None\]\)"):
            call(GROUND)
        with pytest.raises(ValueError, match="has 2 variables.* 1"):
            call(START)
    with pytest.raises(TypeError, match="MatrixPotential"):
        aa.SplitStepSolver(WELL).solve(UPPER, 1)
