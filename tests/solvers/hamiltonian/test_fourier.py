"""Runs on Fourier grids that follow the wave, against closed forms and dense matrices."""

import numpy as np
import pytest
import scipy.linalg
import torch
from references import Bell, fourier_hamiltonian
from routes import forced
from scipy.integrate import solve_ivp

import aatensor as aa
from aatensor._axes.fourier import FourierAxis
from aatensor._solvers.hamiltonian.errors.ledger import Ledger
from aatensor._solvers.hamiltonian.evolve.on_grids import RunOnGrids

P, B = aa.CPFunction.product, aa.BoxDomain
CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def grids():
    with forced("grids"):
        yield


@pytest.fixture
def sizes(monkeypatch):
    """The number of points in each segment that is tried."""
    found, attempt = [], RunOnGrids.attempt

    def watched(run, plan):
        found.append(plan.segment.fine.size)
        return attempt(run, plan)

    monkeypatch.setattr(RunOnGrids, "attempt", watched)
    return found


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def exactly(V, g, side, size, t):
    x, H = fourier_hamiltonian(V, *side, size)
    energies, vectors = np.linalg.eigh(H)
    return x, vectors @ (np.exp(-1j * t * energies) * (vectors.T @ g(x)))


@pytest.mark.parametrize("mirrored", [False, True])
def test_an_axis_carries_a_wave_to_another_window_and_band(mirrored):
    g = Bell(1, 9j, 1)
    first = FourierAxis((-6.0, 7.0), 60, -11, False, CPU)
    second = FourierAxis((-5.5, 9.0), *((220, -110) if mirrored else (70, -14)), mirrored, CPU)
    values = torch.from_numpy(g(first.points) * first.step**0.5)[:, None]
    there, x = first.carried(values, 0, second), np.linspace(-5, 6, 37)
    for found in second.polynomial(there), first.polynomial(second.carried(there, 0, first)):
        assert distance(found(torch.from_numpy(x))[:, 0, 0], g(x)) < 1e-10
    assert distance(second.coordinates(first.polynomial(values)), there.numpy()) < 1e-10


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("t", [1.5, -0.7])
def test_a_falling_packet(tol, t):
    box, g, x = B(-40, 60), Bell(1, 3j, -3), np.linspace(-40, 60, 801)
    u = aa.SplitStepSolver(P(lambda x: -4 * x, box), tol=tol).solve(P(g, box), t)
    expected = g.evolved(x - 4 * t * t, 4j * t) * np.exp(4j * t * x - 16j * t**3 / 3)
    assert distance(u(x), expected) < max(u.error_estimate, 1e-11) < tol


def test_the_grid_follows_the_wave_and_not_the_box(sizes):
    box, g = B(-2000, 2000), Bell(0.05, 40j, -500)
    u = aa.SplitStepSolver(P(lambda x: np.exp(-((x / 30) ** 2)), box), tol=1e-3).solve(
        P(g, box), 10
    )
    assert float(aa.position_mean(u)) == pytest.approx(300, abs=0.05)
    assert float(aa.momentum_mean(u)) == pytest.approx(40, abs=1e-4)
    # A grid for the whole box would need 55,000 points.
    assert max(sizes) < 1500


@pytest.mark.parametrize(
    "V",
    [
        lambda x: 30 * np.exp(-x * x),
        lambda x: 0.3 * np.cos(12 * x) * np.exp(-x * x / 8),
        lambda x: 10 * np.exp(-((x / 0.03) ** 2)),
    ],
    ids=["barrier", "Bragg mirror", "spike"],
)
def test_a_reflection_lies_outside_the_band_of_the_wave(V):
    box, g = B(-24, 24), Bell(0.25, 6j, -9)
    u = aa.SplitStepSolver(P(V, box), tol=1e-3).solve(P(g, box), 1.3)
    x, expected = exactly(V, g, (-24, 24), 1800, 1.3)
    assert distance(u(x), expected) < u.error_estimate < 1e-3


@pytest.mark.parametrize("boundary", ["wall", "periodic"])
def test_a_packet_meets_a_wall_or_goes_round_a_ring(boundary):
    box, g, x = B(0, 30), Bell(0.5, 8j, 15), np.linspace(0, 30, 301)
    solver = aa.SplitStepSolver(P(0, box), boundary=boundary, tol=1e-6)
    image = -g.evolved(60 - x, 4.4j) if boundary == "wall" else g.evolved(x + 30, 4.4j)
    assert distance(solver.solve(P(g, box), 1.1)(x), g.evolved(x, 4.4j) + image) < 1e-6


@pytest.mark.parametrize("levels", [2, 3])
def test_levels_with_a_pulse_and_an_absorber_on_one_of_them(levels):
    box, (x, kinetic), g = B(-9, 9), fourier_hamiltonian(np.square, -9, 9, 96), Bell(0.5, 1j, 1)

    def pulse(t):
        return 3 * np.exp(-8 * (t - 0.5) ** 2)

    entries = [[None] * levels for _ in range(levels)]
    for k in range(levels):
        entries[k][k] = P(lambda x, k=k: x * x + k * (x - 0.4j), box)
        if k:
            entries[k - 1][k], entries[k][k - 1] = (
                [(pulse, z * P(np.cos, box))] for z in (1j, -1j)
            )
    start = aa.VectorFunction([P(g, box), *[None] * (levels - 1)])
    u = aa.SplitStepSolver(aa.MatrixPotential(entries), tol=1e-5).solve(start, 1)
    links = 1j * (np.eye(levels, k=1) - np.eye(levels, k=-1))

    def slope(t, flat):
        psi = flat.reshape(levels, -1)
        own = psi @ kinetic + np.outer(np.arange(levels), x - 0.4j) * psi
        return -1j * (own + pulse(t) * np.cos(x) * (links @ psi)).ravel()

    first = np.append(g(x), np.zeros(96 * (levels - 1)))
    expected = solve_ivp(slope, (0, 1), first, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    assert distance(u(x).T.flatten(), expected) < 1e-5


@pytest.mark.parametrize("knobs", [{}, {"h": 0.1}, {"h": 0.1, "dt": 0.01}])
@pytest.mark.parametrize("rate", [-2000, 1000])
def test_a_norm_that_leaves_the_range_of_a_double(rate, knobs):
    box = B(-10, 10)
    g = P(Bell(0.5, 0, 1), box)
    u = aa.SplitStepSolver(P(lambda x: x * x + 1j * rate, box), tol=1e-3, **knobs).solve(g, 1)
    assert float(u.log_norm() - g.log_norm()) == pytest.approx(rate, abs=1e-2)


def test_an_interrupt_within_a_segment_leaves_a_wave_with_its_own_time(monkeypatch):
    box, calls, entered = B(-10, 10), [], Ledger.enter_edge

    def interrupted(*arguments):
        calls.append(entered(*arguments))
        if len(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Ledger, "enter_edge", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        u = aa.SplitStepSolver(P(np.square, box)).run(P(Bell(0.5, 0, 1), box), [3]).state
    assert 0 < u.time < 3 and float(aa.position_mean(u)) == pytest.approx(
        np.cos(2 * u.time), abs=1e-5
    )


def test_a_source_far_from_the_wave():
    box, (x, H), g, F = (
        B(-30, 30),
        fourier_hamiltonian(np.cos, -30, 30, 400),
        Bell(1, 0, -12),
        Bell(1, 2j, 9),
    )
    source = aa.Source([(1.0, P(F, box))])
    u = aa.SplitStepSolver(P(np.cos, box), tol=1e-5).solve(P(g, box), 0.8, source)
    energies, vectors = np.linalg.eigh(H)
    turned = np.exp(-0.8j * energies)
    expected = vectors @ (
        turned * (vectors.T @ g(x)) + (turned - 1) / energies * (vectors.T @ F(x))
    )
    assert distance(u(x), expected) < 1e-5


def test_the_gradient_of_a_transmission():
    box, g = B(-20, 20), Bell(0.5, 3j, -5)
    height = torch.tensor(8.0, dtype=torch.float64, requires_grad=True)
    V = height * P(Bell(1), box)
    aa.position_mean(aa.SplitStepSolver(V, tol=1e-5).solve(P(g, box), 1.2))[0].backward()

    def mean(p):
        x, psi = exactly(lambda x: p * np.exp(-x * x), g, (-20, 20), 300, 1.2)
        return x @ abs(psi) ** 2 / np.linalg.norm(psi) ** 2

    assert float(height.grad) == pytest.approx((mean(8.001) - mean(7.999)) / 0.002, rel=1e-4)


def test_the_result_of_a_run_without_gradients_can_enter_one():
    box, g = B(-20, 20), Bell(0.5, 3j, -5)
    solver = aa.SplitStepSolver(8 * P(Bell(1), box), tol=1e-5)
    for u in solver.solve(P(g, box), 1.2), solver.evolve(P(g, box), [0.6, 1.2])[0]:
        weight = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
        (weight * u).norm().backward()
        assert float(weight.grad) == pytest.approx(np.pi**0.25, rel=1e-5)
        x = torch.tensor([-1.0], dtype=torch.float64, requires_grad=True)
        u(x).real.backward()
        slope = float(u([-1.0001, -0.9999]).real.diff()) / 2e-4
        assert float(x.grad) == pytest.approx(slope, abs=1e-5)


def test_a_run_whose_grids_cost_too_much_goes_on_in_bases(sizes):
    box, g, times = B(-9, 9), Bell(0.5, 0, 2), np.linspace(0.5, 20, 40)
    with forced("grids", grid_overrun=0.0, grid_seconds=0.03):
        done = aa.SplitStepSolver(P(np.square, box)).run(P(g, box), times, {"x": aa.position_mean})
    assert done.records["x"][:, 0].numpy() == pytest.approx(2 * np.cos(2 * times), abs=1e-5)
    assert 0 < len(sizes) < 6


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_levels_on_grids_match_a_dense_matrix(tol):
    x, H = fourier_hamiltonian(lambda x: x * x, -7, 7, 44)
    eye, link = np.eye(44), np.diag(np.outer(np.tanh(x), np.exp(-x * x / 4)).ravel())
    energies, vectors = scipy.linalg.eigh(
        np.kron(H, eye) + np.kron(eye, H) + 2 * link, subset_by_index=(0, 5)
    )
    box = B.cube(2, -7, 7)
    V = aa.sum_of_terms(box, np.square) + 2 * P([np.tanh, Bell(0.25)], box)
    states, found = aa.SplitStepSolver(V, tol=tol).eigenstates(6)
    assert found.numpy() == pytest.approx(energies, abs=1e-6)
    for u, vector in zip(states, vectors.T, strict=True):
        values = u.on_grid([x, x]).numpy().ravel() * 14 / 44
        assert distance(values * np.sign(values.real @ vector), vector) < max(tol, 1e-4)


def test_many_levels_of_one_axis_between_walls():
    """The matrix of Mathieu's potential is known in the sines."""
    k = np.arange(1, 201)
    H = np.diag(1.0 * k * k) + 20 * (np.eye(200, k=2) + np.eye(200, k=-2))
    H[0, 0] -= 20
    V = P(lambda x: 40 * np.cos(2 * x), B(0, np.pi))
    states, energies = aa.SplitStepSolver(V, boundary="wall").eigenstates(60)
    assert energies.numpy() == pytest.approx(np.linalg.eigvalsh(H)[:60], abs=1e-8)
    assert float(states[59].norm()) == pytest.approx(1) and abs(states[59](0.0)) < 1e-9


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_uniform_vector_potential_on_grids_is_the_length_gauge(boundary, sizes):
    box = B.cube(2, -12, 12)
    (x, y), (p, q) = aa.Operator.position(box), aa.Operator.momentum(box)
    H = (p**2 + q**2) / 2 - 2 * np.exp(-(x**2) / 2) * np.exp(-(y**2) / 3)
    g, t, A = P(Bell(0.3), box), 1.5, lambda t: 0.8 * np.sin(3 * t)
    velocity = [(1, H + 0.4 * q), (A, p), (lambda t: A(t) ** 2 / 2, 1)]
    u = aa.HamiltonianSolver(velocity, tol=1e-5, boundary=boundary).solve(g, t)
    assert sizes
    length = [(1, H - 0.08), (lambda t: -2.4 * np.cos(3 * t), x)]
    boost = P([1, lambda y: np.exp(0.4j * y)], box)
    v = aa.HamiltonianSolver(length, tol=1e-6).solve(boost * g, t)
    expected = v * P([lambda x: np.exp(-1j * A(t) * x), lambda y: np.exp(-0.4j * y)], box)
    assert (u - expected).norm() < 1e-5 * g.norm()


def test_a_vector_potential_cannot_carry_a_wave_out_of_the_box_unseen():
    box = B(-20, 20)
    (p,) = aa.Operator.momentum(box)
    H = [(1, p**2 / 2), (lambda t: 800.0 * (1 < t < 1.1), p)]
    with pytest.raises(aa.AccuracyWarning, match="edge"):
        aa.HamiltonianSolver(H, tol=1e-5).solve(P(Bell(0.5), box), 2)


def test_a_vector_potential_cannot_carry_a_wave_over_an_absorber_unseen():
    """The wave passes at speed 400, and loses the integral of the absorber over that speed."""
    box = B(-60, 60)
    (x,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box)
    H = [(1, p**2 / 200 - 1j * np.exp(-((x - 3) ** 2))), (lambda t: 400.0 * (1 < t < 1.2), p)]
    g = P(Bell(0.5, 0, -40), box)
    u = aa.HamiltonianSolver(H, tol=1e-3).solve(g, 2)
    assert float(u.norm() / g.norm()) == pytest.approx(np.exp(-(np.pi**0.5) / 400), abs=1e-3)


def test_a_doppler_shift_brings_two_levels_into_resonance():
    """The plane waves 0 and 2 on the two levels have the same energy, and exchange the wave."""
    ring, drift, link = B(-np.pi, np.pi), 300, 0.02
    (x,), (p,) = aa.Operator.position(ring), aa.Operator.momentum(ring)
    gap, flip = aa.Operator.levels(np.diag([0, -2 - 2 * drift])), aa.Operator.levels(1 - np.eye(2))
    H = p**2 / 2 + drift * p + gap + link * np.cos(2 * x) * flip
    g = aa.VectorFunction([P(1, ring), None])
    u = aa.HamiltonianSolver(H, boundary="periodic", tol=1e-3).solve(g, 3)
    assert float(aa.populations(u)[1]) ** 0.5 == pytest.approx(np.sin(1.5 * link), abs=1e-3)
