"""Subspace expansion: widen the bonds of a train by the directions that an operator will need.

One-site TDVP (the projector splitting of Lubich, Oseledets and Vandereycken) and one-site DMRG
cannot raise a rank. So `tdvp.py` and `dmrg.py` first call `expanded`, whose sweep truncates each
bond, and adds to it the directions into which the operator would take the wave. What it cuts or
cannot add is reported as the error of the ranks.

The operator is a train (MPO) of `Block` cores, and a *channel* is an index of one of its bonds.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._compiled import Loops
from .._inputs.arrays import from_numpy, to_numpy
from .._inputs.limits import MAX_ENTRIES
from .._linalg.products import product
from .._linalg.qr import qr
from .._linalg.svd import eigh, svd
from . import small
from .krylov import Apply, squared
from .operators import Block, as_right, mirrored
from .sketches import complex_gaussian, gaussian
from .sweeps import Expanded, carried

_SPARE = 1
"""The number of directions that a bond gets beyond those that it needs at present, as room for
those that are rising."""

_MOST_POWERS = 4
"""The highest power of the operator whose directions are added. Only a wave of far too low a rank
needs them all."""

_GRAM_ROUNDING_FACTOR = 7
"""Singular values from a Gram matrix are rounding noise below this multiple of the root of the
machine precision, relative to the largest."""

_WAVE_ROUNDING_ULPS = 45
"""A direction is rounding noise if its size, relative to the wave, is below this multiple of the
machine precision."""

_WORTH_A_GRAM = 100
"""From this number of rows, singular vectors come much quicker from a Gram matrix than an SVD."""

_TALL = 4
"""If the ratio of rows to columns is above this, an SVD is the quicker way again."""

_BELOW_THE_CUT = 1 / 3
"""The factorisation of a Gram matrix stops once what is left is below this share of the cut."""

_GRAM_MARGIN = 30
"""A Gram matrix is used only for a cut that lies above its rounding noise by this factor."""

_LEADING = 12
"""The least number of directions that a random sketch looks for. Among many candidates it looks for
the leading quarter."""

_MIXTURES = 4
"""The number of random mixtures of many states that each row of a sketch sees. That gives enough
columns for each function of a bond to find the half by which the bond may grow."""

_OVERSAMPLING = 4
"""The number of columns that a random sketch has beyond the directions that it is to find."""


class BondGrowth(NamedTuple):
    """How bonds are expanded, for a wave of norm 1."""

    spreads: Sequence[Tensor]
    """For each core, a measure of the part of the operator on its left. It is either the weights
    ``(k, a)`` of the channels, from `operators.spreads`, or the sharper and more costly sketch
    ``(k, a, r)`` from `residual.bond_sketches`."""
    rate: float
    """The factor that turns the operator's image into a change of the wave: ``|dt| / hbar`` in
    TDVP."""
    eps: float
    """The norm that each bond may lose."""
    max_rank: int | None
    gradual: bool = False
    """Whether later sweeps can add what this one leaves, so that a rank need only grow by half."""


def expanded(cores: Sequence[Tensor], blocks: Sequence[Block], growth: BondGrowth) -> Expanded:
    """Truncate and widen each bond, in a sweep from the right. The `cores` must be orthonormal from
    the left.

    Their last bond may count several states, which share all other cores. In the result, the first
    bond counts them.
    """
    states, sizes = cores[-1].shape[2], (core.shape[1] for core in cores)
    capacities = list(accumulate(sizes, lambda a, b: min(a * b, MAX_ENTRIES)))
    if states == 1 and (loops := small.loops_for(cores)):
        # LAPACK's quick SVD fails now and then; `svd`, which torch's way calls, has a second one.
        with suppress(ValueError):
            return _compiled(loops, cores, blocks, growth, capacities)
    flipped, left = mirrored(cores), cores[0].new_ones(1, 1)
    flipped[0] = cores[-1].transpose(0, 1).flatten(1)[None]
    centre, done, lefts, lost = flipped[0], [], [left], 0.0
    for j, following in zip(range(len(cores) - 1, 0, -1), flipped[1:], strict=True):
        matrix, act = centre.flatten(0, 1), partial(blocks[j].mirrored.after, lefts[-1])
        full = min(len(matrix), states * capacities[j - 1])
        basis, image, dropped = _directions(matrix, act, growth.spreads[j], growth, full)
        adjoint, lost = basis.mH, lost + dropped
        lefts.append(product(adjoint, image).view(-1, basis.shape[1]))
        done.append(basis.reshape(*centre.shape[:2], -1))
        centre = carried(product(adjoint, matrix), following)
    return Expanded(mirrored([*done, centre]), [as_right(env) for env in lefts[::-1]], lost)


def _compiled(
    loops: Loops,
    cores: Sequence[Tensor],
    blocks: Sequence[Block],
    growth: BondGrowth,
    capacities: Sequence[int],
) -> Expanded:
    """Do the work of `expanded` for one state in the compiled `loops`."""
    spreads = [spread.flatten(1) for spread in growth.spreads]
    columns = max(map(len, spreads)) * max(map(len, cores))
    found, rights, lost = loops.expanded(
        small.operator([block.mirrored for block in blocks]),
        small.packed(cores),
        small.packed(spreads),
        growth.spreads[0].ndim == 3,
        complex_gaussian(2 ** columns.bit_length()),
        growth.rate,
        growth.eps,
        _WAVE_ROUNDING_ULPS * torch.finfo(cores[0].dtype).eps,
        np.array(capacities, np.int64),
        growth.max_rank or MAX_ENTRIES,
        (_MOST_POWERS, _SPARE, _LEADING, _OVERSAMPLING),
        growth.gradual,
    )
    return Expanded(small.cores(found, cores), small.tensors(rights, cores[0]), lost)


def _directions(
    matrix: Tensor, act: Apply, spread: Tensor, growth: BondGrowth, full: int
) -> tuple[Tensor, Tensor, float]:
    """Return orthonormal columns that span the leading part of `matrix`, and of what the operator
    makes of it.

    The second result is `act` applied to those columns, and the third is the squared norm that they
    leave out. A bond that has the `full` rank that the axes on its two sides allow leaves out
    nothing.
    """
    rows, most = len(matrix), min(full, growth.max_rank or full)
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
        if not room or missing <= (_WAVE_ROUNDING_ULPS * precision) ** 2:
            lost += missing
            break
        columns, squares = _leading(new, room)
        sizes = [rate * math.sqrt(max(square, 0.0)) for square in squares]
        noise = max(
            _GRAM_ROUNDING_FACTOR * precision**0.5 * sizes[0], _WAVE_ROUNDING_ULPS * precision
        )
        sound = sum(value > noise for value in sizes)
        spare = _SPARE if power == 1 else 0
        count = min(count_kept(sizes, growth.eps, room)[0] + spare, room, sound)
        if basis.shape[1] + count < full:
            lost += max(missing - sum(value * value for value in sizes[:count]), 0.0)
        if not count:
            break
        added = columns[:, :count]
        added = qr(_outside(basis, added)).Q
        if squared((basis.mH @ added).view(-1)) > (_WAVE_ROUNDING_ULPS * precision) ** 2 * count:
            # A weak direction was mostly rounding error, which lies within the basis too.
            added = qr(torch.cat([basis, added], 1)).Q[:, -count:].contiguous()
        basis = torch.cat([basis, added], 1)
        images.append(act(added).view(rows, -1, count))
        if sizes[0] * rate * math.sqrt(squared(pushed.view(-1))) / size <= growth.eps:
            break
        weights, size = s.new_tensor(sizes[:count]), sizes[0]
    return basis, torch.cat(images, 2).flatten(1), lost


def _reaching(sketch: Tensor, bond: Tensor) -> Tensor:
    """Contract a `sketch` ``(k, channels, r)`` with a `bond` ``(rank, r states)``, to a matrix
    ``(channels rank, columns)``.

    If the states are many, each row of the sketch sees only a few random mixtures of them, its own.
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
    """Return the left singular vectors and the singular values of a `matrix` of norm near 1,
    accurately enough for a cut at `eps`.

    A last value, without a vector, may bound the norm of all that lies well below the cut.
    """
    rows, columns = matrix.shape
    noise = _GRAM_ROUNDING_FACTOR * torch.finfo(matrix.dtype).eps ** 0.5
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
    squares, vectors = eigh(upper @ upper.mH)
    squares = torch.cat([squares.flip(0), total - squares.sum(0, keepdim=True)])
    return basis @ vectors.flip(1), squares.clamp(min=0).sqrt()


def _leading(matrix: Tensor, wanted: int) -> tuple[Tensor, list[float]]:
    """Return the leading left singular vectors of `matrix` times their singular values, and the
    squares of those values."""
    width = min(wanted, max(_LEADING, matrix.shape[1] // 4)) + _OVERSAMPLING
    if matrix.shape[1] > 2 * width:
        seen = matrix @ matrix.new_tensor(gaussian(matrix.shape[1], width))
        matrix = matrix @ qr(matrix.mH @ seen).Q
    squares, vectors = eigh(product(matrix.mH, matrix))
    return product(matrix, vectors.flip(1)), squares.tolist()[::-1]


def count_kept(values: list[float], eps: float, most: int) -> tuple[int, float]:
    """Return how many of the descending singular `values` to keep, and the sum of the squares of
    the others. That sum is at most ``eps^2``, unless more than `most` values would be needed."""
    count, lost = len(values), 0.0
    while count and (count > most or lost + values[count - 1] ** 2 <= eps * eps):
        count -= 1
        lost += values[count] ** 2
    return count, lost
