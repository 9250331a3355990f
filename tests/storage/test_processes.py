"""Sending an object to another process leaves the sender's copy whole, and holds no files open."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from models import B, O
from references import Bell, error

import aatensor as aa
from aatensor._propagators.flow import numbers_of

P, BOX, SHAPE = aa.CPFunction.product, B.cube(2, -7, 7), Bell(0.5, 1j, 0.5)
X = np.linspace(-2, 2, 9)
POINTS = np.column_stack([X, X[::-1] / 2])


def packet():
    return P(SHAPE, BOX)


def exact(t, points=POINTS):
    return SHAPE.evolved(points[:, 0], 4j * t) * SHAPE.evolved(points[:, 1], 4j * t)


def well():
    return aa.sum_of_terms(BOX, np.square, 0.2)


def operator():
    (x, y), (p, q) = O.position(BOX), O.momentum(BOX)
    return p**2 + (q - 0.1 * x) ** 2 + well() + np.cos(x / 3) + ((0.1j + 1) * well() * y).adjoint()


def general(V):
    return aa.SplitStepSolver(V, tol=1e-2)


class Subclass(aa.SplitStepSolver):
    """A user's own solver."""


def at_points(u):
    return u(POINTS)


def solved(solver):
    return solver.solve(packet(), 0.1)(POINTS)


def driven(source):
    return aa.SchrodingerSolver(tol=1e-2).solve(None, 0.1, source)(POINTS)


def matrix():
    return aa.MatrixPotential([[well(), 0.5], [0.5, None]])


OBJECTS = {
    "data": (packet, at_points),
    "wave": (lambda: aa.SchrodingerSolver().solve(packet(), 1), at_points),
    "sum": (lambda: aa.HeatSolver().solve(packet(), 1).to_tt().conj() * well() + 1, at_points),
    "samples": (lambda: aa.TTFunction.from_samples(np.add.outer(X, X), BOX), at_points),
    "levels": (lambda: aa.VectorFunction([packet(), None]), at_points),
    "evolution": (lambda: aa.SchrodingerSolver().evolve(packet(), [0.1, 0.2, 0.3]), at_points),
    "trajectory": (
        lambda: general(well()).run(packet(), np.linspace(0, 0.2, 9), {"x": aa.position_mean}),
        lambda run: torch.cat([run.times, run.records["x"][:, 0], run.state(POINTS)]),
    ),
    "operator": (operator, lambda A: (A @ packet())(POINTS)),
    "matrix": (matrix, lambda V: V.adiabatic(POINTS)),
    "coulomb": (lambda: aa.coulomb(BOX, [0.1, 0.1], -1), at_points),
    "source": (lambda: aa.Source([(lambda t: t, packet()), (2, packet())]), driven),
    "exact solver": (
        lambda: aa.SchrodingerSolver([1, 2], potential=aa.HarmonicPotential(2, 0.1)),
        solved,
    ),
    "general solver": (lambda: general([(1, well()), (np.sin, well())]), solved),
    "subclass": (lambda: Subclass(well(), tol=1e-2), solved),
    "hamiltonian solver": (
        lambda: aa.HamiltonianSolver(sum(p**2 for p in O.momentum(BOX)) + well(), tol=1e-2),
        solved,
    ),
    "flow": (lambda: aa.Flow(B=[1j, 2j]), lambda flow: flow.B),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_each_kind_of_object_travels_without_shared_memory(name, monkeypatch):
    make, read = OBJECTS[name]
    before = read(item := make())
    shared = []
    for method in "_share_fd_cpu_", "_share_filename_cpu_":
        monkeypatch.setattr(torch.UntypedStorage, method, shared.append)
    copy = pickle.loads(ForkingPickler.dumps(item))
    assert not shared and type(copy) is type(item)
    assert error(read(item), before) < 1e-12 and error(read(copy), before) < 1e-12


def test_the_tensors_of_the_user_are_still_shared():
    tensor = torch.zeros(3)
    pickle.loads(ForkingPickler.dumps((packet(), tensor)))
    assert tensor.is_shared()


def test_a_flow_survives_the_sending_of_its_public_tensors():
    class Free(aa.Propagator1D):
        def flow(self, t):
            flows.append(aa.Flow(B=4j * t))
            return flows[-1]

    flows = []
    u = aa.ExactSolver(Free()).solve(packet(), 1)
    for flow in flows:
        assert not np.shares_memory(numbers_of(flow).B, flow.B.numpy())
        flow.B.share_memory_()
    assert error(u(POINTS), exact(1)) < 1e-6


def test_states_that_travel_together_still_share_their_fit():
    film = aa.SchrodingerSolver().evolve(packet(), np.linspace(0.1, 1, 30))
    sizes = [len(ForkingPickler.dumps(value)) for value in (film[0], list(film))]
    assert sizes[1] < 10 * sizes[0]


def test_a_wave_with_a_gradient_can_be_sent_and_keeps_it_at_home():
    t = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    u = aa.SchrodingerSolver().solve(packet(), t)
    assert error(pickle.loads(ForkingPickler.dumps(u))(POINTS).detach(), exact(1)) < 1e-6
    u(POINTS)[0].real.backward()
    assert float(t.grad) == pytest.approx((exact(1.0001) - exact(0.9999))[0].real / 2e-4, abs=1e-5)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="counts open files as Linux does")
def test_a_pool_leaves_the_sender_whole_and_no_files_open():
    solver, many = aa.SchrodingerSolver(), np.random.default_rng(0).uniform(-3, 3, (100_000, 2))
    u, times = solver.solve(packet(), 1), np.linspace(0, 1, 60)
    assert error(u(many), exact(1, many)) < 1e-6
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(repr, u).result() == repr(u)
        files = len(os.listdir("/proc/self/fd"))
        film = pool.submit(solver.evolve, packet(), times).result()
        assert len(os.listdir("/proc/self/fd")) == files
    assert error(u(many), exact(1, many)) < 1e-6 and error(film(POINTS)[-1], exact(1)) < 1e-6
