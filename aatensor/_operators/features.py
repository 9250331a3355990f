"""How rough a potential is along one axis, which decides whether a uniform grid can follow it."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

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
    is_continuous: bool
    is_smooth: bool
    """Whether there is no jump and no kink, beyond those that its own errors make."""
    mirrors: bool
    """Whether it is also smooth when it is continued by its mirror image."""
    closes: bool
    """Whether it is also smooth when its ends are joined."""
    breaks: Array
    areas: Array
    """For each panel, that under what is curved on it."""

    @classmethod
    def of(cls, functions: Polynomial, error: float) -> "Features":
        """The squares of the `functions` sum to the mean square of the potential over the other
        axes, and it has this relative `error`."""
        sizes, widths = to_numpy(norm(functions.coefficients, 2)), np.diff(functions.breaks)
        areas = sizes[:, _CURVED:].max(1, initial=0) * widths
        peak, length = max(sizes.max(), TINY), widths.sum()
        values, slopes = functions.jumps() / peak, functions.derivative().jumps() / peak
        seams = _SEAMS * error * functions.terms**2 / widths.min()

        def are_small(jumps: Tensor, kinks: Tensor) -> bool:
            small = (norm(jumps, 1) <= JUMP + _SEAMS * error) & (
                norm(kinks, 1) <= KINK / length + seams
            )
            return bool(small.all())

        return cls(
            len(widths) == 1 or are_small(values[1:-1], 0 * slopes[1:-1]),
            len(widths) == 1 or are_small(values[1:-1], slopes[1:-1]),
            are_small(0 * values[[0, -1]], slopes[[0, -1]]),
            are_small(values[:1] + values[-1:], slopes[:1] + slopes[-1:]),
            functions.breaks,
            areas,
        )

    def spacing(self, window: Interval, area: float) -> float:
        """Return the step of a grid that cannot miss a feature in a `window`, if one of this `area`
        would matter."""
        lows, highs = self.breaks[:-1], self.breaks[1:]
        counts = (highs > window[0]) & (lows < window[1]) & (self.areas > _FAINT * area)
        return float((highs - lows)[counts].min(initial=math.inf)) / 2
