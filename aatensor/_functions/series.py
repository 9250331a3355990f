"""`Series`: the same function at many times, held as one so that time is a batch dimension."""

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
    """These times would lose accuracy in one batch, and must be taken in smaller ones."""


class Series(NamedTuple):
    """At time ``q`` it is ``factor[q]`` times the sum of the `terms` at their node ``q``."""

    terms: tuple[Term, ...]
    factor: Scaled
    data: tuple[Term, ...]
    """The terms before any time had passed."""
    maps: Sequence[Tensor] | None
    """If only unitary flows lie between: for each axis, what they do to 1, ``x`` and ``d/dx``."""
    survival: float | Tensor
    """That of the wave's `Metadata`: one number, or one for each time."""

    @property
    def length(self) -> int:
        return self.terms[0].nodes

    def without_factor(self) -> "Series":
        mantissa, exponent = self.factor
        return self._replace(factor=Scaled(torch.ones_like(mantissa), torch.zeros_like(exponent)))

    def scaled(self, values: Scaled) -> Scaled:
        """`values`, ``(times, ...)``, of the terms as those of the function."""
        shape = -1, *[1] * (values.mantissa.ndim - 1)
        mantissa, exponent = (part.reshape(shape) for part in self.factor)
        return Scaled(values.mantissa * mantissa, values.exponent + exponent)


class Family(ABC):
    """The results of one call of a solver, which are made only when they are asked for."""

    times: Tensor
    domain: BoxDomain
    is_cp: bool
    is_unitary: bool
    """Whether a unitary flow on each axis, and a common factor, are all that time does."""

    @abstractmethod
    def member(self, index: int) -> Expansion:
        """The result at one time."""

    @abstractmethod
    def series(self, indices: Array) -> Series:
        """The results at several times."""

    @abstractmethod
    def scales(self) -> Array:
        """For each time a label, which is the same where waves have details of like size."""


class Members(NamedTuple):
    """Some members of a family, in any order."""

    family: Family
    indices: Array

    def chunks(self, size: int, alike: bool = False) -> Iterator[Array]:
        """Places in `indices`, at most `size` at once; with `alike`, of one scale each."""
        labels = self.family.scales()[self.indices] if alike else np.zeros(len(self.indices))
        for label in np.unique(labels):
            places = np.flatnonzero(labels == label)
            yield from np.array_split(places, -(-len(places) // max(size, 1)))

    def series(self, places: Array) -> Series:
        return self.family.series(self.indices[places])
