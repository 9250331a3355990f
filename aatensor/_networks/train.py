"""`TrainState`: a wave as a tensor train (MPS) in the finite bases of the axes.

The general solver uses it where a dense array would be too large, or the ranks are limited. The
flow of each axis's own Hamiltonian acts on one core, and leaves the ranks as they are. The coupling
between the axes acts by TDVP, in `tdvp.py`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._cache import remembered
from .._inputs.arrays import TINY
from .._linalg.scaled import MOST_BITS, norm, normalise
from .._linalg.train import Train, block_sum
from . import tdvp
from .operators import Block, OperatorTrain
from .residual import Residual, train_residual
from .state import AxisFlow, Kick, Rounding, State, common_exponent
from .sweeps import left_orthonormal

_LEAP = 2
"""A rank leaps if it grows by this factor or more."""

_PARTS = 1 / 32, 7 / 32, 24 / 32
"""The shares in which a kick is taken while the ranks leap."""


@dataclass(frozen=True, eq=False)
class TrainState(State):
    """A wave whose cores are orthonormal from the left, but for the last."""

    cores: Sequence[Tensor]
    coarse: bool = False
    """Whether the last sweep lost, or was allowed to lose, enough that single precision will do."""

    @classmethod
    def of(cls, train: Train, rounding: Rounding) -> Self:
        return cls(0.0, 0.0, []).holding(train, rounding)

    def holding(self, train: Train, rounding: Rounding | None) -> Self:
        """Return a state that holds `train`, rounded, with the error of that added to `lost`.
        Without a `rounding` the cores are taken as they are, and need not be orthonormal."""
        if rounding is None:
            return replace(self, cores=train.cores, exponent=train.exponent)
        train, error = train.round(rounding.eps, rounding.max_rank)
        cores, exponent = list(train.cores), train.exponent
        if cores[-1].any():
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
    def arrays(self) -> Sequence[Tensor]:
        return self.cores

    def is_zero(self) -> bool:
        return not all(core.any() for core in self.cores)

    def is_capped(self, max_rank: int | None) -> bool:
        return max_rank is not None and any(core.shape[2] >= max_rank for core in self.cores)

    def log_norm(self) -> float:
        return float(self.whole.norm().log())

    def distance(self, other: Self) -> float:
        gap = left_orthonormal(self.plus([(-1.0, other)], None).cores)[-1]
        return float(norm(gap) / norm(self.cores[-1]).clamp(min=TINY))

    def drifted(self, flows: Sequence[AxisFlow], span: float) -> Self:
        pairs = zip(flows, self.cores, strict=True)
        return replace(self, cores=[flow(core, 1, span) for flow, core in pairs])

    def kicked(self, operator: OperatorTrain, kick: Kick, rounding: Rounding) -> Self:
        """One expansion of the bonds cannot foresee what the next will add. So if the ranks leap,
        the kick is taken again in growing parts, which commute."""
        state = self.evolved(tdvp.one_sweep, operator.blocks, kick, rounding)
        if state.has_leapt_from(self):
            state, finer = self, rounding._replace(eps=rounding.eps / math.sqrt(len(_PARTS)))
            for share in _PARTS:
                part = kick._replace(rate=share * kick.rate)
                state = state.evolved(tdvp.one_sweep, operator.blocks, part, finer)
        return state

    def has_leapt_from(self, earlier: Self) -> bool:
        pairs = zip(self.cores, earlier.cores, strict=True)
        return any(len(now) >= _LEAP * len(before) for now, before in pairs)

    @torch.inference_mode()
    def evolved(
        self, method: tdvp.Method, blocks: Sequence[Block], kick: Kick, rounding: Rounding
    ) -> Self:
        """Apply the exponential of an operator by a `method` of TDVP."""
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

    def residual(self, operator: OperatorTrain | None, weights: Tensor) -> Residual:
        assert operator is not None
        return train_residual(self.cores, operator, weights, self.coarse)


def _inner(first: Sequence[Tensor], second: Sequence[Tensor]) -> tuple[complex, float]:
    """Return ``(z, log)``: the inner product of two trains is ``z exp(log)``."""
    gram, log = first[0].new_ones(1, 1), 0.0
    for a, b in zip(first, second, strict=True):
        gram, shift = normalise(a.flatten(0, 1).mH @ torch.tensordot(gram, b, 1).flatten(0, 1))
        log += float(shift) * math.log(2)
    return complex(gram), log


def overlap_of(first: Train, second: Train) -> complex:
    """Return the inner product of two trains in the same orthonormal bases, after each is
    normalised."""
    inner, log = _inner(first.cores, second.cores)
    log += (first.exponent + second.exponent) * math.log(2)
    log -= float(first.norm().log() + second.norm().log())
    return inner * math.exp(log) if math.isfinite(log) else 0j
