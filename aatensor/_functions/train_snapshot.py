"""`TrainSnapshot`: a solver's tensor train at one time, from which records are read at little cost.

Rounding the train and making a function of it costs as much as a time step, and so does each
integral of that function. So a run returns functions that hold the solver's own cores, in its
orthonormal bases. The usual records are read from those, and any other operation builds the
function. `DenseSnapshot` does the same for a dense state.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._inputs.arrays import COMPLEX, Array
from .._networks.operators import Block
from .finite import FiniteBasis
from .snapshot import Snapshot


@dataclass(frozen=True, eq=False)
class TrainSnapshot(Snapshot):
    """The wave whose coordinates are the train of `cores` in the bases `axes`. All cores but the
    last are orthonormal from the left."""

    cores: Sequence[Tensor]
    axes: Sequence[FiniteBasis]

    @property
    def device(self) -> torch.device:
        return self.cores[0].device

    @remembered
    def _size(self) -> float:
        return float(torch.linalg.vector_norm(self.cores[-1]))

    def expectation(
        self, cores: Sequence[Tensor], functions: Sequence[Polynomial], orders: Sequence[Array]
    ) -> Tensor:
        left = self.cores[0].new_ones(1, 1)
        for j, (wave, axis) in enumerate(zip(self.cores, self.axes, strict=True)):
            make = partial(_block, axis, cores[j], functions[j], orders[j])
            block = remember(functions[j], ("block", j), make, (axis, cores[j]))
            left = block.extended(left, wave.flatten(0, 1))
        return left[0, 0] / self._square()

    def density(self, axis: int, x: Tensor) -> Tensor:
        """Return the reduced density matrix of one `axis` between the points `x`."""
        right = self.cores[0].new_ones(1, 1) / self._square()
        for core in self.cores[:axis:-1]:
            right = (core @ right).flatten(1) @ core.flatten(1).mH
        core = self.axes[axis].members()(x)[:, 0] @ self.cores[axis]
        return ((core @ right) @ core.mH).sum(0)


def _block(axis: FiniteBasis, core: Tensor, functions: Polynomial, orders: Array) -> Block:
    """Return one `core` of an operator in the basis `axis`."""
    eye = torch.eye(axis.size, dtype=COMPLEX, device=axis.device)
    table = axis.operators(functions, orders)(eye, 0)
    return Block(torch.einsum("amb,mij->aijb", core.to(axis.device), table))
