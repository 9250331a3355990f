"""`DenseState`: all coordinates of a wave, while they are few. It needs no rounding."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Self

import numpy as np
import torch
from torch import Tensor

from .._axes.base import AxisBasis
from .._cache import remember
from .._inputs.arrays import COMPLEX, TINY, Array, from_numpy, to_numpy
from .._linalg.scaled import MOST_BITS, norm, normalise
from .._linalg.train import Train, decompose, spread
from .._solvers.hamiltonian.settings import SERIES
from .._special import complex_exp
from .exponentials import Apply, Bounds, bounds_of, chebyshev_flow, exponential
from .operators import applied
from .state import Coupling, Kick, Rounding, State, Survey, common_exponent

_ONE_MATRIX = 200
"""Up to so many coordinates, the calls for the cores of a coupling cost more than its matrix."""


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
    def requires_grad(self) -> bool:
        return self.values.requires_grad

    def log_norm(self) -> float:
        return float(norm(self.values).log()) + self.exponent * math.log(2)

    def drifted(self, axes: Sequence[AxisBasis], span: float) -> Self:
        values = self.values
        for dim, axis in enumerate(axes):
            values = axis.drift(values, dim, span)
        return replace(self, values=values)

    def kicked(self, coupling: Coupling, kick: Kick, rounding: Rounding) -> Self:
        if all(block.diagonal for block in coupling.blocks):
            potential = torch.tensordot(kick.weights, _on_the_grid(coupling), 1)
            return self.holding(self.values * complex_exp(kick.rate * potential))

        if all(block.diagonal for block in coupling.blocks[1:]) and len(coupling.blocks) > 1:
            # Levels on a grid: a small matrix at each point.
            matrices = torch.tensordot(kick.weights, _on_the_grid(coupling), 1).movedim(
                (0, 1), (-2, -1)
            )
            turns = torch.linalg.matrix_exp((kick.rate * matrices).contiguous())
            return self.holding(torch.einsum("...ij,j...->i...", turns, self.values))
        flat, tracked = self.values.reshape(-1), self.is_tracked(coupling, kick)
        apply = _product(coupling, kick.weights)
        flat = exponential(apply, flat, kick.rate, SERIES * rounding.eps, tracked, kick.hermitian)
        return self.holding(flat.view(self.values.shape))

    def evolved(
        self, axes: Sequence[AxisBasis], coupling: Coupling, span: float, eps: float
    ) -> Self:
        """Under a whole Hamiltonian that does not change, if those of the axes are diagonal."""
        apply, bounds = whole_hamiltonian(axes, coupling)
        flat = chebyshev_flow(
            apply, self.values.reshape(-1), span / axes[0].problem.hbar, bounds, eps
        )
        return replace(self, lost=self.lost + eps**2).holding(flat.view(self.values.shape))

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

    @torch.no_grad()
    def surveyed(self, coupling: Coupling | None, weights: Tensor) -> Survey:
        values = self.values / norm(self.values).clamp(min=TINY)
        rates: list[Array | None] = [None] * values.ndim
        for j, outward in enumerate(coupling.outward if coupling else ()):
            if coupling and outward is not None:
                image = applied(
                    [*coupling.blocks[:j], outward.block, *coupling.blocks[j + 1 :]],
                    weights,
                    values,
                )
                rates[j] = outward.norms(_along(image, j))
        return Survey([to_numpy(_along(values, j)) for j in range(values.ndim)], rates)


def _along(values: Tensor, dim: int) -> Tensor:
    return values.movedim(dim, 0).reshape(values.shape[dim], -1)


def _product(coupling: Coupling, weights: Tensor) -> Apply:
    """That of the coupling with flat values."""
    blocks = coupling.blocks
    if coupling.requires_grad or math.prod(block.rows for block in blocks) > _ONE_MATRIX:
        return lambda vector: applied(blocks, weights, vector).reshape(-1)

    def channels() -> Tensor:
        total = blocks[-1].core.to(COMPLEX)[..., 0]
        for block in reversed(blocks[:-1]):
            total = torch.einsum("aikb,bjl->aijkl", block.core.to(COMPLEX), total)
            total = total.flatten(3).flatten(1, 2)
        return total.contiguous()

    table = remember(coupling, "matrices", channels)
    return partial(torch.mv, (weights @ table.flatten(1)).view(table.shape[1:]))


def _on_the_grid(coupling: Coupling) -> Tensor:
    """The values of each channel of a coupling that is diagonal, except perhaps in the levels."""

    def make() -> Tensor:
        cores = (block.core.to(COMPLEX) for block in coupling.blocks)
        return reduce(lambda a, b: torch.tensordot(a, b, 1), cores)[..., 0]

    return remember(coupling, "values", make)


def whole_hamiltonian(axes: Sequence[AxisBasis], coupling: Coupling) -> tuple[Apply, Bounds]:
    """Its product with flat values, and where its eigenvalues lie."""

    def make() -> tuple[Apply, Bounds]:
        device = coupling.blocks[0].core.device
        own = from_numpy(
            reduce(np.add.outer, [axis.energies + 0j for axis in axes]).ravel(), device
        )
        coupled = _product(coupling, own.new_ones(1))

        def apply(vector: Tensor) -> Tensor:
            return torch.addcmul(coupled(vector), own, vector)

        return apply, bounds_of(apply, len(own), device)

    return remember(coupling, "hamiltonian", make)
