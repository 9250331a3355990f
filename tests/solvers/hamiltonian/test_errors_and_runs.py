"""Every error of a run is counted, warns in time, and loses no records."""

import os

import numpy as np
import pytest
import torch
from references import Bell, coupled_gaussian, error, gauss

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain

BOX = B(-12, 12)
WELL, RAMP, START = P(np.square, BOX), P(lambda x: x, BOX), P(Bell(0.5), BOX)


def pulse(t):
    return 30 * np.exp(-2000 * (t - 0.45) ** 2)


def switch(t):
    return 3.0 * (t > 0.437)


def pushed(v):
    """The mean position at t = 1 under the force -v(t)."""
    s, w = gauss(*((0.437, 1) if v is switch else (0, 1)))
    return -w @ (v(s) * np.sin(2 * (1 - s)))


@pytest.mark.parametrize("v", [pulse, switch])
def test_a_given_step_that_misses_a_pulse_or_a_switch_knows_it(v):
    V = [(1, WELL), (v, RAMP)]
    with pytest.warns(aa.AccuracyWarning, match="time step"):
        checked = aa.SplitStepSolver(V, dt=0.05, tol=1e-5).solve(START, 1)
    for u in checked, aa.SplitStepSolver(V, dt=0.05).solve(START, 1):
        assert 1e-4 < abs(float(aa.position_mean(u)) - pushed(v)) < 2 * u.error_estimate
    u = aa.SplitStepSolver(V, tol=1e-7).solve(START, 1)
    assert float(aa.position_mean(u)) == pytest.approx(pushed(v), abs=2e-7)


def bump(x):
    return 2 / np.cosh(x) ** 2 + x * x / 2


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: aa.TTFunction.from_samples(bump(np.linspace(-12, 12, 13)), BOX), "too coarse"),
        (lambda: aa.TTFunction.cross(lambda x: bump(x[:, 0]), BOX, tol=0.3), "cross"),
        (lambda: P(lambda x: torch.tensor(bump(x.numpy())).float(), BOX), "float32"),
    ],
)
@pytest.mark.filterwarnings("ignore:the samples are too rough")
def test_the_potentials_own_error_is_counted(make, cause):
    g, (x, w) = P(Bell(0.5, 0, 2), BOX), gauss(-12, 12)
    exact = aa.SplitStepSolver(P(bump, BOX), mass=1, tol=1e-9, boundary="wall").solve(g, 2)
    V = make()
    with pytest.warns(aa.AccuracyWarning, match=f"in the potential.*{cause}"):
        u = aa.SplitStepSolver(V, mass=1, tol=1e-8, boundary="wall").solve(g, 2)
    assert np.sqrt(w @ abs((u(x) - exact(x)).numpy()) ** 2) / float(g.norm()) < u.error_estimate


def test_a_potential_on_a_window_is_not_blamed_for_its_ends():
    V = P(np.square, aa.WholeSpace(1, (-12, 12)))
    assert aa.SplitStepSolver(V).solve(START, 1).error_estimate < 1e-6


def test_a_run_warns_as_soon_as_it_is_lost_and_keeps_its_records():
    solver = aa.SplitStepSolver([(np.cos, 0.01 * RAMP)], tol=1e-3)
    with pytest.raises(aa.AccuracyWarning, match="known by t = 0.*edge") as caught:
        solver.run(P(Bell(0.5, 5j), BOX), np.linspace(0, 20, 101), {"x": aa.position_mean})
    assert "solver.trajectory" in caught.value.__notes__[0]
    assert solver.trajectory.records["x"][:3, 0].tolist() == pytest.approx([0, 2, 4], abs=0.01)
    assert solver.trajectory.state.time < 1


def test_an_error_in_an_observer_leaves_the_records():
    def fragile(u):
        return {0.0: 1, 0.5: 2}[u.time]

    solver = aa.SplitStepSolver(WELL)
    with pytest.raises(KeyError):
        solver.run(START, [0, 0.5, 1, 2], {"k": fragile})
    kept = solver.trajectory
    assert (kept.times.tolist(), kept.records["k"].tolist()) == ([0, 0.5], [1, 2])
    assert kept.interrupted and complex(kept.state(0)) == pytest.approx(np.exp(-1j))


@pytest.mark.parametrize(
    ("name", "kind"), [("no/u.npz", FileNotFoundError), (".", IsADirectoryError)]
)
def test_a_bad_checkpoint_is_refused_before_any_work(name, kind, tmp_path):
    def potential(t):
        raise AssertionError("the run has started")

    with pytest.raises(kind, match="checkpoint"):
        aa.SplitStepSolver(potential).run(START, [1], checkpoint=tmp_path / name)


def test_a_failed_write_warns_once_and_the_run_goes_on(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(UserWarning, match="no space") as caught:
        run = aa.SplitStepSolver(WELL).run(
            START, [1, 2, 3], {"t": lambda u: u.time}, checkpoint=tmp_path / "u"
        )
    assert len(caught) == 1 and run.records["t"].tolist() == [1, 2, 3] and not run.interrupted


@pytest.mark.parametrize("max_rank", [None, 12])
def test_many_records_are_as_accurate_as_one(max_rank):
    box, stiffness = B.cube(2, -8, 8), np.array([[1, 0.3], [0.3, 1]])
    solver = aa.SplitStepSolver(
        [(np.ones_like, aa.sum_of_terms(box, np.square, 0.6))], max_rank=max_rank, tol=1e-5
    )
    u = solver.evolve(P(Bell(0.5, 0, 1), box), np.linspace(0, 2, 61))[-1]
    x = np.random.default_rng(0).normal(size=(50, 2))
    assert error(u(x), coupled_gaussian(stiffness, np.ones(2), 2)(x)) < 1e-5
