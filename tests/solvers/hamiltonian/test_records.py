"""States at many times are read from their coordinates, and agree with their functions."""

import itertools
import pickle
import sys

import numpy as np
import pytest
import scipy.linalg
import torch
from references import Bell, fourier_hamiltonian
from routes import forced

import aatensor as aa
from aatensor._functions.separated import snapshot_of
from aatensor._functions.vector import joined

P, B = aa.CPFunction.product, aa.BoxDomain
TIMES = np.linspace(0, 0.6, 13)


def film(ndim, levels, route, boundary="open"):
    box = B.cube(ndim, -8, 8) if boundary == "open" else B.cube(ndim, -np.pi, np.pi)
    V, g = aa.sum_of_terms(box, np.square, 0.3), P(Bell(0.5, 1j, 1), box)
    if boundary != "open":
        V = P(np.cos, box)
        g = P(lambda x: np.sin(x) * np.exp(np.cos(x)) + 1j * np.sin(3 * x), box)
    if levels:
        V, g = aa.MatrixPotential([[V, 0.7], [0.7, 2 * V]]), aa.VectorFunction([g, None])
    with forced(route):
        return 3 * g, aa.SplitStepSolver(V, boundary=boundary, tol=1e-5).evolve(3 * g, TIMES)


@pytest.mark.parametrize("route", ["grids", "bases"])
@pytest.mark.parametrize(
    ("ndim", "levels", "boundary"),
    [(1, False, "open"), (2, False, "open"), (1, True, "wall"), (2, True, "periodic")],
)
def test_each_observable_is_that_of_the_function(ndim, levels, boundary, route):
    g, states = film(ndim, levels, route, boundary)
    plain = pickle.loads(pickle.dumps(states))
    assert snapshot_of(joined(states[5])) and not snapshot_of(joined(plain[5]))
    W = P(lambda x: (x > 0.3) + 1j * x, g.domain) + aa.sum_of_terms(g.domain, np.sin, 0.5)
    x = np.linspace(-2, 2, 5)
    observables = [
        aa.position_mean,
        aa.position_variance,
        aa.momentum_mean,
        aa.kinetic_energy,
        lambda us: aa.expectation(us, W),
        lambda us: aa.probability(us, B.cube(ndim, -0.4, 20)),
        lambda us: aa.autocorrelation(g, us),
        lambda us: torch.stack([u.inner(g) for u in us]),
        lambda us: us.norm(),
        lambda us: us.on_grid([x] * ndim),
        lambda us: us(np.tile(x[:, None], ndim)),
        *[aa.populations] * levels,
    ]
    for observe in observables:
        found, expected = observe(states), observe(plain)
        assert found.shape == expected.shape and found.dtype == expected.dtype
        assert (found - expected).abs().max() < 1e-5 * max(expected.abs().max(), 1)


@pytest.mark.parametrize("route", ["grids", "bases", "trains"])
@pytest.mark.parametrize("driven", [False, True])
def test_records_between_the_steps_are_as_accurate_as_the_steps(route, driven):
    box, times = B.cube(2, -7, 7), np.linspace(-0.2, 1, 61)
    V = aa.sum_of_terms(box, np.square, 0.6)
    solver = aa.SplitStepSolver([(np.ones_like, V)] if driven else V, tol=1e-4)
    with forced(route):
        done = solver.run(P(Bell(0.5, 0, 1), box), times, {"x": aa.position_mean})
    assert done.records["x"][:, 0].numpy() == pytest.approx(np.cos(2 * 1.3**0.5 * times), abs=1e-4)


def test_an_observer_that_makes_a_new_function_each_time():
    box = B(-8, 8)
    observe = {"x": lambda u: aa.expectation(u, P(lambda x: x * u.time, box)).real}
    done = aa.SplitStepSolver(P(np.square, box)).run(P(Bell(0.5, 0, 1), box), TIMES, observe)
    assert done.records["x"].numpy() == pytest.approx(TIMES * np.cos(2 * TIMES), abs=1e-6)


def test_two_coupled_oscillators_are_diagonalised_for_a_long_run():
    box, (x, first), g = B(-10, 10), fourier_hamiltonian(np.square, -10, 10, 128), Bell(0.5, 0, 1)
    link = 0.3 * np.eye(128)
    energies, vectors = scipy.linalg.eigh(np.block([[first, link], [link, first - np.diag(3 * x)]]))
    V = aa.MatrixPotential([[P(np.square, box), 0.3], [0.3, P(lambda x: x * x - 3 * x, box)]])
    u = aa.SplitStepSolver(V).solve(aa.VectorFunction([P(g, box), None]), 1000)
    expected = vectors @ (np.exp(-1000j * energies) * (vectors[:128].T @ g(x)))
    assert np.linalg.norm(u(x).numpy().T.ravel() - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("route", ["grids", "bases"])
def test_early_states_do_not_share_the_errors_of_later_ones(route):
    box = B(-10, 10)
    g = P(Bell(0.5, 0, 1), box)
    with forced(route):
        with pytest.warns(aa.AccuracyWarning, match="edge") as caught:
            states = aa.SplitStepSolver(P(0, box)).evolve(g, np.linspace(0, 3, 31))
        absorbed = aa.SplitStepSolver(P(lambda x: x * x - 30j, box)).evolve(
            g, np.linspace(0, 1, 11)
        )
    assert "known by t = 0." in str(caught[0].message)
    assert states[2].error_estimate < 1e-6 and states[-1].error_estimate > 0.1
    assert absorbed[1].error_estimate < 1e-6 / np.exp(-3)


@pytest.mark.parametrize("buffer", [np.zeros(2), torch.zeros(2, dtype=torch.float64)])
def test_an_observer_may_reuse_its_buffer(buffer, tmp_path):
    def observer(u):
        buffer[0] = u.time
        return buffer

    box, observe = B(-8, 8), {"whole": observer, "view": lambda u: observer(u)[0]}
    solver, path = aa.SplitStepSolver(P(np.square, box)), tmp_path / "run.npz"
    done = solver.run(P(Bell(0.5), box), TIMES, observe, checkpoint=path)
    for records in done.records, aa.Trajectory.load(path).records:
        assert records["whole"][:, 0].tolist() == records["view"].tolist() == TIMES.tolist()


def test_a_masked_value_is_recorded_as_nan():
    box, observe = B(-8, 8), {"t": lambda u: np.ma.masked_less([u.time, 1], 0.15)}
    done = aa.SplitStepSolver(P(np.square, box)).run(P(Bell(0.5), box), [0.1, 0.2], observe)
    np.testing.assert_array_equal(done.records["t"], [[np.nan, 1], [0.2, 1]])


@pytest.mark.parametrize("stream", ["stderr", "stdout"])
@pytest.mark.parametrize("closed", [False, True])
def test_a_solver_needs_no_stream_for_its_progress_bar(stream, closed, monkeypatch, tmp_path):
    with open(tmp_path / "log", "w") as log:
        # By this clock, a progress bar is due at once.
        monkeypatch.setattr("tqdm.std.time", itertools.count(step=10).__next__)
    monkeypatch.setattr(sys, stream, log if closed else None)
    box = B.cube(2, -7, 7)
    solver, g = aa.SplitStepSolver(aa.sum_of_terms(box, np.square)), P(Bell(0.5), box)
    for u in solver.solve(g, 1), solver.run(g, [1]).state:
        assert complex(u([0, 0])) == pytest.approx(np.exp(-2j), abs=1e-6)
    assert solver.eigenstates(2)[1].tolist() == pytest.approx([2, 4])
