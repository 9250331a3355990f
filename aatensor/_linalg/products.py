"""Matrix products and triangular factors for the cases that torch does not do well by itself.

These are real matrices times complex ones, small or banded matrices, a different matrix for each
row, and the ``R`` of a tall matrix. The sweeps over tensor trains and the evaluation of bases use
them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import EPSILON, has_derivative, may_underflow, to_numpy
from .qr import qr
from .scaled import norm

_COPY_COSTS_MORE = 2048
"""If a matrix that multiplies a batch has more entries than this, the copy by which torch folds the
batch into one product costs more than the product."""

_GATHERED = 8192
"""`grouped_matmul` copies a block for each row if that copies at most this number of entries for
each group of rows. Up to that size, copying is quicker than a loop over the groups."""

_BAND_ROWS = 16
"""The number of rows of a banded matrix that are applied together."""

_CHOLESKY_WORK, _CHOLESKY_SHAPE = 4e5, 4
"""Cholesky beats QR if ``rows * columns^2`` exceeds `_CHOLESKY_WORK`, and the matrix is at least
`_CHOLESKY_SHAPE` times taller than wide."""

_MOST_CONDITION = 400
"""The largest squared condition number for which Cholesky is used. Rounding errors grow by this
factor, which costs between two and three digits."""

_NO_PIVOT, _DEPENDENT = 1e-6, 8 * EPSILON
"""A normalised column whose Cholesky pivot is below `_NO_PIVOT` may be a combination of the columns
before it. It counts as one if its remainder is below the share `_DEPENDENT` of its norm, which QR
could not tell from zero either."""

SMALL = 8192
"""For operands with at most this number of entries, NumPy multiplies on the CPU up to twice as fast
as torch."""

SAFE_RANGE = 1e100
"""Numbers within this factor of 1 can be squared and summed without leaving a double's range."""

_TRIAL_SIZE, _TRIAL_BIT = 64, 2.0**-16
"""The trial product of `has_single_precision`: a size of matrix that is large enough for torch to
lower its precision, and a binary digit that float32 holds but bfloat16 and TF32 do not."""


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for a complex `right`. A real `left` costs half."""
    if left.is_complex():
        return left @ right
    parts = torch.view_as_real(right.resolve_conj()).flatten(-2)
    if left.ndim == 2 and parts.ndim == 3 and left.numel() > _COPY_COSTS_MORE:
        # Otherwise torch folds the batch into one product, by a copy that costs more than it.
        left = left.expand(len(parts), -1, -1)
    return torch.view_as_complex((left @ parts).unflatten(-1, (-1, 2)))


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right`` for tensors without gradients, by NumPy where that is quicker.

    NumPy is quicker for `SMALL` matrices, and up to five times quicker if `right` is a vector of
    any length.
    """
    if left.is_cpu and (right.ndim == 1 or max(left.numel(), right.numel()) <= SMALL):
        return torch.from_numpy(to_numpy(left) @ to_numpy(right))
    return left @ right


def multiplier(matrix: Tensor | None) -> Callable[[Tensor], Tensor]:
    """Return a function that applies `matrix` to the middle index of complex cores ``(r, m, r')``.

    None stands for the identity. The matrix that maps a basis of localised functions to orthonormal
    coordinates is banded, and then only its band is used.
    """
    if matrix is None:
        return lambda core: core
    if min(matrix.shape) < 4 * _BAND_ROWS or matrix.requires_grad or matrix.is_complex():
        return partial(matmul, matrix)
    blocks = []
    for rows in matrix.split(_BAND_ROWS):
        used = rows.any(0).nonzero()[:, 0].tolist() or [0]
        columns = slice(used[0], used[-1] + 1)
        blocks.append((rows[:, columns].contiguous(), columns))
    if 2 * sum(block.numel() for block, _ in blocks) > matrix.numel():
        return partial(matmul, matrix)

    @may_underflow
    def by_bands(core: Tensor) -> Tensor:
        parts = torch.view_as_real(core.resolve_conj()).flatten(2)
        if core.is_cpu and not has_derivative(core):
            # NumPy can write each band into its place, which saves a pass.
            total = np.empty((len(core), len(matrix), parts.shape[2]))
            for k, (block, columns) in enumerate(blocks):
                place = total[:, k * _BAND_ROWS : (k + 1) * _BAND_ROWS]
                np.matmul(block.numpy(), parts.numpy()[:, columns], out=place)
            return torch.from_numpy(total.view(complex))
        rows = [block.expand(len(core), -1, -1) @ parts[:, columns] for block, columns in blocks]
        return torch.view_as_complex(torch.cat(rows, 1).unflatten(2, (-1, 2)))

    return by_bands


def grouped_matmul(index: Tensor, rows: Tensor, blocks: Tensor) -> Tensor:
    """``out[p] = rows[p] @ blocks[index[p]]``, without a copy of a large block for each row."""
    if len(blocks) == 1:
        return matmul(rows, blocks[0])
    if len(index) * blocks[0].numel() <= _GATHERED * min(len(blocks), len(index)) or not len(index):
        return matmul(rows[:, None], blocks[index])[:, 0]
    if bool((index[1:] >= index[:-1]).all()):
        groups, counts = index.unique_consecutive(return_counts=True)
        pieces = zip(groups.tolist(), rows.split(counts.tolist()), strict=True)
        return torch.cat([matmul(piece, blocks[group]) for group, piece in pieces])
    ordered, order = index.sort(stable=True)
    return grouped_matmul(ordered, rows[order], blocks).index_select(0, order.argsort())


def triangular(matrix: Tensor) -> Tensor:
    """Return a detached ``R`` with ``|R v| = |matrix v|`` for every ``v``, even where that is tiny.

    For a tall matrix this is the triangular factor of its QR decomposition. Any other matrix is
    returned as it is.
    """
    matrix = matrix.detach()
    rows, columns = matrix.shape
    if rows <= columns:
        return matrix
    if rows * columns**2 > _CHOLESKY_WORK and rows >= _CHOLESKY_SHAPE * columns:
        found = _by_cholesky(matrix)
        if found is not None:
            return found
    return qr(matrix, mode="r").R


def _by_cholesky(matrix: Tensor) -> Tensor | None:
    """Return ``R`` from the Cholesky factor of the Gram matrix, or None if that would lose digits.

    This is several times faster than QR. It is as accurate if the first columns are far from
    dependent, and any others are combinations of the first to the last digits. Such dependent
    columns add no rows to ``R``.
    """
    gram = matrix.mH @ matrix
    sizes = gram.diagonal().real.sqrt()
    if not (sizes.min() > 1 / SAFE_RANGE and sizes.max() < SAFE_RANGE):
        return None
    unit = gram / sizes / sizes[:, None]
    factor, failed = torch.linalg.cholesky_ex(unit, upper=True)
    pivots = factor.diagonal().real.tolist()[: int(failed) - 1 if failed else None]
    rank = next((k for k, pivot in enumerate(pivots) if pivot < _NO_PIVOT), len(pivots))
    if failed:
        factor, failed = torch.linalg.cholesky_ex(unit[:rank, :rank], upper=True)
    factor, eye = factor[:rank, :rank], torch.eye(rank, dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.solve_triangular(factor, eye, upper=True)
    # Cholesky loses the square of the condition number.
    if failed or not (inverse * inverse.conj()).real.sum() < _MOST_CONDITION + 2 * rank:
        return None
    factor, inverse = factor * sizes[:rank], inverse / sizes[:rank, None]
    if rank == len(sizes):
        return factor
    first, others, above = matrix[:, :rank], matrix[:, rank:], inverse.mH @ gram[:rank, rank:]
    if (norm(above, 0) / sizes[rank:]).min() < 1 - _NO_PIVOT**2:
        return None
    rest = torch.addmm(others, first, inverse @ above, alpha=-1)
    correction = inverse.mH @ (first.mH @ rest)
    left_over = (rest.mH @ rest).diagonal().real - norm(correction, 0) ** 2
    if (left_over > (_DEPENDENT * sizes[rank:]) ** 2).any():
        return None
    return torch.cat([factor, above + correction], 1)


def tangent(values: Tensor) -> Tensor:
    """Return zeros that have the gradient of `values`, to be added to a detached result."""
    return values - values.detach()


def has_single_precision(device: torch.device) -> bool:
    """Whether a product of float32 matrices has all the digits of float32 here and now.

    Autocast, and torch's settings for the precision of such products, can round the factors to
    bfloat16 or TF32. A product is tried, because those settings differ between devices and
    between releases of torch.
    """
    ones = torch.ones(_TRIAL_SIZE, _TRIAL_SIZE, dtype=torch.float32, device=device)
    # Every partial sum of this product is a float32 number, so it comes out exactly.
    return float(((ones + _TRIAL_BIT) @ ones)[0, 0]) == _TRIAL_SIZE * (1 + _TRIAL_BIT)
