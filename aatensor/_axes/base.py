"""`AxisBasis`: the contract of a finite orthonormal basis of one axis, and of its errors."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial, aligned
from .._functions.finite import FiniteBasis
from .._inputs.arrays import TINY, Array, from_numpy
from .._linalg.scaled import norm
from .._networks.operators import Probes
from .._networks.residual import AxisSketch
from .problem import AxisProblem
from .tail import Packets, Tail

_SAMPLES_PER_TURN = 4
"""The edge is watched so many times for each radian that the spread of energies turns."""

_SAMPLES = 4, 4096
"""The range of the number of those times in a step."""

_MOST_PHASES = 2**22
"""Those times, times the size of the basis: 64 MB."""


class EnergyMoments(NamedTuple):
    """Those of a wave on one axis, under that axis's own Hamiltonian."""

    populations: Array
    mean: float
    spread: float
    kinetic: float


class Exposure(NamedTuple):
    """What turns a residual, which is a rate, into an error."""

    horizon: float
    """The time for which the residual feeds whatever is in resonance with the wave."""
    phase_time: float
    """The time for which an error in an energy builds up a phase."""
    available: float = math.inf
    """The most kinetic energy that the wave can gain on one axis."""
    ceiling: float = math.inf
    """The most energy that a function of the basis may have, for the sake of speed."""
    stationary: bool = False
    """Whether the wave is meant to be the lowest that there is."""
    transient: float = 0.0
    """The norm of what earlier growth of the bases has set ringing. It has been counted."""
    share: float = 1.0
    """The part of the nominal kinetic energy that no coupling of momenta can cancel."""
    tail: Tail = Tail()
    """The part of the wave that can gain more than is `available`, by how much more."""

    def responses(self, kinetic: Array, hbar: float) -> tuple[Array, Array]:
        """Return the amplitude that a unit residual causes in modes of these energies, and which
        of them may be in resonance.

        Such a mode is fed for the whole horizon. One that the wave cannot reach by a gap only
        follows it, with an amplitude of at most twice the residual over that gap; unless the
        `tail` bridges the gap, and feeds it more than that. Half of the gap will do, since a mesh
        overrates the energy of a mode that it barely resolves.
        """
        halves, least = (kinetic - self.available) / 2, hbar / max(self.horizon, TINY**0.5)
        following, fed = 1 / np.maximum(halves, least), self.tail.beyond(halves) / least
        return np.maximum(following, fed), (halves <= least) | (fed > following)


class Leak(NamedTuple):
    """The errors that a basis causes in a wave of norm 1, and where they lie."""

    standing: Account = Account()
    """What is there at once, or would be by the end."""
    growing: Account = Account()
    """What would add up over the horizon, if the residual stayed as it is."""
    by_mode: Array = np.zeros(0)
    """The squared error that is due to each mode outside the basis."""
    by_element: Array = np.zeros(0)
    """The squared error that is due to each element of the mesh."""
    virtual: float = 0.0
    """The norm of the modes outside that would follow the wave. Once they join the basis at zero,
    they ring by as much."""
    directions: Array = np.zeros(0)
    """For a basis that is not made of modes: the error itself, as series on its mesh."""

    @property
    def total(self) -> float:
        return self.standing.total + self.growing.total


class AxisBasis(FiniteBasis):
    """It has a Hamiltonian of its own, whose flow is exact; the rest of the potential kicks.

    A wave is shown to it as *orbitals*, ``(size, k)``: a matrix of norm 1 whose product with its
    adjoint is the wave's density on this axis.
    """

    problem: AxisProblem
    energies: Array
    """The eigenvalues of its Hamiltonian, in the order of `spectral`."""
    kinetic: Array
    """The kinetic part of each."""
    faces: Array
    """``(2, len(energies))``: the eigenfunctions at the two ends."""
    holds_potential: bool
    """Whether its Hamiltonian includes the mean field."""

    @abstractmethod
    def matrices(self) -> Tensor:
        """The potential's functions with their derivatives, as real matrices ``(m, size, size)``,
        or diagonals."""

    def outer_rows(self) -> Tensor | None:
        """A sketch of what those functions lead out of the basis; see `OperatorTrain.outer`."""
        return None

    def probes(self) -> Probes | None:
        """Its own random functions, if it has any."""
        return None

    def drift(self, values: Tensor, dim: int, span: float | Array) -> Tensor:
        """The flow of its Hamiltonian, as an `AxisFlow`. This is for its own eigenfunctions."""
        phases = np.exp(np.multiply.outer(-1j * span / self.problem.hbar, self.energies))
        shape = [1] * values.ndim
        shape[0], shape[dim] = np.size(span), len(self.energies)
        return values * from_numpy(phases.reshape(shape), values.device)

    def spectral(self, orbitals: Array) -> Array:
        """Coordinates in the eigenfunctions of its Hamiltonian."""
        return orbitals

    @abstractmethod
    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, exposure: Exposure
    ) -> Leak:
        """Measure its errors for a wave. `sketch` is for the coupling less its mean, if any."""

    def enlarged(
        self, leak: Leak, orbitals: Array, level: float, exposure: Exposure
    ) -> Callable[[], "AxisBasis"] | None:
        """Return a maker of a basis that should bring `leak` down to `level`, if there is one."""
        return None

    @abstractmethod
    def unresolved(self) -> str:
        """The cause of an error in projecting data."""

    def with_excitations(self, orbitals: Array) -> "AxisBasis":
        """Return a basis that also has room for one or two more quanta than a wave has. A basis
        that is complete returns itself."""
        return self

    def transferred(self, columns: Tensor, target: "AxisBasis") -> tuple[Tensor, bool]:
        """Coordinates in another basis, and whether that surely holds all of this one."""
        return target.coordinates(self.polynomial(columns)), False

    def loss(self, profile: Polynomial) -> float:
        """The norm of what a projection takes from `profile`."""
        given, kept = aligned([profile, self.polynomial(self.coordinates(profile))])
        return float(norm(given.coordinates() - kept.coordinates()))

    def moments(self, orbitals: Array) -> EnergyMoments:
        spectral = self.spectral(orbitals)
        populations = (spectral.real**2 + spectral.imag**2).sum(1)
        mean = float(populations @ self.energies)
        spread = math.sqrt(populations @ (self.energies - mean) ** 2)
        return EnergyMoments(populations, mean, spread, float(populations @ self.kinetic))

    def packets(self, moments: EnergyMoments, excess: float, negligible: float) -> Packets:
        """Return those with some `excess` over the mean energy, and a norm that is not
        `negligible`. Their energies count from that mean."""
        energies = abs(self.energies - moments.mean)
        return Packets.of(energies, moments.populations, excess, negligible)

    def at_edge(self, orbitals: Array, moments: EnergyMoments, span: float) -> tuple[float, float]:
        """The density at open faces, as a mean over the last `span` of this basis's own flow, and
        the speed there. What arrives first is often far faster than the bulk."""
        problem = self.problem
        if not problem.is_open.any():
            return 0.0, 0.0
        turns, spectral = span / problem.hbar, self.spectral(orbitals)
        count = 1
        if span:
            # The flux adds up, so here a packet counts however weak it is.
            spread = max(moments.spread, self.packets(moments, moments.spread, 0.0).spread)
            count = int(np.clip(_SAMPLES_PER_TURN * spread * abs(turns), *_SAMPLES))
            count = min(count, max(1, _MOST_PHASES // len(spectral)))
        # The golden ratio keeps the times from locking to a period of the wave.
        times = turns * (np.arange(count) * (math.sqrt(5) - 1) / 2 % 1)
        phases = np.exp(1j * np.outer(times, self.energies))
        field = self.holds_potential * problem.sign * problem.field_at_ends[:, None]
        kinetic = self.energies - field
        density, curvature = (
            float((abs((phases * rows[:, None]) @ spectral) ** 2).sum() / count)
            for rows in (self.faces[problem.is_open], (self.faces * kinetic)[problem.is_open])
        )
        energy = max(moments.kinetic, math.sqrt(curvature / max(density, TINY)))
        return density, 2 * math.sqrt(energy * problem.stiffness) / problem.hbar
