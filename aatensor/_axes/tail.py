"""`Tail`: the weak parts of a wave, or of what drives it, that have more energy than the bulk."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from .._inputs.arrays import Array

DEVIATIONS = 3
"""The bulk of a wave reaches so many standard deviations above its mean energy."""

_APART = 0.85
"""A packet holds this share of all that has half of its lowest energy or more. At a jump in the
potential the share is about a fifth, but it can pass a half near the top of a basis."""


class Tail(NamedTuple):
    """For each energy, the share of an amplitude that has at least so much.

    A fast mode only follows the bulk of a wave. With such a part it may be in resonance, and then
    it is fed for as long as the run lasts.
    """

    energies: Array = np.zeros(0)
    """In ascending order."""
    shares: Array = np.zeros(0)

    @classmethod
    def of_populations(cls, energies: Array, populations: Array) -> Self:
        """Return that of orthogonal parts, which add in squares."""
        order = energies.argsort()
        return cls(energies[order], np.sqrt(populations[order][::-1].cumsum()[::-1]).clip(max=1))

    @classmethod
    def of_lines(cls, energies: Array, amplitudes: Array) -> Self:
        """Return that of a spectrum, whose lines each act by themselves."""
        order = energies.argsort()
        return cls(energies[order], np.maximum.accumulate(amplitudes[order][::-1])[::-1])

    @classmethod
    def largest(cls, tails: Iterable["Tail"]) -> Self:
        return cls.of_lines(*map(np.concatenate, zip(cls(), *tails, strict=True)))

    def shifted(self, energy: float) -> Self:
        return self._replace(energies=self.energies + energy)

    def beyond(self, energies: Array | float) -> Array:
        return np.asarray(np.append(self.shares, 0.0)[np.searchsorted(self.energies, energies)])


class Packets(NamedTuple):
    """The weak packets of a wave on one axis; zeros if it has none.

    A packet is all of a wave above some energy, if it stands apart from the rest. It may be
    somewhere else than the bulk, and meet couplings of its own. The tail that a jump gives a wave
    does not stand apart.
    """

    spread: float = 0.0
    """The largest standard deviation of the energy in any of them."""
    top: float = 0.0
    """The highest energy of the bulk of any of them."""

    @classmethod
    def of(cls, energies: Array, populations: Array, lowest: float, negligible: float) -> Self:
        """Find those above the energy `lowest` whose norm is not `negligible`."""
        if energies.max() <= lowest:
            return cls()
        energies, populations = (part[energies.argsort()] for part in (energies, populations))
        moments = populations * energies ** np.arange(3)[:, None]
        held, first, second = moments[:, ::-1].cumsum(1)[:, ::-1]
        apart = held > _APART * held[np.searchsorted(energies, energies / 2)]
        found = apart & (energies > lowest) & (held > negligible**2)
        means = first[found] / held[found]
        spreads = np.sqrt((second[found] / held[found] - means**2).clip(min=0))
        return cls(*(float(x.max(initial=0)) for x in (spreads, means + DEVIATIONS * spreads)))
