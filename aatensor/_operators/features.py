"""How rough a potential is along one axis, which decides whether a uniform grid can follow it."""

import math
from typing import NamedTuple

import numpy as np

from .._bases.polynomial import Polynomial
from .._domains.intervals import Interval
from .._inputs.arrays import TINY, Array, to_numpy
from .._linalg.scaled import norm

JUMP = 1e-7
"""A jump counts from this share of the largest value."""

KINK = 1e-4
"""Likewise for a jump in the slope, times the side."""

_SEAMS = 30
"""Panels that are off by a relative error meet with jumps of up to so many times that."""

_CURVED = 4
"""A panel has a feature if its Legendre series has terms from this degree on."""

_FAINT = 1e-2
"""A feature may go unseen if its area is below this share of what would matter."""


class Features(NamedTuple):
    is_smooth: bool
    """Whether there is no jump and no kink, beyond those that its own errors make."""
    breaks: Array
    areas: Array
    """For each panel, that under what is curved on it."""

    @classmethod
    def of(cls, functions: Polynomial, error: float) -> "Features":
        """The squares of the `functions` sum to the mean square of the potential over the other
        axes, and it has this relative `error`."""
        sizes, widths = to_numpy(norm(functions.coefficients, 2)), np.diff(functions.breaks)
        areas = sizes[:, _CURVED:].max(1, initial=0) * widths
        if len(widths) == 1:
            return cls(True, functions.breaks, areas)
        parts, peak = (functions, functions.derivative()), max(sizes.max(), TINY)
        jumps, kinks = (to_numpy(norm(part.jumps()[1:-1], 1)) / peak for part in parts)
        seams = _SEAMS * error * functions.terms**2 / np.minimum(widths[1:], widths[:-1])
        smooth = (jumps <= JUMP + _SEAMS * error) & (kinks <= KINK / widths.sum() + seams)
        return cls(bool(smooth.all()), functions.breaks, areas)

    def spacing(self, window: Interval, area: float) -> float:
        """Return the step of a grid that cannot miss a feature in a `window`, if one of this `area`
        would matter."""
        lows, highs = self.breaks[:-1], self.breaks[1:]
        counts = (highs > window[0]) & (lows < window[1]) & (self.areas > _FAINT * area)
        return float((highs - lows)[counts].min(initial=math.inf)) / 2
