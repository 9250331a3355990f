import numpy as np
import pytest
import scipy.constants as si
import scipy.linalg
import torch
from references import Bell, coherent_state, coupled_gaussian, duhamel, error, gauss
from scipy.integrate import solve_ivp

import aatensor as aa

LINE = aa.BoxDomain(-10, 10)
X = np.linspace(-4, 4, 33)
WELL = aa.CPFunction.product(np.square, LINE)


def state(x, t):
    return coherent_state(x, t, 1, 0.5, omega=2)


START = aa.CPFunction.product(lambda x: state(x, 0), LINE)


def chain(n):
    box = aa.BoxDomain.cube(n, -6.5, 6.5)
    stiffness = np.eye(n) + 0.1 * (np.eye(n, k=1) + np.eye(n, k=-1))
    return (
        aa.sum_of_terms(box, np.square, 0.2),
        aa.CPFunction.product(Bell(0.5, 0, 0.7), box),
        stiffness,
    )


@pytest.mark.parametrize("order", [2, 4])
def test_the_order_of_each_splitting(order):
    runs = [aa.SplitStepSolver(WELL, dt, order=order, h=0.2).solve(START, 1) for dt in (0.1, 0.05)]
    errors = [error(u(X), state(X, 1)) for u in runs]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)
    assert 0.3 < runs[0].error_estimate / errors[0] < 100


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_the_tolerance_is_met_at_any_times(tol):
    times = [1.5, -0.4, 0, 0.3, 1.5]
    for t, u in zip(times, aa.SplitStepSolver(WELL, tol=tol).evolve(START, times), strict=True):
        assert error(u(X), state(X, t)) < tol and u.time == t


def test_si_units():
    nm, unit = 1e-9, 2 * si.m_e * 1e-18 / si.hbar
    box = aa.BoxDomain(-10 * nm, 10 * nm)
    V = aa.CPFunction.product(lambda x: si.hbar / unit * (x / nm) ** 2, box)
    solver = aa.SplitStepSolver(V, mass=si.m_e, hbar=si.hbar)
    assert (
        error(
            solver.solve(aa.CPFunction.product(lambda x: state(x / nm, 0), box), unit)(X * nm),
            state(X, 1),
        )
        < 1e-6
    )
    assert solver.ground_state()[1] == pytest.approx(si.hbar / unit, rel=1e-9, abs=0)


def test_henon_heiles_agrees_with_a_dense_fft_solver_and_conserves_norm_and_energy():
    box, x = aa.BoxDomain.cube(2, -8, 8), np.linspace(-8, 8, 96, endpoint=False)
    V = aa.CPFunction(
        [
            [lambda x: x * x / 2, 1],
            [1, lambda y: y * y / 2 - 0.05 * y**3 / 3],
            [np.square, lambda y: 0.05 * y],
        ],
        box,
    )
    g = aa.CPFunction.product([Bell(0.5, 0, 1), Bell(0.5, 0.5j, -0.5)], box)
    potential, psi = V.on_grid([x, x]).numpy(), g.on_grid([x, x]).numpy()
    k = 2 * np.pi * np.fft.fftfreq(96, x[1] - x[0])

    def slope(t, flat):
        psi = flat.reshape(96, 96)
        return (
            -1j
            * (
                np.fft.ifft2(np.add.outer(k * k, k * k) / 2 * np.fft.fft2(psi)) + potential * psi
            ).ravel()
        )

    expected = solve_ivp(
        slope, (0, 2), psi.ravel(), "DOP853", t_eval=[2], rtol=1e-10, atol=1e-11
    ).y.reshape(96, 96)
    solver = aa.SplitStepSolver(V, mass=1)
    u = solver.solve(g, 2)
    assert error(u.on_grid([x, x]), expected) < 1e-6
    assert float(u.norm()) == pytest.approx(float(g.norm()), rel=1e-9)
    assert solver.energy(u) == pytest.approx(solver.energy(g), rel=1e-7)
    assert solver.energy(u) == pytest.approx(
        float(aa.kinetic_energy(u) + aa.expectation(u, V).real), rel=1e-7
    )


def test_transmission_through_an_eckart_barrier():
    box, (k, w) = aa.BoxDomain(-120, 120), gauss(0.01, 4)
    V = aa.CPFunction.product(lambda x: 4 / np.cosh(x) ** 2, box)
    u = aa.SplitStepSolver(V, tol=1e-5).solve(aa.CPFunction.product(Bell(1 / 36, 2j, -25), box), 15)
    through = np.sinh(np.pi * k) ** 2 / (
        np.sinh(np.pi * k) ** 2 + np.cosh(np.pi * 15**0.5 / 2) ** 2
    )
    weights = w * np.exp(-18 * (k - 2) ** 2)
    assert float(aa.probability(u, aa.BoxDomain(0, 120))) == pytest.approx(
        weights @ through / weights.sum(), abs=2e-5
    )


def test_a_chain_agrees_with_its_normal_modes():
    V, g, stiffness = chain(6)
    solver = aa.SplitStepSolver(V, tol=1e-4)
    u = solver.solve(g, 0.5)
    x = aa.sample(u, 1000, seed=0)
    misfit = np.sqrt(
        np.mean(abs(u(x).numpy() / coupled_gaussian(stiffness, np.full(6, 0.7), 0.5)(x) - 1) ** 2)
    )
    assert misfit < u.error_estimate < 1e-4
    assert float(u.norm() / g.norm()) == pytest.approx(1, abs=1e-6)
    assert solver.energy(u) == pytest.approx(solver.energy(g), rel=1e-5)


@pytest.mark.parametrize("n", [2, 6])
def test_the_ground_state_of_a_chain(n):
    V, _, stiffness = chain(n)
    u, energy = aa.SplitStepSolver(V, tol=1e-3).ground_state()
    root = scipy.linalg.sqrtm(stiffness)
    x = np.random.default_rng(0).normal(0, 0.5, (50, n))
    assert energy == pytest.approx(np.trace(root), rel=1e-6)
    assert (
        error(u(x), np.exp(-((x @ root) * x).sum(1) / 2) * np.linalg.det(root / np.pi) ** 0.25)
        < 1e-3
    )


@pytest.mark.parametrize("form", ["pairs", "callable"])
def test_a_short_pulse_displaces_the_oscillator(form):
    def pulse(t):
        return 20 * np.exp(-(((t - 0.6) / 0.03) ** 2))

    ramp = aa.CPFunction.product(lambda x: -x, LINE)
    V = [(1, WELL), (pulse, ramp)] if form == "pairs" else lambda t: WELL + pulse(t) * ramp
    u, (s, w) = aa.SplitStepSolver(V).solve(START, 1), gauss(0, 1)
    expected = np.cos(2) + 0.5 * np.sin(2) + w @ (pulse(s) * np.sin(2 * (1 - s)))
    assert float(aa.position_mean(u)) == pytest.approx(expected, abs=1e-6)


def test_a_source():
    u = aa.SplitStepSolver(WELL).solve(None, 1, aa.Source([(np.cos, START)]))
    assert error(u(X), duhamel(np.cos, lambda s: state(X[:, None], s), 1)) < 1e-6


@pytest.mark.parametrize("dt", [None, 0.05, 2.0])
def test_a_wave_that_reaches_the_edge_warns(dt):
    with pytest.warns(aa.AccuracyWarning, match="axis 0.*edge of the box"):
        aa.SplitStepSolver(0 * WELL, dt).solve(aa.CPFunction.product(Bell(0.5, 5j), LINE), 2)


def test_data_outside_the_box_warn():
    g = START + aa.CPFunction.product(Bell(1, 0, 30), aa.BoxDomain(20, 40))
    with pytest.warns(aa.AccuracyWarning, match="past the edge"):
        aa.SplitStepSolver(WELL).solve(g, 0.1)


def test_a_wave_that_outruns_the_grid_gets_a_finer_one_or_warns():
    V, g = (
        aa.CPFunction.product(lambda x: -40 * x, LINE),
        aa.CPFunction.product(Bell(1, 0, -3), LINE),
    )
    expected = Bell(1, 0, -3).evolved(X - 3.6, 1.2j) * np.exp(12j * X - 14.4j)
    assert error(aa.SplitStepSolver(V).solve(g, 0.3)(X), expected) < 1e-6
    with pytest.warns(aa.AccuracyWarning, match="outruns the grid"):
        aa.SplitStepSolver(V, h=0.25).solve(g, 0.3)


def test_a_potential_that_jumps_warns():
    V = aa.CPFunction.product(lambda x: 3.0 * (abs(x) < 0.33), LINE)
    with pytest.warns(aa.AccuracyWarning, match="jump or a kink"):
        aa.SplitStepSolver(V, dt=0.01, h=0.05).solve(START, 0.1)


@pytest.mark.parametrize("n", [2, 6])
def test_a_rank_that_is_too_small_is_obeyed_and_warns(n):
    V, g, _ = chain(n)
    with pytest.warns(aa.AccuracyWarning, match="max_rank"):
        assert max(aa.SplitStepSolver(V, dt=0.25, max_rank=2, tol=1e-5).solve(g, 0.5).ranks) == 2


def test_an_absorbing_layer_lets_a_wave_leave():
    box, shape = aa.BoxDomain(-25, 25), Bell(0.25, 6j)
    solver = aa.SplitStepSolver(aa.absorbing_layer(box, 12, 90), tol=1e-4)
    middle, end = solver.evolve(aa.CPFunction.product(shape, box), [1, 4])
    assert error(middle(3 * X), shape.evolved(3 * X, 4j)) < 1e-4
    assert float(end.norm()) < 1e-4


def test_a_run_records_is_interrupted_and_resumes(tmp_path):
    V = [(lambda t: 1 + t, WELL)]
    solver, times, calls = aa.SplitStepSolver(V), np.linspace(0, 1, 6), []

    def impatient(u):
        calls.append(u.time)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return aa.position_mean(u)

    whole = solver.run(START, times, {"x": aa.position_mean})
    with pytest.warns(UserWarning, match="interrupted at t = 0.6"):
        first = solver.run(START, times, {"x": impatient}, checkpoint=tmp_path / "state.npz")
    rest = solver.run(aa.load(tmp_path / "state.npz"), times, {"x": aa.position_mean}, resume=True)
    assert first.interrupted and not rest.interrupted
    assert torch.cat([first.times, rest.times]).tolist() == times.tolist()
    assert error(torch.cat([first.records["x"], rest.records["x"]]), whole.records["x"]) < 2e-6
    assert error(rest.state(X), whole.state(X)) < 2e-6


def test_an_interrupt_of_evolve_keeps_the_states():
    def amplitude(t):
        if 1 < len(t) < 10 and t.min() > 0.5 and t.max() < t.min() + 0.11:
            raise KeyboardInterrupt
        return 1 + 0 * t

    solver = aa.SplitStepSolver([(amplitude, WELL)], dt=0.1)
    with pytest.raises(KeyboardInterrupt):
        solver.evolve(START, [0.2, 1])
    assert [u.time for u in solver.interrupted] == pytest.approx([0.2, 0.6])
    assert error(solver.interrupted[-1](X), state(X, 0.6)) < 1e-5


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_the_ground_state_is_found_in_an_outlying_well_and_is_real(tol):
    def wells(x):
        return -10 * np.exp(-x * x) - 17 * np.exp(-9 * (x - 8) ** 2)

    x = np.linspace(-10, 14, 512, endpoint=False)
    kinetic = scipy.linalg.circulant(
        np.fft.ifft((2 * np.pi * np.fft.fftfreq(512, 24 / 512)) ** 2).real
    )
    levels, states = np.linalg.eigh(kinetic + np.diag(wells(x)))
    V = aa.CPFunction.product(wells, aa.BoxDomain(-10, 14))
    u, energy = aa.SplitStepSolver(V, tol=tol, progress=False).ground_state()
    assert energy == pytest.approx(levels[0], abs=tol)
    assert error(u(x), abs(states[:, 0]) * (512 / 24) ** 0.5) < tol


def test_a_potential_from_cross_needs_no_finer_grid_than_its_terms():
    V, g, stiffness = chain(2)
    crossed = aa.TTFunction.cross(
        lambda x: V(x) + 1e-7 * torch.exp(-((x[:, 0] - x[:, 1]) ** 2)), V.domain, 1e-11
    )
    u, x = (
        aa.SplitStepSolver(crossed, tol=1e-4).solve(g, 0.3),
        np.random.default_rng(0).normal(size=(20, 2)),
    )
    assert error(u(x), coupled_gaussian(stiffness, np.full(2, 0.7), 0.3)(x)) < 1e-4
    assert len(u._terms[0].bases[0].breaks) <= 13
