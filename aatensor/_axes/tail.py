"""`Tail`: the weak parts of a wave, or of what drives it, that have more energy than the bulk.

The error of a basis depends on which functions outside it the wave has the energy to reach. The
mean and the spread of the energy answer that for the bulk of a wave only. `Tail` and `Packets`
describe the rest, from populations or from the spectrum of a pulse, for the general solver's error
estimates in bases and on grids.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from .._inputs.arrays import Array

DEVIATIONS = 3
"""The bulk of a wave reaches this many standard deviations above its mean energy."""

_APART = 0.85
"""The part of a wave above an energy ``E`` stands apart if it holds this share of the population
above ``E / 2``. For the tail that a jump in the potential causes, the share is about a fifth, but
it can pass a half near the top of a basis."""


class Tail(NamedTuple):
    """For each energy, the share of an amplitude that has at least that energy.

    A fast mode only follows the bulk of a wave, as a virtual excitation. But it may be in resonance
    with the tail, and is then fed for as long as the run lasts.
    """

    energies: Array = np.zeros(0)
    """The energies at which the `shares` are given, in ascending order."""
    shares: Array = np.zeros(0)

    @classmethod
    def of_populations(cls, energies: Array, populations: Array) -> Self:
        """Return the tail of orthogonal parts of a wave, whose amplitudes add in squares."""
        order = energies.argsort()
        return cls(energies[order], np.sqrt(populations[order][::-1].cumsum()[::-1]).clip(max=1))

    @classmethod
    def of_lines(cls, energies: Array, amplitudes: Array) -> Self:
        """Return the tail of a spectrum. Each line acts by itself, so the strongest one counts."""
        order = energies.argsort()
        return cls(energies[order], np.maximum.accumulate(amplitudes[order][::-1])[::-1])

    @classmethod
    def largest(cls, tails: Iterable["Tail"]) -> Self:
        """Return the tail that has, at each energy, the largest share of any of the `tails`."""
        return cls.of_lines(*map(np.concatenate, zip(cls(), *tails, strict=True)))

    def shifted(self, energy: float) -> Self:
        return self._replace(energies=self.energies + energy)

    def beyond(self, energies: Array | float) -> Array:
        """Return the share of the amplitude that has at least each of these `energies`."""
        return np.asarray(np.append(self.shares, 0.0)[np.searchsorted(self.energies, energies)])


class Packets(NamedTuple):
    """A summary of the weak, fast packets of a wave on one axis; zeros if it has none.

    A packet is all of a wave above some energy, if it stands apart from the rest. It may be
    somewhere else than the bulk, and meet couplings that the bulk never does. So the solver watches
    it at its own speed, and counts it in full towards a resonance. The tail that a jump in the
    potential gives a wave does not stand apart.
    """

    spread: float = 0.0
    """The largest standard deviation of the energy in any packet."""
    top: float = 0.0
    """The highest energy that the bulk of any packet reaches."""

    @classmethod
    def of(cls, energies: Array, populations: Array, lowest: float, negligible: float) -> Self:
        """Find the packets above the energy `lowest` whose norm is not `negligible`."""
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
