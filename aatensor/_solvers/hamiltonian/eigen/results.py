"""What every eigensolver returns, and the scales of energy on which its errors depend."""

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
"""Beside nuclei the energy is held to `tol` times this share of the kinetic energy. A cusp has much
of its energy where it has next to no norm, so the square of `tol` would cost far more."""

_AT_A_POLE = 3e-8
"""A wave that goes as the root of the distance from a pole has this share of its kinetic energy
closer to it than a mesh can follow. No energy is held more finely than that, unless `tol` is."""

_ENERGY_ULPS = 50
"""The rounding error of an eigenvalue."""


def rounding_of(energy: float) -> float:
    return _ENERGY_ULPS * EPSILON * energy


def energy_share(potential: Potential, tol: float) -> float:
    """Return the share of the kinetic energy that, times `tol`, is the error of an energy."""
    if potential.nuclei.centres:
        return _AT_A_CUSP
    pairs = zip(potential.ends, potential.poles, strict=True)
    if any(ends is not None and np.logical_and(ends.singular, own).any() for ends, own in pairs):
        return max(tol, min(_AT_A_POLE / tol, _AT_A_CUSP))
    return tol


def spacing_of(kinetics: Sequence[float] | Array, floors: Sequence[float] | Array) -> float:
    """Return about the least step between the levels of an axis: four times its kinetic energy, or
    that of the longest wave in the box."""
    return 4 * float(np.maximum(kinetics, floors).min())


class Eigenstate(NamedTuple):
    axes: tuple[FiniteBasis, ...]
    train: Train
    energy: float
    gap: float
    """The energy by which an error of the Hamiltonian is to be divided."""
    own: Account
    inherited: Account
    """The errors that are due to those of the potential."""
    above: float = math.inf
    """About the next energy, if the eigensolver has seen one."""


class Measured(NamedTuple):
    """An eigenstate in a space, before the errors of the edge and of the potential are counted."""

    train: Train
    """Its coordinates in the space of `wave`."""
    energy: float
    gap: float
    """The energy by which an error of the Hamiltonian is to be divided."""
    errors: Account
    """Those of the bases, the ranks and the sweeps."""
    wave: Measurement
    weight: int = 1
    """The measurement is of a mixture of so many states."""
    above: float = math.inf
