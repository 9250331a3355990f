"""The energies that a coupling exchanges with one continuous axis, down to its weak overtones.

A linear coupling changes the energy of an oscillator by one quantum. A lattice, a step or a narrow
bump changes it by many, and by more the faster the wave is. So the transitions are measured here.
The axis is diagonalised in its mean field. Each eigenstate has its population in the wave, and a
thermal one as well, since the bath will heat or cool the wave. The *weight* of a transition is that
population times the squared matrix element of the coupling.
"""

from typing import NamedTuple

import numpy as np

from ...._axes.modes import Modes, plan_for
from ...._axes.problem import AxisProblem
from ...._bases.polynomial import Polynomial
from ...._inputs.arrays import TINY, Array, to_numpy
from .fit import OVERTONE_WEIGHTS

_LEVEL = OVERTONE_WEIGHTS[-1] ** 0.5
"""The norm that the mesh may lose of the wave, and of the coupling times the wave."""

_EMPTY = 1e-7
"""An eigenstate with a smaller population is left out."""


class Factor(NamedTuple):
    """A coupling as one axis sees it."""

    functions: Polynomial
    orders: Array
    """The orders of the derivatives that go with each function, on the bra and on the ket."""
    mix: Array
    """``(functions, k)``: combinations whose mean squares in the wave sum to 1."""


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
    have less than half of it, in a wave with this `profile`."""
    first = plan_for(axis, profile, _LEVEL, coupled=True).modes()
    modes = first.settled(lambda own: _transitions(own, factor, profile, temperature)[2], _LEVEL)
    gaps, weights, _ = _transitions(modes, factor, profile, temperature)
    order = np.argsort(-gaps)
    places = np.searchsorted(weights[order].cumsum(), OVERTONE_WEIGHTS / 2)
    return np.append(gaps[order], 0.0)[places]
