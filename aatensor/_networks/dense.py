"""`DenseState`: a wave as the full array of its coordinates, which needs no rounding of ranks.

The general solver holds a wave in this way while its axes are few and their bases small, and on
Fourier grids. The functions here multiply such an array by an operator train (MPO). A *channel* is
an index of a bond of that train. The channels of its first bond, such as one for each pulse, are
summed with `weights`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Self

import torch
from torch import Tensor

from .._cache import remember
from .._inputs.arrays import COMPLEX
from .._linalg.scaled import MOST_BITS, norm, normalise
from .._linalg.train import Train, decompose, spread
from .krylov import Apply, exponential
from .operators import SINGLE, Block, OperatorTrain, applied, as_right
from .residual import Residual, dense_residual
from .state import SERIES, AxisFlow, Kick, Rounding, State, common_exponent

_ONE_MATRIX = 200
"""Up to this number of coordinates, an operator is applied as one matrix. The calls for its
separate cores would cost more."""

_MANY_CHANNELS = 12
"""From this number of channels, the middle core of three is applied as a `Block` between
environments, which can go term by term. Its pairs of channels would cost more than setting up those
terms."""


@dataclass(frozen=True, eq=False)
class DenseState(State):
    values: Tensor

    @classmethod
    def of(cls, train: Train) -> "DenseState":
        values = reduce(lambda a, b: torch.tensordot(a, b, 1), spread(train.cores, 0))
        return cls(train.exponent, 0.0, values).holding(values[0, ..., 0])

    def holding(self, values: Tensor) -> Self:
        unit, shift = normalise(values)
        return replace(self, values=unit, exponent=self.exponent + float(shift))

    def train(self, eps: float) -> tuple[Train, float]:
        train, error = decompose(self.values, eps)
        return replace(train, exponent=train.exponent + self.exponent), error

    @property
    def arrays(self) -> list[Tensor]:
        return [self.values]

    def log_norm(self) -> float:
        return float(norm(self.values).log()) + self.exponent * math.log(2)

    def drifted(self, flows: Sequence[AxisFlow], span: float) -> Self:
        values = self.values
        for dim, flow in enumerate(flows):
            values = flow(values, dim, span)
        return replace(self, values=values)

    def kicked(self, operator: OperatorTrain, kick: Kick, rounding: Rounding) -> Self:
        flat = self.values.reshape(-1)
        apply = dense_product(operator, kick.weights)
        flat = exponential(apply, flat, kick.rate, SERIES * rounding.eps, kick.hermitian)
        return self.holding(flat.view(self.values.shape))

    def mapped(self, maps: Mapping[int, Callable[[Tensor], Tensor]]) -> Self:
        values = self.values
        for dim, change in maps.items():
            moved = values.movedim(dim, 0)
            values = (
                change(moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]).movedim(0, dim)
            )
        return replace(self, values=values.contiguous())

    def plus(
        self, others: Sequence[tuple[Tensor | complex, Self]], rounding: Rounding | None
    ) -> Self:
        parts = [(1.0, self), *others]
        top = common_exponent([state for _, state in parts])
        terms = (w * 2.0 ** min(s.exponent - top, MOST_BITS) * s.values for w, s in parts)
        return replace(self, exponent=top).holding(reduce(torch.add, terms))

    def residual(self, operator: OperatorTrain | None, weights: Tensor) -> Residual:
        return dense_residual(self.values, operator, weights)


def dense_product(operator: OperatorTrain, weights: Tensor) -> Apply:
    """Return the map that multiplies flat values by `operator`, in the precision of `weights`."""
    blocks = [
        block.single or block if weights.dtype == SINGLE else block for block in operator.blocks
    ]
    if math.prod(block.rows for block in blocks) > _ONE_MATRIX:
        return by_cores(blocks, weights)
    table = dense_matrices(operator)
    return partial(torch.mv, (weights @ table.flatten(1)).view(table.shape[1:]))


def by_cores(blocks: Sequence[Block], weights: Tensor) -> Apply:
    """Return the map that multiplies flat values by an operator core by core, with `weights` on the
    channels of its first bond."""

    def in_turn(vector: Tensor) -> Tensor:
        return applied(blocks, weights, vector).reshape(-1)

    wide = len(blocks) == 3 and blocks[1].channels >= _MANY_CHANNELS
    if not wide or any(block.diagonal for block in blocks):
        return in_turn
    # The outer cores are the environments of the middle one, which then acts term by term.
    first = torch.tensordot(weights, blocks[0].core.to(weights.dtype), 1)
    outer = first, blocks[2].mirrored.core[0].to(weights.dtype)
    left, right = (core.transpose(1, 2).flatten(0, 1).contiguous() for core in outer)
    return blocks[1].between(left, as_right(right))


def dense_matrices(operator: OperatorTrain) -> Tensor:
    """Return `operator` as one matrix for each channel of its first bond."""
    return remember(operator, "matrices", lambda: whole_matrices(operator.blocks))


def whole_matrices(blocks: Sequence[Block]) -> Tensor:
    """Return the MPO of these `blocks` as one matrix for each channel of its first bond."""
    total = blocks[-1].core.to(COMPLEX)[..., 0]
    for block in reversed(blocks[:-1]):
        total = torch.einsum("aikb,bjl->aijkl", block.core.to(COMPLEX), total)
        total = total.flatten(3).flatten(1, 2)
    return total.contiguous()
