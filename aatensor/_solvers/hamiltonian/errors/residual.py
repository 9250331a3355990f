"""The errors of bases, ranks and the edge of the box, from the whole residual of a wave.

The *residual* is the part of ``H ψ`` that the bases cannot hold. It is sketched for each axis with
all other axes unprojected (`_networks/residual.py`). A `Measurement` holds that sketch, with the
moments of the wave's energy. A residual is a rate, and `Measurement.judged` turns it into a
`Judgement`, which has the error, or *leak*, of each basis. Where the wave can afford the energy of
a missing mode, the residual counts for the whole run. Elsewhere it is divided by the gap in energy,
unless a tail of the wave or of a pulse bridges that gap.

A *tail* is the weak part of a wave that has more energy than its bulk. One that stands apart from
the rest is a weak *packet*. The *coupling* is the part of the Hamiltonian that the one-axis
Hamiltonians leave over.

Runs in bases and the search for eigenstates use these errors. Nothing here depends on how the bases
and the ranks were chosen.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...._accuracy import Account, summed
from ...._axes.base import EnergyMoments, Exposure, Leak
from ...._axes.tail import DEVIATIONS, Packets, Tail
from ...._inputs.arrays import TINY, Array
from ...._networks.residual import AxisSketch, Residual
from ...._networks.state import State
from ...._operators.potential import Floor
from ..model.settings import LEAST_PACKET, UNNOTICED
from ..spaces.space import Space, across_axes

RANKS_CAPPED = "the wave needs more than max_rank; raise it, or give run an atol for its records"
EDGE = (
    "the wave reaches the edge of the box; enlarge it, or add an absorbing_layer, or make that "
    "stronger"
)

_REFLECTION = 2**0.5
"""The error at the edge, over the norm that should have left the box. That part of the wave is
wrong twice: it is missing outside, and is still inside."""


class Measurement(NamedTuple):
    """The residual of a wave in the bases of a `space`, and the moments of its energy on each
    axis."""

    space: Space
    residual: Residual
    moments: list[EnergyMoments]

    @classmethod
    def of(cls, space: Space, state: State, weights: Tensor) -> "Measurement":
        """Measure a `state`. `weights` are the values of the potential's factors of time."""
        residual = state.residual(space.coupling, weights)
        pairs = zip(space.axes, residual.orbitals, strict=True)
        return cls(space, residual, [axis.moments(orbitals) for axis, orbitals in pairs])

    @property
    def energy_scale(self) -> float:
        """About the size of the Hamiltonian, where the wave is."""
        own = sum(abs(m.mean) + m.spread + m.kinetic for m in self.moments)
        return own + abs(self.residual.mean) + self.residual.deviation

    @property
    def spread(self) -> float:
        """About the standard deviation of the wave's energy."""
        return math.hypot(self.residual.deviation, *(m.spread for m in self.moments))

    @property
    def stir(self) -> float:
        """The largest energy that can set the wave in motion."""
        return max(self.residual.deviation, *(m.kinetic for m in self.moments), TINY)

    def packets(self, excess: float, tol: float) -> list[Packets]:
        """Return the weak packets on each continuous axis that matter at `tol`, and whose energy
        lies more than `excess` from the mean."""
        pairs = list(zip(self.space.axes, self.moments, strict=True))
        continuous = self.space.potential.of_continuous(pairs)
        return [axis.packets(m, excess, LEAST_PACKET * tol) for axis, m in continuous]

    def swiftness(self, packets: Sequence[Packets]) -> float:
        """Return the largest spread of energies that moves the wave, or one of its weak `packets`,
        along an axis. The wave moves by about its width in the time ``hbar / swiftness``.

        A weak fast packet may meet things that the bulk never does, so it is watched at its own
        speed.
        """
        spreads = [m.spread for m in self.space.potential.of_continuous(self.moments)]
        own = max(spreads + [packet.spread for packet in packets], default=0.0)
        # Terms with momenta move a wave by themselves, and so do matrices along a ladder of levels.
        potential, axes = self.space.potential, self.space.axes
        if not potential.has_momenta and all(axes[j].is_complete for j in potential.discrete):
            return own
        return max(own, self.residual.deviation / math.sqrt(len(self.moments)))

    @property
    def mean_energy(self) -> float:
        return sum(m.mean for m in self.moments) + self.residual.mean

    def tail(self, packets: Sequence[Packets], tol: float) -> Tail:
        """Return the parts of the wave whose energy on some axis is far from the mean.

        A weakly filled level may have couplings of its own, and so may one of the weak `packets`.
        So each counts in full towards a resonance, if it matters at `tol`. The packets of all axes
        may be one and the same, so their energies are added.
        """
        pairs = list(zip(self.space.axes, self.moments, strict=True))
        excess = np.concatenate([abs(axis.energies - m.mean) for axis, m in pairs])
        populations = np.concatenate([m.populations for _, m in pairs])
        levels = np.repeat(self.space.potential.counts, [len(m.populations) for _, m in pairs]) > 0
        populations[levels] = populations[levels] > (UNNOTICED * tol) ** 2
        top = sum(own.top for own in packets)
        return Tail.of_populations(np.append(excess, top), np.append(populations, top > 0))

    def fall(self, floor: Floor) -> float:
        """Return the mean energy above a `floor`, or the kinetic energy if that is more."""
        kinetic = sum(m.kinetic for m in self.moments)
        return max(floor.sign * self.mean_energy - floor.energy, kinetic)

    def available_energy(self, barrier: Floor | None = None) -> float:
        """Return the most kinetic energy that the bulk of the wave can gain above a `barrier`,
        which by default is the potential's."""
        if self.space.coupling is None:
            return math.inf
        potential, hbar = self.space.potential, self.space.axes[0].problem.hbar
        fall = self.fall(barrier or potential.barrier)
        return fall + DEVIATIONS * self.spread + hbar * potential.frequency

    def judged(self, exposure: Exposure) -> "Judgement":
        """Return the error of each basis. The `exposure` says for how long the residual acts, and
        which energies the wave can afford."""
        axes, potential, residual = self.space.axes, self.space.potential, self.residual
        # The errors of the axes add in squares, but for their phases, which add in full.
        each = exposure._replace(phase_time=exposure.phase_time * math.sqrt(len(axes)))
        if potential.has_momenta or potential.nuclei.centres:
            each = each._replace(share=potential.barrier.share)
        sketches = (_centred(sketch, residual.mean) for sketch in residual.sketches)
        rows = list(zip(residual.orbitals, self.moments, sketches, strict=True))
        leaks = [axis.leak(*row, each) for axis, row in zip(axes, rows, strict=True)]
        for j, bounded in self._beside_opposite_masses(leaks, each).items():
            leaks[j] = axes[j].leak(*rows[j], bounded)
        return Judgement(self, exposure, leaks)

    def _beside_opposite_masses(self, leaks: list[Leak], exposure: Exposure) -> dict[int, Exposure]:
        """Return, by axis, an exposure with a bound on the energy, for the axes that have such a
        bound although the masses differ in sign.

        An axis can then gain whatever one of the other sign takes up, so the `leaks` count every
        mode as resonant. The leaks of the axes of one sign already cover all that leaves their
        bases. The axes of the other sign, for which the leakier ones are taken, gain only what
        those bases can hold.
        """
        axes, sides = self.space.axes, self.space.opposite_masses
        if not sides:
            return {}
        sign = max(sides, key=lambda sign: math.hypot(*(leaks[j].total for j in sides[sign])))
        barrier = self.space.potential.barrier_against(sides[-sign], sign)
        held = sum(float(axes[j].kinetic.max()) for j in sides[-sign])
        available = self.available_energy(barrier) + 2 * held
        bounded = exposure._replace(available=available, share=barrier.share)
        return dict.fromkeys(sides[sign], bounded)

    def at_edge(self, span: float = 0.0) -> tuple[Array, Array]:
        """Return for each axis the squared norm that lies within a wavelength of its open faces,
        and the flux through them. Each is a mean over the last `span` of the axis's own flow."""
        rows = list(zip(self.space.axes, self.residual.orbitals, self.moments, strict=True))
        densities, speeds = np.transpose([axis.at_edge(x, m, span) for axis, x, m in rows])
        lengths = [
            min(axis.problem.length, math.sqrt(axis.problem.stiffness / max(m.kinetic, TINY)) / 2)
            for axis, _, m in rows
        ]
        drifts = self.space.potential.drifts / self.space.axes[0].problem.hbar
        return densities * lengths, densities * (speeds + drifts)


def _centred(sketch: AxisSketch | None, mean: float) -> AxisSketch | None:
    """Return the `sketch` for the coupling less its `mean`. The first of the coupling's functions
    on every axis is the constant 1, so the mean is taken from the factor of that function."""
    if sketch is None:
        return None
    factors = sketch.factors.copy()
    factors[0] -= mean * sketch.wave
    rest = None if sketch.rest is None else sketch.rest + mean * sketch.wave
    return AxisSketch(sketch.wave, factors, rest)


class Judgement(NamedTuple):
    """The errors that the bases of a space cause in a wave."""

    measurement: Measurement
    exposure: Exposure
    leaks: list[Leak]
    swiftness: float = 0.0
    """A run's `Measurement.swiftness`, which says how soon the next measurement is due."""

    @property
    def total(self) -> float:
        """The error that all bases would cause over the whole run, if the residual stayed as it
        is."""
        return math.hypot(*(leak.total for leak in self.leaks))

    @property
    def standing(self) -> Account:
        """The errors that do not add up from step to step."""
        return _in_squares([leak.standing for leak in self.leaks])

    @property
    def growing(self) -> Account:
        """The errors that add up in time, at the size that they would reach over the whole run."""
        return _in_squares([leak.growing for leak in self.leaks])


def _in_squares(accounts: Sequence[Account]) -> Account:
    """Add the errors of the axes in squares, cause by cause."""
    sizes: dict[str, Array] = defaultdict(lambda: np.zeros(len(accounts)))
    for j, account in enumerate(accounts):
        for entry in account.entries:
            sizes[entry.cause][j] = entry.size
    return summed(across_axes(values, cause) for cause, values in sizes.items())


def edge_account(squares: Array) -> Account:
    """Return the error of the edge, from the squared norm that has reached the open faces of each
    axis. The edge cuts the factors of single axes, so its error is local, and shows as a jump."""
    return Account.of(_REFLECTION * math.sqrt(squares.sum()), EDGE, int(squares.argmax()))


def rank_account(error: float, capped: bool) -> Account:
    """Return an `error` of truncation as an account, which blames `max_rank` if a bond is
    `capped`."""
    return Account.of(error, RANKS_CAPPED if capped else "the rounding of ranks", local=False)
