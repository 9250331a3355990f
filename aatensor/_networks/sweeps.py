"""A sweep over a tensor train (MPS), which updates it core by core between its environments.

TDVP and DMRG share these parts. Both start from the `Expanded` train that `expansion.py` returns,
and see the operator at each core as a `Site`. `operators.py` gives the layout of the environments.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._cache import remembered
from .._linalg.qr import qr
from . import small
from .krylov import Apply
from .operators import Block, as_right, mirrored


class Expanded(NamedTuple):
    """A train whose cores are orthonormal from the right, but for the first."""

    cores: list[Tensor]
    rights: list[Tensor]
    """The right environment of each core."""
    lost: float
    """The squared norm of what the expansion of the bonds has cut off, or has failed to add."""


def carried(bond: Tensor, core: Tensor) -> Tensor:
    """Multiply a `bond` matrix ``(k, r states)`` into the next `core` ``(r, m, r')``. The result is
    ``(k, m, r' states)``, so an index that counts several states moves on to the next bond."""
    if bond.shape[1] == len(core):
        return (bond @ core.flatten(1)).view(-1, *core.shape[1:])
    return torch.einsum("kas,amb->kmbs", bond.unflatten(1, (len(core), -1)), core).flatten(2)


@dataclass
class Site:
    """The effective operator on one core: the operator's `block` between its two environments."""

    left: Tensor
    block: Block
    right: Tensor

    @remembered
    def _apply(self) -> Apply:
        return self.block.between(self.left, self.right)

    def __call__(self, core: Tensor) -> Tensor:
        return self._apply(core)

    def diagonal(self) -> Tensor:
        """Return the real diagonal of the operator, for a flat core."""
        rank, next_rank = self.left.shape[1], self.right.shape[1]
        left = self.left.view(rank, -1, rank).diagonal(dim1=0, dim2=2)
        right = self.right.reshape(-1, next_rank, next_rank).diagonal(dim1=1, dim2=2)
        middle = self.block.core.diagonal(dim1=1, dim2=2).transpose(1, 2)
        return ((left.T @ middle.flatten(1)).view(-1, len(right)) @ right).real.reshape(-1)


@dataclass
class OnRows:
    """A `site` as a map of several flat cores, which are the rows of a matrix."""

    site: Site

    def __call__(self, cores: Tensor) -> Tensor:
        return torch.stack(list(map(self.site, cores)))


class Swept(NamedTuple):
    """A train whose cores are orthonormal from the left, but for the last."""

    cores: list[Tensor]
    lefts: list[Tensor]
    """The left environment of each core."""

    def turned(self) -> Expanded:
        """Return the train with its cores in reverse order, ready for the sweep back."""
        return Expanded(mirrored(self.cores), [as_right(env) for env in self.lefts[::-1]], 0.0)


def left_orthonormal(cores: Sequence[Tensor]) -> list[Tensor]:
    if loops := small.loops_for(cores):
        return small.cores(loops.left_orthonormal(small.packed(cores)), cores)
    done, centre = [], cores[0]
    for following in cores[1:]:
        basis, bond = qr(centre.flatten(0, 1))
        done.append(basis.reshape(*centre.shape[:2], -1))
        centre = carried(bond, following)
    return [*done, centre]
