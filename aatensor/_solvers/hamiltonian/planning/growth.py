"""Steering: which bases should grow, or shrink, after a judgement."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...._axes.base import AxisBasis
from ..errors.residual import Judgement

MOST_GROWTHS = 40
"""In a row. Each adds at least an eighth, so a basis of 2 can come to hundreds."""

_TOO_EARLY = 1e-3
"""An eigenstate changes on all axes with the basis of the worst. Those with less than this share of
its error wait."""


class Growth(NamedTuple):
    curable: float
    """The error of the bases that can and should grow; 0 if there are none."""
    axes: Callable[[], list[AxisBasis]]
    """Makes the larger bases."""


def growth_for(judgement: Judgement, level: float) -> Growth:
    """Plan bases whose errors come to `level`. An axis may use what the others leave of that."""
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
