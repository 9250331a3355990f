"""Sums over time in the interaction picture, which give the errors of splitting to first order.

A split step alternates the exact flows of the single axes with *kicks* by the coupling between
them. To first order in the coupling, the kicks are a quadrature rule for the integral over time of
the coupling times the wave, in the interaction picture. In a fast mode a step and its two halves
can err alike, so the splitting integrator also compares that rule with Gauss's, by `norm_of_sum`.

The difference is a sum of one tensor train for each node, which is never formed. Its norm is read
from its overlaps with a few *probes*, which are products of random functions. Each overlap is taken
relative to that of the same probe with the wave itself, so that the scatter of these readings does
not grow with the number of axes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._inputs.arrays import TINY, Array, from_numpy
from .._linalg.products import matmul
from .._linalg.scaled import norm
from .operators import Block
from .sketches import phases
from .state import AxisFlow

_PROBES = 16
"""The number of probes. They give a norm to about a quarter of its size."""

_AT_ONCE = 2**22
"""The most entries in one array. It limits the number of times that are worked out together."""


def norm_of_sum(
    cores: Sequence[Tensor],
    blocks: Sequence[Block] | None,
    flows: Sequence[AxisFlow],
    times: Array,
    weights: Tensor,
) -> float:
    """Estimate the norm of ``sum_k U(-t_k) W_k U(t_k) u`` over that of ``u``, the train of `cores`.

    ``U`` is the product of the `flows`, and ``W_k`` is the operator train `blocks` with
    ``weights[k]`` on its first bond. Without `blocks` the sum is ``sum_k weights[k] U(-t_k) u``, as
    for a source.
    """
    channels = 1 if blocks is None else max(block.channels for block in blocks)
    each = _PROBES * channels * max(len(core) * core.shape[1] for core in cores)
    count = max(_AT_ONCE // each, 1)
    total = sum(
        _readings(cores, blocks, flows, times[k : k + count], weights[k : k + count])
        for k in range(0, len(times), count)
    )
    return math.exp(float(torch.as_tensor(total).abs().log().mean()))


def _readings(
    cores: Sequence[Tensor],
    blocks: Sequence[Block] | None,
    flows: Sequence[AxisFlow],
    times: Array,
    weights: Tensor,
) -> Tensor:
    """Return each probe's overlap with the sum in `norm_of_sum`, divided by the modulus of its
    overlap with ``u``."""
    wave = weights.new_ones(_PROBES, 1)
    left = weights[:, None, :, None].expand(-1, _PROBES, -1, 1)
    for j, (core, flow) in enumerate(zip(cores, flows, strict=True)):
        probes = from_numpy(phases(core.shape[1], j).T[:_PROBES], core.device)
        tall = core.flatten(0, 1)
        # The flows are symmetric, so they act on rows as they do on columns.
        rows = flow(probes.expand(len(times), -1, -1), 2, -times)
        rows = (
            rows[:, :, None, :, None]
            if blocks is None
            else flow(_through(rows, blocks[j]), 3, times)
        )
        halves = (left @ core.flatten(1)).view(*left.shape[:2], -1, core.shape[2])
        left = rows.flatten(2, 3).mT @ halves
        wave = (wave[:, :, None] * probes[:, None]).flatten(1) @ tall
        sizes = norm(wave, 1).clamp(min=TINY)[:, None]
        wave, left = wave / sizes, left / sizes[:, None]
    return left.sum(0).flatten()


def _through(rows: Tensor, block: Block) -> Tensor:
    """Return `rows` ``(k, p, size)`` times each matrix of a `block`, as ``(k, p, a, size, b)``."""
    if block.diagonal:
        return rows[:, :, None, :, None] * block.core
    matrix = block.core.permute(0, 2, 3, 1).flatten(0, 2)
    return matmul(matrix, rows.flatten(0, 1).T).T.reshape(
        *rows.shape[:2], len(block.core), -1, block.channels
    )
