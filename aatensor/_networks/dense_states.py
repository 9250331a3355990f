"""The lowest states of an operator train (MPO) as dense arrays, where ranks would save nothing.

The eigensolver calls `relaxed_dense` in place of DMRG. It takes and returns tensor trains in the
same form, but solves for the whole arrays at once by Davidson's method.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from .._linalg.threads import largest_product, threads_for
from .._linalg.train import LOSSLESS, decompose, spread
from .davidson import lowest_pairs
from .dense import by_cores
from .dmrg import Goal, Relaxed, weighted
from .krylov import Apply
from .operators import Block
from .sweeps import left_orthonormal

_STIFF = 1e5
"""A basis function is stiff if its diagonal entry lies above the least by this multiple of the
spacing of the levels. Scaling it changes its share of a state, which is tiny, by about the inverse
of this."""


def _joined(cores: Sequence[Tensor]) -> Tensor:
    return reduce(lambda a, b: torch.tensordot(a, b, 1), cores)[0]


def relaxed_dense(
    blocks: Sequence[Block], start: Sequence[Tensor], goal: Goal, extra: Apply | None, search: bool
) -> Relaxed:
    """Find the lowest states of the operator `blocks` plus an `extra` term, if one is given.

    `start`, `goal` and the result are as in `dmrg.relaxed`. `extra` acts on a stack of dense
    states. With `search`, a descent from a random vector also looks for states that have been
    skipped.
    """
    guesses, product = _joined(start).movedim(-1, 0), by_cores(blocks, blocks[0].core.new_ones(1))
    diagonals = [block.core.diagonal(dim1=1, dim2=2).transpose(1, 2) for block in blocks]
    diagonal, shape = _joined(diagonals).real.reshape(-1), guesses.shape[1:]

    # Rounding errors follow the largest entry, so stiff rows and columns are scaled down.
    least = float(diagonal.min())
    scales = ((diagonal - least) / (_STIFF * goal.spacing)).clamp(min=1).rsqrt()

    def apply(rows: Tensor) -> Tensor:
        rows = rows * scales
        images = torch.stack(list(map(product, rows))) - least * rows
        if extra is not None:
            images = images + extra(rows.view(-1, *shape)).flatten(1)
        return images * scales

    aim = goal.aim(goal.eps / 4, search)
    with threads_for(largest_product([guesses])):
        found = lowest_pairs(
            apply, (diagonal - least) * scales**2, guesses.flatten(1) / scales, aim
        )
    found = found._replace(
        vectors=found.vectors * scales, energies=[e + least for e in found.energies]
    )
    train = decompose(weighted(found.vectors, goal.wanted, goal.eps).reshape(*shape, -1), LOSSLESS)[
        0
    ]
    *cores, index = left_orthonormal(spread(train.cores, train.exponent))
    cores[-1] = cores[-1] @ index[..., 0]
    errors = math.hypot(*found.errors)
    return Relaxed(
        cores, found.energies, found.gap, 0.0, errors, False, [0.0] * len(blocks), found.is_complete
    )
