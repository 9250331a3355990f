"""Turn a sum of many small trains into one train, without forming the sum."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._cache import remember, remembered
from .._inputs.arrays import COMPLEX, from_numpy, has_derivative
from .._inputs.limits import check_size
from .products import matmul, multiplier, triangular
from .scaled import Scaled, normalise, scale
from .svd import svd
from .train import Train, distance

SMALL_RANK = 48
"""Up to this rank, forming a sum is quicker than sketching it."""

_FIRST_RANK = 6
"""Of a sketch. It doubles from here, and the solution for a source often needs no more."""

_OVERSAMPLING = 2, 8
"""A sketch of rank ``2 r + 8`` is nearly as good as the best train of rank ``r``."""

_ROUNDING_LEVEL = 1e-10
"""Below this, sketches that stop improving differ by the rounding errors of a long sum."""

_NUMERICAL_RANK = 4e-15
"""Directions weaker than this, relative to the strongest, are rounding errors."""

_LEAST_SQUARE = 1e-30
"""A squared norm of entries of size 1 that is less than this has no correct digit."""
FINEST_SKETCH = 1e-13
"""Two sketches of a long sum agree no better than this."""


@dataclass(frozen=True, eq=False)
class Mode:
    """The basis functions of one axis, for all summands, in orthonormal coordinates.

    ``blocks[i]``, ``(k, Q, m)``, holds the ``m`` functions of one basis at each of its ``Q``
    nodes. The result refers to all those functions in a row if `keep` is set, and otherwise
    to the coordinates.
    """

    blocks: Sequence[Tensor]
    keep: bool

    @property
    def requires_grad(self) -> bool:
        return any(map(has_derivative, self.blocks))

    @remembered
    def matrix(self) -> Tensor:
        return torch.cat([block.flatten(1) for block in self.blocks], 1)

    @remembered
    def metric(self) -> Tensor | None:
        if not self.keep:
            return None
        # Under no_grad too, so that a train and its check have the same coordinates.
        if self.requires_grad:
            return self.matrix
        real = not bool(self.matrix.imag.any())
        return triangular(self.matrix.real if real else self.matrix)

    @remembered
    def short_blocks(self) -> Sequence[Tensor]:
        """Blocks of one node in as few coordinates as `metric` has, if it keeps the functions."""
        if self.metric is None:
            return self.blocks
        return self.metric.to(COMPLEX)[:, None].split([block.shape[2] for block in self.blocks], 2)

    @remembered
    def grams(self) -> list[tuple[Tensor, Tensor]]:
        """For each block: Gram matrices ``(Q, m, m)`` of its columns over sizes ``(Q, m)``."""
        parts = [normalise(block.detach(), (0,)) for block in self.blocks]
        grams = [(torch.einsum("kqi,kql->qil", u, u.conj()), e[0].exp2()) for u, e in parts]
        return [(g if g.imag.any() else g.real.contiguous(), sizes) for g, sizes in grams]

    def gram_multiplier(self, index: int) -> Callable[[Tensor], Tensor]:
        """For a block of one node."""
        return remember(self, index, lambda: multiplier(self.grams[index][0][0].T))

    def columns(self, index: int) -> slice:
        start = sum(block[0].numel() for block in self.blocks[:index])
        return slice(start, start + self.blocks[index][0].numel())


@dataclass(frozen=True)
class Summand:
    """``2^exponent sum_q weights[q] sum_p train(cores[j][p])`` in the basis of node ``q``.

    ``cores[j]`` is ``(P, r, m, r')``, and ``blocks[j]`` indexes the blocks of mode ``j``.
    """

    cores: Sequence[Tensor]
    blocks: Sequence[int]
    weights: Tensor
    exponent: float

    @property
    def count(self) -> int:
        return len(self.weights) * len(self.cores[0])


def total_rank(summands: Sequence[Summand]) -> int:
    return sum(s.count * max(core.shape[3] for core in s.cores) for s in summands)


def balance(summand: Summand, modes: Sequence[Mode]) -> tuple[list[Tensor], Scaled, Tensor]:
    """Cores ``(Q, P, r, m, r')`` of trains whose right parts all have norms near 1, and weights.

    Without this, one summand can underflow in the first half of the axes and win in the second.
    The last result tells which trains are zero.
    """
    nodes = len(summand.weights)
    right = summand.weights.new_ones(1, 1, 1, 1)
    exponent = right.real[..., 0, 0] * 0 + summand.exponent
    cores = []
    for core, index, mode in zip(
        summand.cores[::-1], summand.blocks[::-1], modes[::-1], strict=True
    ):
        gram, sizes = mode.grams[index]
        unit, first = normalise(scale(core.detach(), sizes[:, None, None, :, None]), (2, 3, 4))
        inner = torch.einsum("qpaib,qpbc->qpaic", unit, right)
        if len(gram) == len(inner) == inner.shape[1] == 1:
            right = (
                mode.gram_multiplier(index)(inner[0, 0]).flatten(1) @ unit[0, 0].flatten(1).mH
            )[None, None]
        else:
            right = torch.einsum("qpaic,qil,qpdlc->qpad", inner, gram.to(COMPLEX), unit.conj())
        square = right.diagonal(dim1=2, dim2=3).real.sum(2)
        second = torch.where(square > 0, (square.clamp(min=_LEAST_SQUARE).log2() / 2).round(), 0.0)
        right = right * (-2 * second).exp2()[..., None, None]
        shift = first + second[..., None, None, None]
        cores.append(scale(core[None], (-shift).exp2()).expand(nodes, *core.shape))
        exponent = exponent + shift[..., 0, 0, 0]
    weights = summand.weights[:, None].expand(nodes, len(summand.cores[0]))
    void = (square <= 0).expand(weights.shape)
    return cores[::-1], Scaled(weights, exponent.expand(weights.shape)), void


@torch.no_grad()
def log_sizes(summand: Summand, modes: Sequence[Mode]) -> Tensor:
    """``(Q, P)``: the logarithms of the norms of its trains, within a factor of 1.5."""
    _, (weights, exponent), void = balance(summand, modes)
    return Scaled(weights.abs() * ~void, exponent).log()


class _Balanced:
    """Summands with balanced cores, and weights that share one exponent."""

    def __init__(self, summands: Sequence[Summand], modes: Sequence[Mode]) -> None:
        self.summands, self.modes = summands, modes
        self.cores, weights, voids = zip(*(balance(s, modes) for s in summands), strict=True)
        flat = Scaled(*(torch.cat([w[k].reshape(-1) for w in weights]) for k in (0, 1)))
        flat = flat.aligned(void=torch.cat([void.reshape(-1) for void in voids]))
        parts = flat.mantissa.split([s.count for s in summands])
        self.weights = [p.reshape(w.mantissa.shape) for p, w in zip(parts, weights, strict=True)]
        self.exponent = float(flat.exponent)

    def _train(self, cores: list[Tensor]) -> Train:
        return Train(cores, [mode.metric for mode in self.modes], self.exponent)

    def assemble(self) -> Train:
        """The sum itself, with block-diagonal cores."""
        rank = total_rank(self.summands)
        width = sum(mode.matrix.shape[mode.keep] for mode in self.modes[1:-1])
        check_size(rank**2 * width, f"a train of rank {rank}", "use a larger eps or a max_rank")
        return self._train([self._assemble_core(j) for j in range(len(self.modes))])

    def _assemble_core(self, j: int) -> Tensor:
        mode, first, last = self.modes[j], j == 0, j == len(self.modes) - 1
        parts = [cores[j] for cores in self.cores]
        rows, columns = (sum(p.shape[0] * p.shape[1] * p.shape[k] for p in parts) for k in (2, 4))
        width = mode.matrix.shape[mode.keep]
        core = parts[0].new_zeros(1 if first else rows, width, 1 if last else columns)
        row = column = 0
        for part, summand, weights in zip(parts, self.summands, self.weights, strict=True):
            block = mode.blocks[summand.blocks[j]]
            if first:
                part = part * weights[..., None, None, None]
            if not mode.keep:
                part = torch.einsum("kqi,qpaib->qpakb", block, part)
            where = mode.columns(summand.blocks[j]) if mode.keep else slice(None)
            for piece in part.flatten(0, 1):
                down, across = piece.shape[0], piece.shape[2]
                core[row : row + down, where, column : column + across] += piece
                row, column = row + down * (not first), column + across * (not last)
        return core

    def sketch(self, rank: int, seed: int) -> Train:
        """Randomise, then orthogonalise (Al Daas et al., 2023). Linear in the summands."""
        rights = self._sketch_from_right(rank, np.random.default_rng(seed))
        lefts = [weights[..., None, None] for weights in self.weights]
        cores: list[Tensor] = []
        for j, mode in enumerate(self.modes):
            halves = [
                torch.einsum("qpla,qpaib->qplib", left, cores_[j])
                for left, cores_ in zip(lefts, self.cores, strict=True)
            ]
            stacked = halves[0].new_zeros(
                halves[0].shape[2], mode.matrix.shape[1], rights[j][0].shape[-1]
            )
            for half, right, summand in zip(halves, rights[j], self.summands, strict=True):
                part = torch.einsum("qplib,qpbc->lqic", half, right)
                if mode.blocks[summand.blocks[j]].shape[1] == 1:
                    part = part.sum(1, keepdim=True)
                stacked[:, mode.columns(summand.blocks[j])] += part.flatten(1, 2)
            weighted = torch.einsum("ki,lic->lkc", mode.matrix, stacked)
            core = stacked if mode.keep else weighted
            if j == len(self.modes) - 1:
                return self._train([*cores, core])
            basis, core = _orthonormalised(weighted, core)
            cores.append(core)
            basis = basis.conj()
            seen = [torch.einsum("lkc,kqi->qlic", basis, block) for block in mode.blocks]
            lefts = [
                torch.einsum("qlic,qplib->qpcb", seen[summand.blocks[j]], half)
                for half, summand in zip(halves, self.summands, strict=True)
            ]
        raise AssertionError("a train has at least one core")

    def _sketch_from_right(self, rank: int, rng: np.random.Generator) -> list[list[Tensor]]:
        rights = [[w.new_ones(*w.shape, 1, 1) for w in self.weights]]
        for j in range(len(self.modes) - 1, 0, -1):
            mode, shape = self.modes[j], (rank * rights[-1][0].shape[-1], len(self.modes[j].matrix))
            random = from_numpy(rng.standard_normal(shape), mode.matrix.device)
            seen = [
                matmul(random, block.detach().flatten(1)).reshape(rank, -1, *block.shape[1:])
                for block in mode.blocks
            ]
            parts = [
                torch.einsum(
                    "qpaic,lcqi->qpal",
                    torch.einsum("qpaib,qpbc->qpaic", cores[j].detach(), right),
                    seen[summand.blocks[j]],
                )
                for cores, right, summand in zip(self.cores, rights[-1], self.summands, strict=True)
            ]
            shift = max(float(normalise(part).exponent) for part in parts)
            rights.append([part * 2.0**-shift for part in parts])
        return rights[::-1]


def _orthonormalised(weighted: Tensor, core: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis of the numerical range of `weighted`, and `core` mixed alike."""
    unit, exponent = normalise(weighted.flatten(0, 1))
    _, s, vh = svd(triangular(unit))
    rank = int((s > _NUMERICAL_RANK * s[0]).sum())
    if not rank:
        return weighted[..., :1], core[..., :1]
    mix = vh[:rank].mH / s[:rank] * (-exponent).exp2()
    # The weakest columns come out only roughly orthonormal. A second pass mends that, and must
    # act on these very columns: made again, they would have other rounding errors.
    rough = weighted @ mix
    factor = torch.linalg.cholesky(rough.flatten(0, 1).mH @ rough.flatten(0, 1), upper=True)
    inverse = torch.linalg.inv(factor)
    basis = rough @ inverse
    return basis, basis if core is weighted else core @ mix @ inverse


def compress(
    summands: Sequence[Summand], modes: Sequence[Mode], eps: float, max_rank: int | None = None
) -> tuple[Train, float]:
    """One train for the sum, and its relative error: within `eps`, unless `max_rank` binds."""
    first, total = summands[0], total_rank(summands)
    if len(summands) == first.count == 1 and all(mode.keep for mode in modes):
        weight, exponent = normalise(first.weights[0])
        cores = [core[0] for core in first.cores]
        metrics = [mode.metric for mode in modes]
        return Train([cores[0] * weight, *cores[1:]], metrics, first.exponent + float(exponent)), 0
    balanced = _Balanced(summands, modes)
    rank, before = _FIRST_RANK, math.inf
    while total > max(SMALL_RANK, 2 * rank) and len(modes) > 1:
        width = sum(mode.matrix.shape[mode.keep] for mode in modes)
        check_size(rank**2 * width, f"a train of rank {rank}", "use a larger eps or a max_rank")
        train = balanced.sketch(rank, seed=2 * rank)
        with torch.no_grad():
            capped = max_rank is not None and rank >= _OVERSAMPLING[0] * max_rank + _OVERSAMPLING[1]
            kept = max(train.round(eps)[0].ranks)
            # An independent sketch is the check; it is worth its cost once ranks are to spare.
            if kept < rank or capped or rank >= SMALL_RANK:
                error = distance(train, balanced.sketch(rank, seed=2 * rank + 1))
                at_rounding_error = error < _ROUNDING_LEVEL and (
                    max(train.ranks) < rank or error > before / 2
                )
                if error <= eps or capped or at_rounding_error:
                    return train, error
                before = error
        rank *= 2
    return balanced.assemble(), 0.0
