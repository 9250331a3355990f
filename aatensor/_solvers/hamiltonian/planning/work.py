"""How wide a spectrum a run can afford. Every way of stepping works in proportion to it."""

import math
from typing import cast

from ...._inputs.arrays import TINY
from ...._networks.operators import OperatorTrain
from ..model.equation import Equation
from ..spaces.space import Space

MOST_WORK = 1e11
"""Multiplications of a Chebyshev series over the horizon: about ten seconds. A high wall can ask
for far more, by modes that only follow the wave."""

STIFF = 60
"""Past that work, the bases take no mode with more than this times the wave's energy."""

_ON_A_TRAIN = 3e7
"""However small a train is, a product with it, and the rounding of that, cost as much as so many
multiplications."""


def affordable(equation: Equation, space: Space, calls: float = 0.0) -> float:
    """Return the range of energies for which a series on a dense wave takes the most work, if the
    calls of each term cost as much as `calls` multiplications."""
    blocks = cast(OperatorTrain, space.coupling).blocks
    work = calls + math.prod(float(b.rows) for b in blocks) * sum(
        b.inner * b.channels for b in blocks
    )
    return 2 * MOST_WORK / work * equation.settings.hbar / max(equation.horizon, TINY**0.5)


def highest_mode(equation: Equation, space: Space, energy: float) -> float:
    """Return the most energy that a basis function may have, beside a wave of this `energy`."""
    calls = 0.0 if space.is_dense(equation.settings.max_rank) else _ON_A_TRAIN
    return max(affordable(equation, space, calls) / len(space.axes), STIFF * energy)
