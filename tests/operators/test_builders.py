import numpy as np
import pytest
from references import error

import aatensor as aa

N = 7
BOX = aa.BoxDomain.cube(N, -1, 2)
DISTANCE = abs(np.subtract.outer(np.arange(N), np.arange(N)))
RANDOM = np.triu(np.random.default_rng(0).normal(size=(N, N)), 1)


@pytest.mark.parametrize("single", [None, np.cos, [np.cos] + [None] * (N - 1)])
@pytest.mark.parametrize(
    ("pairs", "matrix"),
    [
        (0.2, 0.2 * (DISTANCE == 1)),
        (0.5**DISTANCE, 0.5**DISTANCE),
        (RANDOM, RANDOM),
        ({(4, 1): 2j}, 2j * np.outer(np.eye(N)[1], np.eye(N)[4])),
    ],
)
def test_a_sum_of_terms_has_its_values_and_the_least_ranks(single, pairs, matrix):
    V, x = (
        aa.sum_of_terms(BOX, single, pairs, np.sin),
        np.random.default_rng(1).uniform(-1, 2, (30, N)),
    )
    singles = 0 if single is None else np.cos(x[:, : N if callable(single) else 1]).sum(1)
    assert error(V(x), singles + ((np.sin(x) @ np.triu(matrix, 1)) * np.sin(x)).sum(1)) < 1e-13
    assert V.ranks == V.truncate(eps=1e-12).ranks


def test_an_absorbing_layer_is_zero_inside():
    W = aa.absorbing_layer(aa.BoxDomain.cube(2, -5, 5), 2, [16, 0])
    assert W([[2.9, 4.9], [4, 0], [-5, 0]]).tolist() == pytest.approx([0, -1j, -16j])
