"""The compiled loops for small cores give what torch gives, which serves large cores."""

import numpy as np
import pytest
import sites
import torch
from routes import forced

import aatensor as aa
from aatensor._networks import small


def test_the_loops_load_and_serve_only_small_cores():
    assert small.loops_for(torch.zeros(small.MOST_ENTRIES)) is not None
    assert small.loops_for(torch.zeros(small.MOST_ENTRIES + 1)) is None


def chain(**options):
    V = aa.sum_of_terms(aa.BoxDomain.cube(5, -7, 7), np.square, 0.3)
    g = aa.CPFunction.product(lambda x: np.exp(-((x - 1) ** 2) / 2), V.domain)
    return aa.SplitStepSolver(V + options.pop("extra", 0), tol=1e-4), g


def spins():
    model = sites.heisenberg(7, np.linspace(0, 1, 7))
    H = model.operator() + aa.Operator.matrix(model.domain, 2, sites.Y)
    return aa.HamiltonianSolver(H, tol=1e-6), model.product(
        [sites.UP, sites.DOWN] * 3 + [sites.UP]
    )[0]


JOBS = {
    "split steps": lambda: (pair := chain())[0].solve(pair[1], 0.5),
    "an absorber": lambda: (
        pair := chain(extra=aa.absorbing_layer(aa.BoxDomain.cube(5, -7, 7), 5, 3))
    )[0].solve(pair[1], 0.3),
    "a whole complex Hamiltonian": lambda: (pair := spins())[0].solve(pair[1], 1),
    "a ground state": lambda: chain()[0].ground_state()[0],
}


@pytest.mark.parametrize("name", JOBS)
def test_both_ways_agree_within_their_estimates(name, monkeypatch):
    with forced("trains"):
        compiled = JOBS[name]()
        monkeypatch.setattr(small, "MOST_ENTRIES", 0)
        plain = JOBS[name]()
    assert (
        compiled - plain
    ).norm() / plain.norm() <= plain.error_estimate + compiled.error_estimate
    assert compiled.error_estimate == pytest.approx(plain.error_estimate, rel=0.5)
