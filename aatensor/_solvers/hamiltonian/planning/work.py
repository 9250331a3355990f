"""How wide a spectrum a run in bases can afford.

Every way of stepping works in proportion to the range of energies in its bases. A high wall, or a
momentum at a wall, feeds ever faster modes, and following all of them could take hours. So the
bases get a ceiling on their energies, and what lies above it is counted as error. `WaveInBases`
asks here for that ceiling, and the choice of an integrator asks for the cost of a Chebyshev series.
"""

import math
from typing import cast

from ...._inputs.arrays import TINY
from ...._networks.operators import OperatorTrain
from ..model.costs import costs
from ..model.equation import Equation
from ..spaces.space import Space

_LEAST_ENERGY_RATIO = 60
"""Whatever it costs, a basis may hold modes with up to this multiple of the wave's energy."""

_WORTH_A_WARNING = 8
"""A run that takes this many times `CostModel.most_work` lasts over a minute, and warns before it
starts."""

_LOW_WALL = 10
"""The warning of a slow run recommends a wall of this many times the wave's energy, which reflects
nearly as well as a higher one."""


def series_work(equation: Equation, space: Space, calls: float = 0.0) -> float:
    """Return the multiplications that a Chebyshev series on a dense wave takes over the whole run,
    for each unit of its range of energies. `calls` is the overhead of Python in one term of the
    series, counted as multiplications."""
    blocks = cast(OperatorTrain, space.coupling).blocks
    size = math.prod(float(block.rows) for block in blocks)
    each = calls + size * sum(block.inner * block.channels for block in blocks)
    return each * max(equation.horizon, TINY**0.5) / (2 * equation.hbar)


def highest_mode(equation: Equation, space: Space, energy: float) -> float:
    """Return the most energy that a basis function may have, beside a wave of this `energy`."""
    calls = 0.0 if space.is_dense(equation.settings.max_rank) else costs().train_calls
    affordable = costs().most_work / series_work(equation, space, calls)
    return max(affordable / len(space.axes), _LEAST_ENERGY_RATIO * energy)


def slowness(equation: Equation, space: Space, width: float, available: float) -> str | None:
    """Return the text of a warning if a Chebyshev series over this `width` of energies will take
    minutes, although the wave has only the `available` energy."""
    minutes = width * series_work(equation, space) / costs().most_work / _WORTH_A_WARNING
    if minutes <= 1 or width <= _LEAST_ENERGY_RATIO * available:
        return None
    news = f"will take over {minutes:.0f} min"
    span = f"{width:.1e}, where the wave has energies up to {available:.1e}"
    if space.potential.has_momenta:
        return (
            f"{news}: the bases span {span}. A high potential does that, and so does a momentum "
            "at a wall or a jump; a looser tol needs fewer fast modes"
        )
    return (
        f"{news}: the potential spans {span}. What can be had quickly is a wall of height "
        f"{_LOW_WALL * available:.0e}, which reflects nearly as well"
    )
