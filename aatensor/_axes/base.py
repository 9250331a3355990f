"""`AxisBasis`: the contract of a finite orthonormal basis of one axis, and its watch on a wave."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._accuracy import Account
from .._bases.polynomial import Polynomial, aligned
from .._inputs.arrays import TINY, Array
from .._linalg.scaled import norm
from .problem import AxisProblem

_SAMPLES_PER_TURN, _SAMPLES = 4, (4, 4096)
"""Times at which the edge is watched: for each radian that the spread of energies turns, and the
least and the most in a step."""

_MOST_PHASES = 2**22
"""Those times, times the size of the basis."""


class Motion(NamedTuple):
    """The energies of a wave on one axis."""

    populations: Array
    mean: float
    spread: float
    kinetic: float


class Demand(NamedTuple):
    """What a basis is judged by."""

    level: float
    """The error that it may cause."""
    horizon: float
    """The time for which a wave can leak out of it."""
    patience: float
    """The time for which an error in an energy builds up a phase."""
    available: float = math.inf
    """The energy that the wave can put into one axis."""
    ceiling: float = math.inf
    """The most kinetic energy that a function of the basis may have."""


class Finding(NamedTuple):
    errors: Account
    larger: Callable[[], "AxisBasis"] | None = None
    """Makes a basis that will do better, if this one should and can grow."""


class AxisBasis(ABC):
    """It has a Hamiltonian of its own, whose flow is exact; the rest of the potential kicks.

    A wave is shown to it as *orbitals*, ``(size, k)``: a matrix of norm 1 whose product with its
    adjoint is the wave's density on this axis.
    """

    problem: AxisProblem
    size: int
    energies: Array
    """The eigenvalues of its Hamiltonian, in the order of `spectral`."""
    kinetic: Array
    """The kinetic part of each."""
    faces: Array
    """``(2, len(energies))``: the eigenfunctions at the two ends."""
    holds_potential: bool
    """Whether its Hamiltonian includes the mean field."""

    @abstractmethod
    def coordinates(self, functions: Polynomial) -> Tensor:
        """``(size, m)``: those of the projections of `functions`."""

    @abstractmethod
    def polynomial(self, columns: Tensor) -> Polynomial:
        """The functions that have these coordinates."""

    @abstractmethod
    def operators(self) -> tuple[Tensor, Tensor | None]:
        """The potential's functions as real matrices ``(m, size, size)``, or diagonals.

        Also their rows ``(m, others, size)`` for the functions by which it can grow, if any.
        """

    @abstractmethod
    def drift(self, values: Tensor, dim: int, span: float) -> Tensor:
        """The flow of its Hamiltonian, along `dim`."""

    @abstractmethod
    def spectral(self, orbitals: Array) -> Array:
        """Coordinates in the eigenfunctions of its Hamiltonian."""

    @abstractmethod
    def inspect(
        self, orbitals: Array, motion: Motion, rates: Array | None, demand: Demand
    ) -> Finding:
        """How well it holds a wave. `rates` are the norms of the outer rows of `operators`."""

    @abstractmethod
    def unresolved(self) -> str:
        """The cause of an error in projecting data."""

    def trimmed(self, motion: Motion, level: float) -> "AxisBasis":
        """Without the functions that hold no more than `level` of a wave, if that pays."""
        return self

    def transferred(self, columns: Tensor, target: "AxisBasis") -> tuple[Tensor, bool]:
        """Coordinates in another basis, and whether that surely holds all of this one."""
        return target.coordinates(self.polynomial(columns)), False

    @torch.no_grad()
    def loss(self, profile: Polynomial) -> float:
        """The norm of what a projection takes from `profile`."""
        given, kept = aligned([profile, self.polynomial(self.coordinates(profile))])
        return float(norm(given.coordinates() - kept.coordinates()))

    def motion(self, orbitals: Array) -> Motion:
        spectral = self.spectral(orbitals)
        populations = (spectral.real**2 + spectral.imag**2).sum(1)
        mean = float(populations @ self.energies)
        spread = math.sqrt(populations @ (self.energies - mean) ** 2)
        return Motion(populations, mean, spread, float(populations @ self.kinetic))

    def at_edge(self, orbitals: Array, motion: Motion, span: float) -> tuple[float, float]:
        """The density at open faces, as a mean over the last `span` of this basis's own flow, and
        the speed there. What arrives first is often far faster than the bulk."""
        problem = self.problem
        if problem.boundary != "open":
            return 0.0, 0.0
        turns, spectral = span / problem.hbar, self.spectral(orbitals)
        count = (
            int(np.clip(_SAMPLES_PER_TURN * motion.spread * abs(turns), *_SAMPLES)) if span else 1
        )
        count = min(count, max(1, _MOST_PHASES // len(spectral)))
        # The golden ratio keeps the times from locking to a period of the wave.
        times = turns * (np.arange(count) * (math.sqrt(5) - 1) / 2 % 1)
        phases = np.exp(1j * np.outer(times, self.energies))
        kinetic = self.energies - self.holds_potential * problem.field_at_ends[:, None]
        density, curvature = (
            float((abs((phases * rows[:, None]) @ spectral) ** 2).sum() / count)
            for rows in (self.faces, self.faces * kinetic)
        )
        energy = max(motion.kinetic, math.sqrt(curvature / max(density, TINY)))
        return density, math.sqrt(2 * energy / problem.mass)
