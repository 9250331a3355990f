"""`sum_of_products`, against the plain sum and the ranks of dense unfoldings."""

from functools import reduce

import numpy as np
import pytest
import torch
from references import error

import aatensor as aa

B = aa.BoxDomain
FACTORS = [np.positive, np.square, np.cos, lambda x: np.exp(1j * x), lambda x: 1 + x * x]


def random_terms(rng, n, count, order):
    """The last factor depends on the second and the constant."""
    return [
        (
            complex(*rng.normal(size=2)),
            {
                int(j): FACTORS[rng.integers(5)]
                for j in rng.choice(n, rng.integers(order + 1), False)
            },
        )
        for _ in range(count)
    ]


@pytest.mark.parametrize("seed", range(12))
def test_values_and_least_ranks(seed):
    rng, x = np.random.default_rng(seed), np.linspace(-1, 2, 6)
    n = 1 + seed % 6
    terms = random_terms(rng, n, rng.integers(1, 60), min(n, 3))
    dense = sum(
        c * reduce(np.multiply.outer, [f.get(j, np.ones_like)(x) for j in range(n)])
        for c, f in terms
    )
    V = aa.sum_of_products(B.cube(n, -1, 2), terms)
    assert error(V.on_grid([x] * n), dense) < 1e-13
    assert V.ranks == [np.linalg.matrix_rank(dense.reshape(6**j, -1)) for j in range(n + 1)]


def test_a_fresh_callable_for_each_factor_and_terms_of_very_different_sizes():
    n, x = 40, np.random.default_rng(0).uniform(-1, 1, (20, 40))
    terms = [(1e-9, {j: lambda q: q, j + 1: lambda q: q}) for j in range(n - 1)]
    V = aa.sum_of_products(B.cube(n, -1, 1), iter([*terms, (1e9, {0: lambda q: q * (q > 0)})]))
    x[:, 0] = -abs(x[:, 0])
    assert max(V.ranks) == 3 and error(V(x), 1e-9 * (x[:, 1:] * x[:, :-1]).sum(1)) < 1e-12


def test_terms_that_cancel_and_no_terms():
    box, pair = B.cube(3, 0, 1), {0: np.sin, -1: np.cos}
    assert aa.sum_of_products(box, [(1, pair), (2, {}), (-1, pair)]).ranks == [1, 1, 1, 1]
    assert not aa.sum_of_products(box, []).norm()


def test_a_gradient_in_a_factor():
    a = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    terms = [(2, {0: lambda x: torch.sin(a * x), 2: torch.exp}), (1, {1: torch.square})]
    aa.sum_of_products(B.cube(3, 0, 1), terms)([0.5, 0.1, 0.2]).real.backward()
    assert float(a.grad) == pytest.approx(np.cos(0.15) * np.exp(0.2))


@pytest.mark.parametrize(
    ("term", "kind", "message"),
    [
        ((1, {3: np.sin}), ValueError, r"terms\[1\], axis.*out of range"),
        ((1, {2: np.sin, -1: np.sin}), ValueError, r"terms\[1\] names an axis twice"),
        ((np.nan, {}), ValueError, r"coefficient of terms\[1\]"),
        ((1, [np.sin]), TypeError, r"terms\[1\] must be a pair"),
        ((1, {0: [1, 2]}), TypeError, r"terms\[1\] on axis 0"),
    ],
)
def test_a_bad_term_is_named(term, kind, message):
    with pytest.raises(kind, match=message):
        aa.sum_of_products(B.cube(3, 0, 1), [(1, {}), term])
