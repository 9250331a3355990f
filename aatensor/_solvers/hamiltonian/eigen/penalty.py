"""`Penalty`: a term in the Hamiltonian that raises the states of the wrong symmetry.

A *sector* (`symmetry.py`) is the set of states with one parity, or one sign under exchange.
`by_dmrg.py` chooses the first height of the penalty. `relaxation.py` adds the penalty to the MPO,
raises it if it proves too low, and counts what a state has outside the sector as an error.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise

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
"""A state that has more than this norm outside the sector belongs to another sector."""

_OVERLAP_ROUNDING = 3e-14
"""The rounding error that each axis adds to the overlap of a state with its image."""

_RAISE = 3
"""The factor by which the penalty grows if a state of another sector is among the wanted ones."""


class Penalty:
    """``height (1 - sign S) / 2``, summed over the operations ``S`` of a sector."""

    def __init__(self, sector: Sector, height: float, rungs: Sequence[Polynomial] = ()) -> None:
        """For exchange, `rungs` are one-particle functions that the first bases must also hold, so
        that there are enough orbitals for all the particles."""
        self.sector, self.height, self._rungs = sector, height, rungs
        self.is_dense, self.was_raised = isinstance(sector, Exchange), False

    def opposite(self) -> "Penalty":
        """Return the penalty that favours the states of the other sign."""
        return Penalty(replace(self.sector, sign=-self.sector.sign), self.height)

    def profiles(self, starts: Sequence[Term]) -> list[Polynomial]:
        """Return for each axis the functions that its first basis must hold, to represent the
        `starts`. Particles that are exchanged all get the same functions."""
        shapes, particles = profiles(starts), self.sector.axes
        if not self.is_dense:
            return shapes
        whole = stack([*(shapes[j] for j in particles), *self._rungs])
        shape = orbitals(whole, from_numpy(np.eye(whole.size) + 0j, whole.device))
        return [shape if j in particles else own for j, own in enumerate(shapes)]

    def added(
        self, operator: Hamiltonian, axes: Sequence[AxisBasis]
    ) -> tuple[list[Block], Apply | None]:
        """Return the MPO blocks of the Hamiltonian plus the penalty, and any part that is not in
        them.

        A parity goes into the blocks. An exchange is returned as a function that acts on a stack of
        dense states.
        """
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
        pairs = zip(sector.overlaps(axes), pairwise(sector.axes), strict=True)
        overlaps = [operator.framed(matrix, *pair) for matrix, pair in pairs]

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
        return np.asarray(np.sqrt((squares - _OVERLAP_ROUNDING * len(cores)).clip(min=0)))

    def raised(self, axes: Sequence[AxisBasis], states: Ensemble, wanted: int) -> bool:
        """Raise the penalty if a state of another sector is among the lowest `wanted` states, and
        return whether it was raised."""
        self.was_raised = bool(self.flaws(axes, states)[:wanted].max() > _INTRUDER)
        self.height *= _RAISE if self.was_raised else 1
        return self.was_raised
