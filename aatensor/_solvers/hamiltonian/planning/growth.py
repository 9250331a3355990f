"""The choice of which bases should grow, once their errors have been measured.

The input is a `Judgement` (`errors/residual.py`), which holds the error that the basis of each axis
causes: its *leak*. A basis that leaks too much adds the functions in which the residual lies. Runs
in bases and the search for eigenstates both use the result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...._axes.base import AxisBasis
from ..errors.residual import Judgement

MOST_GROWTHS = 40
"""The most times in a row that the bases may grow. Each growth adds at least an eighth, so a basis
of 2 functions can come to hundreds."""

_TOO_EARLY = 1e-3
"""For an eigenstate, an axis with less than this share of the worst axis's error does not grow yet,
since the state changes on all axes when the worst basis does."""


class Growth(NamedTuple):
    """A plan for larger bases, which are not built until they are asked for."""

    curable: float
    """The error of the bases that can and should grow; 0 if there are none."""
    axes: Callable[[], list[AxisBasis]]
    """A function that returns the bases of all axes, of which some are enlarged."""


def growth_for(judgement: Judgement, level: float) -> Growth:
    """Plan bases whose errors come to `level`, added in squares.

    Nothing grows while the total is within `level`, so an axis may use what the others leave.
    Otherwise each axis that exceeds an equal share grows, if it can.
    """
    space, residual, _ = judgement.measurement
    if judgement.total <= level:
        return Growth(0.0, lambda: list(space.axes))
    each = level / math.sqrt(len(space.axes))
    rows = list(zip(space.axes, judgement.leaks, residual.orbitals, strict=True))
    makers = [
        axis.enlarged(leak, orbitals, each, judgement.exposure) if leak.total > each else None
        for axis, leak, orbitals in rows
    ]
    sizes = [
        leak.total if make else 0.0 for leak, make in zip(judgement.leaks, makers, strict=True)
    ]
    curable = math.hypot(*sizes)
    if judgement.exposure.stationary:
        least = _TOO_EARLY * min(max(sizes), 1.0)
        makers = [make if size > least else None for make, size in zip(makers, sizes, strict=True)]
    return Growth(
        curable, lambda: [m() if m else axis for m, axis in zip(makers, space.axes, strict=True)]
    )
