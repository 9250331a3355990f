"""How far, and how fast, functions of time stray from their means."""

from typing import NamedTuple, Self

import numpy as np

from .._bases.polynomial import Polynomial
from .._inputs.arrays import Array, to_numpy
from .._linalg.scaled import norm

_STEADY = 1e-12
"""A swing below this share of the mean is a rounding error."""

_HARMONICS = 3
"""A function holds frequencies up to about this many times its root mean square one."""


class Variation(NamedTuple):
    means: Array
    swings: Array
    frequency: float
    """About the highest that any of them holds."""

    @classmethod
    def of(cls, series: Polynomial) -> Self:
        """Of each function of a `series`, over its support."""
        (low, high), values = series.support, to_numpy(series.coefficients)
        means = np.diff(series.breaks) @ values[:, 0] / (high - low)
        swings = (abs(values[:, 0] - means) + abs(values[:, 1:]).sum(1)).max(0)
        slopes = to_numpy(norm(series.derivative().coefficients, 1))[~series.slivers()]
        moving = swings > _STEADY * abs(means)
        rates = slopes[:, moving] / swings[moving]
        return cls(means, swings, _HARMONICS * float(rates.max(initial=0)))
