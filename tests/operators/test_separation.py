import numpy as np
import pytest

import aatensor as aa

BOX = aa.BoxDomain.cube(2, -6, 6)
(X, Y), (PX, PY) = aa.Operator.position(BOX), aa.Operator.momentum(BOX)
G = aa.CPFunction.product(lambda x: np.exp(-(x**2) / 2), BOX)
KINK = abs(X - Y)


@pytest.mark.parametrize(
    "use", [lambda A: aa.expectation(G, A), lambda A: A @ G, lambda A: aa.matrix_elements([G], A)]
)
def test_each_use_of_a_rough_formula_warns_without_quoting_a_tolerance(use):
    with pytest.warns(aa.AccuracyWarning, match=r"separating f = abs\(x0 - x1\).*kink") as caught:
        use(KINK)
    assert len(caught) == 1 and "tol" not in str(caught[0].message)


def test_a_formula_that_is_nearly_smooth_does_not_warn():
    # The difference of two unit Gaussians has the absolute fifth moment 8 sqrt(2 / pi).
    mean = aa.expectation(G, abs(X - Y).map(lambda r: r**5))
    assert complex(mean) == pytest.approx(8 * (2 / np.pi) ** 0.5, rel=1e-7)


def test_a_solver_judges_the_separation_by_its_own_tolerance():
    H = (PX**2 + PY**2) / 2 + abs(X - Y) ** 3
    exact = 1 / 2 + 2 * (2 / np.pi) ** 0.5
    assert aa.HamiltonianSolver(H, tol=1e-4).energy(G) == pytest.approx(exact, rel=1e-4)
    with pytest.warns(aa.AccuracyWarning, match="tol=1e-08.*separating"):
        aa.HamiltonianSolver(H, tol=1e-8).energy(G)
