"""`Penalty`: the energy that keeps the states of a relaxation in their sector."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ...._axes.base import AxisBasis
from ...._bases.polynomial import Polynomial, stack
from ...._functions.profiles import orbitals, profiles
from ...._functions.term import Term
from ...._inputs.arrays import Array, from_numpy, to_numpy
from ...._networks.dmrg import Ensemble
from ...._networks.krylov import Apply
from ...._networks.operators import Block
from ..spaces.operator import Hamiltonian
from .symmetry import Exchange, Parity, Sector

_INTRUDER = 0.3
"""A state that lacks so much of the symmetry belongs to another sector."""

_NOISE = 3e-14
"""The rounding error of an overlap, for each axis."""

_RAISE = 3
"""The factor by which the penalty then grows."""


class Penalty:
    """``height (1 - sign S) / 2``, summed over the operations ``S`` of a sector."""

    def __init__(self, sector: Sector, height: float, rungs: Sequence[Polynomial] = ()) -> None:
        """The bases of particles hold the functions `rungs` from the start, so that all find
        room."""
        self.sector, self.height, self._rungs = sector, height, rungs
        self.is_dense, self.was_raised = isinstance(sector, Exchange), False

    def opposite(self) -> "Penalty":
        """Return the penalty that favours the states of the other sign."""
        return Penalty(replace(self.sector, sign=-self.sector.sign), self.height)

    def profiles(self, starts: Sequence[Term]) -> list[Polynomial]:
        """Return those that the first bases must hold. All particles get the same."""
        shapes, first = profiles(starts), self.sector.first
        if not self.is_dense:
            return shapes
        whole = stack([*shapes[first:], *self._rungs])
        shape = orbitals(whole, from_numpy(np.eye(whole.size) + 0j, whole.device))
        return [*shapes[:first], *[shape] * (len(shapes) - first)]

    def added(
        self, operator: Hamiltonian, axes: Sequence[AxisBasis]
    ) -> tuple[list[Block], Apply | None]:
        """Return the blocks of the Hamiltonian with it, and what they cannot hold of it."""
        sector, half = self.sector, self.height / 2
        if isinstance(sector, Parity):
            mirrors = [operator.framed(m, j, j) for j, m in enumerate(sector.matrices(axes))]
            ones = [torch.eye(len(m)).to(m) for m in mirrors]
            products = [
                [half * ones[0], *ones[1:]],
                [-sector.sign * half * mirrors[0], *mirrors[1:]],
            ]
            return operator.plus(products), None
        assert isinstance(sector, Exchange)
        overlaps = [
            operator.framed(m, j, j + 1) for j, m in enumerate(sector.overlaps(axes), sector.first)
        ]

        def apply(states: Tensor) -> Tensor:
            images = reduce(torch.add, sector.swapped(overlaps, states))
            return half * (len(overlaps) * states - sector.sign * images)

        return operator.blocks, apply

    def flaws(self, axes: Sequence[AxisBasis], states: Ensemble) -> Array:
        """Return about the norm that each state has outside the sector."""
        sector, cores = self.sector, states.shared()
        if isinstance(sector, Parity):
            gram = cores[0].new_ones(1, 1)
            for core, mirror in zip(cores, sector.matrices(axes), strict=True):
                image = torch.tensordot(gram, mirror.to(core.dtype) @ core, 1)
                gram = core.flatten(0, 1).mH @ image.flatten(0, 1)
            means = gram.diagonal()[None]
        else:
            assert isinstance(sector, Exchange)
            dense = reduce(lambda a, b: torch.tensordot(a, b, 1), cores)[0].movedim(-1, 0)
            images = sector.swapped(sector.overlaps(axes), dense)
            means = torch.stack([(dense.conj() * image).flatten(1).sum(1) for image in images])
        squares = to_numpy(1 - sector.sign * means.real).sum(0) / 2
        return np.asarray(np.sqrt((squares - _NOISE * len(cores)).clip(min=0)))

    def raised(self, axes: Sequence[AxisBasis], states: Ensemble, wanted: int) -> bool:
        """Raise it if a state of another sector is among the `wanted` ones, and say so."""
        self.was_raised = bool(self.flaws(axes, states)[:wanted].max() > _INTRUDER)
        self.height *= _RAISE if self.was_raised else 1
        return self.was_raised
