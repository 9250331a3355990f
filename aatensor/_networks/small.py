"""The way into the compiled `loops`, for the small cores of a sweep on the CPU.

On a core of a few thousand entries, the calls to torch cost several times more than the arithmetic.
So TDVP, the expansion of bonds and the residuals ask `loops_for` before each sweep, and DMRG at
each core. They work with torch if it returns None. The loops compute in complex128, which leaves a
real train real.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cache import remember
from .._compiled import Loops, loaded
from .._inputs.arrays import EPSILON, Array, to_numpy
from .operators import Block

MOST_ENTRIES = 3000
"""The compiled loops are the quicker if the cores have at most this number of entries on
average."""


def loops_for(cores: Sequence[Tensor]) -> Loops | None:
    """Return the module `loops` if it is the way for these `cores`, and otherwise None."""
    are_small = sum(map(Tensor.numel, cores)) <= MOST_ENTRIES * len(cores)
    return loaded(f"{__package__}.loops") if cores[0].is_cpu and are_small else None


def arrays(*tensors: Tensor) -> list[Array]:
    """Return matrices as the loops take them."""
    return [np.ascontiguousarray(to_numpy(tensor), complex) for tensor in tensors]


def packed(parts: Sequence[Tensor]) -> tuple[Array, Array]:
    """Return tensors as a `loops.Packed`. The last dimension of each gives the columns."""
    own = list(map(to_numpy, parts))
    shapes = np.array([(x.size // x.shape[-1], x.shape[-1]) for x in own], np.int64)
    return np.concatenate(own, None, dtype=complex), shapes


def cores(found: Sequence[Array], like: Sequence[Tensor]) -> list[Tensor]:
    """Return the matrices that a loop has made of the cores `like` as cores again."""
    pairs = zip(found, like, strict=True)
    return tensors([x.reshape(-1, old.shape[1], x.shape[1]) for x, old in pairs], like[0])


def tensors(found: Sequence[Array], like: Tensor) -> list[Tensor]:
    """Return the results of a loop as tensors with the dtype of `like`."""
    if like.dtype == torch.complex128:
        return list(map(torch.from_numpy, found))
    return [
        torch.from_numpy(x if like.is_complex() else x.real.copy()).to(like.dtype) for x in found
    ]


def sparse(block: Block) -> tuple[Any, ...]:
    """Return a `block` as a `loops.Sparse`. An entry that is a rounding error beside the two
    diagonal entries of its row and column is left out."""

    def make() -> tuple[Any, ...]:
        core = to_numpy(block.core).astype(complex)
        if block.diagonal:
            a, i, b = np.nonzero(core)
            k, values = i, core[a, i, b]
        else:
            noise = np.zeros(1)
            if core.shape[1] == core.shape[2]:
                sizes = abs(core.diagonal(axis1=1, axis2=2)).transpose(0, 2, 1)
                noise = 8 * EPSILON * np.minimum(sizes[:, :, None], sizes[:, None])
            a, i, k, b = places = np.nonzero(abs(core) > noise)
            values = core[places]
        columns, inner = core.shape[-2], block.inner
        parts = np.concatenate([values.real, values.imag])
        rows = np.tile(i * block.channels + b, 2)
        order = np.flatnonzero(parts)[np.argsort(rows[parts != 0], kind="stable")]
        starts = np.searchsorted(rows[order], np.arange(block.rows * block.channels + 1))
        where = np.concatenate([a * columns + k, inner + a * columns + k])
        sizes_ = len(core), block.rows, columns, bool(values.imag.any())
        return starts.astype(np.int64), where[order].astype(np.int64), parts[order], *sizes_

    return remember(block, "sparse", make)


def operator(blocks: Sequence[Block]) -> tuple[Array, ...]:
    """Return the cores of an operator as a `loops.Blocks`."""

    def make() -> tuple[Array, ...]:
        own = list(map(sparse, blocks))
        table = np.array(
            [(len(starts), len(places), *rest) for starts, places, _, *rest in own], np.int64
        )
        return *(np.concatenate([block[k] for block in own]) for k in range(3)), table

    # The key leaves out the holder, which would otherwise refer to itself and be freed late.
    return remember(blocks[0], ("packed", len(blocks)), make, tuple(blocks[1:]))
