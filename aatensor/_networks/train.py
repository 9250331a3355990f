"""`TrainState`: a wave as a tensor train, which is kicked by a sweep of TDVP."""

import cmath
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from .._axes.base import AxisBasis
from .._cache import remembered
from .._inputs.arrays import COMPLEX, TINY, to_numpy
from .._linalg.scaled import MOST_BITS, norm, normalise
from .._linalg.train import Train, block_sum
from .._solvers.hamiltonian.settings import SERIES
from .exponentials import exponential
from .operators import SINGLE, SINGLE_RANGE, Block, mirrored
from .state import Coupling, Kick, Rounding, State, Survey, common_exponent
from .sweeps import Expanded, Growth, Site, Swept, expanded, left_orthonormal, residuals, swept

_HORNER_PIECE, _HORNER_TAIL = 0.5, 3
"""With gradients a kick is a Taylor series, in pieces whose first term is at most this. The
further terms are taken to fall as if that were larger by the second factor."""

_SINGLE_ERROR, _COARSE = 1e-6, 1e-5
"""A sweep in single precision is two to three times as fast, and adds the first error for each
core. It is used where each bond may lose the second, or does lose that to `max_rank`."""

_SINGLE_PER_RADIAN, _SINGLE_SHARE = 6e-8, 0.3
"""It also adds the first for each radian of the wave's phase, of which a large constant in the
potential brings millions. That may come to the second share of what a bond may lose."""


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

    def is_capped(self, max_rank: int | None) -> bool:
        return max_rank is not None and any(core.shape[2] >= max_rank for core in self.cores)

    def log_norm(self) -> float:
        return float(self.whole.norm().log().detach())

    def drifted(self, axes: Sequence[AxisBasis], span: float) -> Self:
        pairs = zip(axes, self.cores, strict=True)
        return replace(self, cores=[axis.drift(core, 1, span) for axis, core in pairs])

    def kicked(self, coupling: Coupling, kick: Kick, rounding: Rounding) -> Self:
        if self.is_tracked(coupling, kick):
            return self._by_horner(coupling.blocks, kick, rounding)
        return self._by_sweeps(coupling, kick, rounding)

    def _for_sweeps(
        self, blocks: Sequence[Block], rate: complex = 1, each: float = 0.0, energy: float = 0.0
    ) -> tuple[list[Tensor], Sequence[Block]]:
        """Its cores at norm 1, and the `blocks`, in the precision that will do."""
        cores = [*self.cores[:-1], self.cores[-1] / norm(self.cores[-1]).clamp(min=TINY)]
        modest = _single_error(rate, energy) < _SINGLE_SHARE * max(each, _COARSE)
        if (
            (self.coarse or each > _COARSE)
            and modest
            and 1 / SINGLE_RANGE < abs(rate) < SINGLE_RANGE
        ):
            singles = [block.single for block in blocks if block.single]
            if len(singles) == len(blocks):
                return [core.to(SINGLE) for core in cores], singles
        return cores, blocks

    def _after_sweeps(
        self, cores: Sequence[Tensor], lost: float, growth: Growth, energy: float
    ) -> Self:
        """From those of `_for_sweeps`, which are orthonormal from the left again."""
        coarse = lost > len(cores) * _COARSE**2
        lost += len(cores) * _single_error(growth.rate, energy) ** 2 * (cores[0].dtype == SINGLE)
        *others, last = (core.to(COMPLEX) for core in cores)
        last, shift = normalise(last * norm(self.cores[-1]))
        state = replace(self, cores=[*others, last], exponent=self.exponent + float(shift))
        coarse = growth.eps > _COARSE or (coarse and state.is_capped(growth.max_rank))
        return replace(state, lost=self.lost + lost, coarse=coarse)

    @torch.inference_mode()
    def _by_sweeps(self, coupling: Coupling, kick: Kick, rounding: Rounding) -> Self:
        if not self.cores[-1].any():
            return self
        each = rounding.eps / math.sqrt(len(self.cores))
        cores, blocks = self._for_sweeps(coupling.blocks, kick.rate, each, rounding.energy)
        dtype = cores[0].dtype
        spreads = [spread.to(dtype) for spread in rounding.spreads]
        growth = Growth(spreads, abs(kick.rate), each, rounding.max_rank)
        wide = expanded(cores, blocks, growth)
        cores = _tdvp(wide, blocks, kick, SERIES * each).cores
        return self._after_sweeps(cores, wide.lost, growth, rounding.energy)

    @torch.inference_mode()
    def evolved(
        self, blocks: Sequence[Block], rate: complex, rounding: Rounding, hermitian: bool
    ) -> Self:
        """``exp(rate H)`` for a whole Hamiltonian, by one sweep of TDVP in each direction."""
        if not self.cores[-1].any():
            return self
        each = rounding.eps / math.sqrt(len(self.cores))
        cores, blocks = self._for_sweeps(blocks, rate, each, rounding.energy)
        one = cores[0].new_ones(1)
        growth = Growth(residuals(cores, blocks, one), abs(rate), each, rounding.max_rank)
        wide = expanded(cores, blocks, growth)
        half, eps = Kick(one, rate / 2, hermitian), SERIES * each
        there = _tdvp(wide, blocks, half, eps).turned()
        back = _tdvp(there, [block.mirrored for block in reversed(blocks)], half, eps)
        cores = left_orthonormal(mirrored(back.cores))
        return self._after_sweeps(cores, wide.lost, growth, rounding.energy)

    def times(self, blocks: Sequence[Block], weights: Tensor) -> Self:
        """The coupling times the wave, with the product of their ranks."""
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
        for _ in range(pieces):
            total = state
            for k in range(terms, 0, -1):
                parts = [(rate / k, total.times(blocks, kick.weights)), (-rate * shift / k, total)]
                total = state.plus(parts, rounding)
            state = replace(
                total, cores=[total.cores[0] * cmath.exp(rate * shift), *total.cores[1:]]
            )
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
    def surveyed(self, coupling: Coupling | None, weights: Tensor) -> Survey:
        assert coupling is not None
        survey, (cores, blocks) = Survey([], []), self._for_sweeps(coupling.blocks)

        def look(site: Site, core: Tensor) -> Tensor:
            rank, outward = site.left.shape[1], coupling.outward[site.axis]
            unit = core / norm(core).clamp(min=TINY)
            columns = unit.view(rank, site.block.rows, -1).transpose(0, 1)
            survey.orbitals.append(to_numpy(columns.flatten(1).to(COMPLEX)))
            if outward is None:
                survey.rates.append(None)
                return core
            block = (unit.dtype == SINGLE and outward.block.single) or outward.block
            dtype = block.core.dtype.to_complex()
            image = block.after(site.left.to(dtype), unit.to(dtype)) @ site.right.to(dtype)
            image = image.view(rank, block.rows, -1)
            survey.rates.append(outward.norms(image.transpose(0, 1).flatten(1)))
            return core

        swept(expanded(cores, blocks, None), blocks, weights.to(cores[0].dtype), look)
        return survey


def _single_error(rate: complex, energy: float) -> float:
    return _SINGLE_ERROR + _SINGLE_PER_RADIAN * abs(rate) * energy


def _tdvp(train: Expanded, blocks: Sequence[Block], kick: Kick, eps: float) -> Swept:
    dtype = train.cores[0].dtype
    flow = partial(exponential, eps=max(eps, torch.finfo(dtype).eps / 2), hermitian=kick.hermitian)
    return swept(
        train,
        blocks,
        kick.weights.to(dtype),
        partial(flow, rate=kick.rate),
        partial(flow, rate=-kick.rate),
    )


def overlap_of(first: Train, second: Train) -> complex:
    """The inner product of two trains with orthonormal modes, after each is normalised."""
    gram, log = first.cores[0].new_ones(1, 1), (first.exponent + second.exponent) * math.log(2)
    for a, b in zip(first.cores, second.cores, strict=True):
        gram, shift = normalise(a.flatten(0, 1).mH @ torch.tensordot(gram, b, 1).flatten(0, 1))
        log += float(shift) * math.log(2)
    log -= float((first.norm().log() + second.norm().log()).detach())
    return complex(gram.detach()) * math.exp(log) if math.isfinite(log) else 0j
