"""Potentials that are callables of time, against the same ones as pairs, and closed forms."""

import numpy as np
import pytest
import torch
from references import Bell

import aatensor as aa

B, P = aa.BoxDomain, aa.CPFunction.product


def square(x):
    return x**2 / 2


def error(potential, exact, time, tol):
    u = aa.SplitStepSolver(potential, mass=1, tol=tol).solve(P(Bell(0.5), exact.domain), time)
    return float((u - exact).norm() / exact.norm())


def by_pairs(pairs, box, time, tol):
    return aa.SplitStepSolver(pairs, mass=1, tol=tol).solve(P(Bell(0.5), box), time)


@pytest.mark.parametrize("shared", [True, False], ids=["one trap", "a new trap each time"])
def test_a_bump_is_not_lost_beside_a_trap_in_many_dimensions(shared):
    box = B.cube(16, -10, 10)
    trap, bump = aa.sum_of_terms(box, square), 2 * P(Bell(0.5), box)
    exact = by_pairs([(1, trap), (np.sin, bump)], box, 1, 3e-3)
    assert error(trap, exact, 1, 1e-2) > 3e-2

    def potential(t):
        return (trap if shared else aa.sum_of_terms(box, square)) + np.sin(t) * bump

    assert error(potential, exact, 1, 1e-2) < 1e-2


def test_a_bump_that_is_lost_inside_one_train_warns():
    box, bell = B.cube(16, -10, 10), Bell(0.5)

    def potential(t):
        bump = 2 * np.sin(t), dict.fromkeys(range(16), bell)
        return aa.sum_of_products(box, [*((1, {j: square}) for j in range(16)), bump])

    with pytest.warns(aa.AccuracyWarning, match="lost beside the rest"):
        aa.SplitStepSolver(potential, mass=1, tol=1e-2).solve(P(bell, box), 1)


@pytest.mark.parametrize("switch", [0.3, 1.999])
def test_the_number_of_terms_may_change(switch):
    """A force that is switched on displaces the ground state along a circle in phase space."""
    box = B(-10, 10)
    trap, push = P(square, box), P(lambda x: -3 * x, box)
    solver = aa.SplitStepSolver(lambda t: trap + push if t > switch else trap, mass=1, tol=1e-5)
    u, (p,) = solver.solve(P(Bell(0.5), box), 2), aa.Operator.momentum(box)
    assert float(aa.expectation(u, p).real) == pytest.approx(3 * np.sin(2 - switch), abs=1e-4)


def test_a_term_that_all_snapshots_share_has_its_gradient():
    box, strength = B(-10, 10), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    trap, push = P(square, box), P(lambda x: -x, box)
    steady = trap + strength * push
    solver = aa.SplitStepSolver(lambda t: steady + np.sin(2 * t) * push, mass=1, tol=1e-5)
    (x,) = aa.Operator.position(box)
    aa.expectation(solver.solve(P(Bell(0.5), box), 2), x).real.backward()
    assert float(strength.grad) == pytest.approx(1 - np.cos(2), abs=1e-4)
