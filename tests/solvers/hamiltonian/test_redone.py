"""Gradients of steps that keep no graph, and are taken again."""

from unittest import mock

import numpy as np
import pytest
import torch
from references import Bell
from routes import forced

import aatensor as aa
from aatensor._networks import redone
from aatensor._solvers.hamiltonian.integrators import choice

P, B = aa.CPFunction.product, aa.BoxDomain


@pytest.mark.parametrize("route", ["grids", "bases", "magnus"])
@pytest.mark.parametrize("pulsed", [False, True])
@pytest.mark.parametrize("extra", [None, "source", "levels"])
def test_steps_that_are_taken_again_give_the_same_gradient(route, pulsed, extra, monkeypatch):
    box = B(-10, 10)
    trap, push, g = P(np.square, box), P(lambda x: -x, box), P(Bell(0.5), box)

    def gradient():
        force, shape = torch.tensor(0.3, dtype=torch.float64, requires_grad=True), [torch.cos]
        V = [(1, trap), ((lambda t: force * shape[0](t)) if pulsed else force, push)]
        start, source = g, aa.Source([(np.cos, force * g)]) if extra == "source" else None
        if extra == "levels":
            V, start = (
                aa.MatrixPotential([[V, force * g], [force * g, trap]]),
                aa.VectorFunction([g, g]),
            )
        with forced(route):
            u = aa.SplitStepSolver(V, tol=1e-6).solve(start, 1, source=source)
        shape[0] = None  # The second pass must not ask the user's functions again.
        aa.expectation(u, push).real.backward()
        return float(force.grad)

    monkeypatch.setattr(choice, "_MOST_DIAGONALISED", 0)
    plain, spy = gradient(), mock.Mock(wraps=redone._Redone.apply)
    monkeypatch.setattr(redone, "_WORTH_REDOING", 0)
    monkeypatch.setattr(redone._Redone, "apply", spy)
    assert gradient() == pytest.approx(plain, rel=1e-7) and spy.called
    if extra is None:
        exact = 2 * (np.cos(1) - np.cos(2)) / 3 if pulsed else (1 - np.cos(2)) / 2
        assert plain == pytest.approx(-exact, rel=1e-5)


def test_work_that_is_redone_has_two_derivatives_with_dependent_inputs():
    x = torch.tensor([0.3 + 0.1j, -0.7j], dtype=torch.complex128, requires_grad=True)

    def work(x):
        return redone.redone(lambda a, b, c: a * b.exp() + c, x, x * x, torch.ones(2))

    assert torch.autograd.gradcheck(work, x) and torch.autograd.gradgradcheck(work, x)
