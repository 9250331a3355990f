"""Subspace expansion: widen the bonds of a train by the directions that an operator will need.

One-site TDVP (the projector splitting of Lubich, Oseledets and Vandereycken) and one-site DMRG
cannot raise a rank. So a first sweep cuts each bond, and adds to it the directions into which the
operator would take the wave.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._inputs.arrays import from_numpy, to_numpy
from .._inputs.limits import MAX_ENTRIES
from .._linalg.products import product
from .._linalg.qr import qr
from .._linalg.svd import svd
from .krylov import Apply, squared
from .operators import Block, as_right, mirrored
from .sketches import gaussian
from .sweeps import Expanded, carried

_SPARE = 1
"""Directions that a bond gets beyond those that are needed now, for those that are rising."""

_MOST_POWERS = 4
"""Of the operator, whose directions are added. Only a wave of far too low a rank needs so many."""

_GRAM_NOISE = 7
"""Directions come from a Gram matrix, and are noise below this times the root of the precision."""

_NOISE = 45
"""Directions are also noise below this times the precision, as a share of the wave."""

_WORTH_A_GRAM = 100
"""From so many rows, a Gram matrix is much quicker than an SVD."""

_TALL = 4
"""A matrix with so many times more rows than columns is quicker by an SVD again."""

_BELOW_THE_CUT = 1 / 3
"""What is left of a Gram matrix below this share of a cut is not taken apart."""

_GRAM_MARGIN = 30
"""A cut must be so far above the noise of a Gram matrix to be made with one."""

_LEADING = 12
"""A random sketch finds the leading quarter of many candidate directions, and at least so many."""

_MIXTURES = 4
"""So many columns for each function of a bond find the half more that it may gain."""

_OVERSAMPLING = 4
"""Such a sketch has so many more columns than it is to find."""


class BondGrowth(NamedTuple):
    """How bonds are expanded, for a wave of norm 1."""

    spreads: Sequence[Tensor]
    """For each core, what acts on its left: the weights ``(k, a)`` of its channels, from
    `operators.spreads`; or the sharper and dearer ``(k, a, r)`` from `residual.bond_sketches`."""
    rate: float
    eps: float
    """What each bond may lose."""
    max_rank: int | None
    gradual: bool = False
    """Whether later sweeps can add what this one leaves, so that a rank need only grow by half."""


def expanded(cores: Sequence[Tensor], blocks: Sequence[Block], growth: BondGrowth) -> Expanded:
    """Sweep from the right. The cores must be orthonormal from the left.

    The last bond may count several states, which share all other cores. The first bond then does.
    """
    flipped, left, states = mirrored(cores), cores[0].new_ones(1, 1), cores[-1].shape[2]
    flipped[0] = cores[-1].transpose(0, 1).flatten(1)[None]
    capacities = list(
        accumulate((core.shape[1] for core in cores), lambda a, b: min(a * b, MAX_ENTRIES))
    )
    centre, done, lefts, lost = flipped[0], [], [left], 0.0
    for j, following in zip(range(len(cores) - 1, 0, -1), flipped[1:], strict=True):
        act, matrix = partial(blocks[j].mirrored.after, left), centre.flatten(0, 1)
        capacity = states * capacities[j - 1]
        basis, image, dropped = _directions(matrix, act, growth.spreads[j], growth, capacity)
        lost += dropped
        adjoint = basis.mH
        lefts.append(left := product(adjoint, image).view(-1, basis.shape[1]))
        done.append(basis.reshape(*centre.shape[:2], -1))
        centre = carried(product(adjoint, matrix), following)
    return Expanded(mirrored([*done, centre]), [as_right(env) for env in lefts[::-1]], lost)


def _directions(
    matrix: Tensor, act: Apply, spread: Tensor, growth: BondGrowth, capacity: int
) -> tuple[Tensor, Tensor, float]:
    """Orthonormal columns for the leading part of `matrix`, and of what the operator makes of it.

    Also `act` of them, and the sum of the squares of what they leave out. A bond that has the
    whole `capacity` of the axes on its other side leaves out nothing.
    """
    rows, full = len(matrix), min(len(matrix), capacity)
    most = min(full, growth.max_rank or full)
    precision = torch.finfo(matrix.dtype).eps
    u, s = left_singular(matrix, growth.eps)
    keep, lost = count_kept(s.tolist(), growth.eps, most)
    basis, weights, size = u[:, : max(keep, 1)].contiguous(), s[: max(keep, 1)], 1.0
    images = [act(basis).view(rows, -1, basis.shape[1])]
    most = min(most, keep + keep // 2 + _LEADING // 2) if growth.gradual else most
    for power in range(1, 2 if spread.ndim == 3 else _MOST_POWERS + 1):
        if basis.shape[1] == full:
            break
        if spread.ndim == 3:
            pushed = images[0].flatten(1) @ _reaching(spread, basis.mH @ matrix)
        else:
            pushed = product((images[-1] * weights).mT.flatten(0, 1), spread.T).view(rows, -1)
        rate, room = growth.rate / power, most - basis.shape[1]
        new = _outside(basis, pushed)
        missing = rate**2 * squared(new.view(-1))
        if not room or missing <= (_NOISE * precision) ** 2:
            lost += missing
            break
        columns, squares = _leading(new, room)
        sizes = [rate * math.sqrt(max(square, 0.0)) for square in squares]
        noise = max(_GRAM_NOISE * precision**0.5 * sizes[0], _NOISE * precision)
        sound = sum(value > noise for value in sizes)
        spare = _SPARE if power == 1 else 0
        count = min(count_kept(sizes, growth.eps, room)[0] + spare, room, sound)
        if basis.shape[1] + count < full:
            lost += max(missing - sum(value * value for value in sizes[:count]), 0.0)
        if not count:
            break
        added = columns[:, :count]
        added = qr(_outside(basis, added)).Q
        if squared((basis.mH @ added).view(-1)) > (_NOISE * precision) ** 2 * count:
            # A weak direction was mostly rounding error, which lies within the basis too.
            added = qr(torch.cat([basis, added], 1)).Q[:, -count:].contiguous()
        basis = torch.cat([basis, added], 1)
        images.append(act(added).view(rows, -1, count))
        if sizes[0] * rate * math.sqrt(squared(pushed.view(-1))) / size <= growth.eps:
            break
        weights, size = s.new_tensor(sizes[:count]), sizes[0]
    return basis, torch.cat(images, 2).flatten(1), lost


def _reaching(sketch: Tensor, bond: Tensor) -> Tensor:
    """``(channels rank, columns)``: a `sketch` ``(k, channels, r)`` times a `bond` ``(rank, r
    states)``.

    Of many states, each row of the sketch sees a few random mixtures of its own.
    """
    bond = bond.unflatten(1, (sketch.shape[2], -1))
    if (states := bond.shape[2]) <= 2 * _MIXTURES:
        return torch.einsum("kar,brs->abks", sketch, bond).flatten(2).flatten(0, 1)
    mixed = bond @ bond.new_tensor(gaussian(states, len(sketch) * _MIXTURES) / math.sqrt(_MIXTURES))
    return (
        torch.einsum("kar,brks->abks", sketch, mixed.unflatten(2, (-1, _MIXTURES)))
        .flatten(2)
        .flatten(0, 1)
    )


def _outside(basis: Tensor, columns: Tensor) -> Tensor:
    return columns - product(basis, product(basis.mH, columns))


def left_singular(matrix: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Its left singular vectors and values, for a norm near 1 and a cut at `eps`.

    A last value, without a vector, may bound the norm of all that lies well below the cut.
    """
    rows, columns = matrix.shape
    noise = _GRAM_NOISE * torch.finfo(matrix.dtype).eps ** 0.5
    if eps < _GRAM_MARGIN * noise or rows < _WORTH_A_GRAM or rows > _TALL * columns:
        return svd(matrix)[:2]
    gram = to_numpy(matrix @ matrix.mH)
    total = gram.trace().real
    # Cholesky's method with pivots stops at the numerical rank, and spares most of the
    # eigenproblem.
    (pivoted,) = scipy.linalg.get_lapack_funcs(("pstrf",), (gram,))
    factor, order, rank, _ = pivoted(gram, tol=(_BELOW_THE_CUT * eps) ** 2 / rows, lower=True)
    factor = np.tril(factor[:, : max(rank, 1)])[order.argsort()]
    basis, upper = qr(from_numpy(factor, matrix.device).to(matrix.dtype))
    squares, vectors = torch.linalg.eigh(upper @ upper.mH)
    squares = torch.cat([squares.flip(0), total - squares.sum(0, keepdim=True)])
    return basis @ vectors.flip(1), squares.clamp(min=0).sqrt()


def _leading(matrix: Tensor, wanted: int) -> tuple[Tensor, list[float]]:
    """Its leading left singular vectors times their values, and the squares of those."""
    width = min(wanted, max(_LEADING, matrix.shape[1] // 4)) + _OVERSAMPLING
    if matrix.shape[1] > 2 * width:
        seen = matrix @ matrix.new_tensor(gaussian(matrix.shape[1], width))
        matrix = matrix @ qr(matrix.mH @ seen).Q
    squares, vectors = torch.linalg.eigh(product(matrix.mH, matrix))
    return product(matrix, vectors.flip(1)), squares.tolist()[::-1]


def count_kept(values: list[float], eps: float, most: int) -> tuple[int, float]:
    """How many of the descending `values` to keep, and the sum of the squares of the others."""
    count, lost = len(values), 0.0
    while count and (count > most or lost + values[count - 1] ** 2 <= eps * eps):
        count -= 1
        lost += values[count] ** 2
    return count, lost
