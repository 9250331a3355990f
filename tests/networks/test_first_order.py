"""The norm of a sum in the interaction picture, which a few probes read."""

import numpy as np
import pytest
import torch

from aatensor._networks.first_order import norm_of_sum
from aatensor._networks.operators import Block

SIZE, TIMES, WEIGHTS = 5, np.array([0.1, 0.45, 0.8]), np.array([1, -2, 1 + 0j])
ENERGIES = np.arange(SIZE) ** 2.0


def flow(values, dim, spans):
    shape = [1] * values.ndim
    shape[0], shape[dim] = len(spans), SIZE
    return values * torch.tensor(np.exp(-1j * np.outer(spans, ENERGIES))).view(shape)


def read(vectors, matrices):
    cores = [torch.tensor(v)[None, :, None] for v in vectors]
    blocks = matrices and [Block(torch.tensor(m)[None, ..., None]) for m in matrices]
    return norm_of_sum(cores, blocks, [flow] * len(cores), TIMES, torch.tensor(WEIGHTS)[:, None])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("spectators", [0, 300])
def test_it_is_right_to_a_factor_of_two_however_many_axes_look_on(seed, spectators):
    rng = np.random.default_rng(seed)
    vectors = list(rng.normal(size=(2 + spectators, SIZE, 2)) @ [1, 1j])
    matrices = list(rng.normal(size=(2, SIZE, SIZE)))
    u, W, energies = np.kron(*vectors[:2]), np.kron(*matrices), np.add.outer(ENERGIES, ENERGIES)
    turns = np.exp(-1j * np.outer(TIMES, energies))
    exact = np.linalg.norm(WEIGHTS @ (turns.conj() * ((turns * u) @ W.T))) / np.linalg.norm(u)
    assert 0.5 < read(vectors, matrices + [np.eye(SIZE)] * spectators) / exact < 2


def test_for_a_source_in_one_mode_it_is_exact():
    modes = [1, 3, 2]
    energy = ENERGIES[modes].sum()
    found = read([3j * np.eye(SIZE)[k] for k in modes], None)
    assert found == pytest.approx(abs(WEIGHTS @ np.exp(1j * energy * TIMES)), rel=1e-12)
