"""`Series`: the same function at many times, held as one so that time is a batch dimension.

An exact solver that is asked for many times returns the members of a `Family`
(`_solvers/exact/solutions.py`), each of which is built on first use. `Evolution` and the
observables recognise a list of such members, and ask the family for them as one `Series`. Its terms
have one *node* for each time. Unlike the nodes of an ordinary term, these are not summed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._domains.box import BoxDomain
from .._inputs.arrays import Array
from .._linalg.scaled import Scaled
from .expansion import Expansion
from .term import Term


class NotTogether(Exception):
    """Raised if some times would lose accuracy in one batch, and must be taken in smaller ones."""


class Series(NamedTuple):
    """A function at many times. At time ``q`` it is ``factor[q]`` times `terms` at node ``q``."""

    terms: tuple[Term, ...]
    factor: Scaled
    data: tuple[Term, ...]
    """The terms of the initial data, before any time had passed."""
    maps: Sequence[Tensor] | None
    """For each axis, the Heisenberg maps ``(times, 3, 3)`` of 1, ``x`` and ``d/dx`` from `data` to
    each time. None unless the evolution of every axis is unitary."""
    survival: float | Tensor
    """The squared norm over the initial one, as in `Metadata`: one number, or one for each time."""

    @property
    def length(self) -> int:
        return self.terms[0].nodes

    def without_factor(self) -> "Series":
        mantissa, exponent = self.factor
        return self._replace(factor=Scaled(torch.ones_like(mantissa), torch.zeros_like(exponent)))

    def scaled(self, values: Scaled) -> Scaled:
        """Multiply `values`, ``(times, ...)``, which come from `terms` alone, by `factor`."""
        shape = -1, *[1] * (values.mantissa.ndim - 1)
        mantissa, exponent = (part.reshape(shape) for part in self.factor)
        return Scaled(values.mantissa * mantissa, values.exponent + exponent)


class Family(ABC):
    """The results of one call of a solver, which are made only when they are asked for."""

    times: Tensor
    domain: BoxDomain
    is_cp: bool
    is_unitary: bool
    """Whether the evolution is a unitary map on each axis, times a factor common to all axes."""

    @abstractmethod
    def member(self, index: int) -> Expansion:
        """Return the result at ``times[index]``."""

    @abstractmethod
    def series(self, indices: Array) -> Series:
        """Return the results at ``times[indices]`` as one batch."""

    @abstractmethod
    def scales(self) -> Array:
        """Return a label for each time, equal for times whose waves have details of like size."""


class Members(NamedTuple):
    """Some members of a family, in any order."""

    family: Family
    indices: Array

    def chunks(self, size: int, alike: bool = False) -> Iterator[Array]:
        """Yield positions in `indices`, at most `size` at once.

        With `alike`, the times of each chunk have the same label in `Family.scales`.
        """
        labels = self.family.scales()[self.indices] if alike else np.zeros(len(self.indices))
        for label in np.unique(labels):
            places = np.flatnonzero(labels == label)
            yield from np.array_split(places, -(-len(places) // max(size, 1)))

    def series(self, places: Array) -> Series:
        return self.family.series(self.indices[places])
