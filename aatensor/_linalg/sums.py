"""Turn a sum of many small tensor trains into one train, without forming the sum.

`_functions/discretise.py` describes the terms of a function as `Summand` objects, and the basis
functions of each axis as a `Mode`. `compress` returns one `Train`, for norms, densities and
truncation. A summand may itself be a weighted sum over ``Q`` *nodes*, the nodes of a quadrature in
time, as the solution for a source term is.

The exact sum has block-diagonal cores, whose rank is the sum of all ranks. If that rank is large,
the sum is *sketched*: it is contracted with a random train of low rank, which finds the leading
subspace of each bond. A second, independent sketch estimates the error.
"""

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
"""The rank of the first sketch, which doubles until it suffices. The solution for a source term
often needs no more than this."""

_OVERSAMPLING = 2, 8
"""A sketch of rank ``2 r + 8`` is nearly as good as the best train of rank ``r``."""

_ROUNDING_LEVEL = 1e-10
"""If two sketches differ by less than this and a higher rank does not help, their difference is put
down to the rounding errors of a long sum."""

_NUMERICAL_RANK = 4e-15
"""Directions weaker than this, relative to the strongest, are rounding errors."""

_LEAST_SQUARE = 1e-30
"""If a squared norm is computed from entries of size 1 and comes out below this, it has no correct
digit."""
FINEST_SKETCH = 1e-13
"""The smallest relative error to ask of a sketch. Two sketches of a long sum agree no better."""


@dataclass(frozen=True, eq=False)
class Mode:
    """The basis functions of one axis, for all summands, in orthonormal coordinates.

    ``blocks[i]``, ``(k, Q, m)``, holds the ``k`` coordinates of the ``m`` functions of one basis at
    each of its ``Q`` nodes. If `keep` is set, the physical index of the resulting train runs over
    the functions of all blocks, one after another. Otherwise it runs over the coordinates.
    """

    blocks: Sequence[Tensor]
    keep: bool

    @property
    def requires_grad(self) -> bool:
        return any(map(has_derivative, self.blocks))

    @remembered
    def matrix(self) -> Tensor:
        """The coordinates of all functions of all blocks, with one column for each function."""
        return torch.cat([block.flatten(1) for block in self.blocks], 1)

    @remembered
    def metric(self) -> Tensor | None:
        """The map from the result's physical index to orthonormal coordinates, if one is needed."""
        if not self.keep:
            return None
        # The full matrix is used under no_grad too, so that a sketch and the sketch that checks it
        # have the same coordinates.
        if self.requires_grad:
            return self.matrix
        real = not bool(self.matrix.imag.any())
        return triangular(self.matrix.real if real else self.matrix)

    @remembered
    def short_blocks(self) -> Sequence[Tensor]:
        """The blocks in the coordinates of `metric`, which may be fewer. Each must have one node.

        Without `keep` there is no metric, and the blocks are returned as they are.
        """
        if self.metric is None:
            return self.blocks
        return self.metric.to(COMPLEX)[:, None].split([block.shape[2] for block in self.blocks], 2)

    @remembered
    def grams(self) -> list[tuple[Tensor, Tensor]]:
        """For each block, the Gram matrices ``(Q, m, m)`` of its functions, and sizes ``(Q, m)``.

        The functions are divided by those sizes before their Gram matrix is taken.
        """
        parts = [normalise(block.detach(), (0,)) for block in self.blocks]
        grams = [(torch.einsum("kqi,kql->qil", u, u.conj()), e[0].exp2()) for u, e in parts]
        return [(g if g.imag.any() else g.real.contiguous(), sizes) for g, sizes in grams]

    def gram_multiplier(self, index: int) -> Callable[[Tensor], Tensor]:
        """Return a function that applies the Gram matrix of a block with one node to a core."""
        return remember(self, index, lambda: multiplier(self.grams[index][0][0].T))

    def columns(self, index: int) -> slice:
        """Return the columns of `matrix` that belong to block `index`."""
        start = sum(block[0].numel() for block in self.blocks[:index])
        return slice(start, start + self.blocks[index][0].numel())


@dataclass(frozen=True)
class Summand:
    """``2^exponent sum_q weights[q] sum_p train(cores[j][p])``, in the basis of each node ``q``.

    ``cores[j]``, ``(P, r, m, r')``, holds the cores of ``P`` trains on axis ``j``. ``blocks[j]``
    says which block of that axis's `Mode` holds their basis functions.
    """

    cores: Sequence[Tensor]
    blocks: Sequence[int]
    weights: Tensor
    exponent: float

    @property
    def count(self) -> int:
        """The number of trains in this summand, ``Q * P``."""
        return len(self.weights) * len(self.cores[0])


def total_rank(summands: Sequence[Summand]) -> int:
    """Return a bound on the rank of the exact sum: the sum of the largest ranks of all trains."""
    return sum(s.count * max(core.shape[3] for core in s.cores) for s in summands)


def balance(summand: Summand, modes: Sequence[Mode]) -> tuple[list[Tensor], Scaled, Tensor]:
    """Rescale the cores so that the part of each train right of any bond has a norm near 1.

    Return the cores ``(Q, P, r, m, r')``, the weights ``(Q, P)`` that make up for the scaling, and
    a mask of the trains that are zero. Without this scaling, a summand can underflow on the first
    half of the axes although the second half makes it the largest.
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
    """Return the logarithms ``(Q, P)`` of the norms of a summand's trains, with their weights.

    The norms are right within a factor of 1.5.
    """
    _, (weights, exponent), void = balance(summand, modes)
    return Scaled(weights.abs() * ~void, exponent).log()


class _Balanced:
    """Summands with cores that `balance` has rescaled, and weights that share one exponent."""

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
        """Return the exact sum as one train with block-diagonal cores."""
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
        """Return an approximation of the sum with ranks of at most `rank`.

        The method is "randomise, then orthogonalise" (Al Daas et al., 2023). Its cost is linear in
        the number of summands.
        """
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
        """Return the right environments of each summand with a random train, for every axis."""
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
    """Return an orthonormal basis of the numerical range of `weighted`, and the matching core.

    `weighted` is `core` in orthonormal coordinates. The same matrix acts on the right bond of both.
    """
    unit, exponent = normalise(weighted.flatten(0, 1))
    _, s, vh = svd(triangular(unit))
    rank = int((s > _NUMERICAL_RANK * s[0]).sum())
    if not rank:
        return weighted[..., :1], core[..., :1]
    mix = vh[:rank].mH / s[:rank] * (-exponent).exp2()
    # The weakest columns come out only roughly orthonormal. A second pass mends that, and must act
    # on these very columns: if they were computed again, they would have other rounding errors.
    rough = weighted @ mix
    factor = torch.linalg.cholesky(rough.flatten(0, 1).mH @ rough.flatten(0, 1), upper=True)
    inverse = torch.linalg.inv(factor)
    basis = rough @ inverse
    return basis, basis if core is weighted else core @ mix @ inverse


def compress(
    summands: Sequence[Summand], modes: Sequence[Mode], eps: float, max_rank: int | None = None
) -> tuple[Train, float]:
    """Return one train for the sum, and an estimate of its relative error.

    The error is within `eps`, unless `max_rank` or rounding errors prevent that. The train is not
    truncated, so its ranks may exceed what `eps` needs, and `max_rank` too.
    """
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
            # An independent sketch estimates the error. It is worth its cost once truncation shows
            # that the first sketch has more rank than it needs.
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
