"""What every eigensolver returns to `lowest.py`, and the scales of energy on which its errors
depend.

An error of the Hamiltonian, or a residual, becomes an error of the state when it is divided by a
gap. Errors are kept in an `Account`, which is a list of errors with their causes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._accuracy import Account
from ...._functions.finite import FiniteBasis
from ...._inputs.arrays import EPSILON, Array
from ...._linalg.train import Train
from ...._operators.potential import Potential
from ..errors.residual import Measurement

_AT_A_CUSP = 0.3
"""With nuclei, the error of an energy is held to `tol` times this share of the kinetic energy. A
cusp has much of its energy where it has next to no norm, so the usual ``tol^2`` would cost far
more."""

_AT_A_POLE = 3e-8
"""A wave that goes as the square root of the distance from a pole has this share of its kinetic
energy closer to the pole than a mesh can follow. Such an energy is held no more finely than that,
unless `tol` itself is smaller."""

_ENERGY_ULPS = 50
"""The relative rounding error of an eigenvalue, in units of the machine epsilon."""


def rounding_of(energy: float) -> float:
    return _ENERGY_ULPS * EPSILON * energy


def energy_share(potential: Potential, tol: float) -> float:
    """Return the factor ``s`` for which an energy may have the error ``s * tol * kinetic energy``.

    It is `tol` itself, unless the potential has nuclei or a singular pole.
    """
    if potential.nuclei.centres:
        return _AT_A_CUSP
    pairs = zip(potential.ends, potential.poles, strict=True)
    if any(ends is not None and np.logical_and(ends.singular, own).any() for ends, own in pairs):
        return max(tol, min(_AT_A_POLE / tol, _AT_A_CUSP))
    return tol


def spacing_of(kinetics: Sequence[float] | Array, floors: Sequence[float] | Array) -> float:
    """Estimate the least spacing of the levels of any axis.

    As in an oscillator, an axis's spacing is taken as four times its kinetic energy, from
    `kinetics`. The `floors` are lower limits on those energies, from the longest wave in the box.
    """
    return 4 * float(np.maximum(kinetics, floors).min())


class Eigenstate(NamedTuple):
    """A state with all its errors. `train` has its coordinates in the bases of the `axes`."""

    axes: tuple[FiniteBasis, ...]
    train: Train
    energy: float
    gap: float
    """The energy by which an error of the Hamiltonian is to be divided."""
    own: Account
    """The errors of the eigensolver and of the edge of the box."""
    inherited: Account
    """The errors that are due to those of the potential."""
    above: float = math.inf
    """An estimate of the next energy, if the eigensolver has seen one."""


class Measured(NamedTuple):
    """An eigenstate in a basis on each axis, before the errors of the edge and of the potential are
    counted."""

    train: Train
    """The coordinates of the state in the bases of ``wave.space``."""
    energy: float
    gap: float
    """The energy by which an error of the Hamiltonian is to be divided."""
    errors: Account
    """The errors of the bases, the ranks and the sweeps."""
    wave: Measurement
    """The residual and the moments of the state, or of a mixture that includes it."""
    weight: int = 1
    """The number of states in the mixture that `wave` has measured."""
    above: float = math.inf
