"""`TrainState`: a wave as a tensor train."""

import cmath
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._cache import remembered
from .._inputs.arrays import COMPLEX, TINY
from .._linalg.scaled import MOST_BITS, norm, normalise
from .._linalg.train import Train, block_sum
from . import tdvp
from .operators import Block, OperatorTrain
from .residual import Residual, train_residual
from .state import AxisFlow, Kick, Rounding, State, common_exponent
from .sweeps import left_orthonormal

_HORNER_PIECE = 0.5
"""With gradients a kick is a Taylor series, in pieces whose first term is at most this."""

_HORNER_TAIL = 3
"""The further terms are taken to fall as if the first were so many times larger."""


@dataclass(frozen=True, eq=False)
class TrainState(State):
    """Unless it has a gradient, its cores are orthonormal from the left, but for the last."""

    cores: Sequence[Tensor]
    coarse: bool = False
    """Whether its last sweep could lose so much that single precision will do."""

    @classmethod
    def of(cls, train: Train, rounding: Rounding) -> Self:
        return cls(0.0, 0.0, []).holding(train, rounding)

    def holding(self, train: Train, rounding: Rounding | None) -> Self:
        if rounding is None:
            return replace(self, cores=train.cores, exponent=train.exponent)
        train, error = train.round(rounding.eps, rounding.max_rank)
        cores, exponent = list(train.cores), train.exponent
        if not any(core.requires_grad for core in cores):
            cores = left_orthonormal(cores)
        cores[-1], shift = normalise(cores[-1])
        return replace(
            self, cores=cores, exponent=exponent + float(shift), lost=self.lost + error**2
        )

    @remembered
    def whole(self) -> Train:
        return Train.plain(self.cores, self.exponent)

    def train(self, eps: float) -> tuple[Train, float]:
        return self.whole.round(eps)

    @property
    def requires_grad(self) -> bool:
        return any(core.requires_grad for core in self.cores)

    def is_zero(self) -> bool:
        return not all(core.any() for core in self.cores)

    def is_capped(self, max_rank: int | None) -> bool:
        return max_rank is not None and any(core.shape[2] >= max_rank for core in self.cores)

    def log_norm(self) -> float:
        return float(self.whole.norm().log().detach())

    def drifted(self, flows: Sequence[AxisFlow], span: float) -> Self:
        pairs = zip(flows, self.cores, strict=True)
        return replace(self, cores=[flow(core, 1, span) for flow, core in pairs])

    def kicked(self, operator: OperatorTrain, kick: Kick, rounding: Rounding) -> Self:
        if self.is_tracked(operator, kick):
            return self._by_horner(operator.blocks, kick, rounding)
        return self.evolved(tdvp.one_sweep, operator.blocks, kick, rounding)

    @torch.inference_mode()
    def evolved(
        self, method: tdvp.Method, blocks: Sequence[Block], kick: Kick, rounding: Rounding
    ) -> Self:
        """Apply the exponential of an operator by a `method` of TDVP. It keeps no gradient."""
        if not self.cores[-1].any():
            return self
        size = norm(self.cores[-1])
        unit = [*self.cores[:-1], self.cores[-1] / size.clamp(min=TINY)]
        cores, lost, coarse = tdvp.in_least_precision(
            method, unit, blocks, kick, rounding, self.coarse
        )
        last, shift = normalise(cores[-1] * size)
        return type(self)(
            self.exponent + float(shift), self.lost + lost, [*cores[:-1], last], coarse
        )

    def times(self, blocks: Sequence[Block], weights: Tensor) -> Self:
        """An operator times the wave, with the product of their ranks."""
        cores = []
        for block, core in zip(blocks, self.cores, strict=True):
            pattern = "aib,lir->alibr" if block.diagonal else "aikb,lkr->alibr"
            cores.append(
                torch.einsum(pattern, block.core.to(COMPLEX), core).flatten(3).flatten(0, 1)
            )
        return replace(self, cores=[torch.tensordot(weights[None], cores[0], 1), *cores[1:]])

    def _by_horner(self, blocks: Sequence[Block], kick: Kick, rounding: Rounding) -> Self:
        """A route whose rounding has a gradient, which the factorisations of a sweep lack."""
        with torch.no_grad():
            image = self.times(blocks, kick.weights)
            shift = (
                overlap_of(self.whole, image.whole) * math.exp(image.log_norm() - self.log_norm())
                if self.log_norm() > -math.inf
                else 0j
            )
            first = abs(kick.rate) * math.exp(
                image.plus([(-shift, self)], None).log_norm() - self.log_norm()
            )
        first = first if math.isfinite(first) else 0.0
        pieces = max(1, math.ceil(first / _HORNER_PIECE))
        rate, term, terms, state = kick.rate / pieces, 1.0, 0, self
        while term > rounding.eps:
            terms += 1
            term *= _HORNER_TAIL * first / pieces / terms

        def piece(state: Self) -> Self:
            total = state
            for k in range(terms, 0, -1):
                parts = [(rate / k, total.times(blocks, kick.weights)), (-rate * shift / k, total)]
                total = state.plus(parts, rounding)
            return replace(
                total, cores=[total.cores[0] * cmath.exp(rate * shift), *total.cores[1:]]
            )

        for _ in range(pieces):
            # The products have many times the wave's ranks, so they are made again on the way back.
            state = checkpoint(piece, state, use_reentrant=False, preserve_rng_state=False)
        return state

    def mapped(self, maps: Mapping[int, Callable[[Tensor], Tensor]]) -> Self:
        cores = list(self.cores)
        for j, change in maps.items():
            rank, size, _ = cores[j].shape
            columns = change(cores[j].transpose(0, 1).reshape(size, -1))
            cores[j] = columns.reshape(len(columns), rank, -1).transpose(0, 1).contiguous()
        return self.holding(Train.plain(cores, self.exponent), Rounding(0.0, None))

    def plus(
        self, others: Sequence[tuple[Tensor | complex, Self]], rounding: Rounding | None
    ) -> Self:
        parts = [(1.0, self), *others]
        top = common_exponent([state for _, state in parts]) if rounding else self.exponent
        trains = [
            [*s.cores[:-1], w * 2.0 ** min(s.exponent - top, MOST_BITS) * s.cores[-1]]
            for w, s in parts
        ]
        return self.holding(Train.plain(block_sum(trains), top), rounding)

    @torch.no_grad()
    def residual(self, operator: OperatorTrain | None, weights: Tensor) -> Residual:
        assert operator is not None
        cores = left_orthonormal(self.cores) if self.requires_grad else self.cores
        return train_residual(cores, operator, weights, self.coarse)


def overlap_of(first: Train, second: Train) -> complex:
    """The inner product of two trains with orthonormal modes, after each is normalised."""
    gram, log = first.cores[0].new_ones(1, 1), (first.exponent + second.exponent) * math.log(2)
    for a, b in zip(first.cores, second.cores, strict=True):
        gram, shift = normalise(a.flatten(0, 1).mH @ torch.tensordot(gram, b, 1).flatten(0, 1))
        log += float(shift) * math.log(2)
    log -= float((first.norm().log() + second.norm().log()).detach())
    return complex(gram.detach()) * math.exp(log) if math.isfinite(log) else 0j
