import math

import numpy as np
import pytest
from references import error
from scipy.special import factorial2

import aatensor as aa

LINE = aa.BoxDomain(-8, 8)
(X,), (P,) = aa.Operator.position(LINE), aa.Operator.momentum(LINE)


def positions(n):
    return aa.Operator.position(aa.BoxDomain.cube(n, -1, 1))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: X**10**9, "too high"),
        (lambda: P**10**9, "too high"),
        (lambda: (X + P) ** 1000, "too high"),
        (lambda: (X**300) ** 300, "too high"),
        (lambda: (X + P) ** 30, "too many terms"),
        (lambda: sum(positions(100)) ** 50, "too many terms"),
        (lambda: sum(positions(10)) ** 50, "too many terms"),
        (lambda: math.prod([X + P] * 1000), "too many terms"),
        (lambda: X**1000, "range of double"),
        (lambda: aa.Operator.levels([[0, 2], [1, 0]]) ** 10**9, "range of double"),
        (lambda: (1 - sum(x * x for x in positions(2))) ** 30, "cancel"),
    ],
)
def test_an_absurd_power_is_refused_with_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_matrix_takes_any_power_that_stays_in_range():
    shift = aa.Operator.levels(np.roll(np.eye(3), 1, 0))
    assert repr(shift ** (3 * 10**9 + 1)) == repr(shift)


@pytest.mark.parametrize(
    ("formula", "low", "high"),
    [
        (lambda x, y: (x + y) ** 200, -8, 8),
        (lambda x, y: (x + y) ** 40, 10.1, 12.3),
        (lambda x, y: (x - y) ** 30, 10.1, 12.3),
        (lambda x, y: (x - y) ** 30, 0, 10),
        (lambda x, y: ((x - y) ** 2) ** 6, 10.1, 12.3),
        (lambda x, y: math.prod([x - y] * 30), 10.1, 12.3),
        (lambda x, y: math.prod([x - 11] * 12) + y / 9, 10.1, 12.3),
        (lambda x, y: (np.log(x) - np.log(y)) ** 12, 10.1, 12.3),
        (lambda x, y: (x / 1e-9) ** 40 + (y / 1e-9) ** 40, -1e-9, 1e-9),
        (lambda x, y: (x / 1e3) ** 120 + y / 1e3, -1e3, 1e3),
    ],
)
def test_a_high_power_has_the_right_values(formula, low, high):
    box = aa.BoxDomain.cube(2, low, high)
    points = np.random.default_rng(0).uniform(low, high, (200, 2))
    values = formula(*aa.Operator.position(box)) @ aa.CPFunction.product(1, box)
    assert error(values(points), formula(*points.T)) < 1e-11


@pytest.mark.parametrize("centre", [0, 100.3])
@pytest.mark.parametrize("n", [20, 30])
def test_a_high_moment_of_a_gaussian(centre, n):
    box = aa.BoxDomain.cube(2, centre - 10, centre + 10)
    x, y = aa.Operator.position(box)
    g = aa.CPFunction.product(lambda x: np.exp(-((x - centre) ** 2) / 2), box)
    assert complex(aa.expectation(g, (x - y) ** n)) == pytest.approx(factorial2(n - 1), rel=1e-9)


def test_a_power_with_a_momentum_is_centred_too():
    box = aa.BoxDomain(992, 1008)
    (x,), (p,) = aa.Operator.position(box), aa.Operator.momentum(box)
    g = aa.CPFunction.product(lambda x: np.exp(-((x - 1000) ** 2) / 2), box)
    assert complex(aa.expectation(g, (x - 1000 + p) ** 6)) == pytest.approx(15, rel=1e-8)
