"""The compiled loops for small cores give what torch gives, which serves large cores."""

import signal
import threading

import numpy as np
import pytest
import sites
import torch
from routes import forced
from stand_in import DEVICE, StandIn

import aatensor as aa
from aatensor._networks import small


def test_the_loops_load_and_serve_only_small_cores():
    assert small.loops_for([torch.zeros(2 * small.MOST_ENTRIES - 1), torch.zeros(1)]) is not None
    assert small.loops_for([torch.zeros(small.MOST_ENTRIES + 1)] * 2) is None


def chain(finer, device, extra=0):
    V = aa.sum_of_terms(aa.BoxDomain.cube(5, -7, 7), np.square, 0.3)
    g = aa.CPFunction.product(lambda x: np.exp(-((x - 1) ** 2) / 2), V.domain)
    return aa.SplitStepSolver((V + extra).to(device), tol=1e-4 / finer), g


def spins(finer, device):
    model = sites.heisenberg(7, np.linspace(0, 1, 7))
    H = model.operator() + aa.Operator.matrix(model.domain, 2, sites.Y)
    return aa.HamiltonianSolver(H.to(device), tol=1e-4 / finer), model.product(
        [sites.UP, sites.DOWN] * 3 + [sites.UP]
    )[0]


LAYER = aa.absorbing_layer(aa.BoxDomain.cube(5, -7, 7), 5, 3)
JOBS = {
    "split steps": lambda *how: (pair := chain(*how))[0].solve(pair[1], 0.5),
    "an absorber": lambda *how: (pair := chain(*how, LAYER))[0].solve(pair[1], 0.3),
    "a whole complex Hamiltonian": lambda *how: (pair := spins(*how))[0].solve(pair[1], 1),
    "a ground state": lambda *how: chain(*how)[0].ground_state()[0],
}


@pytest.mark.parametrize("name", JOBS)
def test_each_way_is_within_its_estimate_of_a_finer_run_by_torch(name):
    """On another device torch does all the work. The two ways choose different steps once their
    roundings differ, so their estimates need not be alike."""
    with forced("trains"):
        compiled = JOBS[name](1, "cpu")
        with StandIn():
            plain, finer = (JOBS[name](factor, DEVICE).to("cpu") for factor in (1, 10))
    for u in compiled, plain:
        assert (u - finer).norm() / finer.norm() <= u.error_estimate


@pytest.mark.parametrize("delay", np.linspace(0.1, 0.2, 6))
def test_an_interrupt_within_a_loop_is_an_interrupt(delay):
    solver, g = chain(100, "cpu")
    with forced("trains"):
        solver.solve(g, 0.01)
        threading.Timer(delay, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            solver.solve(g, 100)
