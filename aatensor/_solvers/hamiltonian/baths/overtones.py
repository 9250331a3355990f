"""Weak transitions far above a system's typical energy, which a sharp line of a bath may meet.

A linear coupling changes the energy of an oscillator by one quantum. A lattice, a step or a narrow
bump changes it by many, and by more the faster the wave is. So the transitions are measured here.
The axis is diagonalised in its mean field, on a *mesh* of finite elements. Each eigenstate has its
population in the wave, and a thermal one as well, since the bath will heat or cool the wave. The
*weight* of a transition is that population times the squared matrix element of the coupling.

Every transition also has *sidebands*, in which a mode of a bath gains or loses some quanta.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._axes.modes import Modes, plan_for
from ...._axes.problem import AxisProblem
from ...._bases.polynomial import Polynomial
from ...._inputs.arrays import TINY, Array, to_numpy
from .bath import Bath, density_of
from .fit import OVERTONE_WEIGHTS, within

_LEVEL = OVERTONE_WEIGHTS[-1] ** 0.5
"""The norm that the mesh may lose of the wave, and of the coupling times the wave."""

_EMPTY = 1e-7
"""An eigenstate with a smaller population is left out."""

_MOST_QUANTA = 6
"""The most quanta of one mode in a sideband."""


class Factor(NamedTuple):
    """A coupling as one axis sees it."""

    functions: Polynomial
    orders: Array
    """The orders of the derivatives that go with each function, on the bra and on the ket."""
    mix: Array
    """Each column combines the functions to the coupling's part in one state of the other axes.
    The mean squares of those parts in the wave sum to 1."""


def _transitions(
    modes: Modes, factor: Factor, profile: Polynomial, temperature: float
) -> tuple[Array, Array, Array]:
    """Return the energies and the weights of the transitions between the `modes`, and the squared
    error that each element of their mesh causes."""
    own, lost = modes.projected(profile)
    thermal = np.exp(-(modes.energies - modes.energies[0]) / max(temperature, TINY**0.5))
    thermal /= thermal.sum()
    used, rule = np.flatnonzero(own + thermal > _EMPTY), modes.mesh.rule(factor.functions)
    series = modes.series, modes.mesh.derivative() @ modes.series
    kets = [rule.evaluated(part[..., used]) for part in series]
    values = np.moveaxis(to_numpy(rule.values(factor.functions).real), -1, 0)
    elements, missed = [], 0.0
    for g, (a, b), row in zip(values, factor.orders, factor.mix, strict=True):
        image = g[..., None] * kets[b]
        flat = rule.projected(image).reshape(-1, len(used))
        elements.append(series[a].reshape(modes.flat.shape).T @ flat)
        kept = modes.series @ (modes.flat.T @ flat)
        missed += np.vdot(row, row).real * rule.squares(image - rule.evaluated(kept))
    squares = (abs(np.tensordot(factor.mix.T, elements, 1)) ** 2).sum(0)
    # The coupling may be far stronger in equilibrium than where the wave is.
    populations = own + thermal / max(float(squares.sum(0) @ thermal[used]), 1.0)
    errors = lost + missed @ populations[used] + modes.errors(populations, 0.0)
    gaps = abs(np.subtract.outer(modes.energies, modes.energies[used]))
    return gaps.ravel(), (squares * populations[used]).ravel(), errors


def overtones(axis: AxisProblem, factor: Factor, profile: Polynomial, temperature: float) -> Array:
    """Return for each of the `OVERTONE_WEIGHTS` the energy beyond which all transitions together
    have less than half of that weight, in a wave with this `profile`."""
    first = plan_for(axis, profile, _LEVEL, coupled=True).modes()
    modes = first.settled(lambda own: _transitions(own, factor, profile, temperature)[2], _LEVEL)
    gaps, weights, _ = _transitions(modes, factor, profile, temperature)
    order = np.argsort(-gaps)
    places = np.searchsorted(weights[order].cumsum(), OVERTONE_WEIGHTS / 2)
    return np.append(gaps[order], 0.0)[places]


def sidebands(bath: Bath, size: float, unit: float, typical: float = math.inf) -> Array:
    """Return for each of the `OVERTONE_WEIGHTS` the distance in energy beyond which each sideband
    that a `bath` gives has less than half of that weight.

    `size` is that of the bath's coupling, and `unit` is hbar over the length of the run. Modes that
    such a run cannot tell apart count as one. A coupling commutes with its own bath's force, and
    changes only at the rate of the system's `typical` energy. So its own sideband at the distance
    ``d`` is weaker by ``(1 + d / typical)^2``. For the couplings of other baths, leave that out.
    """
    (energies, weights), resolution = density_of(bath).lines(np.ones(1)), math.tau * unit
    with np.errstate(divide="ignore"):
        squares = weights / np.tanh(energies / 2 / bath.temperature)
    # This is the factor of Huang and Rhys, and the sidebands follow Poisson's law in it.
    factors = 4 * size**2 * within(energies, squares, resolution)
    factors /= np.maximum(energies, resolution) ** 2
    found = np.zeros(len(OVERTONE_WEIGHTS))
    for n in range(1, _MOST_QUANTA + 1):
        least = (
            math.factorial(n) * OVERTONE_WEIGHTS[:, None] / 2 * (1 + n * energies / typical) ** 2
        )
        found = np.maximum(found, n * ((factors > least ** (1 / n)) * energies).max(1))
    return found
