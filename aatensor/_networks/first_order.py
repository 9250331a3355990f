"""Sums over time in the interaction picture, which give the errors of splitting to first order.

There the kicks of a split step are a quadrature rule, for the integral over time of the coupling
times the wave. Its error is a sum of one train for each node, which is never formed. Its norm is
read by a few products of random functions, each relative to what it reads of the wave itself. So
the spread of those readings does not grow with the number of axes.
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
"""So many give a norm to about a quarter."""

_AT_ONCE = 2**22
"""Entries of the largest array for the times that are worked out together."""


def norm_of_sum(
    cores: Sequence[Tensor],
    blocks: Sequence[Block] | None,
    flows: Sequence[AxisFlow],
    times: Array,
    weights: Tensor,
) -> float:
    """Return about the norm of ``sum_k U(-t_k) W_k U(t_k) u``, over that of the train ``u``.

    ``U`` is the product of the `flows`, and ``W_k`` the operator with ``weights[k]`` on its
    channels. Without `blocks` it is ``sum_k weights[k] U(-t_k) u``, as for a source.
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
    """Return for each probe what it reads of that sum, over the size of what it reads of ``u``."""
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
        left = torch.einsum("kpar,kpaib->kpbri", left, rows).flatten(3) @ tall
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
