"""Potentials whose propagators are known exactly: uniform terms, uniform fields and harmonic traps.

Users add these up and give the sum to an exact solver. That solver calls `dynamics_in` for the
propagator of each axis, and `uniform_parts` for the terms that depend on time alone.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._domains.intervals import Interval
from .._inputs.arrays import Array
from .._inputs.callables import UserFunction, as_time_function
from .._inputs.checks import as_parameter, per_axis
from .._inputs.types import Factor, PerAxis
from .._propagators.base import Dynamics, Propagator1D
from .._propagators.oscillator import OscillatorPropagator
from .._propagators.waves.bundle import FAR


class ExactPotential:
    """A sum of `UniformPotential`, `UniformField` and `HarmonicPotential`, made with ``+``."""

    _uniform: tuple[UserFunction, ...] = ()
    _forces: tuple[tuple[float, ...], ...] = ()
    _traps: tuple[tuple[tuple[float, ...], tuple[float, ...]], ...] = ()

    def __add__(self, other: "ExactPotential") -> "ExactPotential":
        if not isinstance(other, ExactPotential):
            return NotImplemented
        total = ExactPotential()
        total._uniform = self._uniform + other._uniform
        total._forces = self._forces + other._forces
        total._traps = self._traps + other._traps
        return total

    def __radd__(self, other: int) -> "ExactPotential":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        parts = [f"UniformPotential({v.function!r})" for v in self._uniform]
        parts += [f"UniformField({list(force)})" for force in self._forces]
        parts += [f"HarmonicPotential({list(w)}, {list(c)})" for w, c in self._traps]
        return " + ".join(parts)

    def _origins(self, sides: Sequence[Interval]) -> Array:
        """Return the point from which each axis measures ``x``.

        The point is 0, or the centre of a trap if that centre and the data lie together far from 0.
        """
        low, high = np.array(sides).T
        origins = np.zeros(len(sides))
        for _, center in self._traps:
            c = np.array(per_axis(center, len(sides), "center"))
            origins = np.where(FAR * np.maximum(abs(low - c), abs(high - c)) < abs(c), c, origins)
        return origins

    def _dynamics(
        self, masses: Sequence[float], hbar: float, sides: Sequence[Interval]
    ) -> Dynamics:
        n, mass, origins = len(masses), np.array(masses), self._origins(sides)
        squares, forces, offsets = np.zeros((3, n))
        for force in self._forces:
            forces += per_axis(force, n, "force")
        offsets -= forces * origins
        for omega, center in self._traps:
            w, c = np.array(per_axis(omega, n, "omega")), per_axis(center, n, "center") - origins
            squares += w**2
            forces += mass * w**2 * c
            offsets += mass * (w * c) ** 2 / 2
        rows = list(zip(masses, squares.tolist(), forces.tolist(), offsets.tolist(), strict=True))
        made = {
            (m, square, *rest): OscillatorPropagator(m, hbar, math.sqrt(square), *rest)
            if square or any(rest)
            else Propagator1D(m, hbar)
            for m, square, *rest in set(rows)
        }
        return Dynamics([made[row] for row in rows], origins.tolist())


class UniformPotential(ExactPotential):
    """A potential that depends on time alone: `V` is a callable of ``t``, or a number."""

    def __init__(self, V: Factor) -> None:
        self._uniform = (as_time_function(V, "the potential V"),)


class UniformField(ExactPotential):
    """``V = -force . x``, where `force` is a number or one for each axis."""

    def __init__(self, force: PerAxis) -> None:
        self._forces = (as_parameter(force, "force"),)


class HarmonicPotential(ExactPotential):
    """``V = sum_j m_j omega_j^2 (x_j - center_j)^2 / 2``.

    Each of `omega` and `center` is a number, or one for each axis.
    """

    def __init__(self, omega: PerAxis, center: PerAxis = 0.0) -> None:
        frequencies = as_parameter(omega, "omega")
        if min(frequencies) < 0:
            raise ValueError(f"omega must be zero or positive, got {omega!r:.80}")
        self._traps = ((frequencies, as_parameter(center, "center")),)


def uniform_parts(potential: ExactPotential) -> tuple[UserFunction, ...]:
    """Return the terms of `potential` that depend on time alone."""
    return potential._uniform


def dynamics_in(
    potential: ExactPotential, masses: tuple[float, ...], hbar: float, sides: Sequence[Interval]
) -> Dynamics:
    """Return the propagator and the origin of each axis, for data within the intervals `sides`.

    The terms of `potential` that depend on time alone are left out; see `uniform_parts`.
    """
    return potential._dynamics(per_axis(masses, len(sides), "mass"), hbar, sides)
