"""A function's values on a grid as a `tntorch.Tensor`, for `SeparatedFunction.to_tntorch`."""

from collections.abc import Sequence

import tntorch
import torch
from torch import Tensor

from .._inputs.limits import check_size
from .._linalg.scaled import normalise
from .._linalg.sums import FINEST_SKETCH, SMALL_RANK, Mode, compress, total_rank
from .._linalg.train import LOSSLESS, Train, spread
from .discretise import summand
from .grids import grid_values
from .term import Term

PARTS = (None, "real", "imag", "abs2")


def grid_train(terms: Sequence[Term], axes: Sequence[Tensor]) -> Train:
    """Return the values on a grid as one train. A long sum is rounded, at no loss of accuracy."""
    values = [grid_values(term, axes) for term in terms]
    modes = [Mode(blocks, keep=False) for blocks in zip(*values, strict=True)]
    summands = [summand(term, [k] * len(axes)) for k, term in enumerate(terms)]
    train = compress(summands, modes, FINEST_SKETCH)[0]
    long = total_rank(summands) > SMALL_RANK and sum(s.count for s in summands) > 1
    return train.round(LOSSLESS)[0] if long else train


def to_tntorch(terms: Sequence[Term], axes: Sequence[Tensor], part: str | None) -> tntorch.Tensor:
    """Return a train with a core for each array in `axes`; a number there fixes its axis."""
    train = grid_train(terms, [x.reshape(-1) for x in axes])
    cores, exponent = [], train.exponent
    carry = train.cores[0].new_ones(1, 1)
    for core, x in zip(train.cores, axes, strict=True):
        core, shift = normalise(torch.tensordot(carry, core, 1))
        exponent += float(shift)
        carry = torch.eye(core.shape[2], dtype=core.dtype, device=core.device)
        if x.ndim:
            cores.append(core)
        else:
            carry = core[:, 0]
    cores[-1] = cores[-1] @ carry
    cores = spread(cores, exponent)
    if part == "abs2":
        size = sum(core.shape[1] * (core.shape[0] * core.shape[2]) ** 2 for core in cores)
        check_size(2 * size, "the train of |u|^2", "truncate the function first")
        cores = [
            torch.einsum("aib,cid->acibd", c, c.conj()).flatten(3).flatten(0, 1) for c in cores
        ]
    cores = cores if part is None else _real_train(cores, part == "imag")
    return tntorch.Tensor(cores, device=cores[0].device)


def _real_train(cores: Sequence[Tensor], imaginary: bool) -> list[Tensor]:
    """Return the real or the imaginary part of a train, as a real train of twice the rank.

    Each core ``a + ib`` is written as ``[[a, b], [-b, a]]``. The first row of the product of those
    holds both parts.
    """
    blocks = [
        torch.cat([torch.cat([c.real, c.imag], 2), torch.cat([-c.imag, c.real], 2)]) for c in cores
    ]
    blocks[0] = blocks[0][:1]
    blocks[-1] = blocks[-1][..., int(imaginary), None]
    return blocks
