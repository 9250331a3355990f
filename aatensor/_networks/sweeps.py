"""Sweeps over a train: expand its bonds for an operator, then update it core by core.

One-site TDVP (the projector splitting of Lubich, Oseledets and Vandereycken) and one-site DMRG
cannot raise a rank. So a first sweep cuts each bond, and adds to it the directions into which the
operator would take the wave. What it cuts, and what it cannot add, is the error of the ranks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cache import remembered
from .._inputs.arrays import Array
from .._inputs.limits import MAX_ENTRIES
from .._linalg.products import matmul, product
from .._linalg.svd import svd
from .exponentials import Apply, squared
from .operators import Block, as_right, mirrored

_SPARE = 1
"""Directions that a bond gets beyond those that are needed now, for those that are rising."""

_MOST_POWERS = 4
"""Of the operator, whose directions are added. Only a wave of far too low a rank needs so many."""

_LEAST_ROWS = 24
"""Of a sketch whose norm is to be right to a fifth."""

_GRAM_NOISE, _NOISE = 7, 45
"""Directions come from a Gram matrix. They are noise below the first times the root of the
precision, as a share of the strongest; or below the second times the precision, of the wave."""

_WORTH_A_GRAM, _GRAM_MARGIN = 100, 30
"""From so many rows it is much quicker than an SVD, if the cut is so far above that noise."""

_SKETCH, _OVERSAMPLING = 12, 4
"""Among many candidates, the leading quarter or at least the first number of directions are found
by a random sketch, which is wider by the second."""


class Expanded(NamedTuple):
    """A train whose cores are orthonormal from the right, but for the first."""

    cores: list[Tensor]
    rights: list[Tensor]
    """The right environment of each core."""
    lost: float
    """The sum of the squares of what was cut or not added."""


class Growth(NamedTuple):
    """How bonds are expanded, for a wave of norm 1."""

    spreads: Sequence[Tensor]
    """For each core, what acts on its left: the weights ``(k, a)`` of its channels, from
    `operators.spreads`; or the sharper and dearer ``(k, a, r)`` from `residuals`."""
    rate: float
    eps: float
    """What each bond may lose."""
    max_rank: int | None
    gradual: bool = False
    """Whether later sweeps can add what this one leaves, so that a rank need only grow by half."""


def residuals(cores: Sequence[Tensor], blocks: Sequence[Block], weights: Tensor) -> list[Tensor]:
    """For each core ``(k, a, r)``: a sketch of what the operator's channels make of the functions
    left of it, less the part that those span. The cores are orthonormal from the left.

    Only that part, times what leaves the span on the right, is lost on a bond.
    """
    left, outside = weights[:, None], 0 * weights[:, None]
    found = [outside[None]]
    for core, block in zip(cores[:-1], blocks, strict=False):
        basis = core.flatten(0, 1)
        image = block.after(left, basis)
        inside = basis.mH @ image
        rows = torch.cat([block.after(outside, basis), torch.addmm(image, basis, inside, alpha=-1)])
        if len(rows) > (count := max(_LEAST_ROWS, basis.shape[1])):
            mixer = rows.real.new_tensor(_random(len(rows), count).T / math.sqrt(count))
            rows = matmul(mixer, rows) if rows.is_complex() else mixer @ rows
        left, outside = (part.view(-1, basis.shape[1]) for part in (inside, rows))
        found.append(outside.view(len(rows), block.channels, -1))
    return found


def expanded(cores: Sequence[Tensor], blocks: Sequence[Block], growth: Growth | None) -> Expanded:
    """Sweep from the right. With `growth`, the cores must be orthonormal from the left.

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
        if growth is None:
            basis = torch.linalg.qr(matrix).Q
            image = act(basis)
        else:
            basis, image, dropped = _directions(
                matrix, act, growth.spreads[j], growth, states * capacities[j - 1]
            )
            lost += dropped
        adjoint = basis.mH
        lefts.append(left := product(adjoint, image).view(-1, basis.shape[1]))
        done.append(basis.reshape(*centre.shape[:2], -1))
        centre = carried(product(adjoint, matrix), following)
    return Expanded(mirrored([*done, centre]), [as_right(env) for env in lefts[::-1]], lost)


def carried(bond: Tensor, core: Tensor) -> Tensor:
    """``(k, r states)`` times a core ``(r, m, r')``, as ``(k, m, r' states)``."""
    if bond.shape[1] == len(core):
        return (bond @ core.flatten(1)).view(-1, *core.shape[1:])
    return torch.einsum("kas,amb->kmbs", bond.unflatten(1, (len(core), -1)), core).flatten(2)


def _directions(
    matrix: Tensor, act: Apply, spread: Tensor, growth: Growth, capacity: int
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
    most = min(most, keep + keep // 2 + _SKETCH // 2) if growth.gradual else most
    for power in range(1, 2 if spread.ndim == 3 else _MOST_POWERS + 1):
        if basis.shape[1] == full:
            break
        if spread.ndim == 3:
            bond = (basis.mH @ matrix).unflatten(1, (spread.shape[2], -1))
            pushed = images[0].flatten(1) @ torch.einsum("kar,brs->abks", spread, bond).flatten(
                2
            ).flatten(0, 1)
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
        count = min(count_kept(sizes, growth.eps, room)[0] + _SPARE * (power == 1), room, sound)
        if basis.shape[1] + count < full:
            lost += max(missing - sum(value * value for value in sizes[:count]), 0.0)
        if not count:
            break
        added = columns[:, :count]
        added = torch.linalg.qr(_outside(basis, added)).Q
        if squared((basis.mH @ added).view(-1)) > (_NOISE * precision) ** 2 * count:
            # A weak direction was mostly rounding error, which lies within the basis too.
            added = torch.linalg.qr(torch.cat([basis, added], 1)).Q[:, -count:].contiguous()
        basis = torch.cat([basis, added], 1)
        images.append(act(added).view(rows, -1, count))
        if sizes[0] * rate * math.sqrt(squared(pushed.view(-1))) / size <= growth.eps:
            break
        weights, size = s.new_tensor(sizes[:count]), sizes[0]
    return basis, torch.cat(images, 2).flatten(1), lost


def _outside(basis: Tensor, columns: Tensor) -> Tensor:
    return columns - product(basis, product(basis.mH, columns))


def left_singular(matrix: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Its left singular vectors and values, for a norm near 1 and a cut at `eps`."""
    rows, columns = matrix.shape
    noise = _GRAM_NOISE * torch.finfo(matrix.dtype).eps ** 0.5
    if eps < _GRAM_MARGIN * noise or rows < _WORTH_A_GRAM or rows > 2 * columns:
        return svd(matrix)[:2]
    squares, vectors = torch.linalg.eigh(matrix @ matrix.mH)
    return vectors.flip(1)[:, :columns], squares.flip(0)[:columns].clamp(min=0).sqrt()


def _leading(matrix: Tensor, wanted: int) -> tuple[Tensor, list[float]]:
    """Its leading left singular vectors times their values, and the squares of those."""
    width = min(wanted, max(_SKETCH, matrix.shape[1] // 4)) + _OVERSAMPLING
    if matrix.shape[1] > 2 * width:
        seen = matrix @ matrix.new_tensor(_random(matrix.shape[1], width))
        matrix = matrix @ torch.linalg.qr(matrix.mH @ seen).Q
    squares, vectors = torch.linalg.eigh(product(matrix.mH, matrix))
    return product(matrix, vectors.flip(1)), squares.tolist()[::-1]


@lru_cache(maxsize=64)
def _random(rows: int, columns: int) -> Array:
    return np.random.default_rng(0).standard_normal((rows, columns))


def count_kept(values: list[float], eps: float, most: int) -> tuple[int, float]:
    """How many of the descending `values` to keep, and the sum of the squares of the others."""
    count, lost = len(values), 0.0
    while count and (count > most or lost + values[count - 1] ** 2 <= eps * eps):
        count -= 1
        lost += values[count] ** 2
    return count, lost


@dataclass
class Site:
    """The operator as one core sees it."""

    axis: int
    left: Tensor
    block: Block
    right: Tensor

    @remembered
    def _apply(self) -> Apply:
        return self.block.between(self.left, self.right)

    def __call__(self, core: Tensor) -> Tensor:
        return self._apply(core)


class Swept(NamedTuple):
    """A train whose cores are orthonormal from the left, but for the last."""

    cores: list[Tensor]
    lefts: list[Tensor]
    """The left environment of each core."""

    def turned(self) -> Expanded:
        """The mirrored train, ready for the sweep back."""
        return Expanded(mirrored(self.cores), [as_right(env) for env in self.lefts[::-1]], 0.0)


def left_orthonormal(cores: Sequence[Tensor]) -> list[Tensor]:
    done, centre = [], cores[0]
    for following in cores[1:]:
        basis, bond = torch.linalg.qr(centre.flatten(0, 1))
        done.append(basis.reshape(*centre.shape[:2], -1))
        centre = carried(bond, following)
    return [*done, centre]


def swept(
    train: Expanded,
    blocks: Sequence[Block],
    weights: Tensor,
    on_core: Callable[[Site, Tensor], Tensor],
    on_bond: Callable[[Apply, Tensor], Tensor] | None = None,
) -> Swept:
    """Sweep from the left, and replace each flat core, and then the bond that follows it."""
    left, centre, done = weights[:, None], train.cores[0], []
    lefts = [left]
    for j, (block, right) in enumerate(zip(blocks, train.rights, strict=True)):
        centre = on_core(Site(j, left, block, right), centre.reshape(-1)).view(centre.shape)
        if j + 1 == len(blocks):
            break
        basis, bond = torch.linalg.qr(centre.flatten(0, 1))
        done.append(basis.reshape(*centre.shape[:2], -1))
        left, following = block.extended(left, basis), train.cores[j + 1]
        lefts.append(left)
        if on_bond is not None:
            bond = on_bond(partial(_through, left, right), bond.reshape(-1)).view(len(bond), -1)
        centre = (bond @ following.flatten(1)).view(-1, *following.shape[1:])
    return Swept([*done, centre], lefts)


def _through(left: Tensor, right: Tensor, bond: Tensor) -> Tensor:
    rank = left.shape[1]
    return product(product(left, bond.view(rank, -1)).view(rank, -1), right).view(-1)
