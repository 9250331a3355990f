"""`TrainSnapshot`: a solver's tensor train at one time, from which records are read at little cost.

Rounding the train and making a function of it costs as much as a time step, and so does each
integral of that function. So a run returns functions that hold the solver's own cores, in its
orthonormal bases. The usual records are read from those, and any other operation builds the
function. `Snapshot` does the same for a dense state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial
from .._cache import remember, remembered
from .._domains.box import BoxDomain
from .._inputs.arrays import COMPLEX, Array, from_numpy
from .._inputs.checks import ZeroState
from .._linalg.scaled import Scaled
from .._networks.operators import Block
from .expansion import Expansion
from .finite import FiniteBasis
from .metadata import Metadata


@dataclass(frozen=True, eq=False)
class TrainSnapshot:
    """The wave that is ``2 ** exponent`` times the train of `cores` in the bases `axes`. All cores
    but the last are orthonormal from the left. The other fields are those of a `Snapshot`."""

    cores: Sequence[Tensor]
    axes: Sequence[FiniteBasis]
    domain: BoxDomain
    exponent: float
    metadata: Metadata
    expansion: Callable[[], Expansion]
    errors: Callable[[], Account]

    @property
    def device(self) -> torch.device:
        return self.cores[0].device

    @remembered
    def _size(self) -> float:
        return float(torch.linalg.vector_norm(self.cores[-1]))

    def _square(self) -> float:
        if not self._size:
            raise ZeroState("u is zero there, so it has no observables")
        return self._size**2

    def norm(self) -> Scaled:
        return Scaled(*from_numpy([self._size, self.exponent], self.device))

    def expectation(
        self, cores: Sequence[Tensor], functions: Sequence[Polynomial], orders: Sequence[Array]
    ) -> Tensor:
        """Return the expectation of an operator, given as the MPO that `Film.elements` takes."""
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
