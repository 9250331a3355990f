"""Systems in baths, against closed forms, normal modes and the hierarchical equations of motion."""

import io
import math
import pickle

import numpy as np
import open_systems as references
import pytest
import torch
from drawn import baths as drawn
from open_systems import SPIN_BOSON
from routes import forced
from sites import UP, X, Z

import aatensor as aa

SPIN = aa.Levels(2)
SX, SZ = (aa.Operator.matrix(SPIN, 0, m) for m in (X, Z))
START, PLUS = (aa.CPFunction.product([v], SPIN) for v in (UP, [1, 1]))
TIMES = np.linspace(0, 4, 9)
OHMIC = references.density("Ohmic", 0.05, 1.5)


def solver(H=SZ + SX, J=OHMIC, temperature=0.3, **options):
    return aa.HamiltonianSolver(H, baths=[aa.Bath(SZ, J, temperature)], progress=False, **options)


def coherence(J=OHMIC, temperature=0.3, times=TIMES):
    return np.exp(-4 * references.line_shape(J, 1.5, temperature, times).real)


@pytest.mark.parametrize("temperature", [0, 0.7])
@pytest.mark.parametrize("shape", references.DENSITIES)
def test_pure_dephasing(shape, temperature):
    J = references.density(shape, 0.08, 1.5)
    assert aa.Bath(SZ, J).reorganization_energy == pytest.approx(0.08, rel=1e-7)
    run = solver(0 * SZ, J, temperature).run(PLUS, TIMES, {"x": SX}, atol=3e-3)
    assert run.records["x"].numpy() == pytest.approx(coherence(J, temperature), abs=3e-3)


@pytest.mark.parametrize("name", SPIN_BOSON)
def test_the_spin_boson_model_agrees_with_the_hierarchy(name):
    bias, J, temperature, duration, exact = SPIN_BOSON[name]
    times = np.linspace(0, duration, 11)[1:]
    run = solver(bias * SZ + SX, J, temperature).run(START, times, {"z": SZ}, atol=0.01)
    assert run.records["z"].numpy() == pytest.approx(exact, abs=0.01)


def test_our_own_hierarchy_agrees_with_the_published_one():
    *_, exact = SPIN_BOSON["Drude"]
    found = references.by_hierarchy(lambda t: X, [(Z, 0.1, 1, 1)], UP, np.arange(1.0, 11))
    assert (found[:, 0, 0] - found[:, 1, 1]) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("index", [1, 2, 3, 4, 6, 7])
def test_a_drawn_system_meets_atol(index):
    """These are levels that dephase, oscillators with friction, and levels under pulses."""
    found = drawn.trial(1, index)
    assert found.error <= found.tol and not found.warnings


@pytest.mark.parametrize("index", [2, 4, 6])
def test_tol_holds_the_records_too(index):
    run = (problem := drawn.draw(1, index)).run(tol=0.02)
    for name, exact in problem.exact().items():
        assert run.records[name].numpy() == pytest.approx(exact, abs=2 * run.state.error_estimate)
    assert run.state.error_estimate < 0.02


def test_weak_coupling_relaxes_to_the_boltzmann_populations():
    J = references.density("super-Ohmic", 0.03, 0.5)
    times = np.linspace(24, 30, 7)
    run = solver(-SX / 2, J, 0.6).run(START, times, {"x": SX}, atol=0.02)
    rate = 2 * J(1.0) / np.tanh(1 / 1.2)
    assert rate * times[0] > 3
    exact = np.tanh(1 / 1.2) * (1 - np.exp(-rate * times))
    assert run.records["x"].numpy() == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize(
    ("unit", "hbar"), [(0.01, 0.6582119569), (80.65544, 5308.837), (1.6e-21, 1.05e-34)]
)
def test_the_units_do_not_matter(unit, hbar):
    expected = solver().run(START, TIMES, {"z": SZ}, atol=0.01).records["z"]
    scaled = solver(unit * (SZ + SX), lambda E: unit * OHMIC(E / unit), 0.3 * unit, hbar=hbar)
    run = scaled.run(START, TIMES * hbar / unit, {"z": SZ}, atol=0.01)
    assert run.records["z"] == pytest.approx(expected, abs=5e-3)


W = np.geomspace(1e-3, 40, 300)
MIXED = np.random.default_rng(0).permutation(np.append(W, W[:5]))


@pytest.mark.parametrize(
    "J",
    [
        (MIXED, OHMIC(MIXED)),
        [[0, *W.tolist()], [0, *OHMIC(W).tolist()]],
        np.column_stack([W, OHMIC(W)]),
        (W[:, None], OHMIC(W)[:, None]),
        lambda w: math.pi / 30 * w / math.exp(w / 1.5),
        lambda w: np.pi / 30 * w * torch.exp(-w / 1.5),
        lambda w: OHMIC(w) * np.sinh(w) / np.sinh(w),
    ],
)
def test_a_density_may_be_written_in_any_way(J):
    bath = aa.Bath(SZ, J, 0.3)
    assert bath.reorganization_energy == pytest.approx(0.05, rel=1e-4)
    energies, couplings = (part.numpy() for part in bath.modes(4, 1e-3))
    decay = (1 - np.cos(np.outer(TIMES, energies))) @ (couplings / energies) ** 2
    assert np.exp(-4 * decay) == pytest.approx(coherence(), abs=1e-3) and energies.min() < 0


def test_a_lone_narrow_line_is_found_and_takes_one_mode():
    bath = aa.Bath(SZ, lambda w: 10 * np.exp(-(((w - 3.3) / 3e-3) ** 2)))
    square = 10 * 3e-3 / math.sqrt(math.pi)
    assert bath.reorganization_energy == pytest.approx(square / 3.3, rel=1e-5)
    assert [part.tolist() for part in bath.modes(5, 1e-3)] == [
        pytest.approx([3.3], rel=1e-3),
        pytest.approx([square**0.5], rel=1e-2),
    ]


def test_a_bath_of_no_strength_or_a_run_of_no_length_adds_no_modes():
    u = solver(J=lambda w: 0 * w).solve(START, 1.0)
    assert u.ndim == solver().solve(START, 0).ndim == 1
    assert aa.expectation(u, SZ) == pytest.approx((1 + math.cos(8**0.5)) / 2, abs=1e-2)


@pytest.fixture(scope="module")
def molecule():
    """An oscillator beside two levels that dephase: its solver, its start and its run."""
    box = aa.BoxDomain(-7, 7)
    (q,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box)
    bath = aa.Bath(aa.Operator.levels(Z), OHMIC, 0.3)
    own = aa.SplitStepSolver(
        q**2 / 2 * aa.Operator.levels(np.eye(2)), mass=1, baths=[bath], tol=5e-3
    )
    g = aa.CPFunction.product(lambda x: np.exp(-((x - 1) ** 2) / 2), box)
    return own, (start := aa.VectorFunction([g, g])), own.evolve(start, TIMES), q, p


def test_the_observables_are_those_of_the_system(molecule):
    own, start, film, q, p = molecule
    u, mean, box = film[-1], math.cos(4), aa.BoxDomain(0, 7)
    assert u.ndim > 5 and u.domain.levels[0] == 0 and all(u.domain.levels[1:])
    assert aa.density_matrix(film)[:, 0, 1].numpy() == pytest.approx(coherence() / 2, abs=5e-3)
    found = [
        *aa.position_mean(u),
        *aa.momentum_mean(u),
        *aa.position_mean(aa.marginal(u, 0)),
        aa.expectation(u, q),
        aa.expectation(u, aa.CPFunction.product(lambda x: x, q.domain)),
        (p @ u).inner(u) / u.norm() ** 2,
        aa.probability(u, box),
        aa.flux(u, 0, mean),
        aa.kinetic_energy(u),
        own.energy(u),
        *aa.populations(u, over=box),
    ]
    speed = -math.sin(4)
    exact = [
        mean,
        speed,
        mean,
        mean,
        mean,
        speed,
        (1 + math.erf(mean)) / 2,
        speed / math.sqrt(math.pi),
    ]
    exact += [1 / 4 + speed**2 / 2, 1, 0.5, 0.5]
    assert [complex(x) for x in found] == pytest.approx(exact, abs=5e-3)
    assert aa.sample(u, 5).shape == (5, 1)
    shape = np.exp(-references.line_shape(OHMIC, 1.5, 0.3, TIMES))
    overlap = np.exp(-0.5j * TIMES + (np.exp(-1j * TIMES) - 1) / 2)
    assert aa.autocorrelation(start, film).numpy() == pytest.approx(shape * overlap, abs=5e-3)


def test_a_level_a_plot_and_adiabatic_shares_are_those_of_the_system(molecule):
    _, _, film, q, _ = molecule
    u = film[-1]
    assert aa.position_mean(u[1]).tolist() == pytest.approx([math.cos(4)], abs=5e-3)
    mixing = aa.MatrixPotential([[aa.CPFunction.product(np.zeros_like, q.domain), 1], [1, 0]])
    shares = (1 + np.array([-1, 1]) * coherence()[-1]) / 2
    assert aa.populations(u, adiabatic=mixing).numpy() == pytest.approx(shares, abs=5e-3)
    for line in u.plot().lines[:2]:
        x, density = line.get_data()
        exact = np.exp(-((x - math.cos(4)) ** 2)) / math.sqrt(4 * math.pi)
        assert density == pytest.approx(exact, abs=5e-3)
    assert u.plot("real").lines
    with pytest.raises(ValueError, match="no wave of its own"):
        aa.momentum_space(u)


def test_a_saved_state_goes_on_within_the_span_of_its_modes(molecule):
    own, _, film, q, _ = molecule
    aa.save(file := io.BytesIO(), film[4])
    middle, again = aa.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(own))
    for u in again.run(middle, [4], resume=True).state, again.solve(middle, 2):
        assert (u - film[-1]).norm() < 1e-2 * u.norm()
    with pytest.raises(
        ValueError, match="fitted for a time of 4, and do not hold for 5. Start again"
    ):
        own.run(middle, [5], resume=True)
    warmer = aa.SplitStepSolver(q**2 * aa.Operator.levels(Z), baths=[aa.Bath(q, OHMIC, 0.4)])
    with pytest.raises(ValueError, match="other baths"):
        warmer.solve(middle, 1)


def test_waves_with_different_modes_are_not_combined():
    first, second = (solver(0 * SZ, temperature=T).solve(PLUS, 0.5) for T in (0.3, 0.301))
    with pytest.raises(ValueError, match="different modes"):
        first.inner(second)


def test_a_checkpoint_goes_on_and_knows_its_bath(tmp_path):
    calls, options = iter(range(99)), {"checkpoint": tmp_path / "run", "resume": True}

    def x(u):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return aa.expectation(u, SX)

    with pytest.warns(UserWarning, match="interrupted"):
        solver(0 * SZ).run(PLUS, TIMES, {"x": x}, **options)
    run = solver(0 * SZ).run(PLUS, TIMES, {"x": x}, **options)
    assert run.records["x"].numpy() == pytest.approx(coherence(), abs=0.01) and next(calls) == 10
    with pytest.raises(ValueError, match="another bath"):
        solver(0 * SZ, temperature=1).run(PLUS, TIMES, {"x": x}, **options)


def test_a_pulse_in_a_bath_has_a_gradient():
    J, times = references.density("Drude", 0.05, 1), np.array([2.0])

    def exact(a):
        rho = references.by_hierarchy(lambda t: Z + a * np.sin(t) * X, [(Z, 0.05, 1, 1)], UP, times)
        return (rho[0, 0, 0] - rho[0, 1, 1]).real

    a = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    u = solver([SZ, (lambda t: a * torch.sin(t), SX)], J, 1).solve(START, 2)
    aa.expectation(u, SZ).real.backward()
    assert a.grad == pytest.approx((exact(0.61) - exact(0.59)) / 0.02, abs=0.01)


def test_two_spins_each_in_its_own_bath():
    pair = aa.Levels([2, 2])
    z, x = ([aa.Operator.matrix(pair, j, m) for j in (0, 1)] for m in (Z, X))
    baths = [aa.Bath(z[0], OHMIC, 0.3), aa.Bath(z[1], OHMIC)]
    start = aa.CPFunction.product([[1, 1]] * 2, pair)
    run = aa.HamiltonianSolver(0 * z[0], baths=baths).run(
        start, TIMES, {"xx": x[0] * x[1]}, atol=5e-3
    )
    assert run.records["xx"].numpy() == pytest.approx(
        coherence() * coherence(temperature=0), abs=5e-3
    )
    assert aa.density_matrix(run.state).shape == (4, 4)


def test_a_ladder_finds_the_many_levels_of_a_strongly_displaced_mode():
    """The mode has 16 quanta after half a period, and the coherence returns after a whole one."""
    line = aa.Bath(SZ, lambda w: 4e3 * math.sqrt(math.pi) * np.exp(-(((w - 1) / 1e-3) ** 2)))
    times = math.tau * np.array([0.03, 0.5, 0.96, 1])
    run = aa.HamiltonianSolver(0 * SZ, baths=[line]).run(PLUS, times, {"x": SX}, atol=0.01)
    assert run.records["x"].numpy() == pytest.approx(np.exp(-16 * (1 - np.cos(times))), abs=0.01)


def test_a_mode_that_reaches_its_highest_level_warns():
    line = aa.Bath(SZ, lambda w: 4e3 * np.exp(-(((w - 0.1) / 1e-3) ** 2)))
    with pytest.warns(aa.AccuracyWarning, match="reaches its highest level"):
        aa.HamiltonianSolver(0 * SZ, baths=[line]).solve(START, 14)


LINE = aa.BoxDomain(-6, 6)
(Q,), (P,) = aa.Operator.position(LINE), aa.Operator.momentum(LINE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aa.Bath(SZ, lambda w: np.sin(w) * np.exp(-w)), "must not be negative"),
        (lambda: aa.Bath(SZ, ([1, 2], [1, -1])), "must not be negative, but is -1 at 2"),
        (lambda: aa.Bath(SZ, ([1, 2], [1, np.nan])), "spectral_density"),
        (lambda: aa.Bath(SZ, lambda w: w * np.sqrt(3 - w)), "spectral_density"),
        (lambda: aa.Bath(SZ, lambda w: 0.1 * w), "diverges.*cutoff"),
        (lambda: aa.Bath(SZ, lambda w: np.exp(-w)), "diverges.*vanish at E = 0"),
        (lambda: aa.Bath(SZ, ([0, 1], [1, 1])), "diverges"),
        (lambda: aa.Bath(SZ, ([-1, 1], [1, 1])), "positive ones"),
        (lambda: aa.Bath(SZ, 0.1), "callable of the energy, or a pair"),
        (lambda: aa.Bath(SZ, lambda w: 1j * OHMIC(w)), "must be real"),
        (lambda: aa.Bath(SZ, (W, 1j * OHMIC(W))), "must be real"),
        (lambda: aa.Bath(SZ, "Ohmic"), "callable of the energy, or a pair"),
        (lambda: aa.Bath(SZ, OHMIC, -1), "must not be negative"),
        (lambda: aa.Bath(Z, OHMIC), "must be an Operator"),
        (lambda: aa.Bath(SZ * SX, OHMIC), "must be Hermitian"),
        (lambda: aa.Bath(Q * P, OHMIC), "must be Hermitian"),
        (lambda: aa.Bath(aa.Operator.levels([[0, 1], [0, 0]]), OHMIC), "must be Hermitian"),
        (lambda: solver(P**2), "baths.0. is on another domain"),
        (lambda: aa.HamiltonianSolver(SZ, baths=[OHMIC]), "list of Bath"),
        (lambda: solver().eigenstates(2), "no ground state or eigenstates"),
        (lambda: solver().ground_state(), "no ground state or eigenstates"),
        (
            lambda: aa.SplitStepSolver(Q**2, baths=[aa.Bath(Q, OHMIC)], nonlinearity=1),
            "nonlinearity",
        ),
        (lambda: aa.HamiltonianSolver(SZ).solve(solver().solve(START, 1), 1), "a run with baths"),
        (lambda: solver().solve(START, 1e6), "check the units"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_ladder_that_runs_out_of_modes_returns_its_best_records():
    with (
        forced("chosen", most_modes=6),
        pytest.warns(aa.AccuracyWarning, match="more than 6 modes"),
    ):
        run = solver(0 * SZ, temperature=0.31).run(PLUS, TIMES, {"x": SX}, atol=1e-7)
    assert abs(run.records["x"].numpy() - coherence(temperature=0.31)).max() < 0.1
