"""Sharp lines of a bath, far above a system's typical energy, against the dense wave."""

import math

import numpy as np
import pytest
from drawn import records
from drawn.resonances import Resonance
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.stats import poisson
from sites import UP, X, Z

import aatensor as aa
from aatensor._solvers.hamiltonian.baths import plan
from aatensor._solvers.hamiltonian.evolve.wave_in_bases import WaveInBases

SPIN = aa.Levels(2)
SX, SZ = (aa.Operator.matrix(SPIN, 0, m) for m in (X, Z))
START = aa.CPFunction.product([UP], SPIN)


def line(energy, strength, width=4e-3):
    height = math.sqrt(math.pi) * strength**2 / width
    return lambda w: height * np.exp(-(((w - energy) / width) ** 2))


CASES = {
    "a sideband of a pulse": ("modulated", "linear", (0.25, 0.75, 1), 0, [UP], 20, 0.01, 6, 0.1),
    "a surface that is met later": ("vibronic", "surface", (0.5, 0.5, 4), 3, [UP], 8, 0.01, 5, 0.5),
}


@pytest.mark.parametrize("name", CASES)
def test_a_line_in_resonance_with_a_far_transition_is_kept(name):
    found = records.judged(problem := Resonance(*CASES[name]), 0)
    assert found.error <= found.tol and not found.warnings
    exact, alone = problem.exact(), Resonance(*CASES[name][:-1], 0).exact()
    assert max(abs(exact[key] - alone[key]).max() for key in exact) > 2 * found.tol


@pytest.mark.parametrize("force", [0, 1])
def test_the_fit_reaches_the_overtones_of_a_lattice(monkeypatch, force):
    """``cos 4q`` gives an oscillator at rest 8 quanta on average, by Poisson's law. Once a force
    has brought the wave to the speed 3, it may also give it the energy 4 * 3 + 8."""
    targets, fitted, box = [], plan.fitted, aa.BoxDomain(-12, 12)
    monkeypatch.setattr(plan, "fitted", lambda *own: targets.append(own[0]) or fitted(*own))
    (q,), start = (
        aa.Operator.position(box),
        aa.CPFunction.product(lambda x: np.exp(-x * x / 2), box),
    )
    bath = aa.Bath(np.cos(4 * q), lambda w: 1e-6 * w * np.exp(-w))
    aa.SplitStepSolver(q**2 / 2 - 3 * force * q, mass=1, baths=[bath]).solve(start, 6)
    ranges = np.array(targets[-1].transitions)
    least = poisson.isf(0.25 ** np.arange(8), 8).clip(min=0) + 8 * force
    assert (least <= ranges).all() and ranges[-1] < 2 * least[-1] + 16 * force


def test_a_line_meets_a_sideband_that_another_bath_gives(monkeypatch):
    """The wave has a weak part that is cut and grows again, which must not shorten the steps."""
    steps, accept = [], WaveInBases.accept
    monkeypatch.setattr(WaveInBases, "accept", lambda *all: steps.append(accept(*all)))
    baths = [aa.Bath(SZ, line(8, 2, 3.2e-3)), aa.Bath(SX, line(9, 0.03, 3.6e-3))]
    solver = aa.HamiltonianSolver(SZ / 2, baths=baths, progress=False)
    run = solver.run(START, np.linspace(0, 20, 11), {"rho": aa.density_matrix}, atol=0.01)
    b, one = sparse.diags_array(np.sqrt(np.arange(1, 9)), offsets=1), sparse.eye_array(9)
    terms = [(Z / 2, one, one), (np.eye(2), 8 * b.T @ b, one), (np.eye(2), one, 9 * b.T @ b)]
    terms += [(2 * Z, b + b.T, one), (0.03 * X, one, b + b.T)]
    H = sum(sparse.kron(sparse.kron(A, B), C, "csr") for A, B, C in terms)
    waves = expm_multiply(-1j * H, np.eye(162)[0] + 0j, 0, 20, 11)
    flipped = (abs(waves[:, 81:]) ** 2).sum(1)
    assert flipped[-1] > 4e-3 and len(steps) < 1500
    assert run.records["rho"][:, 1, 1].numpy() == pytest.approx(flipped, abs=1e-3)


def test_a_line_meets_the_wave_that_a_source_makes():
    source = aa.Source([(lambda t: 10 * np.exp(-4j * t), START)])
    solver = aa.HamiltonianSolver(SZ / 2 - 6, baths=[aa.Bath(SX, line(10.5, 0.03, 0.005))])
    run = solver.run(START, [10], {"z": SZ}, source=source, atol=0.03)
    # The mode has at most one quantum. A fifth coordinate turns with the source.
    H = np.diag([-5.5, 5, -6.5, 4, 4])
    H[:4, :4] += 0.03 * np.kron(X, X)
    H[0, 4] = 10
    density = abs(expm(-10j * H)[:4] @ [1, 0, 0, 0, 1]) ** 2
    exact = density @ [1, 1, -1, -1] / density.sum()
    assert exact < 0.9 and run.records["z"].numpy() == pytest.approx([exact], abs=0.03)


def test_a_bath_acts_where_another_bath_has_pushed_the_wave():
    """The exact value is that of the dense wave, with 70, 20 and 8 levels for the oscillator and
    the two modes."""
    box = aa.BoxDomain(-6, 14) * SPIN
    q, (z, x) = aa.Operator.position(box)[0], (aa.Operator.matrix(box, 1, m) for m in (Z, X))
    baths = [aa.Bath(q, line(5, 1)), aa.Bath(z * np.exp(-((q - 8.5) ** 2)), line(1, 0.3))]
    solver = aa.SplitStepSolver((q - 3.5) ** 2 / 2, mass=1, baths=baths, tol=0.05)
    u = solver.solve(
        aa.CPFunction.product([lambda y: np.exp(-((y - 3.5) ** 2) / 2), [1, 1]], box), 6
    )
    assert aa.expectation(u, x) == pytest.approx(0.7741, abs=0.02)


def test_a_state_under_a_pulse_goes_on_for_a_short_time_without_a_warning():
    bath = aa.Bath(SZ, lambda w: 0.03 * w * np.exp(-w / 2), 0.3)
    solver = aa.HamiltonianSolver([SZ, (lambda t: np.cos(2 * t), SX)], baths=[bath])
    late, last = solver.evolve(START, [2.8, 3])
    assert (solver.run(late, [3], resume=True).state - last).norm() < 0.01


def test_a_fit_that_misses_its_aim_on_every_rung_warns(monkeypatch):
    fitted = plan.fitted
    monkeypatch.setattr(plan, "fitted", lambda target, allowed: fitted(target, 0.05))
    solver = aa.HamiltonianSolver(SX, baths=[aa.Bath(SZ, lambda w: 0.1 * w * np.exp(-w))])
    with pytest.warns(aa.AccuracyWarning, match="cannot be fitted more closely"):
        solver.run(START, [1, 2, 3], {"z": SZ}, atol=3e-3)


def test_modes_that_were_fitted_for_a_slower_motion_warn():
    baths = [aa.Bath(SZ, lambda w: 0.04 * w / (w * w + 1) + line(20, 0.1, 0.05)(w), 0.5)]
    slow, fast = (aa.HamiltonianSolver(a * SX, baths=baths, tol=0.02) for a in (0.1, 10))
    early = slow.evolve(START, [0.5, 5])[0]
    assert slow.solve(early, 4.5).error_estimate < 0.04
    with pytest.warns(aa.AccuracyWarning, match="fitted for another motion"):
        fast.solve(early, 4.5)


def test_an_absurd_duration_is_refused_before_any_run():
    box = aa.BoxDomain(-8, 8)
    (q,), start = aa.Operator.position(box), aa.CPFunction.product(lambda x: np.exp(-x * x), box)
    solver = aa.SplitStepSolver([q**2, (np.sin, q)], baths=[aa.Bath(q, lambda w: w * np.exp(-w))])
    with pytest.raises(ValueError, match="check the units"):
        solver.solve(start, 3000)
