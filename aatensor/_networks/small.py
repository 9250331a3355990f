"""The way into the compiled `loops`, for the small cores of a sweep on the CPU.

On a core of a few thousand entries, the calls to torch cost several times more than the arithmetic.
So TDVP, DMRG, the expansion of bonds and the residuals ask `loops_for` at each core, and work with
torch if it returns None. One sweep may mix both ways. The loops compute in complex128, which leaves
a real train real.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cache import remember
from .._compiled import Loops, loaded
from .._inputs.arrays import EPSILON, Array, to_numpy
from .operators import Block

MOST_ENTRIES = 8000
"""The most entries of a core for which the compiled loops are the quicker."""


def loops_for(core: Tensor) -> Loops | None:
    """Return the module `loops` if it is the way for this `core`, and otherwise None."""
    return loaded(f"{__package__}.loops") if core.is_cpu and core.numel() <= MOST_ENTRIES else None


def arrays(*tensors: Tensor) -> list[Array]:
    """Return matrices as the loops take them."""
    return [np.ascontiguousarray(to_numpy(tensor), complex) for tensor in tensors]


def tensors(found: tuple[Array, ...], like: Tensor) -> list[Tensor]:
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
