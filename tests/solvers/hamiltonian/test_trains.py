"""The route of trains, which a `max_rank` that does not bind chooses for few axes too."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from references import Bell, coupled_gaussian, error, gauss
from routes import forced

import aatensor as aa
from aatensor._solvers.hamiltonian.evolve.wave_in_bases import WaveInBases

P, B = aa.CPFunction.product, aa.BoxDomain

BOX = B.cube(3, -8.5, 8.5)
CHAIN, START = aa.sum_of_terms(BOX, np.square, 0.6), P(Bell(0.5, 0, 1), BOX)
STIFFNESS = np.eye(3) + 0.3 * (np.eye(3, k=1) + np.eye(3, k=-1))
X = np.random.default_rng(0).normal(size=(200, 3))


def exact(t):
    return coupled_gaussian(STIFFNESS, np.ones(3), t)(X)


@pytest.mark.parametrize("order", [2, 4])
def test_the_order_of_a_given_step(order):
    """The tight `tol` is for the bases and the ranks, whose errors would hide that of the step."""
    solvers = [aa.SplitStepSolver(CHAIN, dt, 20, order=order, tol=1e-10) for dt in (1 / 8, 1 / 16)]
    with pytest.warns(aa.AccuracyWarning):
        errors = [error(solver.solve(START, 0.5)(X), exact(0.5)) for solver in solvers]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(("order", "dt"), [(2, 0.1), (4, 0.5)])
def test_the_estimate_of_a_given_step(order, dt):
    u = aa.SplitStepSolver(CHAIN, dt, 20, order=order).solve(START, 1)
    assert 0.3 < u.error_estimate / error(u(X), exact(1)) < 30


@pytest.mark.parametrize(("tol", "h"), [(1e-2, None), (1e-5, None), (1e-8, None), (1e-4, 0.3)])
def test_the_tolerance_is_met_both_ways_in_time(tol, h):
    states = aa.SplitStepSolver(CHAIN, max_rank=30, tol=tol, h=h).evolve(START, [1, -0.3])
    assert max(error(u(X), exact(u.time)) for u in states) < tol


def test_the_times_within_a_step_of_tdvp_meet_the_tolerance():
    """Two equal levels turn into each other."""
    V = aa.MatrixPotential([[CHAIN, 0.7], [0.7, CHAIN]])
    solver = aa.SplitStepSolver(V, None, 30, tol=3e-2)
    for u in solver.evolve(aa.VectorFunction([START, None]), np.linspace(0, 1, 15)[1:]):
        shares = [np.cos(0.7 * u.time), -1j * np.sin(0.7 * u.time)]
        assert error(u(X), np.outer(exact(u.time), shares)) < 3e-2


@pytest.mark.parametrize(
    ("pairs", "rank"), [(0.2, 3), ({(0, j): 0.05 * np.cos(j) for j in range(1, 300)}, 2)]
)
def test_the_coupling_of_many_axes_keeps_its_least_rank(pairs, rank, monkeypatch):
    """Less its mean fields, a star is ``(x_0 - 1) sum c_j (x_j - 1)``."""

    def stop(run, nodes):
        raise InterruptedError(max(block.channels for block in run.space.coupling.blocks))

    monkeypatch.setattr(WaveInBases, "stepped", stop)
    V = aa.sum_of_terms(B.cube(300, -6.5, 6.5), np.square, pairs)
    with pytest.raises(InterruptedError, match=f"^{rank}$"):
        aa.SplitStepSolver(V, tol=1e-4).solve(P(Bell(0.5, 0, 1), V.domain), 1)


def test_a_source():
    s, w = gauss(0, 0.5, panels=2)
    expected = sum(
        -1j * weight * np.cos(0.5 - t) * exact(t) for t, weight in zip(s, w, strict=True)
    )
    solver = aa.SplitStepSolver(CHAIN, max_rank=30, tol=1e-4)
    assert error(solver.solve(None, 0.5, aa.Source([(np.cos, START)]))(X), expected) < 1e-4


def test_a_weak_coupling_builds_up_over_a_long_time():
    box, stiffness = B.cube(2, -7, 7), np.array([[1, 2e-4], [2e-4, 1]])
    g = P([lambda x: x * np.exp(-x * x / 2), Bell(0.5)], box)
    u = aa.SplitStepSolver(
        aa.sum_of_terms(box, np.square, 2 * stiffness[0, 1]), max_rank=4, tol=1e-3
    ).solve(g, 50)
    assert abs(complex(u([0, 1]))) / np.exp(-0.5) == pytest.approx(np.sin(50 * 2e-4), rel=0.02)


def test_si_units_and_a_vast_scale():
    nm, energy, hbar = 1e-9, 1e-20, 1e-34
    box = B.cube(3, -7.5 * nm, 7.5 * nm)
    V = aa.sum_of_terms(box, lambda x: energy * (x / nm) ** 2, 0.6 * energy / nm**2)
    solver = aa.SplitStepSolver(
        V, max_rank=20, mass=hbar**2 / (2 * energy * nm**2), hbar=hbar, tol=1e-4
    )
    u = solver.solve(1e200 * P(Bell(0.5 / nm**2, 0, nm), box), hbar / energy)
    assert error(u(X * nm) / 1e200, exact(1)) < 1e-4
    assert solver.ground_state()[1] / energy == pytest.approx(
        np.trace(scipy.linalg.sqrtm(STIFFNESS)), abs=1e-7
    )


def test_zero_stays_zero():
    assert float(aa.SplitStepSolver(CHAIN, max_rank=5).solve(0 * START, 0.1).norm()) == 0


@pytest.mark.parametrize("start", [0.0, 0.4])
@pytest.mark.parametrize("where", ["data", "potential", "factor"])
@pytest.mark.parametrize(("n", "max_rank"), [(1, None), (2, None), (2, 12)])
def test_gradients(n, max_rank, where, start):
    box = B.cube(n, -7, 7)

    def value(a):
        shifts = {name: a if name == where else 0.2 for name in ("data", "potential", "factor")}
        V = [(1, aa.sum_of_terms(box, lambda x: x * x + shifts["potential"] * x, 0.4))]
        if where == "factor":
            V += [(lambda t: torch.sin(a * t), aa.sum_of_terms(box, torch.sin))]
        g = P(lambda x: torch.exp(-((x - shifts["data"]) ** 2) / 2), box)
        return (
            aa.SplitStepSolver(V, max_rank=max_rank, tol=1e-6).solve(g, 0.3)([0.3] * n).imag.sum()
        )

    a = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    value(a).backward()
    assert float(a.grad) == pytest.approx(
        float(value(start + 0.01) - value(start - 0.01)) / 0.02, abs=2e-4
    )


def test_gradients_stay_right_where_weak_ranks_are_kept():
    box = B.cube(2, -8, 8)

    def slope(max_rank):
        a = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
        V = [(1, aa.sum_of_terms(box, np.square, 0.4))]
        V += [(lambda t: torch.sin(a * t), aa.sum_of_terms(box, torch.sin))]
        u = aa.SplitStepSolver(V, max_rank=max_rank, tol=1e-8).solve(P(Bell(0.5), box), 0.3)
        return float(torch.autograd.grad(u([0.3, 0.3]).imag, a)[0])

    assert slope(12) == pytest.approx(slope(None), abs=1e-7)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_many_records_within_a_step_are_within_their_estimates(tol):
    """A lighter scheme passes them where it is good enough. The centres move classically."""
    n, times = 4, np.linspace(0, 1.5, 60)
    V = aa.sum_of_terms(B.cube(n, -7, 7), np.square, 0.3)
    squares, modes = np.linalg.eigh(4 * np.eye(n) + 0.6 * (np.eye(n, k=1) + np.eye(n, k=-1)))
    exact = np.cos(np.outer(times, np.sqrt(squares))) * modes.sum(0) @ modes.T
    with forced("trains"):
        states = aa.SplitStepSolver(V, tol=tol).evolve(P(Bell(0.5, 0, 1), V.domain), times)
    errors = abs(aa.position_mean(states).numpy() - exact).max(1)
    assert all(
        e < 2 * u.error_estimate + 1e-12 < 2 * tol for e, u in zip(errors, states, strict=True)
    )
