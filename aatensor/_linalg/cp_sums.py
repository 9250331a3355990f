"""Norms and reduced densities of a sum of many products (a CP tensor), by Gram matrices.

Such a sum need not compress to a tensor train of low rank, but the overlaps of its ``P`` products
cost only ``P^2`` on each axis. `_functions/discretise.py` takes this route unless the products
cancel. The input is that of `sums.py`: each `Summand` holds some products, and each `Mode` holds
the basis functions of one axis in orthonormal coordinates.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import TINY
from .scaled import Scaled, norm, normalise, scale
from .sums import Mode, Summand
from .svd import eigh

GRAM_CANCELLATION = 30
"""The largest factor by which terms may cancel if their norm is to come from a Gram matrix.
Rounding errors grow by the square of that factor, which costs three digits here."""


class ProductSum:
    """The sum ``2^exponent sum_p weights[p] prod_j f_pj(x_j)``, whose factors have norm 1."""

    def __init__(self, summands: Sequence[Summand], modes: Sequence[Mode]) -> None:
        self.summands, self.modes = summands, modes
        weights = torch.cat([part.weights.expand(part.count) for part in summands])
        exponent = torch.cat([weights.real.new_full((s.count,), s.exponent) for s in summands])
        self._sizes: list[Tensor] = []
        self._grams: list[Tensor] = []
        for j in range(len(modes)):
            columns = self._coordinates(j)
            sizes = norm(columns, 0)
            self._sizes.append(torch.where(sizes > 0, sizes.clamp(min=TINY), 1.0))
            columns = scale(columns, 1 / self._sizes[-1])
            self._grams.append(columns.mH @ columns)
            unit, power = normalise(self._sizes[-1], ())
            weights, shift = normalise(weights * unit, ())
            exponent = exponent + shift + power
        self._whole = reduce(torch.mul, self._grams)
        void = self._whole.diagonal() == 0
        self.weights, top = Scaled(weights, exponent).aligned(void=void)
        self.exponent = top[0]
        self._square = (self.weights.conj() @ self._whole @ self.weights).real

    def _coordinates(self, j: int) -> Tensor:
        """Return the factors on axis `j` as columns of orthonormal coordinates."""
        blocks = self.modes[j].short_blocks
        parts = [blocks[s.blocks[j]][:, 0] @ s.cores[j][:, 0, :, 0].T for s in self.summands]
        return torch.cat(parts, 1)

    @property
    def cancels(self) -> bool:
        """Whether the products cancel by more than `GRAM_CANCELLATION`, so that digits are lost."""
        gross = self.weights.detach().abs().square() @ self._whole.detach().diagonal().real
        return not gross < GRAM_CANCELLATION**2 * self._square

    def norm(self) -> Scaled:
        return Scaled(self._square.sqrt(), self.exponent)

    def densities(self) -> Iterator[Tensor]:
        """Yield the reduced density matrix of each axis, in the form of `Train.densities`.

        If the axis has `Mode.keep` set, the matrix refers to its basis functions, each scaled to
        norm 1. Otherwise it refers to the orthonormal coordinates.
        """
        rights = [torch.ones_like(self._whole)]
        for gram in self._grams[:0:-1]:
            rights.append(rights[-1] * gram)
        left = torch.outer(self.weights.conj(), self.weights) / self._square
        for j, (mode, gram) in enumerate(zip(self.modes, self._grams, strict=True)):
            factors = self._in_functions(j) if mode.keep else self._coordinates(j)
            factors = scale(factors, 1 / self._sizes[j])
            yield factors @ (left * rights.pop()).T @ factors.mH
            left = left * gram

    def _in_functions(self, j: int) -> Tensor:
        """Return the factors on axis `j` as coefficients of its normalised basis functions."""
        mode = self.modes[j]
        starts = np.cumsum([0, *(block.shape[2] for block in mode.blocks)]).tolist()
        parts = []
        for part in self.summands:
            above, below = starts[part.blocks[j]], starts[-1] - starts[part.blocks[j] + 1]
            parts.append(torch.nn.functional.pad(part.cores[j][:, 0, :, 0].T, (0, 0, above, below)))
        return scale(torch.cat(parts, 1), norm(mode.matrix, 0).clamp(min=TINY)[:, None])

    def merged(self, kept: Sequence[int]) -> Tensor:
        """Return factors ``(k, P)`` for one axis that replaces all axes but the `kept` ones.

        These factors have the same overlaps as the products over the replaced axes, and include the
        weights. The factors on the `kept` axes must then have norm 1, as `unit_factors` gives them.
        """
        others = (gram for j, gram in enumerate(self._grams) if j not in kept)
        values, vectors = eigh(reduce(torch.mul, others))
        return (vectors * values.clamp(min=0).sqrt()).mH * self.weights

    def unit_factors(self, j: int) -> list[Tensor]:
        """Return the factors ``(m, P)`` of each summand on axis `j`, scaled to norm 1."""
        sizes = self._sizes[j].split([part.count for part in self.summands])
        pairs = zip(self.summands, sizes, strict=True)
        return [part.cores[j][:, 0, :, 0].T / size for part, size in pairs]
