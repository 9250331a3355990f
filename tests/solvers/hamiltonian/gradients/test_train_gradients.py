"""Gradients on trains, against Ehrenfest's equations, which are exact for a chain of springs."""

import numpy as np
import pytest
import scipy.linalg
import torch
from references import Bell
from routes import forced

import aatensor as aa

P, B = aa.CPFunction.product, aa.BoxDomain

END, SPRING, FORCE, CENTRE = 0.4, 0.5, 0.3, 0.6


def mean_position(n, spring, force):
    """Summed over the axes: ``x' = 2 p`` and ``p' = force - 2 K x``."""
    stiffness = np.eye(n) + spring / 2 * (np.eye(n, k=1) + np.eye(n, k=-1))
    rest = np.linalg.solve(2 * stiffness, np.full(n, force))
    return (
        rest + scipy.linalg.cosm(2 * END * scipy.linalg.sqrtm(stiffness)) @ (CENTRE - rest)
    ).sum()


def slopes(n, finish, **options):
    """Those of that sum in the spring and the force, if `finish` takes a solver to the end."""
    box, given = B.cube(n, -7, 7), torch.tensor([SPRING, FORCE], dtype=torch.float64)
    spring, force = given.requires_grad_()
    position = aa.sum_of_terms(box, lambda x: x)
    springs = aa.sum_of_terms(box, np.zeros_like, 1.0)
    V = aa.sum_of_terms(box, np.square) + spring * springs - force * position
    with forced("trains"):
        u = finish(aa.SplitStepSolver(V, tol=1e-3, **options), P(Bell(0.5, CENTRE), box))
    mean = aa.expectation(u, position).real
    (first,), (again,) = (torch.autograd.grad(mean, given, retain_graph=True) for _ in range(2))
    assert torch.allclose(first, again, 1e-10)
    return first.numpy()


def in_one_run(solver, g):
    return solver.solve(g, END)


def in_two_runs(solver, g):
    return solver.solve(solver.solve(g, END / 2), END / 2)


@pytest.mark.parametrize(
    ("n", "finish", "options"),
    [(4, in_one_run, {}), (2, in_two_runs, {}), (2, in_one_run, {"h": 0.4, "dt": 0.1})],
)
def test_gradients_in_a_spring_and_a_force(n, finish, options):
    exact = [
        (mean_position(n, SPRING + a, FORCE + b) - mean_position(n, SPRING - a, FORCE - b)) / 2e-5
        for a, b in 1e-5 * np.eye(2)
    ]
    assert slopes(n, finish, **options) == pytest.approx(exact, rel=1e-3)


def test_the_gradient_of_a_source():
    """The wave is linear in its source, so the squared norm goes as the square of the amplitude."""
    box, amplitude = B.cube(2, -7, 7), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    source = aa.Source([(lambda t: amplitude * torch.cos(t), P(Bell(0.5, CENTRE), box))])
    with forced("trains"):
        solver = aa.SplitStepSolver(aa.sum_of_terms(box, np.square, SPRING), tol=1e-3)
        square = solver.solve(0 * P(Bell(0.5), box), END, source=source).norm() ** 2
    (slope,) = torch.autograd.grad(square, amplitude)
    assert float(slope) == pytest.approx(2 * square.item() / 0.7, rel=1e-3)
