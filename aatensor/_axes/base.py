"""`AxisBasis`: the contract of a finite orthonormal basis of one axis, and of its errors.

The general solver holds a wave in a product of such bases, each made from an `AxisProblem`. It
splits the Hamiltonian into an *own Hamiltonian* for each axis, whose flow is exact, and the
*coupling* that is left. The own Hamiltonian is the kinetic energy, usually plus the *mean field*:
the potential averaged over the wave's density on the other axes.

The *residual* is the part of ``H u`` that the bases cannot hold, and a `Leak` is the error that it
causes on one axis. In functions whose energy the wave can afford, the residual may be in resonance,
and adds up over the whole run. In the others it is a virtual excitation, whose amplitude is the
residual divided by the energy gap, unless a weak, fast part of the wave or of a pulse bridges that
gap. The solver reports these errors, and enlarges the bases where they lie.
"""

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

_EDGE_SAMPLES_PER_RADIAN = 4
"""The density at the edge of the box is sampled this many times for each radian of phase that the
wave's spread of energies builds up in a step."""

_EDGE_SAMPLES = 4, 4096
"""The least and the largest number of times in one step at which the edge is sampled."""

_MOST_PHASES = 2**22
"""The limit on the number of those times multiplied by the size of the basis. The table of their
phases then takes 64 MB."""


class EnergyMoments(NamedTuple):
    """The distribution of a wave's energy on one axis, under that axis's own Hamiltonian.

    It has the population of each eigenfunction, the mean and the standard deviation (`spread`) of
    the energy, and the mean kinetic energy.
    """

    populations: Array
    mean: float
    spread: float
    kinetic: float


class Exposure(NamedTuple):
    """The times and energies that turn a residual, which is a rate, into an error of the wave."""

    horizon: float
    """The time for which the residual feeds functions that are in resonance with the wave. For an
    eigenstate it is ``hbar`` over an energy gap."""
    phase_time: float
    """The time for which an error in an energy builds up an error in the phase."""
    available: float = math.inf
    """The most kinetic energy that the wave can gain on one axis."""
    ceiling: float = math.inf
    """The highest energy of a function that may join the basis. Faster ones would slow the run too
    much."""
    stationary: bool = False
    """Whether the wave stands for the lowest eigenstates, and not for a wave in motion."""
    share: float = 1.0
    """The share of the nominal kinetic energy, ``p^2 / 2m``, that no coupling of momenta can
    cancel."""
    tail: Tail = Tail()
    """The weak parts of the wave that can gain more energy than is `available`, as a function of
    the excess."""

    def responses(self, kinetic: Array, hbar: float) -> tuple[Array, Array]:
        """Return the amplitude that a unit residual causes in modes of these `kinetic` energies,
        and a mask of the modes that may be in resonance with the wave.

        A resonant mode is fed for the whole `horizon`. A mode that lies above the `available`
        energy by a gap only follows the wave, with an amplitude of at most twice the residual over
        that gap. It still counts as resonant if the `tail` bridges the gap and feeds it more than
        that. The tail need only bridge half of the gap, since a mesh overrates the energy of a mode
        that it barely resolves.
        """
        halves, least = (kinetic - self.available) / 2, hbar / max(self.horizon, TINY**0.5)
        following, fed = 1 / np.maximum(halves, least), self.tail.beyond(halves) / least
        return np.maximum(following, fed), (halves <= least) | (fed > following)


class Leak(NamedTuple):
    """The errors that a basis causes in a wave of norm 1, and where they lie."""

    standing: Account = Account()
    """The errors that are there at once, or would be by the end of the run."""
    growing: Account = Account()
    """The errors that would add up over `Exposure.horizon`, if the residual stayed as it is."""
    by_mode: Array = np.zeros(0)
    """The squared error that is due to each mode outside the basis."""
    by_element: Array = np.zeros(0)
    """The squared error that is due to each element of the mesh."""
    directions: Array = np.zeros(0)
    """For a basis of natural orbitals: columns whose addition would cure the error, as Legendre
    coefficients on the mesh. The norm of each is about the error that it would cure."""

    @property
    def total(self) -> float:
        return self.standing.total + self.growing.total


class AxisBasis(FiniteBasis):
    """An orthonormal basis of one axis, with an own Hamiltonian whose flow is exact.

    In a split step that flow is the drift, and the rest of the potential acts as a kick.

    The methods take a wave as *orbitals*: a matrix ``(size, k)`` of norm 1, whose product with its
    adjoint is the wave's reduced density matrix on this axis.
    """

    problem: AxisProblem
    energies: Array
    """The eigenvalues of the own Hamiltonian, in the order of the rows that `spectral` returns."""
    kinetic: Array
    """The kinetic part of each of the `energies`."""
    faces: Array
    """``(2, len(energies))``: the values of the eigenfunctions at the two ends of the axis."""
    holds_potential: bool
    """Whether the own Hamiltonian includes the mean field."""
    is_complete = False
    """Whether the basis spans all functions of its axis, as all the levels of a spin do."""

    @abstractmethod
    def matrices(self) -> Tensor:
        """Return the potential's ``m`` factors on this axis, each with the derivatives that go with
        it, as real matrices ``(m, size, size)`` or as diagonals ``(m, size)``."""

    def outer_rows(self) -> Tensor | None:
        """Return a random sketch of the matrix elements of the potential's factors from this basis
        to functions outside it, or None if there is none. See `OperatorTrain.outer`."""
        return None

    def probes(self) -> Probes | None:
        """Return the random functions with which a residual is to be sketched along this axis, or
        None if random phases will do."""
        return None

    def drift(self, values: Tensor, dim: int, span: float | Array) -> Tensor:
        """Evolve `values` along `dim` under the own Hamiltonian for the time `span`.

        The method is an `AxisFlow`. This default serves a basis of that Hamiltonian's
        eigenfunctions, each of which only turns its phase.
        """
        phases = np.exp(np.multiply.outer(-1j * span / self.problem.hbar, self.energies))
        shape = [1] * values.ndim
        shape[0], shape[dim] = np.size(span), len(self.energies)
        return values * from_numpy(phases.reshape(shape), values.device)

    def spectral(self, orbitals: Array) -> Array:
        """Return the coordinates of `orbitals` in the eigenfunctions of the own Hamiltonian."""
        return orbitals

    @abstractmethod
    def leak(
        self, orbitals: Array, moments: EnergyMoments, sketch: AxisSketch | None, exposure: Exposure
    ) -> Leak:
        """Estimate the errors that this basis causes in a wave.

        `sketch` describes the wave's image under the coupling less its mean value, and is None if
        there is no coupling.
        """

    def enlarged(
        self, leak: Leak, orbitals: Array, level: float, exposure: Exposure
    ) -> Callable[[], "AxisBasis"] | None:
        """Return a function that makes a basis in which `leak` should fall to `level`, or None if
        no larger basis would help."""
        return None

    @abstractmethod
    def unresolved(self) -> str:
        """Return the cause that a warning names if data are projected on this basis with an
        error."""

    def with_excitations(self, orbitals: Array) -> "AxisBasis":
        """Return a basis that also has room for one or two more quanta than a wave has. A basis
        that is complete returns itself."""
        return self

    def roomier(self) -> "AxisBasis":
        """Return a basis that also has the next few functions, if it is of a kind that has an
        order among them."""
        return self

    def transferred(self, columns: Tensor, target: "AxisBasis") -> tuple[Tensor, bool]:
        """Return the coordinates in the basis `target` of the functions with these `columns`, and
        whether `target` is sure to contain this whole basis."""
        return target.coordinates(self.polynomial(columns)), False

    def loss(self, profile: Polynomial) -> float:
        """Return the norm of the part of the functions `profile` that lies outside this basis."""
        given, kept = aligned([profile, self.polynomial(self.coordinates(profile))])
        return float(norm(given.coordinates() - kept.coordinates()))

    def moments(self, orbitals: Array) -> EnergyMoments:
        spectral = self.spectral(orbitals)
        populations = (spectral.real**2 + spectral.imag**2).sum(1)
        mean = float(populations @ self.energies)
        spread = math.sqrt(populations @ (self.energies - mean) ** 2)
        return EnergyMoments(populations, mean, spread, float(populations @ self.kinetic))

    def packets(self, moments: EnergyMoments, excess: float, negligible: float) -> Packets:
        """Find the weak packets of a wave whose energy differs from the mean by more than `excess`,
        and whose norm is not `negligible`. Their energies are measured from that mean."""
        energies = abs(self.energies - moments.mean)
        return Packets.of(energies, moments.populations, excess, negligible)

    def at_edge(self, orbitals: Array, moments: EnergyMoments, span: float) -> tuple[float, float]:
        """Return the wave's density at the open ends of the axis, and its speed there.

        Both are means over the last `span` of time, during which the wave is taken to have moved
        under the own Hamiltonian. The speed is measured at the ends, because what arrives first is
        often far faster than the bulk. The solver sums the flux, their product, as an error.
        """
        problem = self.problem
        if not problem.is_open.any():
            return 0.0, 0.0
        turns, spectral = span / problem.hbar, self.spectral(orbitals)
        count = 1
        if span:
            # The flux adds up over time, so here a fast packet counts however weak it is.
            spread = max(moments.spread, self.packets(moments, moments.spread, 0.0).spread)
            count = int(np.clip(_EDGE_SAMPLES_PER_RADIAN * spread * abs(turns), *_EDGE_SAMPLES))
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
