"""Values of a term on a product grid, for ``u.on_grid`` and for the frames of an `Evolution`.

The axes are split into a left and a right *half* with about equally many grid points. Each half is
contracted by itself, and one matrix product over the bond between them gives all values. In shapes,
``Q`` counts a term's time nodes, ``P`` its trains, ``m`` the functions of a basis, and ``r`` is a
bond dimension. The nodes are either summed, as in the solution for a source, or kept apart as the
times of a series; the values at one time are a *frame*.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._bases.base import basis_values
from .._inputs.arrays import has_derivative, zeros
from .._linalg.scaled import MOST_BITS, Scaled, scale
from .evaluate import prepared
from .term import Term

_MOST_HELD = 2**23
"""The most complex numbers in a half, for the time nodes that are done together: 128 MB."""

_PLAIN_BITS, _LEFT_UNSCALED = 800, 40
"""Two limits on exponents of 2. A scale up to the first can be applied to one factor, with no risk
to the product. Rows whose size is within the second of 1 are not worth a pass to rescale them."""

_LARGE_FRAME, _LARGE_ARRAY = 2**18, 2**21
"""The numbers of values in a frame from which rows that are zero are skipped, since writing them is
then most of the cost. The first holds if the caller supplies an array of zeros. A new array of
zeros is free only from the second size on, where it gets memory pages of its own."""


def grid_values(term: Term, axes: Sequence[Tensor], each_node: bool = False) -> list[Tensor]:
    """Return for each axis ``j`` the values ``(len(axes[j]), Q, m)`` of its basis at its points."""
    if not (each_node or any(x.requires_grad for x in axes)):
        ranges = [(float(x.min()), float(x.max())) for x in axes]
        term = prepared(term, ranges, [len(x) for x in axes])
    by_length: dict[int, list[int]] = defaultdict(list)
    for axis, x in enumerate(axes):
        by_length[len(x)].append(axis)
    values: dict[int, Tensor] = {}
    for group in by_length.values():
        found = basis_values([term.bases[a] for a in group], torch.stack([axes[a] for a in group]))
        values.update(zip(group, found, strict=True))
    return [values[axis] for axis in range(len(axes))]


def _middle(axes: Sequence[Tensor]) -> tuple[int, float]:
    """Return the first axis of the right half, and the number of points in the larger half."""
    lengths = np.cumsum([0.0] + [math.log(len(x)) for x in axes])
    middle = int(abs(2 * lengths - lengths[-1]).argmin())
    return middle, math.exp(max(lengths[middle], lengths[-1] - lengths[middle]))


def nodes_at_once(term: Term, axes: Sequence[Tensor]) -> int:
    rank = max(core.shape[3] for core in term.cores)
    return max(1, int(_MOST_HELD / (_middle(axes)[1] * term.trains * rank**2)))


def on_grid(term: Term, axes: Sequence[Tensor]) -> Tensor:
    """Return the values, summed over the time nodes, as a matrix (left points, right points)."""
    values, middle, step = grid_values(term, axes), _middle(axes)[0], nodes_at_once(term, axes)
    total = None
    for start in range(0, term.nodes, step):
        nodes = slice(start, start + step)
        blocks = [v[:, nodes] if v.shape[1] > 1 else v for v in values]
        weights = Scaled(term.weights[nodes], term.weights.real.new_zeros(()))
        product = _product(term, blocks, middle, weights, 1, None)[0]
        total = product if total is None else total + product
    assert total is not None
    return total


def on_grid_at_each_node(
    term: Term, axes: Sequence[Tensor], factor: Scaled, out: Tensor | None
) -> Tensor:
    """Return the values ``(Q, points)`` at each time node, times `factor`.

    If `out` is given, it must hold zeros, and the values are written into it.
    """
    weights = Scaled(term.weights * factor.mantissa, factor.exponent)
    values = grid_values(term, axes, each_node=True)
    return _product(term, values, _middle(axes)[0], weights, term.nodes, out).flatten(1)


def _product(
    term: Term,
    values: Sequence[Tensor],
    middle: int,
    weights: Scaled,
    sums: int,
    out: Tensor | None,
) -> Tensor:
    """Return the product of the two halves, ``(sums, left points, right points)``.

    `sums` is 1 to add up the time nodes, or their number to keep them apart.
    """
    cores, shape = term.cores, (len(weights.mantissa), term.trains)
    left = _half(values[:middle], cores[:middle], term.weights)
    flipped = [core.transpose(1, 3) for core in cores[middle:]]
    right = _half(values[middle:][::-1], flipped[::-1], term.weights, reverse=True)
    exponent = left.exponent + right.exponent + term.exponent + weights.exponent.reshape(-1, 1)
    void = left.void | right.void
    units, exponent, void = (
        part.expand(shape).reshape(sums, -1) for part in (weights.mantissa[:, None], exponent, void)
    )
    unit, top = Scaled(units, exponent).aligned(1, void)
    a = (left.rows * unit.reshape(*shape, 1, 1)).unflatten(0, (sums, -1))
    b = right.rows.expand(*shape, -1, -1).unflatten(0, (sums, -1))
    a, b = a.permute(0, 3, 1, 2, 4).flatten(2), b.transpose(3, 4).flatten(1, 3)
    if float(top.abs().max()) >= _PLAIN_BITS:
        total = Scaled(a @ b, top[..., None]).value()
        return total if out is None else out.view(total.shape).copy_(total)
    a = scale(a, top.exp2()[..., None])
    return _multiplied(a, b, None if out is None else out.view(sums, a.shape[1], b.shape[2]))


def _multiplied(a: Tensor, b: Tensor, out: Tensor | None) -> Tensor:
    """Return the batch of matrix products ``a @ b``; in `out`, which must hold zeros, if given."""
    multiply = torch.mul if b.shape[1] == 1 else torch.matmul
    least = _LARGE_ARRAY if out is None else _LARGE_FRAME
    if a.shape[1] * b.shape[2] < least or has_derivative(a) or has_derivative(b):
        return multiply(a, b, out=out)
    out = zeros((len(a), a.shape[1], b.shape[2]), a.device) if out is None else out
    for left, right, frame in zip(a, b, out, strict=True):
        if lit := left.any(1).nonzero()[:, 0].tolist():
            rows = slice(lit[0], lit[-1] + 1)
            multiply(left[rows], right, out=frame[rows])
    return out


class _Half(NamedTuple):
    """The contraction of the cores of one half, at all the grid points of that half."""

    rows: Tensor
    """The mantissas ``(Q, P, points, r)``, where ``r`` is the bond between the halves."""
    exponent: Tensor
    """The power of 2, ``(Q, P)``, that multiplies `rows`."""
    void: Tensor
    """Whether the rows of each node and train, ``(Q, P)``, are all zero."""


def _half(
    values: Sequence[Tensor], cores: Sequence[Tensor], like: Tensor, reverse: bool = False
) -> _Half:
    rows = like.new_ones(1, 1, 1, 1)
    exponent, sizes = like.real.new_zeros(1, 1), like.real.new_ones(1, 1)
    for k, (block, core) in enumerate(zip(values, cores, strict=True)):
        if core[0].numel() == 1:
            step = (block[..., 0].T[:, None] * core.reshape(-1, 1))[:, :, None, :, None]
        else:
            step = torch.einsum("xqi,paib->qpaxb", block, core)
        if k:
            step = (rows @ step.flatten(3)).unflatten(3, step.shape[3:])
        rows = (step.transpose(2, 3) if reverse else step).flatten(2, 3).contiguous()
        low, high = torch.aminmax(torch.view_as_real(rows.detach()).flatten(2), dim=2)
        sizes = torch.maximum(-low, high)
        shift = torch.frexp(sizes).exponent.to(sizes.dtype).clamp(-MOST_BITS, MOST_BITS)
        if float(shift.abs().max()) > _LEFT_UNSCALED:
            rows, exponent = scale(rows, (-shift).exp2()[..., None, None]), exponent + shift
    return _Half(rows, exponent, sizes == 0)
