"""A train that follows the changes of another, against dense projections."""

from functools import reduce

import numpy as np
import pytest
import torch

from aatensor._linalg.train import Train, block_sum
from aatensor._networks.sweeps import left_orthonormal
from aatensor._networks.tangent_space import following

SIZES = 3, 4, 4, 3


def dense(cores):
    return reduce(lambda a, b: torch.tensordot(a, b, 1), cores).flatten()


def drawn(rng, rank):
    ranks = 1, rank, rank, rank, 1
    shapes = zip(ranks[:-1], SIZES, ranks[1:], strict=True)
    return [torch.tensor(rng.normal(size=(*shape, 2)) @ [1, 1j]) for shape in shapes]


def change_of(cores, direction):
    """The derivative of `cores`, as they follow their own train plus a multiple of `direction`."""

    def moved(size):
        other = block_sum([cores, [size * direction[0], *direction[1:]]])
        return dense(following(cores, other))

    zero = torch.zeros((), dtype=torch.float64)
    value, change = torch.autograd.functional.jvp(moved, zero, zero + 1)
    assert torch.equal(value, dense(cores))
    return change


@pytest.mark.parametrize("spare", [False, True])
def test_the_change_is_projected_on_the_tangent_space(spare):
    """A `spare` direction of a bond has no weight, and must not be divided by."""
    rng = np.random.default_rng(0)
    cores, direction = left_orthonormal(drawn(rng, 2)), drawn(rng, 3)
    if spare:
        cores[-1][1] = 0
    columns = [
        dense([*cores[:j], unit.view(core.shape), *cores[j + 1 :]])
        for j, core in enumerate(cores)
        for unit in torch.eye(core.numel(), dtype=core.dtype)
    ]
    jacobian = torch.stack(columns, 1)
    expected = jacobian @ torch.linalg.pinv(jacobian, rtol=1e-10) @ dense(direction)
    assert (change_of(cores, direction) - expected).norm() < 1e-12 * expected.norm()


@pytest.mark.parametrize("weight", [1e-3, 1e-7, 1e-11])
def test_a_weak_part_can_change_at_full_size(weight):
    rng = np.random.default_rng(1)
    strong, weak = drawn(rng, 1), drawn(rng, 1)
    both = block_sum([strong, [weight * weak[0], *weak[1:]]])
    cores = left_orthonormal(Train.plain(both).round(0.0)[0].cores)
    direction = [weak[0], drawn(rng, 1)[1], *weak[2:]]
    expected = dense(direction)
    # The weak part itself is known only to the rounding errors of the strong one.
    assert (change_of(cores, direction) - expected).norm() < 1e-14 / weight * expected.norm()
