"""`Bath`: an environment of harmonic modes, given by its spectral density and its temperature."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...._accuracy import silently, warn
from ...._domains.box import Levels, sides
from ...._functions.separated import SeparatedFunction
from ...._inputs.arrays import CPU, from_numpy
from ...._inputs.checks import as_float, as_positive, as_tolerance
from ...._inputs.types import Values
from ...._operators.algebra.formula import collected, without_parameters
from ...._operators.algebra.operator import (
    Operator,
    as_operator,
    formula_of,
    made,
    on_box,
    setting_of,
    train_of,
)
from ...._operators.matrix import MatrixPotential
from ...._operators.train import typical_number
from ..model.costs import costs
from .density import SpectralDensity
from .fit import Target, fitted

_NOT_HERMITIAN = 1e-9
"""A coupling that differs from its adjoint by more than this share of its size is refused."""


class Bath:
    """Harmonic modes in thermal equilibrium, which couple linearly to one operator. Immutable.

    Give a list of baths to a general solver as ``baths=``. The correlation function of the force on
    the `coupling` is, as in QuTiP,

    ``C(t) = (1 / pi) integral J(E) (coth(E / 2kT) cos(E t / hbar) - i sin(E t / hbar)) dE``.

    No counterterm is added. If you want one, add ``bath.reorganization_energy * coupling**2`` to
    the Hamiltonian.

    Parameters
    ----------
    coupling : Operator
        Any Hermitian operator of the system, or a function that multiplies.
    spectral_density : callable, or a pair (energies, values)
        ``J`` as a function of the energy, in the unit of the Hamiltonian. A table may be in any
        order. It is interpolated without overshoot, and is zero above its last energy.
    temperature : float
        ``kT``, which is an energy too.

    Examples
    --------
    >>> z = aa.Operator.matrix(aa.Levels(2), 0, [[1, 0], [0, -1]])
    >>> bath = aa.Bath(z, lambda w: 0.2 * w / (w**2 + 1), temperature=1)
    >>> round(bath.reorganization_energy, 8)
    0.1
    """

    def __init__(
        self,
        coupling: Operator | SeparatedFunction | MatrixPotential,
        spectral_density: Callable[..., Values] | tuple[Values, Values],
        temperature: float = 0,
    ) -> None:
        self._coupling = _checked_coupling(coupling)
        self._temperature = as_float(temperature, "temperature") + 0.0
        if self._temperature < 0:
            raise ValueError(f"temperature is kT, and must not be negative; got {temperature}")
        self._density = SpectralDensity(spectral_density)

    @property
    def coupling(self) -> Operator:
        """The operator of the system to which the modes couple."""
        return self._coupling

    @property
    def temperature(self) -> float:
        """``kT``."""
        return self._temperature

    @property
    def reorganization_energy(self) -> float:
        """``(1 / pi) integral J(E) / E dE``."""
        return self._density.reorganization_energy

    def modes(
        self, duration: float, tol: float, *, hbar: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """The energies ``E`` and couplings ``g`` of modes that stand for the bath for a `duration`.

        They start in their ground states, and add ``E b^H b + g (b + b^H) coupling`` each. Those of
        negative energy stand for the heat. `tol` bounds the error of the effect on a coupling of
        size 1, to second order, for transitions up to the bath's own typical energy. `hbar` is by
        default that of the coupling's momenta, or 1.
        """
        hbar = as_positive(hbar or setting_of(self._coupling).hbar or 1.0, "hbar")
        unit, tol = hbar / as_positive(duration, "duration"), as_tolerance(tol, "tol")
        energies, weights = self._density.lines(np.ones(1))
        shares = (weights / energies).cumsum()
        typical = float(energies[np.searchsorted(shares, _MOST_OF_IT * shares[-1])])
        found = fitted(target_of(self, unit, [typical]), tol / EFFECT)
        if EFFECT * found.error > tol:
            warn(f"the modes miss tol={tol:g}: their error is about {EFFECT * found.error:.0e}")
        return from_numpy(found.energies.copy(), CPU), from_numpy(found.couplings.copy(), CPU)

    def __repr__(self) -> str:
        return (
            f"Bath({self._coupling!r:.80}, reorganization energy {self.reorganization_energy:.4g}, "
            f"temperature={self._temperature:g})"
        )


EFFECT = 4
"""An error in the response changes a coherence by at most this multiple of it, for a coupling whose
eigenvalues are 1 and -1."""

_MOST_OF_IT = 0.9
"""The typical energy of a bath is the one below which this share of its reorganization energy
lies."""


def as_baths(given: object) -> tuple[Bath, ...]:
    """Check a solver's argument ``baths``."""
    found = [given] if isinstance(given, Bath) else [] if given is None else given
    if not isinstance(found, (list, tuple)) or not all(isinstance(bath, Bath) for bath in found):
        raise TypeError(f"baths must be a list of Bath objects, got {given!r:.80}")
    return tuple(found)


def density_of(bath: Bath) -> SpectralDensity:
    return bath._density


def target_of(bath: Bath, unit: float, transitions: Sequence[float]) -> Target:
    """Return what the modes of a `bath` have to reproduce; `Target` explains the arguments."""
    ranges = tuple(max(energy, unit) for energy in transitions)
    return Target(density_of(bath), bath.temperature, unit, ranges, costs().most_modes)


def fingerprint(baths: Sequence[Bath]) -> tuple[float, ...]:
    """Return three numbers for each of the `baths`, by which a wave or a checkpoint knows it: its
    temperature, its reorganization energy, and the integral of ``J / sqrt(E)``."""
    lines = [density_of(bath).lines(np.ones(1)) for bath in baths]
    rows = (
        (bath.temperature, bath.reorganization_energy, float(weights @ energies**-0.5))
        for bath, (energies, weights) in zip(baths, lines, strict=True)
    )
    return tuple(number for row in rows for number in row)


@torch.no_grad()
def _checked_coupling(given: object) -> Operator:
    if not isinstance(given, (Operator, SeparatedFunction, MatrixPotential)):
        raise TypeError(f"coupling must be an Operator of the system, got {given!r:.80}")
    A = as_operator(given)
    assert A is not None
    plain = made(without_parameters(formula_of(A)), setting_of(A))
    plain = plain if plain.domain else on_box(plain, Levels(1))
    if collected(formula_of(gap := plain - plain.adjoint()).items()):
        with silently():
            trains = [train_of(B, setting_of(A).levels) for B in (gap, plain)]
        numbers = list(map(typical_number, sides(trains[0].box)))
        if trains[0].log_size(numbers) > trains[1].log_size(numbers) + math.log(_NOT_HERMITIAN):
            raise ValueError(
                f"the coupling of a bath must be Hermitian, but {A!r:.120} is not; for a and its "
                "adjoint, couple to their sum"
            )
    return A
